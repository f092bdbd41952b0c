"""What each FPGA family decides, checked without a build."""

import inspect
import re
from fractions import Fraction
from typing import ClassVar

import pytest
from amaranth import ClockSignal, Instance, Module, Signal
from amaranth.back import rtlil
from amaranth.build import Attrs, Pins, Resource
from amaranth.lib import io
from amaranth.vendor import XilinxPlatform

import rtl.platforms
from rtl import Build, build_bitstream
from rtl.platforms import find_family
from rtl.platforms.boards import find_board
from rtl.platforms.clocking import PllLimits, buffer_oscillator, plan_clock
from rtl.platforms.ecp5 import Ecp5
from rtl.platforms.family import FpgaFamily, ToolReport
from rtl.platforms.ice40 import Ice40
from rtl.platforms.vendor import VendorFamily, Xilinx
from rtl.sequencer.multiplier import Multiplier
from rtl.tools import run_tool

ARTY = "arty_a7:ArtyA7_35Platform"


def family_of(board, system_hz=48_000_000):
    platform, _ = find_board(board, {})
    return find_family(platform)(platform, Fraction(system_hz))


class MadeUp(FpgaFamily):
    """It claims the Arty's FPGA, and differs from the real families in everything that it can."""

    pin_attributes: ClassVar = {"LEVELS": "THREE_VOLTS"}
    pull_attributes: ClassVar = {"TUG": "GENTLE"}
    pll_limits = PllLimits(range(1, 26), range(1, 20), [1], *[(1e6, 200e6)] * 4)
    bitstream_suffixes = (".image",)

    @staticmethod
    def includes(platform):
        return isinstance(platform, XilinxPlatform)

    def add_plls(self, m, port, plls):
        source, locked = buffer_oscillator(m, port), Signal()
        m.submodules.pll = Instance(
            "MADE_UP_PLL", p_TIMES=plls[0].multiplier, i_IN=source, o_OUT=ClockSignal(), o_OK=locked
        )
        return locked

    def tool_options(self):
        return {"script_after_read": f"aim_for {self.system_hz}"}

    def run_tools(self, plan, out, seeds, announce):
        self.write_sources(plan, out)
        (out / "pllbench.image").write_text(f"seeds {list(seeds)}")
        return ToolReport(fmax_hz=77e6, logic_cells=1234, timing_met=True)


def test_a_new_family_needs_only_its_class_and_its_entry(preset, tmp_path, monkeypatch):
    monkeypatch.setattr(rtl.platforms, "FAMILIES", [MadeUp, *rtl.platforms.FAMILIES])
    pins = {"ref_in": "pmod_0:1", "clock_out": "pmod_0:2"}
    build = build_bitstream(preset("first-order").config, board=ARTY, out=tmp_path, pins=pins, seed=7)
    assert build == Build(tmp_path / "pllbench.image", 77e6, 1234, True, build.pins, False)
    assert build.bitstream.read_text() == "seeds [7]"
    assert "aim_for 48000000" in (tmp_path / "pllbench.tcl").read_text()
    # The Arty's crystal is 100 MHz, so the PLL multiplies 4 MHz by 12.
    assert re.search(r"MADE_UP_PLL #\(\s*\.TIMES\(32'd12\)", (tmp_path / "pllbench.v").read_text())
    constraints = (tmp_path / "pllbench.xdc").read_text()
    assert re.findall(r"LEVELS .*(ref_in|clock_out)", constraints) == ["ref_in", "clock_out"]
    assert re.findall(r"TUG .*(ref_in|clock_out)", constraints) == ["ref_in"]


@pytest.mark.parametrize(
    ("board", "family"),
    [("icebreaker", Ice40), ("ulx3s", Ecp5), (ARTY, Xilinx), ("quickfeather", VendorFamily)],
)
def test_a_board_finds_its_family(board, family):
    assert type(family_of(board)) is family


@pytest.mark.parametrize(("board", "cells"), [("icebreaker", 1), ("icestick", 0), ("ulx3s", 0)])
def test_only_an_ice40_with_dsp_blocks_is_given_one(board, cells):
    assert rtlil.convert(Multiplier(), platform=family_of(board).platform).count("SB_MAC16") == cells


@pytest.mark.parametrize(("input_mhz", "output_mhz"), [(12, 48), (10, 50), (16, 48), (25, 100)])
def test_the_ice40_pll_is_set_as_icepll_sets_it(input_mhz, output_mhz, tmp_path):
    printed = run_tool("icepll", "-i", str(input_mhz), "-o", str(output_mhz), folder=tmp_path)
    divr, divf, divq = (int(re.search(rf"{name}:\s+(\d+)", printed)[1]) for name in ("DIVR", "DIVF", "DIVQ"))
    input_hz, system_hz = Fraction(input_mhz * 10**6), Fraction(output_mhz * 10**6)
    (pll,) = plan_clock(Ice40.pll_limits, input_hz=input_hz, system_hz=system_hz, tolerance=0).plls
    assert (pll.input_divider, pll.multiplier, pll.output_divider) == (divr + 1, divf + 1, 2**divq)


@pytest.mark.parametrize(
    ("board", "file", "pull"),
    [
        (ARTY, "xdc", r"set_property PULLDOWN \W?TRUE.*ref_in"),
        ("numato_mimas", "ucf", r"ref_in.* PULLDOWN=TRUE"),
        ("de10_lite", "qsf", r"ref_in.* -name weak_pull_up_resistor \W?ON"),
        ("tang_nano_9k", "cst", r"ref_in.* PULL_MODE=DOWN"),
        ("stepmxo2", "lpf", r"ref_in.* PULLMODE=DOWN"),
        ("ulx3s", "lpf", r"ref_in.* PULLMODE=DOWN"),
    ],
)
def test_pins_are_constrained_in_each_vendors_words(board, file, pull):
    family = family_of(board)
    platform = family.platform
    # The board's own file in amaranth-boards is the witness for the name of the standard.
    (standard,) = family.pin_attributes
    assert f"{standard}=" in inspect.getsource(inspect.getmodule(platform))
    attributes = Attrs(**family.pin_attributes, **family.pull_attributes)
    platform.add_resources([Resource("ref_in", 0, Pins("Z1", dir="i"), attributes)])
    m = Module()
    m.submodules.pin = io.Buffer("i", platform.request("ref_in", dir="-"))
    assert re.search(pull, platform.prepare(m).files[f"top.{file}"])
