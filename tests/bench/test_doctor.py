from pathlib import Path

import pytest

from hil.bench import VirtualBench, doctor, emulate
from hil.timing import Verdict
from instruments import InstrumentError
from instruments.emulators import Fault


def verdicts(run):
    return {check["name"]: check["verdict"] for check in run.json["checks"]}


def test_doctor_passes_a_working_bench(pllbench, files, type2):
    run = pllbench("doctor", "synce.toml", "--json")
    assert (run.status, set(verdicts(run).values()), len(verdicts(run))) == (0, {"pass"}, 9)
    with emulate(type2) as virtual:
        Path("bench.toml").write_text(virtual.bench.as_toml())
        run = pllbench("doctor", "--bench", "bench.toml", "--json")
    assert (run.status, run.json["simulated"]) == (0, True)
    assert (verdicts(run)["bitstream"], verdicts(run)["edges on both inputs"]) == ("inconclusive", "pass")


@pytest.mark.parametrize(
    ("damage", "design", "check", "status"),
    [
        (lambda v: None, "wrong.toml", "bitstream", 1),
        (
            lambda v: setattr(v.counter, "reference_present", False),
            "type2.toml",
            "counter's external reference",
            1,
        ),
        (
            lambda v: setattr(v.generator, "reference_present", False),
            "type2.toml",
            "generator's external reference",
            1,
        ),
        (lambda v: v.unplugged.add("stop"), "type2.toml", "edges on both inputs", 1),
        (lambda v: v.unplugged.add("reference"), "type2.toml", "edges on both inputs", 1),
        (lambda v: v.generator.inject(Fault.SILENCE, count=9), "type2.toml", "generator", 2),
    ],
    ids=["bitstream", "counter's timebase", "generator's timebase", "stop", "reference", "unreachable"],
)
def test_doctor_names_what_is_wrong(pllbench, files, type2, virtual, damage, design, check, status):
    with VirtualBench(type2, bench=virtual(timeout_s=0.5, patience_s=0.1)) as bench:
        Path("bench.toml").write_text(bench.bench.as_toml())
        damage(bench)
        run = pllbench("doctor", design, "--bench", "bench.toml", "--json")
    assert run.status == status
    assert [name for name, verdict in verdicts(run).items() if verdict == "fail"] == [check]


@pytest.mark.parametrize("name", ["counter", "generator"])
def test_a_refused_setting_is_not_blamed_on_the_timebase_whatever_its_message(type2, monkeypatch, name):
    def refuse(*arguments, **keywords):
        raise InstrumentError("it has an external reference, but no such range")

    monkeypatch.setattr(
        {"counter": "instruments.Counter.start", "generator": "instruments.Generator.set_square"}[name],
        refuse,
    )
    checks = doctor(design=type2).checks
    assert [check.name for check in checks if check.verdict is Verdict.FAIL] == [f"{name}'s set-up"]


@pytest.mark.parametrize("counter", ["53132a", "sr620", "cnt91", "ticc"])
def test_every_counters_missing_reference_is_named(slow, virtual, counter):
    with VirtualBench(slow, bench=virtual(counter)) as bench:
        bench.counter.reference_present = False
        checkup = doctor(bench.bench, slow)
    assert [c.name for c in checkup.checks if c.verdict is Verdict.FAIL] == ["counter's external reference"]
    assert not checkup.unreachable
