"""The spectrum of a record's time error: phase noise, spurs, jitter, and TDEV from a spectrum."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from hil.common.arrays import Floats
from hil.common.units import with_unit
from hil.timing.errors import TimingError, require_positive
from hil.timing.record import Record, bridged, stretches

MIN_SPECTRUM_SAMPLES = 16
_FIRST_BIN = 2  # lower bins lose part of their power to the removal of each segment's trend
_MOST_MISSING = 0.1  # of a segment
_LOBE_BINS = 3  # either side of a tone; they hold all but 0.01 % of its power under a Hann window
_FLOOR_BINS = 32  # either side
_FALSE_SPUR_CHANCE = 1e-4  # per spectrum, were the noise floor known exactly
_MOST_SPURS = 50


@dataclass(frozen=True)
class Spur:
    """A tone in the time error."""

    frequency_hz: float
    rms_s: float

    def dbc(self, carrier_hz: float) -> float:
        """The level of each sideband that the tone puts on a carrier, while the modulation is small."""
        return 10 * math.log10(
            (2 * math.pi * require_positive("The carrier", carrier_hz) * self.rms_s) ** 2 / 2
        )


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A one-sided power spectral density of time error."""

    frequency_hz: Floats
    density_s2_per_hz: Floats
    edges_hz: Floats
    """The bounds of the bins: one more than there are frequencies."""
    averages: int
    spurs: tuple[Spur, ...]
    """The strongest first. Their power is part of the density too."""
    notes: tuple[str, ...] = ()

    def phase_noise_dbc_per_hz(self, carrier_hz: float) -> Floats:
        """L(f), half the density of phase, for a carrier with this time error."""
        scale = (2 * math.pi * require_positive("The carrier", carrier_hz)) ** 2 / 2
        with np.errstate(divide="ignore"):
            return 10 * np.log10(scale * self.density_s2_per_hz)

    def rms_jitter_s(self, low_hz: float | None = None, high_hz: float | None = None) -> float:
        """The rms time error in a band, spurs included. The default is the whole spectrum."""
        first, last = float(self.edges_hz[0]), float(self.edges_hz[-1])
        low, high = first if low_hz is None else low_hz, last if high_hz is None else high_hz
        if not first * (1 - 1e-9) <= low < high <= last * (1 + 1e-9):
            raise TimingError(
                f"This record's spectrum runs from {first:.6g} Hz to {last:.6g} Hz, so it cannot give the "
                f"jitter from {low:g} Hz to {high:g} Hz. Choose a band inside it."
            )
        return math.sqrt(np.sum(self.density_s2_per_hz * np.diff(np.clip(self.edges_hz, low, high))))

    def smoothed(self, points_per_decade: float = 10) -> "Spectrum":
        """Merge bins into bands of equal width on a logarithmic axis. The power in each is kept."""
        step = np.floor(
            np.log10(self.frequency_hz) * require_positive("points_per_decade", points_per_decade)
        )
        starts = np.flatnonzero(np.diff(step, prepend=-np.inf))
        edges = np.append(self.edges_hz[starts], self.edges_hz[-1])
        power = np.add.reduceat(self.density_s2_per_hz * np.diff(self.edges_hz), starts)
        centres = np.sqrt(self.frequency_hz[starts] * self.frequency_hz[np.append(starts[1:], 0) - 1])
        return replace(self, frequency_hz=centres, density_s2_per_hz=power / np.diff(edges), edges_hz=edges)


def spectrum(record: Record, *, segments: int = 4) -> Spectrum:
    """Estimate the spectrum by Welch's method, with Hann windows that overlap by half or more.

    Each segment is about 1 / `segments` of the record, and has its own straight line removed. More segments
    give a steadier estimate that starts at a higher frequency.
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
    resolution_s = float(np.spacing(np.fmax.reduce(np.abs(record.time_error_s))))
    spurs = tuple(
        spur for spur in _spurs(frequency_hz, density, independent) if spur.rms_s > 100 * resolution_s
    )
    return Spectrum(frequency_hz, density, edges_hz, len(starts), spurs, tuple(notes))


def _fast_length(most: int) -> int:
    """The largest even length up to `most` that an FFT handles quickly."""
    odd_parts = (3**threes * 5**fives for threes in range(5) for fives in range(7))
    return max(odd << ((most // odd).bit_length() - 1) for odd in odd_parts if 2 * odd <= most)


def _usable_starts(record: Record, length: int) -> list[int]:
    edges = stretches(record)
    starts = []
    for index in np.flatnonzero(np.diff(edges) >= length):
        first, last = edges[index], edges[index + 1] - length
        count = math.ceil(2 * (last - first) / length - 0.25) + 1
        for start in np.linspace(first, last, count).astype(int).tolist():
            if (
                np.count_nonzero(np.isnan(record.time_error_s[start : start + length]))
                <= _MOST_MISSING * length
            ):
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
    from scipy.special import chdtri

    floor = _noise_floor(density)
    ratio = chdtri(2 * averages, _FALSE_SPUR_CHANCE / len(density)) / chdtri(2 * averages, 0.5)
    peaks = np.flatnonzero(density > 1.5 * ratio * floor)  # half again, as the floor is itself an estimate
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
    """The TDEV of noise that is sampled every `tau0_s`, at each tau (a multiple of it).

    `density` maps frequencies in Hz, up to half the sample rate, to the one-sided time-error density in
    s²/Hz. It should be smooth: a spur narrower than 1 % of its frequency can be missed.
    """
    require_positive("The sample interval", tau0_s)
    result = []
    for tau_s in np.atleast_1d(np.asarray(taus_s, dtype=np.float64)):
        m = require_positive("Each tau", tau_s) / tau0_s
        if m < 1 - 1e-9:
            raise TimingError(
                f"TDEV starts at the sample interval, {tau0_s:g} s, so there is none at {tau_s:g} s."
            )
        # In u = f tau the kernel is sin^6(pi u) / sin^2(pi u / m). Past some lobes, sin^6 acts as its mean.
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
