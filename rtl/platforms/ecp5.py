"""Lattice's ECP5, as on the ULX3S."""

from collections.abc import Sequence
from pathlib import Path
from typing import ClassVar

from amaranth import ClockSignal, Const, Instance, Module, Signal, Value
from amaranth.build import Platform
from amaranth.lib import io
from amaranth.vendor import LatticePlatform

from rtl.platforms.clocking import PllLimits, PllSettings, buffer_oscillator
from rtl.platforms.family import NextpnrFamily
from rtl.tools import run_tool


class Ecp5(NextpnrFamily):
    """nextpnr has real delays for all of its cells that the core uses, the multiplier included."""

    pin_attributes: ClassVar = {"IO_TYPE": "LVCMOS33"}
    pull_attributes: ClassVar = {"PULLMODE": "DOWN"}
    # From the data sheet, FPGA-DS-02012, under "sysCLOCK PLL Timing". ecppll lets the compare rate fall to
    # 3.125 MHz, but LOCK has been seen never to rise at 2 MHz (microwatt's pull request 337).
    pll_limits = PllLimits(
        input_dividers=range(1, 129), multipliers=range(1, 129), output_dividers=range(1, 129),
        input_hz=(8e6, 400e6), compare_hz=(10e6, 400e6), vco_hz=(400e6, 800e6), output_hz=(3.125e6, 400e6),
        in_series=2, last_resort_compare_hz=3.125e6,
    )  # fmt: skip
    logic_cell = "TRELLIS_COMB"
    boundary_cells = ("TRELLIS_IO", "EHXPLLL")

    @staticmethod
    def includes(platform: Platform) -> bool:
        return isinstance(platform, LatticePlatform) and platform.family == "ecp5"

    def add_plls(self, m: Module, port: io.PortLike, plls: Sequence[PllSettings]) -> Value:
        clock: Value = buffer_oscillator(m, port)
        locked: Value = Const(1)
        for index, pll in enumerate(plls):
            # The first output closes the loop and the second is the clock, which reaches more frequencies.
            feedback, output, lock = (
                Signal(name=f"pll{index}_{name}") for name in ("feedback", "out", "lock")
            )
            m.submodules[f"pll{index}"] = Instance(
                "EHXPLLL",
                a_ICP_CURRENT="12",
                a_LPF_RESISTOR="8",
                a_MFG_ENABLE_FILTEROPAMP="1",
                a_MFG_GMCREF_SEL="2",
                p_PLLRST_ENA="ENABLED" if index else "DISABLED",
                p_FEEDBK_PATH="CLKOP",
                p_CLKI_DIV=pll.input_divider,
                p_CLKFB_DIV=1,
                p_CLKOP_ENABLE="ENABLED",
                p_CLKOP_DIV=pll.multiplier,
                p_CLKOP_CPHASE=pll.multiplier - 1,
                p_CLKOS_ENABLE="ENABLED",
                p_CLKOS_DIV=pll.output_divider,
                p_CLKOS_CPHASE=pll.output_divider - 1,
                i_CLKI=clock,
                i_CLKFB=feedback,
                i_RST=~locked,  # A second PLL waits until the first gives it a steady clock.
                i_STDBY=0,
                o_CLKOP=feedback,
                o_CLKOS=output,
                o_LOCK=lock,
            )
            clock, locked = output, locked & lock
        m.d.comb += ClockSignal().eq(clock)
        return locked

    def placement_options(self, out: Path) -> list[str]:
        # Block RAM takes 5.8 ns to read, and only the static placer always keeps its registers close
        # enough. Older versions of nextpnr lack it.
        return ["--placer", "static"] if "static" in run_tool("nextpnr-ecp5", "--help", folder=out) else []
