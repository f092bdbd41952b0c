"""The running counter, which gives the readings and is also the bench's only clock."""

import math
from collections.abc import Callable, Iterator
from fractions import Fraction

import numpy as np

from hil.bench.benchfile import Bench
from hil.bench.errors import BenchError
from hil.common.arrays import Floats
from hil.common.units import with_unit
from instruments import Counter, InstrumentError
from instruments.counters.slots import NoReading

_LATENCY_S = 0.05  # how long a reading may be on its way to the host while a command goes out
_GUARD_SLOTS = 2  # one for the reading in progress, and one for the command to take effect
_FLUSH_S = 0.4
_LARGEST_BLOCK = 50_000
_LEAST_REARM_S = 1e-6  # assumed of a driver that declares no dead time
_CLEAR_SIGMAS = 4  # with Gaussian jitter, one stop edge in 30,000 is earlier than its mean by more than this

CLEARANCE_SLOTS = 20
"""How many slots `alignment_fault` is given. They tell the jitter to within about a fifth."""
CLEARANCE_REMEDY = (
    "Delay the stop signal until it always follows the start edge: with a GPSDO's 1 PPS offset, "
    "Board.set_phase_offset or a longer cable. Or use a TICC, which needs no delay."
)


def guard_slots(rate_hz: float) -> int:
    """How many slots, beyond those pending, may still date from before the last command."""
    return _GUARD_SLOTS + math.floor(_LATENCY_S * rate_hz)


def may_cross(counter: Counter, stop_hz: float) -> bool:
    """Whether a stop edge that comes before its start edge can cost a reading, for want of another soon."""
    return not counter.capabilities.pairs_nearest and stop_hz < 2 * counter.setup.rate_hz


def alignment_fault(counter: Counter, intervals_s: Floats, stop_hz: float | None) -> str | None:
    """Say whether these slots show stop edges that come, or soon will come, just before the start edges.

    A start/stop counter then runs on to the next stop edge, and is busy at the next start edge. The readings
    that it loses are not a random sample, so the statistics of the rest are wrong.

    If that next stop edge is early too, the reading is nearly a whole period. If not, it looks like a missing
    edge, and only the jitter of the other readings shows the cause. Jitter that reaches down to zero proves
    nothing by itself unless `stop_hz` is known, since a fast stop signal gives the same picture.
    """
    if counter.capabilities.pairs_nearest:
        return None
    known_s = intervals_s[~np.isnan(intervals_s)]
    if (known_s > 1 / counter.setup.rate_hz - max(counter.capabilities.rearm_s, _LEAST_REARM_S)).any():
        return f"Stop edges come just before start edges, which the {counter.model} then misses."
    lost = len(known_s) < len(intervals_s) and any(gap.cause == NoReading.NO_SIGNAL for gap in counter.gaps)
    if len(known_s) > 2 and (may_cross(counter, stop_hz) if stop_hz else lost):
        # Differences leave out a steady drift, and have twice the variance of the readings.
        mean_s, jitter_s = float(known_s.mean()), float(np.diff(known_s).std() / math.sqrt(2))
        if mean_s < _CLEAR_SIGMAS * jitter_s:
            return (
                f"Stop edges follow start edges by only {with_unit(mean_s, 's')}, with "
                f"{with_unit(jitter_s, 's')} of jitter, and the {counter.model} loses any that come first."
            )
    return None


def check_clearance(counter: Counter, stop_hz: float | None) -> None:
    """Take a few readings, which are not recorded, and refuse any `alignment_fault`."""
    counter.skip()
    counter.read(guard_slots(counter.setup.rate_hz))
    if fault := alignment_fault(counter, counter.read(CLEARANCE_SLOTS), stop_hz):
        raise BenchError(f"{fault} {CLEARANCE_REMEDY}")


class IntervalTimer:
    """The bench's counter, timing from each start edge to the next stop edge.

    Each start edge opens a *slot*, which holds one reading, or NaN if that was missed. Waiting is done by
    counting slots, so the same code runs a real bench in real time and a virtual one as fast as it computes.

    Parameters
    ----------
    counter
        The open instrument.
    rate_hz
        The rate of the start edges, and so of the slots.

    Attributes
    ----------
    on_slots
        Is called with the number of slots each time that some have been read.
    """

    def __init__(self, counter: Counter, rate_hz: Fraction = Fraction(1)) -> None:
        self.counter, self.rate_hz = counter, rate_hz
        self.on_slots: Callable[[int], None] = lambda count: None

    def start(self, bench: Bench, *, patience_s: float = 0.0) -> None:
        """Set the counter up, and start it.

        Parameters
        ----------
        bench
            Gives the trigger level, the impedance and the timebase.
        patience_s
            How long the counter may give no reading, if that is longer than the bench file allows.
        """
        self.counter.start(
            float(self.rate_hz),
            level_v=bench.level_v,
            impedance_ohm=bench.counter.impedance_ohm,
            external_reference=bench.counter.external_reference,
            patience_s=max(bench.counter.patience_s, patience_s),
        )

    def slots(self, seconds: float) -> int:
        """Convert a time to slots.

        Parameters
        ----------
        seconds
            The time to cover.

        Returns
        -------
        int
            The fewest slots that last so long.
        """
        return math.ceil(seconds * self.rate_hz)

    def wait(self, seconds: float) -> None:
        """Let time pass on the bench, and discard the readings. Use this in place of `time.sleep`.

        Parameters
        ----------
        seconds
            How long to wait, from now.
        """
        self.counter.skip()
        for _ in self.blocks(self.slots(seconds)):
            pass

    def interval_s(self) -> float:
        """Take a spot reading, which is not recorded.

        Returns
        -------
        float
            The median of the first few readings that surely follow the last command.
        """
        self.counter.skip()
        self.counter.read(guard_slots(self.counter.setup.rate_hz))
        readings_s = np.empty(0)
        while len(readings_s) < 3:  # if no reading comes, the counter ends this loop with an error
            block = self.counter.read(3)
            readings_s = np.append(readings_s, block[~np.isnan(block)])
        return float(np.sort(readings_s)[len(readings_s) // 2])

    def blocks(self, count: int) -> Iterator[Floats]:
        """Read the next slots, in blocks that each take well under a second.

        Parameters
        ----------
        count
            How many slots to read in all.

        Yields
        ------
        Floats
            Intervals in seconds. After a failure or Ctrl-C, those that had arrived come before the error.
        """
        if self.counter.virtual_time:  # readings come as fast as they are computed
            size = min(math.ceil(5 * self.counter.capabilities.max_rate_hz), _LARGEST_BLOCK)
        else:
            size = max(math.floor(_FLUSH_S * self.counter.setup.rate_hz), 1)
        for done in range(0, count, size):
            try:
                block = self.counter.read(min(size, count - done))
            except (InstrumentError, KeyboardInterrupt):
                yield self.counter.unread()[: count - done]
                raise
            yield block
            self.on_slots(len(block))
