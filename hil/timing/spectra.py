"""The spectrum of a record's time error: phase noise, spurs, jitter, and TDEV from a spectrum."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from hil.common.arrays import Floats
from hil.common.reprs import short_repr
from hil.common.units import with_unit
from hil.timing.errors import TimingError, require_positive
from hil.timing.record import Record, bridged, stretches

MIN_SPECTRUM_SAMPLES = 16
_FIRST_BIN = 2  # lower bins lose part of their power to the removal of each segment's trend
_MOST_MISSING = 0.1  # a segment that lacks a greater share of its readings is left out
_LOBE_BINS = 3  # either side of a tone; they hold all but 0.01 % of its power under a Hann window
_FLOOR_BINS = 32  # the noise floor is the median of this many bins on either side
_FALSE_SPUR_CHANCE = 1e-4  # per spectrum, were the noise floor known exactly
_MOST_SPURS = 50


def _radians_per_s(carrier_hz: float) -> float:
    return 2 * math.pi * require_positive("The carrier", carrier_hz)


@dataclass(frozen=True)
class Spur:
    """A tone in the time error.

    Attributes
    ----------
    frequency_hz
        The centre of the tone's power, which is its offset from the carrier.
    rms_s
        The tone's rms time error, with the noise under it subtracted.
    """

    frequency_hz: float
    rms_s: float

    def dbc(self, carrier_hz: float) -> float:
        """The level of each sideband that the tone puts on a carrier, while the modulation is small.

        Parameters
        ----------
        carrier_hz
            The frequency of the clock, f0.

        Returns
        -------
        float
            `10 log10((2 pi f0 rms)² / 2)`, in dBc.

        Raises
        ------
        TimingError
            If the carrier is not above zero.
        """
        return 10 * math.log10((_radians_per_s(carrier_hz) * self.rms_s) ** 2 / 2)


@short_repr
@dataclass(frozen=True, eq=False)
class Spectrum:
    """A one-sided power spectral density of time error, S_x(f).

    Attributes
    ----------
    frequency_hz
        The centre of each bin.
    density_s2_per_hz
        The density in each bin.
    edges_hz
        The bounds of the bins: one more than there are frequencies.
    averages
        How many overlapping segments were averaged.
    spurs
        Up to 50 tones that stand out from the noise, the strongest first. Their power is in the density too.
    notes
        How gaps were treated, if there were any.
    """

    frequency_hz: Floats
    density_s2_per_hz: Floats
    edges_hz: Floats
    averages: int
    spurs: tuple[Spur, ...]
    notes: tuple[str, ...] = ()

    def phase_noise_dbc_per_hz(self, carrier_hz: float) -> Floats:
        """The single-sideband phase noise of a carrier with this time error::

            L(f) = 10 log10((2 pi f0)² S_x(f) / 2)

        Parameters
        ----------
        carrier_hz
            The frequency of the clock, f0.

        Returns
        -------
        Floats
            L(f) at each of `frequency_hz`.

        Raises
        ------
        TimingError
            If the carrier is not above zero.
        """
        with np.errstate(divide="ignore"):
            return 10 * np.log10(_radians_per_s(carrier_hz) ** 2 / 2 * self.density_s2_per_hz)

    def rms_jitter_s(self, low_hz: float | None = None, high_hz: float | None = None) -> float:
        """The rms time error in a band, spurs included.

        Parameters
        ----------
        low_hz, high_hz
            The ends of the band. By default, those of the spectrum.

        Returns
        -------
        float
            The square root of the density's integral over the band.

        Raises
        ------
        TimingError
            If the band is empty or reaches outside the spectrum.
        """
        first, last = float(self.edges_hz[0]), float(self.edges_hz[-1])
        low, high = first if low_hz is None else low_hz, last if high_hz is None else high_hz
        if not first * (1 - 1e-9) <= low < high <= last * (1 + 1e-9):
            raise TimingError(
                f"This record's spectrum runs from {first:.6g} Hz to {last:.6g} Hz, so it cannot give the "
                f"jitter from {low:g} Hz to {high:g} Hz. Choose a band inside it."
            )
        return math.sqrt(np.sum(self.density_s2_per_hz * np.diff(np.clip(self.edges_hz, low, high))))

    def smoothed(self, points_per_decade: float = 10) -> "Spectrum":
        """Merge bins into bands of equal width on a logarithmic axis.

        Parameters
        ----------
        points_per_decade
            The number of bands to a decade. Bins that are already wider stay as they are.

        Returns
        -------
        Spectrum
            A copy with the mean density in each band, so that the total power is the same.

        Raises
        ------
        TimingError
            If `points_per_decade` is not above zero.
        """
        require_positive("points_per_decade", points_per_decade)
        step = np.floor(np.log10(self.frequency_hz) * points_per_decade)
        starts = np.flatnonzero(np.diff(step, prepend=-np.inf))
        edges = np.append(self.edges_hz[starts], self.edges_hz[-1])
        power = np.add.reduceat(self.density_s2_per_hz * np.diff(self.edges_hz), starts)
        centres = np.sqrt(self.frequency_hz[starts] * self.frequency_hz[np.append(starts[1:], 0) - 1])
        return replace(self, frequency_hz=centres, density_s2_per_hz=power / np.diff(edges), edges_hz=edges)


def spectrum(record: Record, *, segments: int = 4) -> Spectrum:
    """Estimate the spectrum of the time error by Welch's method.

    Each of K segments of L samples, which overlap by about half, has its own straight line removed and a Hann
    window w applied. At f = k / (L tau0)::

        S_x(f) = 2 tau0 / (K sum w[n]²) * sum over segments of |sum w[n] x[n] exp(-2 pi j k n / L)|²

    Parameters
    ----------
    record
        The time error. Short gaps are bridged, and no segment spans a break.
    segments
        The record's length over that of a segment. More give a steadier estimate that starts at a higher
        frequency. Segments are shortened if gaps or breaks leave no room for them.

    Returns
    -------
    Spectrum
        The density from 2 / (L tau0) to half the sample rate, and its spurs.

    Raises
    ------
    TimingError
        If `segments` is under 1, or the record has no run of 16 readings.
    """
    if segments < 1:
        raise TimingError(f"A spectrum needs at least one segment, not {segments}.")
    length = _fast_length(max(record.samples // segments, MIN_SPECTRUM_SAMPLES))
    while not (starts := _usable_starts(record, length)):
        if length <= MIN_SPECTRUM_SAMPLES:
            raise TimingError(
                f"A spectrum needs {MIN_SPECTRUM_SAMPLES} readings in a row. Capture for longer."
            )
        length = _fast_length(max(length // 2, MIN_SPECTRUM_SAMPLES))
    ramp = np.arange(length) - (length - 1) / 2
    window = np.sin(np.pi * np.arange(length) / length) ** 2
    power = np.zeros(length // 2 + 1)
    for start in starts:
        part = bridged(record.time_error_s[start : start + length])
        part = part - part.mean()
        part -= ramp * (np.sum(ramp * part) / np.sum(ramp * ramp))
        part *= window
        power += np.abs(np.fft.rfft(part)) ** 2
    density = power[_FIRST_BIN:] * (2 * record.tau0_s / np.sum(window**2) / len(starts))
    bin_hz = 1 / (length * record.tau0_s)
    frequency_hz = np.arange(_FIRST_BIN, len(power), dtype=np.float64) * bin_hz
    edges_hz = np.append(frequency_hz - bin_hz / 2, frequency_hz[-1])
    # Overlapping segments are not independent: count them by how much of the record they cover.
    independent = 1 + 0.9 * float(np.minimum(np.diff(starts) / (length / 2), 1).sum())
    notes = []
    if record.missing:
        notes.append(
            "For the spectrum only, short gaps are bridged by straight lines; segments that lack over "
            f"{_MOST_MISSING:.0%} of their {with_unit(length * record.tau0_s, 's')} are left out."
        )
    # A tone that is not well above the rounding of the floats may be made by that rounding.
    least_s = 100 * float(np.spacing(np.fmax.reduce(np.abs(record.time_error_s))))
    spurs = tuple(spur for spur in _spurs(frequency_hz, density, independent) if spur.rms_s > least_s)
    return Spectrum(frequency_hz, density, edges_hz, len(starts), spurs, tuple(notes))


def _fast_length(most: int) -> int:
    """The largest even length up to `most` that an FFT handles quickly."""
    odd_parts = (3**threes * 5**fives for threes in range(5) for fives in range(7))
    return max(odd << ((most // odd).bit_length() - 1) for odd in odd_parts if 2 * odd <= most)


def _usable_starts(record: Record, length: int) -> list[int]:
    """The first sample of each segment that lies within a stretch and has few enough gaps."""
    edges = stretches(record)
    starts = []
    for index in np.flatnonzero(np.diff(edges) >= length):
        first, last = edges[index], edges[index + 1] - length
        count = math.ceil(2 * (last - first) / length - 0.25) + 1
        for start in np.linspace(first, last, count).astype(int).tolist():
            missing = np.count_nonzero(np.isnan(record.time_error_s[start : start + length]))
            if missing <= _MOST_MISSING * length:
                starts.append(start)
    return starts


def _noise_floor(density: Floats) -> Floats:
    """A running median. Each window is centred, so that a steep slope does not bias it."""
    last = len(density) - 1
    centres = np.unique(np.r_[: min(2 * _FLOOR_BINS, last), 2 * _FLOOR_BINS : last : _FLOOR_BINS, last])
    inner = (centres >= _FLOOR_BINS) & (centres <= last - _FLOOR_BINS)
    medians = np.empty(len(centres))
    medians[inner] = np.median(
        density[centres[inner, None] + np.arange(-_FLOOR_BINS, _FLOOR_BINS + 1)], axis=1
    )
    for index in np.flatnonzero(~inner):
        reach = min(centres[index], _FLOOR_BINS)
        medians[index] = np.median(density[centres[index] - reach : centres[index] + reach + 1])
    return np.interp(np.arange(len(density)), centres, medians)


def _spurs(frequency_hz: Floats, density: Floats, averages: float) -> list[Spur]:
    """The peaks that noise alone is unlikely to have made.

    Under noise, a bin is chi-squared with 2 `averages` degrees of freedom, and the floor is its median. With
    N bins, a peak counts if::

        density / floor > 1.5 chi2(1 - _FALSE_SPUR_CHANCE / N) / chi2(1/2)
    """
    from scipy.special import chdtri

    floor = _noise_floor(density)
    ratio = chdtri(2 * averages, _FALSE_SPUR_CHANCE / len(density)) / chdtri(2 * averages, 0.5)
    peaks = np.flatnonzero(density > 1.5 * ratio * floor)  # 1.5 allows for the error of the floor
    spurs: list[Spur] = []
    for peak in peaks[np.argsort(-density[peaks])].tolist():
        lobe = slice(max(peak - _LOBE_BINS, 0), peak + _LOBE_BINS + 1)
        if peak <= _LOBE_BINS or density[peak] < density[lobe].max():
            continue
        excess = np.maximum(density[lobe] - floor[lobe], 0)
        centre_hz = float(np.average(frequency_hz[lobe], weights=excess))
        spurs.append(Spur(centre_hz, math.sqrt(excess.sum() * (frequency_hz[1] - frequency_hz[0]))))
        if len(spurs) == _MOST_SPURS:
            break
    return sorted(spurs, key=lambda spur: -spur.rms_s)


def tdev_from_density(density: Callable[[Floats], ArrayLike], taus_s: ArrayLike, *, tau0_s: float) -> Floats:
    """The TDEV of noise with a given spectrum.

    With tau = m tau0, and the integral from zero to half the sample rate::

        TDEV²(tau) = 8/3 ∫ S_x(f) sin^6(pi f tau) / (m sin(pi f tau0))² df

    Parameters
    ----------
    density
        A function from frequencies in Hz to the one-sided density of time error, S_x, in s²/Hz. It should be
        smooth: a spur narrower than 1 % of its frequency can be missed.
    taus_s
        The observation intervals, which should be multiples of `tau0_s`.
    tau0_s
        The interval at which the noise is sampled.

    Returns
    -------
    Floats
        TDEV in seconds at each tau.

    Raises
    ------
    TimingError
        If `tau0_s` is not above zero, or a tau is shorter than it.
    """
    require_positive("The sample interval", tau0_s)
    result = []
    for tau_s in np.atleast_1d(np.asarray(taus_s, dtype=np.float64)):
        m = require_positive("Each tau", tau_s) / tau0_s
        if m < 1 - 1e-9:
            raise TimingError(
                f"TDEV starts at the sample interval, {tau0_s:g} s, so there is none at {tau_s:g} s."
            )
        # The integral is taken in u = f tau. Beyond 40 lobes, sin^6(pi u) is replaced by its mean, 5/16.
        knee = min(m / 2, 40)
        u = np.concatenate(
            [np.geomspace(1e-5, 0.25, 1000)[:-1], np.linspace(0.25, knee, math.ceil(knee * 400))]
        )
        lobes = np.sin(np.pi * u) ** 6
        if knee < m / 2:
            tail = np.geomspace(knee, m / 2, math.ceil(400 * math.log10(m / 2 / knee)) + 1)
            u, lobes = np.append(u, tail), np.append(lobes, np.full(len(tail), 5 / 16))
        weighted = np.asarray(density(u / tau_s)) * lobes / (m * np.sin(np.pi * u / m)) ** 2
        result.append(math.sqrt(8 / 3 * np.trapezoid(weighted, u) / tau_s))
    return np.array(result)
