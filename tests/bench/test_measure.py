import math
import re
import subprocess
import sys
from dataclasses import fields
from pathlib import Path
from xml.etree import ElementTree

import pytest

from hil.bench import Defect, Transfer, TransferResult, VirtualBench, duration_s, load_bench, measure
from hil.bench.experiments import EXPERIMENTS
from hil.cli.measure import command
from hil.fixed import load_design
from hil.timing import read_capture

FEW = ("--range", "3,100", "--per-decade", "2")


def test_measure_keeps_captures_a_report_and_junit_and_compare_agrees(pllbench, files):
    Path("<a&b>.toml" if sys.platform != "win32" else "a&b.toml").write_text(Path("type2.toml").read_text())
    (design,) = files.glob("*&*")
    run = pllbench(
        "measure",
        "transfer",
        design,
        *FEW,
        "--device",
        "wrong.toml",
        "--out",
        "run",
        "--junit",
        "j.xml",
        "--json",
    )
    assert (run.status, run.json["verdict"], run.json["simulated"]) == (1, "fail", True)
    assert re.fullmatch(r"On a real bench this takes about [\d.]+ s\.\n", run.err)
    keys = {
        "frequency_hz",
        "gain_db",
        "phase_deg",
        "expected_gain_db",
        "expected_phase_deg",
        "uncertainty_db",
    }
    assert all(keys <= set(point) for point in run.json["points"])
    html = Path(run.json["report"]).read_text(encoding="utf-8")
    assert "bandwidth of 10.5 Hz" in html and "a&amp;b" in html and html.count("<figure>") == 2
    suite = ElementTree.parse("j.xml").find("testsuite")
    assert design.name in suite.get("name") and "simulated" in suite.get("name")
    assert int(suite.get("failures")) == len(suite.findall("testcase/failure")) > 0
    assert int(suite.get("tests")) == len(suite.findall("testcase")) == 6

    again = pllbench("compare", design, "run", "--json")
    assert (again.status, again.json["points"], again.json["simulated"]) == (1, run.json["points"], True)
    assert pllbench("compare", "wrong.toml", "run").status == 0
    assert pllbench("compare", "wrong.toml", "run", "--mask", "g8262-opt1-transfer").status == 1
    assert read_capture("run/captures/tone-01.txt").simulated


@pytest.mark.parametrize(
    "arguments",
    [
        ("error", "type2.toml", *FEW),
        ("tolerance", "type2.toml", "--range", "10,10", "--eye", "1e-5"),
        ("step", "type2.toml", "--phase-step", "1e-5", "--frequency-step", "500"),
        ("wander", "type2.toml", "--seconds", "5", "--rate", "500"),
        ("holdover", "synce.toml", "--seconds", "5"),
        ("switch", "synce.toml"),
    ],
    ids=lambda arguments: arguments[0],
)
def test_every_experiment_is_judged_alike_offline(pllbench, files, monkeypatch, arguments):
    monkeypatch.setattr("hil.report.page.Page.figure", lambda *_: None)
    run = pllbench("measure", *arguments, "--out", "run", "--json")
    assert (run.status, run.json["verdict"], run.json["simulated"]) == (0, "pass", True)
    again = pllbench("compare", arguments[1], "run", "--json").json
    assert again == {key: value for key, value in run.json.items() if key in again}


def test_an_interrupted_sweep_resumes_and_a_finished_one_is_not_passed_off_as_new(pllbench, files):
    def interrupt(done, total):
        if Path("run/captures/tone-03.txt").exists():
            raise KeyboardInterrupt

    design = load_design("type2.toml")
    with VirtualBench(design) as virtual:
        Path("bench.toml").write_text(virtual.bench.as_toml())
        sweep = Transfer(range_hz=(3, 100), points_per_decade=2)
        with pytest.raises(KeyboardInterrupt):
            measure(sweep, design, bench=load_bench("bench.toml"), out=Path("run"), progress=interrupt)
        assert "unfinished" in pllbench("compare", "type2.toml", "run").err
        kept = Path("run/captures/tone-02.txt").read_bytes()
        line = ("measure", "transfer", "type2.toml", "--bench", "bench.toml", "--out", "run", "--json")
        assert "differs in its options" in pllbench(*line).err
        run = pllbench(*line, *FEW)
        assert (run.status, len(run.json["points"]), run.json["simulated"]) == (0, 5, True)
        assert "2 captures" in run.json["notes"][-1]
        assert Path("run/captures/tone-02.txt").read_bytes() == kept
        assert "holds a finished run" in pllbench(*line, *FEW).err
        assert pllbench(*line, "--range", "10,10", "--overwrite").status == 0
        assert [path.name for path in Path("run/captures").glob("tone*")] == ["tone-01.txt"]


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("run.json", lambda text: text[:50], "damaged"),
        ("run.json", lambda text: text.replace('"transfer"', '"other"'), "one of your own"),
        ("run.json", lambda text: text.replace('"tone-01"', '"../x"'), "damaged"),
        (
            "run.json",
            lambda text: text.replace('"format_version": 1', '"format_version": 2', 1),
            "later release",
        ),
        ("captures/tone-01.txt", lambda text: re.sub(r"\n\d.*", "", text, count=1), "has been changed"),
        ("captures/tone-01.txt", lambda text: re.sub(r'# {"facts.*\n', "", text), "has been changed"),
    ],
)
def test_a_damaged_folder_is_refused(pllbench, files, name, change, message):
    measure(Transfer(range_hz=(30, 30)), load_design("type2.toml"), out=Path("run"))
    Path("run", name).write_text(change(Path("run", name).read_text()))
    run = pllbench("compare", "type2.toml", "run")
    assert run.status == 2 and message in run.err


def test_the_forecast_is_near_the_time_that_passes_on_the_bench(type2, pllbench, files):
    with VirtualBench(type2) as virtual:
        measure(Transfer(points_per_decade=2), type2, bench=virtual.bench)
        passed_s = virtual.clock.now_ps / 1e12
    forecast_s = duration_s(Transfer(points_per_decade=2), type2)
    assert forecast_s - 5 == pytest.approx(passed_s, rel=0.05)  # five seconds are for resetting instruments
    run = pllbench("measure", "transfer", "type2.toml", "--per-decade", "2", "--dry-run", "--json")
    assert run.json["duration_s"] == forecast_s


@pytest.mark.parametrize(
    "arguments",
    [
        ("measure", "transfer", "type2.toml", "--range", "5"),
        ("measure", "transfer", "type2.toml", "--range", "nan,5"),
        ("measure", "transfer", "type2.toml", "--amplitude", "100"),
        ("measure", "transfer", "type2.toml", "--seed", "-1"),
        ("measure", "wander", "type2.toml", "--seconds", "0"),
        ("measure", "wander", "type2.toml", "--mask", "nothing"),
        ("measure", "step", "type2.toml", "--bench", "gone.toml"),
        ("compare", "type2.toml", "."),
        ("capture", "--count", "0", "--out", "c.txt"),
        ("capture", "--count", "5", "--out", "type2.toml"),
    ],
    ids=" ".join,
)
def test_bad_input_gets_one_line(pllbench, files, arguments):
    run = pllbench(*arguments)
    assert (run.status, len(run.err.splitlines()), run.out) == (2, 1, "")
    assert load_design("type2.toml")


def test_a_bench_that_has_gone_gets_one_line_and_leaves_no_folder(pllbench, files, type2):
    with VirtualBench(type2) as virtual:
        Path("bench.toml").write_text(virtual.bench.as_toml())
    run = pllbench("measure", "transfer", "type2.toml", "--bench", "bench.toml")
    assert (run.status, run.err.count("\n"), "cannot reach" in run.err) == (2, 1, True)
    assert not [path for path in files.iterdir() if path.is_dir()]


@pytest.mark.parametrize(
    "first", ["hil.bench.measure", "hil.bench.capture", "hil.bench.doctor", "hil.cli.doctor"]
)
def test_the_functions_are_not_hidden_by_the_modules_of_the_same_names(first):
    script = (
        f"import {first}, hil.bench.measure, hil.bench.capture, hil.bench.doctor\n"
        "print(*(type(getattr(hil.bench, name)).__name__ for name in ('measure', 'capture', 'doctor')))"
    )
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert printed.split() == ["function"] * 3


def test_every_built_in_experiment_has_a_command_whose_options_are_its_settings():
    assert set(command.commands) == set(EXPERIMENTS)
    common = set.intersection(*({option.name for option in c.params} for c in command.commands.values()))
    for name, experiment in EXPERIMENTS.items():
        options = {option.name for option in command.commands[name].params} - common
        settings = {field.name for field in fields(experiment)}
        assert options == (settings if experiment.mask_quantities else settings - {"masks"})


def test_a_result_tells_what_it_would_catch_from_what_it_would_miss(preset):
    sensitivity = (
        Defect("bandwidth", 0.005, "A bandwidth 0.5 % off."),
        Defect("delay", math.inf, "A delay."),
    )
    data = TransferResult(design=preset("type2"), checks=(), sensitivity=sensitivity).as_data()
    assert (data["would_catch"], data["would_miss"]) == (("A bandwidth 0.5 % off.",), ("A delay.",))
    assert data["sensitivity"][0] == {
        "kind": "bandwidth",
        "size": 0.005,
        "sentence": "A bandwidth 0.5 % off.",
    }
