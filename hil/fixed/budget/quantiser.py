"""The error of a uniform quantiser whose input is a ramp plus Gaussian noise.

Measure everything in steps. The error is a sawtooth of the input u, whose Fourier series is::

    e(u) = Σ ± sin(2π m u) / (π m)                                      m = 1, 2, ...

Let the ramp gain r in each reading, and the noise change by s(k) rms over k readings. The error's
autocovariance is then::

    R(k) = Σ cos(2π m r k) exp(-2 (π m s(k))²) / (2 π² m²)

and its spectrum is the Fourier transform of R. With no noise, harmonic m is a tone of power 1 / (2 π² m²) at
m r cycles per reading, aliased. White noise of deviation σ has s² = 2 σ². It acts as dither: it weakens each
tone by exp(-(2π m σ)²), and what the tones lose becomes a white floor. Slow noise broadens the tones instead.
The total power is always 1/12.
"""

import math
from dataclasses import dataclass
from enum import StrEnum
from fractions import Fraction

import numpy as np

from hil.common.arrays import Floats
from hil.fixed.budget.bins import FrequencyBins

ENOUGH_DITHER = 0.45
"""In steps rms. The quantiser's mean gain, 1 ± 2 exp(-2 π² σ²), is then within 0.33 dB of one."""
_HARMONICS = np.arange(1, 65, dtype=np.float64)  # These hold 99 % of the sawtooth's power.
_FEWEST_LAGS, _MOST_LAGS = 2**12, 2**16
_SPAN_BANDWIDTHS = 64  # R spans this many periods of the loop's bandwidth, so as to resolve the loop's band.
_LOBE_BINS = 5  # The lag window's main lobe is so wide, and a tone within it cannot be told from DC.
_MOST_UNRESOLVED = 0.1  # With a greater share of the power in that lobe, the spectrum is not to be trusted.
# The loop follows a sawtooth that is slower than this many bandwidths, and so bends the ramp until it
# crosses a step more than once.
_FOLLOWED_BANDWIDTHS = 4
_WIDE_SPREAD = 0.15  # Above this s, five harmonics give R to 1e-9. Below it, only two cusps are within 6 s.
_SIGMAS = np.linspace(0, 6, 1201)
_CUSP_ROUNDING = np.array(  # F(z) = E|z + N(0, 1)| - z, at each z in _SIGMAS
    [math.sqrt(2 / math.pi) * math.exp(-z * z / 2) - z * math.erfc(z / math.sqrt(2)) for z in _SIGMAS]
)


class Character(StrEnum):
    """How far a source's predicted spectrum can be trusted. The members run from most to least.

    Attributes
    ----------
    NOISE
        It is random, and independent of the other sources.
    TONES
        It is a pattern, predicted for the stated frequency offsets. Its bound holds for any offset.
    BOUNDED
        It is a dead zone, a limit cycle, or patterns that interact. Only the bound is promised.
    """

    NOISE = "noise"
    TONES = "tones"
    BOUNDED = "bounded"


@dataclass(frozen=True, eq=False)
class ErrorSpectrum:
    """A quantiser's error, before the loop shapes it. The power in each bin is in the unit of step²."""

    step: float
    power: Floats
    character: Character
    beat_hz: float = 0.0
    """The frequency of the sawtooth's fundamental, after aliasing."""
    commensurate: bool = False
    """The ramp is so near a simple fraction of a step that a harmonic of the sawtooth is almost at DC."""


def fast_dither(bins: FrequencyBins, power: Floats) -> float:
    """The deviation of the white noise that changes as much between nearby readings as this signal does."""
    return math.sqrt(bins.mean_square_change(power, np.array([1.0, 2.0, 3.0])).min() / 2)


def white_error(bins: FrequencyBins, step: float, *, dither: float) -> ErrorSpectrum:
    """The textbook error, white with a variance of step² / 12. It is noise only with enough `dither`."""
    character = Character.NOISE if dither >= ENOUGH_DITHER * step else Character.BOUNDED
    return ErrorSpectrum(step, bins.white(step**2 / 12), character)


def floor_variance(step: float, *, dither: float) -> float:
    """The part of the error's variance that white `dither` has moved from the tones into the floor."""
    harmonics = np.arange(1, 4097)
    tones = np.exp(-((math.tau * harmonics * dither / step) ** 2)) / harmonics**2
    return step**2 / 12 * float(1 - tones.sum() / (1 / harmonics**2).sum())


def sawtooth_error(
    bins: FrequencyBins, step: float, *, ramp: Fraction, noise: Floats, bandwidth_hz: float, fed_back: bool
) -> ErrorSpectrum:
    """The error for an input that gains `ramp` steps in each reading, and has `noise` of this power.

    `fed_back` says that the loop's response to slow tones comes back into this or a later quantiser.
    """
    white = white_error(bins, step, dither=fast_dither(bins, noise))
    if white.character is Character.NOISE:
        return white
    wanted_lags = _SPAN_BANDWIDTHS / (bandwidth_hz * bins.tau0_s)
    count = 2 ** math.ceil(math.log2(np.clip(wanted_lags, _FEWEST_LAGS, _MOST_LAGS)))
    lags, resolution_hz = np.arange(count, dtype=np.float64), bins.top_hz / count
    spread, slip = np.sqrt(bins.mean_square_change(noise, lags)) / step, float(ramp % 1)

    # A harmonic cannot be predicted if the loop follows it or the transform cannot resolve it, unless noise
    # smears it out. Within a loop only fast noise does that; outside one, slow wander does so too.
    tones_hz = _distance_to_whole(_HARMONICS * slip) / bins.tau0_s
    followed_hz = _FOLLOWED_BANDWIDTHS * bandwidth_hz / _HARMONICS if fed_back else 0.0
    dither = (spread[1:4].min() if fed_back else spread[count // 8]) / math.sqrt(2)
    too_slow = tones_hz < np.maximum(followed_hz, _LOBE_BINS * resolution_hz)
    unpredictable = too_slow & (_HARMONICS * dither < ENOUGH_DITHER)
    if unpredictable[0]:  # White is then a typical spectrum, being the mean over all frequency offsets.
        return ErrorSpectrum(step, white.power, Character.BOUNDED, float(tones_hz[0]), commensurate=True)

    power, unresolved_share = _transform(_covariance(slip * lags, spread))
    edges_hz = np.clip((np.arange(count + 2) - 0.5) * resolution_hz, 0, bins.top_hz)
    near_dc = bool(unpredictable.any() or unresolved_share > _MOST_UNRESOLVED)
    character = Character.BOUNDED if near_dc else Character.TONES
    return ErrorSpectrum(step, step**2 * bins.rebin(edges_hz, power), character, float(tones_hz[0]), near_dc)


def _distance_to_whole(steps: Floats) -> Floats:
    return np.abs(steps - np.rint(steps))


def _transform(covariance: Floats) -> tuple[Floats, float]:
    """The one-sided power in equal bins from DC to half the rate, and the share that was lost at DC.

    Parzen's lag window keeps every bin's power positive. The bins in its main lobe around DC are given the
    level of their neighbours, and what they held beyond that is the share lost.
    """
    count = len(covariance)
    x = np.arange(count) / count
    parzen = np.where(x < 0.5, 1 - 6 * x**2 * (1 - x), 2 * (1 - x) ** 3)
    power = np.fft.hfft(np.append(covariance * parzen, 0))[: count + 1] / count
    power[[0, -1]] /= 2  # The two end bins are half as wide.
    floor = np.append(0.5, np.ones(_LOBE_BINS - 1)) * power[_LOBE_BINS : 2 * _LOBE_BINS].mean()
    return np.append(floor, power[_LOBE_BINS:]), 12 * (power[:_LOBE_BINS] - floor).sum()


def _covariance(shift: Floats, spread: Floats) -> Floats:
    """R for two inputs whose difference is Gaussian, with mean `shift` and deviation `spread`.

    The series converges slowly when the spread s is small, so a closed form is used there. With no noise, R
    is the parabola 1/12 - x (1 - x) / 2, where x is the shift's distance from a whole step. Noise rounds off
    its cusps at 0 and 1::

        R = 1/12 + (x² + s² - x - s F(x / s) - s F((1 - x) / s)) / 2
    """
    x, s = _distance_to_whole(shift), np.maximum(spread, 1e-12)
    cusps = np.interp(x / s, _SIGMAS, _CUSP_ROUNDING) + np.interp((1 - x) / s, _SIGMAS, _CUSP_ROUNDING)
    result = 1 / 12 + (x * x + s * s - x - s * cusps) / 2
    wide = spread > _WIDE_SPREAD
    result[wide] = sum(
        np.cos(math.tau * m * x[wide]) * np.exp(-2 * (math.pi * m * s[wide]) ** 2) / (2 * (math.pi * m) ** 2)
        for m in range(1, 6)
    )
    return result
