import re
import subprocess
import sys

import numpy as np
import pytest

from hil.cli.app import VERBS
from hil.fixed import preset_names
from hil.timing import CaptureWriter

FIGURES = {"bandwidth_hz", "peaking_db", "crossover_hz", "phase_margin_deg", "gain_margin_db"}


def test_the_demo_keeps_an_edited_design(pllbench, tmp_path):
    (tmp_path / "design.toml").write_text("mine")
    assert pllbench("demo", "--out", tmp_path).status == 2
    assert (tmp_path / "design.toml").read_text() == "mine"


@pytest.mark.parametrize("name", preset_names())
def test_each_preset_is_designed_and_locks(pllbench, tmp_path, name):
    design = tmp_path / "design.toml"
    design.write_text(pllbench("init", name).out)
    result = pllbench("design", design, "--json").json
    assert set(result["continuous"]) >= FIGURES == set(result["realised"]) and not result["warnings"]
    run = pllbench("simulate", design, "--offset", 0.3, "--json").json
    assert run["locked"] and run["cause"] is None


@pytest.mark.parametrize("detector", ["sine", "bang-bang"])
@pytest.mark.parametrize("name", [name for name in preset_names() if name not in ("gpsdo", "synce")])
def test_each_kind_locks_with_the_other_detectors(pllbench, preset_file, name, detector):
    design = preset_file(name)
    design.write_text(re.sub(r"\ndetector.*", "", design.read_text()) + f'detector = "{detector}"\n')
    assert pllbench("design", design).status == 0
    assert pllbench("simulate", design, "--offset", 3, "--jitter", 5e-7, "--json").json["locked"]


def test_a_design_report_keeps_its_name_as_text(pllbench, tmp_path):
    design = tmp_path / "<b>&.toml"
    design.write_text('[loop]\nkind = "lag"\nnatural_hz = 1e6\ndamping = 0.5\ndetector = "sine"')
    run = pllbench("design", design, "--out", tmp_path, "--json")
    html = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert run.json["realised"] is None and html.count("<figure>") >= 6
    assert "&lt;b&gt;&amp;" in html and "<b>" not in html


def test_simulate_replaces_only_its_own_kind_of_file(pllbench, preset_file, tmp_path):
    command = ("simulate", preset_file("type2"), "--seconds", 0.01, "--out", out := tmp_path / "out.txt")
    assert pllbench(*command).status == pllbench(*command).status == 0
    assert pllbench(*command, "--reference", out).status == 2
    out.write_text("1e-9\n")
    assert pllbench(*command).status == 2 and out.read_text() == "1e-9\n"
    assert pllbench(*command, "--overwrite").status == 0


@pytest.mark.parametrize(
    "line",
    [
        "design absent.toml", "design .", "init nonesuch", "nonesuch", "simulate type2.toml --seconds 0",
        "simulate type2.toml --seconds 1e9", "simulate type2.toml --reference absent.txt",
        "simulate type2.toml --second-reference 0", "simulate type2.toml --seed -1",
        "simulate type2.toml --outage 2 1",
        "verify type2.toml --engine x", "verify type2.toml --vcd absent/x.vcd", "verilog type2.toml",
        "verilog type2.toml --out type2.toml", "build type2.toml --out x --pin 4", "demo --out type2.toml",
        "design type2.toml --out type2.toml/x",
    ],
)  # fmt: skip
def test_bad_input_is_one_line_and_status_2(pllbench, preset_file, tmp_path, monkeypatch, line):
    preset_file("type2")
    monkeypatch.chdir(tmp_path)
    run = pllbench(*line.split())
    assert (run.status, run.out, run.err.count("\n")) == (2, "", 1)


def test_help_lists_every_verb_and_loads_no_library():
    script = "import sys; from hil.cli import main; main(['--help']); print(*sys.modules)"
    printed = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout
    assert all(f"\n  {verb} " in printed for verb in VERBS)
    assert not {"numpy", "pydantic", "amaranth", "pyvisa"} & set(printed.split())


def test_design_opens_with_the_frequency_plan_and_its_report_with_the_verdict(
    pllbench, preset_file, tmp_path
):
    design = preset_file("type2", "output_hz = 8000", 'output_hz = "10e6/3"')
    run = pllbench("design", design, "--out", tmp_path)
    assert run.out.startswith("frequency plan") and "exactly 1250/3" in run.out and "ADEV at 100 s" in run.out
    html = (tmp_path / "report.html").read_text(encoding="utf-8")
    order = ["meets the request", "1250/3", "lock time", "UTC by pllbench", "ADEV at 100 s", "Root locus"]
    assert sorted(order, key=html.index) == order
    result = pllbench("design", design, "--json").json
    assert result["frequency_plan"]["ratio"] == "1250/3" and len(result["noise"]["total"]["adev"]) == 3


def test_a_capture_in_the_noise_tables_is_warned_of_too(pllbench, preset_file, tmp_path):
    with CaptureWriter(tmp_path / "fast.txt", tau0_s=0.01) as writer:
        writer.append(30e-6 * 0.01 * np.arange(300))
    design = preset_file("type2", "peaking_db", "frequency_limit_ppm = 20\npeaking_db")
    design.write_text(design.read_text() + '[noise.reference]\ncapture = "fast.txt"\n')
    assert (
        "30 ppm apart, beyond the frequency limit" in pllbench("design", design, "--json").json["warnings"][0]
    )
    assert "It needs 30 ppm" in pllbench("simulate", design, "--json").json["cause"]


@pytest.mark.parametrize(
    "line",
    [
        "optimize {} --jitter 0", "compare {} .", "capture --design {} --count 0 --out x", "doctor {}",
        "emulate {} --seconds 0", "simulate {} --seconds 0.01", "verilog {} --out type2.toml",
    ],
)  # fmt: skip
def test_every_command_passes_a_designs_warnings_on(pllbench, preset_file, tmp_path, monkeypatch, line):
    monkeypatch.chdir(tmp_path)
    preset_file("type2", "reference_hz = 8000", "reference_hz = 2666.667")
    assert pllbench(*line.format("type2.toml").split()).err.count("Warning: The output is 2.99999") == 1


def test_verilog_replaces_only_its_own_kind_of_file(pllbench, preset_file, tmp_path):
    command = ("verilog", preset_file("first-order"), "--out", out := tmp_path / "core.v")
    out.write_text("module mine; endmodule\n")
    assert pllbench(*command).status == 2 and "mine" in out.read_text()
    assert pllbench(*command, "--overwrite").status == pllbench(*command).status == 0
