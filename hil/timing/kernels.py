"""The inner loops of the statistics and filters.

Each `*_squares` takes one stretch of phase and an averaging factor, and returns the sum of its squared terms
and their number. A term that needs a missed reading comes out as NaN and is left out. Differences are taken
between neighbours first, so that a large offset costs no precision. Loops run over slices from index zero,
which spares numba the test for a negative index and lets them use SIMD.
"""

import numpy as np

from hil.common.arrays import Floats, Integers
from hil.timing.compiled import compiled

# If MDEV's windows had to be full, one miss in a thousand readings would leave no tau beyond 333 intervals.
LEAST_FILL = 0.8
_BLOCK = 1024


@compiled("reassoc", "contract")
def _add_squares(terms: Floats) -> tuple[float, int]:
    total, count = 0.0, 0
    for index in range(len(terms)):
        known = terms[index] == terms[index]
        total += terms[index] * terms[index] if known else 0.0
        count += known
    return total, count


@compiled()
def _differences(x: Floats, m: int, order: int, out: Floats) -> None:
    a, b, c, d = x, x[m:], x[2 * m :], x[3 * m :]
    if order == 1:
        for i in range(len(out)):
            out[i] = b[i] - a[i]
    elif order == 2:
        for i in range(len(out)):
            out[i] = (c[i] - b[i]) - (b[i] - a[i])
    else:
        for i in range(len(out)):
            out[i] = (d[i] - a[i]) - 3.0 * (c[i] - b[i])


@compiled()
def difference_squares(x: Floats, m: int, order: int) -> tuple[float, int]:
    """Differences at lag m: the first for TIE, the second for Allan and the third for Hadamard."""
    total, count = 0.0, 0
    block = np.empty(_BLOCK)
    length = len(x) - order * m
    for start in range(0, length, _BLOCK):
        terms = block[: min(_BLOCK, length - start)]
        _differences(x[start:], m, order, terms)
        part, known = _add_squares(terms)
        total += part
        count += known
    return total, count


@compiled()
def modified_squares(x: Floats, m: int) -> tuple[float, int]:
    """The squared means of m successive second differences, for MDEV and TDEV.

    With d[i] = x[i + 2m] - 2 x[i + m] + x[i], the window's sum is updated as it slides::

        S[j + 1] = S[j] + d[j + m] - d[j]

    A window with gaps gives the mean of the differences that it has, if they fill `LEAST_FILL` of it.
    """
    total, count, window, filled = 0.0, 0, 0.0, 0
    if len(x) < 3 * m:
        return total, count
    entering, leaving = np.empty(_BLOCK), np.empty(_BLOCK)
    for i in range(m):
        term = (x[i + 2 * m] - x[i + m]) - (x[i + m] - x[i])
        if term == term:
            window += term
            filled += 1
    if filled >= LEAST_FILL * m:
        total, count = (window / filled) ** 2, 1
    for start in range(0, len(x) - 3 * m, _BLOCK):
        size = min(_BLOCK, len(x) - 3 * m - start)
        _differences(x[start + m :], m, 2, entering[:size])
        _differences(x[start:], m, 2, leaving[:size])
        moved, part = window, 0.0
        for i in range(size):
            moved += entering[i] - leaving[i]
            part += moved * moved
        if filled == m and part == part:
            window = moved
            total += part / m / m
            count += size
            continue
        for i in range(size):  # the block meets a gap, so it is done again with a test of each term
            if entering[i] == entering[i]:
                window += entering[i]
                filled += 1
            if leaving[i] == leaving[i]:
                window -= leaving[i]
                filled -= 1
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
def _ahead(extremes: Floats, shift: int, size: int, scratch: Floats) -> Floats:
    """The extremes `shift` further on, as a copy if they overlap the block, since overlap prevents SIMD."""
    ahead = extremes[shift:]
    if shift >= size:
        return ahead
    for i in range(size):
        scratch[i] = ahead[i]
    return scratch


@compiled()
def _widen(high: Floats, low: Floats, next_high: Floats, next_low: Floats, size: int, best: float) -> float:
    """Merge each window of a block with a later one, and return the largest range so far."""
    larger = 0
    for i in range(size):
        top = next_high[i] if next_high[i] > high[i] else high[i]
        bottom = next_low[i] if next_low[i] < low[i] else low[i]
        high[i], low[i] = top, bottom
        larger += top - bottom > best
    for i in range(size if larger else 0):
        best = max(best, high[i] - low[i])
    return best


@compiled()
def largest_ranges(x: Floats, edges: Integers, factors: Integers) -> Floats:
    """MTIE at each of the rising averaging factors.

    `high[i]` and `low[i]` are the extremes of the w samples that start at i. Two such windows, s <= w apart,
    together cover one of w + s samples::

        high[i] = max(high[i], high[i + s])
        low[i] = min(low[i], low[i + s])
        MTIE(m) = max over i of (high[i] - low[i]),  once w = m + 1

    A pass over the record can thus double the width, and each factor carries on from the one before. Octave
    taus cost about one pass each. A missed reading starts as -inf in `high` and +inf in `low`, so that it is
    never an extreme. A stretch shorter than the window counts with its whole range.
    """
    result = np.zeros(len(factors))
    scratch = np.empty(2 * _BLOCK)
    high, low = np.empty(len(x)), np.empty(len(x))
    for i in range(len(x)):
        high[i] = x[i] if x[i] == x[i] else -np.inf
        low[i] = x[i] if x[i] == x[i] else np.inf
    for stretch in range(len(edges) - 1):
        first, stop = edges[stretch], edges[stretch + 1]
        width, best = 1, 0.0
        for index in range(len(factors)):
            wanted = min(factors[index] + 1, stop - first)
            while width < wanted:
                shift = min(width, wanted - width)
                width += shift
                for start in range(first, stop - width + 1, _BLOCK):
                    size = min(_BLOCK, stop - width + 1 - start)
                    next_high = _ahead(high[start:], shift, size, scratch[:_BLOCK])
                    next_low = _ahead(low[start:], shift, size, scratch[_BLOCK:])
                    best = _widen(high[start:], low[start:], next_high, next_low, size, best)
            result[index] = max(result[index], best)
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
