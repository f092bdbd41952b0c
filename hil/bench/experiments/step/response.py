"""One recorded step, beside its prediction.

The output, averaged over a few readings, may leave its predicted course by ::

    tolerance = share × (the largest phase error) + rounding

The share is the DUT's own, plus what the step's size does to the loop's gain. The rounding is the part that
the core's steps in time have in the output; see `rounding_s`.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from hil.bench import stimulus
from hil.bench.acquisition import AFTER, BEFORE, COMMAND, Acquisition
from hil.bench.board import NOT_FOLLOWING
from hil.bench.dut import Dut
from hil.bench.errors import DutError
from hil.bench.estimation import sensitivity
from hil.bench.estimation.loop_fit import LoopFit, fit_step
from hil.bench.estimation.rounding import standing_angle
from hil.bench.estimation.smoothing import running_mean
from hil.bench.estimation.unwrapping import coherence, stays_on, unwrapped_about
from hil.bench.experiments.step.sizes import (
    MOST_SINE_RAD,
    SIGMAS,
    course_after,
    largest_swing,
    modal_step,
    readable_swing,
    rounding_s,
)
from hil.bench.rates import slope_to_follow
from hil.bench.results import NOT_LISTED, Check, within
from hil.common.arrays import Floats
from hil.theory import Loop
from hil.timing import Verdict
from rtl import Status

_AVERAGES = (0.5, 1, 2, 4, 8)  # in time constants; the shortest that is quiet enough is used
_QUIET = 1 / 3  # of the tolerance: noise of this size adds at most as much again, which still passes
_BAND = 0.05  # the response has settled once it stays this near its final value
_NEAR_LIMIT = 0.9  # of the frequency limit; the oscillator's offset takes at least the rest
_NEGLIGIBLE_JUMP = 0.2  # of a frequency step's own swing; a smaller jump is not what overloaded the loop


@dataclass(frozen=True, eq=False, kw_only=True)
class StepResponse:
    """The output's course after one step, beside the prediction.

    Rise, overshoot and settling are those of the output's phase after a phase step, and of its frequency
    after a frequency step. Measured and expected figures come from the same instants, smoothed alike. A level
    that was never reached gives NaN.

    Attributes
    ----------
    kind
        "phase" or "frequency".
    phase_step_s
        The step in phase. With a frequency step, it is whatever jump in phase came with that.
    frequency_step_ppm
        The step in frequency; zero for a phase step.
    rise_s, expected_rise_s
        The time from 10 to 90 % of the step.
    overshoot, overshoot_uncertainty, expected_overshoot
        As shares of the step.
    settling_s, expected_settling_s
        The time until the response stays within 5 % of the step.
    deviation_s, uncertainty_s
        The most by which the output, averaged over half a time constant or more, leaves the prediction, and
        the uncertainty of that at 95 %.
    tolerance_s
        The deviation that is allowed.
    verdict
        Of the deviation. The other figures are only reported.
    time_s
        The time of each reading, from the step.
    error_s, expected_error_s
        The input's time error less the output's, at those times.
    """

    kind: str
    phase_step_s: float
    frequency_step_ppm: float
    rise_s: float
    overshoot: float
    overshoot_uncertainty: float
    settling_s: float
    expected_rise_s: float
    expected_overshoot: float
    expected_settling_s: float
    deviation_s: float
    uncertainty_s: float
    tolerance_s: float
    verdict: Verdict
    time_s: Floats = field(metadata=NOT_LISTED, repr=False)
    error_s: Floats = field(metadata=NOT_LISTED, repr=False)
    expected_error_s: Floats = field(metadata=NOT_LISTED, repr=False)


class RecordedStep:
    """Compares one recorded step with its prediction, `jump * step(t - t0) + offset * ramp(t - t0)`.

    The host knows only roughly when its command took effect, so the instant t0 is fitted.
    """

    def __init__(self, dut: Dut, acquisition: Acquisition) -> None:
        self._dut, self._acquisition = dut, acquisition
        self.offset, self.rate_hz = acquisition.facts.get("frequency_step", 0.0), float(acquisition.rate_hz)
        self.kind = "frequency" if self.offset else "phase"
        self.seen, self._gain_per_s = acquisition.span(AFTER).seen, math.tau * dut.bandwidth_hz
        self._time_s, values_s = acquisition.edges(acquisition.span(BEFORE, AFTER))
        self._quiet = int(np.searchsorted(self._time_s, acquisition.span(BEFORE).stop * acquisition.tau0_s))
        if min(self._quiet, len(values_s) - self._quiet) < 8:
            raise DutError(f"The output gave almost no edges during the {acquisition.name}. Check its cable.")
        self._values_s = values_s - values_s[: self._quiet].mean()
        watched_s = self._time_s[-1] - self._time_s[self._quiet] + 3 * acquisition.tau0_s
        self._grid_s, self._step, self._ramp = dut.step_response(watched_s)
        self._applied_jump = stimulus.applied_jump(acquisition)
        command, tau0_s = acquisition.span(COMMAND), acquisition.tau0_s
        earliest_s, latest_s = (command.start - 1) * tau0_s, (command.stop + 1) * tau0_s + dut.period_s
        self.followed = self._unwrap(earliest_s, latest_s)
        self._began_s = self._find_beginning_s(earliest_s, latest_s)
        self.jump_s, self._predicted_s = self._prediction(self._began_s)
        # About the largest fractional change in the output's frequency: from the step alone, and in all.
        self.own_swing = self.offset or abs(self.jump_s) * self._gain_per_s
        self.swing = abs(self.jump_s) * self._gain_per_s + self.offset

    @property
    def jumped(self) -> bool:
        """Whether the generator's own jump in phase was too large for a frequency step to be judged."""
        dut = self._dut
        if not self.offset:
            return False
        if self.seen & NOT_FOLLOWING:
            return True
        planned = largest_swing(dut, self.rate_hz)
        jump_s = abs(self.jump_s)
        too_far = self.swing > min(_NEAR_LIMIT * dut.frequency_limit, readable_swing(dut, self.rate_hz))
        too_far |= jump_s > max(2 * dut.linear_range_s, planned / self._gain_per_s)
        too_far |= bool(self.seen & Status.SATURATED) and self.offset <= planned
        if dut.external and dut.monitor.gate_s:
            # It has no status. If a jump made it drop the reference for a gate or so, the output has fallen
            # behind, and that is fitted as a jump of about the largest phase step that it accepts, or more.
            too_far |= jump_s > stimulus.largest_phase_step_s(dut) / 2
        return too_far and jump_s * self._gain_per_s > _NEGLIGIBLE_JUMP * self.offset

    @property
    def largest_accepted(self) -> float:
        """The swing of the largest step of this kind that the reference input would accept."""
        monitor, reference_hz = self._dut.monitor, float(self._dut.reference_hz)
        if "by_register" in self._acquisition.facts:
            return math.inf
        if self.offset:
            return stimulus.HEADROOM * min(monitor.accepted_offset, monitor.window_s * reference_hz)
        return stimulus.largest_phase_step_s(self._dut) * self._gain_per_s

    def _unwrap(self, earliest_s: float, latest_s: float) -> bool:
        """Unwrap a step that is too fast for plain unwrapping about its prediction, and say if that fits."""
        dut, period_s = self._dut, float(1 / self._acquisition.output_hz)
        if not (applied := self._applied_jump):
            return True
        swing = max(abs(applied(earliest_s)), abs(applied(latest_s))) * self._gain_per_s + self.offset
        if swing <= slope_to_follow(dut, self.rate_hz, dut.output_hz) * _NEAR_LIMIT:
            return True
        # The instants are tried so closely that the prediction moves by an eighth of a period between them.
        spacing_s = period_s / 8 / min(swing, 2 * readable_swing(dut, self.rate_hz))
        instants_s = np.arange(earliest_s, latest_s, spacing_s)
        later = np.unique(np.geomspace(1, max(6 * self.rate_hz / self._gain_per_s, 32), 48).astype(int))
        scores = []
        for began_s in np.array_split(instants_s[:, None], len(instants_s) // 4096 + 1):
            index = np.minimum(np.searchsorted(self._time_s, began_s) + later - 1, len(self._time_s) - 1)
            step, ramp = self._responses(self._time_s[index] - began_s)
            scores.append(
                coherence(self._values_s[index] - applied(began_s) * step - self.offset * ramp, period_s)
            )
        best = int(np.concatenate(scores).argmax())
        course_s = self._prediction(float(instants_s[best]))[1]
        self._values_s = unwrapped_about(self._values_s, course_s, period_s)
        onset = np.searchsorted(self._time_s, instants_s[best]) + np.arange(-1, later[-1])
        return stays_on(np.take(self._values_s - course_s, onset, mode="clip"), period_s)

    def _prediction(self, began_s: float) -> tuple[float, Floats]:
        """The jump in the input's phase, and the output that should follow, if the step began then."""
        step, ramp = self._responses(self._time_s - began_s)
        if self._applied_jump:
            jump_s = self._applied_jump(began_s)
        elif self.offset:  # the jump was not measured, so it is fitted
            jump_s = float(np.sum(step * (self._values_s - self.offset * ramp)) / np.sum(step**2))
        else:  # the size is as set, but no generator's manual promises the direction
            jump_s = math.copysign(self._acquisition.facts["phase_step_s"], self._values_s[-1])
        return jump_s, jump_s * step + self.offset * ramp

    def _responses(self, since_s: Floats) -> tuple[Floats, Floats]:
        return np.interp(since_s, self._grid_s, self._step), np.interp(since_s, self._grid_s, self._ramp)

    def _find_beginning_s(self, low_s: float, high_s: float) -> float:
        """When the first compare edge after the command came, by least squares on ever finer grids."""
        for _ in range(6):
            times_s = np.linspace(low_s, high_s, 11)
            best = int(np.argmin([np.sum((self._values_s - self._prediction(t)[1]) ** 2) for t in times_s]))
            low_s, high_s = times_s[max(best - 1, 0)], times_s[min(best + 1, 10)]
        return float(times_s[best])

    def _readings_in(self, time_constants: float) -> int:
        count = round(time_constants / self._gain_per_s / self._acquisition.tau0_s)
        return min(max(count, 1), self._quiet // 4)

    @cached_property
    def _input_s(self) -> Floats:
        since_s = self._time_s - self._began_s
        return (since_s >= 0) * (self.jump_s + self.offset * since_s)

    @cached_property
    def _limits(self) -> tuple[int, float, float]:
        """How many readings to average, the uncertainty of such an average, and the tolerance."""
        dut, error_s = self._dut, float(abs(self._input_s - self._predicted_s).max())
        # From a standing angle θ to θ + a, the chord of a sine is less steep than its tangent at zero by
        # (θ² + θa + a² / 3) / 2. The error after a frequency step changes by as much as the loop's gain, and
        # that after a phase step by at most half as much.
        standing = standing_angle(dut, self._acquisition.facts.get("offset", 0.0))
        angle = min(error_s * dut.detector_rad_per_s, 2 * MOST_SINE_RAD)
        curved = (standing**2 + standing * angle + angle**2 / 3) / 2
        curved_s = curved * error_s / (1 if self.offset else 2)
        linear_s = dut.step_tolerance(self.swing) * error_s
        quiet_s = (self._values_s - self._predicted_s)[: self._quiet]
        counts = [self._readings_in(time_constants) for time_constants in _AVERAGES]
        sigmas_s = [float(running_mean(quiet_s, count).std()) for count in counts]
        tolerance_s = linear_s + rounding_s(dut, averaged=True)
        for count, sigma_s in zip(counts, sigmas_s, strict=True):  # average no more than the noise calls for
            if SIGMAS * sigma_s < _QUIET * tolerance_s:
                return count, SIGMAS * sigma_s, tolerance_s + curved_s
        # In a wide loop the sawtooth of each rounding is too slow to average away. It is then the core's own
        # behaviour, and is allowed by its bound, which is less than it would count for as noise.
        bound_s = rounding_s(dut, averaged=False)
        if dut.has_nco and sigmas_s[0] < bound_s / math.sqrt(3):  # the rms of a sawtooth of that height
            both_s = min(bound_s, rounding_s(dut, averaged=True) + SIGMAS * sigmas_s[0])
            noise_s = math.hypot(dut.counter_noise_s, dut.design.settings.noise.reference.jitter_s or 0.0)
            return counts[0], SIGMAS * noise_s / math.sqrt(counts[0]), linear_s + both_s + curved_s
        return counts[-1], SIGMAS * sigmas_s[-1], tolerance_s + curved_s

    @cached_property
    def _deviation_s(self) -> float:
        count = self._limits[0]
        return float(
            abs(running_mean(self._values_s - self._predicted_s, count)[self._quiet - count + 1 :]).max()
        )

    @cached_property
    def _free(self) -> tuple[Floats, Floats, Floats]:
        """Times about the step, the design's course at them, and how the fit can change that course."""
        loop, width_s = self._dut.design.continuous, self._limits[0] / self.rate_hz
        time_s = np.arange(-width_s, min(self._time_s[-1] - self._began_s, 250 * width_s), width_s / 4)
        course_s = course_after(loop, time_s, self.jump_s, self.offset)
        ways = [np.gradient(course_s, time_s)]  # another instant
        if self.offset:  # with which the jump changes, whether that was measured or is fitted
            step = modal_step(loop, time_s)
            ways = [ways[0] - self.offset * step] if self._applied_jump else [ways[0], step]
        return time_s, course_s, np.array(ways).T

    def fails(self, loop: Loop, *, larger: float = 1.0) -> bool:
        """Whether this step, or one so many times larger, would have failed a device with that loop."""
        (time_s, course_s, ways), (_, uncertainty_s, tolerance_s) = self._free, self._limits
        change_s = course_after(loop, time_s, self.jump_s, self.offset) - course_s
        if self.jump_s or self._applied_jump is None:  # a bare step in frequency leaves nothing to fit
            change_s = change_s - ways @ np.linalg.lstsq(ways, change_s, rcond=None)[0]
        return larger * float(abs(running_mean(change_s, 4)).max()) > tolerance_s + uncertainty_s

    @cached_property
    def _weak(self) -> tuple[Check, ...]:
        return sensitivity.power_check(sensitivity.bandwidth_defect(self._dut.design.continuous, self.fails))

    @cached_property
    def verdict(self) -> Verdict:
        verdict = within(self._deviation_s, *self._limits[1:])
        return Verdict.INCONCLUSIVE if self.jumped or (verdict is Verdict.PASS and self._weak) else verdict

    @property
    def blind(self) -> bool:
        """Whether it could show nothing of the loop, through no fault of the device."""
        if self.jumped:
            return not self.seen & NOT_FOLLOWING
        return self.verdict is not Verdict.FAIL and bool(self._weak)

    @property
    def why_undecided(self) -> str:
        if self.jumped:
            return (
                "The generator's phase jumped too far for the loop each time that its frequency changed, or "
                "the board dropped the reference. Use a generator that stays in phase."
            )
        if self._weak:
            return (
                f"No power: a step so small would not show a bandwidth {100 * sensitivity.WEAKEST:g} % off."
            )
        if self._deviation_s > 2 * self._limits[1]:  # noise alone gives about one uncertainty
            return "Borderline: the output does leave the prediction, by about as much as the tolerance."
        return "Noise: the uncertainty reaches past the tolerance."

    def response(self) -> StepResponse:
        jump_s, predicted_s, since_s = self.jump_s, self._predicted_s, self._time_s - self._began_s
        input_s, (_, uncertainty_s, tolerance_s) = self._input_s, self._limits
        for time_constants in (0.25, 0.5, 1.0):  # smooth no more than the noise calls for
            count = self._readings_in(time_constants)
            time_s, level = self._level(self._values_s, count)
            expected_level = self._level(predicted_s, count)[1]
            steady = (time_s < 0) | (time_s > time_s[-1] / 2)
            if (noise := float((level - expected_level)[steady].std())) < _BAND / 10:
                break
        measured, expected = (_rise_overshoot_settling(time_s, each) for each in (level, expected_level))
        return StepResponse(
            kind=self.kind,
            phase_step_s=jump_s,
            frequency_step_ppm=1e6 * self.offset,
            rise_s=measured[0],
            overshoot=measured[1],
            overshoot_uncertainty=SIGMAS * noise,
            settling_s=measured[2],
            expected_rise_s=expected[0],
            expected_overshoot=expected[1],
            expected_settling_s=expected[2],
            deviation_s=self._deviation_s,
            uncertainty_s=uncertainty_s,
            tolerance_s=tolerance_s,
            verdict=self.verdict,
            time_s=since_s,
            error_s=input_s - self._values_s,
            expected_error_s=input_s - predicted_s,
        )

    def _level(self, values_s: Floats, count: int) -> tuple[Floats, Floats]:
        """Times, and the smoothed phase or frequency at them as a share of the step."""
        time_s, jump_s = running_mean(self._time_s - self._began_s, count), self.jump_s
        if not self.offset:
            return time_s, running_mean(values_s, count) / (jump_s or math.nan)
        phase_s = running_mean(values_s - jump_s * self._responses(self._time_s - self._began_s)[0], count)
        level = (phase_s[count:] - phase_s[:-count]) / (time_s[count:] - time_s[:-count]) / self.offset
        return (time_s[count:] + time_s[:-count]) / 2, level

    def fit(self) -> LoopFit | None:
        """Find the loop that best explains a phase step, from 40 instants spread evenly in log time.

        The residual from the prediction is added to the continuous response, which takes sampling out.
        """
        if not (self.jump_s and self.followed):
            return None
        count = self._readings_in(0.1)
        time_s = running_mean(self._time_s - self._began_s, count)
        residual = running_mean(self._values_s - self._predicted_s, count) / self.jump_s
        first = min(int(np.searchsorted(time_s, 0.2 / self._gain_per_s)), len(time_s) - 1)
        chosen = np.unique(first - 1 + np.geomspace(1, len(time_s) - first, 40).astype(int))
        continuous = self._dut.design.continuous.step(np.maximum(time_s[chosen], 0))
        return fit_step(self._dut, time_s[chosen], residual[chosen] + continuous)


def _rise_overshoot_settling(time_s: Floats, level: Floats) -> tuple[float, float, float]:
    """The rise time, the overshoot and the settling time."""

    def crossing_s(index: int, value: float) -> float:
        share = (value - level[index - 1]) / (level[index] - level[index - 1])
        return float(time_s[index - 1] + share * (time_s[index] - time_s[index - 1]))

    rise_s = settling_s = math.nan
    if (high := int(np.argmax(level >= 0.9))) and len(lows := np.flatnonzero(level[:high] < 0.1)):
        rise_s = crossing_s(high, 0.9) - crossing_s(lows[-1] + 1, 0.1)
    if (last := int(np.flatnonzero(~(abs(level - 1) <= _BAND)).max(initial=0))) + 1 < len(level):
        settling_s = crossing_s(last + 1, 1 + math.copysign(_BAND, level[last] - 1))
    return rise_s, max(float(level.max()) - 1, 0.0), settling_s
