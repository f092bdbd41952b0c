"""Lattice's ECP5, as on the ULX3S."""

from collections.abc import Iterable
from fractions import Fraction
from pathlib import Path
from typing import ClassVar

from amaranth import ClockSignal, Instance, Module, Signal, Value
from amaranth.build import Platform
from amaranth.lib import io
from amaranth.vendor import LatticePlatform

from rtl.platforms.clocking import PllSettings, buffer_oscillator, settings_within
from rtl.platforms.family import NextpnrFamily
from rtl.tools import run_tool

_LEAST_PLL_INPUT_HZ = 8e6


class Ecp5(NextpnrFamily):
    """The PLL's limits are those of ecppll."""

    pin_attributes: ClassVar = {"IO_TYPE": "LVCMOS33"}
    pull_attributes: ClassVar = {"PULLMODE": "DOWN"}
    logic_cell = "TRELLIS_COMB"

    @staticmethod
    def includes(platform: Platform) -> bool:
        return isinstance(platform, LatticePlatform) and platform.family == "ecp5"

    def pll_settings(self, input_hz: Fraction) -> Iterable[PllSettings]:
        if input_hz < _LEAST_PLL_INPUT_HZ:
            return ()
        return settings_within(
            input_hz, input_dividers=range(1, 129), multipliers=range(1, 129), output_dividers=range(1, 129),
            compare_hz=(3.125e6, 400e6), vco_hz=(400e6, 800e6), output_hz=(3.125e6, 400e6),
        )  # fmt: skip

    def pll_cell(self, m: Module, port: io.PortLike, pll: PllSettings, locked: Value) -> Instance:
        # The first output closes the loop and the second is the clock, which reaches more frequencies.
        feedback = Signal()
        return Instance(
            "EHXPLLL",
            a_ICP_CURRENT="12",
            a_LPF_RESISTOR="8",
            a_MFG_ENABLE_FILTEROPAMP="1",
            a_MFG_GMCREF_SEL="2",
            p_FEEDBK_PATH="CLKOP",
            p_CLKI_DIV=pll.input_divider,
            p_CLKFB_DIV=1,
            p_CLKOP_ENABLE="ENABLED",
            p_CLKOP_DIV=pll.multiplier,
            p_CLKOP_CPHASE=pll.multiplier - 1,
            p_CLKOS_ENABLE="ENABLED",
            p_CLKOS_DIV=pll.output_divider,
            p_CLKOS_CPHASE=pll.output_divider - 1,
            i_CLKI=buffer_oscillator(m, port),
            i_CLKFB=feedback,
            i_RST=0,
            i_STDBY=0,
            o_CLKOP=feedback,
            o_CLKOS=ClockSignal(),
            o_LOCK=locked,
        )

    def placement_options(self, out: Path) -> list[str]:
        # Block RAM takes 5.8 ns to read, and only the static placer always keeps its registers close
        # enough. Older versions of nextpnr lack it.
        return ["--placer", "static"] if "static" in run_tool("nextpnr-ecp5", "--help", folder=out) else []
