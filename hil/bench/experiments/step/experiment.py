"""Plans and records the two steps, and gives the verdict on both."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from hil.bench import stimulus
from hil.bench.acquisition import Acquisition, Recorder
from hil.bench.benchfile import Bench
from hil.bench.board import NOT_FOLLOWING
from hil.bench.dut import Dut
from hil.bench.errors import BenchError, require_range
from hil.bench.estimation import sensitivity
from hil.bench.estimation.loop_fit import LoopFit
from hil.bench.experiments.base import Experiment, ExperimentPlan
from hil.bench.experiments.step.response import RecordedStep, StepResponse
from hil.bench.experiments.step.sizes import (
    largest_swing,
    readable_swing,
    require_power,
    usual_swing,
)
from hil.bench.rates import wraps_fast
from hil.bench.results import Check, Result, times_text
from hil.bench.session import BenchSession
from hil.common.units import with_unit
from hil.timing import Verdict
from rtl import Status

_ATTEMPTS = 24  # a generator may jump in phase by any amount as it changes frequency
_DEAD_STEPS = 4  # in a step of fewer steps of the input resolution, rounding is an eighth of it or more
_WORTH_ADVISING, _MOST_ADVISED = 1.5, 10.0  # the factors by which advice enlarges the steps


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
        swing = usual_swing(dut, float(rate_hz))
        linear_s = swing / (math.tau * bandwidth_hz)
        phase_source, step_s = stimulus.source_for_phase_step(dut, bench, self.phase_step_s, linear_s)
        if (offset := self._offset(frequency_source, float(rate_hz))) < frequency_source.least_frequency_step:
            raise BenchError(
                f"The generator's least step is {1e6 * frequency_source.least_frequency_step:.3g} ppm, and "
                f"this one is to be {1e6 * offset:.3g} ppm. Give a larger --frequency-step."
            )
        self._require_readable(dut, float(rate_hz), step_s, offset)
        if not (self.phase_step_s or self.frequency_step_ppm):
            require_power(dut, step_s, offset)
        rest_s, period_s = dut.settling_s(2e-4), 1 / bandwidth_hz
        before_s = max(2.5 * period_s, 160 / float(rate_hz))
        after_s = max(3 * period_s, 1.5 * dut.settling_s(0.01))
        self._require_room(before_s + after_s, rate_hz, remedy="Use a wider loop.")

        def jumped(acquisition: Acquisition) -> bool:
            return RecordedStep(dut, acquisition).jumped

        def run(session: BenchSession) -> list[Acquisition]:
            note = stimulus.note_offset(session)

            def procedure(record: Callable[..., None], size: float, recorder: Recorder) -> None:
                note(recorder)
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
        return asked or min(usual_swing(source.dut, rate_hz), source.largest_frequency_step(rate_hz))

    def _require_readable(self, dut: Dut, rate_hz: float, step_s: float, offset: float) -> None:
        most, gain_per_s = readable_swing(dut, rate_hz), math.tau * dut.bandwidth_hz
        wrap = "The readings wrap around, and cannot follow so large a step. Keep"
        if step_s * gain_per_s > most:
            raise BenchError(f"{wrap} --phase-step under {most / gain_per_s:.2g}, or leave it out.")
        if offset > most:
            raise BenchError(f"{wrap} --frequency-step under {1e6 * most:.2g}, or leave it out.")

    def judge(self, dut: Dut, acquisitions: list[Acquisition]) -> StepResult:
        steps = [RecordedStep(dut, acquisition) for acquisition in acquisitions]
        responses = tuple(step.response() for step in steps)
        # A step that could show nothing is no check of the device, so long as the other could.
        judged = [step for step in steps if not step.blind] or steps
        notes = [
            f"The {step.kind} step is not judged. {step.why_undecided}"
            for step in steps
            if step not in judged
        ]
        verdict = Verdict.of_all(step.verdict for step in judged)
        fit = steps[0].fit() if verdict is Verdict.FAIL else None
        causes: list[str] = []
        advice: dict[str, Any] = {}
        if verdict is Verdict.FAIL:
            causes = _faults(dut, [steps[0], *(step for step in steps[1:] if not step.jumped)])
            if steps[0].verdict is not Verdict.FAIL and not causes:  # so its fit is no cause
                causes.append(
                    "Only the frequency step fails: the loop's slow part is wrong, or it met a limit."
                )
            causes += [fit.summary if causes else fit.cause] if fit else []
        elif verdict is Verdict.INCONCLUSIVE:
            undecided = [step for step in judged if step.verdict is not Verdict.PASS]
            causes = list(dict.fromkeys(step.why_undecided for step in undecided))
            if not (advice := _larger(dut, [step for step in undecided if not step.jumped])):
                causes.append("No larger step suits this loop, but `measure transfer` averages for longer.")
            elif dut.external:
                causes.append("Take larger steps, if your PLL can follow them.")
        usable = [step for step in steps if not step.jumped]
        defects = sensitivity.loop_defects(dut, lambda loop: any(step.fails(loop) for step in usable))
        shown = [response for step, response in zip(steps, responses, strict=True) if step in judged]
        subject = "Both steps follow" if len(shown) > 1 else f"The {shown[0].kind} step follows"
        return StepResult(
            design=dut.design,
            checks=tuple(map(_check, shown)),
            causes=tuple(causes),
            notes=tuple(notes),
            claim=f"{subject} the prediction. After the {shown[0].kind} step: {_figures_text(shown[0])}.",
            sensitivity=(*defects, sensitivity.LIMITS_UNSEEN, sensitivity.DELAY_UNSEEN),
            advice=advice,
            responses=responses,
            fit=fit,
        )


def _larger(dut: Dut, undecided: list[RecordedStep]) -> dict[str, Any]:
    """Larger sizes for those of the steps that can grow."""
    advice, gain_per_s = {}, math.tau * dut.bandwidth_hz
    for step in undecided:
        most = largest_swing(dut, step.rate_hz)
        if dut.external and not dut.design.settings.loop.frequency_limit_ppm:  # so the limit is only assumed
            most = min(_MOST_ADVISED * step.own_swing, largest_swing(dut, step.rate_hz, limit=math.inf))
        most = min(most, step.largest_accepted)
        larger = most / (step.own_swing or math.nan) / _WORTH_ADVISING  # with something to spare
        weak = sensitivity.bandwidth_defect(dut.design.continuous, partial(step.fails, larger=larger))
        if larger >= 1 and weak.size <= sensitivity.WEAKEST:
            name, size = (
                ("frequency_step_ppm", 1e6 * most) if step.offset else ("phase_step_s", most / gain_per_s)
            )
            advice[name] = float(f"{0.95 * size:.2g}")  # so that rounding cannot take it beyond the limit
    return advice


def _faults(dut: Dut, steps: list[RecordedStep]) -> list[str]:
    """What went wrong on the bench in a run that failed."""
    causes = []
    if steps[0].seen & NOT_FOLLOWING:
        causes.append("No lock: the board dropped the reference at the phase step. Use a smaller one.")
    if any(step.seen & Status.SATURATED or step.swing > dut.frequency_limit for step in steps):
        causes.append("Saturation: the tuning word reached its limit. Use a smaller step.")
    if abs(steps[0].jump_s) < _DEAD_STEPS * dut.input_resolution_s:
        causes.append("Dead zone: the step is only a few periods of the system clock. Use a larger one.")
    if not steps[0].followed:
        causes.append(
            "The output left the prediction faster than the readings, which wrap around, could follow. "
            "`measure transfer` fits its loop."
        )
    return causes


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
    figures = f"{deviation} ± {uncertainty} off its course", "", tolerance
    return Check(f"{response.kind} step", response.verdict, f"{detail}; {_figures_text(response)}.", *figures)
