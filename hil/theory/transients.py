"""A loop in the time domain: its inputs, its course, and the figures of its step response."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hil.common.arrays import Floats
from hil.common.reprs import short_repr
from hil.theory import polynomials
from hil.theory.errors import LoopError, finite, positive, within
from hil.theory.kinds import OpenLoop
from hil.theory.polynomials import Polynomial
from hil.theory.state_space import StateSpace

_RADIANS_PER_SAMPLE = 0.1
_MOST_SAMPLES = 4_000_000
_ROUNDING = 1e-12


@short_repr
@dataclass(frozen=True, eq=False)
class Transient:
    """A loop's course in time. Errors are input minus output.

    Attributes
    ----------
    time_s
        The times of the samples, from the start of the disturbance.
    phase_error_rad
        The phase error at each time, not wrapped.
    frequency_error_hz
        Its rate of change, divided by 2π.
    output_rad
        The output's phase, relative to the free-running oscillator's.
    """

    time_s: Floats
    phase_error_rad: Floats
    frequency_error_hz: Floats
    output_rad: Floats

    @property
    def slips(self) -> int:
        """How often the phase error passed an odd multiple of π."""
        return int(abs(np.diff(np.round(self.phase_error_rad / math.tau), prepend=0)).sum())

    def tracking_time_s(self, *, band_rad: float) -> float | None:
        """Find how long the loop took to lock.

        Parameters
        ----------
        band_rad
            How near its last value the phase error must stay.

        Returns
        -------
        float or None
            The time of the first sample from which it does. None if that is in the last tenth of the run,
            which is too late to tell lock from a slow beat.

        Raises
        ------
        LoopError
            If `band_rad` is not positive.
        """
        outside = abs(self.phase_error_rad - self.phase_error_rad[-1]) > positive("band_rad", band_rad)
        settled_s = float(self.time_s[np.flatnonzero(outside)[-1] + 1 if outside.any() else 0])
        return settled_s if settled_s <= 0.9 * self.time_s[-1] else None


@dataclass(frozen=True)
class StepFigures:
    """The response to a phase step.

    Attributes
    ----------
    rise_s
        When the output first reaches 100 % of the step. None without overshoot.
    peak_s
        When it is highest. None without overshoot.
    overshoot
        How far it then exceeds the step, as a fraction of the step.
    settling_s
        When it enters the band for the last time.
    """

    rise_s: float | None
    peak_s: float | None
    overshoot: float
    settling_s: float


def times(time_s: ArrayLike) -> Floats:
    result = np.asarray(time_s, dtype=float)
    if not (result.size and np.isfinite(result).all() and (result >= 0).all()):
        raise LoopError("time_s must hold finite times, zero or later")
    return result


def input_terms(phase_step_rad: float, offset_hz: float, drift_hz_per_s: float) -> tuple[float, float, float]:
    """The input's phase and its first two derivatives just after t = 0."""
    return (
        finite("phase_step_rad", phase_step_rad),
        math.tau * finite("offset_hz", offset_hz),
        math.tau * finite("drift_hz_per_s", drift_hz_per_s),
    )


def integrated(loop: OpenLoop, top: Polynomial, bottom: Polynomial, count: int) -> StateSpace:
    """The system top/(bottom·s^count), with the common powers of s cancelled.

    Its impulse response is the response of top/bottom to a step, a ramp or a parabola, for a count of 1, 2 or
    3.
    """
    common = min(count, polynomials.roots_at_origin(top))
    top, bottom = top[: len(top) - common], np.pad(bottom, (0, count - common))
    return StateSpace.of(top, bottom, scale_per_s=polynomials.root_scale(loop.characteristic))


def _step_error_samples(loop: OpenLoop, error: StateSpace) -> tuple[Floats, Floats]:
    """Samples that follow each pole closely for as long as it lasts, however far apart the poles are."""
    poles = polynomials.roots(loop.characteristic)
    time_s, values, covered_s = [], [], -1.0
    for pole in sorted(poles[poles.imag >= 0], key=abs, reverse=True):
        step_s = _RADIANS_PER_SAMPLE / abs(pole)
        lifetimes = 20 + 2 * len(poles)  # time constants to follow; repeated poles decay more slowly
        if -pole.real * step_s * _MOST_SAMPLES < lifetimes:
            raise LoopError("the loop rings too long to time its step: a pole's damping is below about 1e-4")
        grid = step_s * np.arange(int(lifetimes / (-pole.real * step_s)))
        time_s.append(grid[grid > covered_s])
        values.append(error.impulse_samples(step_s, len(grid))[grid > covered_s])
        covered_s = max(covered_s, grid[-1])
    return np.concatenate(time_s), np.concatenate(values)


def measure_step(loop: OpenLoop, band: float) -> StepFigures:
    """Bracket each event on samples of the step's error, then solve for it on the exact response."""
    from scipy.optimize import brentq

    band = within("band", band, 1e-6, 0.999)
    error = integrated(loop, loop.denominator, loop.characteristic, 1)
    t, e = _step_error_samples(loop, error)

    def crossing(curve: Callable[[ArrayLike], Floats], level: float, early: float, late: float) -> float:
        ends = curve([early, late]) - level
        if ends[0] * ends[1] >= 0:  # a sample sits on the level, to within rounding
            return float((early, late)[int(abs(ends).argmin())])
        return brentq(lambda time: curve(time) - level, early, late, xtol=1e-13 * late)

    def crest(index: int) -> tuple[float, float]:
        when_s = crossing(error.impulse_slope, 0, t[max(index - 1, 0)], t[min(index + 1, len(t) - 1)])
        return when_s, float(abs(error.impulse(when_s)))

    rise_s, peak_s, overshoot = None, None, 0.0
    if e.min() < -_ROUNDING:
        first = int(np.argmax(e < 0))
        rise_s = crossing(error.impulse, 0, t[first - 1], t[first])
        peak_s, overshoot = crest(int(e.argmin()))

    size = abs(e)
    last = int(np.flatnonzero(size > band)[-1])
    outside_s = t[last]
    # A later crest may leave the band between two samples, so those within 1 % of it are found exactly.
    crests = 1 + np.flatnonzero((size[1:-1] >= np.maximum(size[:-2], size[2:])) & (size[1:-1] > 0.99 * band))
    for index in crests[crests > last]:
        when_s, height = crest(index)
        if height > band:
            last, outside_s = index, when_s
    settling_s = crossing(error.impulse, math.copysign(band, e[last]), outside_s, t[last + 1])
    return StepFigures(rise_s, peak_s, overshoot, settling_s)
