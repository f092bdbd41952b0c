"""Steps in the reference's phase and frequency."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from hil.bench import stimulus
from hil.bench.acquisition import AFTER, BEFORE, COMMAND, Acquisition, Recorder
from hil.bench.benchfile import Bench
from hil.bench.board import NOT_FOLLOWING
from hil.bench.dut import Dut
from hil.bench.errors import BenchError, DutError, require_range
from hil.bench.estimation.loop_fit import LoopFit, fit_step
from hil.bench.estimation.smoothing import running_mean
from hil.bench.experiments.base import Experiment, ExperimentPlan
from hil.bench.rates import slope_to_follow, wraps_fast
from hil.bench.results import NOT_LISTED, Check, Result, times_text, within
from hil.bench.session import BenchSession
from hil.common.arrays import Floats
from hil.common.units import with_unit
from hil.timing import Verdict
from rtl import Status

# A swing in the output's frequency changes the update rate, and so the gains, by as much. The usual swing
# may grow to the larger one where that is needed to lift a wide loop's step clear of the noise.
_USUAL_SWING, _MOST_SWING, _CLEAR_OF_NOISE = 1e-3, 5e-3, 1000
_ATTEMPTS = 24  # a generator may jump in phase by any amount as it changes frequency
_SIGMAS = 4  # the worst of hundreds of averages is judged, so 95 % takes this many
_BAND = 0.05  # the response has settled once it stays this near its final value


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


@dataclass(frozen=True, eq=False, kw_only=True)
class StepResult(Result):
    """The outcome of `Step`.

    Attributes
    ----------
    responses
        The phase step's, then the frequency step's.
    fit
        After a failure, the loop that best explains the phase step; otherwise None.
    """

    experiment = "step"
    responses: tuple[StepResponse, ...] = ()
    fit: LoopFit | None = None


@dataclass(frozen=True, kw_only=True)
class Step(Experiment[StepResult]):
    """Step the reference's phase, then its frequency, and judge the output's whole course after each.

    Parameters
    ----------
    phase_step_s, frequency_step_ppm
        The sizes of the two steps. By default each stands clear of the noise, as far as the loop stays
        linear.
    masks
        Must be empty, since no mask applies.

    Raises
    ------
    BenchError
        If a setting is out of range.
    """

    phase_step_s: float | None = None
    frequency_step_ppm: float | None = None

    result_type = StepResult
    assumes_linear_loop = True

    def __post_init__(self) -> None:
        require_range("The phase step in seconds", self.phase_step_s, 1e-12, 1e3)
        require_range("The frequency step in ppm", self.frequency_step_ppm, 1e-6, 1e5)

    def plan(self, dut: Dut, bench: Bench) -> ExperimentPlan:
        self.require_generator(bench)
        bandwidth_hz = dut.bandwidth_hz
        frequency_source = stimulus.source_for_frequency_step(dut, bench, self._offset)
        per_period = 600 if bench.counter_class.capabilities.max_rate_hz > 1000 else 40
        wanted_hz = 1e9 if wraps_fast(dut) else per_period * bandwidth_hz
        purpose = f"The step of a {with_unit(bandwidth_hz, 'Hz')} loop"
        rate_hz = frequency_source.start_rate(wanted_hz, 5 * bandwidth_hz, purpose)
        linear_s = _swing(dut, float(rate_hz)) / (math.tau * bandwidth_hz)
        phase_source, step_s = stimulus.source_for_phase_step(dut, bench, self.phase_step_s, linear_s)
        if (offset := self._offset(frequency_source, float(rate_hz))) < frequency_source.least_frequency_step:
            raise BenchError(
                f"The generator's least step is {1e6 * frequency_source.least_frequency_step:.3g} ppm, and "
                f"this one is to be {1e6 * offset:.3g} ppm. Give a larger --frequency-step."
            )
        rest_s, period_s = dut.settling_s(2e-4), 1 / bandwidth_hz
        before_s = max(2.5 * period_s, 160 / float(rate_hz))
        after_s = max(3 * period_s, 1.5 * dut.settling_s(0.01))
        self._require_room(before_s + after_s, rate_hz, remedy="Use a wider loop.")

        def jumped(acquisition: Acquisition) -> bool:
            return _RecordedStep(dut, acquisition).jumped

        def run(session: BenchSession) -> list[Acquisition]:
            def procedure(record: Callable[..., None], size: float, recorder: Recorder) -> None:
                session.link.await_following()
                session.timer.wait(rest_s)
                record(session, recorder, size, (session.timer.slots(before_s), session.timer.slots(after_s)))

            phase = partial(procedure, phase_source.step_phase, step_s)
            frequency = partial(procedure, frequency_source.step_frequency, offset)
            return [
                session.acquire("phase-step", phase),
                session.acquire("frequency-step", frequency, attempts=_ATTEMPTS, invalid=jumped),
            ]

        duration_s = 2 * (rest_s + before_s + after_s + 2.5 * dut.monitor.gate_s)
        duration_s += 4 * stimulus.INPUT_READINGS / float(rate_hz)
        return ExperimentPlan(rate_hz, duration_s, run, frequency_source.notes or phase_source.notes)

    def _offset(self, source: stimulus.StimulusSource, rate_hz: float) -> float:
        """The size of the frequency step, as a fraction."""
        asked = 1e-6 * (self.frequency_step_ppm or 0)
        return asked or min(_swing(source.dut, rate_hz), source.largest_frequency_step(rate_hz))

    def judge(self, dut: Dut, acquisitions: list[Acquisition]) -> StepResult:
        steps = [_RecordedStep(dut, acquisition) for acquisition in acquisitions]
        responses = tuple(step.response() for step in steps)
        failed = any(response.verdict is Verdict.FAIL for response in responses)
        fit = steps[0].fit() if failed else None
        seen = acquisitions[0].span(AFTER).seen | acquisitions[1].span(AFTER).seen
        causes = []
        if steps[1].jumped:
            causes.append(
                "The generator's phase jumped too far each time that its frequency changed, or the board "
                "dropped the reference. Use a smaller --frequency-step, or a generator that stays in phase."
            )
        if failed and acquisitions[0].span(AFTER).seen & NOT_FOLLOWING:
            causes.append("No lock: the board dropped the reference at the phase step. Use a smaller one.")
        if failed and (seen & Status.SATURATED or any(step.swing > dut.frequency_limit for step in steps)):
            causes.append("Saturation: the tuning word reached its limit. Use a smaller step.")
        if failed and abs(responses[0].phase_step_s) < 4 * dut.input_resolution_s:
            causes.append("Dead zone: the step is only a few periods of the system clock. Use a larger one.")
        if fit:
            causes.append(fit.summary if causes else fit.cause)
        return StepResult(
            design=dut.design,
            checks=tuple(map(_check, responses)),
            causes=tuple(causes),
            claim=f"Both steps follow the prediction. After the phase step: {_figures_text(responses[0])}.",
            responses=responses,
            fit=fit,
        )


def _swing(dut: Dut, rate_hz: float) -> float:
    """The fractional swing in frequency to aim for: clear of the noise, yet linear and readable."""
    gain_per_s = math.tau * dut.bandwidth_hz
    return min(
        max(_CLEAR_OF_NOISE * dut.noise_s * gain_per_s, _USUAL_SWING),
        _MOST_SWING,
        stimulus.HEADROOM * dut.frequency_limit / 1.5,  # leaving room for overshoot
        dut.linear_range_s * gain_per_s,
        slope_to_follow(dut, rate_hz, dut.output_hz) / 2,
    )


class _RecordedStep:
    """Compares one recorded step with its prediction, `jump * step(t - t0) + offset * ramp(t - t0)`.

    The host knows only roughly when its command took effect, so the instant t0 is fitted.
    """

    def __init__(self, dut: Dut, acquisition: Acquisition) -> None:
        self._dut, self._acquisition = dut, acquisition
        self._offset = acquisition.facts.get("frequency_step", 0.0)
        self._gain_per_s = math.tau * dut.bandwidth_hz
        self._time_s, values_s = acquisition.edges(acquisition.span(BEFORE, AFTER))
        self._quiet = int(np.searchsorted(self._time_s, acquisition.span(BEFORE).stop * acquisition.tau0_s))
        if min(self._quiet, len(values_s) - self._quiet) < 8:
            raise DutError(f"The output gave almost no edges during the {acquisition.name}. Check its cable.")
        self._values_s = values_s - values_s[: self._quiet].mean()
        watched_s = self._time_s[-1] - self._time_s[self._quiet] + 3 * acquisition.tau0_s
        self._grid_s, self._step, self._ramp = dut.step_response(watched_s)
        self._applied_jump = stimulus.applied_jump(acquisition)
        self._began_s = self._find_beginning_s()
        self._jump_s, self._predicted_s = self._prediction(self._began_s)
        # About the largest fractional change that the step makes in the output's frequency.
        self.swing = abs(self._jump_s) * self._gain_per_s + self._offset

    @property
    def jumped(self) -> bool:
        """Whether the generator's own jump in phase was too large for a frequency step to be judged."""
        dut, acquisition = self._dut, self._acquisition
        if acquisition.span(AFTER).seen & NOT_FOLLOWING:
            return True
        most = min(0.9 * dut.frequency_limit, slope_to_follow(dut, float(acquisition.rate_hz), dut.output_hz))
        jump_s = abs(self._jump_s)
        too_far = self.swing > most or jump_s > 2 * dut.linear_range_s
        return too_far and jump_s * self._gain_per_s > 0.2 * self._offset

    def _prediction(self, began_s: float) -> tuple[float, Floats]:
        """The jump in the input's phase, and the output that should follow, if the step began then."""
        step, ramp = self._responses(began_s)
        if self._applied_jump:
            jump_s = self._applied_jump(began_s)
        elif self._offset:  # the jump was not measured, so it is fitted
            jump_s = float(np.sum(step * (self._values_s - self._offset * ramp)) / np.sum(step**2))
        else:  # the size is as set, but no generator's manual promises the direction
            jump_s = math.copysign(self._acquisition.facts["phase_step_s"], self._values_s[-1])
        return jump_s, jump_s * step + self._offset * ramp

    def _responses(self, began_s: float) -> tuple[Floats, Floats]:
        since_s = self._time_s - began_s
        return np.interp(since_s, self._grid_s, self._step), np.interp(since_s, self._grid_s, self._ramp)

    def _find_beginning_s(self) -> float:
        """When the first compare edge after the command came, by least squares on ever finer grids."""
        command, tau0_s = self._acquisition.span(COMMAND), self._acquisition.tau0_s
        low_s, high_s = (command.start - 1) * tau0_s, (command.stop + 1) * tau0_s + self._dut.period_s
        for _ in range(6):
            times_s = np.linspace(low_s, high_s, 11)
            best = int(np.argmin([np.sum((self._values_s - self._prediction(t)[1]) ** 2) for t in times_s]))
            low_s, high_s = times_s[max(best - 1, 0)], times_s[min(best + 1, 10)]
        return float(times_s[best])

    def _readings_in(self, time_constants: float) -> int:
        count = round(time_constants / self._gain_per_s / self._acquisition.tau0_s)
        return min(max(count, 1), self._quiet // 4)

    def response(self) -> StepResponse:
        jump_s, predicted_s, since_s = self._jump_s, self._predicted_s, self._time_s - self._began_s
        input_s = (since_s >= 0) * (jump_s + self._offset * since_s)
        share = self._dut.step_tolerance(self.swing)
        # The phase detector cannot tell apart phases within half a step of its time stamps.
        tolerance_s = share * float(abs(input_s - predicted_s).max()) + self._dut.input_resolution_s / 2
        for time_constants in (0.5, 1, 2, 4, 8):  # average no more than the noise calls for
            count = self._readings_in(time_constants)
            residual_s = running_mean(self._values_s - predicted_s, count)
            uncertainty_s = _SIGMAS * float(residual_s[: self._quiet - count + 1].std())
            if uncertainty_s < tolerance_s / 3:
                break
        deviation_s = float(abs(residual_s[self._quiet - count + 1 :]).max())
        verdict = within(deviation_s, uncertainty_s, tolerance_s)
        for time_constants in (0.25, 0.5, 1.0):  # smooth no more than the noise calls for
            count = self._readings_in(time_constants)
            time_s, level = self._level(self._values_s, count)
            expected_level = self._level(predicted_s, count)[1]
            steady = (time_s < 0) | (time_s > time_s[-1] / 2)
            if (noise := float((level - expected_level)[steady].std())) < _BAND / 10:
                break
        measured, expected = (_rise_overshoot_settling(time_s, each) for each in (level, expected_level))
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
            verdict=Verdict.INCONCLUSIVE if self._unusable(tolerance_s) else verdict,
            time_s=since_s,
            error_s=input_s - self._values_s,
            expected_error_s=input_s - predicted_s,
        )

    def _unusable(self, tolerance_s: float) -> bool:
        """A step shows nothing if it is not well above the tolerance, or the generator jumped too far."""
        size_s = abs(self._jump_s) + self._offset / self._gain_per_s
        return size_s < 10 * tolerance_s or bool(self._offset and self.jumped)

    def _level(self, values_s: Floats, count: int) -> tuple[Floats, Floats]:
        """Times, and the smoothed phase or frequency at them as a share of the step."""
        time_s, jump_s = running_mean(self._time_s - self._began_s, count), self._jump_s
        if not self._offset:
            return time_s, running_mean(values_s, count) / (jump_s or math.nan)
        phase_s = running_mean(values_s - jump_s * self._responses(self._began_s)[0], count)
        level = (phase_s[count:] - phase_s[:-count]) / (time_s[count:] - time_s[:-count]) / self._offset
        return (time_s[count:] + time_s[:-count]) / 2, level

    def fit(self) -> LoopFit | None:
        """Find the loop that best explains a phase step, from 40 instants spread evenly in log time.

        The residual from the prediction is added to the continuous response, which takes sampling out.
        """
        if not self._jump_s:
            return None
        count = self._readings_in(0.1)
        time_s = running_mean(self._time_s - self._began_s, count)
        residual = running_mean(self._values_s - self._predicted_s, count) / self._jump_s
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


def _figures_text(response: StepResponse) -> str:
    def time(value_s: float) -> str:
        return "never" if math.isnan(value_s) else times_text(value_s, digits=3)[0]

    return (
        f"rise {time(response.rise_s)} (predicted {time(response.expected_rise_s)}), overshoot "
        f"{100 * response.overshoot:.1f} ± {100 * response.overshoot_uncertainty:.1f} % "
        f"({100 * response.expected_overshoot:.1f} %), settling "
        f"{time(response.settling_s)} ({time(response.expected_settling_s)})"
    )


def _check(response: StepResponse) -> Check:
    ppm = response.frequency_step_ppm
    size = f"{ppm:.4g} ppm" if ppm else with_unit(response.phase_step_s, "s")
    figures_s = (response.deviation_s, response.uncertainty_s, response.tolerance_s)
    deviation, uncertainty, tolerance = times_text(*figures_s, digits=3)
    detail = f"{size}: at most {deviation} ± {uncertainty} from the prediction, of {tolerance} allowed"
    return Check(f"{response.kind} step", response.verdict, f"{detail}; {_figures_text(response)}.")
