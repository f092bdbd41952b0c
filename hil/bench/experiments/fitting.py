"""The loop that best explains a measurement: the design with its gain, time constants and delay free."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hil.bench.target import Target
from hil.common.arrays import Complexes, Floats
from hil.common.units import with_unit
from hil.theory import Loop, LoopError

_NUDGE = 1e-6
_FARTHEST = 7.0  # in the logarithm of a factor
_SIGNIFICANT = 0.003


@dataclass(frozen=True, kw_only=True)
class Fit:
    """Fitted figures beside the design's. A first-order loop has no damping."""

    bandwidth_hz: float
    bandwidth_uncertainty_hz: float
    damping: float | None
    extra_delay_s: float | None
    """In the loop, beyond the design's. None where the measurement cannot show it."""
    expected_bandwidth_hz: float
    expected_damping: float | None
    misfit: float
    """The rms of what the fitted loop leaves unexplained, as a share of the response."""

    @property
    def summary(self) -> str:
        change = 100 * (self.bandwidth_hz / self.expected_bandwidth_hz - 1)
        parts = [f"a bandwidth of {with_unit(self.bandwidth_hz, 'Hz')} ({change:+z.2f} % from the design)"]
        if self.damping and self.expected_damping:
            parts.append(f"a damping of {self.damping:.4g} (designed {self.expected_damping:.4g})")
        if self.extra_delay_s is not None:
            parts.append(f"an extra delay of {with_unit(float(f'{self.extra_delay_s:.2g}'), 's')}")
        most = f"{', '.join(parts[:-1])} and " if len(parts) > 1 else ""
        return f"The measurement fits {most}{parts[-1]}."

    @property
    def cause(self) -> str:
        """What the fit says about a failure."""
        if self.misfit > 0.02:
            return f"Another kind of loop: no gain, time constant or delay explains it. {self.summary}"
        ratios = [
            self.bandwidth_hz / self.expected_bandwidth_hz,
            (self.damping or 1) / (self.expected_damping or 1),
        ]
        if max(abs(ratio - 1) for ratio in ratios) > _SIGNIFICANT:
            return f"Other coefficients, or another tuning slope. {self.summary}"
        return self.summary


def least_squares(residuals: Callable[[Floats], Floats], start: Floats) -> tuple[Floats, Floats]:
    """The best parameters and their covariance, by Levenberg and Marquardt.

    SciPy's would add half a second of import to every run.
    """
    best, left, caution = start, residuals(start), 1e-3
    identity = np.eye(len(start))
    for _ in range(60):
        slopes = np.array([(residuals(best + _NUDGE * row) - left) / _NUDGE for row in identity]).T
        normal = slopes.T @ slopes
        while caution < 1e9:
            move = -np.linalg.pinv(normal + caution * np.diag(np.diag(normal))) @ slopes.T @ left
            trial = np.clip(best + move / max(1, abs(move).max()), -_FARTHEST, _FARTHEST)
            if (now := residuals(trial)) @ now < left @ left:
                break
            caution *= 10
        else:
            break
        gained = 1 - now @ now / (left @ left)
        best, left, caution = trial, now, caution / 30
        if gained < 1e-6:
            break
    return best, np.linalg.pinv(normal) * (left @ left) / max(len(left) - len(best), 1)


def varied(target: Target, logarithms: Floats) -> Loop:
    return target.design.continuous.varied(
        gain=math.exp(logarithms[0]), time_constants=math.exp(logarithms[1])
    )


def _damping(loop: Loop) -> float | None:
    """That of a second-order loop; of a higher order, that of its two slowest poles or its sharpest pair."""
    poles = sorted(loop.poles_per_s(), key=abs)
    if pairs := [-pole.real / abs(pole) for pole in poles if pole.imag > 1e-6 * abs(pole)]:
        return float(min(pairs))
    return (
        float(-(poles[0] + poles[1]).real / (2 * abs(poles[0] * poles[1]) ** 0.5)) if len(poles) > 1 else None
    )


def describe(
    target: Target, best: Floats, covariance: Floats, *, misfit: float, delay_s: float | None
) -> Fit | None:
    """The figures of the fitted loop, or None if it is no working loop."""
    designed = target.design.continuous
    scale = target.bandwidth_hz / designed.figures().bandwidth_hz  # what sampling does to it
    try:
        loop = varied(target, best)
        bandwidth_hz, *nudged_hz = (
            varied(target, best[:2] + 1e-4 * row).figures().bandwidth_hz * scale for row in np.eye(3, 2, -1)
        )
    except LoopError:
        return None
    slopes = (np.array(nudged_hz) - bandwidth_hz) / 1e-4
    sigma_hz = math.sqrt(max(slopes @ covariance[:2, :2] @ slopes, 0))
    return Fit(
        bandwidth_hz=bandwidth_hz,
        bandwidth_uncertainty_hz=2 * math.hypot(sigma_hz, misfit * bandwidth_hz),
        damping=_damping(loop),
        extra_delay_s=delay_s,
        expected_bandwidth_hz=target.bandwidth_hz,
        expected_damping=_damping(designed),
        misfit=misfit,
    )


def fit_transfer(
    target: Target,
    frequency_hz: Floats,
    measured: Complexes,
    expected: Complexes,
    scale: Floats,
    *,
    phased: bool,
) -> Fit | None:
    """Fit a jitter transfer. An error counts in proportion to 1 / `scale`."""
    if len(frequency_hz) < 4:
        return None
    unit_s = 1 / (math.tau * frequency_hz.max())
    sampling = expected / target.design.continuous.transfer(frequency_hz)

    def residuals(values: Floats) -> Floats:
        gain = varied(target, values).open_loop(frequency_hz)
        if phased:
            gain = gain * np.exp(-1j * math.tau * frequency_hz * values[2] * unit_s)
        fitted = sampling * gain / (1 + gain)
        if not phased:
            return (abs(fitted) - abs(measured)) / scale
        return np.concatenate([(fitted - measured).real, (fitted - measured).imag]) / np.tile(scale, 2)

    best, covariance = least_squares(residuals, np.zeros(2 + phased))
    misfit = float(np.sqrt(np.mean(residuals(best) ** 2)))
    return describe(target, best, covariance, misfit=misfit, delay_s=best[2] * unit_s if phased else None)
