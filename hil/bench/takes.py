"""Raw captures: each holds one unbroken run of readings, cut into labelled segments."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from hil.bench.errors import BenchError
from hil.common.arrays import Floats
from hil.timing import Record, read_capture
from hil.timing.record import unwrap
from rtl.host.registers import Status

INPUT, OUTPUT = "input", "output"
COMPLETE = {"complete": True}
ASTRAY = Status.NO_REFERENCE | Status.SECOND_SELECTED
"""Either shows that the board is not following the first reference."""


@dataclass(frozen=True)
class Segment:
    """The slots from `start` up to `stop`. An input segment was taken in bypass."""

    label: str
    start: int
    stop: int
    seen: int = 0
    """Every status bit that was seen set along the way."""
    last: int = 0
    """The status at the end."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Take:
    name: str
    intervals_s: Floats
    """From each start edge to the next stop edge, or NaN."""
    rate_hz: Fraction
    reference_hz: Fraction
    output_hz: Fraction
    segments: tuple[Segment, ...]
    facts: Mapping[str, Any]
    simulated: bool

    @property
    def tau0_s(self) -> float:
        return float(1 / self.rate_hz)

    def all(self, label: str) -> list[Segment]:
        return [segment for segment in self.segments if segment.label == label]

    def span(self, *labels: str) -> Segment:
        """One segment from the first to the last that has any of these labels."""
        parts = [segment for segment in self.segments if segment.label in labels]
        if not parts:
            raise BenchError(f"The capture {self.name} has no {labels[0]} part. Measure again.")
        seen = int(np.bitwise_or.reduce([part.seen for part in parts]))
        return Segment(labels[0], parts[0].start, parts[-1].stop, seen, parts[-1].last)

    def time_error_s(self, segment: Segment) -> Floats:
        """One value for each slot, but for a whole number of the signal's periods."""
        period_s = 1 / (self.reference_hz if segment.label == INPUT else self.output_hz)
        slip_s = (1 / self.rate_hz + period_s / 2) % period_s - period_s / 2  # zero if the rates fit
        slots = np.arange(segment.start, segment.stop)
        late_s = self.intervals_s[segment.start : segment.stop] + slots * float(slip_s)
        if np.isnan(late_s).any():
            return unwrap(-late_s, float(period_s))
        # A stimulus may move nearly half a period in each slot, so no large step is taken for a stray.
        return np.unwrap(np.append(0, -late_s), period=float(period_s))[1:]

    def edges(self, segment: Segment) -> tuple[Floats, Floats]:
        """When each edge that was read came, and its time error."""
        intervals_s = self.intervals_s[segment.start : segment.stop]
        known = ~np.isnan(intervals_s)
        time_s = np.arange(segment.start, segment.stop) * self.tau0_s + intervals_s
        return time_s[known], self.time_error_s(segment)[known]

    def record(self, segment: Segment) -> Record:
        return Record(self.time_error_s(segment), self.tau0_s, simulated=self.simulated, name=self.name)


class _Facts(dict[str, Any]):
    def __missing__(self, key: str) -> Any:
        raise BenchError(
            f"A capture has been changed since it was written: it gives no {key}. Measure again."
        )


def take_of(
    name: str, intervals_s: Floats, settings: Mapping[str, Any], marks: list[Any], *, simulated: bool
) -> Take:
    return Take(
        name=name,
        intervals_s=intervals_s,
        rate_hz=Fraction(settings["rate_hz"]),
        reference_hz=Fraction(settings["reference_hz"]),
        output_hz=Fraction(settings["output_hz"]),
        segments=tuple(Segment(**mark["segment"]) for mark in marks if "segment" in mark),
        facts=_Facts(fact for mark in marks for fact in mark.get("facts", {}).items()),
        simulated=simulated,
    )


def is_complete(path: Path) -> bool:
    """Whether a capture is there and was written to its end."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 100, 0))
        return json.dumps(COMPLETE).encode() in file.read()


def load_take(path: Path) -> Take:
    record = read_capture(path, wrap_s=0)
    try:
        marks = [json.loads(text) for _, text in record.marks if text.startswith("{")]
        take = take_of(path.stem, -record.time_error_s, record.settings, marks, simulated=record.simulated)
        if take.segments[-1].stop == record.samples and min(take.rate_hz, take.output_hz) > 0:
            return take
    except (ValueError, KeyError, TypeError, IndexError, AttributeError, ZeroDivisionError):
        pass
    raise BenchError(f"{path} has been changed since it was written. Remove it, and measure again.")
