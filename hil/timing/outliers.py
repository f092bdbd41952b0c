"""Readings and phase steps that stand far out from a record's own noise."""

from dataclasses import dataclass, replace

import numpy as np

from hil.common.arrays import Floats, Integers
from hil.common.reprs import short_repr
from hil.common.units import counted, with_unit
from hil.timing.errors import require_positive
from hil.timing.record import Record, excerpts

_LONGEST_BURST = 100  # readings; an excursion that lasts longer counts as two steps
_FEWEST_READINGS = 10
_GAUSSIAN_MEDIAN, _GAUSSIAN_TOP_TENTH = 0.6745, 1.645  # the 50th and 90th percentiles of |noise| / sigma


@short_repr
@dataclass(frozen=True, eq=False)
class Outliers:
    """The jumps in a record that stand far out from its noise.

    Attributes
    ----------
    readings
        The indices of outliers: readings that jump away, after which the phase comes back within 100
        readings.
    steps
        The indices at which the phase jumps and stays. In frequency data each is one bad reading.
    step_sizes_s
        The signed size of each step.
    threshold_s
        The change between neighbouring readings above which it counted as a jump.
    """

    readings: Integers
    steps: Integers
    step_sizes_s: Floats
    threshold_s: float


def find_outliers(record: Record, *, sigmas: float = 10.0) -> Outliers:
    """Find changes between neighbouring readings that exceed `sigmas` robust standard deviations."""
    found = _jumps(record, sigmas)
    if record.from_frequency or not len(found.steps):
        return found
    # A slew, such as a loop's pull-in, counts as one step.
    ranks = found.steps - np.searchsorted(np.flatnonzero(np.isnan(record.time_error_s)), found.steps)
    turns = np.flatnonzero(
        np.append(True, (np.diff(ranks) > 1) | (np.diff(np.sign(found.step_sizes_s)) != 0))
    )
    return replace(found, steps=found.steps[turns], step_sizes_s=np.add.reduceat(found.step_sizes_s, turns))


def _jumps(record: Record, sigmas: float) -> Outliers:
    """The outliers and the steps, with each reading of a slew as a step of its own."""
    require_positive("The outlier threshold", sigmas)
    x, lost = record.time_error_s, np.isnan(record.time_error_s)
    missed = np.flatnonzero(lost)
    if len(x) - len(missed) < _FEWEST_READINGS:
        return Outliers(missed[:0], missed[:0], np.empty(0), np.inf)
    changes = np.diff(x[~lost] if len(missed) else x)
    readings_before = missed - np.arange(len(missed))
    inside = (readings_before > 0) & (readings_before <= len(changes))
    across, lengths = np.unique(readings_before[inside] - 1, return_counts=True)  # the changes across gaps
    changes[across] /= lengths + 1  # the phase is free to wander during a gap, so these count per sample
    changes -= np.median(excerpts(changes), overwrite_input=True)
    crossings = record.breaks - np.searchsorted(missed, record.breaks) - 1
    changes[crossings[(crossings >= 0) & (crossings < len(changes))].astype(np.int64)] = 0
    sizes = np.abs(changes)
    changes[across] *= lengths + 1
    rounding = 4 * float(np.spacing(max(np.fmax.reduce(x), -np.fmin.reduce(x))))
    threshold = sigmas * _spread(sizes, rounding)
    readings: list[int] = []
    steps: list[int] = []
    resume = 0
    for jump in np.flatnonzero(sizes > threshold).tolist():
        if jump < resume:
            continue
        excursion = changes[jump : jump + _LONGEST_BURST + 1]
        # An excursion ends where a second jump brings the phase back to within the threshold.
        back = (np.abs(np.cumsum(excursion)) <= threshold) & (np.abs(excursion) > threshold / 2)
        if record.from_frequency:
            steps.append(jump)
        elif back.any():
            resume = jump + int(np.argmax(back)) + 1
            readings.extend(range(jump + 1, resume))
        elif jump == 0 and sizes[1] <= threshold:
            readings.append(0)
        elif jump == len(changes) - 1 and sizes[-2] <= threshold:
            readings.append(jump + 1)
        else:
            steps.append(jump)
    ranks = np.array(readings, dtype=np.int64), np.array(steps, dtype=np.int64) + 1
    outliers, places = (rank + np.searchsorted(readings_before, rank, side="right") for rank in ranks)
    return Outliers(outliers, places, changes[steps], threshold)


def _spread(sizes: Floats, rounding: float) -> float:
    """The standard deviation of the changes, from their median or their 90th percentile, whichever says more.

    The percentile keeps frequent jumps from counting as outliers. A digital clock's edges, for one, often
    move by a whole period of its system clock.
    """
    some = excerpts(sizes)
    common = len(some) - 1 - max(len(some) // 10, min(len(some) // 3, 2 * _FEWEST_READINGS))
    median, high = np.partition(some, [len(some) // 2, common])[[len(some) // 2, common]]
    if high > rounding:
        return float(max(median / _GAUSSIAN_MEDIAN, high / _GAUSSIAN_TOP_TENTH))
    # Coarse readings mostly repeat. Their resolution is then the scale, if it shows often enough to tell.
    moves = sizes[sizes > rounding]
    return float(np.median(moves)) if len(moves) >= _FEWEST_READINGS else rounding


def remove_outliers(record: Record, *, sigmas: float = 10.0) -> Record:
    """Turn outlying readings into gaps.

    Phase steps stay, unless the record was summed from frequencies. There each step is one bad reading, which
    is taken out and leaves a break.

    Parameters
    ----------
    record
        The time error to clean. One of under ten readings has no outliers.
    sigmas
        How many robust standard deviations a change between neighbours must exceed to count as a jump.

    Returns
    -------
    Record
        A copy, with a note of how many readings were removed.

    Raises
    ------
    TimingError
        If `sigmas` is not above zero.
    """
    found = find_outliers(record, sigmas=sigmas)
    values, breaks, count = record.time_error_s.copy(), record.breaks, len(found.readings)
    values[found.readings] = np.nan
    if record.from_frequency:
        values -= _staircase(record, found)
        breaks, count = (*breaks, *found.steps.tolist()), len(found.steps)
    note = f"Removed on request: {counted(count, 'outlier')}, now counted as missing."
    return replace(record, time_error_s=values, breaks=breaks, notes=(*record.notes, note))


def remove_steps(record: Record, *, sigmas: float = 10.0) -> Record:
    """Take out phase steps, by moving all the readings after each.

    The change across a step becomes the record's typical change, so the noise of that one change stays behind
    as a small step. Outliers, after which the phase comes back, stay.

    Parameters
    ----------
    record
        The time error to clean. One of under ten readings has no steps.
    sigmas
        How many robust standard deviations a change between neighbours must exceed to count as a jump.

    Returns
    -------
    Record
        A copy, with a note of what was removed. If anything was, the copy `is_relative`.

    Raises
    ------
    TimingError
        If `sigmas` is not above zero.
    """
    found = _jumps(record, sigmas)
    moved_s = _staircase(record, found)
    note = (
        f"Removed on request: {counted(len(found.steps), 'jump')} in phase, which moves readings by up to "
        f"{with_unit(np.abs(moved_s).max(initial=0), 's')}."
    )
    is_relative = record.is_relative or len(found.steps) > 0
    return replace(
        record,
        time_error_s=record.time_error_s - moved_s,
        is_relative=is_relative,
        notes=(*record.notes, note),
    )


def _staircase(record: Record, found: Outliers) -> Floats:
    """The sum of the steps so far, at each sample."""
    jumps = np.zeros(record.samples)
    jumps[found.steps] = found.step_sizes_s
    return np.cumsum(jumps, out=jumps)
