"""From a continuous loop to the gains of a chain of integrators, compensated for sampling."""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import polynomial

from hil.common.arrays import Floats
from hil.fixed.synthesis.realised_loop import RealisedLoop, StageGains
from hil.theory import Loop, LoopError

_CLOSE_ENOUGH = 1e-8  # far below what a 16-bit mantissa resolves
_NEPER_DB = 20 / math.log(10)


def discretise(
    loop: Loop, *, period_s: float, delay_s: float, lead_s: float, gain: float = 1.0, speed: float = 1.0
) -> RealisedLoop:
    """Realise the filter `gain` x F(s / `speed`), where F = s G, by mapping each root to z = exp(sT)."""
    integrators = loop.type - 1

    def in_w(coefficients: tuple[float, ...]) -> Floats:
        """The polynomial with these roots in rising powers of w, and the value 1 at DC."""
        result = np.ones(1, dtype=complex)
        for root in np.roots(np.trim_zeros(coefficients, "b")).astype(complex) * speed * period_s:
            result = np.convolve(result, [1, 1 / np.expm1(-root if root.real > -30 else 30)])
        return result.real

    zeros = in_w(loop.numerator) * gain * loop.error_constant * (speed * period_s) ** integrators
    poles = np.concatenate([np.zeros(integrators), in_w(loop.denominator)])
    zeros, poles, order = zeros / poles.sum(), poles / poles.sum(), len(poles) - 1
    direct = zeros[order] / poles[order] if len(zeros) > order else 0.0
    feeds = polynomial.polysub(zeros, direct * poles)[:order]

    # Leaky stages subtract last update's first state, so their gains are running sums of the denominator.
    leaks = np.cumsum(poles)[::-1]
    free_link = math.tau * loop.figures().crossover_hz * period_s if integrators > 1 else 0.0
    stages, reach = [], 1.0
    for place in range(1, order + 1):
        leaky = place <= order - integrators
        link = leaks[place] / leaks[place - 1] if leaky else free_link * (place < order)
        feed = feeds[order - place] / reach if order - place < len(feeds) else 0.0
        stages.append(StageGains(float(feed), float(link), leaky))
        reach *= link
    return RealisedLoop(
        period_s=period_s, delay_s=delay_s, lead_s=lead_s, direct_per_s=float(direct), stages=tuple(stages)
    )


def compensate(loop: Loop, *, period_s: float, delay_s: float, lead_s: float) -> RealisedLoop | None:
    """Trim the filter's gain and speed for the continuous loop's bandwidth and peaking; None if none do."""
    wanted = loop.figures()

    def realise(trim: Floats) -> RealisedLoop:
        gain, speed = np.exp(trim)
        return discretise(loop, period_s=period_s, delay_s=delay_s, lead_s=lead_s, gain=gain, speed=speed)

    def miss(trim: Floats) -> Floats:
        realised = realise(trim)
        if not realised.is_stable:
            raise LoopError("unstable")
        got = realised.figures()
        return np.array(
            [
                math.log(got.bandwidth_hz / wanted.bandwidth_hz),
                (got.peaking_db - wanted.peaking_db) / _NEPER_DB,
            ]
        )

    for gain in (1.0, 0.7):  # delay widens a loop, so one that is unstable untrimmed may start from less
        try:
            if (trim := _solve(miss, np.array([math.log(gain), 0.0]))) is not None:
                return realise(trim)
        except LoopError:
            continue
    return None


def _solve(miss: Callable[[Floats], Floats], trim: Floats) -> Floats | None:
    """Newton's method with the shortest step, since a loop without peaking leaves one trim free."""
    for _ in range(25):
        now = miss(trim)
        if np.abs(now).max() < _CLOSE_ENOUGH:
            return trim
        slopes = np.column_stack([(miss(trim + nudge) - now) / 1e-5 for nudge in 1e-5 * np.eye(2)])
        step = np.linalg.lstsq(slopes, -now, rcond=1e-6)[0]
        trim = trim + step * min(1.0, 0.2 / max(np.abs(step).max(), 0.2))
    return None
