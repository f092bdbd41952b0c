"""The record that every capture, simulation and clock model turns into."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil.common.arrays import Floats, Integers
from hil.timing.errors import TimingError, require_positive


@dataclass(frozen=True, eq=False)
class Record:
    """Evenly spaced readings of a clock's time error, which is positive when the clock is early."""

    time_error_s: Floats
    """One value per sample interval, read-only. NaN marks a missed reading."""
    tau0_s: float
    settings: Mapping[str, Any] = field(default_factory=dict, kw_only=True)
    """What the file's header says about how it was made."""
    simulated: bool = field(default=False, kw_only=True)
    notes: tuple[str, ...] = field(default=(), kw_only=True)
    """What was assumed, repaired or changed on the way here, one sentence each."""
    name: str = field(default="", kw_only=True)
    marks: tuple[tuple[int, str], ...] = field(default=(), kw_only=True)
    """`CaptureWriter.comment` texts, each with the index of the reading that follows it."""
    breaks: tuple[int, ...] = field(default=(), kw_only=True)
    """Indices at which the phase starts afresh, as after a gap in frequency data. No statistic spans one."""
    from_frequency: bool = field(default=False, kw_only=True)
    """Whether the time error is a running sum of frequency readings, each of whose jumps is a bad one."""
    is_relative: bool = field(default=False, kw_only=True)
    """Whether its zero is arbitrary: it comes from frequencies or lone time stamps, or was detrended."""

    def __post_init__(self) -> None:
        values = np.asarray(self.time_error_s, dtype=np.float64, order="C").view()
        if values.ndim != 1:
            raise TimingError(f"A record is one row of readings, not an array of shape {values.shape}.")
        if np.isinf(values).any():
            raise TimingError("A record cannot hold an infinite time error; mark a missed reading with NaN.")
        breaks = tuple(sorted({int(index) for index in self.breaks}))
        if breaks and not 0 < breaks[0] <= breaks[-1] < len(values):
            raise TimingError(f"A break must lie inside the record, between 1 and {len(values) - 1}.")
        values.flags.writeable = False
        object.__setattr__(self, "time_error_s", values)
        object.__setattr__(self, "tau0_s", require_positive("The sample interval", self.tau0_s))
        object.__setattr__(self, "is_relative", self.is_relative or self.from_frequency)
        object.__setattr__(self, "breaks", breaks)

    @property
    def samples(self) -> int:
        """The length of the record, missed readings included."""
        return len(self.time_error_s)

    @property
    def missing(self) -> int:
        """How many readings were missed. A break stands for one."""
        return int(np.count_nonzero(np.isnan(self.time_error_s))) + len(self.breaks)

    @property
    def duration_s(self) -> float:
        """The time from the first sample to the last."""
        return max(self.samples - 1, 0) * self.tau0_s

    @property
    def time_s(self) -> Floats:
        """The time of each sample, from zero."""
        return np.arange(self.samples, dtype=np.float64) * self.tau0_s


def stretches(record: Record) -> Integers:
    """The edges of the stretches of continuous phase: zero, each break, and the record's length."""
    return np.array([0, *record.breaks, record.samples], dtype=np.int64)


def runs(flags: NDArray[np.bool_]) -> tuple[Integers, Integers]:
    """Where each run of true flags starts, and where it stops (one past its end)."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return edges[::2], edges[1::2]


def bridged(values: Floats) -> Floats:
    """The values with straight lines across their gaps, for methods that cannot skip one."""
    gaps = np.isnan(values)
    if not gaps.any() or gaps.all():
        return values
    starts, stops = runs(gaps)
    banks = np.unique(np.concatenate([starts[starts > 0] - 1, stops[stops < len(values)]]))
    result = values.copy()
    result[gaps] = np.interp(np.flatnonzero(gaps), banks, values[banks])
    return result


def unwrap(values_s: Floats, period_s: float) -> Floats:
    """Fold the first reading into half a period either side of zero, and make the rest follow on from it."""
    known = np.flatnonzero(~np.isnan(values_s))
    if not len(known):
        return values_s
    steps = np.diff(values_s[known], prepend=0.0) / period_s
    if len(known) < len(values_s):
        # A clock that is off frequency may move more than half a period while nobody is looking.
        spans = np.diff(known, prepend=known[0])
        adjacent = steps[spans == 1]
        if len(adjacent):
            steps -= np.mean(adjacent - np.rint(adjacent)) * np.where(spans > 1, spans, 0)
    turns = np.rint(steps)
    # A stray reading half a period off could be left one way round and rejoined the other, which would shift
    # all that follows. So its two neighbours are compared with each other.
    large = np.abs(steps - turns) > 0.25
    if np.count_nonzero(large) < 0.1 * len(large):
        strays = 1 + np.flatnonzero(large[1:-1] & large[2:] & ~large[:-2])
        across = steps[strays] + steps[strays + 1]
        agree = np.abs(across - np.rint(across)) < 0.1  # otherwise they are two true steps
        turns[strays[agree] + 1] = np.rint(across[agree]) - turns[strays[agree]]
    result = values_s.copy()
    result[known] -= np.cumsum(turns, out=turns) * period_s
    return result
