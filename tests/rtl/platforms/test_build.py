"""Whole builds, and what they refuse."""

import json
import re
import shutil
from pathlib import Path

import pytest

from rtl import GatewareError, build_bitstream, tools


def build(pllbench, design, out, *options):
    return pllbench("build", design, "--out", out, "--json", *options)


def test_the_demo_design_closes_timing_on_the_icebreaker(pllbench, preset_file, tmp_path, monkeypatch):
    programmer = tmp_path / "programmer"
    programmer.write_text(f'#!/bin/sh\ncp "$1" "{tmp_path}/loaded"\n')
    programmer.chmod(0o755)
    monkeypatch.setenv("ICEPROG", str(programmer))
    run = build(pllbench, preset_file("type2"), tmp_path / "a folder", "--board", "icebreaker", "--program")
    assert run.status == 0 and run.json["timing_met"]
    assert run.json["fmax_hz"] >= 48e6 and run.json["logic_cells"] <= 2000
    bitstream = Path(run.json["bitstream"]).read_bytes()
    assert b"\x7e\xaa\x99\x7e" in bitstream[:64] and (tmp_path / "loaded").read_bytes() == bitstream
    used = json.loads((tmp_path / "a folder/pllbench.report.json").read_text())["utilization"]
    assert used["ICESTORM_DSP"]["used"] == 1
    assert run.json["hold_slack_s"] > 0 and run.json["warnings"] == []
    if shutil.which("icetime"):
        # IceStorm's analyser works from the bitstream. It adds 0.1 ns for jitter, and times a horizontal wire
        # as a vertical one, which is 0.11 ns more; allow four. It takes up to 0.3 ns less for a setup time,
        # and for a long wire that is left early; allow two.
        printed = tools.run_tool("icetime", "-d", "up5k", "-i", "pllbench.asc", folder=tmp_path / "a folder")
        icetime_ns = float(re.search(r"Timing estimate: ([\d.]+) ns", printed)[1])
        assert -0.1 - 4 * 0.11 < 1e9 / run.json["fmax_hz"] - icetime_ns < 3 * 0.3 - 0.1


def test_missed_timing_is_status_1_and_loads_nothing(pllbench, preset_file, tmp_path):
    design = preset_file("all-pole", "order = 3", 'detector = "sine"\norder = 7')
    design.write_text(design.read_text().replace("48e6", "120e6"))
    run = build(pllbench, design, tmp_path, "--program")
    assert (run.status, run.json["timing_met"], run.json["programmed"]) == (1, False, False)
    assert run.json["fmax_hz"] < 120e6


def test_synce_closes_125_mhz_on_the_ulx3s(pllbench, preset_file, tmp_path):
    run = build(pllbench, preset_file("synce", "48e6", "125e6"), tmp_path, "--board", "ulx3s-12f")
    assert run.status == 0 and run.json["fmax_hz"] >= 125e6 and run.json["bitstream"].endswith(".bit")
    # Here nextpnr leaves nothing out, so its own sum must equal ours.
    (clock,) = json.loads((tmp_path / "pllbench.report.json").read_text())["fmax"].values()
    assert run.json["fmax_hz"] == pytest.approx(1e6 * clock["achieved"], rel=1e-6)
    assert re.search(r"IOPATH A0 P31", (tmp_path / "pllbench.sdf").read_text())


def test_another_board_with_the_users_pins(pllbench, preset_file, tmp_path, monkeypatch):
    monkeypatch.setenv("ICEPROG", str(tmp_path / "absent"))
    pins = ["ref_in=23", "clock_out=25", "oscillator_in=37", "dac_out=26"]
    options = ["--board", "upduino_v2", "--program", *(f"--pin={pin}" for pin in pins)]
    run = build(pllbench, preset_file("gpsdo", '"spi"', '"sigma-delta"'), tmp_path, *options)
    assert run.status == 2 and "was built but not loaded" in run.err
    assert "Warning: The phase detector of the FPGA's PLL runs at 10 MHz" in run.err
    assert (tmp_path / "pllbench.bin").exists() and " 23\n" in (tmp_path / "pllbench.pcf").read_text()


@pytest.mark.parametrize(
    ("board", "pins", "words"),
    [
        ("nonesuch", {}, "There is no board"),
        ("../os", {}, "There is no board"),
        ("ulx3s:Nothing", {}, "ulx3s:ULX3S_12F_Platform"),
        ("icestick", {}, "Add --pin ref_in=PIN --pin clock_out=PIN"),
        ("arty", {}, "Did you mean arty_a7 or arty_s7 or arty_z7"),
        ("icebraker", {}, "Did you mean icebreaker"),
        ("Tang-Nano-9K", {}, "Did you mean tang_nano_9k"),
        ("tang_mega_138k_pro_dock", {}, "Amaranth does not support"),
        ("icebreaker", {"ref": "1"}, "no signal 'ref'"),
        ("icebreaker", {"ref_in": "4\nset_io x 3"}, "is no pin"),
        ("icebreaker", {"ref_in": "pmod_7:1"}, "is not on this board"),
        ("icebreaker", {"ref_in": "pmod_0:4"}, "already in use"),
        ("arty_a7:ArtyA7_35Platform", {}, "Set system_hz to 100000000"),
    ],
)
def test_a_wrong_board_or_pin_is_refused(preset, tmp_path, board, pins, words):
    with pytest.raises(GatewareError, match=words):
        build_bitstream(preset("type2").config, board=board, out=tmp_path, pins=pins)


def test_a_vendors_board_gets_its_sources_without_the_tools(preset, tmp_path, monkeypatch):
    monkeypatch.setenv("VIVADO", str(tmp_path / "absent"))
    config, pins = (
        preset("type2", clock={"system_hz": 100e6}).config,
        {"ref_in": "pmod_0:1", "clock_out": "pmod_0:2"},
    )
    with pytest.raises(GatewareError, match="vivado"):
        build_bitstream(config, board="arty_a7:ArtyA7_35Platform", out=tmp_path, pins=pins)
    assert "G13" in (tmp_path / "pllbench.xdc").read_text()


def test_a_clock_that_the_board_cannot_make_is_refused_with_the_nearest(preset, tmp_path):
    with pytest.raises(GatewareError, match="49500000 or 50250000"):
        build_bitstream(preset("type2", clock={"system_hz": 50e6}).config, board="icebreaker", out=tmp_path)


def test_missing_tools_are_named(pllbench, preset_file, tmp_path, monkeypatch):
    monkeypatch.setattr(tools.shutil, "which", lambda *_, **__: None)
    run = build(pllbench, preset_file("type2"), tmp_path)
    assert run.status == 2 and run.err.count("\n") == 1 and "yosys was not found" in run.err
    run = pllbench("verify", preset_file("type2"), "--engine", "cxxrtl")
    assert run.status == 2 and "No C++ compiler was found" in run.err
