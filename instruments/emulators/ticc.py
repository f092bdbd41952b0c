"""TAPR TICC."""

import itertools
import re
from collections import deque
from enum import Enum, auto

import numpy as np

from instruments.counters.ticc import PAUSED
from instruments.emulators.base import Emulator, Reply, Session, Transport
from instruments.emulators.clock import NO_EDGE, PS_PER_S, Clock, Pace, SignalSource
from instruments.emulators.meter import CounterQuirks

_VERSIONS = {2017: "20170108.1", 2020: "20200412.1", 2025: "20250916.1", 20251101: "20251101.1"}
_HOST_BUFFER_LINES = 4096
_MOST_ASKED = 2000


class _FirmwareState(Enum):
    HALTED = auto()
    BOOTING = auto()
    RUNNING = auto()


class TICCEmulator(Emulator):
    """Prints a banner when the port is opened, then a stamp for each edge at either input.

    A real board talks unasked, which would outrun virtual time. So unless the pace is real time, a
    line holding a number asks for that many start edges and pauses it. For `inject`, a request is
    the line itself. `firmware` is a year or a date in `_VERSIONS`. With `in_menu`, a stray byte opens the
    menu at each start.
    """

    transports = (Transport.SERIAL, Transport.SOCKET)

    def __init__(
        self, clock: Clock, source: SignalSource, *, seed: int = 0, quirks: CounterQuirks | None = None,
        firmware: int = 2020, wrap: int = 0, interval_mode: bool = False, boot_s: float | None = None,
        in_menu: bool = False,
    ) -> None:  # fmt: skip
        super().__init__(clock)
        quirks = quirks or CounterQuirks()
        self._source, self._random = source, np.random.default_rng(seed)
        self._noise_ps = (65e-12 if quirks.noise_s is None else quirks.noise_s) * PS_PER_S / 2**0.5
        self._dead_ps = round((1 / 230 if quirks.rearm_s is None else quirks.rearm_s) * PS_PER_S)
        self._firmware, self._wrap, self._interval_mode = firmware, wrap, interval_mode
        self._in_menu = in_menu
        self._decimals = 12 if firmware == 2017 else 11
        self._boot_ps = round((10 * (clock.pace is Pace.REAL_TIME) if boot_s is None else boot_s) * PS_PER_S)
        self._lines: deque[str] = deque(maxlen=_HOST_BUFFER_LINES)
        self._state = _FirmwareState.HALTED
        self._after_ps = self._stops_from_ps = 0  # the edges before these have been dealt with
        self._next_stop_ps = NO_EDGE
        self._listener: Session | None = None
        clock.followers.append(self._follow)

    def session(self, transport: Transport) -> Session:
        return _TICCSession(self)

    def _boot(self) -> None:
        self._lines.clear()
        self.clock.held = False
        self._ready_ps = self.clock.now_ps + self._boot_ps
        self._dropped = dict.fromkeys("AB", 0 if self._firmware == 2017 else 2)
        self._state = _FirmwareState.BOOTING
        self._held: list[tuple[str, int]] = []
        stamps = "Paired_Timestamp" if self._firmware > 2025 else "Timestamp"
        mode = "Time Interval A->B" if self._interval_mode else stamps
        self._say("", "# TAPR TICC Timestamping Counter", f"# {self._mark}", "")
        self._say(f"# Software Version: {_VERSIONS[self._firmware]}", f"# Measurement Mode: {mode}")
        if self._firmware > 2017:
            self._say(f"# Timestamp Wrap:  {self._wrap}")
        self._say("# Type any character for config menu")
        if self._in_menu:
            self._receive(b"\n")
        self._follow(self.clock.now_ps)

    def _begin(self) -> None:
        self._say("# " + "." * 28)
        if not self.reference_present:
            self._say("# No COARSE_CLOCK... is 10 MHz connected?")
            self._state = _FirmwareState.HALTED
            return
        stamps = "paired channel-order timestamp" if self._firmware > 2025 else "timestamp"
        what = "time interval A->B" if self._interval_mode else stamps
        if self._firmware == 2017:
            self._say(f"#{'' if self._interval_mode else ' '}{what} (seconds)")
        else:
            self._say(f"# {what} (seconds with {self._decimals} decimal places)")
        self._state, self._after_ps = _FirmwareState.RUNNING, max(self._after_ps, self._ready_ps)
        self._caught_ps = -self._dead_ps
        self._stops_from_ps, self._next_stop_ps = max(self._stops_from_ps, self._after_ps), NO_EDGE

    def _receive(self, data: bytes) -> None:
        running = self._state is _FirmwareState.RUNNING
        if running and b"#" in data and self._firmware == 2020:
            self._boot()
        elif self._state is _FirmwareState.BOOTING or (running and b"#" in data and self._firmware >= 2025):
            # Only the menu's title is emulated.
            self._say(
                "", "# == TICC Configuration ==" if self._firmware > 2025 else "TICC Configuration Menu"
            )
            self._state = _FirmwareState.HALTED
        elif self.clock.pace is not Pace.REAL_TIME:
            for count in re.findall(rb"(?m)^(\d{1,9})\r?\n", data):
                self.clock.held = True
                self._stamp(min(int(count), _MOST_ASKED), None)
                self._say(PAUSED)

    def _follow(self, until_ps: int) -> None:
        if self._state is _FirmwareState.BOOTING and until_ps >= self._ready_ps:
            self._begin()
        while self._stamp(1, until_ps):
            pass

    def _stamp(self, count: int, until_ps: int | None) -> bool:
        """Print the next start edges, with the stop edges among them, and say whether there were any."""
        if self._state is _FirmwareState.RUNNING and not self.reference_present:
            self._state = _FirmwareState.HALTED  # older firmware just falls silent
            self._say(*["# 10 MHZ Reference lost!"] * (self._firmware >= 2025))
        if self._state is not _FirmwareState.RUNNING or not count:
            return False
        edges = self._source.start_edges(self._after_ps, count + 1)
        limit_ps = NO_EDGE - 1 if until_ps is None else until_ps
        for start_ps, next_ps in itertools.pairwise(edges.tolist()):
            while self._stamp_stop(min(start_ps - 1, limit_ps)):
                pass
            if start_ps > limit_ps:
                return False
            self._after_ps = start_ps
            self.clock.now_ps = max(self.clock.now_ps, start_ps)
            if start_ps - self._caught_ps >= self._dead_ps:
                self._caught_ps = start_ps
                self._print("A", start_ps)
            if until_ps is None:  # the reader has asked for a reading, so time goes on to its stop edge
                self._stamp_stop(next_ps - 1)
        return len(edges) > 1

    def _stamp_stop(self, until_ps: int) -> bool:
        """Print the next stop edge if it comes by this time, and say whether it did."""
        if self._next_stop_ps == NO_EDGE:
            self._next_stop_ps = int(self._source.stop_edges(np.array([self._stops_from_ps]))[0])
        if (stop_ps := self._next_stop_ps) > until_ps:
            if stop_ps == NO_EDGE:  # if the signal comes back, it has no edges in the past
                self._stops_from_ps = max(self._stops_from_ps, self.clock.now_ps)
            return False
        self._stops_from_ps, self._next_stop_ps = stop_ps + max(self._dead_ps, 1), NO_EDGE
        self.clock.now_ps = max(self.clock.now_ps, stop_ps)
        self._print("B", stop_ps)
        return True

    def _print(self, name: str, time_ps: int) -> None:
        time_ps += round(self._random.normal(0, self._noise_ps)) - self._ready_ps
        if self._dropped[name]:
            self._dropped[name] -= 1
            return
        self._held.append((name, time_ps))
        if self._interval_mode:
            if len(latest := dict(self._held)) == 2:
                self._say(f"{(latest['B'] - latest['A']) / PS_PER_S:.{self._decimals}f} TI(A->B)")
                latest.clear()
            self._held = list(latest.items())
        elif self._firmware < 2025 or len(self._held) == 2:  # later firmware prints pairs, with A first
            for name, time_ps in sorted(self._held):
                seconds, rest_ps = divmod(max(time_ps, 0), PS_PER_S)
                whole = f"{seconds % 10**self._wrap:0{self._wrap}}" if self._wrap else str(seconds)
                self._say(f"{whole}.{f'{rest_ps:012}'[: self._decimals]} ch{name}")  # cut off, not rounded
            self._held.clear()

    def _say(self, *lines: str) -> None:
        self._lines.extend(lines)


class _TICCSession(Session):
    def __init__(self, board: TICCEmulator) -> None:
        self._board = board

    def opened(self) -> None:
        self._board._listener = self
        self._board._boot()

    def feed(self, data: bytes) -> None:
        self._board._receive(data)

    def poll(self) -> list[Reply]:
        board = self._board
        self.busy = board._listener is self and board.clock.follows_host
        lines = [board._lines.popleft() for _ in range(len(board._lines) * (board._listener is self))]
        return [Reply(line, f"{line}\r\n".encode()) for line in lines]
