"""The record that every capture, simulation and clock model turns into."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil.common.arrays import Floats, Integers
from hil.common.reprs import short_repr
from hil.timing.errors import TimingError, require_positive

_EXCERPTS, _EXCERPT_LENGTH = 100, 10_000


@short_repr
@dataclass(frozen=True, eq=False)
class Record:
    """Evenly spaced readings of a clock's time error, which is positive when the clock is early.

    Every analysis takes one. Get it from `read_capture` or `Clock.record`, or build it from your own array.

    Parameters
    ----------
    time_error_s
        One value for each sample interval, with NaN for a missed reading. The record holds a read-only view.
    tau0_s
        The sample interval.
    settings
        What the file's header says about how it was made.
    simulated
        Whether the readings come from a model. Reports then say so.
    notes
        What was assumed, repaired or changed on the way here, one sentence each.
    name
        What reports and messages call it, such as the file's name.
    marks
        The texts of `CaptureWriter.comment`, as pairs of the next reading's index and the text.
    breaks
        Indices at which the phase starts afresh, as after a gap in frequency data. No statistic spans one.
    from_frequency
        Whether the time error is a running sum of frequency readings. A jump in it is then one bad reading.
    is_relative
        Whether its zero is arbitrary, because it comes from frequencies or from one channel's time stamps, or
        was detrended. Limits on absolute time error cannot be judged on it.
    start_s
        How long after the capture's first reading this record starts, if it is a part of one. Notes and plots
        count time from that reading.

    Raises
    ------
    TimingError
        If the values are not one row or hold an infinity, `tau0_s` is not above zero, or a break lies outside
        the record.
    """

    time_error_s: Floats
    tau0_s: float
    settings: Mapping[str, Any] = field(default_factory=dict, kw_only=True)
    simulated: bool = field(default=False, kw_only=True)
    notes: tuple[str, ...] = field(default=(), kw_only=True)
    name: str = field(default="", kw_only=True)
    marks: tuple[tuple[int, str], ...] = field(default=(), kw_only=True)
    breaks: tuple[int, ...] = field(default=(), kw_only=True)
    from_frequency: bool = field(default=False, kw_only=True)
    is_relative: bool = field(default=False, kw_only=True)
    start_s: float = field(default=0.0, kw_only=True)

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


def reading_spans(record: Record) -> list[int]:
    """For each stretch that has readings, the number of sample intervals from its first to its last."""
    parts = np.split(~np.isnan(record.time_error_s), record.breaks)
    return [len(part) - 1 - int(np.argmax(part) + np.argmax(part[::-1])) for part in parts if part.any()]


def runs(flags: NDArray[np.bool_]) -> tuple[Integers, Integers]:
    """Where each run of true flags starts, and where it stops (one past its end)."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return edges[::2], edges[1::2]


def excerpts(values: np.ndarray) -> np.ndarray:
    """A copy of all the values, or of a million in runs spread over them, which is plenty for a median."""
    if len(values) <= _EXCERPTS * _EXCERPT_LENGTH:
        return values.copy()
    starts = np.linspace(0, len(values) - _EXCERPT_LENGTH, _EXCERPTS).astype(int)
    return np.concatenate([values[start : start + _EXCERPT_LENGTH] for start in starts])


def bridged(values: Floats) -> Floats:
    """The values with straight lines across their gaps, for methods that cannot skip one."""
    gaps = np.isnan(values)
    if not gaps.any() or gaps.all():
        return values
    starts, stops = runs(gaps)
    neighbours = np.unique(np.concatenate([starts[starts > 0] - 1, stops[stops < len(values)]]))
    result = values.copy()
    result[gaps] = np.interp(np.flatnonzero(gaps), neighbours, values[neighbours])
    return result


def unwrap(values_s: Floats, period_s: float) -> Floats:
    """Undo a wrap at `period_s`. The first reading goes within half a period of zero, and the rest follow."""
    known = np.flatnonzero(~np.isnan(values_s))
    if not len(known):
        return values_s
    steps = np.diff(values_s[known], prepend=0.0) / period_s
    if len(known) < len(values_s):
        # A clock that is off frequency may move more than half a period during a gap, so its rate is used.
        spans = np.diff(known, prepend=known[0])
        adjacent = steps[spans == 1]
        if len(adjacent):
            steps -= np.mean(adjacent - np.rint(adjacent)) * np.where(spans > 1, spans, 0)
    turns = np.rint(steps)
    # The steps into and out of an outlier half a period off may be rounded to a net whole period, which would
    # shift all later readings. So the outlier's two neighbours are compared with each other instead.
    large = np.abs(steps - turns) > 0.25
    if np.count_nonzero(large) < 0.1 * len(large):
        outliers = 1 + np.flatnonzero(large[1:-1] & large[2:] & ~large[:-2])
        across = steps[outliers] + steps[outliers + 1]
        agree = np.abs(across - np.rint(across)) < 0.1  # otherwise they are two true steps
        turns[outliers[agree] + 1] = np.rint(across[agree]) - turns[outliers[agree]]
    result = values_s.copy()
    result[known] -= np.cumsum(turns, out=turns) * period_s
    return result
