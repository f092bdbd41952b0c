import shutil

import pytest

from rtl import GatewareError
from rtl.simulation.bitstream import Bitstream

needs_icestorm = pytest.mark.skipif(not shutil.which("icebox_vlog"), reason="needs Debian's fpga-icestorm")


@needs_icestorm
def test_the_packed_bitstream_through_its_pins(preset_file, pllbench):
    run = pllbench("verify", preset_file("type2"), "--engine", "bitstream", "--cycles", 1e6, "--json")
    assert (run.status, run.json["mismatches"], run.json["cycles"]) == (0, 0, 1_000_000)
    assert run.json["compared"]["output_edge"] > 120 and run.json["compared"]["register"] > 10
    assert {"corrupt UART frames", "bypass"} <= set(run.json["directed"])
    assert "Replaced: the FPGA's PLL" in run.json["summary"] and "the words inside" in run.json["summary"]


def test_a_missing_decompiler_is_named_with_its_package(preset_file, pllbench, monkeypatch):
    which = shutil.which
    monkeypatch.setattr(
        shutil, "which", lambda name, **k: None if name == "icebox_vlog" else which(name, **k)
    )
    run = pllbench("verify", preset_file("type2"), "--engine", "bitstream")
    assert run.status == 2 and "Install Debian's fpga-icestorm" in run.err.splitlines()[-1]


@needs_icestorm
def test_a_file_that_is_no_bitstream_is_refused(preset, tmp_path):
    (tmp_path / "x.bin").write_text("not a bitstream")
    with pytest.raises(GatewareError, match="no iCE40 bitstream"):
        Bitstream(preset("type2").config, tmp_path / "x.bin").write_verilog(tmp_path)


def test_only_the_bitstream_engine_takes_a_file(preset_file, pllbench):
    run = pllbench("verify", preset_file("type2"), "--bitstream", "pllbench.bin")
    assert run.status == 2 and "Choose the bitstream engine" in run.err
