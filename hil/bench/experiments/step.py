"""Steps in the reference's phase and frequency."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import ClassVar

from hil.bench.benchfile import Bench
from hil.bench.errors import BenchError, require_range
from hil.bench.experiments.base import Experiment, Plan
from hil.bench.experiments.fitting import Fit
from hil.bench.experiments.step_response import AFTER, Stepped, StepResponse
from hil.bench.experiments.step_takes import INPUT_READINGS, Times, frequency_step, phase_step, ramp
from hil.bench.experiments.sweep import BY_REGISTER, FREQUENCY_STEP_HZ, can_write_each_edge
from hil.bench.rates import rate_of_each_edge, require_rate, start_rate
from hil.bench.results import Check, Result
from hil.bench.rig import Rig
from hil.bench.takes import ASTRAY, Take
from hil.bench.target import HEADROOM, Target
from hil.common.units import with_unit
from hil.timing import Verdict
from rtl.host.registers import Status

# A swing in frequency changes the update rate, and so the gains, by as much. The larger is for a wide loop.
_USUAL_SWING, _MOST_SWING = 1e-3, 5e-3
_CLEAR_OF_NOISE = 1000
_ATTEMPTS = 24  # a generator may jump in phase by any amount as it changes frequency
_STEP_DEG = 0.1


@dataclass(frozen=True, eq=False, kw_only=True)
class StepResult(Result):
    experiment: ClassVar[str] = "step"
    responses: tuple[StepResponse, ...] = ()
    fit: Fit | None = None


@dataclass(frozen=True, kw_only=True)
class Step(Experiment[StepResult]):
    """Step the reference's phase, then its frequency, and judge the output's whole course after each."""

    phase_step_s: float | None = None
    frequency_step_ppm: float | None = None
    """By default each is as large as keeps the loop linear."""

    result_type = StepResult
    _linear = True

    def __post_init__(self) -> None:
        require_range("The phase step in seconds", self.phase_step_s, 1e-12, 1e3)
        require_range("The frequency step in ppm", self.frequency_step_ppm, 1e-6, 1e5)

    def _plan(self, target: Target, bench: Bench) -> Plan:
        self._generator(bench)
        asked = 1e-6 * (self.frequency_step_ppm or 0)
        ramp_by_register = can_write_each_edge(target) and _too_coarse(target, asked)
        rate_hz = _rate_hz(target, bench, every_edge=ramp_by_register)
        swing = _swing(target, float(rate_hz))
        linear_s = swing / (math.tau * target.bandwidth_hz)
        degrees = self._degrees(target, linear_s)
        offset = asked or (swing if ramp_by_register else min(swing, _input_swing(target, float(rate_hz))))
        if not ramp_by_register and offset < (least := FREQUENCY_STEP_HZ / target.reference_hz):
            raise BenchError(
                f"The generator's least step is {1e6 * least:.3g} ppm, and this one is to be "
                f"{1e6 * offset:.3g} ppm. Give a larger --frequency-step."
            )
        times = Times.of(target, float(rate_hz))
        self._require_room(times.before_s + times.after_s, rate_hz, remedy="Use a wider loop.")

        def run(rig: Rig) -> list[Take]:
            phase = partial(phase_step, rig, times, degrees, self.phase_step_s or linear_s)
            frequency = partial(ramp if ramp_by_register else frequency_step, rig, times, offset)
            return [
                rig.take("phase-step", phase),
                rig.take(
                    "frequency-step",
                    frequency,
                    attempts=_ATTEMPTS,
                    spoilt=lambda t: Stepped(target, t).jumped,
                ),
            ]

        notes = (BY_REGISTER,) if ramp_by_register else () if degrees else (_STEP_BY_REGISTER,)
        duration_s = 2 * (times.rest_s + times.before_s + times.after_s + 2.5 * target.gate_s)
        return Plan(rate_hz, duration_s + 4 * INPUT_READINGS / float(rate_hz), run, notes)

    def _degrees(self, target: Target, linear_s: float) -> float:
        """The generator's phase step, or zero if the phase-offset register must make it."""
        reference_hz = float(target.reference_hz)
        monitor_s = HEADROOM * min(target.window_s, target.accepted_offset * (target.gate_s or 1))
        input_s = min(linear_s, 0.125 / reference_hz, monitor_s)
        steps = math.floor((self.phase_step_s or input_s) * reference_hz * 360 / _STEP_DEG + 1e-6)
        possible = 0 < steps * _STEP_DEG <= 90
        too_small = not self.phase_step_s and input_s < min(100 * target.noise_s, linear_s / 2)
        if target.core and (too_small or not possible):
            return 0.0
        if not possible:
            raise BenchError(
                f"The generator steps this reference by {with_unit(_STEP_DEG / 360 / reference_hz, 's')} to "
                f"{with_unit(0.25 / reference_hz, 's')}. Give a --phase-step in that range."
            )
        return steps * _STEP_DEG

    def _judge(self, target: Target, takes: list[Take]) -> StepResult:
        steps = [Stepped(target, take) for take in takes]
        responses = tuple(step.response() for step in steps)
        failed = any(response.verdict is Verdict.FAIL for response in responses)
        fit = steps[0].fit() if failed else None
        seen = takes[0].span(AFTER).seen | takes[1].span(AFTER).seen
        causes = []
        if steps[1].jumped:
            causes.append(
                "The generator's phase jumped too far each time that its frequency changed, or the board "
                "dropped the reference. Use a smaller --frequency-step, or a generator that stays in phase."
            )
        if failed and takes[0].span(AFTER).seen & ASTRAY:
            causes.append("No lock: the board dropped the reference at the phase step. Use a smaller one.")
        if failed and (seen & Status.SATURATED or any(step.saturates for step in steps)):
            causes.append("Saturation: the tuning word reached its limit. Use a smaller step.")
        if failed and abs(responses[0].phase_step_s) < 4 * target.clock_s:
            causes.append("Dead zone: the step is only a few periods of the system clock. Use a larger one.")
        if fit:
            causes.append(fit.summary if causes else fit.cause)
        first = responses[0]
        return StepResult(
            design=target.design,
            checks=tuple(map(_check, responses)),
            causes=tuple(causes),
            claim=f"Both steps follow the prediction. After the phase step: {_figures(first)}.",
            responses=responses,
            fit=fit,
        )


_STEP_BY_REGISTER = (
    "The generator cannot step this reference by a useful amount, so the phase step was written to the "
    "phase-offset register. It did not pass through the reference input."
)


def _swing(target: Target, rate_hz: float) -> float:
    """The change in the output's frequency to aim for: clear of the noise, linear, and within sight."""
    gain_per_s = math.tau * target.bandwidth_hz
    return min(
        max(_CLEAR_OF_NOISE * target.noise_s * gain_per_s, _USUAL_SWING),
        _MOST_SWING,
        HEADROOM * target.frequency_limit / 1.5,  # leaving room for overshoot
        target.linear_range_s * gain_per_s,
        target.slope_to_follow(rate_hz, target.output_hz) / 2,
    )


def _input_swing(target: Target, rate_hz: float) -> float:
    """The most that the reference's frequency may change, for the board and the counter to follow it."""
    accepted = min(target.accepted_offset, target.window_s * float(target.reference_hz))
    return min(HEADROOM * accepted, target.slope_to_follow(rate_hz, target.reference_hz))


def _too_coarse(target: Target, asked: float) -> bool:
    """Whether the generator's least step in frequency is too large."""
    rate_hz = float(target.compare_hz) / 2
    offset = asked or min(_swing(target, rate_hz), _input_swing(target, rate_hz))
    return offset * target.reference_hz < FREQUENCY_STEP_HZ


def _rate_hz(target: Target, bench: Bench, *, every_edge: bool) -> Fraction:
    if every_edge:
        return rate_of_each_edge(target, bench)
    bandwidth_hz = target.bandwidth_hz
    wanted_hz = (600 if bench.counter_class.capabilities.max_rate_hz > 1000 else 40) * bandwidth_hz
    rate_hz = start_rate(target, bench, 1e9 if target.wraps_fast else wanted_hz)
    require_rate(bench, rate_hz, 5 * bandwidth_hz, f"The step of a {with_unit(bandwidth_hz, 'Hz')} loop")
    return rate_hz


def _figures(response: StepResponse) -> str:
    def time(value_s: float) -> str:
        return "never" if math.isnan(value_s) else with_unit(float(f"{value_s:.3g}"), "s")

    return (
        f"rise {time(response.rise_s)} (predicted {time(response.expected_rise_s)}), overshoot "
        f"{100 * response.overshoot:.1f} ± {100 * response.overshoot_uncertainty:.1f} % "
        f"({100 * response.expected_overshoot:.1f} %), settling "
        f"{time(response.settling_s)} ({time(response.expected_settling_s)})"
    )


def _check(response: StepResponse) -> Check:
    size = (
        f"{response.frequency_step_ppm:.4g} ppm"
        if response.frequency_step_ppm
        else with_unit(response.phase_step_s, "s")
    )
    deviation, doubt, tolerance = (
        with_unit(float(f"{value_s:.3g}"), "s")
        for value_s in (response.deviation_s, response.uncertainty_s, response.tolerance_s)
    )
    detail = f"{size}: at most {deviation} ± {doubt} from the prediction, of {tolerance} allowed"
    return Check(f"{response.kind} step", response.verdict, f"{detail}; {_figures(response)}.")
