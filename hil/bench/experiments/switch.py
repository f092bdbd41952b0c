"""Hitless switching between the two references.

The generator's second channel is teed to the counter's start input and to the second reference input.
So the first reference can fail and return at any phase, while the counter's start never stops.
For that the board must prefer the first and revert to it. Its own priority is tested beforehand.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from hil.bench.acquisition import BEFORE, OUTPUT, Acquisition, Recorder, Segment
from hil.bench.benchfile import Bench
from hil.bench.board import NOT_FOLLOWING
from hil.bench.dut import Dut
from hil.bench.errors import BenchError, DutError, require_range, undoing
from hil.bench.estimation.model_runs import OutputModel
from hil.bench.estimation.scatter import (
    MOST_MISSED,
    SIGMAS,
    averaged_edges,
    build_out_noise_s,
    passed_noise_s,
)
from hil.bench.estimation.smoothing import ITU_FILTER_HZ, running_mean
from hil.bench.experiments.base import Experiment, ExperimentPlan
from hil.bench.rates import require_rate, start_rate
from hil.bench.results import NOT_LISTED, Check, Defect, Result, holds, times_text
from hil.bench.session import REFERENCE, BenchSession
from hil.bench.startup import set_start_rate
from hil.bench.stimulus import reference_interval_s
from hil.common.arrays import Floats
from hil.common.units import rounded_up, with_unit
from hil.fixed import Stimulus
from hil.timing import MaskResult, Quantity, Record, Verdict
from hil.timing.record import bridged
from rtl import Control, Status

_FAIL, _SECOND, _RETURN, _FIRST = "failure", "second", "return", "first"
# For each switch in a round: the new reference, the fact that gives the phase, and the segments.
_SWITCHES = ((2, "leaving_deg", (_FAIL, _SECOND)), (1, "returning_deg", (_RETURN, _FIRST)))
_ROUNDS, _ADVANCE_DEG = 3, 100.0
_PRIORITY = "priority"  # the name of the acquisition in which the board chooses for itself
_CHOOSING_GATES = 4  # a reference is valid after one whole gate, and may first break two others
_UPDATES_TO_LOSE = 3  # two missing edges are a loss of signal, and the next update makes the switch
_AVERAGE_PERIODS = 0.05  # of the bandwidth; the output is averaged over this, which hides no movement of it
_NOISE_PEAK = SIGMAS / 2  # in uncertainties, each of which is twice the rms


@dataclass(frozen=True, eq=False, kw_only=True)
class SwitchEvent:
    """One change of reference.

    Attributes
    ----------
    to_reference
        The reference that the board should have changed to: 1 or 2.
    phase_deg
        By how much the first reference lags the second.
    switched
        Whether the board ended up locked to that reference.
    movement_s, uncertainty_s
        The farthest that the output, averaged over a few readings, went from where it was, and twice the rms
        noise on that average.
    expected_s
        The model's movement for a failure of the first reference. It is only reported.
    allowed_s
        The movement that still counts as hitless: the input resolution plus the output resolution, and the
        peak of the design's own noise.
    verdict
        Of the movement. A board that did not switch fails.
    time_s, time_error_s
        The averaged output, against the time from the command.
    """

    to_reference: int
    phase_deg: float
    switched: bool
    movement_s: float
    uncertainty_s: float
    expected_s: float
    allowed_s: float
    verdict: Verdict
    time_s: Floats = field(metadata=NOT_LISTED, repr=False)
    time_error_s: Floats = field(metadata=NOT_LISTED, repr=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class SwitchResult(Result):
    """The outcome of `Switch`.

    Attributes
    ----------
    events
        The six switches in order: to the second reference and back, three times.
    """

    experiment = "switch"
    events: tuple[SwitchEvent, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Switch(Experiment[SwitchResult]):
    """Fail and restore the first reference at several phases, and judge how far the output moves.

    Before that, the board's own priority and revertive setting are judged, as the bench found them.
    It needs a pllbench board with two references, and the generator's channel 2 teed to the second.

    Parameters
    ----------
    seconds
        How long to watch after each switch: by default until it has settled, or as long as the masks ask.
    masks
        Names of built-in masks, or paths of mask files, that limit MTIE or the phase error.

    Raises
    ------
    BenchError
        If a setting is out of range.
    """

    seconds: float | None = None

    result_type = SwitchResult
    mask_quantities = (Quantity.MTIE, Quantity.PHASE_ERROR)

    def __post_init__(self) -> None:
        require_range("The length in seconds", self.seconds, 1e-3, 86_400)

    def plan(self, dut: Dut, bench: Bench) -> ExperimentPlan:
        self.require_generator(bench)
        self.require_board(dut, "whose status tells a switch from holdover")
        if dut.reference_inputs < 2:
            raise BenchError(f"{dut.design.name} has one reference input. Add [references] with count = 2.")
        rate_hz = dut.reference_hz
        if dut.output_hz % rate_hz:
            raise BenchError(
                "The second reference starts the counter, so output_hz must be a multiple of reference_hz."
            )
        start_rate(dut, bench, float(rate_hz), every_edge=True)  # refuses clocks too fast for the counter
        most_hz = bench.counter_class.capabilities.max_rate_hz
        require_rate(bench, most_hz, float(rate_hz), "Starting the counter from the second reference")
        before_s = max(1 / dut.bandwidth_hz, 64 / float(rate_hz))
        watch_s = max(self.seconds or self._for_masks_s(dut), 3 * dut.monitor.gate_s + 3 * before_s)
        self._require_room(before_s + 2 * watch_s, rate_hz)

        def run(session: BenchSession) -> list[Acquisition]:
            _await_second(session)
            session.timer.wait(dut.settled_s)
            procedure = partial(_there_and_back, session, before_s, watch_s)
            return [session.acquire(f"switch-{n + 1}", procedure, timed=False) for n in range(_ROUNDS)]

        def prelude(session: BenchSession) -> list[Acquisition]:
            set_start_rate(session, session.reference_hz)
            return [session.acquire(_PRIORITY, partial(_watch_priority, session), timed=False)]

        choosing_s = _CHOOSING_GATES * dut.monitor.gate_s
        duration_s = 2 * choosing_s + dut.settled_s + _ROUNDS * (before_s + 2 * watch_s)
        return ExperimentPlan(rate_hz, duration_s, run, prelude=prelude)

    def judge(self, dut: Dut, acquisitions: list[Acquisition]) -> SwitchResult:
        events, judged = [], []
        rounds = [acquisition for acquisition in acquisitions if acquisition.name != _PRIORITY]
        expected_s, allowed_s = _expected_s(dut, rounds[0]), _allowed_s(dut, rounds[0])
        for acquisition in rounds:
            quiet = acquisition.span(BEFORE).slots
            for to, lag, labels in _SWITCHES:
                after = acquisition.span(*labels)
                record = acquisition.record(Segment(after.label, after.start - quiet, after.stop))
                phase_deg = acquisition.facts[lag]
                events.append(_event(dut, record, quiet, after.last, to, phase_deg, expected_s, allowed_s))
                # Without a filter, a single step of the output would break any limit on phase slope.
                judged.append(self.judge_masks(record, filter_hz=ITU_FILTER_HZ))
        causes, notes = [], [_MASK_NOTE] if self.masks else []
        if not all(event.switched for event in events):
            causes.append("No lock: the board did not take up the other reference. Check both cables.")
        elif any(event.verdict is Verdict.FAIL for event in events):
            causes.append("The switch is not hitless, or the oscillator wanders while the loop is open.")
        if len(rounds) < len(acquisitions):
            choices = _priority_checks(dut, acquisitions[0].facts)
            priority = Defect("priority", 1, "Another preferred reference, or another revertive setting.")
            causes += [_PRIORITY_CAUSE] if any(check.verdict is Verdict.FAIL for check in choices) else []
        else:
            choices, priority = [], Defect("priority", math.inf, "Another priority of the references.")
            notes.append("The run was stored without a test of the device's own priority of references.")
        worst_s = max(event.movement_s for event in events)
        # A hit adds to the movement that there is anyway, which may be the other way.
        hit_s = allowed_s + max(_NOISE_PEAK * event.uncertainty_s for event in events)
        hit_s += min(worst_s, allowed_s)
        result = SwitchResult(
            design=dut.design,
            checks=(*map(_check, events), *choices),
            masks=tuple(min(results, key=_severity) for results in zip(*judged, strict=True)),
            causes=tuple(causes),
            notes=tuple(notes),
            claim=f"In {len(events)} switches the output moved by at most {with_unit(worst_s, 's')}.",
            sensitivity=(Defect("hit", hit_s, f"A hit of {times_text(hit_s, digits=2)[0]}."), priority),
            events=tuple(events),
        )
        watched_s = rounds[0].span(_SECOND).slots * rounds[0].tau0_s
        if result.verdict is Verdict.INCONCLUSIVE and self.masks and watched_s < self._for_masks_s(dut):
            return replace(result, advice={"seconds": rounded_up(self._for_masks_s(dut))})
        return result

    def _for_masks_s(self, dut: Dut) -> float:
        """Long enough to validate the returning reference, and then to pass the masks' last corner."""
        return 1.01 * self._longest_corner_s(*self.mask_quantities) + 2 * dut.monitor.gate_s


_PRIORITY_CAUSE = (
    "The board's priority is not that of [references]. If a program has changed it since power-up, load the "
    "bitstream again."
)
_MASK_NOTE = "Each mask shows the worst switch, through a 10 Hz low-pass filter unless it names another."


def _await_second(session: BenchSession) -> None:
    limit_s = _CHOOSING_GATES * session.dut.monitor.gate_s
    if not session.link.await_status(Status.SECOND_VALID, Status(0), limit_s):
        raise DutError(
            "The board finds no second reference. Tee channel 2 to it and to the counter's input 1."
        )


def _watch_priority(session: BenchSession, recorder: Recorder) -> None:
    """Note which reference the board takes, left to itself, as each in turn appears beside the other."""
    link, limit_s = session.link, _CHOOSING_GATES * session.dut.monitor.gate_s

    def chosen() -> int:
        session.timer.wait(4 * session.dut.period_s)  # the choice is made at the next update
        return 2 if link.status() & Status.SECOND_SELECTED else 1

    _await_second(session)
    after_second = chosen()
    with undoing(lambda: session.generator.set_output(REFERENCE, True)):
        session.generator.set_output(REFERENCE, False)
        link.await_status(Status.SECOND_SELECTED, Status.FIRST_VALID, limit_s)
    if not link.await_status(Status.FIRST_VALID, Status(0), limit_s):
        raise DutError("The board does not find the first reference valid when it returns.")
    recorder.note(control=int(session.board.control()), chosen=[after_second, chosen()])
    recorder.record(OUTPUT, 4)  # a capture cannot be empty


def _priority_checks(dut: Dut, facts: Mapping[str, Any]) -> list[Check]:
    """Judge the control bits as the bench found them, and the choices that the board made with them."""
    inputs, control = dut.design.config.inputs, facts["control"]

    def setting(second: object, revertive: object) -> str:
        return f"reference {2 if second else 1}, {'revertive' if revertive else 'non-revertive'}"

    found = setting(control & Control.PREFER_SECOND, control & Control.REVERTIVE)
    designed = setting(inputs.prefer_second, inputs.revertive)
    # A revertive board takes the preferred one both times. Any other stays with the one that it had.
    wanted = [1 + inputs.prefer_second] * 2 if inputs.revertive else [1, 2]
    took, should = (", then ".join(map(str, each)) for each in (facts["chosen"], wanted))
    set_up = f"The board is set to prefer {found}; the design says {designed}."
    chose = f"When reference 2 appeared, and when 1 returned, it took {took}; the design takes {should}."
    return [
        holds("priority", found == designed, set_up, measured=found, predicted=designed, allowed=designed),
        holds("reversion", took == should, chose, measured=took, predicted=should, allowed=should),
    ]


def _there_and_back(session: BenchSession, before_s: float, watch_s: float, recorder: Recorder) -> None:
    def lag_deg() -> float:
        lag_s = reference_interval_s(session)
        session.timer.interval_s()  # this discards the readings that were taken in bypass
        return 360 * lag_s * float(session.timer.rate_hz)

    recorder.note(offset_ppm=session.link.offset_ppm(), leaving_deg=lag_deg())
    recorder.record(BEFORE, session.timer.slots(before_s))
    with undoing(lambda: session.generator.set_output(REFERENCE, True)):
        recorder.act(_FAIL, lambda: session.generator.set_output(REFERENCE, False))
        session.generator.step_phase(REFERENCE, _ADVANCE_DEG)  # so that it returns at another phase
        recorder.record(_SECOND, session.timer.slots(watch_s))
        recorder.act(_RETURN, lambda: session.generator.set_output(REFERENCE, True))
    recorder.record(_FIRST, session.timer.slots(watch_s))
    recorder.note(returning_deg=lag_deg())


def _course(dut: Dut, values_s: Floats, quiet: int, tau0_s: float) -> tuple[Floats, float, float]:
    """The smoothed time error from its earlier mean, its largest size later, and the noise on that."""
    count = min(max(round(_AVERAGE_PERIODS / dut.bandwidth_hz / tau0_s), 4), quiet // 4)
    smooth_s = running_mean(bridged(values_s), count)
    before_s = smooth_s[: quiet - count + 1]
    smooth_s = smooth_s - before_s.mean()
    return smooth_s, float(abs(smooth_s[len(before_s) :]).max()), 2 * float(before_s.std())


def _allowed_s(dut: Dut, acquisition: Acquisition) -> float:
    """How far a hitless switch may move the output.

    Phase build-out measures the new phase to one input step, and an edge is placed to one output step. The
    design's noise comes on top: what the loop passes to the output, both before and after, and what build-out
    takes for part of the new phase.
    """
    passed_s = passed_noise_s(dut, len(acquisition.intervals_s) * acquisition.tau0_s)
    open_s = (averaged_edges(dut) + _UPDATES_TO_LOSE) * dut.period_s
    noise_s = math.hypot(math.sqrt(2) * passed_s, build_out_noise_s(dut, open_s))
    return dut.input_resolution_s + dut.output_resolution_s + SIGMAS * noise_s


def _expected_s(dut: Dut, acquisition: Acquisition) -> float:
    """How far the model's output moves when its first reference fails; NaN if it cannot run so long."""
    model, before = OutputModel(dut, acquisition.facts["offset_ppm"], budget=1e6), acquisition.span(BEFORE)
    quiet, start_s, tau0_s = before.slots, model.locked_s + dut.settled_s, acquisition.tau0_s
    slots = min(acquisition.span(BEFORE, _SECOND).slots, int(model.room_s(start_s) / tau0_s))
    if slots < 2 * quiet:
        return math.nan
    first = Stimulus(outage_s=(start_s + quiet * tau0_s, start_s + 2 * slots * tau0_s))
    second = Stimulus(phase_s=acquisition.facts["leaving_deg"] / 360 * tau0_s)
    return _course(dut, model.output_s(start_s, slots, tau0_s, references=(first, second)), quiet, tau0_s)[1]


def _event(
    dut: Dut,
    record: Record,
    quiet: int,
    status: int,
    to: int,
    phase_deg: float,
    expected_s: float,
    allowed_s: float,
) -> SwitchEvent:
    """Judge a record that begins `quiet` slots before a switch, and ends with this status."""
    values_s, tau0_s = record.time_error_s, record.tau0_s
    smooth_s, movement_s, uncertainty_s = _course(dut, values_s, quiet, tau0_s)
    wanted = Status.LOCKED | Status.SECOND_SELECTED * (to == 2)
    switched = status & (Status.LOCKED | NOT_FOLLOWING) == wanted
    # The movement is a peak, so noise can only add to it. It may explain an excess, but cannot hide one.
    verdict = Verdict.PASS if movement_s <= allowed_s else Verdict.INCONCLUSIVE
    if not switched or movement_s - _NOISE_PEAK * uncertainty_s > allowed_s:
        verdict = Verdict.FAIL
    if np.isnan(values_s).mean() > MOST_MISSED:
        verdict = Verdict.of_all([verdict, Verdict.INCONCLUSIVE])
    return SwitchEvent(
        to_reference=to,
        phase_deg=phase_deg,
        switched=switched,
        movement_s=movement_s,
        uncertainty_s=uncertainty_s,
        expected_s=expected_s,
        allowed_s=allowed_s,
        verdict=verdict,
        time_s=(np.arange(len(smooth_s), dtype=np.float64) - quiet + len(values_s) - len(smooth_s)) * tau0_s,
        time_error_s=smooth_s,
    )


def _severity(result: MaskResult) -> tuple[int, float]:
    """A key by which the worst result sorts first."""
    order = [Verdict.FAIL, Verdict.INCONCLUSIVE, Verdict.PASS]
    return order.index(result.verdict), min(limit.margin / limit.worst_limit for limit in result.limits)


def _check(event: SwitchEvent) -> Check:
    figures_s = (event.movement_s, event.uncertainty_s, event.expected_s, event.allowed_s)
    moved, bar, expected, allowed = times_text(*figures_s, digits=3)
    name = f"to reference {event.to_reference} at {event.phase_deg:.0f}°"
    detail = f"The output moved by {moved} ± {bar}, of {allowed} allowed; the model moves by {expected}."
    detail = detail if event.switched else f"The board did not lock to it. {detail}"
    return Check(name, event.verdict, detail, f"{moved} ± {bar}", expected, allowed)
