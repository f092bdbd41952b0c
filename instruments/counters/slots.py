"""Puts readings in slots, one for each start edge, and records the gaps between them."""

from collections import deque
from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np
from numpy.typing import NDArray

Readings = NDArray[np.float64]

NO_RESULT = 9.9e37  # a SCPI instrument answers this, or more, when it has no reading
_GAPS_KEPT = 1000


class NoReading(StrEnum):
    """The causes of a gap during which the counter looked for a reading in vain. They use up `patience_s`."""

    NO_SIGNAL = "no signal"
    AMBIGUOUS = "slot in doubt"


@dataclass(frozen=True)
class Gap:
    """A run of consecutive slots that hold NaN.

    Attributes
    ----------
    slot
        The number of its first slot, counted from the start of the run.
    length
        How many slots it covers.
    cause
        A few words for people to read, such as "lost link" or "buffer overflow".
    exact
        Whether the length is known. If it is only estimated, later readings may be some slots away from
        where they belong, so phase cannot be compared across the gap.
    """

    slot: int
    length: int
    cause: str
    exact: bool


class Slots:
    """The queue of slots between a driver, which fills them, and its reader, which takes them.

    `filled` and `position` count the slots that have been added and taken. `good` counts those with a
    reading, and `breaks` the gaps whose length is only estimated.
    """

    def __init__(self, period_s: float, rearm_s: float) -> None:
        self._period_s, self._rearm_s = period_s, rearm_s
        self._queue: deque[Readings] = deque()
        self._overrun_s = 0.0  # how long after the last slot's start edge the counter was armed again
        self.gaps: deque[Gap] = deque(maxlen=_GAPS_KEPT)
        self.position = self.filled = self.good = self.breaks = 0
        self.silent_s = 0.0
        """How long the counter has looked for a reading in vain."""

    @property
    def held(self) -> int:
        """How many slots have been filled but not taken."""
        return self.filled - self.position

    def take(self, count: int) -> Readings:
        readings = np.empty(count)
        done = 0
        while done < count:
            piece = self._queue.popleft()
            size = min(len(piece), count - done)
            readings[done : done + size] = piece[:size]
            if size < len(piece):
                self._queue.appendleft(piece[size:])
            done += size
        self.position += count
        return readings

    def discard(self) -> None:
        self._queue.clear()
        self.position = self.filled

    def put(self, readings: Readings) -> None:
        """Add valid readings in consecutive slots."""
        if len(readings):
            self._queue.append(readings)
            self.filled += len(readings)
            self.good += len(readings)
            self.silent_s = 0.0
            self._overrun_s = float(readings[-1]) + self._rearm_s

    def miss(self, count: int, cause: str, *, exact: bool) -> None:
        """Add `count` slots of NaN. They extend the latest gap if it ends here and has the same cause."""
        if count <= 0:
            return
        last = self.gaps[-1] if self.gaps else None
        if last and last.slot + last.length == self.filled and last.cause == cause:
            self.gaps[-1] = replace(last, length=last.length + count, exact=last.exact and exact)
            self.breaks += last.exact and not exact
        else:
            self.gaps.append(Gap(self.filled, count, str(cause), exact))
            self.breaks += not exact
        self._queue.append(np.broadcast_to(np.nan, count))  # takes no memory, however long
        self.filled += count
        self.silent_s += count * self._period_s * isinstance(cause, NoReading)

    def put_stamped(self, steps: NDArray[np.int64], readings: Readings) -> None:
        """Add readings that each lie a known number of slots, one or more, after the one before."""
        good = np.abs(readings) < self._period_s
        done = 0
        for index in np.flatnonzero((steps != 1) | ~good).tolist():
            self.put(readings[done:index])
            self.miss(int(steps[index]) - 1, "skipped start edges", exact=True)
            self.miss(int(not good[index]), NoReading.NO_SIGNAL, exact=True)
            done = index + (not good[index])
        self.put(readings[done:])

    def put_unstamped(self, readings: Readings, timeout_s: float) -> None:
        """Add consecutive readings that have no time stamps, with gaps for the start edges that were missed.

        The counter is busy for a reading's interval and then for its dead time, so it misses::

            floor((interval + dead time) / period)

        start edges. `rearm_s` is only an upper bound on the dead time, so that count is not certain if a
        start edge falls within it. A reading of `NO_RESULT` has kept the counter busy for `timeout_s`.
        """
        done = 0
        for index in np.flatnonzero(~(np.abs(readings) < self._period_s - self._rearm_s)).tolist():
            self.put(readings[done:index])
            done, reading_s = index + 1, abs(float(readings[index]))
            if not reading_s < NO_RESULT:  # it timed out, counting from when it was armed
                slots, self._overrun_s = divmod(self._overrun_s + timeout_s, self._period_s)
                self.miss(int(slots), NoReading.NO_SIGNAL, exact=False)
                continue
            slots, overrun_s = divmod(reading_s + self._rearm_s, self._period_s)
            certain = overrun_s >= self._rearm_s  # no start edge fell within the dead time
            if reading_s < self._period_s:
                self.put(readings[index:done])
                self.miss(int(slots), "stop edge too near the next start edge", exact=certain)
            else:
                self.miss(1 + int(slots), NoReading.NO_SIGNAL, exact=certain)
            self._overrun_s = overrun_s
        self.put(readings[done:])
