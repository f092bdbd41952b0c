"""Keysight 53230A and 53220A.

The commands are from Keysight's 53220A/53230A Programmer's Reference, and its pages are given as another
driver quotes them: 150 for `CONF:TINT`, 204 to 224 for the inputs, 317 and 463 for the counts, 360 to 366 for
the reference, and 443 for the error queue. Their order and the endless run follow JoshuaRhee/LoggerTIC
(`apply_presets.py`) and openttp (`ks53230log.py`).
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from instruments.counters.base import Capabilities, Counter
from instruments.counters.slots import NO_RESULT
from instruments.errors import LinkError

_OVERLOAD, _NO_REFERENCE, _OVERFLOW = 1, 1024, 16384  # in the questionable register
_MEMORY = 1_000_000
_BLOCK = 100_000
_LONGEST_SLEEP_S = 0.05
_RATE_SLACK, _LAG_S, _LAG_SLOTS = 0.05, 1.0, 4  # the rate check's allowances; see `_check_rate`


class Keysight53230A(Counter):
    """Streams from the reading memory with `R?`.

    Readings carry no time, so a slot is inferred wherever a stop edge comes late or not at all, and only
    the host's clock can show that the start edges come at another rate than stated.
    """

    models = "532[23]0A"
    # The data sheet's 90,000 readings a second bound the dead time, and half a period is left for it.
    capabilities = Capabilities(max_rate_hz=45e3, resolution_s=20e-12, gap_free=True, rearm_s=1 / 90e3)
    _reference_errors = (2009,)  # page 362
    _timeout_as_found: str | None = None

    def identify(self) -> str:
        identity = super().identify()
        answered = Keysight53220A if "53220" in identity else Keysight53230A
        self.capabilities = replace(self.capabilities, resolution_s=answered.capabilities.resolution_s)
        return identity

    def _arm(self) -> None:
        setup, write = self.setup, self.connection.write
        if self._period_s > 500:
            raise self._error("cannot wait over 500 s for a start edge: use a faster start signal")
        # A reading takes under two periods from arming to its stop edge.
        self._timeout_s = math.ceil(max(0.01, 3 * self._period_s) * 1e3) / 1e3
        source = "EXT" if setup.external_reference else "INT"
        write("ABOR", "*RST", "*CLS")
        # The timeout survives *RST and power-off, and ours would cut the next user's measurements short.
        if not self._timeout_as_found:
            found_s = self.connection.query_number("SYST:TIM?")
            self._timeout_as_found = f"{found_s:g}" if found_s < NO_RESULT else "INF"
        write(f"SYST:TIM {self._timeout_s}", f"ROSC:SOUR {source}")
        write("CONF:TINT (@1),(@2)")  # this goes first, since it resets the levels and the counts
        expected: dict[str, str | float] = {"ROSC:SOUR?": source, "SYST:TIM?": self._timeout_s}
        settings: dict[str, str | float] = {}
        for channel in ("INP1", "INP2"):
            settings |= {f"{channel}:IMP": setup.impedance_ohm, f"{channel}:COUP": "DC", f"{channel}:RANG": 5}
            settings |= {f"{channel}:SLOP": "POS", f"{channel}:LEV": setup.level_v}
        settings |= {"TRIG:SOUR": "IMM", "TRIG:COUN": _MEMORY, "SAMP:COUN": _MEMORY, "FORM:BORD": "SWAP"}
        write("FORM REAL,64")
        self._apply_settings(settings, step=5e-3)
        self._confirm_settings(expected | {"FORM?": "REAL"})
        self.check_errors()
        if setup.external_reference:
            write("ROSC:EXT:CHEC ONCE")
            self.check_errors()
        self._status()  # reading the register clears the events that the set-up caused
        before_s = self.connection.now_s()
        write("INIT")
        self.check_errors()
        self._heard_s = self.connection.now_s()
        self._began_s = (before_s, self._heard_s)  # the host may have paused, so only these bounds are known
        self._first_slot = self._slots.filled

    def _restart(self, cause: str) -> None:
        super()._restart(cause)
        self._first_slot = self._slots.filled  # the rate check must not count the gap

    def _disarm(self) -> None:
        self.connection.query("ABOR;*OPC?")

    def close(self) -> None:
        """Stop measuring, put the measurement timeout back as it was found, and close the connection."""
        timeout, self._timeout_as_found = self._timeout_as_found, None
        try:
            if timeout and not self.connection.closed:
                with suppress(LinkError):
                    self.connection.query(f"ABOR;:SYST:TIM {timeout};*OPC?")
                self._running = False
        finally:
            super().close()

    def _collect(self, wanted: int) -> None:
        asked, asked_s = min(wanted, _BLOCK), self.connection.now_s()
        if (got := self._fetch(asked)) < asked:
            self._mark_time()
            if asked_s - self._heard_s > self._timeout_s + self.connection.timeout_s:
                raise LinkError("it has stopped measuring")  # a timeout would give a reading too
            if not (got and self.virtual_time):
                self.connection.sleep(min((asked - got) * self._period_s, _LONGEST_SLEEP_S))

    def _catch_up(self) -> None:
        self._fetch()
        self._mark_time()

    def _status(self) -> int:
        return int(self.connection.query_number("STAT:QUES:EVEN?"))

    def _fetch(self, most: int | None = None) -> int:
        asked_s = self.connection.now_s()
        data = self.connection.query_block(f"R? {most}" if most else "R?")
        if len(data) % 8:
            raise self.connection.garbled(data)
        status = self._status()  # the block itself does not show an overflow or a lost reference
        if status & _NO_REFERENCE and self.setup.external_reference:
            raise self._no_reference()
        if status & _OVERLOAD:
            raise self._error("has tripped its input protection: lower the signal or use the 1e6 ohm input")
        if status & _OVERFLOW:
            self._restart("buffer overflow")
        elif data:
            self._heard_s = self.connection.now_s()
            self._slots.put_unstamped(np.frombuffer(data, "<f8"), self._timeout_s)
            self._check_rate(asked_s, emptied=len(data) // 8 != most)
        return len(data) // 8

    def _check_rate(self, asked_s: float, *, emptied: bool) -> None:
        """Refuse a start signal whose rate, by the host's clock, is not the stated one.

        The slots filled can never outnumber those that have passed, and must equal them once the counter's
        memory has been `emptied`. The comparison allows a fractional error of `_RATE_SLACK`, and a lag of
        `_LAG_S` and `_LAG_SLOTS` between the counter and the host.
        """
        if self.virtual_time:
            return
        rate_hz, filled = self.setup.rate_hz, self._slots.filled - self._first_slot
        earliest_s, latest_s = self._began_s
        passed_s = self.connection.now_s() - earliest_s
        most = (passed_s + _LAG_S) * rate_hz * (1 + _RATE_SLACK) + _LAG_SLOTS
        least = (asked_s - latest_s - _LAG_S) * rate_hz * (1 - _RATE_SLACK) - _LAG_SLOTS
        if filled > most or (emptied and filled < least):
            raise self._error(
                f"takes about {filled / passed_s:.5g} readings a second, and not {rate_hz:g}: "
                "check the rate of the signal on input 1"
            )


class Keysight53220A(Keysight53230A):
    capabilities = replace(Keysight53230A.capabilities, resolution_s=100e-12)
