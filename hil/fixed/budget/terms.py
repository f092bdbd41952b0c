"""Every place where noise enters the core, and its path from there to the output."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from hil.common.arrays import Complexes, Floats
from hil.fixed.budget.grid import Grid
from hil.fixed.budget.inputs import Input
from hil.fixed.budget.quantiser import Character, Error, fast_dither, random_variance, rounding, sawtooth
from hil.fixed.synthesis.hardware import Hardware
from hil.fixed.synthesis.realised_loop import RealisedLoop
from rtl.words import Coefficient

REFERENCE, OSCILLATOR, STAMPS, TUNING, DAC, EDGES = (
    "reference", "oscillator", "time stamps", "tuning word", "DAC", "output edges",
)  # fmt: skip
_MOST_CORRELATED = 0.1  # of a decade's power; two such shares in full correlation change it by under 1 dB
_LEAST_WANDER = 0.2  # steps rms; it leaves only the fundamental sharp, so that no harmonic is fed back


@dataclass(frozen=True, eq=False)
class Term:
    name: str
    grid: Grid
    power: Floats
    """Where it enters."""
    gain: Floats
    """Of power, from there to the output's time error."""
    error: Error | None = None
    """None for a source that is no quantiser."""

    @property
    def output(self) -> Floats:
        return self.power * self.gain


def _term(name: str, grid: Grid, error: Error, path: Complexes | Floats) -> Term:
    return Term(name, grid, error.power, np.abs(path) ** 2, error)


def find_terms(
    hardware: Hardware,
    reference: Input,
    oscillator: Input,
    *,
    grid: Grid,
    readings: Grid,
    bandwidth_hz: float,
) -> list[Term]:
    """`grid` is for the compare rate, and `readings` for that at which the output's edges are read."""
    config, loop = hardware.config, hardware.realised
    clock_s, steered = float(1 / config.system_hz), config.oscillator.steering is not None
    transfer = loop.transfer(grid.hz)
    passed, rejected = np.abs(transfer) ** 2, np.abs(1 - transfer) ** 2
    apart = reference.power + oscillator.power
    speed = (1 + Fraction(oscillator.offset)) / (1 + Fraction(reference.offset))

    # The reference slides along a free system clock. A steered one follows it, and stays in step.
    slide = apart * rejected if steered else apart
    ramp = config.system_hz / hardware.compare_hz * (1 if steered else speed)
    stamps = sawtooth(grid, clock_s, ramp=ramp, noise=slide, bandwidth_hz=bandwidth_hz, followed=True)
    random = grid.white(random_variance(clock_s, dither=fast_dither(grid, slide)))
    clocks = [
        Term(REFERENCE, grid, reference.power, passed),
        Term(OSCILLATOR, grid, oscillator.power, rejected),
    ]
    inner = list(_roundings(hardware, grid, apart + stamps.power))

    # The stamps' tones are no dither for later quantisers. They keep step with the output edges' own
    # sawtooth, and only move the point at which it jumps.
    moved = passed * (apart + random)
    if config.filter.guard_bits:
        inner.append(_tuning(hardware, grid, speed=speed, moved=moved, bandwidth_hz=bandwidth_hz))
    if not steered:
        moved = readings.take(grid.edges_hz, moved + sum(term.output for term in inner))
        tick_hz = min(hardware.compare_hz, hardware.output_hz)
        if (hardware.output_hz / tick_hz).denominator == 1:
            edges = sawtooth(
                readings, clock_s, ramp=config.system_hz / tick_hz * speed, noise=moved,
                bandwidth_hz=bandwidth_hz, followed=stamps.commensurate,
            )  # fmt: skip
        else:  # the edges that are read are unevenly spaced, which makes no simple ramp
            edges = rounding(readings, clock_s, dither=fast_dither(readings, moved))
            edges = replace(edges, commensurate=speed == 1 and edges.character is Character.BOUNDED)
        inner.append(_term(EDGES, readings, edges, np.ones_like(readings.hz)))

    # Harmonics of the stamps that alias into the loop's band are correlated with those of the edges.
    if stamps.character is Character.TONES:
        total = passed * stamps.power + sum(grid.take(t.grid.edges_hz, t.output) for t in (*clocks, *inner))
        if (
            grid.by_decade(passed * (stamps.power - random)) > _MOST_CORRELATED * grid.by_decade(total)
        ).any():
            stamps = replace(stamps, character=Character.BOUNDED)
    return [*clocks, _term(STAMPS, grid, stamps, transfer), *inner]


def _tuning(hardware: Hardware, grid: Grid, *, speed: Fraction, moved: Floats, bandwidth_hz: float) -> Term:
    """The carried residue makes the tuning word a quantiser of phase, not of frequency."""
    config, loop, step = hardware.config, hardware.realised, hardware.scales.tuning_step
    if steered := config.oscillator.steering:
        ramp = (1 / speed - 1) / Fraction(step)
    else:
        ramp = hardware.output_hz / config.system_hz * 2**config.oscillator.phase_bits / speed
    error = sawtooth(
        grid, step * loop.period_s, ramp=ramp, noise=moved, bandwidth_hz=bandwidth_hz, followed=True
    )
    wander_s = math.sqrt(grid.change(moved, np.array([1 / (bandwidth_hz * loop.period_s)]))[0] / 2)
    if error.character is Character.TONES and wander_s < _LEAST_WANDER * error.step:
        error = replace(error, character=Character.BOUNDED)
    error = replace(
        error, power=error.power * (1 - 4.0**-config.filter.guard_bits)
    )  # the residue's few values
    return _term(DAC if steered else TUNING, grid, error, tuning_path(loop, grid))


def _correction_path(loop: RealisedLoop, grid: Grid) -> Complexes:
    """From a fractional frequency added to the filter's output, to the output's time error."""
    return loop.transfer(grid.hz) / loop.filter(grid.hz)


def _difference(grid: Grid) -> Complexes:
    return -np.expm1(-2j * np.pi * grid.hz * grid.tau0_s)


def tuning_path(loop: RealisedLoop, grid: Grid) -> Complexes:
    """From the residue, as the time that it amounts to in one update, to the output's time error."""
    return _correction_path(loop, grid) * _difference(grid) / loop.period_s


def _roundings(hardware: Hardware, grid: Grid, seen: Floats) -> Iterator[Term]:
    """One term for each product that is rounded. `seen` is the detector's input, with the loop open."""
    design, loop, step = hardware.config.filter, hardware.realised, hardware.scales.frequency
    clock_s, w = float(1 / hardware.config.system_hz), _difference(grid)
    error, to_output = seen * np.abs(loop.error(grid.hz)) ** 2, _correction_path(loop, grid)
    fast_s = fast_dither(grid, error)
    steered = hardware.config.oscillator.steering
    creep_s = 0.0 if steered else fast_dither(grid, seen * np.abs(loop.transfer(grid.hz)) ** 2)

    def of_error(gain_per_s: float) -> float:
        """The error jumps by whole clocks, and a jump of a whole number of steps is no dither."""
        jump = abs(gain_per_s) * clock_s / step
        return max(abs(jump - round(jump)) * step * fast_s / clock_s, abs(gain_per_s) * creep_s)

    def term(name: str, gain: Coefficient | None, dither: float, path: Complexes) -> Iterator[Term]:
        if gain and gain.mantissa % (1 << gain.shift):
            yield _term(f"{name} rounding", grid, rounding(grid, step, dither=dither), path)

    yield from term("direct", design.direct, of_error(loop.direct_per_s), to_output)
    first = state = loop.filter(grid.hz) - loop.direct_per_s  # each state, for a unit error
    for index, (built, stage) in enumerate(zip(design.stages, loop.stages, strict=True)):
        probe = tuple(replace(other, feed_per_s=float(at == index)) for at, other in enumerate(loop.stages))
        path = to_output * replace(loop, direct_per_s=0.0, stages=probe).filter(grid.hz)
        yield from term(f"feed{index}", built.feed, of_error(stage.feed_per_s), path)
        if stage.link:
            product = w * state - stage.feed_per_s
            yield from term(f"link{index}", built.link, fast_dither(grid, error * np.abs(product) ** 2), path)
            state = product / stage.link + stage.leaky * (1 - w) * first
