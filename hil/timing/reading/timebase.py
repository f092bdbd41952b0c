"""From the times at which readings were logged to their places on an even grid."""

import math
from dataclasses import dataclass

import numpy as np

from hil.common.arrays import Floats, Integers
from hil.common.units import counted, listed, with_unit
from hil.timing.errors import TimingError
from hil.timing.reading.source import MAX_READINGS

NOMINAL_TOLERANCE = 1.2e-4  # a plain crystal is within 100 ppm
_UNEVEN = 0.25  # of an interval
_LONGEST_STALL = 33  # readings that a logger may hold back and then stamp all at once


@dataclass(frozen=True, eq=False)
class Grid:
    slots: Integers
    """The place of each reading. Readings that crowd into one place share it."""
    interval_s: float
    breaks: tuple[int, ...]
    notes: tuple[str, ...]

    def spread(self, values: Floats) -> Floats:
        """The values in their places, with NaN between. Of readings that share a place, the first stays."""
        result = np.full(self.slots[-1] + 1, np.nan)
        result[self.slots[::-1]] = values[::-1]
        return result


def nominal(value: float, tolerance: float) -> float:
    """The roundest number, or reciprocal of one, within a relative tolerance: 0.06249 gives 1/16."""
    for digits in range(13):
        candidates = [float(f"{value:.{digits}e}")]
        if value < 1:  # a short period is more often chosen as a rate
            candidates.insert(0 if digits else 1, 1 / float(f"{1 / value:.{digits}e}"))
        if digits == 1:
            candidates.insert(0, 2.0 ** round(math.log2(value)))
        for candidate in candidates:
            if abs(candidate - value) <= tolerance * value:
                return candidate
    return value


def typical_step(times_s: Floats) -> float:
    """The median time between readings, or zero if most share their time with the one before."""
    steps = np.diff(times_s)
    steps = steps[steps >= 0]
    return float(np.quantile(steps, 0.5, method="lower", overwrite_input=True)) if len(steps) else 0.0


def place(times_s: Floats, *, resolution_s: float = 0.0, exact: bool = False) -> Grid:
    """Find the gaps and restarts in a series of times.

    A host's time stamps jitter and its loop runs at no round rate, so each step is counted on its own and
    nothing is measured from the first stamp. `exact` stamps are the readings themselves, and are trusted.
    """
    gaps_s = np.diff(times_s)
    if not (gaps_s > 0).any():
        raise TimingError("has times that never advance. Remove the time column and give --tau0.")
    interval = typical_step(times_s)
    notes = []
    if np.count_nonzero(gaps_s < 0) > max(0.3 * len(gaps_s), 10):
        raise TimingError("has times that keep running backwards. Check the rows' order, and --kind.")
    shared = interval == 0 or (not exact and _outruns_its_clock(gaps_s, interval))
    if shared or resolution_s > _UNEVEN * interval:
        resolution_s = max(resolution_s, float(gaps_s[gaps_s > 0].min()) if shared else 0)
        steps, interval = _coarse_steps(times_s, gaps_s, resolution_s)
        notes.append(
            f"The times resolve only {with_unit(resolution_s, 's')}, so a shorter gap cannot be seen."
        )
    else:
        steps, interval = _steps(times_s, gaps_s, interval, exact)
        notes += _unevenness(gaps_s, steps, interval)
    # A leap this long is a clock being set, and as a gap it would only fill the memory.
    jumps = np.flatnonzero((steps < 0) | (steps > max(20 * len(steps), 1e6)))
    steps[jumps] = 1
    if steps.sum() >= MAX_READINGS:
        raise TimingError(
            f"spans over {MAX_READINGS:,} sample intervals with its gaps. Split it at the long ones."
        )
    slots = np.zeros(len(times_s), dtype=np.int64)
    np.cumsum(steps.astype(np.int64), out=slots[1:])
    if len(jumps):
        notes.append(
            f"Time runs backwards or leaps at reading {listed(f'{index + 2:,}' for index in jumps)}: "
            "a restart, or joined files. No statistic spans such a break."
        )
    if crowded := int(np.count_nonzero(steps == 0)):
        notes.append(f"Dropped: {counted(crowded, 'reading')} in the same sample interval as the one before.")
    return Grid(slots, interval, tuple(slots[jumps + 1].tolist()), tuple(notes))


def _outruns_its_clock(gaps_s: Floats, step_s: float) -> bool:
    """Whether readings come a little faster than their times tick, as 1.5 a second do with whole seconds."""
    ties = np.count_nonzero(gaps_s == 0)
    if ties < max(3, 0.005 * len(gaps_s)):
        return False
    # Jitter about a tick makes as many double steps as ties.
    doubles = np.count_nonzero(gaps_s > 1.5 * step_s)
    return bool(ties > 2 * doubles and gaps_s[gaps_s > 0].min() > 0.9 * step_s)


def _off_grid(gaps_s: Floats, interval: float) -> Floats:
    """How far each gap is from a whole number of intervals, as a share of one."""
    return np.abs((gaps_s / interval + 0.5) % 1 - 0.5)


def _single_interval(gaps_s: Floats, median: float) -> float:
    """The time between readings that have none missing between them."""
    # Where every second reading is lost for most of the time, the median is two intervals.
    forward = gaps_s[:: len(gaps_s) // 100_000 + 1]
    forward = forward[forward > 0]
    short = float(np.quantile(forward, 0.05, method="higher")) if len(forward) else median
    is_multiple = 1.5 * short < median < 4.5 * short and np.mean(_off_grid(forward, short) < 0.1) > 0.95
    interval = short if is_multiple else median
    single = np.abs(gaps_s - interval) < interval * 0.75
    if np.count_nonzero(single & (np.abs(gaps_s - interval) > interval * _UNEVEN)) < 0.01 * len(gaps_s):
        return float(np.mean(gaps_s, where=single))  # a long gap needs more digits than a median has
    return interval


def _mean_interval(gaps_s: Floats, steps: Floats, guess: float) -> tuple[float, float, float]:
    """The mean interval, the jitter of the steps, and the mean's uncertainty, leaving out long gaps."""
    short = (steps >= 0) & (steps < 100) & (np.abs(gaps_s) < 100 * guess)
    total, span = float(np.sum(steps, where=short)), float(np.sum(gaps_s, where=short))
    if not (total > 0 and span > 0):
        return guess, 0.0, 0.0
    jitter = float(np.std(gaps_s - steps * (span / total), where=short))
    # Only the stamps at the ends of each run count, and their jitter is shared among all the readings.
    return span / total, jitter, jitter * math.sqrt(1 + np.count_nonzero(~short)) / total


def _steps(times_s: Floats, gaps_s: Floats, median: float, exact: bool) -> tuple[Floats, float]:
    """How many intervals lie between each pair of readings, and the interval."""
    interval = _single_interval(gaps_s, median)
    if exact or (gaps_s.min() > interval / 2 and _off_grid(gaps_s, interval).max() <= _UNEVEN):
        steps = np.rint(gaps_s / interval)
    else:  # the first count gives the interval well enough to measure the gaps by
        interval = _mean_interval(gaps_s, _settled_steps(times_s, interval), interval)[0]
        steps = _settled_steps(times_s, interval)
    if exact:
        return steps, interval
    mean, jitter, doubt = _mean_interval(gaps_s, steps, interval)
    if jitter > 1e-4 * mean and math.isclose(roundest := nominal(mean, 0.03), mean, rel_tol=2.5e-3):
        return steps, roundest  # a host's timer oversleeps a little
    return steps, nominal(mean, min(max(3 * doubt / mean, 2e-4), 0.02))


def _settled_steps(times_s: Floats, interval: float) -> Floats:
    """A true gap leaves every later stamp behind for good. Jitter and stalls do not, and these two filters
    remove them while they keep a staircase as it is."""
    from scipy import ndimage

    behind = (times_s - times_s[0]) / interval - np.arange(len(times_s))
    behind = ndimage.median_filter(behind, 5, mode="nearest")
    behind = np.cumsum(np.rint(np.diff(behind, prepend=behind[0])))
    behind = np.pad(behind, _LONGEST_STALL, mode="edge")
    ndimage.minimum_filter1d(behind, _LONGEST_STALL, output=behind)
    ndimage.maximum_filter1d(behind, _LONGEST_STALL, output=behind)
    return 1 + np.diff(behind[_LONGEST_STALL:-_LONGEST_STALL])


def _coarse_steps(times_s: Floats, gaps_s: Floats, resolution_s: float) -> tuple[Floats, float]:
    lag = min(len(gaps_s), max(len(gaps_s) // 8, 64))
    interval = float(np.median(times_s[lag:] - times_s[:-lag])) / lag
    plain = (gaps_s >= 0) & (gaps_s <= max(interval, 0) + 1.01 * resolution_s)
    span = float(np.sum(gaps_s, where=plain))
    if not span > 0:
        raise TimingError("has times too irregular to follow. Remove the time column and give --tau0.")
    runs = 1 + np.count_nonzero(~plain)
    interval = nominal(span / np.count_nonzero(plain), min(max(runs * resolution_s / span, 2e-4), 0.2))
    return np.where(plain, 1.0, np.where(gaps_s < 0, -1.0, np.rint(gaps_s / interval))), interval


def _unevenness(gaps_s: Floats, steps: Floats, interval: float) -> list[str]:
    errors = np.abs(gaps_s / interval - steps)
    forward = steps >= 0
    off = np.count_nonzero(forward & (errors > _UNEVEN / 2.5))
    long = np.count_nonzero(steps > 1)
    if (
        off <= 0.01 * len(steps)
        and long <= 0.1 * len(steps)
        and errors.max(where=forward, initial=0) <= _UNEVEN
    ):
        return []
    shortest, longest = (with_unit(float(pick(gaps_s[forward])), "s") for pick in (np.min, np.max))
    return [
        f"Uneven sampling: readings are {shortest} to {longest} apart, and the statistics treat each as "
        f"lying on a grid of {with_unit(interval, 's')}."
    ]
