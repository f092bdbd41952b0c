"""The loop with a nonlinear phase detector, integrated in time for any filter."""

import math
from collections.abc import Callable
from enum import StrEnum

import numpy as np
from numpy.typing import ArrayLike

from hil.common.arrays import Floats
from hil.theory import polynomials
from hil.theory.errors import LoopError, member, positive
from hil.theory.loop import Loop
from hil.theory.state_space import StateSpace
from hil.theory.transients import Transient, input_terms, times

_TOLERANCE = 1e-9
_MOST_CYCLES = 1e5
_STIFF = 1e4  # a run longer than this many time constants of the fastest pole gets the stiff solver


class Characteristic(StrEnum):
    """The phase detector's output against phase error. Both kinds have unit slope at zero.

    Attributes
    ----------
    SINE
        sin φ, as from a multiplier.
    SAWTOOTH
        Linear from −π to π, and repeating.
    """

    SINE = "sine"
    SAWTOOTH = "sawtooth"


def _modulation(
    modulation_rad: Callable[[Floats], Floats] | ArrayLike | None, t: Floats
) -> Callable[[Floats], Floats]:
    from scipy.interpolate import CubicSpline

    if modulation_rad is None:
        return lambda time_s: 0 * time_s
    if callable(modulation_rad):
        if np.shape(values := modulation_rad(t)) != t.shape or not np.isfinite(values).all():
            raise LoopError("modulation_rad must take an array of times and give a finite phase for each")
        return modulation_rad
    samples = np.asarray(modulation_rad, dtype=float)
    if samples.shape != t.shape or t[0] or not np.isfinite(samples).all():
        raise LoopError("modulation_rad must be a function of time, or a finite phase for each time_s from 0")
    return CubicSpline(t, samples)


def _locked_start(loop: Loop, filter_: StateSpace, offset_per_s: float, sine: bool) -> Floats:
    """The phase error and the filter's state in lock at this offset."""
    drive = offset_per_s / loop.error_constant if loop.type == 1 else 0.0
    if abs(drive) >= (1 if sine else math.pi):
        limit_hz = loop.error_constant * (1 if sine else math.pi) / math.tau
        raise LoopError(f"the loop cannot start locked: offset_hz must be within ±{limit_hz:g}")
    start = np.zeros(loop.order)
    # In a companion form at rest, every state but the last is zero.
    if loop.type > 1:
        start[-1] = offset_per_s / filter_.c[-1]
    elif loop.order > 1:
        start[-1] = -filter_.b[0] * drive / filter_.a[0, -1]
    start[0] = math.asin(drive) if sine else drive
    return start


def simulate_loop(
    loop: Loop,
    time_s: ArrayLike,
    *,
    phase_step_rad: float = 0.0,
    offset_hz: float = 0.0,
    drift_hz_per_s: float = 0.0,
    modulation_rad: Callable[[Floats], Floats] | ArrayLike | None = None,
    start_locked: bool = False,
    detector: Characteristic | str = Characteristic.SINE,
    carrier_hz: float | None = None,
) -> Transient:
    """Integrate the loop with a nonlinear phase detector (Bregni 5.28; for a lag-lead filter, Piqueira 3).

    The input's phase is the sum of the step, the offset, the ramp and the modulation, from t = 0.

    Parameters
    ----------
    loop
        The linear loop, which gives the gain and the filter.
    time_s
        Two or more rising times, zero or later, at which to report.
    phase_step_rad
        A step in the input's phase.
    offset_hz
        The input's frequency less the oscillator's free-running frequency.
    drift_hz_per_s
        The rate at which that offset grows.
    modulation_rad
        Jitter or wander on the input: a function of an array of times, or one sample for each of `time_s`,
        which must then start at 0. Samples are joined by a cubic spline.
    start_locked
        Start in lock at `offset_hz`. By default the loop starts at rest, and has to pull in.
    detector
        `"sine"` or `"sawtooth"`.
    carrier_hz
        The input's nominal frequency. If it is given, the sine detector is a true multiplier, whose output
        also has a term at twice this frequency.

    Returns
    -------
    Transient
        The run. Its phase error is not wrapped, and its frequency error leaves out the rate of change of the
        modulation itself.

    Raises
    ------
    LoopError
        If an argument is out of range or of the wrong shape, if the loop cannot start locked at this offset,
        if `carrier_hz` comes with the sawtooth, or if the run spans more than 100,000 cycles of its fastest
        oscillation.
    """
    from scipy.integrate import solve_ivp

    t = times(time_s)
    if t.ndim != 1 or len(t) < 2 or not (np.diff(t) > 0).all():
        raise LoopError("time_s must be a row of two or more rising times")
    step, offset, drift = input_terms(phase_step_rad, offset_hz, drift_hz_per_s)
    sine = member("detector", Characteristic, detector) is Characteristic.SINE
    if carrier_hz is not None and not sine:
        raise LoopError("carrier_hz makes the detector a multiplier, whose characteristic is the sine")
    carrier = 0.0 if carrier_hz is None else math.tau * positive("carrier_hz", carrier_hz)
    modulation, poles = _modulation(modulation_rad, t), loop.poles_per_s()
    cycles = max(2 * carrier, abs(offset) + abs(drift) * t[-1], *poles.imag) * t[-1] / math.tau
    if cycles > _MOST_CYCLES:
        raise LoopError(
            f"the run spans {cycles:.3g} cycles, and the limit is {_MOST_CYCLES:g}; shorten time_s"
        )

    scale_per_s = polynomials.root_scale(loop.characteristic)
    filter_ = StateSpace.of(loop.numerator, loop.denominator[:-1], scale_per_s=scale_per_s)

    # The first state is the error without the modulation, so the modulation need not be differentiated.
    def evaluate(time: Floats, state: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        error = state[0] + modulation(time)
        output = step + (offset + drift * time / 2) * time - state[0]
        drive = np.sin(error) if sine else (error + math.pi) % math.tau - math.pi
        if carrier:
            drive = drive + np.sin(2 * (carrier * time + output) + error)
        return error, offset + drift * time - filter_.c @ state[1:] - filter_.d * drive, output, drive

    def slopes(time: Floats, state: Floats) -> Floats:
        _, beat, _, drive = evaluate(time, state)
        return np.concatenate([[beat], filter_.a @ state[1:] + filter_.b * drive])

    start = _locked_start(loop, filter_, offset, sine) if start_locked else np.zeros(loop.order)
    start[0] += step
    # While nothing changes the solver lengthens its steps, and could miss a later burst of modulation.
    longest_s = np.inf if modulation_rad is None else np.diff(t).max()
    solution = solve_ivp(
        slopes, (0, t[-1]), start, t_eval=t, rtol=_TOLERANCE, atol=_TOLERANCE / 1e3, max_step=longest_s,
        method="LSODA" if abs(poles).max() * t[-1] > _STIFF else "RK45",
    )  # fmt: skip
    if not solution.success:
        raise LoopError(f"the integration failed ({solution.message}); check that the input is finite")
    error, beat, output, _ = evaluate(t, solution.y)
    return Transient(t, error, beat / math.tau, output)
