"""Other views of a record: a span of it, its frequency against time, and its histogram."""

import math
from dataclasses import dataclass, replace

import numpy as np

from hil.common.arrays import Floats, Integers
from hil.common.reprs import short_repr
from hil.timing.errors import TimingError, require_positive
from hil.timing.record import Record

_SLACK = 1e-4  # of a sample interval, so that a time that was printed and typed again finds its sample
_MOST_BINS = 10_000


def between(record: Record, from_s: float | None = None, to_s: float | None = None) -> Record:
    """Keep a span of a record, both ends included.

    Parameters
    ----------
    record
        The time error.
    from_s, to_s
        The ends, in seconds from the capture's first reading, as notes and plots give times. By default, the
        record's own ends.

    Returns
    -------
    Record
        The span, with a note. Its `start_s` says where it began. It keeps every mark, so the index of one
        outside the span is negative or beyond the end.

    Raises
    ------
    TimingError
        If an end is negative or not a number, or the span holds no sample.
    """
    start_s, end_s = record.start_s, record.start_s + record.duration_s
    from_s, to_s = 0.0 if from_s is None else from_s, math.inf if to_s is None else to_s
    first, last = 0, -1
    if 0 <= from_s <= to_s and from_s < math.inf:
        first = max(math.ceil(min((from_s - start_s) / record.tau0_s, record.samples) - _SLACK), 0)
        last = math.floor(min((to_s - start_s) / record.tau0_s + _SLACK, record.samples - 1))
    if first > last:
        raise TimingError(
            f"{record.name or 'The record'} runs from {start_s:.12g} s to {end_s:.12g} s. Give --from "
            "and --to within that, and in that order."
        )
    ends_s = [start_s + index * record.tau0_s for index in (first, last)]
    return replace(
        record,
        time_error_s=record.time_error_s[first : last + 1],
        start_s=ends_s[0],
        breaks=tuple(index - first for index in record.breaks if first < index <= last),
        marks=tuple((index - first, text) for index, text in record.marks),
        notes=(
            *record.notes,
            f"Kept on request: {ends_s[0]:.12g} s to {ends_s[1]:.12g} s, of {end_s:.12g} s.",
        ),
    )


@short_repr
@dataclass(frozen=True, eq=False)
class FrequencySeries:
    """A clock's frequency against time, from `frequency_series`.

    Attributes
    ----------
    tau_s
        The time over which each value is averaged.
    time_s
        The middle of each average, from the capture's first reading.
    value
        The fractional frequency offset, positive for a fast clock. It is NaN where an end of the average was
        missed or a break lies within it.
    """

    tau_s: float
    time_s: Floats
    value: Floats


def frequency_series(record: Record, tau_s: float | None = None) -> FrequencySeries:
    """Average the fractional frequency y over successive intervals, as a counter with no dead time would::

        y[k] = (x((k + 1) tau) - x(k tau)) / tau

    Parameters
    ----------
    record
        The time error, x.
    tau_s
        The averaging time, which moves to the nearest multiple of the sample interval. By default, one sample
        interval.

    Returns
    -------
    FrequencySeries
        One value for each whole interval.

    Raises
    ------
    TimingError
        If `tau_s` is under half the sample interval, or longer than the record.
    """
    m = 1 if tau_s is None else round(require_positive("The averaging time", tau_s) / record.tau0_s)
    if not 0 < m < record.samples:
        raise TimingError(
            f"Frequency can be averaged over {record.tau0_s:g} s to {record.duration_s:g} s of this record, "
            f"not {tau_s or record.tau0_s:g} s."
        )
    tau_s = m * record.tau0_s
    value = np.diff(record.time_error_s[::m]) / tau_s
    broken = (np.array(record.breaks, dtype=np.int64) - 1) // m
    value[broken[broken < len(value)]] = np.nan
    return FrequencySeries(tau_s, record.start_s + (np.arange(len(value)) + 0.5) * tau_s, value)


@short_repr
@dataclass(frozen=True, eq=False)
class Histogram:
    """How a record's time error is distributed, from `histogram`.

    Attributes
    ----------
    edges_s
        The edges of the bins, one more than there are bins. A bin includes its lower edge, and the last also
        its upper.
    counts
        The number of readings in each bin.
    """

    edges_s: Floats
    counts: Integers


def histogram(record: Record, bins: int | None = None) -> Histogram:
    """Count the readings in bins of equal width.

    Parameters
    ----------
    record
        The time error. Missed readings are not counted. Apply `detrend` first if a frequency offset would
        hide the noise.
    bins
        How many bins lie between the least and the greatest reading, up to 10,000. By default about twice the
        cube root of the number of readings, up to 100. If the readings come in steps, as a counter's do, each
        default bin holds a whole number of steps, since otherwise some would hold one more than others.

    Returns
    -------
    Histogram
        The bins and their counts.

    Raises
    ------
    TimingError
        If the record has no reading, or `bins` is out of range.
    """
    values = record.time_error_s[~np.isnan(record.time_error_s)]
    if not len(values) or not (bins is None or 1 <= bins <= _MOST_BINS):
        raise TimingError(f"A histogram takes at least one reading, and from 1 to {_MOST_BINS:,} bins.")
    low, high = float(values.min()), float(values.max())
    count = bins or min(math.ceil(2 * len(values) ** (1 / 3)), 100)
    if high - low < 4 * count * np.spacing(max(abs(low), abs(high))):  # too narrow for floats to divide
        return Histogram(np.array([low, high]), np.array([len(values)]))
    if bins is None and (step := _step(values, high - low)):
        levels = round((high - low) / step) + 1
        per_bin = math.ceil(levels / count)
        count = math.ceil(levels / per_bin)
        low, high = low - step / 2, low + (count * per_bin - 0.5) * step
    counts, edges_s = np.histogram(values, count, (low, high))
    return Histogram(edges_s, counts)


def _step(values: Floats, span: float) -> float:
    """The step of which the readings' differences are all multiples, or zero if none matters."""
    gaps = np.diff(np.unique(values[:: len(values) // 100_000 + 1]))
    gaps = gaps[gaps > 1e-9 * span]
    if len(gaps) < 2 or gaps.min() < 1e-4 * span:
        return 0.0
    multiples = gaps / gaps.min()
    return float(gaps.min()) if np.abs(multiples - np.rint(multiples)).max() < 0.01 else 0.0
