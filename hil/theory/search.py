"""Zeros and maxima of vectorised functions: a grid brackets them, and finer grids close in.

scipy.optimize is not used, because loading any design runs these searches and would have to wait for its
import. A few calls on arrays also cost less than a scalar solver's many.
"""

from collections.abc import Callable

import numpy as np

from hil.common.arrays import Floats

Curve = Callable[[Floats], Floats]

_POINTS_PER_DECADE = 100
_FRACTIONS = np.linspace(0, 1, 65)
_MOST_PEAKS = 12


def log_grid(low: float, high: float) -> Floats:
    return np.geomspace(low, high, max(65, int(_POINTS_PER_DECADE * np.log10(high / low))))


def zero_between(curve: Curve, low: float, high: float) -> float:
    """The first zero of a curve whose sign differs at `low` and `high`."""
    for _ in range(4):
        points = np.minimum(low + (high - low) * _FRACTIONS, high)
        values = curve(points)
        index = int(np.argmax((values > 0) != (values[0] > 0)))
        if index == 0:  # rounding hides the change of sign, so the zero is at an end
            return float(points[np.argmin(abs(values))])
        low, high = points[index - 1 : index + 1]
    before, after = values[index - 1 : index + 1]
    return float(low + (high - low) * before / (before - after) if np.isfinite(before - after) else low)


def zeros(curve: Curve, grid: Floats, *, noise: float = 0.0) -> list[float]:
    """Every zero that the grid brackets. Values within `noise` of zero have no sign."""
    values = curve(grid)
    signed = abs(values) > noise
    points, changes = grid[signed], np.flatnonzero(np.diff(values[signed] > 0))
    return [zero_between(curve, points[index], points[index + 1]) for index in changes]


def maximum(curve: Curve, grid: Floats) -> tuple[float, float]:
    """The place and height of a curve's highest point over the span of the grid."""
    values = np.nan_to_num(curve(grid), nan=-np.inf, posinf=np.inf)
    left, middle, right = values[:-2], values[1:-1], values[2:]
    with np.errstate(invalid="ignore"):
        clear = middle - np.minimum(left, right) > 1e-12 * abs(middle)  # a peak, not rounding noise
    peaks = 1 + np.flatnonzero((middle >= left) & (middle >= right) & clear)
    peaks = np.append(peaks[np.argsort(values[peaks])[-_MOST_PEAKS:]], np.argmax(values))
    low, high = grid[np.maximum(peaks - 1, 0)], grid[np.minimum(peaks + 1, len(grid) - 1)]
    rows = np.arange(len(peaks))
    for _ in range(6):
        points = np.minimum(low[:, None] + (high - low)[:, None] * _FRACTIONS, grid[-1])
        heights = np.nan_to_num(curve(points.ravel()), nan=-np.inf, posinf=np.inf).reshape(points.shape)
        best = heights.argmax(axis=1)
        low = points[rows, np.maximum(best - 1, 0)]
        high = points[rows, np.minimum(best + 1, len(_FRACTIONS) - 1)]
    places, tops = np.append(points, grid[peaks]), np.append(heights, values[peaks])
    return float(places[tops.argmax()]), float(tops.max())
