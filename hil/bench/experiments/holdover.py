"""Holdover: the output's drift with no reference, and its recovery."""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy.special import stdtrit

from hil.bench.acquisition import BEFORE, COMMAND, INPUT, Acquisition, Recorder, assemble
from hil.bench.benchfile import Bench
from hil.bench.board import NOT_FOLLOWING
from hil.bench.dut import Dut
from hil.bench.dut_link import OFFSET_SLOTS
from hil.bench.errors import BenchError, DutError, require_range, undoing
from hil.bench.estimation.model_runs import OutputModel
from hil.bench.estimation.recovery import Recovery, locked_noise_s, taking_up_s
from hil.bench.estimation.scatter import (
    FALSE_ALARM,
    REDDEST_FREEDOM,
    SIGMAS,
    factor_text,
    least_noise,
    readings_check,
    rms_factor,
    tdev_gain,
)
from hil.bench.experiments.base import Experiment, ExperimentPlan
from hil.bench.rates import start_rate
from hil.bench.results import NOT_LISTED, Check, Defect, Result, holds, times_text
from hil.bench.session import REFERENCE, BenchSession
from hil.common.arrays import Floats
from hil.common.units import DAY_S, PPM, rounded_up, with_unit
from hil.fixed import Source, Stimulus
from hil.timing import MaskResult, Quantity, Record, Verdict, detrend, statistic
from hil.timing.record import bridged
from rtl import LockState, Status

_AWAY, _RETURN, _RECOVERY, _FINAL, _BYPASS = "holdover", "return", "recovery", "final", "bypass"
_RUNS, _MODEL_UPDATES = 8, 1.5e6
# One more run lies this many standard deviations from the mean of the others with the chance `FALSE_ALARM`.
_SPREADS = float(stdtrit(_RUNS - 1, 1 - FALSE_ALARM / 2)) * math.sqrt(1 + 1 / _RUNS)
_TAUS_IN_HOLDOVER = 24  # a longer tau shows frequency noise better, but this one is still known to a fifth
_FEWEST_READINGS = 3  # that a parabola takes
_LEAST_AGE = 1.5  # in windows, of the middle of the held average: it ended at least one window ago
_LONGEST_SLEW = 4  # times the holdover, so that the slew does not make up nearly all of the run
_REFERENCE_READINGS = 100  # their mean has a tenth of the reference's jitter
_OVER_TIME = (Quantity.PHASE_ERROR, Quantity.MTIE)
_STATES_CAUSE = "The board misses a state of holdover. Check that nothing else feeds it a reference."
_DRIFT_CAUSE = "The oscillator drifts more than [noise.oscillator] says, or the averaging window is shorter."
_SPREAD_CAUSE = "The oscillator is noisier than [noise.oscillator] says."
_KEEPING_CAUSE = "The output moves as the reference returns, though [holdover] recovers by build-out."
_RETURNING_CAUSE = "The output does not return to the reference's phase, though [holdover] says to slew."
_SLOPE_CAUSE = "The output jumps as the reference returns, or slews faster than [holdover] allows."


@dataclass(frozen=True, eq=False, kw_only=True)
class HoldoverResult(Result):
    """The outcome of `Holdover`.

    Attributes
    ----------
    seconds
        How long the reference was away.
    drift_s, uncertainty_s
        The time error gathered by the end of that, and its uncertainty at about 95 %.
    frequency_error_ppm
        The mean frequency error in holdover.
    time_s
        The time of each reading, from the loss of the reference.
    time_error_s
        The output's time error at those times, from its mean before the loss.
    allowed_s
        The bound on it, which is the size of the model's mean and a multiple of its spread. It is NaN
        where there is none.
    """

    experiment = "holdover"
    seconds: float = math.nan
    drift_s: float = math.nan
    uncertainty_s: float = math.nan
    frequency_error_ppm: float = math.nan
    time_s: Floats = field(default_factory=lambda: np.empty(0), metadata=NOT_LISTED, repr=False)
    time_error_s: Floats = field(default_factory=lambda: np.empty(0), metadata=NOT_LISTED, repr=False)
    allowed_s: Floats = field(default_factory=lambda: np.empty(0), metadata=NOT_LISTED, repr=False)


@dataclass(frozen=True, kw_only=True)
class Holdover(Experiment[HoldoverResult]):
    """Switch the reference off and on again, and judge the states, the drift and the recovery.

    Parameters
    ----------
    seconds
        How long the reference is away. By default it is a minute, or longer if four averaging windows or the
        masks need that.
    masks
        Names of built-in masks, or paths of mask files, that limit the drift. An external PLL needs one.

    Raises
    ------
    BenchError
        If a setting is out of range.
    """

    seconds: float | None = None

    result_type = HoldoverResult
    mask_quantities = (Quantity.PHASE_ERROR, Quantity.FREQUENCY_OFFSET, Quantity.MTIE)

    def __post_init__(self) -> None:
        require_range("The length in seconds", self.seconds, 1e-3, 30 * 86_400)

    def plan(self, dut: Dut, bench: Bench) -> ExperimentPlan:
        self.require_generator(bench)
        if not dut.external:
            if not dut.averaging_s:
                raise BenchError(f"{dut.design.name} has no holdover. Add a [holdover] table to it.")
        elif not self.masks:
            raise BenchError(
                "No model predicts an external PLL's holdover. Give a --mask to judge it against."
            )
        rate_hz = start_rate(dut, bench, min(max(30 * dut.bandwidth_hz, 1), 100))
        seconds = max(self.seconds or max(60, 4 * dut.averaging_s, self._for_masks_s()), float(8 / rate_hz))
        procedure = partial(_away_and_back, seconds, float(rate_hz))

        def run(session: BenchSession) -> list[Acquisition]:
            return [session.acquire("holdover", partial(procedure, session), timed=False)]

        recording_s = seconds + 3 * _watch_s(dut, float(rate_hz)) + _slewing_forecast_s(dut, seconds)
        self._require_room(recording_s, rate_hz)
        return ExperimentPlan(rate_hz, _steady_s(dut) + recording_s + float(OFFSET_SLOTS / rate_hz), run)

    def judge(self, dut: Dut, acquisitions: list[Acquisition]) -> HoldoverResult:
        (acquisition,) = acquisitions
        course = _Course.of(acquisition)
        values_s, tau0_s, lost = course.values_s, acquisition.tau0_s, course.lost
        held_s = bridged(values_s[lost : course.back])
        count = max(min(len(held_s) // 100, 50), 1)  # to average at the end: too few to lag behind the drift
        seconds, drift_s = len(held_s) * tau0_s, float(held_s[-count:].mean())
        findings, allowed_s = _Findings(), np.full(len(values_s), np.nan)
        findings.add(readings_check("output", int(np.isnan(values_s[lost : course.back]).sum()), len(held_s)))
        masks = self.judge_masks(acquisition.record(acquisition.span(COMMAND, _AWAY)))
        if dut.external:
            findings.sensitivity += [
                _least_drift(*_mask_bound_s(masks), window_s=0.0),
                Defect("recovery", math.inf, "A wrong state or recovery, which only a pllbench board shows."),
            ]
        else:
            findings.add(_states(acquisition), _STATES_CAUSE)
            bound_s = _judge_drift(findings, dut, acquisition, course)
            allowed_s[lost : lost + len(bound_s)] = bound_s
            _judge_recovery(findings, dut, acquisition, course)
        result = HoldoverResult(
            design=dut.design,
            checks=tuple(findings.checks),
            masks=masks,
            causes=tuple(findings.causes),
            notes=tuple(findings.notes),
            claim=f"In {with_unit(seconds, 's')} of holdover the output moved by {with_unit(drift_s, 's')}.",
            sensitivity=tuple(findings.sensitivity),
            seconds=seconds,
            drift_s=drift_s,
            uncertainty_s=2 * float(np.nanstd(values_s[:lost])) * math.sqrt(1 / count + 1 / lost),
            frequency_error_ppm=1e6 * drift_s / seconds,
            time_s=(np.arange(len(values_s), dtype=np.float64) - lost) * tau0_s,
            time_error_s=values_s,
            allowed_s=allowed_s,
        )
        if result.verdict is Verdict.INCONCLUSIVE and seconds < self._for_masks_s():
            return replace(result, advice={"seconds": rounded_up(self._for_masks_s())})
        return result

    def _for_masks_s(self) -> float:
        """Twice the masks' last corner, so that the piece beyond it is judged too."""
        return 2 * self._longest_corner_s(*_OVER_TIME)


@dataclass(frozen=True)
class _Course:
    """The output's time error from its mean in lock, and the slots at which the reference went and came."""

    values_s: Floats
    lost: int
    back: int
    tau0_s: float

    @classmethod
    def of(cls, acquisition: Acquisition) -> "_Course":
        whole, away = acquisition.span(BEFORE, _AWAY, _RECOVERY, _FINAL), acquisition.span(COMMAND, _AWAY)
        values_s, lost, back = (
            acquisition.time_error_s(whole),
            away.start - whole.start,
            away.stop - whole.start,
        )
        if np.isfinite(values_s[lost:back]).sum() < 4 or np.isnan(values_s[:lost]).all():
            raise DutError("The output stops when the reference does, so there is no holdover.")
        return cls(values_s - np.nanmean(values_s[:lost]), lost, back, acquisition.tau0_s)

    @property
    def held_s(self) -> Floats:
        return bridged(self.values_s[self.lost : self.back])

    def recovery(self, dut: Dut) -> Recovery:
        return Recovery.after(dut, self.values_s[: self.lost], self.held_s, self.tau0_s)


@dataclass
class _Findings:
    """The parts of the result, as they are gathered."""

    checks: list[Check] = field(default_factory=list)
    causes: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    sensitivity: list[Defect] = field(default_factory=list)

    def add(self, check: Check, cause: str = "") -> None:
        self.checks.append(check)
        if check.verdict is Verdict.FAIL:
            self.causes.append(cause)

    def add_if_shown(self, check: Check, cause: str, least: Defect, error_s: float) -> None:
        """Add a check of the recovery from this error. One that could not have failed becomes a note."""
        self.sensitivity.append(least)
        if math.isfinite(least.size) or check.verdict is Verdict.FAIL:
            self.add(check, cause)
        else:
            (error,) = times_text(error_s, digits=3)
            self.notes.append(
                f"The {check.name} was not judged: an error of {error} is too small to show it."
            )


def _steady_s(dut: Dut) -> float:
    """How long after lock until its transient has gone from the holdover average too."""
    return dut.settled_s + 3 * dut.averaging_s


def _watch_s(dut: Dut, rate_hz: float) -> float:
    """How long it takes for a change of state to show in the status and in the output."""
    return max(3 * dut.monitor.gate_s + 2 * dut.dwell_s, 3 / dut.bandwidth_hz, 32 / rate_hz)


def _slewing_forecast_s(dut: Dut, seconds: float) -> float:
    """About how long a slewed recovery takes, with the oscillator's drift as designed."""
    if not dut.recovery_slope:
        return 0.0
    time_s = np.linspace(0, seconds, 1000)
    held_s = Source.of(dut.design, "oscillator").clock.mean_time_error_s(time_s)
    recovery = Recovery.after(dut, np.zeros(1), held_s, time_s[1])
    return recovery.error_s(held_s[-1], _LONGEST_SLEW * seconds) / recovery.ramp + dut.settled_s


def _wrapped_s(dut: Dut, value_s: float) -> float:
    """A time error less its whole output cycles."""
    return math.remainder(value_s, float(1 / dut.output_hz))


def _away_and_back(seconds: float, rate_hz: float, session: BenchSession, recorder: Recorder) -> None:
    dut, link, slots = session.dut, session.link, session.timer.slots
    reference, watch_s = partial(session.generator.set_output, REFERENCE), _watch_s(dut, rate_hz)

    def read_reference() -> None:
        recorder.act(_BYPASS, lambda: link.set_bypass(True))
        recorder.record(INPUT, min(slots(watch_s), _REFERENCE_READINGS))
        recorder.act(_BYPASS, lambda: link.set_bypass(False))

    session.timer.wait(_steady_s(dut))
    if not link.await_status(Status.HOLDOVER_ACQUIRED, Status(0), 2 * dut.averaging_s):
        raise DutError("The board never has a holdover frequency ready. Is it built with [holdover]?")
    recorder.note(offset_ppm=link.offset_ppm())
    if dut.recovery_slope:
        read_reference()
    recorder.record(BEFORE, slots(watch_s))
    with undoing(lambda: reference(True)):
        recorder.act(COMMAND, lambda: reference(False))
        recorder.record(_AWAY, slots(seconds))
        slewing_s = 0.0 if dut.external else _cause_error(session, recorder, _LONGEST_SLEW * seconds)
        recorder.act(_RETURN, lambda: reference(True))
    if slewing_s:
        recorder.record(_RECOVERY, slots(slewing_s))
    for _ in range(math.ceil(dut.lock_limit_s / watch_s)):
        recorder.record(_RECOVERY, slots(watch_s))
        if link.await_status(Status.LOCKED, NOT_FOLLOWING, 0):
            break
    if dut.recovery_slope:
        recorder.record(_RECOVERY, slots(dut.settled_s))
    recorder.record(_FINAL, slots(watch_s))
    if dut.recovery_slope:
        read_reference()


def _cause_error(session: BenchSession, recorder: Recorder, longest_s: float) -> float:
    """Leave the core an error that is fit to recover from, and return how long it will take to slew back.

    While the loop is open, a change of the phase offset is the same to it as time error that it has gathered.
    Unlike a phase step of the generator, it is exact at any size.
    """
    dut, board = session.dut, session.board
    course = _Course.of(assemble("holdover", recorder.blocks, session.settings, recorder.marks, False))
    recovery, gathered_s = course.recovery(dut), _wrapped_s(dut, course.held_s[-1])
    error_s, found_s = recovery.error_s(gathered_s, longest_s), board.phase_offset_s()
    offset_s = gathered_s - math.copysign(error_s, gathered_s)
    recorder.note(phase_offset_s=board.set_phase_offset(found_s + offset_s) - found_s)
    if not recovery.ramp:
        return 0.0
    return taking_up_s(dut) + min(error_s + recovery.slack_s, 0.5 / float(dut.output_hz)) / recovery.ramp


def _states(acquisition: Acquisition) -> Check:
    parts = ((BEFORE,), (_AWAY,), (_RECOVERY, _FINAL))
    found = ", then ".join(LockState.of(acquisition.span(*labels).last) for labels in parts)
    wanted = ", then ".join([LockState.LOCKED_HO_ACQ, LockState.HOLDOVER, LockState.LOCKED_HO_ACQ])
    return holds("states", found == wanted, f"{found}.", measured=found, predicted=wanted, allowed=wanted)


def _model_runs_s(dut: Dut, acquisition: Acquisition, slots: int) -> Floats:
    """The time error that the model gathers, in a row for each run. They are shorter if that costs too much.

    The runs lose the reference at evenly spread places in an averaging window.
    """
    model = OutputModel(dut, acquisition.facts["offset_ppm"], budget=_MODEL_UPDATES)
    start_s, tau0_s = model.locked_s + _steady_s(dut), acquisition.tau0_s
    slots = min(slots, int(model.room_s(start_s + dut.averaging_s) / tau0_s))
    runs_s = np.empty((_RUNS, slots))
    for run in range(_RUNS if slots else 0):
        lost_s = start_s + dut.averaging_s * run / _RUNS
        outage = Stimulus(outage_s=(lost_s, lost_s + 2 * (slots + 2) * tau0_s))
        runs_s[run] = model.output_s(lost_s, slots, tau0_s, seed=run, references=(outage, None))
    return runs_s - runs_s[:, :1]


def _judge_drift(findings: _Findings, dut: Dut, acquisition: Acquisition, course: _Course) -> Floats:
    """Judge the time error and the noise in holdover against the model, and return the bound on the first.

    The bound is the size of the model's mean, which may go either way, and a multiple of its spread.
    """
    held_s, tau0_s = course.held_s, course.tau0_s
    runs_s = _model_runs_s(dut, acquisition, len(held_s))
    if (slots := runs_s.shape[1]) < _FEWEST_READINGS:
        detail = "The model cannot be run for long enough to predict it, as a replayed capture is too short."
        findings.add(Check("drift", Verdict.INCONCLUSIVE, detail))
        findings.sensitivity.append(_least_drift(np.empty(0), np.empty(0), dut.averaging_s))
        return np.empty(0)
    if slots < len(held_s):
        findings.notes.append(f"The model was run for the first {with_unit(slots * tau0_s, 's')} only.")
    time_s, mean_s = np.arange(slots, dtype=np.float64) * tau0_s, runs_s.mean(axis=0)
    spread_s = np.maximum.accumulate(runs_s.std(axis=0, ddof=1))
    # Time stamps are rounded, so even with no noise the average can be out by one step in each window.
    steps_s = dut.input_resolution_s * (1 + time_s / dut.averaging_s) + dut.output_resolution_s
    noise_s = SIGMAS * locked_noise_s(dut, course.values_s[: course.lost])
    bound_s = abs(mean_s) + _SPREADS * spread_s + steps_s + noise_s
    shares = abs(held_s[:slots]) / bound_s
    worst = int(np.argmax(shares)) if shares.max() > 1 else -1
    moved, when, mean, spread, allowed = times_text(
        *(each[worst] for each in (held_s[:slots], time_s, mean_s, spread_s, bound_s)), digits=3
    )
    detail = (
        f"After {when} the output has moved by {moved}, of {allowed} allowed. The model's mean is {mean}, "
        f"and its spread {spread}."
    )
    figures = {"measured": moved, "predicted": f"{mean} ± {spread}", "allowed": f"± {allowed}"}
    findings.add(holds("drift", shares.max() <= 1, detail, **figures), _DRIFT_CAUSE)
    findings.sensitivity.append(_least_drift(time_s, bound_s, dut.averaging_s))
    _judge_spread(findings, dut, held_s[:slots], runs_s, tau0_s)
    return bound_s


def _judge_spread(findings: _Findings, dut: Dut, held_s: Floats, runs_s: Floats, tau0_s: float) -> None:
    """Judge the noise about the parabola of the drift, by its TDEV, so that a large drift cannot hide it."""
    tau_s = max(len(held_s) // _TAUS_IN_HOLDOVER, 1) * tau0_s
    if (freedom := REDDEST_FREEDOM * (len(held_s) * tau0_s / tau_s - _FEWEST_READINGS)) < 1:
        findings.sensitivity.append(Defect("noise", math.inf, "A noisy oscillator, in so short a holdover."))
        return

    def tdev_s(values_s: Floats) -> float:
        return float(statistic(detrend(Record(values_s, tau0_s), "drift"), "tdev", taus=[tau_s]).value[0])

    value_s, expected_s = tdev_s(held_s), math.sqrt(np.mean([tdev_s(run_s) ** 2 for run_s in runs_s]))
    # The NCO's steps, or the DAC's, make a sawtooth that the held frequency may alias to any tau.
    step_s = dut.output_resolution_s if dut.has_nco else dut.design.hardware.scales.tuning_step * dut.period_s
    gain = tdev_gain(np.linspace(0.01, 0.5, 50) / tau_s, tau_s, tau0_s).max()
    tones_s = gain * math.hypot(step_s / math.sqrt(12), dut.counter_noise_s)
    allowed_s = math.hypot(rms_factor(freedom, _RUNS * freedom, FALSE_ALARM) * expected_s, tones_s)
    tau, value, expected, allowed = times_text(tau_s, value_s, expected_s, allowed_s, digits=3)
    detail = f"Drift apart, TDEV at {tau} is {value}, with {expected} predicted and {allowed} allowed."
    figures = {"measured": value, "predicted": expected, "allowed": allowed}
    findings.add(holds("spread", value_s <= allowed_s, detail, **figures), _SPREAD_CAUSE)
    room_s = np.sqrt([allowed_s**2 - expected_s**2])
    findings.sensitivity.append(least_noise(dut, np.array([tau_s]), room_s, tau0_s))


def _mask_bound_s(masks: tuple[MaskResult, ...]) -> tuple[Floats, Floats]:
    """The times at which the masks judged the time error or its MTIE, and their limits there."""
    judged = [each for mask in masks for each in mask.limits if each.limit.quantity in _OVER_TIME]
    times_s, limits_s = [each.x for each in judged], [each.limit.at(each.x) for each in judged]
    return np.concatenate([np.empty(0), *times_s]), np.concatenate([np.empty(0), *limits_s])


def _least_drift(time_s: Floats, bound_s: Floats, window_s: float) -> Defect:
    """The drift D that reaches the bound: `D (t² / 2 + a t)`, where the held average has the age a."""
    time_s, bound_s = time_s[time_s > 0], bound_s[time_s > 0]
    if not len(time_s):
        return Defect("drift", math.inf, "A drifting oscillator, since nothing bounds the time error.")
    size = float(np.nanmin(bound_s / (time_s**2 / 2 + _LEAST_AGE * window_s * time_s))) * DAY_S / PPM
    return Defect("drift", size, f"An oscillator that drifts by {factor_text(size)} ppm a day.")


def _judge_recovery(findings: _Findings, dut: Dut, acquisition: Acquisition, course: _Course) -> None:
    recovery, after_s = course.recovery(dut), bridged(course.values_s)[course.back - 1 :]
    offset_s = acquisition.facts.get("phase_offset_s", 0.0)
    error_s = abs(_wrapped_s(dut, offset_s - after_s[0]))
    if abs(offset_s) > dut.input_resolution_s:
        moved, error = times_text(offset_s, error_s, digits=3)
        findings.notes.append(
            f"In holdover the phase offset was moved by {moved}, to leave an error of {error}."
        )
    if recovery.ramp:
        _judge_final_phase(findings, recovery, acquisition, course, error_s)
        _judge_slope(findings, recovery, after_s, course.tau0_s, error_s)
        return
    moved_s = float(abs(after_s - after_s[0]).max())
    moved, error, allowed = times_text(moved_s, error_s, recovery.slack_s, digits=3)
    detail = f"Left with an error of {error} to keep, the output moved by {moved}, of {allowed} allowed."
    figures = {"measured": moved, "predicted": "0 s", "allowed": allowed}
    check = holds("recovery", moved_s <= recovery.slack_s, detail, **figures)
    watched_s = max(len(after_s) * course.tau0_s - taking_up_s(dut), course.tau0_s)
    least = _slope_defect(recovery, recovery.least_slope(error_s, watched_s))
    findings.add_if_shown(check, _KEEPING_CAUSE, least, error_s)


def _judge_final_phase(
    findings: _Findings, recovery: Recovery, acquisition: Acquisition, course: _Course, error_s: float
) -> None:
    """A slewing output must end at the reference's phase, which is read through the bypass."""
    dut, unseen = (
        recovery.dut,
        Defect("recovery", math.inf, "An output that does not return to the reference."),
    )
    if len(acquisition.input_segments) < 2:
        findings.notes.append("The run was stored without the output's final phase, so that was not judged.")
        findings.sensitivity.append(unseen)
        return
    first_s, last_s = map(acquisition.time_error_s, acquisition.input_segments)
    final_s = course.values_s[-acquisition.span(_FINAL).slots :]
    due_s = acquisition.facts["phase_offset_s"] + np.nanmean(last_s) - np.nanmean(first_s)
    off_s = _wrapped_s(dut, float(np.nanmean(final_s) - due_s))
    reference_s = math.sqrt((np.nanvar(first_s) + np.nanvar(last_s)) / len(last_s))
    noise_s = math.hypot(math.sqrt(2) * locked_noise_s(dut, course.values_s[: course.lost]), reference_s)
    # Each of the two means may lie half a step off, at the input and at the output.
    allowed_s = dut.input_resolution_s + dut.output_resolution_s + SIGMAS * noise_s + recovery.tail_s()
    off, error, allowed = times_text(off_s, error_s, allowed_s, digits=3)
    detail = f"From an error of {error}, the output ended {off} from the reference, of {allowed} allowed."
    figures = {"measured": off, "predicted": "0 s", "allowed": f"± {allowed}"}
    check = holds("recovery", abs(off_s) <= allowed_s, detail, **figures)
    sentence = f"An output that ends {allowed} from the reference, or does not return to it."
    least = Defect("recovery", allowed_s, sentence) if error_s > allowed_s + recovery.slack_s else unseen
    findings.add_if_shown(check, _RETURNING_CAUSE, least, error_s)


def _judge_slope(
    findings: _Findings, recovery: Recovery, after_s: Floats, tau0_s: float, error_s: float
) -> None:
    """In no window may the output move by more than its slope limit and the slack allow."""
    if error_s + recovery.slack_s > recovery.jump_beyond_s:
        findings.notes.append("The slope was not judged, since the design may jump from so large an error.")
        findings.sensitivity.append(_slope_defect(recovery, math.inf))
        return
    span = min(max(round(recovery.window_s(error_s) / tau0_s), 1), len(after_s) - 1)
    span_s = span * tau0_s
    steepest, allowed = float(abs(after_s[span:] - after_s[:-span]).max()) / span_s, recovery.slope
    allowed += recovery.slack_s / span_s
    texts = [f"{slope / PPM:.3g} ppm" for slope in (steepest, recovery.dut.recovery_slope, allowed)]
    detail = (
        f"Over any {with_unit(span_s, 's')} the slope is at most {texts[0]}. The limit is {texts[1]}, or "
        f"{texts[2]} with the noise."
    )
    check = Check("recovery slope", Verdict.PASS if steepest <= allowed else Verdict.FAIL, detail, *texts)
    least = _slope_defect(recovery, recovery.least_slope(error_s, span_s))
    findings.add_if_shown(check, _SLOPE_CAUSE, least, error_s)


def _slope_defect(recovery: Recovery, slope: float) -> Defect:
    if not math.isfinite(slope):
        return Defect("slope", math.inf, "An output that slews or jumps back to the reference too fast.")
    limit = recovery.dut.recovery_slope
    times = f", {factor_text(slope / limit)} times the design's" if limit else ""
    sentence = f"A recovery with a slope limit of {factor_text(slope / PPM)} ppm{times}."
    return Defect("slope", slope / PPM, sentence)
