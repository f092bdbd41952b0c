"""The inner loops of the statistics and filters.

Each `*_squares` takes one stretch of phase and an averaging factor, and returns the sum of its squared terms
and their number. A term that needs a missed reading comes out as NaN and is left out. Differences are taken
between neighbours first, so that a large offset costs no precision. Loops run over slices from index zero,
or use unsigned indices, which spares numba the test for a negative index and lets them use SIMD.
"""

import numpy as np

from hil.common.arrays import Floats, Integers
from hil.timing.compiled import compiled

# If MDEV's windows had to be full, one miss in a thousand readings would leave no tau beyond 333 intervals.
LEAST_FILL = 0.8
_LANE = 120  # samples in each of MDEV's four lanes
_TILE = 768  # samples whose extremes fit a first-level cache
_GROUP = 32  # samples that MTIE's longer windows take as one


@compiled()
def _difference(a: float, b: float, c: float, d: float, order: int) -> float:
    """A difference of four samples m apart. It is compiled apart from its callers, which may reorder sums."""
    if order == 1:
        return b - a
    return (c - b) - (b - a) if order == 2 else (d - a) - 3.0 * (c - b)


@compiled("reassoc", "contract")
def difference_squares(x: Floats, m: int, order: int) -> tuple[float, int]:
    """Differences at lag m: the first for TIE, the second for Allan and the third for Hadamard."""
    a, b, c, d = x, x[m:], x[min(order, 2) * m :], x[order * m :]
    total, count = 0.0, 0
    for i in range(len(d)):
        term = _difference(a[i], b[i], c[i], d[i], order)
        total += term * term if term == term else 0.0
        count += term == term
    return total, count


@compiled("reassoc", "contract")
def squares_about(x: Floats, level: float) -> tuple[float, int]:
    """The squared distances from a level, for the standard deviation."""
    total, count = 0.0, 0
    for i in range(len(x)):
        term = _difference(level, x[i], 0.0, 0.0, 1)
        total += term * term if term == term else 0.0
        count += term == term
    return total, count


@compiled("reassoc")
def _window_changes(x: Floats, m: int, start: int, changes: Floats) -> tuple[float, float, float]:
    """The third differences by which MDEV's window changes as it slides, and their sum in three lanes."""
    a, lag, lane = np.uint64(start), np.uint64(m), np.uint64(_LANE)
    b, c, d = a + lag, a + lag + lag, a + lag + lag + lag
    first = second = third = last = 0.0
    for row in range(4):
        first, second, third, last = second, third, last, 0.0
        offset = np.uint64(row) * lane
        for i in range(offset, offset + lane):
            changes[i] = term = _difference(x[a + i], x[b + i], x[c + i], x[d + i], 3)
            last += term
    return first, second, third


@compiled("contract")
def _slide(x: Floats, m: int, start: int, window: float, changes: Floats) -> tuple[float, float]:
    """Slide the window over four lanes, and return its last sum and the total of its squared sums.

    Each sum needs the one before, so a single run would leave the processor waiting. The lanes follow each
    other in the record but run side by side, each from the sum at which the one before will end.
    """
    first, second, third = _window_changes(x, m, start, changes)
    sum_a, sum_b, sum_c, sum_d = (
        window,
        window + first,
        window + first + second,
        window + first + second + third,
    )
    total_a = total_b = total_c = total_d = 0.0
    for i in range(_LANE):
        sum_a, sum_b = sum_a + changes[i], sum_b + changes[i + _LANE]
        sum_c, sum_d = sum_c + changes[i + 2 * _LANE], sum_d + changes[i + 3 * _LANE]
        total_a, total_b = total_a + sum_a * sum_a, total_b + sum_b * sum_b
        total_c, total_d = total_c + sum_c * sum_c, total_d + sum_d * sum_d
    return sum_d, total_a + total_b + total_c + total_d


@compiled("reassoc")
def _first_window(x: Floats, m: int) -> tuple[float, int]:
    """The sum of the first m second differences, and how many of them are known."""
    b, c = x[m:], x[2 * m :]
    window, filled = 0.0, 0
    for i in range(m):
        term = _difference(x[i], b[i], c[i], 0.0, 2)
        window += term if term == term else 0.0
        filled += term == term
    return window, filled


@compiled()
def modified_squares(x: Floats, m: int) -> tuple[float, int]:
    """The squared means of m successive second differences, for MDEV and TDEV.

    With d[i] = x[i + 2m] - 2 x[i + m] + x[i], the window's sum is updated as it slides::

        S[j + 1] = S[j] + d[j + m] - d[j]

    A window with gaps gives the mean of the differences that it has, if they fill `LEAST_FILL` of it.
    """
    total, count = 0.0, 0
    if len(x) < 3 * m:
        return total, count
    window, filled = _first_window(x, m)
    if filled >= LEAST_FILL * m:
        total, count = (window / filled) ** 2, 1
    changes = np.empty(4 * _LANE)
    for start in range(0, len(x) - 3 * m, changes.size):
        size = min(changes.size, len(x) - 3 * m - start)
        moved, part = _slide(x, m, start, window, changes) if size == changes.size else (0.0, np.nan)
        if part == part:
            window = moved
            if filled >= LEAST_FILL * m:
                total += part / filled / filled
                count += size
            continue
        a, b, c, d = x[start:], x[start + m :], x[start + 2 * m :], x[start + 3 * m :]
        for i in range(size):  # the block meets a gap or the end, so it is done with a test of each term
            entering, leaving = _difference(b[i], c[i], d[i], 0.0, 2), _difference(a[i], b[i], c[i], 0.0, 2)
            window += (entering if entering == entering else 0.0) - (leaving if leaving == leaving else 0.0)
            filled += int(entering == entering) - int(leaving == leaving)
            if filled >= LEAST_FILL * m:
                total += (window / filled) ** 2
                count += 1
    return total, count


@compiled()
def reflected_squares(x: Floats, m: int) -> tuple[float, int]:
    """The second differences that TOTDEV adds at a stretch's start, with x[-j] = 2 x[0] - x[j]."""
    total, count = 0.0, 0
    for i in range(1, m):
        term = (x[i + m] - x[i]) - (x[i] - x[0]) - (x[m - i] - x[0])
        if term == term:
            total += term * term
            count += 1
    return total, count


@compiled()
def sum_squares(
    x: Floats, edges: Integers, m: int, order: int, overlapping: bool, modified: bool, reflected: bool
) -> tuple[float, int]:
    """Add up a statistic's terms over all stretches. `statistics._Definition` explains the options."""
    total, count = 0.0, 0
    for index in range(len(edges) - 1):
        stretch = x[edges[index] : edges[index + 1]]
        if len(stretch) <= order * m:
            continue
        if not overlapping:
            part, known = difference_squares(stretch[::m].copy(), 1, order)
        elif modified:
            part, known = modified_squares(stretch, m)
        else:
            part, known = difference_squares(stretch, m, order)
        if reflected:
            while len(stretch) and np.isnan(stretch[0]):
                stretch = stretch[1:]
            while len(stretch) and np.isnan(stretch[-1]):
                stretch = stretch[:-1]
            if len(stretch) > 2 * m:
                head, tail = reflected_squares(stretch[:], m), reflected_squares(stretch[::-1], m)
                part += head[0] + tail[0]
                known += head[1] + tail[1]
        total += part
        count += known
    return total, count


@compiled()
def _higher(value: float, high: float) -> float:
    """The greater of the two, or `high` if `value` is a missed reading."""
    return value if value > high else high


@compiled()
def _lower(value: float, low: float) -> float:
    return value if value < low else low


@compiled()
def _widen(old: Floats, new: Floats, shift: int, size: int, best: float) -> float:
    """Merge each window with the one `shift` later, and return the largest range so far.

    Row 0 holds the windows' greatest readings, and row 1 their least. Two windows of w samples, s <= w apart,
    together cover one of w + s. So a pass can double the width.
    """
    high, low, next_high, next_low = old[0], old[1], old[0, shift:], old[1, shift:]
    new_high, new_low = new[0], new[1]
    larger = 0
    for i in range(size):
        new_high[i] = top = _higher(next_high[i], high[i])
        new_low[i] = bottom = _lower(next_low[i], low[i])
        larger += top - bottom > best
    for i in range(size if larger else 0):
        best = _higher(new_high[i] - new_low[i], best)
    return best


@compiled()
def _short_ranges(x: Floats, widths: Integers, result: Floats) -> None:
    """Raise `result` to the largest range in windows of each width, a tile at a time to stay in cache."""
    old, new = np.empty((2, _TILE + 2 * _GROUP)), np.empty((2, _TILE + 2 * _GROUP))
    for start in range(0, len(x), _TILE):
        tile = x[start : start + _TILE + 2 * _GROUP]
        for i in range(len(tile)):
            old[0, i], old[1, i] = _higher(tile[i], -np.inf), _lower(tile[i], np.inf)
        width = 1
        for index in range(len(widths)):
            best = max(result[index], result[max(index - 1, 0)])
            while width < min(widths[index], len(tile)):
                shift = min(width, min(widths[index], len(tile)) - width)
                width += shift
                best = _widen(old, new, shift, len(tile) - width + 1, best)
                old, new = new, old
            result[index] = best


@compiled()
def _group_extremes(x: Floats) -> Floats:
    """The greatest and least reading in each group of samples, and in two empty groups after the last."""
    extremes = np.empty((2, len(x) // _GROUP + 3))
    for group in range(extremes.shape[1]):
        high, low = -np.inf, np.inf
        for i in range(group * _GROUP, min((group + 1) * _GROUP, len(x))):
            high, low = _higher(x[np.uint64(i)], high), _lower(x[np.uint64(i)], low)
        extremes[0, group], extremes[1, group] = high, low
    return extremes


@compiled()
def _range_from(x: Floats, first: int, width: int, high: float, low: float, scratch: Floats) -> float:
    """The largest range of the windows that start in one group, given the extremes that they share."""
    top, bottom, best = high, low, 0.0
    for i in range(_GROUP - 1, -1, -1):
        high, low = _higher(x[np.uint64(first + i)], high), _lower(x[np.uint64(first + i)], low)
        scratch[0, i], scratch[1, i] = high, low
    for i in range(first + width // _GROUP * _GROUP, first + width - 1):
        top, bottom = _higher(x[np.uint64(i)], top), _lower(x[np.uint64(i)], bottom)
    for i in range(min(_GROUP, len(x) - width - first + 1)):
        last = x[np.uint64(first + width - 1 + i)]
        top, bottom = _higher(last, top), _lower(last, bottom)
        best = _higher(_higher(scratch[0, i], top) - _lower(scratch[1, i], bottom), best)
    return best


@compiled()
def _long_ranges(x: Floats, widths: Integers, result: Floats) -> None:
    """The same as `_short_ranges`, for windows of at least two groups of samples.

    The windows that start in group k all hold groups k + 1 to k + q - 1, where q is the number of whole
    groups in a window, and none reaches beyond group k + q + 1. The groups' extremes thus bound their ranges
    from both sides, and samples are looked at only where the upper bound beats the best so far. That is
    seldom, unless a steady frequency offset gives every window nearly the same range.
    """
    groups = _group_extremes(x)
    inner, spare, scratch = groups.copy(), groups.copy(), np.empty((2, _GROUP))
    inner_groups, best = 1, 0.0
    for index in range(len(widths)):
        width = min(widths[index], len(x))
        q = width // _GROUP
        while inner_groups < q - 1:
            shift = min(inner_groups, q - 1 - inner_groups)
            inner_groups += shift
            best = _widen(inner, spare, shift, groups.shape[1] - inner_groups + 1, best)
            inner, spare = spare, inner
        best = max(best, result[index])
        for k in range((len(x) - width) // _GROUP + 1):
            high, low = inner[0, k + 1], inner[1, k + 1]
            top = _higher(_higher(groups[0, k], high), _higher(groups[0, k + q], groups[0, k + q + 1]))
            bottom = _lower(_lower(groups[1, k], low), _lower(groups[1, k + q], groups[1, k + q + 1]))
            if top - bottom > best:
                best = max(best, _range_from(x, k * _GROUP, width, high, low, scratch))
        result[index] = best


@compiled()
def largest_ranges(x: Floats, edges: Integers, factors: Integers) -> Floats:
    """MTIE at each of the rising averaging factors m: the largest range in any window of m + 1 samples.

    A missed reading is never an extreme. A stretch shorter than the window counts with its whole range.
    """
    result, widths = np.zeros(len(factors)), factors + 1
    short = np.count_nonzero(widths < 2 * _GROUP)
    for index in range(len(edges) - 1):
        stretch = x[edges[index] : edges[index + 1]]
        count = short if len(stretch) >= 2 * _GROUP else len(widths)
        if count:
            _short_ranges(stretch, widths[:count], result[:count])
        if count < len(widths):
            _long_ranges(stretch, widths[count:], result[count:])
    return result


@compiled()
def smooth(x: Floats, weight: float, state: float) -> Floats:
    """A first-order low-pass filter that moves `weight` of the way to each sample."""
    result = np.empty(len(x))
    for i in range(len(x)):
        state += weight * (x[i] - state)
        result[i] = state
    return result


@compiled("reassoc", "contract")
def first_order_sections(white: Floats, decays: Floats, gains: Floats, states: Floats) -> Floats:
    """The sum of first-order sections that share one input. `states` carries on to the next call."""
    result = np.empty(len(white))
    for i in range(len(white)):
        total, drive = 0.0, white[i]
        for section in range(len(states)):
            state = decays[section] * states[section] + drive
            states[section] = state
            total += gains[section] * state
        result[i] = total
    return result
