"""The measuring half of a start/stop counter: dead time, timeouts, noise and resolution."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from instruments.emulators.clock import NO_EDGE, PS_PER_S, Clock, SignalSource, Times

READING = np.dtype([("value", np.float64), ("stamp_ps", np.int64)])
Taken = NDArray[np.void]
_Time = TypeVar("_Time", int, Times)
_BATCH = 65_536
_FREE_RUNNING_ERROR = 1e-6  # the fractional frequency error of a timebase with no reference


@dataclass(frozen=True, kw_only=True)
class CounterQuirks:
    """Behaviour of a counter that no manual settles. A driver has to work with every setting.

    Parameters
    ----------
    noise_s
        The rms noise of a reading. By default, the data sheet's.
    rearm_s
        The dead time after a stop edge. By default, the longest that the data sheet allows.
    negative_range_s
        How long before the start edge a stop edge is still taken, as a negative interval.
    says_keysight
        53230A: whether its identity names Keysight and not Agilent.
    counts_points
        53230A: whether it knows `DATA:POINts?`.
    old_arming
        53132A: whether it accepts the arming commands of early units.
    digits
        SR620: the significant digits of a reply.
    offset_alters_data
        SR620: whether a display offset also changes the readings on the bus.
    wraps_past_end
        CNT-9x: whether fetching past the end starts again at the first result, or is error -224.
    """

    noise_s: float | None = None
    rearm_s: float | None = None
    negative_range_s: float = 0.0
    says_keysight: bool = False
    counts_points: bool = True
    old_arming: bool = True
    digits: int = 14
    offset_alters_data: bool = True
    wraps_past_end: bool = True


class Meter:
    """Takes readings from a source, never further ahead than it is asked to."""

    def __init__(
        self, clock: Clock, source: SignalSource, seed: int, quirks: CounterQuirks,
        noise_s: float, step_s: float, rearm_s: float,
    ) -> None:  # fmt: skip
        self._clock, self._source = clock, source
        self._random = np.random.default_rng(seed)
        total_s = noise_s if quirks.noise_s is None else quirks.noise_s
        self._noise_s = max(total_s**2 - step_s**2 / 12, 0) ** 0.5  # rounding supplies the rest
        self._step_s = step_s
        self.rearm_ps = round((rearm_s if quirks.rearm_s is None else quirks.rearm_s) * PS_PER_S)
        self._early_ps = round(quirks.negative_range_s * PS_PER_S)
        self.timeout_ps: int | None = None
        self.pacing_ps = 1
        """It arms only on the ticks of a timer with this period."""
        self.free_running = False
        self._reverse = False
        self._armed_ps = 0  # the next start edge is the first one after this
        self._asked_ps = 0  # the source may not be asked about anything earlier
        self._starts = self._stops = np.empty(0, np.int64)

    def arm(self, *, reverse: bool = False) -> None:
        """Begin afresh from the present, after any edge that an earlier command has just made.

        With `reverse`, intervals run from the stop input to the start input.
        """
        if reverse != self._reverse:
            self._reverse, self._starts, self._stops = reverse, self._starts[:0], self._stops[:0]
        self._armed_ps = max(self._armed_ps, self._clock.now_ps + 1)

    def take(self, count: int, until_ps: int | None = None) -> Taken:
        """Take up to `count` readings, all of which end by `until_ps`.

        A reading that timed out has the value NaN. It is the last of the call, since it has used up the
        time of many readings.
        """
        limit_ps = NO_EDGE - 1 if until_ps is None else until_ps
        pieces = [np.empty(0, READING)]
        while count > 0:
            self._look(min(count, _BATCH), until_ps)
            armed_ps = self._armed_ps
            starts, stops, ended_ps = self._in_step(count, limit_ps) or self._one_by_one(count, limit_ps)
            if self._armed_ps == armed_ps:
                break
            self._clock.now_ps = max(self._clock.now_ps, ended_ps)
            pieces.append(self._digitise(starts, stops))
            count -= len(starts)
            if stops[-1] == NO_EDGE:
                break
        return np.concatenate(pieces) if len(pieces) != 2 else pieces[1]

    def frequency(self, gate_ps: int, until_ps: int | None = None) -> Taken:
        """One reading of the start signal's frequency, over whole cycles and at least `gate_ps`."""
        self._asked_ps = max(self._asked_ps, self._armed_ps)
        edges = self._source.start_edges(self._asked_ps, 2)
        if len(edges) < 2 or (until_ps is not None and max(edges[0] + gate_ps, edges[1]) > until_ps):
            return np.empty(0, READING)
        first_ps, cycles = int(edges[0]), 0
        while edges[-1] < first_ps + gate_ps:
            cycles += len(edges) - 1
            self._asked_ps = int(edges[-1]) - 1
            if len(edges := self._source.start_edges(self._asked_ps, min(2 * len(edges), _BATCH))) < 2:
                return np.empty(0, READING)
        last = int(np.searchsorted(edges, first_ps + gate_ps))
        reading = self._digitise(np.array([first_ps]), edges[last : last + 1])
        reading["value"] = (cycles + last) / reading["value"]
        self._armed_ps = int(edges[last]) - 1  # the next gate opens on the edge that closed this one
        self._clock.now_ps = max(self._clock.now_ps, int(edges[last]))
        return reading

    def _look(self, count: int, until_ps: int | None) -> None:
        """Fetch the next start edges and their stop edges from the source, unless some are known already."""
        ahead = self._starts > self._armed_ps
        self._starts, self._stops = self._starts[ahead], self._stops[ahead]
        if self._reverse:
            return self._look_in_reverse()
        if len(self._starts):
            if self._stops[0] == NO_EDGE:  # the signal may have come back
                self._asked_ps = max(self._asked_ps, self._clock.now_ps)
                self._stops[:] = self._source.stop_edges(np.array([self._asked_ps]))[0]
            return
        self._asked_ps = max(self._asked_ps, self._armed_ps)
        starts = self._source.start_edges(self._asked_ps, count if until_ps is None else min(count, 2))
        if until_ps is not None and len(starts) == 2:  # ask for only as many as fit before `until_ps`
            fit = (until_ps - int(starts[0])) // max(int(starts[1] - starts[0]), 1) + 1
            starts = self._source.start_edges(self._asked_ps, min(count, fit)) if fit > 2 else starts
        starts = starts if until_ps is None else starts[starts <= until_ps]
        if len(starts):
            stops = self._source.stop_edges(np.maximum(starts - self._early_ps, self._asked_ps))
            self._starts, self._stops = starts, np.minimum.accumulate(stops[::-1])[::-1]
            self._asked_ps = int(starts[-1])

    def _look_in_reverse(self) -> None:
        """Fetch one interval from the stop input to the start input, unless a whole one is known already."""
        if len(self._starts) and self._stops[0] != NO_EDGE:
            return
        self._asked_ps = max(self._asked_ps, self._armed_ps + 1)
        starts = self._source.stop_edges(np.array([self._asked_ps]))
        self._starts = self._stops = starts[starts != NO_EDGE]
        if len(self._starts):
            self._asked_ps = int(starts[0])
            self._stops = np.append(self._source.start_edges(self._asked_ps, 1), NO_EDGE)[:1]

    def _rearmed(self, ended_ps: _Time) -> _Time:
        """When it is armed again: at the first tick of the pacing timer after the dead time."""
        return -(-(ended_ps + self.rearm_ps) // self.pacing_ps) * self.pacing_ps

    def _in_step(self, count: int, limit_ps: int) -> tuple[Times, Times, int] | None:
        """Take readings in bulk if every start edge is caught and nothing times out, or else return None."""
        starts, stops = self._starts[:count], self._stops[:count]
        if not len(starts) or stops[-1] > limit_ps:
            return None
        armed = np.concatenate([[self._armed_ps], self._rearmed(np.maximum(starts, stops))])
        if (starts <= armed[:-1]).any() or (self.timeout_ps and (stops - armed[:-1] > self.timeout_ps).any()):
            return None
        self._armed_ps = int(armed[-1])
        return starts, stops, int(max(starts[-1], stops[-1]))

    def _one_by_one(self, count: int, limit_ps: int) -> tuple[Times, Times, int]:
        """Take readings one at a time, skipping the start edges that come while the counter is busy."""
        starts, stops = (self._starts, self._stops) if len(self._starts) else np.full((2, 1), NO_EDGE)
        taken: list[tuple[int, int]] = []
        ended_ps = 0
        for start_ps, stop_ps in zip(map(int, starts), map(int, stops), strict=True):
            if start_ps <= self._armed_ps:
                continue
            if self.timeout_ps and stop_ps - self._armed_ps > self.timeout_ps:
                if self._armed_ps + self.timeout_ps <= limit_ps:
                    taken.append((self._armed_ps, NO_EDGE))
                    self._armed_ps = ended_ps = self._armed_ps + self.timeout_ps
                break
            if stop_ps > limit_ps:
                break
            taken.append((start_ps, stop_ps))
            ended_ps = max(start_ps, stop_ps)
            self._armed_ps = self._rearmed(ended_ps)
            if len(taken) == count:
                break
        starts, stops = np.array(taken, np.int64).reshape(-1, 2).T
        return starts, stops, ended_ps

    def _digitise(self, starts: Times, stops: Times) -> Taken:
        intervals_s = (stops - starts) / PS_PER_S * (1 + self.free_running * _FREE_RUNNING_ERROR)
        intervals_s += self._random.normal(0, self._noise_s, len(starts))
        readings = np.empty(len(starts), READING)
        readings["value"] = np.where(
            stops == NO_EDGE, np.nan, np.rint(intervals_s / self._step_s) * self._step_s
        )
        readings["stamp_ps"] = starts
        return readings
