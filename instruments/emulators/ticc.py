"""TAPR TICC."""

import re
from collections import deque
from enum import Enum, auto

import numpy as np

from instruments.counters.ticc import PAUSED
from instruments.emulators.base import Emulator, Reply, Session, Transport
from instruments.emulators.clock import PS_PER_S, Clock, Pace, SignalSource
from instruments.emulators.meter import CounterQuirks

_VERSIONS = {2017: "20170108.1", 2020: "20200412.1", 2025: "20250916.1"}
_HOST_BUFFER_LINES = 4096
_MOST_ASKED = 2000


class _FirmwareState(Enum):
    HALTED = auto()
    BOOTING = auto()
    RUNNING = auto()


class TICCEmulator(Emulator):
    """Prints a banner when the port is opened, then a stamp for each start edge and the stop edge after it.

    A real board talks unasked, which would outrun virtual time. So unless the pace is real time, a
    line holding a number asks for that many start edges and pauses it. For `inject`, a request is
    the line itself.
    """

    transports = (Transport.SERIAL, Transport.SOCKET)

    def __init__(
        self, clock: Clock, source: SignalSource, *, seed: int = 0, quirks: CounterQuirks | None = None,
        firmware: int = 2020, wrap: int = 0, interval_mode: bool = False, boot_s: float | None = None,
    ) -> None:  # fmt: skip
        super().__init__(clock)
        quirks = quirks or CounterQuirks()
        self._source, self._random = source, np.random.default_rng(seed)
        self._noise_ps = (65e-12 if quirks.noise_s is None else quirks.noise_s) * PS_PER_S / 2**0.5
        self._dead_ps = round((1 / 230 if quirks.rearm_s is None else quirks.rearm_s) * PS_PER_S)
        self._firmware, self._wrap, self._interval_mode = firmware, wrap, interval_mode
        self._decimals = 12 if firmware == 2017 else 11
        self._boot_ps = round((10 * (clock.pace is Pace.REAL_TIME) if boot_s is None else boot_s) * PS_PER_S)
        self._lines: deque[str] = deque(maxlen=_HOST_BUFFER_LINES)
        self._state = _FirmwareState.HALTED
        self._after_ps = 0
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
        mode = "Time Interval A->B" if self._interval_mode else "Timestamp"
        self._say("", "# TAPR TICC Timestamping Counter", f"# {self._mark}", "")
        self._say(f"# Software Version: {_VERSIONS[self._firmware]}", f"# Measurement Mode: {mode}")
        if self._firmware > 2017:
            self._say(f"# Timestamp Wrap:  {self._wrap}")
        self._say("# Type any character for config menu")
        self._follow(self.clock.now_ps)

    def _begin(self) -> None:
        self._say("# " + "." * 28)
        if not self.reference_present:
            self._say("# No COARSE_CLOCK... is 10 MHz connected?")
            self._state = _FirmwareState.HALTED
            return
        what = "time interval A->B" if self._interval_mode else "timestamp"
        if self._firmware == 2017:
            self._say(f"#{'' if self._interval_mode else ' '}{what} (seconds)")
        else:
            self._say(f"# {what} (seconds with {self._decimals} decimal places)")
        self._state, self._after_ps = _FirmwareState.RUNNING, max(self._after_ps, self._ready_ps)
        self._caught_ps = -self._dead_ps

    def _receive(self, data: bytes) -> None:
        running = self._state is _FirmwareState.RUNNING
        if running and b"#" in data and self._firmware == 2020:
            self._boot()
        elif self._state is _FirmwareState.BOOTING or (running and b"#" in data and self._firmware == 2025):
            self._say("", "TICC Configuration Menu")  # the menu itself is not emulated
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
        """Print the next start edges, each with its stop edge, and say whether there were any."""
        if self._state is _FirmwareState.RUNNING and not self.reference_present:
            self._state = _FirmwareState.HALTED  # older firmware just falls silent
            self._say(*["# 10 MHZ Reference lost!"] * (self._firmware == 2025))
        if self._state is not _FirmwareState.RUNNING or not count:
            return False
        edges = self._source.start_edges(self._after_ps, count + 1)
        if len(edges) < 2 or (until_ps is not None and edges[0] > until_ps):
            return False
        starts, nexts = edges[:-1].tolist(), edges[1:].tolist()
        for start_ps, stop_ps, next_ps in zip(
            starts, self._source.stop_edges(edges[:-1]).tolist(), nexts, strict=True
        ):
            stamps = {"A": start_ps, "B": stop_ps} if stop_ps < next_ps else {"A": start_ps}
            if until_ps is not None and max(stamps.values()) > until_ps:
                return False
            self._after_ps = start_ps
            self.clock.now_ps = max(self.clock.now_ps, *stamps.values())
            if start_ps - self._caught_ps >= self._dead_ps:
                self._caught_ps = start_ps
                self._print(stamps)
        return True

    def _print(self, stamps: dict[str, int]) -> None:
        noisy = {
            name: ps - self._ready_ps + round(self._random.normal(0, self._noise_ps))
            for name, ps in stamps.items()
        }
        if self._interval_mode:
            if "B" in noisy:
                self._say(f"{(noisy['B'] - noisy['A']) / PS_PER_S:.{self._decimals}f} TI(A->B)")
            return
        for name, time_ps in noisy.items():
            if self._dropped[name]:
                self._dropped[name] -= 1
                continue
            seconds, rest_ps = divmod(max(time_ps, 0), PS_PER_S)
            whole = f"{seconds % 10**self._wrap:0{self._wrap}}" if self._wrap else str(seconds)
            self._say(f"{whole}.{f'{rest_ps:012}'[: self._decimals]} ch{name}")  # cut off, not rounded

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
