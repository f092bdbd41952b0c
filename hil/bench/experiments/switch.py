"""Hitless switching between the two references.

The generator's second channel is teed to the counter's start input and to the second reference input.
So the first reference can fail and return at any phase, while the counter's start never stops.
"""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar

import numpy as np

from hil.bench.access import REFERENCE
from hil.bench.benchfile import Bench
from hil.bench.errors import BenchError, DeviceTrouble, require_range, undoing
from hil.bench.experiments.base import Experiment, Plan, running_mean
from hil.bench.experiments.prediction import Twin
from hil.bench.rates import require_rate, start_rate
from hil.bench.recorder import Recorder
from hil.bench.results import NOT_LISTED, Check, Result, within
from hil.bench.rig import Rig
from hil.bench.takes import ASTRAY, Segment, Take
from hil.bench.target import Target
from hil.common.arrays import Floats
from hil.common.units import with_unit
from hil.fixed import Stimulus
from hil.timing import MaskResult, Quantity, Verdict
from hil.timing.record import bridged
from rtl.host.registers import Status

_BEFORE, _FAIL, _SECOND, _RETURN, _FIRST = "before", "failure", "second", "return", "first"
_ROUNDS, _ADVANCE_DEG = 3, 100.0
_HITLESS_CLOCKS = 2
_FILTER_HZ = 10.0  # unfiltered, one step of the system clock would count as a phase slope


@dataclass(frozen=True, eq=False, kw_only=True)
class SwitchEvent:
    to_reference: int
    phase_deg: float
    """By which the first reference lags the second."""
    switched: bool
    """Whether the board ended up locked to that reference."""
    movement_s: float
    """The farthest that the output, averaged over a few readings, went from where it was."""
    uncertainty_s: float
    expected_s: float
    """The model's movement for a failure of the first reference."""
    allowed_s: float
    verdict: Verdict
    time_s: Floats = field(metadata=NOT_LISTED, repr=False)
    time_error_s: Floats = field(metadata=NOT_LISTED, repr=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class SwitchResult(Result):
    experiment: ClassVar[str] = "switch"
    events: tuple[SwitchEvent, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Switch(Experiment[SwitchResult]):
    """Fail and restore the first reference at several phases, and judge how far the output moves."""

    seconds: float | None = None
    """How long to watch after each switch: by default until it has settled, or as long as the masks ask."""

    result_type = SwitchResult
    _quantities = (Quantity.MTIE, Quantity.PHASE_ERROR)

    def __post_init__(self) -> None:
        require_range("The length in seconds", self.seconds, 1e-3, 86_400)

    def _plan(self, target: Target, bench: Bench) -> Plan:
        self._generator(bench)
        self._require_registers(target, "whose status tells a switch from holdover")
        if target.design.config.inputs.count < 2:
            raise BenchError(
                f"{target.design.name} has one reference input. Add [references] with count = 2."
            )
        rate_hz = target.reference_hz
        if target.output_hz % rate_hz:
            raise BenchError(
                "The second reference starts the counter, so output_hz must be a multiple of reference_hz."
            )
        start_rate(target, bench, float(rate_hz), every_edge=True)
        most_hz = bench.counter_class.capabilities.max_rate_hz
        require_rate(bench, most_hz, float(rate_hz), "Starting the counter from the second reference")
        before_s = max(1 / target.bandwidth_hz, 64 / float(rate_hz))
        for_masks_s = 1.01 * self._longest_corner_s(*self._quantities) + 2 * target.gate_s
        watch_s = max(self.seconds or for_masks_s, 3 * target.gate_s + 3 * before_s)
        self._require_room(before_s + 2 * watch_s, rate_hz)

        def run(rig: Rig) -> list[Take]:
            if not rig.await_status(Status.SECOND_VALID, Status(0), 4 * target.gate_s):
                raise DeviceTrouble(
                    "The board finds no second reference. Tee channel 2 to it and to the counter's input 1."
                )
            rig.wait(target.settled_s)
            procedure = partial(_there_and_back, rig, before_s, watch_s)
            return [rig.take(f"switch-{index + 1}", procedure, timed=False) for index in range(_ROUNDS)]

        return Plan(rate_hz, target.settled_s + _ROUNDS * (before_s + 2 * watch_s), run)

    def _judge(self, target: Target, takes: list[Take]) -> SwitchResult:
        events, judged = [], []
        expected_s = _expected_s(target, takes[0])
        for take in takes:
            quiet = take.span(_BEFORE).stop - take.span(_BEFORE).start
            for to, labels in ((2, (_FAIL, _SECOND)), (1, (_RETURN, _FIRST))):
                after = take.span(*labels)
                events.append(_event(target, take, after, quiet=quiet, to=to, expected_s=expected_s))
                record = take.record(Segment(after.label, after.start - quiet, after.stop))
                judged.append(self._against_masks(record, filter_hz=_FILTER_HZ))
        causes = []
        if not all(event.switched for event in events):
            causes.append("No lock: the board did not take up the other reference. Check both cables.")
        elif any(event.verdict is Verdict.FAIL for event in events):
            causes.append("The switch is not hitless, or the oscillator wanders while the loop is open.")
        worst_s = max(event.movement_s for event in events)
        return SwitchResult(
            design=target.design,
            checks=tuple(map(_check, events)),
            masks=tuple(min(results, key=_standing) for results in zip(*judged, strict=True)),
            causes=tuple(causes),
            notes=(_MASK_NOTE,) if self.masks else (),
            claim=f"In {len(events)} switches the output moved by at most {with_unit(worst_s, 's')}.",
            events=tuple(events),
        )


_MASK_NOTE = "Each mask shows the worst switch, through a 10 Hz low-pass filter unless it names another."


def _there_and_back(rig: Rig, before_s: float, watch_s: float, recorder: Recorder) -> None:
    def lag_deg() -> float:
        assert rig.board
        rig.board.set_bypass(True)
        lag_s = rig.interval_s()
        rig.board.set_bypass(False)
        rig.interval_s()
        return 360 * lag_s * float(rig.rate_hz)

    recorder.note(offset_ppm=rig.offset_ppm(), leaving_deg=lag_deg())
    recorder.record(_BEFORE, rig.slots(before_s))
    with undoing(lambda: rig.generator.set_output(REFERENCE, True)):
        recorder.act(_FAIL, lambda: rig.generator.set_output(REFERENCE, False))
        rig.generator.step_phase(REFERENCE, _ADVANCE_DEG)  # unseen, while it is off
        recorder.record(_SECOND, rig.slots(watch_s))
        recorder.act(_RETURN, lambda: rig.generator.set_output(REFERENCE, True))
    recorder.record(_FIRST, rig.slots(watch_s))
    recorder.note(returning_deg=lag_deg())


def _course(target: Target, values_s: Floats, quiet: int, tau0_s: float) -> tuple[Floats, float, float]:
    """The smoothed time error from its earlier mean, its largest size later, and the noise on that."""
    count = min(max(round(0.05 / target.bandwidth_hz / tau0_s), 4), quiet // 4)
    smooth_s = running_mean(bridged(values_s), count)
    before_s = smooth_s[: quiet - count + 1]
    smooth_s = smooth_s - before_s.mean()
    return smooth_s, float(abs(smooth_s[len(before_s) :]).max()), 2 * float(before_s.std())


def _expected_s(target: Target, take: Take) -> float:
    twin, before = Twin(target, take.facts["offset_ppm"], budget=1e6), take.span(_BEFORE)
    quiet, start_s = before.stop - before.start, twin.locked_s + target.settled_s
    slots = min(take.span(_SECOND).stop - before.start, int(twin.room_s(start_s) / take.tau0_s))
    if slots < 2 * quiet:
        return math.nan
    references = (
        Stimulus(outage_s=(start_s + quiet * take.tau0_s, start_s + 2 * slots * take.tau0_s)),
        Stimulus(phase_s=take.facts["leaving_deg"] / 360 * take.tau0_s),
    )
    return _course(
        target, twin.output_s(start_s, slots, take.tau0_s, references=references), quiet, take.tau0_s
    )[1]


def _event(
    target: Target, take: Take, after: Segment, *, quiet: int, to: int, expected_s: float
) -> SwitchEvent:
    values_s = take.time_error_s(Segment(after.label, after.start - quiet, after.stop))
    smooth_s, movement_s, uncertainty_s = _course(target, values_s, quiet, take.tau0_s)
    wanted = Status.LOCKED | Status.SECOND_SELECTED * (to == 2)
    switched = after.last & (Status.LOCKED | ASTRAY) == wanted
    allowed_s = _HITLESS_CLOCKS * target.clock_s
    verdict = within(movement_s, uncertainty_s, allowed_s) if switched else Verdict.FAIL
    if np.isnan(values_s).mean() > 0.01:
        verdict = Verdict.of_all([verdict, Verdict.INCONCLUSIVE])
    return SwitchEvent(
        to_reference=to,
        phase_deg=take.facts["leaving_deg" if to == 2 else "returning_deg"],
        switched=switched,
        movement_s=movement_s,
        uncertainty_s=uncertainty_s,
        expected_s=expected_s,
        allowed_s=allowed_s,
        verdict=verdict,
        time_s=(np.arange(len(smooth_s), dtype=np.float64) - quiet + len(values_s) - len(smooth_s))
        * take.tau0_s,
        time_error_s=smooth_s,
    )


def _standing(result: MaskResult) -> tuple[int, float]:
    """Sorts the worst first."""
    order = [Verdict.FAIL, Verdict.INCONCLUSIVE, Verdict.PASS]
    return order.index(result.verdict), min(limit.margin / limit.worst_limit for limit in result.limits)


def _check(event: SwitchEvent) -> Check:
    moved, doubt, expected, allowed = (
        with_unit(float(f"{figure:.3g}"), "s")
        for figure in (event.movement_s, event.uncertainty_s, event.expected_s, event.allowed_s)
    )
    detail = f"The output moved by {moved} ± {doubt}, of {allowed} allowed; the model moves by {expected}."
    return Check(
        f"to reference {event.to_reference} at {event.phase_deg:.0f}°",
        event.verdict,
        detail if event.switched else f"The board did not lock to it. {detail}",
    )
