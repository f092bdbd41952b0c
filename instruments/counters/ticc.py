"""TAPR TICC, in its time-stamp modes.

The inputs and the reset on opening follow TAPR's manual. What the board prints follows its firmware,
TAPR/TICC: `TICC.ino`, `misc.cpp` and `config.cpp` in versions 20170108.1, 20200412.1 and 20250916.1, and
`setup.cpp` and `config_menu_text.h` for the paired mode and the menu of 20251101.1.
"""

import math
import re
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from instruments.counters.base import Capabilities, Counter
from instruments.errors import InstrumentError, LinkError, NoReferenceError
from instruments.instrument import REAL_TIME, SIMULATED
from instruments.port import SerialSettings

PAUSED = f"# {SIMULATED}: paused"
"""The line with which an emulator in virtual time ends the edges that it was asked for."""
_STAMP = re.compile(r"(\d{1,12})(?:\.(\d{1,12}))? ch([AB])", re.ASCII)
_HEADER = re.compile(r"# (?:[a-z -]+ )?timestamp \(seconds(?: with (\d+))?")
_OTHER_MODE = re.compile(
    r"# Measurement Mode: *(Time Interval|Period|Debug|Binary|3-Cornered|Null)"
    r"|# ?time interval|\S+ TI\(A->B\)"
)
_MENU = "== TICC Configuration =="
_PS_PER_S = 10**12
_BOOT_S = 12.0  # after its banner the board prints a row of dots and pauses, for up to this long
_NO_BANNER_S = 3.0  # if stamps come for this long with no banner, opening the port did not reset it
_QUIET_S = 0.002
_HYSTERESIS = 0.25  # see `_pair`
_LEVEL_V, _IMPEDANCE_OHM = 1.7, 1e6


class TICC(Counter):
    """Pairs each stamp of input A with the nearest of input B, on the host. A reading may be negative.

    It never writes to a real board, where any byte may open the menu. The inputs are fixed at 1 MΩ
    and 1.7 V and the reference is always external, whatever `start` is told; `setup` says so.
    """

    serial = SerialSettings(baud=115_200)
    capabilities = Capabilities(
        max_rate_hz=100,
        resolution_s=70e-12,
        gap_free=True,
        max_stop_hz=100,
        pairs_nearest=True,
        fixed_level_v=_LEVEL_V,
        fixed_impedance_ohm=_IMPEDANCE_OHM,
    )

    def identify(self) -> str:
        """Read the banner that it prints when opening the port resets it."""
        version, marks, seen = "unknown", "", False
        self._wrap_ps, self._decimals = 0, 12
        began_s, first_stamp_s = self.connection.now_s(), math.inf
        while self.connection.now_s() < began_s + _BOOT_S + 2 * self.connection.timeout_s:
            line = self.connection.read_line(wait_s=self.connection.timeout_s + _BOOT_S * seen)
            if line is None:
                break
            self._check_line(line)
            seen |= "TAPR TICC" in line
            if found := re.match(r"# Software Version: *(\S+)", line):
                version = found[1]
            elif found := re.match(r"# Timestamp Wrap: *(\d\d?)\b", line):
                self._wrap_ps = 10 ** int(found[1]) * _PS_PER_S * (found[1] != "0")
            elif line.startswith(f"# {SIMULATED}"):
                marks = f"{SIMULATED}-{REAL_TIME}" if REAL_TIME in line else SIMULATED
            elif found := _HEADER.match(line):
                return self._identified(marks, version, int(found[1] or 12))
            elif not seen and (found := _STAMP.fullmatch(line)):  # jumper JP1 stops the reset
                first_stamp_s = min(first_stamp_s, self.connection.now_s())
                if self.connection.now_s() - first_stamp_s > min(_NO_BANNER_S, self.connection.timeout_s):
                    return self._identified(marks, version, len(found[2] or ""))
        if seen:
            raise LinkError(
                f"the TICC at {self.connection.resource} has started, but prints no time stamps: "
                "use a terminal to see whether it waits in its menu, or for another board's sync"
            )
        raise LinkError(
            f"{self.connection.resource} prints no TICC banner or time stamps: "
            "check the port, and reset the board in case it was left in its menu"
        )

    def check_errors(self) -> None:
        """Do nothing. The board has no error queue, and its error messages are raised as they are read."""

    def _identified(self, marks: str, version: str, decimals: int) -> str:
        self._decimals = decimals
        resolution_s = max(TICC.capabilities.resolution_s, 10.0**-decimals / math.sqrt(6))
        self.capabilities = replace(self.capabilities, resolution_s=resolution_s)
        return f"TAPR,TICC,{marks},{version}"

    def _check_line(self, line: str) -> None:
        name = f"the TICC at {self.connection.resource}"
        if "COARSE_CLOCK" in line or "Reference lost" in line:
            raise NoReferenceError(f"{name} has no external reference: connect 10 MHz to its reference input")
        if _MENU in line:
            raise InstrumentError(f"{name} is waiting in its menu: close any other program that writes to it")
        if _OTHER_MODE.match(line):
            raise InstrumentError(f"{name} is not in time-stamp mode: choose it in the board's menu")

    def _arm(self) -> None:
        if self.connection.spoiled:  # opening the port again resets the board
            self.identify()
        if 0 < self._wrap_ps < 4 * self._patience_s * _PS_PER_S:
            raise self._error(
                "wraps its time stamps too soon to measure a gap: set the wrap to 0 in its menu"
            )
        self.setup = replace(
            self.setup, level_v=_LEVEL_V, impedance_ohm=_IMPEDANCE_OHM, external_reference=True
        )
        self._period_ps = self._period_s * _PS_PER_S
        self._last_ps: int | None = None
        self._unconfirmed_ps: int | None = None
        # For each start edge: the slots since the one before it (0 if unknown), and its stamp.
        self._starts: deque[tuple[int, int]] = deque()
        self._stops: deque[int] = deque(maxlen=1024)
        self._aim_ps = 0  # how long after a start stamp its stop stamp is looked for
        self._is_first = True
        for _ in self._lines(0):
            pass

    def _collect(self, wanted: int) -> None:
        filled, began_s, waited_s = self._slots.filled, self.connection.now_s(), 0.0
        while self._slots.filled == filled:
            if waited_s > self._patience_s:
                raise self._error(
                    f"has given no reading for {waited_s:.3g} s: check the 10 MHz reference, that the "
                    f"channels are named A and B, and that the signal on A is {self.setup.rate_hz:g} Hz"
                )
            for line in self._lines(min(wanted, 1000)):
                self._parse(line)
            waited_s = waited_s + self._period_s if self.virtual_time else self.connection.now_s() - began_s
        self._mark_time()

    def _catch_up(self) -> None:
        for line in self._lines(0):
            self._parse(line)
        self._mark_time()

    def _lines(self, wanted: int) -> Iterator[str]:
        """The lines that have come. If any start edges are `wanted`, it waits a little for the first."""
        connection = self.connection
        if self.virtual_time:  # an emulator must be asked, or it would run ahead of its reader
            connection.write(str(wanted))
            while (line := connection.read_line(wait_s=connection.timeout_s)) != PAUSED:
                if line is None:
                    raise LinkError("it has stopped sending")
                yield line
            return
        deadline = self.connection.now_s() + (0.1 if wanted else connection.timeout_s)
        line = connection.read_line(wait_s=0.1 if wanted else _QUIET_S)
        while line is not None:
            yield line
            line = connection.read_line(wait_s=_QUIET_S) if self.connection.now_s() < deadline else None

    def _parse(self, line: str) -> None:
        """Take in one line from the board."""
        stamp = _STAMP.fullmatch(line)
        if not stamp or len(stamp[2] or "") != self._decimals:
            return self._check_line(line)  # a corrupt stamp is dropped, and leaves a gap
        time_ps = int(stamp[1]) * _PS_PER_S + int((stamp[2] or "").ljust(12, "0"))
        if stamp[3] == "A":
            self._add_start(time_ps)
        else:
            self._stops.append(time_ps)
        return self._pair()

    def _add_start(self, time_ps: int) -> None:
        """Accept a start stamp that comes one period after the last, or hold it until the next confirms it.

        The lines have no checksum, so a stamp that jumps may be corrupt. It is accepted only if the next
        stamp follows it by one period.
        """
        if self._steps(self._last_ps, time_ps) != 1:
            if self._unconfirmed_ps is None or self._steps(self._unconfirmed_ps, time_ps) != 1:
                self._unconfirmed_ps = time_ps
                return
            steps = 1 if self._last_ps is None else self._steps(self._last_ps, self._unconfirmed_ps)
            self._starts.append((steps, self._unconfirmed_ps))
        self._starts.append((1, time_ps))
        self._last_ps, self._unconfirmed_ps = time_ps, None

    def _pair(self) -> None:
        """Give each waiting start stamp its nearest stop stamp, and put the interval in its slot.

        Nearness is judged from a point that lies `_HYSTERESIS` of the last interval after the start. The
        choice then moves to the other neighbour at 2/3 of a stop period, and back at 1/3, so that jitter
        cannot make it alternate. A stamp over half a start period from that point is another slot's.
        """
        while self._starts:
            steps, start_ps = self._starts[0]
            misses_ps = [self._between(start_ps, stop_ps) - self._aim_ps for stop_ps in self._stops]
            miss_ps = min(misses_ps, key=abs, default=math.inf)
            # The stop signal's period shows when its next edge is due, and so whether that could be nearer.
            spacing_ps = misses_ps[-1] - misses_ps[-2] if len(misses_ps) > 1 else 0
            found = abs(miss_ps) <= self._period_ps / 2
            if not (found and misses_ps[-1] + spacing_ps >= abs(miss_ps)) and len(self._starts) < 3:
                return  # lines are not in time order, so a nearer stop edge may yet come
            self._starts.popleft()
            if found:
                for _ in range(misses_ps.index(int(miss_ps))):
                    self._stops.popleft()
                interval_ps = self._aim_ps + miss_ps
                self._aim_ps = round(_HYSTERESIS * interval_ps)
            if found or not self._is_first:  # the first one's stop edge may have come before the run began
                self._slots.miss(int(not steps), "time scale restarted", exact=False)
                reading_s = interval_ps / _PS_PER_S if found else math.inf
                self._slots.put_stamped(np.array([steps or 1]), np.array([reading_s]))
            self._is_first = False

    def _between(self, earlier_ps: int, later_ps: int) -> int:
        """The time from one stamp to another. If the stamps wrap, it lies within half a wrap of zero."""
        span_ps, half_ps = later_ps - earlier_ps, self._wrap_ps // 2
        return (span_ps + half_ps) % self._wrap_ps - half_ps if half_ps else span_ps

    def _steps(self, earlier_ps: int | None, later_ps: int) -> int:
        """The whole periods between two stamps, or 0 if they are not in order on one grid."""
        periods = 0 if earlier_ps is None else self._between(earlier_ps, later_ps) / self._period_ps
        return max(round(periods), 0) if abs(periods - round(periods)) < 0.25 else 0
