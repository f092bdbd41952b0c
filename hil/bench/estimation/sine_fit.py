"""Least-squares fits of a tone of known frequency, and their uncertainty.

The time error x at the instants t is fitted as ::

    x(t) = a cos ωt + b sin ωt + Σ c_k n_k(t) + r(t),      phasor = a - ib

where the nuisance terms n_k are an offset, a slope, the loop's decaying modes and the second harmonic. They
are projected out first. With W the two waves that remain after that projection, ::

    (a, b) = inverse(WᵀW) Wᵀx,      sigma² = v trace(inverse(WᵀW)) / 2

For white noise, v would be the variance of the residual r. But the noise is seldom white, and that of
rounding to a clock gathers at the tone's crests. So v is measured next to the tone's own frequency, as the
mean square of r along the 24 directions ::

    cos(kπ (t - t0) / T) cos(ωt + φ),      k = 1 to 24

once they are made orthonormal. These are slow changes in the tone's amplitude over the record's length T. The
same with sin(ωt + φ) gives the changes in its phase. The largest of the three estimates of v is used.
"""

import cmath
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hil.bench.acquisition import OUTPUT, Acquisition
from hil.bench.dut import Dut
from hil.bench.estimation.unwrapping import unwrapped_tone
from hil.bench.rates import slope_to_follow
from hil.common.arrays import Floats

COVERAGE = 2.06
"""Student's t for 95 %, at the 24 degrees of freedom behind each estimate of noise."""
_ENVELOPES, _FEWEST = 24, 32
_AMPLE_POINTS, _POINTS_PER_CYCLE = 10_000, 2000
_NEGLIGIBLE_BEND = 1e-5  # as a share of the tone; a smaller bend is not worth a second fit
BEND_LEFT = 0.1  # the share that the correction leaves, if the counter's zero is off by a tenth of a step
_BESSEL_ENVELOPE, _BESSEL_PEAK = 1.6, 1.164  # of 2 J1(x): sqrt(8 / π) over sqrt(x), and its greatest value
_CHANCE_SIGMAS = (
    3  # n evenly spread readings bunch by 1 / sqrt(n) by chance, and by thrice that once in 8,000
)
_DECAYED = 1e-9  # a mode that has decayed this far needs no place in the fit


@dataclass(frozen=True, eq=False)
class SineFit:
    """A time error of Re(phasor exp(iωt)). Both fields are NaN if there were too few readings."""

    phasor: complex
    sigma_s: float
    """The standard uncertainty of the phasor, in the direction in which it is larger."""


_NO_TONE = SineFit(complex(math.nan, math.nan), math.nan)


class TonePair:
    """Fits the tone at the DUT's input and at its output, in one acquisition.

    Attributes
    ----------
    input, output
        The two fits.
    amplitude_s, asked_s
        The input's peak time error as it was fitted, and as the source was set.
    phased
        Whether the input's phase is known. It is not if the generator's settings were taken on trust.
    seen
        The status bits that were found set while the output was read.
    after_edge_s
        How long after a compare edge the output was read; None if that cannot be told.
    undithered
        How far the readings bunch on the output's steps: from 0 if an offset spreads them evenly, to 1.
    followed
        Whether the output's readings could be unwrapped. If not, `output` is NaN.
    bent_s
        A bound on the error that the bend (see `_bend_s`) leaves in the output's amplitude.
    """

    def __init__(self, dut: Dut, acquisition: Acquisition) -> None:
        segment = acquisition.span(OUTPUT)
        self.frequency_hz, self.asked_s = acquisition.facts["frequency_hz"], acquisition.facts["amplitude_s"]
        self.input, edge_s = _input(acquisition, self.frequency_hz)
        self.amplitude_s, self.seen = abs(self.input.phasor), segment.seen
        self.phased = bool(acquisition.input_segments) or edge_s is not None
        self.output, self.undithered, self.bent_s = _NO_TONE, 0.0, 0.0
        self.after_edge_s: float | None = None
        self._time_s, self._values_s = acquisition.edges(segment)
        self.followed = True
        if len(self._time_s) < _FEWEST:
            return
        self._find_place(dut, acquisition, edge_s)
        if (values_s := self._unwrapped(dut, acquisition)) is None:
            self.followed = False
            return
        self._time_s, self._values_s = _averaged(acquisition, self._time_s, values_s, self.frequency_hz)
        self._slow = _transients(dut, self._time_s)
        self._fit_output(self._values_s)
        if dut.has_nco:
            singly = _block_size(segment.slots, acquisition, self.frequency_hz) < 2
            self._allow_for_steps(dut, correctable=singly and not acquisition.output_hz % acquisition.rate_hz)
        if edge_s is not None and dut.output_hz <= dut.compare_hz == dut.reference_hz:
            self.after_edge_s = float(-np.mean(self._trend_s) - edge_s) % dut.period_s

    def _find_place(self, dut: Dut, acquisition: Acquisition, edge_s: float | None) -> None:
        """Set `after_edge_s`, where that needs no fit."""
        if dut.output_hz <= dut.compare_hz < dut.reference_hz:
            self.after_edge_s = 0.0  # the loop aligns each output edge with a compare edge
        elif edge_s is not None and dut.output_hz > dut.compare_hz == dut.reference_hz:
            segment = acquisition.span(OUTPUT)
            read_s = np.nanmean(acquisition.intervals_s[segment.start : segment.stop])
            self.after_edge_s = float(read_s - edge_s) % dut.period_s

    def _unwrapped(self, dut: Dut, acquisition: Acquisition) -> Floats | None:
        """The output's time error. A tone too fast for plain unwrapping is unwrapped about its own course."""
        gain = complex(dut.transfer(self.frequency_hz, after_edge_s=self.after_edge_s or 0.0))
        slope = math.tau * self.frequency_hz * abs(gain) * self.amplitude_s
        if not slope > slope_to_follow(dut, float(acquisition.rate_hz), dut.output_hz):
            return self._values_s
        predicted, period_s = gain * self.input.phasor, float(1 / acquisition.output_hz)
        return unwrapped_tone(self._time_s, self._values_s, self.frequency_hz, predicted, period_s)

    def _fit_output(self, values_s: Floats) -> None:
        """Split the values into the tone, a trend of offset, slope and transients, and a residual."""
        time_s, frequency_hz = self._time_s, self.frequency_hz
        self.output = fit_tone(time_s, values_s, frequency_hz, self._slow + _waves(time_s, 2 * frequency_hz))
        self._wave_s = (self.output.phasor * np.exp(1j * math.tau * frequency_hz * time_s)).real
        self._trend_s = values_s - self._wave_s - _without(_orthonormal(self._slow), values_s - self._wave_s)

    def _allow_for_steps(self, dut: Dut, *, correctable: bool) -> None:
        bunching = abs(np.mean(np.exp(1j * math.tau * self._values_s / dut.output_resolution_s)))
        self.undithered = max(float(bunching) - _CHANCE_SIGMAS / math.sqrt(len(self._values_s)), 0.0)
        self.bent_s = most_bent_s(dut, abs(self.output.phasor))
        if correctable and self.bent_s > _NEGLIGIBLE_BEND * abs(self.output.phasor):
            self._fit_output(self._values_s + _bend_s(dut, -(self._wave_s + self._trend_s)))
            self.bent_s *= BEND_LEFT

    @cached_property
    def peak_error_s(self) -> float:
        """Half the span of the input's time error less the output's."""
        if len(self._time_s) < _FEWEST or not self.followed:
            return math.nan
        turns = np.exp(1j * math.tau * self.frequency_hz * self._time_s)
        error = self.input.phasor - self.output.phasor
        missed_s = abs(error) - float(np.ptp((error * turns).real)) / 2  # readings may miss the crests
        return (
            float(np.ptp((self.input.phasor * turns).real - (self._values_s - self._trend_s))) / 2 + missed_s
        )


def _waves(time_s: Floats, frequency_hz: float) -> list[Floats]:
    angle = math.tau * frequency_hz * time_s
    return [np.cos(angle), np.sin(angle)]


def _dot(rows: Floats, other: Floats) -> Floats:
    # Not BLAS: on a busy machine its threads make these thin products ten times slower.
    return np.einsum("in,n->i" if other.ndim == 1 else "in,jn->ij", rows, other)


def _without(basis: Floats, values: Floats) -> Floats:
    """Project an orthonormal basis out of the values. The second pass removes the first's rounding error."""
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


def fit_tone(time_s: Floats, values_s: Floats, frequency_hz: float, nuisance: list[Floats]) -> SineFit:
    """Fit a tone together with any multiples of the `nuisance` columns, by the equations at the top."""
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
    # If the noise is a few spurs, there is little of it next to the tone. One may still lie on the tone.
    variance = max(variance, float(np.sum(left_s**2)) / (len(left_s) - len(basis)))
    return SineFit(phasor, math.sqrt(variance * np.trace(inverse) / 2))


def _variance(probes: Floats, basis: Floats, left_s: Floats) -> float:
    """The residual's mean square along the directions that the probes add to the basis."""
    shared = _dot(probes, basis)
    sizes, directions = np.linalg.eigh(_dot(probes, probes) - shared @ shared.T)
    free = sizes > 1e-8 * sizes[-1]
    return float(np.mean((directions[:, free].T @ _dot(probes, left_s)) ** 2 / sizes[free]))


def _transients(dut: Dut, time_s: Floats) -> list[Floats]:
    """An offset, a slope, and the loop's modes: each exp(pt), and t exp(pt) in case p is a little off."""
    since_s = time_s - time_s[0]
    ramp = since_s / max(since_s[-1], dut.period_s)
    columns = [np.ones_like(ramp), ramp]
    for pole in dut.poles_per_s[dut.poles_per_s.imag >= 0]:
        if pole.real * time_s[0] > math.log(_DECAYED):
            mode = np.exp(np.maximum(pole.real * since_s, -200) + 1j * pole.imag * since_s)
            parts = [mode.real, mode.imag] if pole.imag > 1e-6 * abs(pole) else [mode.real]
            columns += [*parts, *(part * ramp for part in parts)]
    return columns


def _block_size(readings: int, acquisition: Acquisition, frequency_hz: float) -> int:
    return min(readings // _AMPLE_POINTS, int(1 / (_POINTS_PER_CYCLE * frequency_hz * acquisition.tau0_s)))


def _averaged(
    acquisition: Acquisition, time_s: Floats, values_s: Floats, frequency_hz: float
) -> tuple[Floats, Floats]:
    """A slow tone's readings are averaged in blocks too short to alter it, so that the fit stays small."""
    if (size := _block_size(len(time_s), acquisition, frequency_hz)) < 2:
        return time_s, values_s
    whole = len(time_s) // size * size
    return time_s[:whole].reshape(-1, size).mean(axis=1), values_s[:whole].reshape(-1, size).mean(axis=1)


def _bend_s(dut: Dut, intervals_s: Floats) -> Floats:
    """The bend: how much longer than these true intervals the counter's readings are on average.

    The NCO rounds each edge to a step q. An edge that is due within a step of the start edge may be rounded
    to either side of it. If it lands after the start edge, the counter sees it; if not, the counter sees the
    next one, which is rounded differently. With e the edge's lead in steps, and p the fraction of a step by
    which the output's period exceeds a whole number of them, that selection biases the reading by ::

        q max(min(e, p) - e p, 0)
    """
    period_s, step_s = float(1 / dut.output_hz), dut.output_resolution_s
    early, part = (step_s / 2 - intervals_s) % period_s / step_s, period_s / step_s % 1
    return step_s * np.maximum(np.minimum(early, part) - early * part, 0)


def most_bent_s(dut: Dut, amplitude_s: float) -> float:
    """Bound the error that the bend makes in a tone of amplitude A.

    The bend is a narrow triangle of area q² p (1 - p) / 2 in each output period T, so its fundamental is
    q² p (1 - p) / T. A tone picks that up times 2 J1(2πA / T), whose envelope is 1.6 / sqrt(2πA / T).
    """
    period_s, step_s = float(1 / dut.output_hz), dut.output_resolution_s
    part, depth = period_s / step_s % 1, math.tau * amplitude_s / period_s
    most = min(_BESSEL_ENVELOPE / math.sqrt(max(depth, 1)), _BESSEL_PEAK)
    return step_s**2 * part * (1 - part) / period_s * most


def _input(acquisition: Acquisition, frequency_hz: float) -> tuple[SineFit, float | None]:
    """The input tone, and how long after a start edge the reference's edge comes on average."""
    parts = [
        _averaged(acquisition, *acquisition.edges(each), frequency_hz) for each in acquisition.input_segments
    ]
    if not parts:  # the input was not read, so it is taken to be what was asked for
        edge_s = acquisition.facts.get("edge_s")
        phase = -math.pi / 2 - math.tau * frequency_hz * (edge_s or 0)
        return SineFit(cmath.rect(acquisition.facts["amplitude_s"], phase), 0.0), edge_s
    time_s, values_s = (np.concatenate(column) for column in zip(*parts, strict=True))
    which = np.repeat(np.arange(len(parts)), [len(times) for times, _ in parts])
    # Each part was unwrapped on its own, so each has its own offset.
    tone = fit_tone(time_s, values_s, frequency_hz, [1.0 * (which == index) for index in np.unique(which)])
    if cmath.isnan(tone.phasor):
        return tone, None
    rest_s = values_s - (tone.phasor * np.exp(1j * math.tau * frequency_hz * time_s)).real
    return tone, -float(np.mean(rest_s[which == which[0]]))
