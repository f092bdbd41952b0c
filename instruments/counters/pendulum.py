"""Pendulum CNT-91 and CNT-90, and the Tektronix FCA3100 and FCA3000 that take the same commands.

The commands, the packed format and the status bits are from Pendulum's programmer's handbook for the CNT-90
and CNT-91. The endless run and its pacing follow the maker's example for the CNT-91. The order of the set-up,
and that Tektronix's counters take it, are from TimingKeepers/fca3103_pytool (`FCA3103.py`) and openttp
(`cnt9xlog.py`).
"""

import math

import numpy as np

from instruments.counters.base import Capabilities, Counter, CounterSetup
from instruments.counters.polled import PolledCounter

_INTERNAL_REFERENCE = 512  # in the operation register
_STORAGE_FAULT = "-321"
_BLOCK = 10_000
_BLOCK_S = 0.25
_PACING_S = 50e-6  # the shortest time between readings that an endless run allows
_RESULT = np.dtype([("interval_s", "<f8"), ("stamp_ps", "<i8")])


class _Pendulum(Counter):
    """The set-up that the whole family shares."""

    def _set_up(self, more: dict[str, str | float]) -> None:
        setup = self.setup
        self.connection.write(":SYST:LANG NAT", ":ABOR;*RST;*CLS", ":CONF:TINT (@1),(@2)", ":TINT:AUTO OFF")
        # With AUTO a lost reference shows in the status register. The manual gives no such sign for EXT.
        settings: dict[str, str | float] = {":ROSC:SOUR": "AUTO" if setup.external_reference else "INT"}
        for front in (":INP1", ":INP2"):
            settings |= {f"{front}:IMP": setup.impedance_ohm, f"{front}:COUP": "DC"}
            settings |= {f"{front}:LEV": setup.level_v, f"{front}:SLOP": "POS"}
        self._apply_settings(settings, step=2.5e-3)
        self._apply_settings(more)
        self._check_reference(self.connection.query(":STAT:OPER:COND?"))

    def _check_reference(self, status: str) -> None:
        if int(self.connection.number(status)) & _INTERNAL_REFERENCE and self.setup.external_reference:
            raise self._no_reference()


class CNT91(_Pendulum):
    """An endless run, read while it goes on. Its time stamps put each reading in its slot."""

    models = r"CNT-91.*|FCA ?31\d\d.*"
    # The maker advises at least 100 µs between the readings of an endless run.
    capabilities = Capabilities(
        max_rate_hz=10e3, resolution_s=50e-12, gap_free=True, rearm_s=_PACING_S + 8e-6
    )

    def _arm(self) -> None:
        pacing: dict[str, str | float] = {":TRIG:SOUR": "TIM", ":TRIG:TIM": _PACING_S, ":TRIG:COUN": 1}
        self._set_up(pacing | {":FORM": "PACK", ":FORM:TINF": 1, ":FORM:BORD": "SWAP", ":FORM:SMAX": _BLOCK})
        self.connection.write(":ARM:COUN INF", ":INIT")
        self.check_errors()
        self._stamp_ps = np.empty(0, np.int64)  # the latest time stamp, once there is one

    def _disarm(self) -> None:
        self.connection.query(":ABOR;:STAT:OPER:COND?")

    def _collect(self, wanted: int) -> None:
        count = min(wanted, _BLOCK, math.ceil(_BLOCK_S * self.setup.rate_hz))
        if not self._fetch(f":FETC:ARR? {count}", wait_s=2 * (count + 1) * self._period_s):
            raise self.connection.garbled("")

    def _catch_up(self) -> None:
        while self._fetch(":FETC:ARR? MAX") == _BLOCK:
            pass
        self._mark_time()

    def _fetch(self, query: str, *, wait_s: float = 0.0) -> int:
        data = self.connection.query_block(query, wait_s=wait_s)
        status, entry = self.connection.query_fields(":STAT:OPER:COND?;:SYST:ERR?", 2)
        self._check_reference(status)
        if entry.startswith(_STORAGE_FAULT):  # the run has been aborted, so its readings are discarded
            self._restart("storage fault")
            return 1
        self._raise_for([entry])
        if len(data) % _RESULT.itemsize:
            raise self.connection.garbled(data)
        if data:
            self._place(np.frombuffer(data, _RESULT))
        return len(data) // _RESULT.itemsize

    def _place(self, results: np.ndarray) -> None:
        """Put results in their slots, by the number of start periods between their time stamps."""
        stamps_ps = results["stamp_ps"]
        # Differences of int64 stay right when the stamp overflows, after 107 days.
        periods = np.diff(np.concatenate([self._stamp_ps, stamps_ps])) * 1e-12 * self.setup.rate_hz
        if not len(self._stamp_ps):
            periods = np.concatenate([[1], periods])
        steps = np.rint(periods)
        if (off_grid := (steps < 1) | (np.abs(periods - steps) > 0.25)).any():
            raise self._error(
                f"saw start edges {periods[off_grid][0] * self._period_s:.6g} s apart, which is off the grid "
                f"of {self.setup.rate_hz:g} Hz: check the signal on input A and its rate"
            )
        self._stamp_ps = stamps_ps[-1:]
        self._slots.put_stamped(steps.astype(np.int64), results["interval_s"])
        if self._slots_behind() < 2 + 2e-4 * (self._slots.filled - self._mark[1]):
            self._mark_time()  # it has caught up, so drift against the host's clock need not add up


class CNT90(_Pendulum, PolledCounter):
    """One query for each reading. Its blocks are faster, but the gaps between them have no known length."""

    models = r"CNT-9[01].*|FCA ?3\d\d\d.*"
    # The handbook's best is 2 ms a reading; five times that allows for the bus and the status query.
    capabilities = Capabilities(max_rate_hz=50, resolution_s=100e-12, gap_free=False, rearm_s=0.01)

    def configure(self, setup: CounterSetup) -> None:
        self._set_up({":FORM": "ASC", ":FORM:TINF": 0})

    def measure(self, wait_s: float) -> float:
        reading, status = self.connection.query_fields(":READ?;:STAT:OPER:COND?", 2, wait_s=wait_s)
        self._check_reference(status)
        return self.connection.number(reading) if reading else math.nan
