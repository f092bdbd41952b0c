"""The counter interface: one slot for each start edge, whatever happens to the link."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from instruments.counters.slots import Gap, Readings, Slots
from instruments.errors import InstrumentError, LinkError
from instruments.instrument import Instrument

_LONGEST_READ = 100_000_000


@dataclass(frozen=True, kw_only=True)
class Capabilities:
    """What a counter can do through its driver. Experiments plan from this.

    Parameters
    ----------
    max_rate_hz
        The fastest start signal that it follows, with the interval under half a start period.
    resolution_s
        The rms noise of one reading.
    gap_free
        Whether it goes on measuring while the host is busy. If not, those slots are NaN.
    rearm_s
        Its longest dead time. It may miss a start edge that comes sooner than this after the stop edge.
    max_stop_hz
        The fastest stop signal that it can take. Only a counter that reports every edge has such a limit.
    pairs_nearest
        Whether it stamps both inputs, and pairs each start edge with the nearest stop edge. Its readings may
        then be negative, and it loses none when the two signals are nearly aligned.
    fixed_level_v, fixed_impedance_ohm
        The trigger level and the impedance of its inputs, where they cannot be set. Otherwise None.
    """

    max_rate_hz: float
    resolution_s: float
    gap_free: bool
    rearm_s: float = 0.0
    max_stop_hz: float = math.inf
    pairs_nearest: bool = False
    fixed_level_v: float | None = None
    fixed_impedance_ohm: float | None = None


@dataclass(frozen=True, kw_only=True)
class CounterSetup:
    """The settings of a run, as given to `Counter.start`. Both inputs are DC coupled and take rising edges.

    Attributes
    ----------
    rate_hz
        The rate of the start signal.
    level_v
        The trigger level of both inputs.
    impedance_ohm
        The impedance of both inputs: 50 or 1e6.
    external_reference
        Whether the timebase must come from the 10 MHz reference input.
    """

    rate_hz: float
    level_v: float
    impedance_ohm: float
    external_reference: bool


class Counter(Instrument, ABC):
    """A time-interval counter: started once, then asked for the next readings. Use it in a `with` block.

    Start edges on input 1 (or A) come at a steady rate and each has one slot. The slot holds the time in
    seconds to the next stop edge on input 2 (or B), always less than one start period, or NaN if there is
    no such reading. Where `capabilities.pairs_nearest`, it is the time to the nearest stop edge instead.

    `read` recovers from a lost link or an overflow, and leaves a gap. A fault from which it cannot recover,
    such as a lost reference, raises `InstrumentError` and ends the run. To write a driver of your own,
    derive it from `PolledCounter`.

    Parameters
    ----------
    resource
        A VISA address such as `TCPIP::host::5025::SOCKET`, or one
        of the form `GPIB::3::INSTR via PRLGX-TCPIP::host::1234::INTFC` behind a Prologix adapter.
    timeout_s
        How long to wait for a reply beyond the time at which it is due.

    Attributes
    ----------
    capabilities
        What this counter can do.
    setup
        The settings of the latest run. It exists once `start` has been called.
    connection
        The link to the instrument. A driver's hooks use its `write`, `query` and `query_number`.
    identity
        The instrument's reply to `*IDN?`.

    Raises
    ------
    InstrumentError
        If the address is malformed, nothing answers, or the model that answers does not match `models`.
    """

    capabilities: Capabilities
    setup: CounterSetup

    def __init__(self, resource: str, *, timeout_s: float = 5.0) -> None:
        super().__init__(resource, timeout_s=timeout_s)
        self._running = False
        self._slots = Slots(1.0, 0.0)

    @property
    def position(self) -> int:
        """The number of the slot that `read` gives next."""
        return self._slots.position

    @property
    def gaps(self) -> list[Gap]:
        """The latest thousand gaps of this run, oldest first. They may lie ahead of `position`."""
        return list(self._slots.gaps)

    @property
    def grid_breaks(self) -> int:
        """How many gaps of this run have only an estimated length. Phase cannot be compared across one."""
        return self._slots.breaks

    def start(
        self,
        rate_hz: float,
        *,
        level_v: float = 1.0,
        impedance_ohm: float = 50.0,
        external_reference: bool = True,
        patience_s: float = 10.0,
    ) -> None:
        """Reset the counter, set it up, read the settings back, and begin a run at slot 0.

        Parameters
        ----------
        rate_hz
            The rate of the start signal, up to `capabilities.max_rate_hz`.
        level_v
            The trigger level of both inputs, from -5 to 5 V. Half the signals' swing is usual.
        impedance_ohm
            The impedance of both inputs: 50 or 1e6.
        external_reference
            Whether to insist on 10 MHz at the reference input. If False, it uses its own timebase.
        patience_s
            The run fails once no reading has come for this long, or for ten slots if that is longer.

        Raises
        ------
        InstrumentError
            If a value is out of range or does not read back, the reference is missing, or the link fails.
        """
        if not 0 < rate_hz <= self.capabilities.max_rate_hz:
            raise self._error(
                f"cannot follow start edges at {rate_hz:g} Hz: "
                f"use a rate above 0 and up to {self.capabilities.max_rate_hz:g} Hz"
            )
        if not patience_s >= 0:
            raise InstrumentError(f"a patience of {patience_s} s is no use: give a time of 0 or more")
        if impedance_ohm not in (50, 1e6):
            raise self._error(f"has no {impedance_ohm:g} ohm input: use 50 or 1e6")
        if not abs(level_v) <= 5:
            raise self._error(f"cannot trigger at {level_v:g} V: use -5 to 5 V")
        self._running = False
        self._slots = Slots(1 / rate_hz, self.capabilities.rearm_s)
        self._failing: tuple[float, int] | None = None  # when failures began, and `_slots.good` then
        self._interrupted = False
        self.setup = CounterSetup(
            rate_hz=float(rate_hz),
            level_v=float(level_v),
            impedance_ohm=float(impedance_ohm),
            external_reference=external_reference,
        )
        self._period_s = 1 / rate_hz
        self._patience_s = max(patience_s, 10 * self._period_s)
        self._arm()
        self._mark_time()
        self._running = True

    def read(self, count: int) -> Readings:
        """Take the next slots, waiting for as long as they take to measure.

        Parameters
        ----------
        count
            How many, from 0 to 100 million.

        Returns
        -------
        numpy.ndarray
            One interval in seconds for each slot, with NaN in the gaps.

        Raises
        ------
        InstrumentError
            If `count` is out of range, no run is going on, or the run fails. After a failure, `unread` has
            the slots up to it.
        """
        if not 0 <= count <= _LONGEST_READ:
            raise InstrumentError(f"cannot read {count} slots at once: ask for 0 to {_LONGEST_READ:,}")
        while (wanted := count - self._slots.held) > 0:
            self._attempt(lambda: self._collect(wanted))
        return self._slots.take(count)

    def pending(self) -> int:
        """Count the slots that have passed but have not been read.

        This tells where a command to another instrument falls among the readings: between the values of
        `position + pending()` before and after it, give or take the one reading in progress.

        Returns
        -------
        int
            How many slots `read` can give without waiting.

        Raises
        ------
        InstrumentError
            If no run is going on, or the run fails.
        """
        self._attempt(self._catch_up)
        return self._slots.held

    def skip(self) -> int:
        """Discard the pending slots, so that `read` goes on from the present.

        Returns
        -------
        int
            How many slots were discarded.

        Raises
        ------
        InstrumentError
            If no run is going on, or the run fails.
        """
        count = self.pending()
        self._slots.discard()
        return count

    def unread(self) -> Readings:
        """Take the slots that the driver already holds, without asking the counter. It works after a failure.

        Returns
        -------
        numpy.ndarray
            Up to 100 million slots, as `read` gives them.
        """
        return self._slots.take(min(self._slots.held, _LONGEST_READ))

    def stop(self) -> None:
        """End the run, if there is one. `start` begins another."""
        if self._running:
            self._running = False
            with suppress(LinkError):  # a counter left running does no harm
                self._disarm()

    def close(self) -> None:
        """End the run and close the connection. Closing twice is harmless."""
        try:
            self.stop()
        finally:
            super().close()

    # A driver provides these.

    @abstractmethod
    def _arm(self) -> None:
        """Apply `setup` from any state, and start measuring."""

    @abstractmethod
    def _collect(self, wanted: int) -> None:
        """Fetch up to `wanted` readings in a bounded time, and put them in `_slots`."""

    @abstractmethod
    def _catch_up(self) -> None:
        """Put all the readings that have been taken in `_slots`, without waiting for more."""

    def _disarm(self) -> None:
        """Stop measuring."""

    # A driver may call these.

    def _mark_time(self) -> None:
        """Record that the slots filled so far reach up to the present. `_slots_behind` counts from here."""
        self._mark = (self.connection.now_s(), self._slots.filled)

    def _slots_behind(self) -> int:
        """How many slots have passed unfilled, by the host's clock."""
        if self.virtual_time:
            return 0
        then_s, filled = self._mark
        return filled + round((self.connection.now_s() - then_s) * self.setup.rate_hz) - self._slots.filled

    def _restart(self, cause: str) -> None:
        """Begin a new run in the counter, after a gap whose length can only be estimated."""
        self._arm()
        self._slots.miss(max(1, self._slots_behind()), cause, exact=False)
        self._mark_time()

    def _attempt(self, fetch: Callable[[], None]) -> None:
        """Run `fetch`, and end the run if it fails for good or has found no reading for too long."""
        if not self._running:
            raise self._error("is not running: start it first")
        try:
            self._fetch_or_recover(fetch)
            if self._slots.silent_s > self._patience_s:
                raise self._error(
                    f"has had no reading for {self._slots.silent_s:.3g} s: "
                    "check the signals on both inputs, their rate and the trigger level"
                )
        except InstrumentError:
            self._running = False
            raise

    def _fetch_or_recover(self, fetch: Callable[[], None]) -> None:
        """Run `fetch`. After a lost link, restart the counter and try again, with growing pauses.

        It gives up when the link has failed at least twice with no reading in between, and for longer than
        the patience.
        """
        pause_s = 0.0
        while True:
            began_s = self.connection.now_s()
            try:
                if self._interrupted:  # a lost link or Ctrl-C cut the last fetch short and lost its readings
                    self._restart("lost link")
                self._interrupted = True
                fetch()
                self._interrupted = False
                return
            except LinkError as error:
                self.connection.spoil()
                if not self._failing or self._failing[1] != self._slots.good:
                    self._failing = (began_s, self._slots.good)  # a first failure is always retried
                elif (failing_s := self.connection.now_s() - self._failing[0]) > self._patience_s:
                    raise self._error(
                        f"has given no reading for {math.ceil(failing_s)} s: {error}; "
                        "check the link and the signals on both inputs"
                    ) from error
            self.connection.sleep(pause_s)
            pause_s = min(2 * pause_s + 0.02, 1.0)
