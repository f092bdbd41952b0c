"""Lattice's iCE40, as on the iCEBreaker."""

import json
import tempfile
from collections.abc import Iterable
from fractions import Fraction
from pathlib import Path
from typing import ClassVar

from amaranth import ClockSignal, Const, Instance, Module, Value
from amaranth.back import rtlil
from amaranth.build import Platform
from amaranth.lib import io
from amaranth.vendor import SiliconBluePlatform

from rtl.core.config import CoreConfig
from rtl.platforms.clocking import PllSettings, buffer_oscillator, settings_within
from rtl.platforms.family import REPORT_FILE, NextpnrFamily
from rtl.sequencer.multiplier import DspBlock
from rtl.tools import run_tool
from rtl.uart_core import CoreWithUart

_DEVICES_WITH_DSP = ("iCE40UP3K", "iCE40UP5K", "iCE5LP1K", "iCE5LP2K", "iCE5LP4K")
_FILTER_STEPS_HZ = (17e6, 26e6, 44e6, 66e6, 101e6)  # the compare rates at which FILTER_RANGE goes up by one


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
    logic_cell = "ICESTORM_LC"

    def __init__(self, platform: Platform, system_hz: Fraction) -> None:
        super().__init__(platform, system_hz)
        if platform.device in _DEVICES_WITH_DSP:
            platform.get_dsp_block = Ice40Cells.get_dsp_block

    @staticmethod
    def includes(platform: Platform) -> bool:
        return isinstance(platform, SiliconBluePlatform)

    def pll_settings(self, input_hz: Fraction) -> Iterable[PllSettings]:
        return settings_within(
            input_hz, input_dividers=range(1, 17), multipliers=range(1, 129),
            output_dividers=(2, 4, 8, 16, 32, 64),
            compare_hz=(10e6, 133e6), vco_hz=(533e6, 1066e6), output_hz=(16e6, 275e6),
        )  # fmt: skip

    def pll_cell(self, m: Module, port: io.PortLike, pll: PllSettings, locked: Value) -> Instance:
        # In this package the PLL shares pin 35's input, and can be fed from it only directly.
        from_pad = self.platform.package.upper() == "SG48" and port.io.metadata[0].name == "35"
        return Instance(
            "SB_PLL40_PAD" if from_pad else "SB_PLL40_CORE",
            p_FEEDBACK_PATH="SIMPLE",
            p_DIVR=pll.input_divider - 1,
            p_DIVF=pll.multiplier - 1,
            p_DIVQ=pll.output_divider.bit_length() - 1,
            p_FILTER_RANGE=1 + sum(pll.input_hz / pll.input_divider >= hz for hz in _FILTER_STEPS_HZ),
            i_RESETB=1,
            i_BYPASS=0,
            o_PLLOUTGLOBAL=ClockSignal(),
            o_LOCK=locked,
            **({"i_PACKAGEPIN": port.io} if from_pad else {"i_REFERENCECLK": buffer_oscillator(m, port)}),
        )


def count_logic_cells(config: CoreConfig) -> int:
    """The logic cells that the core and its UART take on a UP5K, packed but not placed."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        design = rtlil.convert(CoreWithUart(config), platform=Ice40Cells(), emit_src=False)
        (folder / "top.il").write_text(design, encoding="utf-8")
        run_tool("yosys", "-q", "-p", "read_rtlil top.il; synth_ice40 -json top.json", folder=folder)
        arguments = ("--up5k", "--pack-only", "--json", "top.json", "--report", REPORT_FILE)
        run_tool("nextpnr-ice40", *arguments, folder=folder)
        report = json.loads((folder / REPORT_FILE).read_text(encoding="utf-8"))
    return report["utilization"][Ice40.logic_cell]["used"]
