"""Making the system clock from a board's oscillator: the choice of the FPGA's PLL settings, and the reset."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import product

from amaranth import ClockDomain, ClockSignal, Module, ResetSignal, Signal, Value
from amaranth.lib import cdc, io

from rtl.errors import GatewareError

# Reset lasts 2**12 clocks, since an iCE40's block RAM reads zero for some microseconds after configuration.
_SETTLING_BITS = 12


@dataclass(frozen=True)
class PllSettings:
    """One setting of an FPGA's own PLL. Its VCO runs at `input_hz / input_divider * multiplier`."""

    input_hz: Fraction
    input_divider: int
    multiplier: int
    output_divider: int

    @property
    def output_hz(self) -> Fraction:
        return self.input_hz * self.multiplier / (self.input_divider * self.output_divider)


def settings_within(
    input_hz: Fraction, *, input_dividers: range, multipliers: range, output_dividers: Sequence[int],
    compare_hz: tuple[float, float], vco_hz: tuple[float, float], output_hz: tuple[float, float],
) -> Iterator[PllSettings]:  # fmt: skip
    """Every setting that keeps three frequencies within their (least, most), highest compare rate first."""
    for input_divider, multiplier in product(input_dividers, multipliers):
        compare = float(input_hz / input_divider)
        if compare_hz[0] <= compare <= compare_hz[1] and vco_hz[0] <= compare * multiplier <= vco_hz[1]:
            usable = (n for n in output_dividers if output_hz[0] <= compare * multiplier / n <= output_hz[1])
            yield from (PllSettings(input_hz, input_divider, multiplier, n) for n in usable)


def choose_pll(
    settings: Iterable[PllSettings], *, input_hz: Fraction, system_hz: Fraction
) -> PllSettings | None:
    """The first setting that makes `system_hz` exactly, or None if the oscillator serves as it is."""
    if input_hz == system_hz:
        return None
    possible = {input_hz}
    for pll in settings:
        if pll.output_hz == system_hz:
            return pll
        possible.add(pll.output_hz)
    below, above = (hz for hz in possible if hz < system_hz), (hz for hz in possible if hz > system_hz)
    nearest = [hz for hz in (max(below, default=None), min(above, default=None)) if hz]
    choices = " or ".join(str(hz) if hz.denominator == 1 else f'"{hz}"' for hz in nearest)
    raise GatewareError(
        f"This board cannot make a clock of {float(system_hz):.10g} Hz from {float(input_hz):.10g} Hz. "
        f"Set system_hz to {choices}."
    )


def buffer_oscillator(m: Module, port: io.PortLike) -> Value:
    """The oscillator's pin as a signal inside the FPGA."""
    m.submodules.oscillator = buffer = io.Buffer("i", port)
    return buffer.i


def add_system_domain(m: Module, steady: Value) -> None:
    """Make the `sync` domain, and hold it in reset until its clock has been `steady` for a while."""
    m.domains.sync = ClockDomain()
    m.domains.starting = ClockDomain(reset_less=True, local=True)
    m.d.comb += ClockSignal("starting").eq(ClockSignal())
    seen_steady, waited = Signal(), Signal(_SETTLING_BITS + 1)
    settled = waited[-1]
    m.submodules.steady = cdc.FFSynchronizer(steady, seen_steady, o_domain="starting")
    with m.If(~seen_steady):
        m.d.starting += waited.eq(0)
    with m.Elif(~settled):
        m.d.starting += waited.eq(waited + 1)
    reset = Signal(init=1)
    m.d.starting += reset.eq(~settled)
    m.d.comb += ResetSignal().eq(reset)
