"""The error of a uniform quantiser whose input is a ramp plus Gaussian noise.

The error is a sawtooth of the input. Its harmonic m is a tone of power step² / (2 π² m²), at m times the rate
at which the ramp crosses steps, which noise of deviation σ weakens by exp(-(2 π m σ / step)²) and spreads.
"""

import math
from dataclasses import dataclass
from enum import StrEnum
from fractions import Fraction

import numpy as np

from hil.common.arrays import Floats
from hil.fixed.budget.grid import Grid

ENOUGH_DITHER = 0.45
"""In steps rms. The quantiser's mean gain, 1 ± 2 exp(-2 π² σ²), is then within 0.33 dB of one."""
_HARMONICS = np.arange(1, 65, dtype=np.float64)
_FEWEST_LAGS, _MOST_LAGS = 2**12, 2**16
_LOBE_BINS = 5  # the lag window's main lobe
_FOLLOWED = 4  # bandwidths; the loop bends a slower sawtooth so far that it crosses a step more than once
_SIGMAS = np.linspace(0, 6, 1201)
_FOLD = np.array(  # E|z + N(0, 1)| - z
    [math.sqrt(2 / math.pi) * math.exp(-z * z / 2) - z * math.erfc(z / math.sqrt(2)) for z in _SIGMAS]
)


class Character(StrEnum):
    """How far a source's predicted spectrum can be trusted."""

    NOISE = "noise"
    """Random, and independent of the other sources."""
    TONES = "tones"
    """A pattern, predicted for the stated frequency offsets. Its bound holds for any."""
    BOUNDED = "bounded"
    """A dead zone, a limit cycle, or patterns that interact. Only the bound is promised."""


@dataclass(frozen=True, eq=False)
class Error:
    """A quantiser's error, before the loop shapes it."""

    step: float
    power: Floats
    character: Character
    beat_hz: float = 0.0
    """The sawtooth's fundamental, after aliasing."""
    commensurate: bool = False
    """It, or a low harmonic of it, stands nearly still."""


def fast_dither(grid: Grid, power: Floats) -> float:
    """The deviation of the white noise that would change as much between readings as this signal does."""
    return math.sqrt(grid.change(power, np.arange(1.0, 4)).min() / 2)


def rounding(grid: Grid, step: float, *, dither: float) -> Error:
    """The error for an input that has no ramp."""
    character = Character.NOISE if dither >= ENOUGH_DITHER * step else Character.BOUNDED
    return Error(step, grid.white(step**2 / 12), character)


def random_variance(step: float, *, dither: float) -> float:
    """The part of the error's variance that white dither has taken out of the tones."""
    harmonics = np.arange(1, 4097)
    tones = np.exp(-((math.tau * harmonics * dither / step) ** 2)) / harmonics**2
    return step**2 / 12 * float(1 - tones.sum() / (1 / harmonics**2).sum())


def sawtooth(
    grid: Grid, step: float, *, ramp: Fraction, noise: Floats, bandwidth_hz: float, followed: bool
) -> Error:
    """The error for an input that gains `ramp` steps in each reading.

    `followed` says that the loop's answer to slow tones comes back into this or a later quantiser.
    """
    plain = rounding(grid, step, dither=fast_dither(grid, noise))
    if plain.character is Character.NOISE:
        return plain
    count = 2 ** math.ceil(math.log2(np.clip(64 / (bandwidth_hz * grid.tau0_s), _FEWEST_LAGS, _MOST_LAGS)))
    lags, bin_hz = np.arange(count, dtype=np.float64), grid.top_hz / count
    spread, slip = np.sqrt(grid.change(noise, lags)) / step, float(ramp % 1)

    tones_hz = np.abs(_nearest_zero(_HARMONICS * slip)) / grid.tau0_s
    slow_hz = np.maximum(followed * _FOLLOWED * bandwidth_hz / _HARMONICS, _LOBE_BINS * bin_hz)
    dither = (spread[1:4].min() if followed else spread[count // 8]) / math.sqrt(2)
    stuck = (tones_hz < slow_hz) & (_HARMONICS * dither < ENOUGH_DITHER)
    if stuck[0]:  # white is the mean spectrum over all offsets
        return Error(step, plain.power, Character.BOUNDED, float(tones_hz[0]), commensurate=True)

    x = lags / count
    parzen = np.where(x < 0.5, 1 - 6 * x**2 * (1 - x), 2 * (1 - x) ** 3)
    power = np.fft.hfft(np.append(_covariance(slip * lags, spread) * parzen, 0))[: count + 1] / count
    power[[0, -1]] /= 2
    floor = np.append(0.5, np.ones(_LOBE_BINS - 1)) * power[_LOBE_BINS : 2 * _LOBE_BINS].mean()
    unresolved = 12 * (power[:_LOBE_BINS] - floor).sum()
    power[:_LOBE_BINS] = floor
    edges_hz = np.clip((np.arange(count + 2) - 0.5) * bin_hz, 0, grid.top_hz)
    still = bool(stuck.any() or unresolved > 0.1)
    character = Character.BOUNDED if still else Character.TONES
    return Error(step, step**2 * grid.take(edges_hz, power), character, float(tones_hz[0]), still)


def _nearest_zero(steps: Floats) -> Floats:
    return steps - np.rint(steps)


def _covariance(shift: Floats, spread: Floats) -> Floats:
    """Of a unit sawtooth at two inputs whose difference is Gaussian, with this mean and deviation."""
    x = np.abs(_nearest_zero(shift))
    # Without noise it is the parabola 1/12 - x (1 - x) / 2. A little rounds off its cusps at 0 and 1.
    sigma = np.maximum(spread, 1e-12)
    cusps = np.interp(x / sigma, _SIGMAS, _FOLD) + np.interp((1 - x) / sigma, _SIGMAS, _FOLD)
    result = 1 / 12 + (x * x + sigma * sigma - x - sigma * cusps) / 2
    wide = spread > 0.15
    result[wide] = sum(
        np.cos(math.tau * m * x[wide])
        * np.exp(-2 * (math.pi * m * spread[wide]) ** 2)
        / (2 * (math.pi * m) ** 2)
        for m in range(1, 6)
    )
    return result
