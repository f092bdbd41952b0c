"""Readings and phase steps that stand far out from a record's own noise."""

from dataclasses import dataclass, replace

import numpy as np

from hil.common.arrays import Floats, Integers
from hil.common.reprs import short_repr
from hil.common.units import counted
from hil.timing.errors import require_positive
from hil.timing.record import Record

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
    require_positive("The outlier threshold", sigmas)
    known = np.flatnonzero(~np.isnan(record.time_error_s))
    if len(known) < _FEWEST_READINGS:
        return Outliers(known[:0], known[:0], np.empty(0), np.inf)
    changes = np.diff(record.time_error_s[known])
    spans = np.diff(known).astype(np.float64)
    changes -= np.median(changes / spans, overwrite_input=True) * spans
    crossings = np.searchsorted(known, record.breaks) - 1
    changes[crossings[(crossings >= 0) & (crossings < len(changes))]] = 0
    sizes = np.abs(changes)
    sizes /= spans  # the phase is free to wander during a gap
    rounding = 4 * float(np.spacing(np.fmax.reduce(np.abs(record.time_error_s))))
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
    places, step_sizes = np.array(steps, dtype=np.int64), changes[steps]
    if steps and not record.from_frequency:  # a slew, such as a loop's pull-in, counts as one step
        turns = np.flatnonzero(np.append(True, (np.diff(places) > 1) | (np.diff(np.sign(step_sizes)) != 0)))
        places, step_sizes = places[turns], np.add.reduceat(step_sizes, turns)
    return Outliers(known[readings], known[places + 1], step_sizes, threshold)


def _spread(sizes: Floats, rounding: float) -> float:
    """The standard deviation of the changes, from their median or their 90th percentile, whichever says more.

    The percentile keeps frequent jumps from counting as outliers. A digital clock's edges, for one, often
    move by a whole period of its system clock.
    """
    common = len(sizes) - 1 - max(len(sizes) // 10, min(len(sizes) // 3, 2 * _FEWEST_READINGS))
    median, high = np.partition(sizes, [len(sizes) // 2, common])[[len(sizes) // 2, common]]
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
        jumps = np.zeros(record.samples)
        jumps[found.steps] = found.step_sizes_s
        values -= np.cumsum(jumps)
        breaks, count = (*breaks, *found.steps.tolist()), len(found.steps)
    note = f"Removed on request: {counted(count, 'outlier')}, now counted as missing."
    return replace(record, time_error_s=values, breaks=breaks, notes=(*record.notes, note))
