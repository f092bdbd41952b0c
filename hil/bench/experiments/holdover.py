"""Holdover: the output's drift with no reference, and its recovery."""

import math
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from hil.bench.access import REFERENCE
from hil.bench.benchfile import Bench
from hil.bench.errors import BenchError, DeviceTrouble, require_range, undoing
from hil.bench.experiments.base import Experiment, Plan
from hil.bench.experiments.prediction import Twin
from hil.bench.rates import start_rate
from hil.bench.recorder import Recorder
from hil.bench.results import NOT_LISTED, Check, Result, holds, within
from hil.bench.rig import Rig
from hil.bench.takes import ASTRAY, Take
from hil.bench.target import Target
from hil.common.arrays import Floats
from hil.common.units import with_unit
from hil.fixed import Stimulus
from hil.fixed.synthesis.supervision import phase_slope
from hil.timing import Quantity, Verdict
from hil.timing.record import bridged, unwrap
from rtl.host.registers import LockState, Status

_BEFORE, _COMMAND, _AWAY, _RETURN, _RECOVERY = "before", "command", "holdover", "return", "recovery"
_RUNS, _SIGMAS = 8, 5  # Student's t passes 5 once in a thousand times, with the spread of eight runs
_MODEL_UPDATES = 1.5e6


@dataclass(frozen=True, eq=False, kw_only=True)
class HoldoverResult(Result):
    experiment: ClassVar[str] = "holdover"
    seconds: float = math.nan
    drift_s: float = math.nan
    """The time error gathered by the end."""
    uncertainty_s: float = math.nan
    frequency_error_ppm: float = math.nan
    time_s: Floats = field(default_factory=lambda: np.empty(0), metadata=NOT_LISTED, repr=False)
    """From the loss of the reference."""
    time_error_s: Floats = field(default_factory=lambda: np.empty(0), metadata=NOT_LISTED, repr=False)
    allowed_s: Floats = field(default_factory=lambda: np.empty(0), metadata=NOT_LISTED, repr=False)
    """The model's bound on the time error, or NaN where it sets none."""


@dataclass(frozen=True, kw_only=True)
class Holdover(Experiment[HoldoverResult]):
    """Switch the reference off and on again, and judge the states, the drift and the recovery."""

    seconds: float | None = None
    """How long the reference is away: by default a minute, or four averaging windows if that is longer."""

    result_type = HoldoverResult
    _quantities = (Quantity.PHASE_ERROR, Quantity.FREQUENCY_OFFSET, Quantity.MTIE)

    def __post_init__(self) -> None:
        require_range("The length in seconds", self.seconds, 1e-3, 30 * 86_400)

    def _plan(self, target: Target, bench: Bench) -> Plan:
        self._generator(bench)
        if target.core and not target.core.config.holdover:
            raise BenchError(f"{target.design.name} has no holdover. Add a [holdover] table to it.")
        if target.external and not self.masks:
            raise BenchError(
                "No model predicts an external PLL's holdover. Give a --mask to judge it against."
            )
        rate_hz = start_rate(target, bench, min(max(30 * target.bandwidth_hz, 1), 100))
        for_masks_s = 2 * self._longest_corner_s(Quantity.PHASE_ERROR, Quantity.MTIE)
        seconds = max(self.seconds or max(60, 4 * target.averaging_s, for_masks_s), float(8 / rate_hz))
        self._require_room(seconds, rate_hz)
        rest_s, watch_s = target.steady_s, _watch_s(target, float(rate_hz))

        def procedure(rig: Rig, recorder: Recorder) -> None:
            rig.wait(rest_s)
            if rig.board and not rig.await_status(
                Status.HOLDOVER_ACQUIRED, Status(0), 2 * target.averaging_s
            ):
                raise DeviceTrouble(
                    "The board never has a holdover frequency ready. Is it built with [holdover]?"
                )
            recorder.note(offset_ppm=rig.offset_ppm())
            recorder.record(_BEFORE, rig.slots(watch_s))
            with undoing(lambda: rig.generator.set_output(REFERENCE, True)):
                recorder.act(_COMMAND, lambda: rig.generator.set_output(REFERENCE, False))
                away_s = unwrap(recorder.record(_AWAY, rig.slots(seconds)), float(1 / target.output_hz))
                recorder.act(_RETURN, lambda: rig.generator.set_output(REFERENCE, True))
            gathered_s = float(np.ptp(away_s[~np.isnan(away_s)])) if np.isfinite(away_s).any() else 0.0
            slewing_s = min(2 * gathered_s / slope, 10 * seconds) if (slope := _slope(target)) else 0.0
            for _ in range(math.ceil((target.lock_limit_s + slewing_s) / watch_s)):
                recorder.record(_RECOVERY, rig.slots(watch_s))
                if not rig.board or rig.board.status() & (Status.LOCKED | ASTRAY) == Status.LOCKED:
                    break
            recorder.record(_RECOVERY, rig.slots(watch_s))

        def run(rig: Rig) -> list[Take]:
            return [rig.take("holdover", lambda recorder: procedure(rig, recorder), timed=False)]

        return Plan(rate_hz, rest_s + seconds + 3 * watch_s + float(64 / rate_hz), run)

    def _judge(self, target: Target, takes: list[Take]) -> HoldoverResult:
        (take,) = takes
        whole, away = take.span(_BEFORE, _RECOVERY), take.span(_COMMAND, _AWAY)
        values_s = take.time_error_s(whole)
        lost, back = away.start - whole.start, away.stop - whole.start
        held_s = values_s[lost:back]
        missed = int(np.count_nonzero(np.isnan(held_s)))
        if missed > len(held_s) - 4 or np.isnan(values_s[:lost]).all():
            raise DeviceTrouble("The output stops when the reference does, so there is no holdover.")
        values_s = values_s - np.nanmean(values_s[:lost])
        time_s = (np.arange(len(values_s), dtype=np.float64) - lost) * take.tau0_s
        noise_s = float(np.nanstd(values_s[:lost]))
        drifting_s = bridged(values_s[lost:back])
        count = max(min(len(drifting_s) // 100, 50), 1)
        seconds, drift_s = len(held_s) * take.tau0_s, float(drifting_s[-count:].mean())
        verdict = Verdict.PASS if missed <= 0.01 * len(held_s) else Verdict.INCONCLUSIVE
        checks = [Check("output", verdict, f"It ran on: {missed:,} of {len(held_s):,} readings were missed.")]
        allowed_s, causes, notes = np.full(len(values_s), np.nan), [], []
        if target.core:
            bound_s = _bound_s(target, take, len(held_s)) + 4 * noise_s
            allowed_s[lost : lost + len(bound_s)] = bound_s
            if len(bound_s) < len(held_s):
                notes.append(
                    f"The model was run for the first {with_unit(len(bound_s) * take.tau0_s, 's')} only."
                )
            checks += [
                _states(take),
                _against_model(time_s, values_s, allowed_s),
                _recovery(target, take, values_s, back, noise_s),
            ]
            causes = [text for name, text in _CAUSES.items() if any(_failed(c, name) for c in checks)]
        return HoldoverResult(
            design=target.design,
            checks=tuple(checks),
            masks=self._against_masks(take.record(away)),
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


_CAUSES = {
    "states": "The board misses a state of holdover. Check that nothing else feeds it a reference.",
    "drift": "The oscillator drifts more than [noise.oscillator] says, or the averaging window is shorter.",
    "recovery": "The output jumps as the reference returns, or slews faster than [holdover] allows.",
}


def _failed(check: Check, name: str) -> bool:
    return check.name == name and check.verdict is Verdict.FAIL


def _watch_s(target: Target, rate_hz: float) -> float:
    return max(3 * target.gate_s + 2 * target.dwell_s, 3 / target.bandwidth_hz, 32 / rate_hz)


def _slope(target: Target) -> float:
    """The fastest that the output may move as it recovers; zero if it keeps the phase that it has."""
    table = target.design.settings.holdover
    if not (target.core and table and target.core.config.rejoin and target.core.config.rejoin.slew):
        return 0.0
    return phase_slope(table, frequency_limit=target.frequency_limit)


def _bound_s(target: Target, take: Take, slots: int) -> Floats:
    """The most that the design's own oscillator and averaging gather, from several runs of the model."""
    twin, window_s = Twin(target, take.facts["offset_ppm"], budget=_MODEL_UPDATES), target.averaging_s
    start_s = twin.locked_s + target.steady_s
    if not (slots := min(slots, int(twin.room_s(start_s + window_s) / take.tau0_s))):
        return np.empty(0)
    runs_s = []
    for run in range(_RUNS):
        lost_s = start_s + window_s * run / _RUNS
        outage = Stimulus(outage_s=(lost_s, lost_s + 2 * (slots + 2) * take.tau0_s))
        values_s = twin.output_s(lost_s, slots, take.tau0_s, seed=run, references=(outage, None))
        runs_s.append(values_s - values_s[0])
    spread_s = np.sqrt(np.mean(np.square(runs_s), axis=0))
    # Time stamps are whole clocks, so the average can be out by one clock in a window, whatever the noise.
    steps_s = target.clock_s * (1 + np.arange(slots) * take.tau0_s / window_s)
    return _SIGMAS * np.maximum.accumulate(spread_s) + steps_s


def _states(take: Take) -> Check:
    states = [LockState.of(take.span(label).last) for label in (_BEFORE, _AWAY, _RECOVERY)]
    wanted = [LockState.LOCKED_HO_ACQ, LockState.HOLDOVER, LockState.LOCKED_HO_ACQ]
    return holds("states", states == wanted, f"{', then '.join(states)}.")


def _against_model(time_s: Floats, values_s: Floats, allowed_s: Floats) -> Check:
    shares = abs(values_s) / allowed_s
    if np.isnan(shares).all():
        return Check(
            "drift", Verdict.INCONCLUSIVE, "The design's replayed capture is too short to predict it."
        )
    worst = int(np.nanargmax(shares))
    moved, when, allowed = (with_unit(float(a[worst]), "s") for a in (values_s, time_s, allowed_s))
    return holds(
        "drift", shares[worst] <= 1, f"Nearest the model's bound after {when}: {moved}, of {allowed}."
    )


def _recovery(target: Target, take: Take, values_s: Floats, back: int, noise_s: float) -> Check:
    """In any period of the bandwidth, the output may move only as its slope limit and its drift allow."""
    span = max(round(1 / target.bandwidth_hz / take.tau0_s), 1)
    span_s, known_s = span * take.tau0_s, bridged(values_s)
    lost = take.span(_COMMAND).start - take.span(_BEFORE).start
    moves_s = abs(known_s[span:] - known_s[:-span])
    drifting_s = float(moves_s[lost : max(back - span, lost + 1)].max())
    moved_s = float(moves_s[max(back - span, 0) :].max())
    allowed_s = 1.05 * _slope(target) * span_s + drifting_s + 2 * target.clock_s + 6 * noise_s
    moved, span_text, allowed = (with_unit(figure, "s") for figure in (moved_s, span_s, allowed_s))
    detail = f"The output moved by at most {moved} in any {span_text}, of {allowed} allowed."
    return Check("recovery", within(moved_s, 0, allowed_s), detail)
