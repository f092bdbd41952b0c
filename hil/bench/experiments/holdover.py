"""Holdover: the output's drift with no reference, and its recovery."""

import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from hil.bench.acquisition import BEFORE, COMMAND, Acquisition, Recorder
from hil.bench.benchfile import Bench
from hil.bench.board import NOT_FOLLOWING
from hil.bench.dut import Dut
from hil.bench.dut_link import OFFSET_SLOTS
from hil.bench.errors import BenchError, DutError, require_range, undoing
from hil.bench.estimation.model_runs import OutputModel
from hil.bench.experiments.base import Experiment, ExperimentPlan
from hil.bench.rates import start_rate
from hil.bench.results import NOT_LISTED, Check, Result, holds, times_text, within
from hil.bench.session import REFERENCE, BenchSession
from hil.common.arrays import Floats
from hil.common.units import with_unit
from hil.fixed import Stimulus
from hil.timing import Quantity, Verdict
from hil.timing.record import bridged, unwrap
from rtl import LockState, Status

_AWAY, _RETURN, _RECOVERY = "holdover", "return", "recovery"
_RUNS, _SIGMAS = 8, 5  # with a spread from eight runs, Student's t exceeds 5 once in a thousand times
_MODEL_UPDATES = 1.5e6
_STATES_CAUSE = "The board misses a state of holdover. Check that nothing else feeds it a reference."
_DRIFT_CAUSE = "The oscillator drifts more than [noise.oscillator] says, or the averaging window is shorter."
_RECOVERY_CAUSE = "The output jumps as the reference returns, or slews faster than [holdover] allows."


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
        The model's bound on it, or NaN where there is none.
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
        for_masks_s = 2 * self._longest_corner_s(Quantity.PHASE_ERROR, Quantity.MTIE)
        seconds = max(self.seconds or max(60, 4 * dut.averaging_s, for_masks_s), float(8 / rate_hz))
        self._require_room(seconds, rate_hz)
        rest_s, watch_s = _steady_s(dut), _watch_s(dut, float(rate_hz))

        def procedure(session: BenchSession, recorder: Recorder) -> None:
            timer, reference = session.timer, partial(session.generator.set_output, REFERENCE)
            timer.wait(rest_s)
            if not session.link.await_status(Status.HOLDOVER_ACQUIRED, Status(0), 2 * dut.averaging_s):
                raise DutError("The board never has a holdover frequency ready. Is it built with [holdover]?")
            recorder.note(offset_ppm=session.link.offset_ppm())
            recorder.record(BEFORE, timer.slots(watch_s))
            with undoing(lambda: reference(True)):
                recorder.act(COMMAND, lambda: reference(False))
                away_s = unwrap(recorder.record(_AWAY, timer.slots(seconds)), float(1 / dut.output_hz))
                recorder.act(_RETURN, lambda: reference(True))
            gathered_s = float(np.ptp(away_s[~np.isnan(away_s)])) if np.isfinite(away_s).any() else 0.0
            slewing_s = min(2 * gathered_s / slope, 10 * seconds) if (slope := dut.recovery_slope) else 0.0
            for _ in range(math.ceil((dut.lock_limit_s + slewing_s) / watch_s)):
                recorder.record(_RECOVERY, timer.slots(watch_s))
                if session.link.await_status(Status.LOCKED, NOT_FOLLOWING, 0):
                    break
            recorder.record(_RECOVERY, timer.slots(watch_s))

        def run(session: BenchSession) -> list[Acquisition]:
            return [session.acquire("holdover", partial(procedure, session), timed=False)]

        return ExperimentPlan(rate_hz, rest_s + seconds + 3 * watch_s + float(OFFSET_SLOTS / rate_hz), run)

    def judge(self, dut: Dut, acquisitions: list[Acquisition]) -> HoldoverResult:
        (acquisition,) = acquisitions
        whole, away = acquisition.span(BEFORE, _RECOVERY), acquisition.span(COMMAND, _AWAY)
        values_s, tau0_s = acquisition.time_error_s(whole), acquisition.tau0_s
        lost, back = away.start - whole.start, away.stop - whole.start
        held_s = values_s[lost:back]
        missed = int(np.count_nonzero(np.isnan(held_s)))
        if missed > len(held_s) - 4 or np.isnan(values_s[:lost]).all():
            raise DutError("The output stops when the reference does, so there is no holdover.")
        values_s = values_s - np.nanmean(values_s[:lost])
        time_s = (np.arange(len(values_s), dtype=np.float64) - lost) * tau0_s
        noise_s = float(np.nanstd(values_s[:lost]))
        drifting_s = bridged(values_s[lost:back])
        count = max(min(len(drifting_s) // 100, 50), 1)
        seconds, drift_s = len(held_s) * tau0_s, float(drifting_s[-count:].mean())
        verdict = Verdict.PASS if missed <= 0.01 * len(held_s) else Verdict.INCONCLUSIVE
        checks = [Check("output", verdict, f"It ran on: {missed:,} of {len(held_s):,} readings were missed.")]
        allowed_s, causes, notes = np.full(len(values_s), np.nan), [], []
        if not dut.external:
            bound_s = _bound_s(dut, acquisition, len(held_s)) + 4 * noise_s
            allowed_s[lost : lost + len(bound_s)] = bound_s
            if len(bound_s) < len(held_s):
                notes.append(f"The model was run for the first {with_unit(len(bound_s) * tau0_s, 's')} only.")
            judged = (
                (_states(acquisition), _STATES_CAUSE),
                (_against_model(time_s, values_s, allowed_s), _DRIFT_CAUSE),
                (_recovery(dut, acquisition, values_s, back, noise_s), _RECOVERY_CAUSE),
            )
            checks += [check for check, _ in judged]
            causes = [cause for check, cause in judged if check.verdict is Verdict.FAIL]
        return HoldoverResult(
            design=dut.design,
            checks=tuple(checks),
            masks=self.judge_masks(acquisition.record(away)),
            causes=tuple(causes),
            notes=tuple(notes),
            claim=f"In {with_unit(seconds, 's')} of holdover the output moved by {with_unit(drift_s, 's')}.",
            seconds=seconds,
            drift_s=drift_s,
            uncertainty_s=2 * noise_s * math.sqrt(1 / count + 1 / lost),
            frequency_error_ppm=1e6 * drift_s / seconds,
            time_s=time_s,
            time_error_s=values_s,
            allowed_s=allowed_s,
        )


def _steady_s(dut: Dut) -> float:
    """How long after lock until its transient has gone from the holdover average too."""
    return dut.settled_s + 3 * dut.averaging_s


def _watch_s(dut: Dut, rate_hz: float) -> float:
    """How long it takes for a change of state to show in the status and in the output."""
    return max(3 * dut.monitor.gate_s + 2 * dut.dwell_s, 3 / dut.bandwidth_hz, 32 / rate_hz)


def _bound_s(dut: Dut, acquisition: Acquisition, slots: int) -> Floats:
    """Bound the time error that the design's own oscillator and averaging gather, from runs of the model."""
    model = OutputModel(dut, acquisition.facts["offset_ppm"], budget=_MODEL_UPDATES)
    window_s = dut.averaging_s
    start_s = model.locked_s + _steady_s(dut)
    if not (slots := min(slots, int(model.room_s(start_s + window_s) / acquisition.tau0_s))):
        return np.empty(0)
    runs_s = []
    for run in range(_RUNS):
        lost_s = start_s + window_s * run / _RUNS
        outage = Stimulus(outage_s=(lost_s, lost_s + 2 * (slots + 2) * acquisition.tau0_s))
        values_s = model.output_s(lost_s, slots, acquisition.tau0_s, seed=run, references=(outage, None))
        runs_s.append(values_s - values_s[0])
    spread_s = np.sqrt(np.mean(np.square(runs_s), axis=0))
    # Time stamps are rounded, so even with no noise the average can be out by one step in each window.
    steps_s = dut.input_resolution_s * (1 + np.arange(slots) * acquisition.tau0_s / window_s)
    return _SIGMAS * np.maximum.accumulate(spread_s) + steps_s


def _states(acquisition: Acquisition) -> Check:
    states = [LockState.of(acquisition.span(label).last) for label in (BEFORE, _AWAY, _RECOVERY)]
    wanted = [LockState.LOCKED_HO_ACQ, LockState.HOLDOVER, LockState.LOCKED_HO_ACQ]
    return holds("states", states == wanted, f"{', then '.join(states)}.")


def _against_model(time_s: Floats, values_s: Floats, allowed_s: Floats) -> Check:
    shares = abs(values_s) / allowed_s
    if np.isnan(shares).all():
        return Check(
            "drift", Verdict.INCONCLUSIVE, "The design's replayed capture is too short to predict it."
        )
    worst = int(np.nanargmax(shares))
    moved, when, allowed = times_text(values_s[worst], time_s[worst], allowed_s[worst])
    detail = f"Nearest the model's bound after {when}: {moved}, of {allowed}."
    return holds("drift", shares[worst] <= 1, detail)


def _recovery(dut: Dut, acquisition: Acquisition, values_s: Floats, back: int, noise_s: float) -> Check:
    """In any period of the bandwidth, the output may move only as its slope limit and its drift allow."""
    span = max(round(1 / dut.bandwidth_hz / acquisition.tau0_s), 1)
    span_s, known_s = span * acquisition.tau0_s, bridged(values_s)
    lost = acquisition.span(COMMAND).start - acquisition.span(BEFORE).start
    moves_s = abs(known_s[span:] - known_s[:-span])
    drifting_s = float(moves_s[lost : max(back - span, lost + 1)].max())
    moved_s = float(moves_s[max(back - span, 0) :].max())
    rounding_s = dut.input_resolution_s + dut.output_resolution_s
    allowed_s = 1.05 * dut.recovery_slope * span_s + drifting_s + rounding_s + 6 * noise_s
    moved, span_text, allowed = times_text(moved_s, span_s, allowed_s)
    detail = f"The output moved by at most {moved} in any {span_text}, of {allowed} allowed."
    return Check("recovery", within(moved_s, 0, allowed_s), detail)
