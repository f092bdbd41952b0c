"""Lattice's iCE40, as on the iCEBreaker."""

import json
import re
import tempfile
from collections.abc import Mapping, Sequence
from fractions import Fraction
from pathlib import Path
from typing import ClassVar

from amaranth import ClockSignal, Const, Instance, Module, Signal, Value
from amaranth.back import rtlil
from amaranth.build import Platform
from amaranth.lib import io
from amaranth.vendor import SiliconBluePlatform

from rtl.core.config import CoreConfig
from rtl.dsp_block import DspBlock
from rtl.platforms.clocking import PllLimits, PllSettings, buffer_oscillator
from rtl.platforms.family import BUILD_NAME, REPORT_FILE, NextpnrFamily
from rtl.platforms.timing import Pin, RegisterTimes
from rtl.tools import run_tool
from rtl.uart_core import CoreWithUart

_DEVICES_WITH_DSP = ("iCE40UP3K", "iCE40UP5K", "iCE5LP1K", "iCE5LP2K", "iCE5LP4K")
_FILTER_STEPS_HZ = (17e6, 26e6, 44e6, 66e6, 101e6)  # the compare rates at which FILTER_RANGE goes up by one
# An iCE40's flip-flops start at zero, so Yosys puts an inverter on each that should start at one, and in a
# counter that adds 3 ns to the carry chain. A board starts in reset, so the down counters that the reset
# loads can do without first values. This selects what a reset multiplexer drives and a subtractor reads.
_BEFORE_SYNTHESIS = (
    "proc; opt_clean; setattr -unset init w:rst %co1:+[S] %co1:+[Y] %co1:+[D] %co1:+[Q] t:$sub %ci1:+[A] %i"
)
_ROUTED_FILE = f"{BUILD_NAME}.routed.json"
# A route's last step into a look-up table: its tile and place, the input used, and the input asked for.
_LUT_INPUT = re.compile(r"(X\d+/Y\d+)/[\d.]+lutff_(\d):in_(\d)\.->\.[\d.]+lutff_\d:in_(\d)_lut")


def _synthesis_options(device: str) -> str:
    """Without the series, Yosys would trade logic against carry chains by the delays of the fastest, the HX.

    A clock enable is slow to reach and is shared by a whole tile, so a few flip-flops do not get one.
    """
    series = "u" if device in _DEVICES_WITH_DSP else "lp" if device.startswith("iCE40LP") else "hx"
    return f"-device {series} -dffe_min_ce_use 4"


class Ice40Cells:
    """Stands in for a UP5K's platform where the core is synthesised without a board."""

    @staticmethod
    def get_dsp_block(block: DspBlock) -> Module:
        """An SB_MAC16 with its input, intermediate and output registers all in use.

        Left to infer the cell, Yosys 0.71 uses none of them, and nextpnr does not time a path through it.
        """
        registers = (
            "A_REG", "B_REG", "TOP_8x8_MULT_REG", "BOT_8x8_MULT_REG", "PIPELINE_16x16_MULT_REG1",
            "PIPELINE_16x16_MULT_REG2",
        )  # fmt: skip
        unused = (
            "AHOLD", "CHOLD", "DHOLD", "IRSTTOP", "IRSTBOT", "ORSTTOP", "ORSTBOT", "OLOADTOP", "OLOADBOT",
            "ADDSUBTOP", "ADDSUBBOT", "OHOLDTOP", "OHOLDBOT", "CI", "ACCUMCI", "SIGNEXTIN",
        )  # fmt: skip
        m = Module()
        m.submodules.cell = Instance(
            "SB_MAC16",
            *(("p", name, Const(1, 1)) for name in registers),
            *(("i", name, Const(0, 1)) for name in unused),
            p_TOPOUTPUT_SELECT=Const(3, 2),  # the 16 x 16 product, without the block's adders
            p_BOTOUTPUT_SELECT=Const(3, 2),
            i_CLK=ClockSignal(),
            i_CE=Const(1, 1),
            i_A=block.factor,
            i_B=block.mantissa,
            i_BHOLD=~block.load,
            i_C=Const(0, 16),
            i_D=Const(0, 16),
            o_O=block.product,
        )
        return m


class Ice40(NextpnrFamily):
    """The PLL's limits and its loop filter's setting are those of icepll."""

    pin_attributes: ClassVar = {"IO_STANDARD": "SB_LVCMOS"}
    pull_attributes: ClassVar = {"PULLUP": 1}
    pll_limits = PllLimits(
        input_dividers=range(1, 17), multipliers=range(1, 129), output_dividers=(2, 4, 8, 16, 32, 64),
        input_hz=(10e6, 133e6), compare_hz=(10e6, 133e6), vco_hz=(533e6, 1066e6), output_hz=(16e6, 275e6),
    )  # fmt: skip
    logic_cell = "ICESTORM_LC"
    boundary_cells = ("SB_IO", "ICESTORM_PLL")
    # nextpnr has 100 ps or nothing for these. They are the worst cases in IceStorm's timings_up5k.txt, which
    # holds Lattice's figures for the slowest iCE40. The DSP block's are those of its mode
    # SB_MAC16_MUL_U_16X16_ALL_PIPELINE. The table has none for its inner stages, so each is allowed the
    # 9,050 ps of the whole multiplier without registers.
    vendor_times: ClassVar = {
        "ICESTORM_DSP": RegisterTimes(2009, setup_ps=378, hold_ps=299, period_ps=2009 + 9050 + 378),
        "ICESTORM_RAM": RegisterTimes(setup_ps=517, hold_ps=159),
        "ICESTORM_LC/SR": RegisterTimes(setup_ps=530),
    }

    def __init__(self, platform: Platform, system_hz: Fraction) -> None:
        super().__init__(platform, system_hz)
        if platform.device in _DEVICES_WITH_DSP:
            platform.get_dsp_block = Ice40Cells.get_dsp_block

    @staticmethod
    def includes(platform: Platform) -> bool:
        return isinstance(platform, SiliconBluePlatform)

    def add_plls(self, m: Module, port: io.PortLike, plls: Sequence[PllSettings]) -> Value:
        (pll,), locked = plls, Signal(name="steady")
        # In this package the PLL shares pin 35's input, and can be fed from it only directly.
        from_pad = self.platform.package.upper() == "SG48" and port.io.metadata[0].name == "35"
        m.submodules.pll = Instance(
            "SB_PLL40_PAD" if from_pad else "SB_PLL40_CORE",
            p_FEEDBACK_PATH="SIMPLE",
            p_DIVR=pll.input_divider - 1,
            p_DIVF=pll.multiplier - 1,
            p_DIVQ=pll.output_divider.bit_length() - 1,
            p_FILTER_RANGE=1 + sum(pll.compare_hz >= hz for hz in _FILTER_STEPS_HZ),
            i_RESETB=1,
            i_BYPASS=0,
            o_PLLOUTGLOBAL=ClockSignal(),
            o_LOCK=locked,
            **({"i_PACKAGEPIN": port.io} if from_pad else {"i_REFERENCECLK": buffer_oscillator(m, port)}),
        )
        return locked

    def tool_options(self) -> dict[str, str]:
        synthesis = _synthesis_options(self.platform.device)
        return super().tool_options() | {"script_after_read": _BEFORE_SYNTHESIS, "synth_opts": synthesis}

    def placement_options(self, out: Path) -> list[str]:
        return ["--write", _ROUTED_FILE]

    def swapped_inputs(self, out: Path) -> Mapping[Pin, str]:
        # A look-up table takes from 0.87 ns to 1.28 ns by its input, and the router swaps most of them.
        (design,) = json.loads((out / _ROUTED_FILE).read_text(encoding="utf-8"))["modules"].values()
        cells = {cell["attributes"].get("NEXTPNR_BEL"): name for name, cell in design["cells"].items()}
        routes = ";".join(net["attributes"].get("ROUTING", "") for net in design["netnames"].values())
        return {
            (cells[f"{tile}/lc{place}"], f"I{asked}"): f"I{used}"
            for tile, place, used, asked in _LUT_INPUT.findall(routes)
            if f"{tile}/lc{place}" in cells  # A route may also pass through a table that is otherwise unused.
        }


def count_logic_cells(config: CoreConfig) -> int:
    """The logic cells that the core and its UART take on a UP5K, packed but not placed."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        design = rtlil.convert(CoreWithUart(config), platform=Ice40Cells(), emit_src=False)
        (folder / "top.il").write_text(design, encoding="utf-8")
        synthesis = f"synth_ice40 {_synthesis_options('iCE40UP5K')} -json top.json"
        run_tool("yosys", "-q", "-p", f"read_rtlil top.il; {_BEFORE_SYNTHESIS}; {synthesis}", folder=folder)
        arguments = ("--up5k", "--pack-only", "--json", "top.json", "--report", REPORT_FILE)
        run_tool("nextpnr-ice40", *arguments, folder=folder)
        report = json.loads((folder / REPORT_FILE).read_text(encoding="utf-8"))
    return report["utilization"][Ice40.logic_cell]["used"]
