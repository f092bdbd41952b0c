"""Hitless switching between the two references.

The generator's second channel is teed to the counter's start input and to the second reference input.
So the first reference can fail and return at any phase, while the counter's start never stops.
"""

import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from hil.bench.acquisition import BEFORE, Acquisition, Recorder, Segment
from hil.bench.benchfile import Bench
from hil.bench.board import NOT_FOLLOWING
from hil.bench.dut import Dut
from hil.bench.errors import BenchError, DutError, require_range, undoing
from hil.bench.estimation.model_runs import OutputModel
from hil.bench.estimation.smoothing import ITU_FILTER_HZ, running_mean
from hil.bench.experiments.base import Experiment, ExperimentPlan
from hil.bench.rates import require_rate, start_rate
from hil.bench.results import NOT_LISTED, Check, Result, times_text, within
from hil.bench.session import REFERENCE, BenchSession
from hil.bench.stimulus import reference_interval_s
from hil.common.arrays import Floats
from hil.common.units import with_unit
from hil.fixed import Stimulus
from hil.timing import MaskResult, Quantity, Record, Verdict
from hil.timing.record import bridged
from rtl import Status

_FAIL, _SECOND, _RETURN, _FIRST = "failure", "second", "return", "first"
# For each switch in a round: the new reference, the fact that gives the phase, and the segments.
_SWITCHES = ((2, "leaving_deg", (_FAIL, _SECOND)), (1, "returning_deg", (_RETURN, _FIRST)))
_ROUNDS, _ADVANCE_DEG = 3, 100.0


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
        The movement that still counts as hitless: the input resolution plus the output resolution.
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
        for_masks_s = 1.01 * self._longest_corner_s(*self.mask_quantities) + 2 * dut.monitor.gate_s
        watch_s = max(self.seconds or for_masks_s, 3 * dut.monitor.gate_s + 3 * before_s)
        self._require_room(before_s + 2 * watch_s, rate_hz)

        def run(session: BenchSession) -> list[Acquisition]:
            if not session.link.await_status(Status.SECOND_VALID, Status(0), 4 * dut.monitor.gate_s):
                raise DutError(
                    "The board finds no second reference. Tee channel 2 to it and to the counter's input 1."
                )
            session.timer.wait(dut.settled_s)
            procedure = partial(_there_and_back, session, before_s, watch_s)
            return [session.acquire(f"switch-{n + 1}", procedure, timed=False) for n in range(_ROUNDS)]

        return ExperimentPlan(rate_hz, dut.settled_s + _ROUNDS * (before_s + 2 * watch_s), run)

    def judge(self, dut: Dut, acquisitions: list[Acquisition]) -> SwitchResult:
        events, judged = [], []
        expected_s = _expected_s(dut, acquisitions[0])
        for acquisition in acquisitions:
            quiet = acquisition.span(BEFORE).slots
            for to, lag, labels in _SWITCHES:
                after = acquisition.span(*labels)
                record = acquisition.record(Segment(after.label, after.start - quiet, after.stop))
                phase_deg = acquisition.facts[lag]
                events.append(_event(dut, record, quiet, after.last, to, phase_deg, expected_s))
                # Without a filter, a single step of the output would break any limit on phase slope.
                judged.append(self.judge_masks(record, filter_hz=ITU_FILTER_HZ))
        causes = []
        if not all(event.switched for event in events):
            causes.append("No lock: the board did not take up the other reference. Check both cables.")
        elif any(event.verdict is Verdict.FAIL for event in events):
            causes.append("The switch is not hitless, or the oscillator wanders while the loop is open.")
        worst_s = max(event.movement_s for event in events)
        return SwitchResult(
            design=dut.design,
            checks=tuple(map(_check, events)),
            masks=tuple(min(results, key=_severity) for results in zip(*judged, strict=True)),
            causes=tuple(causes),
            notes=(_MASK_NOTE,) if self.masks else (),
            claim=f"In {len(events)} switches the output moved by at most {with_unit(worst_s, 's')}.",
            events=tuple(events),
        )


_MASK_NOTE = "Each mask shows the worst switch, through a 10 Hz low-pass filter unless it names another."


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
    count = min(max(round(0.05 / dut.bandwidth_hz / tau0_s), 4), quiet // 4)
    smooth_s = running_mean(bridged(values_s), count)
    before_s = smooth_s[: quiet - count + 1]
    smooth_s = smooth_s - before_s.mean()
    return smooth_s, float(abs(smooth_s[len(before_s) :]).max()), 2 * float(before_s.std())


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
    dut: Dut, record: Record, quiet: int, status: int, to: int, phase_deg: float, expected_s: float
) -> SwitchEvent:
    """Judge a record that begins `quiet` slots before a switch, and ends with this status."""
    values_s, tau0_s = record.time_error_s, record.tau0_s
    smooth_s, movement_s, uncertainty_s = _course(dut, values_s, quiet, tau0_s)
    wanted = Status.LOCKED | Status.SECOND_SELECTED * (to == 2)
    switched = status & (Status.LOCKED | NOT_FOLLOWING) == wanted
    # Phase build-out measures the new phase to one input step, and an edge is placed to one output step.
    allowed_s = dut.input_resolution_s + dut.output_resolution_s
    verdict = within(movement_s, uncertainty_s, allowed_s) if switched else Verdict.FAIL
    if np.isnan(values_s).mean() > 0.01:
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
    return Check(name, event.verdict, detail if event.switched else f"The board did not lock to it. {detail}")
