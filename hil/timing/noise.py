"""The five power-law noises, and generators of them that run for ever in constant memory.

The frequency noises are those of a continuous clock read every tau0, so their Allan deviations follow the
textbook formulas down to tau0 itself. The phase noises end at half the sample rate.
"""

import math
from enum import IntEnum

import numpy as np

from hil.common.arrays import Floats


class Noise(IntEnum):
    """A power-law noise. Its value is the exponent in S_y(f) = h f^alpha."""

    WHITE_PHASE = 2
    FLICKER_PHASE = 1
    WHITE_FREQUENCY = 0
    FLICKER_FREQUENCY = -1
    RANDOM_WALK_FREQUENCY = -2


# White noise summed (2 - alpha) / 2 times has too much power near half the sample rate. A factor of
# 1 - droop sin²(pi f tau0) puts that right: exactly for the random walk, and for the flicker noises so that
# the variance of phase, and the Allan variance at tau0, come out as they should.
_DROOP = {
    Noise.FLICKER_PHASE: math.log(4 / math.pi),
    Noise.FLICKER_FREQUENCY: 1.5 * (1 - math.log(2)),
    Noise.RANDOM_WALK_FREQUENCY: 2 / 3,
}

# Half a summation has the impulse response (1/pi) ∫ exp(-n s) / sqrt(exp(s) - 1) ds. The trapezoid rule in
# log s makes that a sum of first-order sections, right to 0.1 % for 1e11 samples.
_STEP = 1.0
_RATES = np.exp(np.arange(-36.0, 4.0, _STEP))
_GAINS = _STEP * _RATES / np.sqrt(np.expm1(_RATES)) / math.pi
_GAINS[0] /= 1 - math.exp(-_STEP / 2)  # the slowest section stands for all slower ones too


def unit_density(noise: Noise, frequency_hz: Floats, tau0_s: float | None) -> Floats:
    """The one-sided density of time error for h = 1.

    For a continuous clock, and for one that is read every `tau0_s`, with s = `|sin(pi f tau0)|`::

        S_x(f) = f^(alpha - 2) / (4 pi²)
        S_x(f) = (s / (pi tau0))^(alpha - 2) (1 - droop s²) / (4 pi²)
    """
    if tau0_s is None:
        return frequency_hz ** (noise - 2.0) / (4 * math.pi**2)
    sine = np.abs(np.sin(math.pi * frequency_hz * tau0_s))
    return unit_density(noise, sine / (math.pi * tau0_s), None) * (1 - _DROOP.get(noise, 0.0) * sine**2)


def unit_allan_variance(noise: Noise, tau_s: Floats, bandwidth_hz: float) -> Floats:
    """The Allan variance for h = 1 (NIST SP 1065). Only the phase noises depend on the bandwidth."""
    match noise:
        case Noise.WHITE_PHASE:
            return 3 * bandwidth_hz / (2 * math.pi * tau_s) ** 2
        case Noise.FLICKER_PHASE:
            return (1.038 + 3 * np.log(2 * math.pi * bandwidth_hz * tau_s)) / (2 * math.pi * tau_s) ** 2
        case Noise.WHITE_FREQUENCY:
            return 1 / (2 * tau_s)
        case Noise.FLICKER_FREQUENCY:
            return np.full_like(tau_s, 2 * math.log(2))
        case Noise.RANDOM_WALK_FREQUENCY:
            return 2 * math.pi**2 / 3 * tau_s


class NoiseSource:
    """Time error from one noise of level h. The values do not depend on how they are split into draws.

    Unit white noise w passes through a two-tap filter, and is then summed (2 - alpha) / 2 times::

        v[n] = (1 - a) w[n] + a w[n - 1],    4 a (1 - a) = droop
        x = sigma (1 - z^-1)^((alpha - 2) / 2) v,    sigma² = h (2 pi tau0)^(2 - alpha) / (8 pi² tau0)

    That gives the sampled density of `unit_density`. The flicker noises need half a summation, which is a
    bank of first-order sections with the impulse response::

        g[n] = sum over k of _GAINS[k] exp(-n _RATES[k])
    """

    def __init__(self, noise: Noise, level: float, tau0_s: float, random: np.random.Generator) -> None:
        self._random = random
        self._sigma = math.sqrt(level * (2 * math.pi * tau0_s) ** (2 - noise) / (8 * math.pi**2 * tau0_s))
        self._tap = (1 - math.sqrt(1 - _DROOP.get(noise, 0.0))) / 2
        self._previous = float(random.standard_normal())
        self._sections = np.zeros(len(_RATES)) if noise % 2 else None
        self._sums = [0.0] * ((2 - noise) // 2)

    def draw(self, count: int) -> Floats:
        values = self._random.standard_normal(count)
        if not count:
            return values
        if self._tap:
            earlier = np.concatenate([[self._previous], values[:-1]])
            self._previous = values[-1]
            values += self._tap * (earlier - values)
        if self._sections is not None:
            from hil.timing import kernels

            values = kernels.first_order_sections(values, np.exp(-_RATES), _GAINS, self._sections)
        for stage, carried in enumerate(self._sums):
            values[0] += carried
            self._sums[stage] = np.cumsum(values, out=values)[-1]
        values *= self._sigma
        return values
