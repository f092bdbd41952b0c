"""Making the system clock from a board's oscillator, with the PLL of an iCE40 or an ECP5."""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction

from amaranth import ClockDomain, ClockSignal, Const, Instance, Module, ResetSignal, Signal, Value
from amaranth.build import Platform
from amaranth.lib import cdc, io
from amaranth.vendor import LatticePlatform, SiliconBluePlatform

from rtl.errors import GatewareError

_SETTLING_BITS = 12  # the iCE40's block RAM reads as zero for some microseconds after configuration
_ICE40_FILTER_STEPS_HZ = (17e6, 26e6, 44e6, 66e6, 101e6)


@dataclass(frozen=True)
class Pll:
    """The output is the input times `multiplier` over both dividers."""

    input_divider: int
    multiplier: int
    output_divider: int

    def output_hz(self, input_hz: Fraction) -> Fraction:
        return input_hz * self.multiplier / (self.input_divider * self.output_divider)


def family(platform: Platform) -> str | None:
    """`ice40` or `ecp5`, the two whose PLL and open tools are known here."""
    if isinstance(platform, SiliconBluePlatform):
        return "ice40"
    return "ecp5" if isinstance(platform, LatticePlatform) and platform.family == "ecp5" else None


def _settings(platform: Platform, input_hz: Fraction) -> Iterator[Pll]:
    """Every setting within the limits that icepll and ecppll keep to, highest compare rate first."""
    if family(platform) == "ice40":
        input_dividers, output_dividers = range(1, 17), [2**power for power in range(1, 7)]
        compare, oscillator, output = (10e6, 133e6), (533e6, 1066e6), (16e6, 275e6)
    elif family(platform) == "ecp5" and input_hz >= 8e6:
        input_dividers, output_dividers = range(1, 129), list(range(1, 129))
        compare, oscillator, output = (3.125e6, 400e6), (400e6, 800e6), (3.125e6, 400e6)
    else:
        return
    for input_divider in input_dividers:
        if compare[0] <= (compare_hz := float(input_hz / input_divider)) <= compare[1]:
            for multiplier in range(1, 129):
                if oscillator[0] <= (oscillator_hz := compare_hz * multiplier) <= oscillator[1]:
                    usable = (n for n in output_dividers if output[0] <= oscillator_hz / n <= output[1])
                    yield from (Pll(input_divider, multiplier, n) for n in usable)


def plan_clock(platform: Platform, *, input_hz: Fraction, system_hz: Fraction) -> Pll | None:
    """The PLL that makes `system_hz` exactly; None if the oscillator serves as it is."""
    if input_hz == system_hz:
        return None
    possible = {input_hz}
    for pll in _settings(platform, input_hz):
        if (output_hz := pll.output_hz(input_hz)) == system_hz:
            return pll
        possible.add(output_hz)
    below, above = (hz for hz in possible if hz < system_hz), (hz for hz in possible if hz > system_hz)
    nearest = [hz for hz in (max(below, default=None), min(above, default=None)) if hz]
    raise GatewareError(
        f"This board cannot make a clock of {float(system_hz):.10g} Hz from {float(input_hz):.10g} Hz. "
        "Set system_hz to "
        + " or ".join(str(hz) if hz.denominator == 1 else f'"{hz}"' for hz in nearest)
        + "."
    )


def add_system_clock(
    m: Module, platform: Platform, port: io.PortLike, pll: Pll | None, input_hz: Fraction
) -> None:
    """Make the `sync` domain, and hold it in reset until its clock has been steady for a while."""
    m.domains.sync = ClockDomain()
    m.domains.starting = ClockDomain(reset_less=True, local=True)
    m.d.comb += ClockSignal("starting").eq(ClockSignal())
    steady: Value = Const(1)
    if pll:
        steady = Signal()
        make = _ice40_pll if family(platform) == "ice40" else _ecp5_pll
        m.submodules.pll = make(m, platform, port, pll, input_hz, steady)
    else:
        m.d.comb += ClockSignal().eq(_buffered(m, port))
    seen_steady, waited = Signal(), Signal(_SETTLING_BITS + 1)
    m.submodules.steady = cdc.FFSynchronizer(steady, seen_steady, o_domain="starting")
    with m.If(~seen_steady):
        m.d.starting += waited.eq(0)
    with m.Elif(~waited[-1]):
        m.d.starting += waited.eq(waited + 1)
    reset = Signal(init=1)
    m.d.starting += reset.eq(~waited[-1])
    m.d.comb += ResetSignal().eq(reset)


def _buffered(m: Module, port: io.PortLike) -> Value:
    m.submodules.oscillator = buffer = io.Buffer("i", port)
    return buffer.i


def _ice40_pll(
    m: Module, platform: Platform, port: io.PortLike, pll: Pll, input_hz: Fraction, locked: Value
) -> Instance:
    # In this package the PLL shares pin 35's input, and can be fed from it only directly.
    from_pad = platform.package.upper() == "SG48" and port.io.metadata[0].name == "35"
    return Instance(
        "SB_PLL40_PAD" if from_pad else "SB_PLL40_CORE",
        p_FEEDBACK_PATH="SIMPLE",
        p_DIVR=pll.input_divider - 1,
        p_DIVF=pll.multiplier - 1,
        p_DIVQ=pll.output_divider.bit_length() - 1,
        p_FILTER_RANGE=1 + sum(input_hz / pll.input_divider >= hz for hz in _ICE40_FILTER_STEPS_HZ),
        i_RESETB=1,
        i_BYPASS=0,
        o_PLLOUTGLOBAL=ClockSignal(),
        o_LOCK=locked,
        **({"i_PACKAGEPIN": port.io} if from_pad else {"i_REFERENCECLK": _buffered(m, port)}),
    )


def _ecp5_pll(
    m: Module, platform: Platform, port: io.PortLike, pll: Pll, input_hz: Fraction, locked: Value
) -> Instance:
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
        i_CLKI=_buffered(m, port),
        i_CLKFB=feedback,
        i_RST=0,
        i_STDBY=0,
        o_CLKOP=feedback,
        o_CLKOS=ClockSignal(),
        o_LOCK=locked,
    )
