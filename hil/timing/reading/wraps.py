"""Undoing the wrap of a counter's readings, which jump by a period when stop passes start."""

import math

import numpy as np

from hil.common.arrays import Floats
from hil.common.units import with_unit
from hil.timing.record import unwrap

_TEN_MHZ_S = 100e-9
_OUTLIER_SHARE = 0.01  # a wrap is still recognised with this share of bad readings


def unwrapped(
    values: Floats, wrap_s: float | None, tau0_s: float, cycle_s: float, notes: list[str]
) -> Floats:
    """Undo a wrap at `wrap_s` or, if that is None, at any period that the readings plainly show.

    `cycle_s` is the clock's period if the readings are angles, and otherwise zero.
    """
    if wrap_s is None and (wrap_s := _evident_period(values, tau0_s, cycle_s, notes)):
        notes.append(
            f"Assumed: the readings wrap around every {with_unit(wrap_s, 's')}, which is undone; "
            "--wrap 0 keeps them as they are."
        )
    return unwrap(values, wrap_s) if wrap_s else values


def _evident_period(values: Floats, tau0_s: float, cycle_s: float, notes: list[str]) -> float:
    """The period at which the readings plainly wrap, or zero.

    The candidates are 1 s (for 1 PPS), an angle's cycle, the sample interval, and 100 ns (for a 10 MHz stop
    signal). Jumps of another size get a note that suggests the option.
    """
    lost = np.isnan(values)
    if len(known := values[~lost] if lost.any() else values) < 2:
        return 0.0
    low, high = float(known.min()), float(known.max())
    if 0.999 < low <= high <= 1:  # the stop edge leads the start edge throughout
        return 1.0
    jumps = np.diff(known)
    if high - low <= 1.001 * cycle_s and np.abs(jumps).max() > 0.6 * cycle_s:
        return cycle_s
    if len(jumps) > 10:  # a clock that is off frequency moves at every reading
        jumps -= np.median(jumps[:: len(jumps) // 10_001 + 1])
    np.abs(jumps, out=jumps)
    outliers = math.floor(_OUTLIER_SHARE * len(known))

    def wraps_at(period_s: float, slack: float) -> bool:
        if high < (1 - slack) * period_s or not (np.abs(jumps - period_s) < 4 * slack * period_s).any():
            return False
        outside = np.count_nonzero((known < -slack * period_s) | (known > (1 + slack) * period_s))
        between = np.count_nonzero((jumps > 4 * slack * period_s) & (jumps < (1 - 4 * slack) * period_s))
        return bool(outside <= outliers and between <= 2 * outliers)

    for period_s in (1.0, tau0_s):
        if wraps_at(period_s, 1e-3) and not _is_true_step(known, period_s, outliers):
            notes.append(
                "While the stop edge leads the start edge, a counter may report only every second pulse."
            )
            return period_s
    size_s, fewest = high - low, 3
    if wraps_at(_TEN_MHZ_S, 0.05):
        # A true phase step of this size jumps too, but does not sweep through the values between.
        if np.mean(np.abs(known - _TEN_MHZ_S / 2) < _TEN_MHZ_S / 4) > 0.2:
            return _TEN_MHZ_S
        size_s, fewest = _TEN_MHZ_S, 1
    large = np.count_nonzero(jumps > 0.8 * size_s)
    if large >= fewest and np.count_nonzero(jumps > 0.2 * size_s) - large <= outliers:
        notes.append(
            f"The readings jump by about {with_unit(float(f'{size_s:.2e}'), 's')}. If they wrap around the "
            "stop signal's period, give that with --wrap."
        )
    return 0.0


def _is_true_step(known: Floats, period_s: float, outliers: int) -> bool:
    """Whether a jump of one period is a real phase step.

    Wrapped readings stay between zero and the period, and some lie in its upper half. These do not.
    """
    below, above = np.count_nonzero(known < 0), np.count_nonzero(known > period_s)
    return bool(min(below, above) > outliers or not ((known > period_s / 2) & (known < period_s)).any())
