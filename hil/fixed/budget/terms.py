"""Every place where noise enters the core, and its path from there to the output's time error.

With H the realised jitter transfer, F the loop filter, T the compare period and w = 1 - 1/z, the paths are::

    reference, time stamps      H
    oscillator                  1 - H
    direct rounding             H / F
    feed or link rounding       (H / F) G         G is the filter's gain from that stage's input
    tuning word, or DAC         (H / F) w / T     which is close to 1 - H
    output edges                1

A quantiser's error depends on the noise at its input, so the terms are found in the order of the signal.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Literal

import numpy as np

from hil.common.arrays import Complexes, Floats
from hil.common.units import with_unit
from hil.fixed.budget import quantiser
from hil.fixed.budget.bins import FrequencyBins
from hil.fixed.budget.quantiser import Character, ErrorSpectrum, fast_dither, sawtooth_error, white_error
from hil.fixed.design import Design
from hil.fixed.model.sources import Source
from hil.fixed.synthesis.hardware import Hardware
from hil.fixed.synthesis.realised_loop import RealisedLoop
from hil.timing import Record, spectrum
from rtl.words import Coefficient

REFERENCE, OSCILLATOR, STAMPS, TUNING, DAC, EDGES = (
    "reference", "oscillator", "time stamps", "tuning word", "DAC", "output edges",
)  # fmt: skip
_MOST_CORRELATED = 0.1  # Two such shares of a decade's power, fully correlated, change it by under 1 dB.
_LEAST_WANDER = 0.2  # So many steps rms leave only the fundamental sharp, so that no harmonic is fed back.
_STEEPEST_SLOPE = -4  # Random-walk frequency noise falls as this power of f, and white phase noise is flat.


@dataclass(frozen=True, eq=False)
class ClockNoise:
    """The reference's or the oscillator's own time error, as the loop samples it."""

    power: Floats
    offset: float
    """The mean fractional frequency, a capture's included."""
    drift_per_s: float
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Term:
    """One source: its power in each bin where it enters, and the power gain from there to the output."""

    name: str
    bins: FrequencyBins
    power: Floats
    gain: Floats
    error: ErrorSpectrum | None = None
    """None for a source that is not a quantiser."""

    @property
    def output(self) -> Floats:
        return self.power * self.gain


def clock_noise(design: Design, which: Literal["reference", "oscillator"], bins: FrequencyBins) -> ClockNoise:
    """The sum of the figures and the capture in one of the design's `[noise]` tables."""
    source = Source.of(design, which)
    clock, offset = source.clock, source.offset_at(0)
    if which == "reference":  # A divider keeps each edge's jitter, which so fills a narrower band.
        clock = replace(clock, white_phase=clock.white_phase * design.config.inputs.divider)
    power = clock.density_s2_per_hz(bins.hz, tau0_s=bins.tau0_s) * bins.width_hz
    if not (capture := source.capture):
        return ClockNoise(power, offset, clock.drift_per_s, ())
    captured, first_hz = capture_power(capture, bins)
    note = f"The {which}'s capture is extrapolated below {with_unit(first_hz, 'Hz')}."
    if capture.tau0_s > 1.001 * bins.tau0_s:
        note += f" It misses any jitter above {with_unit(0.5 / capture.tau0_s, 'Hz')}: give that as jitter_s."
    return ClockNoise(power + captured, offset, clock.drift_per_s, (note,))


def capture_power(capture: Record, bins: FrequencyBins) -> tuple[Floats, float]:
    """A capture's power in each bin, and the lowest frequency that it shows."""
    measured = spectrum(capture).smoothed(20)
    hz, density, first_hz = measured.frequency_hz, measured.density_s2_per_hz, float(measured.edges_hz[0])
    power = bins.rebin(measured.edges_hz, density * np.diff(measured.edges_hz))

    # Below that frequency, the spectrum goes on as the power law that fits its lowest decade.
    low = (hz < 10 * hz[0]) & (density > 0)
    if np.count_nonzero(low) > 1:
        slope = np.clip(np.polyfit(np.log(hz[low]), np.log(density[low]), 1)[0], _STEEPEST_SLOPE, 0)
        level = np.mean(density[low] / (hz[low] / first_hz) ** slope)
        power += level * (bins.hz / first_hz) ** slope * bins.width_hz * (1 - bins.share_above(first_hz))

    if capture.tau0_s > bins.tau0_s and not math.isclose(capture.tau0_s, bins.tau0_s):
        # The model joins slow readings by straight lines. That repeats their spectrum around each multiple
        # of their rate, and filters the whole with an amplitude response of (sinc(f τ0) / sinc(f T))².
        cycles = bins.hz * capture.tau0_s
        images = np.interp(np.abs(cycles - np.rint(cycles)) / capture.tau0_s, hz, density) * bins.width_hz
        droop = np.sinc(cycles) / np.sinc(bins.hz * bins.tau0_s)
        power = np.where(cycles < 0.5, power, images) * droop**4
    return power, first_hz


def find_terms(
    hardware: Hardware, reference: ClockNoise, oscillator: ClockNoise, *,
    bins: FrequencyBins, output_bins: FrequencyBins, bandwidth_hz: float,
) -> list[Term]:  # fmt: skip
    """Every source. `bins` is for the compare rate, and `output_bins` for the rate of output readings."""
    config, stamp_s = hardware.config, hardware.input_resolution_s
    steered, paths = config.oscillator.steering is not None, loop_paths(hardware.realised, bins)
    passed, rejected = np.abs(paths[REFERENCE]) ** 2, np.abs(paths[OSCILLATOR]) ** 2
    clocks = [
        Term(REFERENCE, bins, reference.power, passed),
        Term(OSCILLATOR, bins, oscillator.power, rejected),
    ]
    # These are the noise of one clock against the other, and the oscillator's rate against the reference's.
    relative = reference.power + oscillator.power
    speed = (1 + Fraction(oscillator.offset)) / (1 + Fraction(reference.offset))

    # The reference's edges slide along a free-running system clock. A steered clock follows them, so that
    # its time stamper sees no frequency offset, and only the noise that the loop does not track.
    noise = relative * rejected if steered else relative
    ramp = config.stamp_hz / hardware.compare_hz * (1 if steered else speed)
    stamps = sawtooth_error(bins, stamp_s, ramp=ramp, noise=noise, bandwidth_hz=bandwidth_hz, fed_back=True)
    stamps_floor = bins.white(quantiser.floor_variance(stamp_s, dither=fast_dither(bins, noise)))
    later = list(_rounding_terms(hardware, bins, relative + stamps.power))

    # Only the floor of the stamps' error dithers the later quantisers. Its tones keep step with the output
    # edges' own sawtooth, and only move the point at which that jumps.
    tracked = passed * (relative + stamps_floor)
    if config.filter.guard_bits:
        name, error = DAC if steered else TUNING, _tuning_error(hardware, bins, speed, tracked, bandwidth_hz)
        later.append(_quantiser_term(name, bins, error, paths[name]))
    if not steered:
        noise = output_bins.rebin(bins.edges_hz, tracked + sum(term.output for term in later))
        step_s, reading_hz = hardware.output_resolution_s, min(hardware.compare_hz, hardware.output_hz)
        if hardware.output_hz % reading_hz == 0:
            edges = sawtooth_error(
                output_bins, step_s, ramp=config.edge_hz / reading_hz * speed, noise=noise,
                bandwidth_hz=bandwidth_hz, fed_back=stamps.commensurate,
            )  # fmt: skip
        else:  # The edges that are read are unevenly spaced, so they make no simple ramp.
            edges = white_error(output_bins, step_s, dither=fast_dither(output_bins, noise))
            edges = replace(edges, commensurate=speed == 1 and edges.character is Character.BOUNDED)
        later.append(_quantiser_term(EDGES, output_bins, edges, np.ones_like(output_bins.hz)))

    # Harmonics of the stamps that alias into the loop's band are correlated with those of the edges. Where
    # they are a large share of a decade's power, adding the two in power would be wrong.
    if stamps.character is Character.TONES:
        total = passed * stamps.power + sum(bins.rebin(t.bins.edges_hz, t.output) for t in (*clocks, *later))
        tones = passed * (stamps.power - stamps_floor)
        if (bins.by_decade(tones) > _MOST_CORRELATED * bins.by_decade(total)).any():
            stamps = replace(stamps, character=Character.BOUNDED)
    return [*clocks, _quantiser_term(STAMPS, bins, stamps, paths[STAMPS]), *later]


def _quantiser_term(name: str, bins: FrequencyBins, error: ErrorSpectrum, path: Complexes | Floats) -> Term:
    return Term(name, bins, error.power, np.abs(path) ** 2, error)


def _tuning_error(
    hardware: Hardware, bins: FrequencyBins, speed: Fraction, noise: Floats, bandwidth_hz: float
) -> ErrorSpectrum:
    """The error of cutting the filter's output down to the tuning word or DAC code.

    What is cut off is carried into the next update, so the sum of the words is the quantised sum of the
    filter's outputs. That makes this a quantiser of phase, whose step is one tuning step held for one
    update, and whose ramp is the ideal tuning word.
    """
    config, loop, tuning_step = hardware.config, hardware.realised, hardware.scales.tuning_step
    if config.oscillator.steering:
        ramp = (1 / speed - 1) / Fraction(tuning_step)
    else:  # The NCO adds its word once in each system clock, however finely its edges are placed.
        ramp = hardware.output_hz / config.system_hz * 2**config.oscillator.phase_bits / speed
    step_s = tuning_step * loop.period_s
    error = sawtooth_error(bins, step_s, ramp=ramp, noise=noise, bandwidth_hz=bandwidth_hz, fed_back=True)
    response_updates = np.array([1 / (bandwidth_hz * loop.period_s)])
    wander_s = math.sqrt(bins.mean_square_change(noise, response_updates)[0] / 2)
    if error.character is Character.TONES and wander_s < _LEAST_WANDER * step_s:
        error = replace(error, character=Character.BOUNDED)
    # With g guard bits the residue has only 2**g values, and its variance is (1 - 4**-g) step² / 12.
    return replace(error, power=error.power * (1 - 4.0**-config.filter.guard_bits))


def _correction_path(loop: RealisedLoop, bins: FrequencyBins) -> Complexes:
    """H / F: from a fractional frequency added to the filter's output, to the output's time error."""
    return loop.transfer(bins.hz) / loop.filter(bins.hz)


def _difference(bins: FrequencyBins) -> Complexes:
    """w = 1 - 1/z, the response of the difference between one update and the last."""
    return -np.expm1(-2j * np.pi * bins.hz * bins.tau0_s)


def loop_paths(loop: RealisedLoop, bins: FrequencyBins) -> dict[str, Complexes]:
    """The paths that follow from the loop's response alone, whatever its stages, by the source's name."""
    transfer = loop.transfer(bins.hz)
    tuning = _correction_path(loop, bins) * _difference(bins) / loop.period_s
    return {REFERENCE: transfer, STAMPS: transfer, OSCILLATOR: 1 - transfer, TUNING: tuning, DAC: tuning}


def _rounding_terms(hardware: Hardware, bins: FrequencyBins, detector_input: Floats) -> Iterator[Term]:
    """One term for each product that the loop filter rounds.

    `detector_input` is the power that the phase detector would see with the loop open. A rounding is noise
    only if its product moves enough between updates, so each product's response to the phase error e is
    needed. Stage i of the filter obeys::

        w x[i] = link[i] (x[i+1] - leaky[i] (1 - w) x[0]) + feed[i] e

    Starting from x[0] = (F - direct) e, this gives each link's product, and from that the next state.
    """
    config, loop, step = hardware.config, hardware.realised, hardware.scales.frequency
    stamp_s, w, to_output = hardware.input_resolution_s, _difference(bins), _correction_path(loop, bins)
    phase_error = detector_input * np.abs(loop.error(bins.hz)) ** 2
    error_dither_s = fast_dither(bins, phase_error)
    # An NCO's phase also moves by less than a time stamp's step. A steered oscillator's is a count of clocks.
    tracked = detector_input * np.abs(loop.transfer(bins.hz)) ** 2
    nco_dither_s = 0.0 if config.oscillator.steering else fast_dither(bins, tracked)

    def error_times(gain_per_s: float) -> float:
        """The dither in a product of the phase error, which jumps by whole steps of the time stamps.

        A jump that moves the product by a whole number of its own steps leaves its rounding as it was.
        """
        jump = abs(gain_per_s) * stamp_s / step
        return max(abs(jump - round(jump)) * step * error_dither_s / stamp_s, abs(gain_per_s) * nco_dither_s)

    def term(name: str, gain: Coefficient | None, dither: float, path: Complexes) -> Iterator[Term]:
        if gain and gain.mantissa % (1 << gain.shift):  # A gain that is a whole number needs no rounding.
            yield _quantiser_term(f"{name} rounding", bins, white_error(bins, step, dither=dither), path)

    yield from term("direct", config.filter.direct, error_times(loop.direct_per_s), to_output)
    first_state = state = loop.filter(bins.hz) - loop.direct_per_s
    for index, (built, stage) in enumerate(zip(config.filter.stages, loop.stages, strict=True)):
        # G is the filter with a feed of one into this stage, and no other way in.
        probe = tuple(replace(other, feed_per_s=float(at == index)) for at, other in enumerate(loop.stages))
        path = to_output * replace(loop, direct_per_s=0.0, stages=probe).filter(bins.hz)
        yield from term(f"feed{index}", built.feed, error_times(stage.feed_per_s), path)
        if stage.link:
            product = w * state - stage.feed_per_s
            dither = fast_dither(bins, phase_error * np.abs(product) ** 2)
            yield from term(f"link{index}", built.link, dither, path)
            state = product / stage.link + stage.leaky * (1 - w) * first_state
