"""Sets a recorded step beside the response that the design predicts."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from hil.bench.errors import DeviceTrouble
from hil.bench.experiments.base import running_mean
from hil.bench.experiments.fitting import Fit, describe, least_squares, varied
from hil.bench.results import NOT_LISTED, within
from hil.bench.takes import ASTRAY, INPUT, Take
from hil.bench.target import Target
from hil.common.arrays import Floats
from hil.timing import Verdict

BEFORE, COMMAND, AFTER = "before", "command", "after"
_TOLERANCE, _EXTERNAL_TOLERANCE = 0.005, 0.0125  # of the largest error; 5 % in bandwidth makes 0.015
_SIGMAS = 4  # the worst of hundreds of stretches is judged, so 95 % takes this many
_BAND = 0.05


@dataclass(frozen=True, eq=False, kw_only=True)
class StepResponse:
    """Rise is from 10 to 90 %, and settling to within 5 %: of the output's phase or of its frequency.

    Measured and expected figures come from the same instants, smoothed alike. One never reached is NaN.
    """

    kind: str
    phase_step_s: float
    """With a frequency step, whatever jump in phase came with it."""
    frequency_step_ppm: float
    rise_s: float
    overshoot: float
    overshoot_uncertainty: float
    settling_s: float
    expected_rise_s: float
    expected_overshoot: float
    expected_settling_s: float
    deviation_s: float
    """The most that the output, averaged over half a time constant or more, leaves the prediction by."""
    uncertainty_s: float
    tolerance_s: float
    verdict: Verdict
    time_s: Floats = field(metadata=NOT_LISTED, repr=False)
    error_s: Floats = field(metadata=NOT_LISTED, repr=False)
    """The input's time error less the output's."""
    expected_error_s: Floats = field(metadata=NOT_LISTED, repr=False)


class Stepped:
    """One take. The host knows only roughly when its command took effect, so that instant is fitted."""

    def __init__(self, target: Target, take: Take) -> None:
        self._target, self._take = target, take
        self._offset = take.facts.get("frequency_step", 0.0)
        self._gain_per_s = math.tau * target.bandwidth_hz
        self._time_s, values_s = take.edges(take.span(BEFORE, AFTER))
        self._quiet = int(np.searchsorted(self._time_s, take.span(BEFORE).stop * take.tau0_s))
        if min(self._quiet, len(values_s) - self._quiet) < 8:
            raise DeviceTrouble(f"The output gave almost no edges during the {take.name}. Check its cable.")
        self._values_s = values_s - values_s[: self._quiet].mean()
        self._grid_s, self._step = target.step(self._time_s[-1] - self._time_s[self._quiet] + 3 * take.tau0_s)
        sampled = target.core and self._grid_s[-1] == (len(self._grid_s) - 1) * target.period_s
        heights = self._step[:-1] if sampled else (self._step[:-1] + self._step[1:]) / 2
        self._ramp = np.append(0, np.cumsum(heights * np.diff(self._grid_s)))

    @property
    def jumped(self) -> bool:
        """Whether the generator's own jump in phase has spoilt a frequency step."""
        target, take = self._target, self._take
        if take.span(AFTER).seen & ASTRAY:
            return True
        most = min(
            0.9 * target.frequency_limit, target.slope_to_follow(float(take.rate_hz), target.output_hz)
        )
        jump_s = abs(self._jump_s(self._began_s))
        too_far = jump_s * self._gain_per_s + self._offset > most or jump_s > 2 * target.linear_range_s
        return too_far and jump_s * self._gain_per_s > 0.2 * self._offset

    @property
    def saturates(self) -> bool:
        swing = abs(self._jump_s(self._began_s)) * self._gain_per_s + self._offset
        return swing > self._target.frequency_limit

    @cached_property
    def _input_line_s(self) -> float | None:
        """The input's time error after the step, less that before, traced back to time zero."""
        if len(segments := self._take.all(INPUT)) < 2 or "by_register" in self._take.facts:
            return None
        (_, before_s), (time_s, after_s) = map(self._take.edges, segments)
        return float(np.mean(after_s - self._offset * time_s) - np.mean(before_s))

    def _jump_s(self, began_s: float) -> float:
        if self._input_line_s is not None:
            period_s = float(1 / self._take.reference_hz)
            return (self._input_line_s + self._offset * began_s + period_s / 2) % period_s - period_s / 2
        if "by_register" in self._take.facts:
            return self._take.facts["phase_step_s"]
        if not self._offset:  # no manual promises which way it goes
            return math.copysign(self._take.facts["phase_step_s"], self._values_s[-1])
        step, ramp = self._responses(began_s)
        return float(np.sum(step * (self._values_s - self._offset * ramp)) / np.sum(step**2))

    def _responses(self, began_s: float) -> tuple[Floats, Floats]:
        since_s = self._time_s - began_s
        return np.interp(since_s, self._grid_s, self._step), np.interp(since_s, self._grid_s, self._ramp)

    def _predicted_s(self, began_s: float) -> Floats:
        step, ramp = self._responses(began_s)
        return self._jump_s(began_s) * step + self._offset * ramp

    @cached_property
    def _began_s(self) -> float:
        """When the first compare edge after the command came."""
        command, tau0_s = self._take.span(COMMAND), self._take.tau0_s
        low_s, high_s = (command.start - 1) * tau0_s, (command.stop + 1) * tau0_s + self._target.period_s
        for _ in range(6):
            times_s = np.linspace(low_s, high_s, 11)
            best = int(np.argmin([np.sum((self._values_s - self._predicted_s(t)) ** 2) for t in times_s]))
            low_s, high_s = times_s[max(best - 1, 0)], times_s[min(best + 1, 10)]
        return float(times_s[best])

    def _readings_in(self, time_constants: float) -> int:
        count = round(time_constants / self._gain_per_s / self._take.tau0_s)
        return min(max(count, 1), self._quiet // 4)

    def response(self) -> StepResponse:
        began_s = self._began_s
        jump_s, since_s, predicted_s = (
            self._jump_s(began_s),
            self._time_s - began_s,
            self._predicted_s(began_s),
        )
        input_s = (since_s >= 0) * (jump_s + self._offset * since_s)
        share = _EXTERNAL_TOLERANCE if self._target.external else _TOLERANCE
        if self._target.core:  # its update rate follows the frequency
            share += min(abs(jump_s) * self._gain_per_s + self._offset, 0.01) / 2
        # The detector cannot tell apart phases within half a clock.
        tolerance_s = share * float(abs(input_s - predicted_s).max()) + self._target.clock_s / 2
        for time_constants in (0.5, 1, 2, 4, 8):  # average no more than the noise calls for
            count = self._readings_in(time_constants)
            strays_s = running_mean(self._values_s - predicted_s, count)
            uncertainty_s = _SIGMAS * float(strays_s[: self._quiet - count + 1].std())
            if uncertainty_s < tolerance_s / 3:
                break
        deviation_s = float(abs(strays_s[self._quiet - count + 1 :]).max())
        verdict = within(deviation_s, uncertainty_s, tolerance_s)
        for time_constants in (0.25, 0.5, 1.0):  # smooth no more than the noise calls for
            count = self._readings_in(time_constants)
            time_s, level = self._level(self._values_s, count)
            expected_level = self._level(predicted_s, count)[1]
            steady = (time_s < 0) | (time_s > time_s[-1] / 2)
            if (noise := float((level - expected_level)[steady].std())) < _BAND / 10:
                break
        measured, expected = _figures(time_s, level), _figures(time_s, expected_level)
        return StepResponse(
            kind="frequency" if self._offset else "phase",
            phase_step_s=jump_s,
            frequency_step_ppm=1e6 * self._offset,
            rise_s=measured[0],
            overshoot=measured[1],
            overshoot_uncertainty=_SIGMAS * noise,
            settling_s=measured[2],
            expected_rise_s=expected[0],
            expected_overshoot=expected[1],
            expected_settling_s=expected[2],
            deviation_s=deviation_s,
            uncertainty_s=uncertainty_s,
            tolerance_s=tolerance_s,
            verdict=Verdict.INCONCLUSIVE if self._unusable(jump_s, tolerance_s) else verdict,
            time_s=since_s,
            error_s=input_s - self._values_s,
            expected_error_s=input_s - predicted_s,
        )

    def _unusable(self, jump_s: float, tolerance_s: float) -> bool:
        """A step that hides inside the tolerance shows nothing."""
        size_s = abs(jump_s) + self._offset / self._gain_per_s
        return size_s < 10 * tolerance_s or bool(self._offset and self.jumped)

    def _level(self, values_s: Floats, count: int) -> tuple[Floats, Floats]:
        """Times, and the smoothed phase or frequency at them as a share of the step."""
        began_s = self._began_s
        time_s, jump_s = running_mean(self._time_s - began_s, count), self._jump_s(began_s)
        if not self._offset:
            return time_s, running_mean(values_s, count) / (jump_s or math.nan)
        phase_s = running_mean(values_s - jump_s * self._responses(began_s)[0], count)
        level = (phase_s[count:] - phase_s[:-count]) / (time_s[count:] - time_s[:-count]) / self._offset
        return (time_s[count:] + time_s[:-count]) / 2, level

    def fit(self) -> Fit | None:
        """The loop that best explains a phase step."""
        target, began_s = self._target, self._began_s
        if not (jump_s := self._jump_s(began_s)):
            return None
        count = self._readings_in(0.1)
        time_s = running_mean(self._time_s - began_s, count)
        strays = running_mean(self._values_s - self._predicted_s(began_s), count) / jump_s
        first = min(int(np.searchsorted(time_s, 0.2 / self._gain_per_s)), len(time_s) - 1)
        chosen = np.unique(first - 1 + np.geomspace(1, len(time_s) - first, 40).astype(int))
        time_s = time_s[chosen]
        measured = strays[chosen] + target.design.continuous.step(np.maximum(time_s, 0))

        def residuals(values: Floats) -> Floats:
            with np.errstate(all="ignore"):
                fitted = varied(target, values).step(np.maximum(time_s - values[2] / self._gain_per_s, 0))
            return np.clip(np.nan_to_num(fitted - measured, nan=10), -10, 10)

        best, covariance = least_squares(residuals, np.zeros(3))
        return describe(
            target, best, covariance, misfit=float(np.sqrt(np.mean(residuals(best) ** 2))), delay_s=None
        )


def _figures(time_s: Floats, level: Floats) -> tuple[float, float, float]:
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
