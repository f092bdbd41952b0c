"""Making the system clock from a board's oscillator: the FPGA's PLLs, the reset, and a watch on the clock."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from fractions import Fraction
from itertools import product

from amaranth import ClockDomain, ClockSignal, Module, ResetSignal, Signal, Value
from amaranth.lib import cdc, io

from rtl.errors import GatewareError

# Reset lasts 2**12 clocks, since an iCE40's block RAM reads zero for some microseconds after configuration.
_SETTLING_BITS = 12
# How far an oscillator may be from its nominal frequency: the loosest common crystal, and a wide VCXO.
CRYSTAL_TOLERANCE = 100e-6
STEERED_TOLERANCE = 1000e-6

Range = tuple[float, float]  # least and most


@dataclass(frozen=True)
class PllSettings:
    """One setting of an FPGA's own PLL. Its VCO runs at `input_hz / input_divider * multiplier`."""

    input_hz: Fraction
    input_divider: int
    multiplier: int
    output_divider: int

    @property
    def compare_hz(self) -> Fraction:
        return self.input_hz / self.input_divider

    @property
    def output_hz(self) -> Fraction:
        return self.compare_hz * self.multiplier / self.output_divider


class _Fit(IntEnum):
    """How a frequency lies in the data sheet's range, best first."""

    INSIDE = 0
    AT_THE_EDGE = 1  # inside, but not over the oscillator's tolerance
    OUTSIDE = 2


@dataclass(frozen=True)
class PllLimits:
    """What the data sheet allows a family's PLLs, and how many of them may be put in series."""

    input_dividers: range
    multipliers: range
    output_dividers: Sequence[int]
    input_hz: Range
    compare_hz: Range
    vco_hz: Range
    output_hz: Range
    in_series: int = 1
    last_resort_compare_hz: float = math.inf
    """A compare rate below the data sheet's, down to which a build is warned of instead of refused."""

    def settings(self, input_hz: Fraction) -> Iterator[PllSettings]:
        """Every setting that is within the limits at this input."""
        for divider, multiplier in product(self.input_dividers, self.multipliers):
            compare_hz = float(input_hz) / divider
            if _within(compare_hz, self.compare_hz) and _within(compare_hz * multiplier, self.vco_hz):
                plls = (PllSettings(input_hz, divider, multiplier, n) for n in self.output_dividers)
                yield from (pll for pll in plls if self._can_run(pll))

    def settings_for(self, input_hz: Fraction, output_hz: Fraction) -> Iterator[PllSettings]:
        """For each frequency of the VCO that gives `output_hz`, the setting with the highest compare rate."""
        for divider in self.output_dividers:
            if _within(float(output_hz) * divider, self.vco_hz):
                ratio = output_hz * divider / input_hz
                if ratio.denominator in self.input_dividers and ratio.numerator in self.multipliers:
                    pll = PllSettings(input_hz, ratio.denominator, ratio.numerator, divider)
                    if self._can_run(pll):
                        yield pll

    def _can_run(self, pll: PllSettings) -> bool:
        return (
            _within(float(pll.input_hz), self.input_hz)
            and _within(float(pll.output_hz), self.output_hz)
            and pll.compare_hz >= min(self.compare_hz[0], self.last_resort_compare_hz)
        )

    def worst_fit(self, plls: Sequence[PllSettings], tolerance: float) -> tuple[_Fit, str, float, Range]:
        """The part of these PLLs that fits its range worst: how it fits, its name, frequency and range."""
        parts = []
        for pll in plls:
            for name, hz, limits in (
                ("phase detector", float(pll.compare_hz), self.compare_hz),
                ("input", float(pll.input_hz), self.input_hz),
                ("VCO", float(pll.compare_hz) * pll.multiplier, self.vco_hz),
                ("output", float(pll.output_hz), self.output_hz),
            ):
                clear = _within(hz * (1 - tolerance), limits) and _within(hz * (1 + tolerance), limits)
                fit = _Fit.INSIDE if clear else _Fit.AT_THE_EDGE if _within(hz, limits) else _Fit.OUTSIDE
                parts.append((fit, name, hz, limits))
        return max(parts, key=lambda part: part[0])


def _within(hz: float, limits: Range) -> bool:
    return limits[0] <= hz <= limits[1]


@dataclass(frozen=True)
class ClockPlan:
    """The PLLs from the oscillator to the system clock, in order: none if the oscillator serves as it is."""

    plls: tuple[PllSettings, ...] = ()
    warnings: tuple[str, ...] = ()


def plan_clock(
    limits: PllLimits | None, *, input_hz: Fraction, system_hz: Fraction, tolerance: float
) -> ClockPlan:
    """Make `system_hz` exactly: within the data sheet if that can be done, and then with fewest PLLs.

    Among equals the highest compare rate wins, since it gives the least jitter.
    """
    if input_hz == system_hz:
        return ClockPlan()
    refusal = f"This board cannot make a clock of {float(system_hz):.10g} Hz from {float(input_hz):.10g} Hz."
    if limits is None:
        raise GatewareError(f"{refusal} Set system_hz to {_nearest({input_hz}, system_hz)}.")

    def fit(plls: Sequence[PllSettings]) -> _Fit:
        return limits.worst_fit(plls, tolerance)[0]

    def nearest(worst: _Fit) -> str:
        possible = {pll.output_hz for pll in limits.settings(input_hz) if fit([pll]) <= worst}
        return _nearest(possible | {input_hz}, system_hz)

    chains: list[tuple[PllSettings, ...]] = [(pll,) for pll in limits.settings_for(input_hz, system_hz)]
    if limits.in_series > 1 and _Fit.INSIDE not in map(fit, chains):
        for first in limits.settings(input_hz):
            if first.output_hz >= limits.compare_hz[0]:
                chains += [(first, second) for second in limits.settings_for(first.output_hz, system_hz)]
    if not chains:
        raise GatewareError(f"{refusal} Set system_hz to {nearest(_Fit.AT_THE_EDGE)}.")
    best = min(chains, key=lambda plls: (fit(plls), len(plls), sorted(-pll.compare_hz for pll in plls)[::-1]))
    how, part, hz, (least_hz, most_hz) = limits.worst_fit(best, tolerance)
    if how is _Fit.INSIDE:
        return ClockPlan(best)
    allowed = f"the data sheet's {least_hz / 1e6:g} to {most_hz / 1e6:g} MHz"
    fault = (
        f"outside {allowed}. It may never lock, and the loop would then never start"
        if how is _Fit.OUTSIDE
        else f"at the edge of {allowed}, so steering or an error of the oscillator can take it outside"
    )
    warning = (
        f"The {part} of the FPGA's PLL runs at {hz / 1e6:g} MHz, {fault}. "
        f"To stay inside, set system_hz to {nearest(_Fit.INSIDE)}, or use another oscillator."
    )
    return ClockPlan(best, (warning,))


def _nearest(possible: set[Fraction], system_hz: Fraction) -> str:
    """The frequencies on either side of `system_hz`, as they are written in a design file."""
    below, above = (hz for hz in possible if hz < system_hz), (hz for hz in possible if hz > system_hz)
    nearest = [hz for hz in (max(below, default=None), min(above, default=None)) if hz]
    return " or ".join(str(hz) if hz.denominator == 1 else f'"{hz}"' for hz in nearest)


def buffer_oscillator(m: Module, port: io.PortLike, name: str = "oscillator") -> Value:
    """An oscillator's pin as a signal inside the FPGA."""
    m.submodules[name] = buffer = io.Buffer("i", port)
    return buffer.i


def add_system_domain(m: Module, steady: Value) -> None:
    """Make the `sync` domain, and hold it in reset until its clock has first been `steady` for a while.

    There is no second reset if `steady` falls later, as it would discard the holdover frequency.
    """
    m.domains.sync = ClockDomain()
    m.domains.starting = ClockDomain(reset_less=True, local=True)
    m.d.comb += ClockSignal("starting").eq(ClockSignal())
    seen_steady, waited, reset = Signal(), Signal(_SETTLING_BITS + 1), Signal(init=1)
    m.submodules.steady = cdc.FFSynchronizer(steady, seen_steady, o_domain="starting")
    with m.If(seen_steady):
        m.d.starting += waited.eq(waited + 1)
    with m.Else():
        m.d.starting += waited.eq(0)
    with m.If(waited[-1]):
        m.d.starting += reset.eq(0)
    m.d.comb += ResetSignal().eq(reset)


def watch_system_clock(m: Module, *, crystal_hz: Fraction, system_hz: Fraction) -> Value:
    """Whether the system clock is running, as seen from a domain named `crystal`, which the caller makes.

    A divider of the system clock changes every 4 periods of the crystal or more, which is slow enough to be
    sampled. The clock counts as stopped when 4 such changes or more are overdue.
    """
    beat_bit = math.ceil(4 * system_hz / crystal_hz - 1).bit_length()
    overdue_bit = math.ceil(4 * 2**beat_bit * crystal_hz / system_hz).bit_length()
    divider, beat, last_beat, waited = Signal(beat_bit + 1), Signal(), Signal(), Signal(overdue_bit + 1)
    m.d.sync += divider.eq(divider + 1)
    m.submodules.beat = cdc.FFSynchronizer(divider[-1], beat, o_domain="crystal")
    m.d.crystal += last_beat.eq(beat)
    with m.If(beat != last_beat):
        m.d.crystal += waited.eq(0)
    with m.Elif(~waited[-1]):
        m.d.crystal += waited.eq(waited + 1)
    return ~waited[-1]
