"""Least-squares fits of a tone of known frequency, with the noise measured beside it."""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from hil.bench.takes import INPUT, OUTPUT, Segment, Take
from hil.bench.target import Target
from hil.common.arrays import Floats

COVERAGE = 2.06
"""Student's t for 95 %, at the 24 degrees of freedom behind each estimate of noise."""
_ENVELOPES, _FEWEST = 24, 32
_AMPLE_POINTS, _POINTS_PER_CYCLE = 10_000, 2000
_SLIGHT = 1e-5  # of a tone: a bend that is not worth a second fit
_LEFT_BENT = 0.1  # by the correction, if a counter's zero is a tenth of a clock from where it turns
_GONE = 1e-9  # a mode that has decayed this far needs no place in the fit


@dataclass(frozen=True, eq=False)
class Tone:
    """Time error of Re(phasor exp(iωt)). Both are NaN if there were too few readings."""

    phasor: complex
    sigma_s: float
    """The standard uncertainty of the phasor, in the direction in which it is larger."""


_NO_TONE = Tone(complex(math.nan, math.nan), math.nan)


@dataclass(frozen=True, eq=False)
class TonePair:
    frequency_hz: float
    input: Tone
    """Its phase is unknown where there is no bypass."""
    output: Tone
    time_s: Floats
    steady_s: Floats
    """The output's time error without its offset, slope and transient."""
    after_edge_s: float | None
    """How long after a compare edge the output was read, if that can be told."""
    undithered: float = 0.0
    """From 0, if the system clock slides evenly past the start edges, to 1 if it stands still."""
    bent_s: float = 0.0
    """The most that the output's amplitude is still off by, from which edge the counter happened to see."""

    @property
    def peak_error_s(self) -> float:
        """Half the span of the input's time error less the output's."""
        if not len(self.time_s):
            return math.nan
        turns = np.exp(1j * math.tau * self.frequency_hz * self.time_s)
        error = self.input.phasor - self.output.phasor
        missed_s = abs(error) - float(np.ptp((error * turns).real)) / 2  # no reading may fall on a crest
        return float(np.ptp((self.input.phasor * turns).real - self.steady_s)) / 2 + missed_s


def _waves(time_s: Floats, frequency_hz: float) -> list[Floats]:
    angle = math.tau * frequency_hz * time_s
    return [np.cos(angle), np.sin(angle)]


def _dot(rows: Floats, other: Floats) -> Floats:
    # Not BLAS: on a busy machine its threads make these thin products ten times slower.
    return np.einsum("in,n->i" if other.ndim == 1 else "in,jn->ij", rows, other)


def _without(basis: Floats, values: Floats) -> Floats:
    """What is left at right angles to an orthonormal basis. A second pass takes out the rounding."""
    for _ in range(2):
        values = values - np.einsum("i,in->n", _dot(basis, values), basis)
    return values


def _orthonormal(columns: list[Floats]) -> Floats:
    basis = np.empty((0, len(columns[0])))
    for column in columns:
        rest = _without(basis, column)
        if (size := math.sqrt(np.sum(rest**2))) > 1e-9 * math.sqrt(np.sum(column**2)):
            basis = np.vstack([basis, rest / size])
    return basis


def fit_tone(time_s: Floats, values_s: Floats, frequency_hz: float, nuisance: list[Floats]) -> Tone:
    """Fit beside any multiples of the `nuisance` columns.

    The noise is seldom white, and that of rounding to a clock gathers at the tone's crests. So it is taken
    from how the tone's own amplitude and phase waver along the record, whichever wavers more.
    """
    if len(time_s) < len(nuisance) + _FEWEST + 8:
        return _NO_TONE
    basis = _orthonormal(nuisance)
    waves = np.array([_without(basis, wave) for wave in _waves(time_s, frequency_hz)])
    inverse = np.linalg.pinv(_dot(waves, waves))
    cosine, sine = inverse @ _dot(waves, _without(basis, values_s))
    basis = np.vstack([basis, _orthonormal(list(waves))])

    phasor, left_s = complex(cosine, -sine), _without(basis, values_s)
    carrier = np.exp(1j * (math.tau * frequency_hz * time_s + cmath.phase(phasor)))
    along = math.pi * (time_s - time_s[0]) / (time_s[-1] - time_s[0])
    envelopes = np.cos(np.outer(np.arange(1, _ENVELOPES + 1), along))
    variance = max(_variance(envelopes * part, basis, left_s) for part in (carrier.real, carrier.imag))
    # Noise that sits in a few spurs looks small beside the tone, yet a spur may lie on the tone itself.
    variance = max(variance, float(np.sum(left_s**2)) / (len(left_s) - len(basis)))
    return Tone(phasor, math.sqrt(variance * np.trace(inverse) / 2))


def _variance(probes: Floats, basis: Floats, left_s: Floats) -> float:
    """The residual's mean square along the directions that the probes add to the basis."""
    shared = _dot(probes, basis)
    sizes, directions = np.linalg.eigh(_dot(probes, probes) - shared @ shared.T)
    free = sizes > 1e-8 * sizes[-1]
    return float(np.mean((directions[:, free].T @ _dot(probes, left_s)) ** 2 / sizes[free]))


def transients(target: Target, time_s: Floats) -> list[Floats]:
    """An offset, a slope, and the loop's own modes, each with room for its pole to be a little off."""
    since_s = time_s - time_s[0]
    ramp = since_s / max(since_s[-1], target.period_s)
    columns = [np.ones_like(ramp), ramp]
    for pole in target.poles_per_s[target.poles_per_s.imag >= 0]:
        if pole.real * time_s[0] > math.log(_GONE):
            mode = np.exp(np.maximum(pole.real * since_s, -200) + 1j * pole.imag * since_s)
            parts = [mode.real, mode.imag] if pole.imag > 1e-6 * abs(pole) else [mode.real]
            columns += [*parts, *(part * ramp for part in parts)]
    return columns


def _block_size(readings: int, take: Take, frequency_hz: float) -> int:
    return min(readings // _AMPLE_POINTS, int(1 / (_POINTS_PER_CYCLE * frequency_hz * take.tau0_s)))


def _edges(take: Take, segment: Segment, frequency_hz: float) -> tuple[Floats, Floats]:
    """A slow tone's readings are averaged in blocks too short to alter it, so that the fit stays small."""
    time_s, values_s = take.edges(segment)
    if (size := _block_size(len(time_s), take, frequency_hz)) < 2:
        return time_s, values_s
    whole = len(time_s) // size * size
    return time_s[:whole].reshape(-1, size).mean(axis=1), values_s[:whole].reshape(-1, size).mean(axis=1)


def fit_pair(target: Target, take: Take) -> TonePair:
    frequency_hz, segment = take.facts["frequency_hz"], take.span(OUTPUT)
    tone_in, edge_s = _input(take, frequency_hz)
    time_s, values_s = _edges(take, segment, frequency_hz)
    if len(time_s) < _FEWEST:
        return TonePair(frequency_hz, tone_in, _NO_TONE, time_s[:0], time_s[:0], None)
    slow = transients(target, time_s)

    def fit(values_s: Floats) -> tuple[Tone, Floats, Floats]:
        tone = fit_tone(time_s, values_s, frequency_hz, slow + _waves(time_s, 2 * frequency_hz))
        wave_s = (tone.phasor * np.exp(1j * math.tau * frequency_hz * time_s)).real
        return tone, wave_s, values_s - wave_s - _without(_orthonormal(slow), values_s - wave_s)

    tone_out, wave_s, trend_s = fit(values_s)
    undithered = bent_s = 0.0
    if target.core and not target.core.config.oscillator.steering:
        bunching = abs(np.mean(np.exp(1j * math.tau * values_s / target.clock_s)))
        undithered = max(float(bunching) - 3 / math.sqrt(len(values_s)), 0.0)
        bent_s = _most_bent_s(target, abs(tone_out.phasor))
        singly = _block_size(segment.stop - segment.start, take, frequency_hz) < 2
        if bent_s > _SLIGHT * abs(tone_out.phasor) and singly and not take.output_hz % take.rate_hz:
            tone_out, _, trend_s = fit(values_s + _bend_s(target, -(wave_s + trend_s)))
            bent_s *= _LEFT_BENT
    after_s: float | None = None
    if target.output_hz <= target.compare_hz < target.reference_hz:
        after_s = 0.0  # the loop aligns each output edge with a compare edge
    elif edge_s is not None and target.compare_hz == target.reference_hz:
        faster = target.output_hz > target.compare_hz
        read_s = np.nanmean(take.intervals_s[segment.start : segment.stop]) if faster else -np.mean(trend_s)
        after_s = float(read_s - edge_s) % target.period_s
    return TonePair(frequency_hz, tone_in, tone_out, time_s, values_s - trend_s, after_s, undithered, bent_s)


def _bend_s(target: Target, intervals_s: Floats) -> Floats:
    """How much longer than these intervals the readings are on average.

    An edge that is due less than a clock before the start edge may be rounded to either side of it. The
    counter sees it if it is rounded far, and otherwise the next one, which is rounded differently.
    """
    period_s, clock_s = float(1 / target.output_hz), target.clock_s
    early, part = (clock_s / 2 - intervals_s) % period_s / clock_s, period_s / clock_s % 1
    return clock_s * np.maximum(np.minimum(early, part) - early * part, 0)


def _most_bent_s(target: Target, amplitude_s: float) -> float:
    """What a tone picks up of that bend: its fundamental, times the envelope of the Bessel function 2 J1."""
    period_s, clock_s = float(1 / target.output_hz), target.clock_s
    part, depth = period_s / clock_s % 1, math.tau * amplitude_s / period_s
    return clock_s**2 * part * (1 - part) / period_s * 1.6 / math.sqrt(max(depth, 1.9))


def _input(take: Take, frequency_hz: float) -> tuple[Tone, float | None]:
    """The input tone, and how long after a start edge the reference's edge comes on average."""
    parts = [_edges(take, segment, frequency_hz) for segment in take.all(INPUT)]
    if not parts:  # it is as the generator or the register was told
        edge_s = take.facts.get("edge_s")
        phase = -math.pi / 2 - math.tau * frequency_hz * (edge_s or 0)
        return Tone(cmath.rect(take.facts["amplitude_s"], phase), 0.0), edge_s
    time_s, values_s = (np.concatenate(column) for column in zip(*parts, strict=True))
    which = np.repeat(np.arange(len(parts)), [len(times) for times, _ in parts])
    # Each part was unwrapped on its own, so each has its own offset.
    tone = fit_tone(time_s, values_s, frequency_hz, [1.0 * (which == index) for index in np.unique(which)])
    if cmath.isnan(tone.phasor):
        return tone, None
    rest_s = values_s - (tone.phasor * np.exp(1j * math.tau * frequency_hz * time_s)).real
    return tone, -float(np.mean(rest_s[which == which[0]]))
