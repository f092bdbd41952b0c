"""From the times at which readings were logged to their places on an even grid."""

import math
from dataclasses import dataclass

import numpy as np

from hil.common.arrays import Floats, Integers
from hil.common.units import counted, listed, with_unit
from hil.timing.reading.readings import MAX_READINGS, ReadError, Readings
from hil.timing.record import excerpts

NOMINAL_TOLERANCE = 1.2e-4  # a plain crystal is within 100 ppm
_UNEVEN = 0.25  # a reading further than this share of an interval from the grid is unevenly sampled
_MOST_SPARSE = 100  # sample intervals to a reading, in a record long enough for its memory to matter
_LONGEST_STALL = 33  # readings that a logger may hold back and then stamp all at once


@dataclass(frozen=True, eq=False)
class SampleGrid:
    """Where readings fall among evenly spaced samples.

    Attributes
    ----------
    slots
        The index of each reading's sample. Readings within one sample interval share an index.
    breaks
        The indices at which time restarted.
    late
        By how many intervals each reading's time follows that of its sample, or None if the times are even
        or too coarse to tell.
    """

    slots: Integers
    interval_s: float
    breaks: tuple[int, ...]
    late: Floats | None = None

    def spread(self, values: Floats) -> Floats:
        """The values in their places, with NaN between. Of readings that share a place, the first stays."""
        result = np.full(self.slots[-1] + 1, np.nan)
        result[self.slots[::-1]] = values[::-1]
        return result


def nominal(value: float, tolerance: float) -> float:
    """The roundest number, or reciprocal of one, within a relative tolerance: 0.06249 gives 1/16."""
    for digits in range(13):
        candidates = [float(f"{value:.{digits}e}")]
        if value < 1:  # below 1 s, people choose a round rate more often than a round period
            candidates.insert(0 if digits else 1, 1 / float(f"{1 / value:.{digits}e}"))
        if digits == 1:
            candidates.insert(0, 2.0 ** round(math.log2(value)))
        for candidate in candidates:
            if abs(candidate - value) <= tolerance * value:
                return candidate
    return value


def typical_step(times_s: Floats) -> float:
    """The median time between readings, or zero if most share their time with the one before."""
    steps = np.diff(excerpts(times_s))
    steps = steps[steps >= 0]
    return float(np.quantile(steps, 0.5, method="lower", overwrite_input=True)) if len(steps) else 0.0


def place(
    times_s: Floats,
    notes: list[str],
    *,
    resolution_s: float = 0.0,
    exact: bool = False,
    asked_s: float | None = None,
) -> SampleGrid:
    """Find the gaps and restarts in a series of times, and give each its place on an even grid.

    A computer's time stamps jitter, and its logging loop runs at no round rate, so the distance from the
    first stamp says little. Instead, each step between neighbours is rounded to a whole number of intervals.
    `exact` says that the times are a time stamper's, which need no allowance for jitter. `resolution_s` is
    the step in which the times were written, if that is known. `asked_s` is the user's sample interval.
    """
    gaps_s = np.diff(times_s)
    if not (gaps_s > 0).any():
        raise ReadError("has times that never advance. Remove the time column and give --tau0.")
    interval, late = typical_step(times_s), None
    if np.count_nonzero(gaps_s < 0) > max(0.3 * len(gaps_s), 10):
        raise ReadError("has times that keep running backwards. Check the rows' order, and --kind.")
    shared = interval == 0 or (not exact and _is_faster_than_ticks(gaps_s, interval))
    if shared or resolution_s > _UNEVEN * interval:
        resolution_s = max(resolution_s, float(gaps_s[gaps_s > 0].min()) if shared else 0)
        steps, interval = _coarse_steps(times_s, gaps_s, resolution_s)
        notes.append(
            f"The times resolve only {with_unit(resolution_s, 's')}, so a shorter gap cannot be seen."
        )
    else:
        steps, interval = _steps(times_s, gaps_s, interval, exact, notes)
        if asked_s and _are_bursts(gaps_s, interval, asked_s):
            steps, interval = _queued_steps(gaps_s, asked_s), asked_s
        late = _lateness(gaps_s, steps, interval, notes)
    # So long a leap means that the logger's clock was set. It becomes a break, as a gap would waste memory.
    jumps = np.flatnonzero((steps < 0) | (steps > max(20 * len(steps), 1e6)))
    steps[jumps] = 1
    if (total := steps.sum()) >= min(MAX_READINGS, max(_MOST_SPARSE * len(steps), MAX_READINGS / 10)):
        raise ReadError(
            f"spans {total:,.0f} sample intervals with only {len(times_s):,} readings, and a record holds "
            "every interval. Split it at the long gaps, or ignore them with --time-column none."
        )
    slots = np.zeros(len(times_s), dtype=np.int64)
    slots[1:] = steps
    np.cumsum(slots, out=slots)
    if len(jumps):
        notes.append(
            f"Time runs backwards or leaps at reading {listed(f'{index + 2:,}' for index in jumps)}: "
            "a restart, or joined files. No statistic spans such a break."
        )
    if crowded := int(np.count_nonzero(steps == 0)):
        notes.append(f"Dropped: {counted(crowded, 'reading')} in the same sample interval as the one before.")
    return SampleGrid(slots, interval, tuple(slots[jumps + 1].tolist()), late)


def put_on_grid(readings: Readings, asked_s: float | None) -> Floats | None:
    """Space readings that have logged times evenly, in place, and take the sample interval from the times.

    It returns `SampleGrid.late` for each sample, for `moved_to_grid`.
    """
    times, values, readings.times_s = readings.times_s, readings.values, None
    if times is None:
        return None
    keep = np.isfinite(times)
    if untimed := int(np.count_nonzero(~np.isnan(values[~keep]))):
        readings.notes.append(f"Dropped: {counted(untimed, 'reading')} with no readable time.")
    keep[1:] &= (times[1:] != times[:-1]) | ~np.isnan(values[1:])  # drop a message at a reading's time
    if not keep.all():
        times, values = times[keep], values[keep]
    if len(times) < 2:
        return None
    if np.count_nonzero(times[1:] < times[:-1]) > 9 * np.count_nonzero(times[1:] > times[:-1]):
        times, values = times[::-1], values[::-1]
        readings.notes.append("The file runs from newest to oldest, and is reversed.")
    ties = np.append(False, times[1:] == times[:-1])
    repeats = ties & np.append(False, values[1:] == values[:-1])
    # If the times are coarse, two true readings may by chance be equal in both time and value. But if the
    # values are equal wherever the times are, the logger has written lines twice.
    doubled = np.array_equal(ties, repeats) and not (values == values[0]).all()
    if not readings.time_resolution_s and repeats.any() and (doubled or typical_step(times) > 0):
        times, values = times[~repeats], values[~repeats]
        readings.notes.append(f"Rows that repeat the one before are dropped: {np.count_nonzero(repeats):,}.")
    stated_s = None if readings.times_are_counts else asked_s or readings.tau0_s
    grid = place(times, readings.notes, resolution_s=readings.time_resolution_s, asked_s=stated_s and asked_s)
    readings.values, readings.breaks = grid.spread(values), grid.breaks
    if not (readings.times_are_counts or math.isclose(stated_s or 0, grid.interval_s, rel_tol=1e-3)):
        if readings.tau0_s:
            readings.notes.append(
                f"The header gives a sample interval of {readings.tau0_s:g} s, unlike the times."
            )
        readings.tau0_s = grid.interval_s
        if not asked_s:
            readings.notes.append(
                f"The sample interval, {with_unit(grid.interval_s, 's')}, comes from the times."
            )
    return None if grid.late is None else grid.spread(grid.late)


def moved_to_grid(phase_s: Floats, late: Floats | None, notes: list[str]) -> Floats:
    """Carry each reading of phase from its own time to its sample's, along the typical slope.

    Otherwise uneven times turn a frequency offset into noise. But if only the logger's clock jitters, the
    readings are even already and moving them would add that noise. So they move only if that makes them
    smoother.
    """
    if late is None or len(known := np.flatnonzero(~np.isnan(phase_s))[:100_000]) < 10:
        return phase_s
    changes, even, logged = np.diff(phase_s[known]), np.diff(known), np.diff(known + late[known])
    slopes = [np.median(changes[spans > 0] / spans[spans > 0]) for spans in (even, logged)]
    if not np.median(np.abs(changes - slopes[1] * logged)) < 0.7 * np.median(
        np.abs(changes - slopes[0] * even)
    ):
        return phase_s
    shifts_s = slopes[1] * late
    notes.append(
        "The phase follows the uneven times, so each reading is carried to its place on the grid at the "
        f"typical frequency offset. That changes it by up to {with_unit(np.nanmax(np.abs(shifts_s)), 's')}."
    )
    return phase_s - shifts_s


def _is_faster_than_ticks(gaps_s: Floats, step_s: float) -> bool:
    """Whether readings come a little faster than their times tick, as 1.5 a second do with whole seconds."""
    ties = np.count_nonzero(gaps_s == 0)
    if ties < max(3, 0.005 * len(gaps_s)):
        return False
    # Jitter also makes equal times, but then it makes as many steps of two ticks.
    doubles = np.count_nonzero(gaps_s > 1.5 * step_s)
    return bool(ties > 2 * doubles and gaps_s[gaps_s > 0].min() > 0.9 * step_s)


def _off_grid(gaps_s: Floats, interval: float) -> Floats:
    """How far each gap is from a whole number of intervals, as a share of one."""
    shares = gaps_s / interval
    shares -= np.rint(shares)
    return np.abs(shares, out=shares)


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
        return float(np.mean(gaps_s, where=single))  # a median is too coarse to count a long gap by
    return interval


def _mean_interval(gaps_s: Floats, steps: Floats, guess: float) -> tuple[float, float, float]:
    """The mean interval, the jitter of the steps, and the mean's uncertainty, leaving out long gaps."""
    short = (steps >= 0) & (steps < 100) & (gaps_s < 100 * guess) & (gaps_s > -100 * guess)
    total, span = float(np.sum(steps, where=short)), float(np.sum(gaps_s, where=short))
    if not (total > 0 and span > 0):
        return guess, 0.0, 0.0
    jitter = float(np.std(excerpts(gaps_s) - excerpts(steps) * (span / total), where=excerpts(short)))
    # The steps of a run add up to its last time less its first, so only those two add error to the mean.
    return span / total, jitter, jitter * math.sqrt(1 + np.count_nonzero(~short)) / total


def _steps(
    times_s: Floats, gaps_s: Floats, median: float, exact: bool, notes: list[str]
) -> tuple[Floats, float]:
    """How many intervals lie between each pair of readings, and the interval."""
    interval = _single_interval(excerpts(gaps_s), median)
    steps = gaps_s / interval
    blocks = np.array_split(gaps_s, len(gaps_s) // 50_000 + 1)  # which stay in the processor's cache
    if exact or (steps.min() > 0.5 and all(_off_grid(block, interval).max() <= _UNEVEN for block in blocks)):
        np.rint(steps, out=steps)
    elif np.mean(np.abs(gaps_s - interval) < 1e-4 * interval) > 0.85:  # a few odd steps among exact ones
        return _settled_steps(times_s, interval), nominal(interval, 1e-4)
    else:  # count once to refine the interval, and again with the refined one
        interval = _mean_interval(gaps_s, _settled_steps(times_s, interval), interval)[0]
        steps = _settled_steps(times_s, interval)
    if exact:
        return steps, interval
    mean, jitter, uncertainty = _mean_interval(gaps_s, steps, interval)
    measured = nominal(mean, min(max(3 * uncertainty / mean, 1e-10), 0.02))
    # A logger's crystal is off by up to 200 ppm, and its sleep always runs slightly long. So a value that is
    # much rounder than chance would find so near is taken for the true interval.
    for wide, near in [(0.03, 2.5e-3)] * (jitter > 1e-4 * mean) + [(4e-3, 2e-4)]:
        if math.isclose(roundest := nominal(mean, wide), mean, rel_tol=near):
            if not math.isclose(roundest, measured, rel_tol=1e-6):
                notes.append(
                    f"Assumed: the sample interval is {roundest:.9g} s, though the times give "
                    f"{measured:.9g} s, {abs(measured / roundest - 1) * 1e6:.0f} ppm away; --tau0 sets it."
                )
            return steps, roundest
    return steps, measured


def _are_bursts(gaps_s: Floats, interval: float, asked_s: float) -> bool:
    """Whether readings come at the asked rate on average, though mostly at another."""
    if math.isclose(interval, asked_s, rel_tol=_UNEVEN):
        return False
    usual = (gaps_s >= 0) & (gaps_s < _LONGEST_STALL * asked_s)
    return bool(usual.any()) and math.isclose(np.mean(gaps_s, where=usual), asked_s, rel_tol=_UNEVEN)


def _queued_steps(gaps_s: Floats, interval: float) -> Floats:
    """The steps that put each reading in the nearest sample, or in the next free one after that."""
    nearest = np.rint(np.cumsum(np.append(0, np.maximum(gaps_s, 0))) / interval)
    return np.where(gaps_s < 0, -1, 1 + np.diff(np.maximum.accumulate(nearest - np.arange(len(nearest)))))


def _settled_steps(times_s: Floats, interval: float) -> Floats:
    """How many intervals lie between each pair of readings, when their times jitter or stall.

    Reading n is late by `(t[n] - t[0]) / interval - n` intervals. A true gap raises that for all later
    readings, while jitter and stalls raise it only briefly. A median filter removes the jitter, and a running
    minimum followed by a running maximum removes the stalls. Both leave a lasting step as it is.
    """
    from scipy import ndimage

    behind = (times_s - times_s[0]) / interval - np.arange(len(times_s))
    behind = ndimage.median_filter(behind, 5, mode="nearest")
    behind = np.cumsum(np.rint(np.diff(behind, prepend=behind[0])))
    behind = np.pad(behind, _LONGEST_STALL, mode="edge")
    ndimage.minimum_filter1d(behind, _LONGEST_STALL, output=behind)
    ndimage.maximum_filter1d(behind, _LONGEST_STALL, output=behind)
    return 1 + np.diff(behind[_LONGEST_STALL:-_LONGEST_STALL])


def _coarse_steps(times_s: Floats, gaps_s: Floats, resolution_s: float) -> tuple[Floats, float]:
    """The same as `_steps`, for times whose resolution is too coarse to show each interval."""
    lag = min(len(gaps_s), max(len(gaps_s) // 8, 64))
    interval = float(np.median(times_s[lag:] - times_s[:-lag])) / lag
    plain = (gaps_s >= 0) & (gaps_s <= max(interval, 0) + 1.01 * resolution_s)
    span = float(np.sum(gaps_s, where=plain))
    if not span > 0:
        raise ReadError("has times too irregular to follow. Remove the time column and give --tau0.")
    runs = 1 + np.count_nonzero(~plain)
    interval = nominal(span / np.count_nonzero(plain), min(max(runs * resolution_s / span, 2e-4), 0.2))
    return np.where(plain, 1.0, np.where(gaps_s < 0, -1.0, np.rint(gaps_s / interval))), interval


def _lateness(gaps_s: Floats, steps: Floats, interval: float, notes: list[str]) -> Floats | None:
    """`SampleGrid.late`, with a note if the readings lie too far from the grid, or too many are missing.

    It overwrites `gaps_s`, since fresh memory costs more than the arithmetic does.
    """
    forward = steps >= 0
    spread_s = float(np.min(gaps_s, where=forward, initial=np.inf)), float(gaps_s.max())
    errors = np.divide(gaps_s, interval, out=gaps_s)
    errors -= steps
    errors[~forward] = 0
    worst = max(errors.max(), -errors.min())
    off = np.count_nonzero((errors > _UNEVEN / 2.5) | (errors < -_UNEVEN / 2.5))
    if worst > 1e-6:
        np.cumsum(errors, out=errors)
    if off > 0.01 * len(steps) or np.count_nonzero(steps > 1) > 0.1 * len(steps) or worst > _UNEVEN:
        shortest, longest = (with_unit(gap_s, "s") for gap_s in spread_s)
        notes.append(
            f"Uneven sampling: readings are {shortest} to {longest} apart, and the statistics treat each as "
            f"lying on a grid of {with_unit(interval, 's')}. A tau may be wrong by up to "
            f"{with_unit((max(errors.max(), 0) - min(errors.min(), 0)) * interval, 's')}."
        )
    return np.append(0, errors) if worst > 1e-6 else None
