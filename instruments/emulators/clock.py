"""The time that a bench's emulators share, and the interface to the signals at a counter's inputs."""

import threading
import time
from collections.abc import Callable
from enum import Enum
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

Times = NDArray[np.int64]
"""Picoseconds since the clock began, which is enough for 106 days."""

NO_EDGE = 2**63 - 1
"""The time that a `SignalSource` gives for an edge that never comes. It is the largest int64."""
PS_PER_S = 10**12
_LONGEST_EAGER_STEP_PS = 10 * PS_PER_S


class SignalSource(Protocol):
    """The rising edges at a counter's two inputs. It is called with the clock's lock held."""

    def start_edges(self, after_ps: int, count: int) -> Times:
        """Give the next rising edges at the start input. The same edges may be asked for again.

        Parameters
        ----------
        after_ps
            Only edges later than this are wanted. It never decreases from one call to the next.
        count
            How many are wanted.

        Returns
        -------
        numpy.ndarray
            Their times as int64 picoseconds, in order. There are fewer if the signal is absent.
        """

    def stop_edges(self, times_ps: Times) -> Times:
        """Give the first rising edge at the stop input at or after each of these times.

        Parameters
        ----------
        times_ps
            Times that never decrease, within a call or from one call to the next.

        Returns
        -------
        numpy.ndarray
            One int64 time in picoseconds for each, or `NO_EDGE` where no edge is coming.
        """


class Pace(Enum):
    """How emulated time passes."""

    ON_DEMAND = "on-demand"
    """Only as the counter takes the readings it is asked for. A seed then fixes every result."""
    REAL_TIME = "real-time"
    """With the host's clock, as on a real bench: readings must be waited for, and can be missed."""
    EAGER = "eager"
    """With the host's clock for a script that polls, but readings that are asked for come at once."""


class Clock:
    """The emulated time of one bench. Give the same clock to all of its emulators.

    Parameters
    ----------
    pace
        How time passes. By default, only as readings are asked for.

    Attributes
    ----------
    now_ps
        The present, in picoseconds since the clock was made. Commands take effect at this time.
    lock
        Emulators act one at a time, holding this. Hold it to change several things in one instant.
    """

    def __init__(self, pace: Pace = Pace.ON_DEMAND) -> None:
        self.pace = pace
        self.now_ps = 0
        self.stride_ps: int | None = None
        """The most that one poll for readings moves time on. Set it if a slow source would delay replies."""
        self.lock = threading.RLock()
        self.followers: list[Callable[[int], None]] = []
        """One function for each counter, called with the time up to which it must measure."""
        self._host_ns = time.monotonic_ns()
        self.held = False
        """Stops eager time from following the host, for a counter whose driver would not see the gaps."""

    @property
    def follows_host(self) -> bool:
        """Whether time passes with the host's clock just now."""
        return self.pace is Pace.REAL_TIME or (self.pace is Pace.EAGER and not self.held)

    def advance(self, duration_s: float) -> None:
        """Let time pass with no commands from the host. A running counter goes on measuring.

        Parameters
        ----------
        duration_s
            How much emulated time passes. The call does not wait for the host's clock.
        """
        with self.lock:
            self._run_until(self.now_ps + round(duration_s * PS_PER_S))

    def sync(self) -> None:
        """Catch up with the host's clock, if time follows it. Call it with `lock` held."""
        then_ns, self._host_ns = self._host_ns, time.monotonic_ns()
        passed_ps = (self._host_ns - then_ns) * 1000
        if self.pace is Pace.REAL_TIME:
            self._run_until(self.now_ps + passed_ps)
        elif self.follows_host:
            self._run_until(self.now_ps + min(passed_ps, _LONGEST_EAGER_STEP_PS))
            self._host_ns = time.monotonic_ns()  # leave out the time spent computing, or a backlog could grow

    def _run_until(self, time_ps: int) -> None:
        for follower in self.followers:
            follower(time_ps)
        self.now_ps = max(self.now_ps, time_ps)
