"""Counters that are asked for one reading at a time."""

import math
from abc import abstractmethod

import numpy as np

from instruments.counters.base import Counter, CounterSetup
from instruments.counters.slots import NoReading

_HOST_DRIFT = 1e-4  # the largest fractional frequency error that is assumed for the host's clock
_SLACK = 0.25  # a reply may come this many periods sooner than the quickest one so far


class PolledCounter(Counter):
    """The base class for a counter of your own, which is asked for one reading at a time.

    Give it `models`, `capabilities`, `configure` and `measure`. It supplies the slots, the gaps and the
    recovery from a lost link.

    The host's clock tells which start edge each reading belongs to, since that edge lies after the request
    and before the reply. If two edges do, the reading is dropped and leaves a gap.

    Parameters
    ----------
    resource
        A VISA address such as `TCPIP::host::5025::SOCKET`, or one
        of the form `GPIB::3::INSTR via PRLGX-TCPIP::host::1234::INTFC` behind a Prologix adapter.
    timeout_s
        How long to wait for a reply beyond the time at which it is due.
    """

    @abstractmethod
    def configure(self, setup: CounterSetup) -> None:
        """Set the counter up to measure the time from input 1 to input 2. Override this hook.

        It runs at `start` and again after a lost link, so it must work from any state. Send the commands
        through `self.connection`, and raise `InstrumentError` if the counter refuses them.

        Parameters
        ----------
        setup
            The trigger level, input impedance and timebase to set.
        """

    @abstractmethod
    def measure(self, wait_s: float) -> float:
        """Take one new reading. Override this hook.

        Parameters
        ----------
        wait_s
            The time within which the reading is due. Pass it on to the query.

        Returns
        -------
        float
            The interval in seconds. NaN or SCPI's 9.91e37 means that there was no result.
        """

    def _arm(self) -> None:
        self.configure(self.setup)
        self._edge: tuple[float, int] | None = None  # a start edge's latest possible time, and its slot

    def _collect(self, wanted: int) -> None:
        asked_s = self.connection.now_s()
        reading_s = float(self.measure(2 * self._period_s))
        if self.virtual_time:
            self._slots.put_unstamped(np.array([reading_s]), self._period_s)
        else:
            self._place(reading_s, asked_s, self.connection.now_s())
        self._mark_time()

    def _catch_up(self) -> None:
        if self.virtual_time:
            return
        if self._edge:
            self._pass_to(self.connection.now_s(), "host too slow")
        else:
            self._slots.miss(self._slots_behind(), "host too slow", exact=not self._slots.good)

    def _pass_to(self, time_s: float, cause: str) -> None:
        """Mark as missed the unfilled slots whose start edges came before `time_s` on the host's clock."""
        if self._edge:
            edge_s, slot = self._edge
            periods = math.ceil((time_s - edge_s) / (self._period_s * (1 + _HOST_DRIFT)))
            exact = periods * _HOST_DRIFT < _SLACK / 2
            self._slots.miss(slot + periods - self._slots.filled, cause, exact=exact)
            if not exact:
                self._edge = None

    def _place(self, reading_s: float, asked_s: float, answered_s: float) -> None:
        """Put a reading in its slot, given the host's times of the request and of the reply.

        The reading's start edge came no later than `answered_s - reading_s`. `_edge` keeps the tightest
        such bound so far, with its slot's number, and so predicts the bound for the next slot. A reading is
        accepted if its own bound is from `_SLACK` periods before that prediction to `1 - _SLACK` after it.
        A later one may belong to a later start edge. An earlier one shows that the prediction was wrong.
        """
        slots, period_s = self._slots, self._period_s
        self._pass_to(asked_s, "host too slow")
        if not abs(reading_s) < period_s:
            if self._edge:
                self._pass_to(answered_s, NoReading.NO_SIGNAL)
            else:
                waited = max(1, round((answered_s - asked_s) / period_s))
                slots.miss(waited, NoReading.NO_SIGNAL, exact=not slots.good)
            return
        latest_s = answered_s - reading_s
        if not self._edge:  # the first reply may have been delayed, so only its time is used
            self._edge = (latest_s, slots.filled - 1)
            return
        edge_s, slot = self._edge
        due_s = edge_s + (slots.filled - slot) * period_s
        late = math.floor((latest_s - due_s) / period_s + _SLACK)
        if late:  # negative if the reply was early
            slots.miss(1, NoReading.AMBIGUOUS, exact=late > 0)
            self._edge = self._edge if late > 0 else (latest_s, slots.filled - 1)
        else:
            self._edge = (min(latest_s, due_s + (due_s - edge_s) * _HOST_DRIFT), slots.filled)
            slots.put(np.array([reading_s]))
