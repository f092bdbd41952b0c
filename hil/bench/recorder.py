"""Takes readings from a running counter, for a take or just to let time pass."""

import json
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from hil.bench.access import guard_slots
from hil.bench.board import Board
from hil.bench.takes import COMPLETE, Segment, Take, take_of
from hil.common.arrays import Floats
from hil.timing import CaptureWriter
from instruments import Counter, InstrumentError

_FLUSH_S = 0.4
_LARGEST_BLOCK = 50_000
_FEWEST_LOOKS, _MOST_LOOKS = 7, 200  # at the status in each segment


def blocks(counter: Counter, count: int) -> Iterator[Floats]:
    """The next slots, in blocks of well under a second each. A failure gives up its last ones first."""
    if counter.virtual_time:  # readings come as fast as they are computed
        size = min(math.ceil(5 * counter.capabilities.max_rate_hz), _LARGEST_BLOCK)
    else:
        size = max(math.floor(_FLUSH_S * counter.setup.rate_hz), 1)
    for done in range(0, count, size):
        try:
            block = counter.read(min(size, count - done))
        except (InstrumentError, KeyboardInterrupt):
            yield counter.unread()[: count - done]
            raise
        yield block


class Recorder:
    """Builds one take. It begins with the first slot after the first call that records."""

    def __init__(
        self, counter: Counter, board: Board | None, writer: CaptureWriter | None, *,
        look_every_s: float, count: Callable[[int], None],
    ) -> None:  # fmt: skip
        self._counter, self._board, self._writer = counter, board, writer
        self._look_every_s, self._count = look_every_s, count
        self._parts: list[Floats] = []
        self._marks: list[dict[str, Any]] = []
        self._breaks: int | None = None
        self.slots = 0

    @property
    def broken(self) -> bool:
        """Whether a gap of unknown length lies within the take."""
        return self._breaks not in (None, self._counter.grid_breaks)

    def note(self, **facts: Any) -> None:
        self._mark({"facts": facts})

    def record(self, label: str, count: int, *, before_each: Callable[[int], object] | None = None) -> Floats:
        """Take a segment of `count` slots, watching the status. `before_each` is told each slot's number."""
        self._begin()
        start, first, seen, last = self.slots, len(self._parts), 0, 0
        most = min(
            math.ceil(count / _FEWEST_LOOKS),
            max(self._look_every_s * self._counter.setup.rate_hz, count / _MOST_LOOKS),
        )
        while (left := start + count - self.slots) > 0:
            size = min(max(math.floor(most), 1), left)
            for _ in range(size if before_each else 1):
                if before_each:
                    before_each(self.slots)
                self._keep(1 if before_each else size)
            if self._board:
                last = int(self._board.status())
                seen |= last
        self._mark({"segment": asdict(Segment(label, start, self.slots, seen, last))})
        return np.concatenate([np.empty(0), *self._parts[first:]])

    def act(self, label: str, command: Callable[[], object]) -> None:
        """Send a command, and make a segment of the slots within which it took effect."""
        self._begin()
        self._keep(self._counter.pending())
        start = self.slots
        command()
        self._keep(self._counter.pending() + guard_slots(self._counter.setup.rate_hz))
        self._mark({"segment": asdict(Segment(label, start, self.slots))})

    def bypass(self, on: bool) -> None:
        if board := self._board:
            self.act("switching", lambda: board.set_bypass(on))

    def take(self, name: str, settings: Mapping[str, Any], *, simulated: bool) -> Take:
        return take_of(name, np.concatenate(self._parts), settings, self._marks, simulated=simulated)

    def finish(self) -> None:
        self._mark(COMPLETE)

    def _begin(self) -> None:
        if self._breaks is None:
            self._counter.skip()
            self._breaks = self._counter.grid_breaks

    def _keep(self, count: int) -> None:
        for block in blocks(self._counter, count):
            self._parts.append(block)
            self.slots += len(block)
            if self._writer:
                self._writer.append(block)
            self._count(len(block))

    def _mark(self, mark: dict[str, Any]) -> None:
        self._marks.append(mark)
        if self._writer:
            self._writer.comment(json.dumps(mark))
