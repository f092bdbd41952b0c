"""From a continuous loop to the integer coefficients of the core's loop filter, in three steps.

1. `discretise` turns the continuous filter into the gains of a chain of integrators.
2. `compensate` trims those gains, so that sampling and latency do not move the bandwidth or the peaking.
3. `quantise` rounds them to coefficients.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.polynomial import polynomial

from hil.common.arrays import Floats
from hil.fixed.errors import DesignError
from hil.fixed.synthesis.realised_loop import RealisedLoop, StageGains
from hil.theory import Loop, LoopError
from rtl.core.config import Filter, Stage
from rtl.words import MANTISSA_BITS, MAX_SHIFT, WORD_BITS, Coefficient

_CLOSE_ENOUGH = 1e-8  # far below what a 16-bit mantissa resolves
_NEPER_DB = 20 / math.log(10)
_HEADROOM_BITS = WORD_BITS - 4  # states and products stay below this, so that their sum cannot wrap
_LEAST_MANTISSA_BITS = 12  # what a gain too small for the shifter must keep, to be right within 0.025 %


def discretise(
    loop: Loop, *, period_s: float, delay_s: float, lead_s: float, gain: float = 1.0, speed: float = 1.0
) -> RealisedLoop:
    """Realise the filter `gain` F(s / `speed`) as a chain of integrators, where G = F / s is the open loop.

    With m integrators, the error constant K, zeros a and poles p, the filter is::

        F(s) = K ∏(1 - s/a) / (s^m ∏(1 - s/p))

    Each root r is matched to z = exp(rT). In w = 1 - 1/z that makes these substitutions, which keep the
    gain at DC::

        1 - s/r  →  1 + w / (exp(-rT) - 1)            s  →  w / T

    The result is N(w) / D(w), of order n, scaled so that D(1) = 1. In the chain, stage i of 1 to n obeys::

        w x[i] = link[i] (x[i+1] - leaky[i] (1 - w) x[1]) + feed[i] e            y = x[1] + direct e

    Let reach[i] = link[1] ... link[i-1]. Eliminating x[2] to x[n] gives::

        x[1] (w^n + (1 - w) Σ leaky[i] reach[i+1] w^(n-i))  =  e Σ feed[i] reach[i] w^(n-i)

    The left side is D if reach[i+1] = D[0] + ... + D[n-i], which fixes the links of the leaky stages.
    Then direct = N[n] / D[n], and feed[i] reach[i] is the coefficient of w^(n-i) in N - direct D.
    """
    integrators = loop.type - 1

    def in_w(coefficients: tuple[float, ...]) -> Floats:
        """The product of a polynomial's factors after the substitution, in rising powers of w."""
        result = np.ones(1, dtype=complex)
        for root in np.roots(np.trim_zeros(coefficients, "b")).astype(complex) * speed * period_s:
            # A root far above the compare rate would overflow, and has no effect anyway.
            result = np.convolve(result, [1, 1 / np.expm1(-root if root.real > -30 else 30)])
        return result.real

    top = in_w(loop.numerator) * gain * loop.error_constant * (speed * period_s) ** integrators
    bottom = np.concatenate([np.zeros(integrators), in_w(loop.denominator)])
    top, bottom, order = top / bottom.sum(), bottom / bottom.sum(), len(bottom) - 1

    direct = top[order] / bottom[order] if len(top) > order else 0.0
    feeds = polynomial.polysub(top, direct * bottom)[:order]
    sums = np.cumsum(bottom)[::-1]
    # The link between two pure integrators is free. This one gives both states about the same size.
    free_link = math.tau * loop.figures().crossover_hz * period_s if integrators > 1 else 0.0
    stages, reach = [], 1.0
    for place in range(1, order + 1):
        leaky = place <= order - integrators
        link = sums[place] / sums[place - 1] if leaky else free_link * (place < order)
        feed = feeds[order - place] / reach if order - place < len(feeds) else 0.0
        stages.append(StageGains(float(feed), float(link), leaky))
        reach *= link
    return RealisedLoop(
        period_s=period_s, delay_s=delay_s, lead_s=lead_s, direct_per_s=float(direct), stages=tuple(stages)
    )


def compensate(loop: Loop, *, period_s: float, delay_s: float, lead_s: float) -> RealisedLoop | None:
    """The sampled loop that has the continuous one's bandwidth and peaking, or None if there is none.

    It solves for the logarithms of `discretise`'s gain and speed::

        ln(bandwidth / wanted bandwidth) = 0            ln(peak gain / wanted peak gain) = 0
    """
    wanted = loop.figures()

    def trimmed(trim: Floats) -> RealisedLoop:
        gain, speed = np.exp(trim)
        return discretise(loop, period_s=period_s, delay_s=delay_s, lead_s=lead_s, gain=gain, speed=speed)

    def residuals(trim: Floats) -> Floats:
        if not (realised := trimmed(trim)).is_stable:
            raise LoopError("unstable")
        got = realised.figures()
        peaking = (got.peaking_db - wanted.peaking_db) / _NEPER_DB
        return np.array([math.log(got.bandwidth_hz / wanted.bandwidth_hz), peaking])

    for gain in (1.0, 0.7):  # delay widens a loop, so one that is unstable untrimmed may start from less
        try:
            if (trim := _solve(residuals, np.array([math.log(gain), 0.0]))) is not None:
                return trimmed(trim)
        except LoopError:
            continue
    return None


def _solve(residuals: Callable[[Floats], Floats], trim: Floats) -> Floats | None:
    """Newton's method, with steps of at most 0.2.

    A loop without peaking has many solutions, and the least-squares step picks the nearest. Another solver
    would pick another, and so change the coefficients and the identity of designs on loaded boards.
    """
    for _ in range(25):
        now = residuals(trim)
        if np.abs(now).max() < _CLOSE_ENOUGH:
            return trim
        slopes = np.column_stack([(residuals(trim + nudge) - now) / 1e-5 for nudge in 1e-5 * np.eye(2)])
        step = np.linalg.lstsq(slopes, -now, rcond=1e-6)[0]
        trim = trim + step * min(1.0, 0.2 / max(np.abs(step).max(), 0.2))
    return None


@dataclass(frozen=True)
class Scales:
    """What one unit of each kind of word stands for.

    Attributes
    ----------
    phase_s
        The time error of one unit of a phase word.
    tuning_step
        The fractional frequency of one step of the tuning word or DAC.
    guard_bits
        The loop filter's bits below that step.
    """

    phase_s: float
    tuning_step: float
    guard_bits: int

    @property
    def frequency(self) -> float:
        """The fractional frequency of one unit of a filter state."""
        return math.ldexp(self.tuning_step, -self.guard_bits)

    @property
    def gain_per_s(self) -> float:
        """The gain from phase error to frequency that a coefficient of 1 has."""
        return self.frequency / self.phase_s


def coefficient(gain: float, *, mantissa_bits: int, spare_shift: int = 0) -> Coefficient | None:
    """The nearest coefficient, with room for its shift to grow by `spare_shift`; None for zero."""
    if not gain:
        return None
    fraction, exponent = math.frexp(gain)
    rounded = Fraction(round(fraction * 2**mantissa_bits), 2**mantissa_bits) * Fraction(2) ** exponent
    shift = min(MANTISSA_BITS - math.frexp(rounded)[1], MAX_SHIFT - spare_shift)
    mantissa = round(rounded * Fraction(2) ** shift)
    if shift < 0 or abs(mantissa).bit_length() < min(mantissa_bits, _LEAST_MANTISSA_BITS):
        larger = "a wider loop, a larger [clock] divider or more [words] guard_bits"
        remedy = larger if shift > 0 else "a slower loop"
        raise DesignError(f"The filter needs a gain of {gain:.3g}, which no coefficient holds. Use {remedy}.")
    return Coefficient(mantissa, shift)


def most_guard_bits(scales: Scales, *, gain_per_s: float, largest_input: int, largest_sum: float) -> int:
    """The most guard bits with which nothing overflows.

    Each bit doubles three things: the largest coefficient, its product with the phase word `largest_input`,
    and the word that holds the fractional frequency `largest_sum`.
    """
    gain = gain_per_s * scales.phase_s / scales.tuning_step
    largest = max(gain * largest_input, largest_sum / scales.tuning_step)
    return min(_HEADROOM_BITS - math.ceil(math.log2(largest)), MANTISSA_BITS - 1 - math.ceil(math.log2(gain)))


def quantise(gains: RealisedLoop, scales: Scales, *, limit: float, mantissa_bits: int) -> Filter:
    """Round a loop's gains to coefficients. `limit` is the largest correction, as a fractional frequency."""

    def nearest(gain: float) -> Coefficient | None:
        return coefficient(gain, mantissa_bits=mantissa_bits)

    return Filter(
        direct=nearest(gains.direct_per_s / scales.gain_per_s),
        stages=tuple(
            Stage(nearest(stage.feed_per_s / scales.gain_per_s), nearest(stage.link), stage.leaky)
            for stage in gains.stages
        ),
        limit=math.floor(limit / scales.tuning_step) << scales.guard_bits,
        guard_bits=scales.guard_bits,
    )


def realised_loop(built: Filter, scales: Scales, **timing_s: float) -> RealisedLoop:
    """The loop that these coefficients make, with this period, delay and lead."""

    def value(gain: Coefficient | None) -> float:
        return gain.value if gain else 0.0

    stages = (StageGains(value(s.feed) * scales.gain_per_s, value(s.link), s.leaky) for s in built.stages)
    return RealisedLoop(
        direct_per_s=value(built.direct) * scales.gain_per_s, stages=tuple(stages), **timing_s
    )
