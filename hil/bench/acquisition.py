"""An acquisition is one unbroken run of readings, cut into labelled segments. A recorder makes one."""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np

from hil.bench.dut_link import DutLink
from hil.bench.errors import BenchError
from hil.bench.timer import guard_slots
from hil.common.arrays import Floats
from hil.common.reprs import short_repr
from hil.timing import CaptureWriter, Record
from hil.timing.record import unwrap

# The labels that several experiments use. They are stored in captures, so their spelling is fixed.
INPUT, OUTPUT, BEFORE, COMMAND, AFTER = "input", "output", "before", "command", "after"
_FEWEST_POLLS, _MOST_POLLS = 7, 200  # of the status, in each segment


@dataclass(frozen=True)
class Segment:
    """A labelled part of an acquisition.

    Attributes
    ----------
    label
        What the experiment calls it. The label "input" is reserved for readings of the reference in bypass.
    start, stop
        Its first slot, and the one after its last.
    seen
        Every `rtl.Status` bit that was found set during it. An external PLL shows none.
    last
        The status at its end.
    """

    label: str
    start: int
    stop: int
    seen: int = 0
    last: int = 0

    @property
    def slots(self) -> int:
        """Its length."""
        return self.stop - self.start


@short_repr
@dataclass(frozen=True, eq=False, kw_only=True)
class Acquisition:
    """One unbroken run of readings, as it was recorded or as it was loaded from its capture.

    Attributes
    ----------
    name
        The name of its capture in the run's folder.
    intervals_s
        For each slot, the time from the start edge to the next stop edge; NaN where that was missed.
    rate_hz
        The rate of the slots.
    reference_hz, output_hz
        The frequencies of the DUT's input and output, as the generator was set.
    segments
        Its parts, in the order in which they were recorded.
    facts
        What was given to `Recorder.note`. Looking up a fact that is missing raises `BenchError`.
    simulated
        Whether the counter was an emulator.
    settings
        The header of its capture, which names the instruments and the bitstream.
    """

    name: str
    intervals_s: Floats
    rate_hz: Fraction
    reference_hz: Fraction
    output_hz: Fraction
    segments: tuple[Segment, ...]
    facts: Mapping[str, Any]
    simulated: bool
    settings: Mapping[str, str] = field(default_factory=dict)

    @property
    def tau0_s(self) -> float:
        """The length of a slot."""
        return float(1 / self.rate_hz)

    @property
    def input_segments(self) -> list[Segment]:
        """The segments in which the reference was read in bypass."""
        return [segment for segment in self.segments if segment.label == INPUT]

    def span(self, *labels: str) -> Segment:
        """Find a segment, or join several.

        Parameters
        ----------
        labels
            One label or more.

        Returns
        -------
        Segment
            Everything from the first segment that has one of these labels to the last.

        Raises
        ------
        BenchError
            If no segment has any of them.
        """
        parts = [segment for segment in self.segments if segment.label in labels]
        if not parts:
            raise BenchError(f"The capture {self.name} has no {labels[0]} part. Measure again.")
        seen = int(np.bitwise_or.reduce([part.seen for part in parts]))
        return Segment(labels[0], parts[0].start, parts[-1].stop, seen, parts[-1].last)

    def time_error_s(self, segment: Segment) -> Floats:
        """Unwrap a segment's intervals into time error, which is positive when the signal is early.

        Parameters
        ----------
        segment
            The slots to convert.

        Returns
        -------
        Floats
            A value for each slot, or NaN. All may be offset by the same whole number of the signal's periods.
        """
        period_s = 1 / (self.reference_hz if segment.label == INPUT else self.output_hz)
        # Unless a slot is a whole number of periods, the interval shrinks by this much in each slot.
        slip_s = (1 / self.rate_hz + period_s / 2) % period_s - period_s / 2
        slots = np.arange(segment.start, segment.stop)
        late_s = self.intervals_s[segment.start : segment.stop] + slots * float(slip_s)
        if np.isnan(late_s).any():
            return unwrap(-late_s, float(period_s))
        # A stimulus may move the signal by nearly half a period in a slot. NumPy's unwrapping follows that,
        # whereas ours would take it for an outlier.
        return np.unwrap(np.append(0, -late_s), period=float(period_s))[1:]

    def edges(self, segment: Segment) -> tuple[Floats, Floats]:
        """List the edges that were read in a segment, without the missed ones.

        Parameters
        ----------
        segment
            The slots to convert.

        Returns
        -------
        tuple
            When each edge came, in seconds from the start of the acquisition, and its time error.
        """
        intervals_s = self.intervals_s[segment.start : segment.stop]
        known = ~np.isnan(intervals_s)
        time_s = np.arange(segment.start, segment.stop) * self.tau0_s + intervals_s
        return time_s[known], self.time_error_s(segment)[known]

    def record(self, segment: Segment) -> Record:
        """Hand a segment to `hil.timing`, for statistics and masks.

        Parameters
        ----------
        segment
            The slots to convert.

        Returns
        -------
        Record
            Their time error.
        """
        return Record(self.time_error_s(segment), self.tau0_s, simulated=self.simulated, name=self.name)


class _Facts(dict[str, Any]):
    def __missing__(self, key: str) -> Any:
        raise BenchError(
            f"A capture has been changed since it was written: it gives no {key}. Measure again."
        )


def assemble(
    name: str, blocks: list[Floats], settings: Mapping[str, Any], marks: list[Any], simulated: bool
) -> Acquisition:
    """Build an acquisition from what a capture holds: readings, a header's settings, and JSON comments."""
    return Acquisition(
        name=name,
        intervals_s=np.concatenate(blocks),
        rate_hz=Fraction(settings["rate_hz"]),
        reference_hz=Fraction(settings["reference_hz"]),
        output_hz=Fraction(settings["output_hz"]),
        segments=tuple(Segment(**mark["segment"]) for mark in marks if "segment" in mark),
        facts=_Facts(fact for mark in marks for fact in mark.get("facts", {}).items()),
        simulated=simulated,
        settings=settings,
    )


class Recorder:
    """Records one acquisition, from the first call of `record` or `act`. `BenchSession.acquire` makes it.

    From then on every slot must be recorded, so wait with `record` and not with the timer.

    Parameters
    ----------
    link
        Gives the DUT's status, and the timer that gives the readings.
    writer
        The capture that everything is streamed to, if the run is stored.
    """

    def __init__(self, link: DutLink, writer: CaptureWriter | None) -> None:
        self._link, self._counter, self._writer = link, link.timer.counter, writer
        self._breaks: int | None = None
        self.blocks: list[Floats] = []
        self.marks: list[dict[str, Any]] = []
        self.slots = 0

    @property
    def broken(self) -> bool:
        """Whether a gap of unknown length lies within the acquisition."""
        return self._breaks not in (None, self._counter.grid_breaks)

    def note(self, **facts: Any) -> None:
        """Keep what the verdict will need besides the readings, in `Acquisition.facts`.

        Parameters
        ----------
        facts
            Values that JSON can hold, such as the size of a stimulus as the generator made it.
        """
        self._mark({"facts": facts})

    def record(self, label: str, count: int, *, before_each: Callable[[int], object] | None = None) -> Floats:
        """Record a segment, and poll the DUT's status meanwhile.

        Parameters
        ----------
        label
            The name by which `Acquisition.span` finds it.
        count
            How many slots to record. `IntervalTimer.slots` converts from seconds.
        before_each
            Is called with each slot's number just before that slot is read.

        Returns
        -------
        Floats
            The segment's intervals, in seconds.
        """
        self._begin()
        start, first, seen, last = self.slots, len(self.blocks), 0, 0
        # Polling twice in each of the monitor's gates catches a reference that is dropped for only one.
        per_poll = (self._link.dut.monitor.gate_s / 2 or math.inf) * self._counter.setup.rate_hz
        most = min(math.ceil(count / _FEWEST_POLLS), max(per_poll, count / _MOST_POLLS))
        while (left := start + count - self.slots) > 0:
            size = min(max(math.floor(most), 1), left)
            for _ in range(size if before_each else 1):
                if before_each:
                    before_each(self.slots)
                self._keep(1 if before_each else size)
            last = int(self._link.status())
            seen |= last
        self._mark({"segment": asdict(Segment(label, start, self.slots, seen, last))})
        return np.concatenate([np.empty(0), *self.blocks[first:]])

    def act(self, label: str, command: Callable[[], object]) -> None:
        """Send a command, and record the slots within which it takes effect as a segment of their own.

        Parameters
        ----------
        label
            The name of that segment.
        command
            Is called once, to change the generator or the board.
        """
        self._begin()
        self._keep(self._counter.pending())
        start = self.slots
        command()
        self._keep(self._counter.pending() + guard_slots(self._counter.setup.rate_hz))
        self._mark({"segment": asdict(Segment(label, start, self.slots))})

    def _begin(self) -> None:
        if self._breaks is None:
            self._counter.skip()
            self._breaks = self._counter.grid_breaks

    def _keep(self, count: int) -> None:
        for block in self._link.timer.blocks(count):
            self.blocks.append(block)
            self.slots += len(block)
            if self._writer:
                self._writer.append(block)

    def _mark(self, mark: dict[str, Any]) -> None:
        self.marks.append(mark)
        if self._writer:
            self._writer.comment(json.dumps(mark))
