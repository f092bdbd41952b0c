"""The loop that best explains a measurement: the design, with its gain, time constants and delay set free.

The design's open loop G is varied by three parameters, which are all zero for the design itself::

    G'(s) = exp(p0) G(s; every time constant times exp(p1)) exp(-s delay),   delay = p2 / (2π f_max)

A measured transfer M is then fitted by minimising the sum over its frequencies of ::

    |S G' / (1 + G') - M|² / scale²

where S, the predicted transfer over the continuous one, carries the effect of sampling across to the varied
loop. With n residuals r, m parameters and the Jacobian J at the minimum, the parameters' covariance is ::

    C = inverse(JᵀJ) rᵀr / (n - m)

The bandwidth B has the variance gᵀCg, where g is its gradient. A loop of the wrong kind leaves residuals that
are not noise, so the uncertainty that is reported also counts their rms, the misfit::

    uncertainty = 2 sqrt(gᵀCg + (misfit B)²)
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from hil.bench.dut import Dut
from hil.common.arrays import Complexes, Floats
from hil.common.units import with_unit
from hil.theory import Loop, LoopError

_Residuals = Callable[[Floats], Floats]

_FEWEST_POINTS = 4  # one more than there are parameters
_NUDGE = 1e-6  # the change in a parameter from which a derivative is taken
_FARTHEST = 7.0  # the bound on each parameter: a factor of about a thousand either way
_SIGNIFICANT = 0.003  # half of the 0.6 % that 0.05 dB is; a smaller change is not blamed for a failure
_MOST_MISFIT = 0.02  # over thrice the 0.6 % of a pass; beyond this, the DUT is another kind of loop


@dataclass(frozen=True, kw_only=True)
class LoopFit:
    """The figures of the loop that best explains a measurement, beside the design's.

    Attributes
    ----------
    bandwidth_hz, bandwidth_uncertainty_hz
        The fitted -3 dB bandwidth, and its uncertainty at about 95 %.
    damping
        That of the least damped pair of poles, or else of the two slowest. A first-order loop has None.
    extra_delay_s
        The delay in the loop beyond the design's; None where the measurement cannot show it.
    expected_bandwidth_hz, expected_damping
        The design's own figures.
    misfit
        The rms of what the fitted loop leaves unexplained, as a share of the response.
    """

    bandwidth_hz: float
    bandwidth_uncertainty_hz: float
    damping: float | None
    extra_delay_s: float | None
    expected_bandwidth_hz: float
    expected_damping: float | None
    misfit: float

    @property
    def summary(self) -> str:
        """The fitted figures in a sentence."""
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
        if self.misfit > _MOST_MISFIT:
            return f"Another kind of loop: no gain, time constant or delay explains it. {self.summary}"
        bandwidth_ratio = self.bandwidth_hz / self.expected_bandwidth_hz
        damping_ratio = (self.damping or 1) / (self.expected_damping or 1)
        if max(abs(bandwidth_ratio - 1), abs(damping_ratio - 1)) > _SIGNIFICANT:
            return f"Other coefficients, or another tuning slope. {self.summary}"
        return self.summary


def _least_squares(residuals: _Residuals, parameters: int) -> tuple[Floats, Floats, float]:
    """The best parameters by the Levenberg-Marquardt method, their covariance, and the residuals' rms."""
    from scipy.optimize import approx_fprime, least_squares  # slow to import, and most commands fit no loop

    def bounded(values: Floats) -> Floats:
        return residuals(np.clip(values, -_FARTHEST, _FARTHEST))

    # MINPACK's first step is at most 100 times `x_scale`. Keeping it to a factor of e stops a poor first
    # guess from leaping to where the response no longer depends on a parameter.
    jacobian = partial(approx_fprime, f=bounded, epsilon=_NUDGE)
    found = least_squares(bounded, np.zeros(parameters), jacobian, method="lm", x_scale=0.01)
    squares, count = float(found.fun @ found.fun), len(found.fun)
    covariance = np.linalg.pinv(found.jac.T @ found.jac) * squares / (count - parameters)
    return np.clip(found.x, -_FARTHEST, _FARTHEST), covariance, math.sqrt(squares / count)


def _varied(dut: Dut, logarithms: Floats) -> Loop:
    return dut.design.continuous.varied(gain=math.exp(logarithms[0]), time_constants=math.exp(logarithms[1]))


def _damping(loop: Loop) -> float | None:
    """The damping of the least damped complex pair of poles, or else of the two slowest real ones."""
    poles = sorted(loop.poles_per_s(), key=abs)
    if pairs := [-pole.real / abs(pole) for pole in poles if pole.imag > 1e-6 * abs(pole)]:
        return float(min(pairs))
    if len(poles) < 2:
        return None
    return float(-(poles[0] + poles[1]).real / (2 * abs(poles[0] * poles[1]) ** 0.5))


def _fit(dut: Dut, residuals: _Residuals, parameters: int, delay_unit_s: float | None) -> LoopFit | None:
    """Fit, and give the figures; None if no working loop fits. Without a unit, no delay is given."""
    best, covariance, misfit = _least_squares(residuals, parameters)
    designed = dut.design.continuous
    scale = dut.bandwidth_hz / designed.figures().bandwidth_hz  # the effect of sampling
    try:
        loop = _varied(dut, best)
        bandwidth_hz, *nudged_hz = (
            _varied(dut, best[:2] + 1e-4 * row).figures().bandwidth_hz * scale for row in np.eye(3, 2, -1)
        )
    except LoopError:
        return None
    slopes = (np.array(nudged_hz) - bandwidth_hz) / 1e-4
    sigma_hz = math.sqrt(max(slopes @ covariance[:2, :2] @ slopes, 0))
    return LoopFit(
        bandwidth_hz=bandwidth_hz,
        bandwidth_uncertainty_hz=2 * math.hypot(sigma_hz, misfit * bandwidth_hz),
        damping=_damping(loop),
        extra_delay_s=best[2] * delay_unit_s if delay_unit_s else None,
        expected_bandwidth_hz=dut.bandwidth_hz,
        expected_damping=_damping(designed),
        misfit=misfit,
    )


def fit_transfer(
    dut: Dut, frequency_hz: Floats, measured: Complexes, expected: Complexes, scale: Floats, *, phased: bool
) -> LoopFit | None:
    """Fit a jitter transfer. Unless it is `phased`, only its gain is known, and no delay is fitted."""
    known = np.isfinite(measured)
    frequency_hz, measured, scale = frequency_hz[known], measured[known], scale[known]
    if len(frequency_hz) < _FEWEST_POINTS:
        return None
    unit_s = 1 / (math.tau * frequency_hz.max())
    sampling = expected[known] / dut.design.continuous.transfer(frequency_hz)

    def residuals(values: Floats) -> Floats:
        gain = _varied(dut, values).open_loop(frequency_hz)
        if phased:
            gain = gain * np.exp(-1j * math.tau * frequency_hz * values[2] * unit_s)
        fitted = sampling * gain / (1 + gain)
        if not phased:
            return (abs(fitted) - abs(measured)) / scale
        return np.concatenate([(fitted - measured).real, (fitted - measured).imag]) / np.tile(scale, 2)

    return _fit(dut, residuals, 2 + phased, unit_s if phased else None)


def fit_step(dut: Dut, time_s: Floats, measured: Floats) -> LoopFit | None:
    """Fit the response to a unit phase step. Here the third parameter is the step's uncertain instant."""
    if len(time_s) < _FEWEST_POINTS:
        return None

    def residuals(values: Floats) -> Floats:
        late_s = values[2] / (math.tau * dut.bandwidth_hz)
        with np.errstate(all="ignore"):  # the search may try an unstable loop, whose response overflows
            fitted = _varied(dut, values).step(np.maximum(time_s - late_s, 0))
        return np.clip(np.nan_to_num(fitted - measured, nan=10), -10, 10)

    return _fit(dut, residuals, 3, None)
