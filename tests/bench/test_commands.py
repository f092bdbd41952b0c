import json
import re
import signal
import subprocess
import sys
import time
from pathlib import Path
from xml.etree import ElementTree

import pytest

from hil.bench import Transfer, VirtualBench, capture, duration_s, emulate, load_bench, measure
from hil.fixed import load_design
from hil.timing import read_capture
from instruments.emulators import Fault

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
    assert int(suite.get("tests")) == len(suite.findall("testcase")) == 5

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
        command = ("measure", "transfer", "type2.toml", "--bench", "bench.toml", "--out", "run", "--json")
        assert "differs in its options" in pllbench(*command).err
        run = pllbench(*command, *FEW)
        assert (run.status, len(run.json["points"]), run.json["simulated"]) == (0, 5, True)
        assert "2 captures" in run.json["notes"][-1]
        assert Path("run/captures/tone-02.txt").read_bytes() == kept
        assert "holds a finished run" in pllbench(*command, *FEW).err
        assert pllbench(*command, "--range", "10,10", "--overwrite").status == 0
        assert [path.name for path in Path("run/captures").iterdir()] == ["tone-01.txt"]


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("run.json", lambda text: text[:50], "damaged"),
        ("run.json", lambda text: text.replace('"transfer"', '"other"'), "damaged"),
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


@pytest.mark.parametrize("counter", ["53230a", "53132a", "sr620", "cnt91", "ticc"])
def test_capture_from_each_counter_is_read_by_analyze(pllbench, files, counter):
    Path("bench.toml").write_text(f'[counter]\nmodel = "{counter}"\nresource = "virtual"\n')
    run = pllbench("capture", "--bench", "bench.toml", "--count", 60, "--out", "c.txt", "--json")
    assert (run.status, run.json["samples"], run.json["missing"], run.json["simulated"]) == (0, 60, 0, True)
    record = read_capture("c.txt")
    assert (record.samples, record.tau0_s, record.simulated) == (60, run.json["tau0_s"], True)
    assert 0 < record.time_error_s.std() < 2e-6


def test_capture_without_a_design_finds_the_rate_and_leaves_the_generator_alone(pllbench, files, type2):
    with emulate(type2) as virtual:
        Path("bench.toml").write_text(virtual.bench.as_toml().replace("rate_hz = 1000.0", ""))
        virtual.generator.inject(Fault.DROP, on="*OPC", count=9)  # any setting would fail
        run = pllbench("capture", "--bench", "bench.toml", "--count", 100, "--out", "c.txt", "--json")
    assert (run.status, run.json["tau0_s"], run.err) == (0, 1e-3, "")


def spawn(*arguments):
    # A job in the background inherits a deaf ear to Ctrl-C.
    script = "import signal, hil.cli; signal.signal(2, signal.default_int_handler); exit(hil.cli.main())"
    command = [sys.executable, "-c", script, *arguments]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
def test_emulate_serves_captures_that_outlive_ctrl_c_and_a_kill(files):
    with spawn("emulate", "type2.toml", "--real-time", "--json", "--seconds", "3600") as server:
        try:
            text = json.loads("".join(iter(server.stdout.readline, "}\n")) + "}")["bench"]
            # These processes have the real clock, so they get a timeout that they will not reach.
            Path("bench.toml").write_text(text.replace("\nresource =", "\ntimeout_s = 600\nresource ="))
            for way in (signal.SIGINT, signal.SIGKILL):
                path = Path(f"{way.name}.txt")
                with spawn("capture", "--bench", "bench.toml", "--count", "100000", "--out", path) as client:
                    while not (path.exists() and path.read_text().count("\n") > 700):
                        assert client.poll() is None, client.stderr.read()
                        time.sleep(0.05)
                    client.send_signal(way)
                    assert "Traceback" not in client.communicate()[1]
                record = read_capture(path)
                assert 700 < record.samples < 100_000 and record.simulated and not record.missing
        finally:
            server.send_signal(signal.SIGINT)
        assert server.wait() == 0


def verdicts(run):
    return {check["name"]: check["verdict"] for check in run.json["checks"]}


def test_doctor_passes_a_sound_bench(pllbench, files, type2):
    run = pllbench("doctor", "synce.toml", "--json")
    assert (run.status, set(verdicts(run).values()), len(verdicts(run))) == (0, {"pass"}, 9)
    with emulate(type2) as virtual:
        Path("bench.toml").write_text(virtual.bench.as_toml())
        run = pllbench("doctor", "--bench", "bench.toml", "--json")
    assert (run.status, run.json["simulated"]) == (0, True)
    assert (verdicts(run)["bitstream"], verdicts(run)["edges on both inputs"]) == ("inconclusive", "pass")


@pytest.mark.parametrize(
    ("spoil", "design", "check", "status"),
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
def test_doctor_names_what_is_wrong(pllbench, files, type2, virtual, spoil, design, check, status):
    with VirtualBench(type2, bench=virtual(timeout_s=0.5, patience_s=0.1)) as bench:
        Path("bench.toml").write_text(bench.bench.as_toml())
        spoil(bench)
        run = pllbench("doctor", design, "--bench", "bench.toml", "--json")
    assert run.status == status
    assert [name for name, verdict in verdicts(run).items() if verdict == "fail"] == [check]


def test_a_bench_that_has_gone_gets_one_line_and_leaves_no_folder(pllbench, files, type2):
    with VirtualBench(type2) as virtual:
        Path("bench.toml").write_text(virtual.bench.as_toml())
    run = pllbench("measure", "transfer", "type2.toml", "--bench", "bench.toml")
    assert (run.status, run.err.count("\n"), "cannot reach" in run.err) == (2, 1, True)
    assert not [path for path in files.iterdir() if path.is_dir()]


@pytest.mark.parametrize("counter", ["53230a", "cnt91", "ticc"])
def test_reading_every_edge_parks_the_interval_wherever_it_began(slow, virtual, counter, tmp_path):
    for seed in range(4):
        result = capture(tmp_path / f"{seed}.txt", 20, bench=virtual(counter), design=slow, seed=seed)
        intervals_s = -read_capture(result.path, wrap_s=0).time_error_s
        assert (result.tau0_s, result.missing) == (0.05, 0)
        assert intervals_s == pytest.approx(0.35 * 0.05, abs=0.1 * 0.05)


def test_the_model_is_ready_before_an_instrument_is_served(files):
    """On a first run it is compiled, which takes longer than any driver waits for a reply."""
    script = (
        "import sys, hil.bench, hil.fixed\n"
        "hil.bench.VirtualBench(hil.fixed.load_design('type2.toml')).close()\n"
        "kernel = sys.modules['hil.fixed.model.kernel']\n"
        "print(len(kernel.top.run.signatures), len(kernel.nco.find_edges.signatures))"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "1 1\n"
