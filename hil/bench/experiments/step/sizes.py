"""How large a step may be and still leave the loop linear, and how large it must be to show anything."""

import math

import numpy as np

from hil.bench import stimulus
from hil.bench.dut import Dut
from hil.bench.errors import BenchError
from hil.bench.estimation import sensitivity
from hil.bench.estimation.rounding import standing_step_s
from hil.bench.rates import GUIDED_REACH, slope_to_follow
from hil.common.arrays import Floats
from hil.common.units import with_unit
from hil.theory import Loop

# A swing in the output's frequency changes the update rate, and so the gains, by as much. The usual swing
# may grow to the larger one where that is needed to lift a wide loop's step clear of the noise.
_USUAL_SWING, _MOST_SWING, _CLEAR_OF_NOISE = 1e-3, 5e-3, 1000
_OVERSHOOT = 1.5  # the frequency of a loop with 6 dB of peaking overshoots by about this
MOST_SINE_RAD = 0.5  # the largest error planned for a sine detector, whose gain is then 4 % low
SIGMAS = 4  # the worst of hundreds of averages is judged, so 95 % takes this many


def readable_swing(dut: Dut, rate_hz: float) -> float:
    """The largest swing that the readings can follow. Only a step that is measured can guide them."""
    return slope_to_follow(dut, rate_hz, dut.output_hz) * (1 if dut.external else GUIDED_REACH)


def largest_swing(dut: Dut, rate_hz: float, *, limit: float | None = None) -> float:
    """The largest fractional swing in frequency that leaves the loop linear, and can be read."""
    gain_per_s = math.tau * dut.bandwidth_hz
    # A step holds every frequency, so an inner state of the loop filter may swing further than the output.
    overshoot = max(_OVERSHOOT, dut.most_tuning_per_s / gain_per_s)
    error_s = dut.linear_range_s
    if curve := dut.detector_rad_per_s:
        # At an angle a, the curve costs a² / 12 of the step, and rounding and noise cost their own angle n
        # over a. The sum is least at a³ = 6 n.
        best = (6 * curve * (dut.input_resolution_s / 2 + SIGMAS * dut.noise_s)) ** (1 / 3)
        error_s = max(error_s, min(best, MOST_SINE_RAD) / curve)
    return min(
        _MOST_SWING,
        stimulus.HEADROOM * (limit or dut.frequency_limit) / overshoot,
        error_s * gain_per_s,
        readable_swing(dut, rate_hz) / 2,
    )


def usual_swing(dut: Dut, rate_hz: float) -> float:
    """The swing to aim for: clear of the noise, and if possible slow enough for plain unwrapping."""
    clear = _CLEAR_OF_NOISE * dut.noise_s * math.tau * dut.bandwidth_hz
    usual = min(_USUAL_SWING, slope_to_follow(dut, rate_hz, dut.output_hz) / 2)
    return min(max(clear, usual), largest_swing(dut, rate_hz))


def rounding_s(dut: Dut, *, averaged: bool) -> float:
    """How far the core's steps in time can take a correct output from the linear prediction.

    The phase detector cannot tell apart phases within half a step q of its time stamps. That is all, if its
    error is dithered and `averaged` away. If not, the level before the step may be q / 2 off, and the loop
    passes the error after it with a gain of up to the total rise and fall of its step response. An NCO's
    edges are then up to half their own step off as well.
    """
    step = modal_step(dut.design.continuous, np.linspace(0, dut.settling_s(1e-3), 2000))
    gain, half_s = float(abs(np.diff(step)).sum()), dut.input_resolution_s / 2
    if averaged or not dut.has_nco:
        return max(half_s, standing_step_s(dut) / 2 * (1 + gain))
    return half_s * (1 + gain) + dut.output_resolution_s / 2


def modal_step(loop: Loop, time_s: Floats) -> Floats:
    """A loop's step response as the sum of its modes, which is a hundred times quicker than `Loop.step`."""
    closed = np.polyadd(np.multiply(loop.numerator, 1 + 1e-7), loop.denominator)  # that parts equal poles
    poles = np.roots(closed)
    residues = np.polyval(loop.numerator, poles) / (poles * np.polyval(np.polyder(closed), poles))
    return (np.expm1(np.outer(np.maximum(time_s, 0), poles)) @ residues).real


def course_after(loop: Loop, time_s: Floats, jump_s: float, offset: float) -> Floats:
    """The output's time error at evenly spaced times, after a jump in phase and a step in frequency."""
    step = modal_step(loop, time_s)
    return jump_s * step + offset * (np.cumsum(step) - step / 2) * (time_s[1] - time_s[0])


def require_power(dut: Dut, step_s: float, offset: float) -> None:
    """Refuse steps that would pass a loop of the wrong width even with no noise. They can be no larger."""
    if dut.external:  # its limits are only assumed, so larger steps can be advised after the run
        return
    loop, time_s = dut.design.continuous, np.linspace(0, 3 / dut.bandwidth_hz, 300)
    factors = (1 + sensitivity.WEAKEST, 1 / (1 + sensitivity.WEAKEST))

    def change_s(factor: float, *size: float) -> float:
        wrong = sensitivity.widened(loop, factor)
        return float(abs(course_after(wrong, time_s, *size) - course_after(loop, time_s, *size)).max())

    shown_s = max(min(change_s(factor, *size) for factor in factors) for size in ((step_s, 0), (0, offset)))
    # Fitting the step's instant and averaging the readings hide up to half of that.
    if shown_s / 2 < rounding_s(dut, averaged=True):
        raise BenchError(
            f"The largest step that {dut.design.name} can follow is {with_unit(step_s, 's')}, which is too "
            f"few steps of its {with_unit(dut.input_resolution_s, 's')} resolution to show its bandwidth. "
            "Use a narrower loop, a wider frequency limit or a faster clock."
        )
