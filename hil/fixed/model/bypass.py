"""The model of `rtl.core.bypass`: which source's edges reach the output pin.

The model is told only of a reference's rising edges, so it takes each pulse to be seen by one clock edge.
Changes of source are rare, so this is plain Python, and runs after the kernel on the rows that it made.
"""

from collections import deque
from enum import Enum, auto

import numpy as np

from hil.common.arrays import Integers
from hil.fixed.model.kernel.records import UNMUTED
from rtl.core.bypass import Handover
from rtl.core.config import OUTPUT_CYCLES, CoreConfig
from rtl.core.datapath import Datapath
from rtl.host.registers import Status

NCO = -1  # The other sources are the references, 0 and 1.
Span = tuple[int, int]

_NEVER = 1 << 62
_KEPT_PULSES = 4  # A gate looks two clocks back, and its timer to the last pulse before those.
# The clock edge at which the switch first sees each cause of a change, counted:
_WRITE_CYCLES = 6  # from the first one whose reference edge comes too late to delay a write
_DELAYED_WRITE_CYCLES = 6  # from the new tuning word of an update that the write had to wait for
_SELECT_CYCLES = 7  # from the reference edge whose update selects the other reference


class _Step(Enum):
    OPEN = auto()
    CLOSING = auto()
    GAP = auto()
    OPENING = auto()


class SwitchModel:
    """The output switch. Cycles here number the clock edges at which its flip-flops change."""

    def __init__(self, config: CoreConfig) -> None:
        self._nco, self._handover = config.oscillator, Handover.of(config)
        self._latency_cycles = Datapath.of(config).latency_cycles
        self._bypass, self._second = False, 0
        self._requests: deque[tuple[int, int]] = deque()  # from each cycle on, the source that is wanted
        self._source = self._wanted = NCO
        self._step, self._since, self._opened = _Step.OPEN, 0, 0
        self._pulses = [np.empty(0, np.int64)] * config.inputs.count

    def set_bypass(self, on: bool, *, second: int, rows: np.ndarray, now_ps: int) -> None:
        """Take a write of the control register, after the updates in `rows`."""
        if on != self._bypass:
            self._bypass, self._second = on, second
            cycle = int(_cycles_at(rows, np.array([now_ps]))[0]) + _WRITE_CYCLES
            cycle = max(cycle, int(rows["cycle"][-1]) + _DELAYED_WRITE_CYCLES)
            self._requests.append((cycle, second if on else NCO))

    def run(
        self, rows: np.ndarray, updates: np.ndarray, references_ps: list[Integers], span_ps: Span
    ) -> tuple[Integers | None, tuple[Span, ...]]:
        """The references' edges that pass within a span of time, and the spans in which the NCO's do.

        `updates` are the last of `rows`: those that began in the span. None stands for the NCO throughout.
        """
        if not self._requests and (self._source, self._step) == (NCO, _Step.OPEN):
            return None, ()
        if self._bypass:
            self._follow_selection(updates)
        edges_ps = [edges[slice(*np.searchsorted(edges, span_ps))] for edges in references_ps]
        cycles = [_cycles_at(rows, edges) for edges in edges_ps]
        for index, kept in enumerate(self._pulses):
            self._pulses[index] = np.concatenate([kept[-_KEPT_PULSES:], cycles[index]])
        first, end = _cycles_at(rows, np.array(span_ps)).tolist()
        passed, nco_spans_ps = [np.empty(0, np.int64)], []
        for source, opened, closed in self._open_gates(rows, end):
            if source == NCO:
                start_ps = _time_ps(rows, opened) if opened >= first else span_ps[0]
                nco_spans_ps.append((start_ps, _time_ps(rows, closed) if closed < end else span_ps[1]))
            else:
                passed.append(edges_ps[source][(cycles[source] > opened) & (cycles[source] <= closed)])
        return np.concatenate(passed), tuple(nco_spans_ps)

    def _follow_selection(self, updates: np.ndarray) -> None:
        second = (updates["status"] & Status.SECOND_SELECTED.value != 0).astype(int)
        for index in np.flatnonzero(np.diff(second, prepend=self._second)):
            self._second = int(second[index])
            cycle = int(updates["cycle"][index]) - self._latency_cycles + _SELECT_CYCLES
            self._requests.append((cycle, self._second))

    def _open_gates(self, rows: np.ndarray, end: int) -> list[tuple[int, int, int]]:
        """Take each step before cycle `end`. Return the sources that were open, from and to which cycle."""
        gates: list[tuple[int, int, int]] = []
        gap_cycles = self._handover.gap_cycles
        while True:
            requested = self._requests[0][0] if self._requests else _NEVER
            cycle = self._step_ends(rows)
            # A gate acts on the choice as it stood a clock earlier, but the choice sees a request at once.
            if requested < end and requested < cycle + (self._step is _Step.GAP):
                self._wanted = self._requests.popleft()[1]
                if self._wanted != self._source and self._step is _Step.OPEN:
                    self._step, self._since = _Step.CLOSING, requested
                elif self._wanted != self._source and self._step is _Step.OPENING:
                    self._step, self._since = _Step.GAP, requested + gap_cycles - 2
            elif cycle >= end:
                is_open = self._step in (_Step.OPEN, _Step.CLOSING)
                return gates + [(self._source, self._opened, _NEVER)] * is_open
            elif self._step is _Step.CLOSING:
                gates.append((self._source, self._opened, cycle))
                self._step, self._since = _Step.GAP, cycle + gap_cycles - 1
            elif self._step is _Step.GAP:
                self._step, self._source = _Step.OPENING, self._wanted
            else:
                self._step, self._opened = _Step.OPEN, cycle

    def _step_ends(self, rows: np.ndarray) -> int:
        """When the present step ends if no request comes first, as far as the edges so far can tell.

        A gate may move from the cycle after `_since`. For the gap, `_since` is its end.
        """
        if self._step in (_Step.OPEN, _Step.GAP):
            return _NEVER if self._step is _Step.OPEN else self._since
        cycle = self._since + 1
        if self._source == NCO:
            return self._nco_low_from(rows, cycle)
        pulses = self._pulses[self._source]
        index = int(np.searchsorted(pulses, cycle - 2))
        if self._step is _Step.CLOSING:
            # The timer starts once the gate's opening, or a pulse's fall, has passed through its flip-flops.
            active = max(self._opened + 1, int(pulses[index - 1]) + 3 if index else 0)
            stuck = max(cycle, active + self._handover.stuck_cycles + 1)
            if index == len(pulses) or stuck < pulses[index]:
                return stuck
            cycle = max(cycle, int(pulses[index]))
        while cycle in pulses[index:]:
            cycle += 1
        return cycle

    def _nco_low_from(self, rows: np.ndarray, cycle: int) -> int:
        """The first cycle, from this one on, in which the NCO would leave the pin low."""
        nco, starts = self._nco, rows["cycle"] + OUTPUT_CYCLES
        # Only the NCO's last two stretches are kept, and it was high through any that came before them.
        cycle = max(cycle, int(starts[0]))
        for index in range(int(np.searchsorted(starts, cycle, side="right")) - 1, len(rows)):
            row, cycle = rows[index], max(cycle, int(starts[index]))
            step, whole = (1, nco.steering.divide) if nco.steering else (int(row["tuning"]), nco.cycle)
            half = -(-nco.cycle // (2 * nco.centre)) if nco.steering else nco.cycle // 2
            position = (int(row["position"]) + step * (cycle - int(starts[index]))) % whole
            low = cycle + (max(-((position - half) // step), 0) if row["marks"] & UNMUTED else 0)
            if index == len(rows) - 1 or low < starts[index + 1]:
                break
        return low


def _cycles_at(rows: np.ndarray, times_ps: Integers) -> Integers:
    """The first clock edge at or after each time."""
    index = np.maximum(np.searchsorted(rows["time_ps"], times_ps) - 1, 0)
    since_ps = times_ps - rows["time_ps"][index] - rows["fraction_ps"][index]
    return rows["cycle"][index] + np.ceil(since_ps / rows["period_ps"][index]).astype(np.int64)


def _time_ps(rows: np.ndarray, cycle: int) -> int:
    """The time of a clock edge, rounded down."""
    row = rows[np.searchsorted(rows["cycle"], cycle, side="right") - 1]
    return int(row["time_ps"]) + int(row["fraction_ps"] + (cycle - row["cycle"]) * row["period_ps"])
