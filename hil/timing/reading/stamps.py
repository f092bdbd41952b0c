"""Time stamps of edges, kept to the picosecond."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np

from hil.common.arrays import Floats
from hil.common.units import with_unit
from hil.timing.reading.readings import Kind, ReadError, Readings
from hil.timing.reading.timebase import NOMINAL_TOLERANCE, SampleGrid, nominal, place, typical_step

_CHUNK = 1 << 16


def carry_wraps(whole: Floats, fraction: Floats, interval_s: float, notes: list[str]) -> Floats:
    """Undo the wrap of a time stamper's seconds at a power of ten. Any other jump back is a reset."""
    steps = np.diff(whole) + np.diff(fraction)
    modulus = 10.0 ** math.ceil(math.log10(max(whole.max() + 1, 10)))
    turns = -np.rint(steps / modulus)
    turns[np.abs(steps + turns * modulus) > min(modulus / 2, 10 * interval_s)] = 0
    if not (turns > 0).any():
        return whole
    notes.append(f"The seconds wrap at {modulus:g}, which is undone.")
    return whole + modulus * np.concatenate([[0], np.cumsum(turns)])


def edge_grid(
    whole: Floats, fraction: Floats, tau0_s: float | None, notes: list[str]
) -> tuple[SampleGrid, float]:
    """The place of each edge on an even grid, and the nominal time between edges."""
    grid = place((whole - whole[0]) + fraction, notes, exact=True)
    if tau0_s is None:
        tau0_s = nominal(grid.interval_s, NOMINAL_TOLERANCE)
        notes.append(f"Assumed: the edges are nominally {tau0_s:.9g} s apart; --tau0 sets it.")
    elif not math.isclose(tau0_s, grid.interval_s, rel_tol=0.05):
        raise ReadError(
            f"has time stamps {with_unit(grid.interval_s, 's')} apart, which does not fit {tau0_s:g} s. "
            "Correct --tau0 or --nominal, or leave it out."
        )
    return grid, tau0_s


def edge_readings(early_s: Floats, grid: SampleGrid, tau0_s: float, notes: list[str]) -> Readings:
    """The readings for edges whose time error is already on its grid, and needs no further conversion."""
    return Readings(
        values=early_s,
        kind=Kind.TIME_ERROR,
        unit="s",
        tau0_s=tau0_s,
        wrap_s=0,
        breaks=grid.breaks,
        notes=notes,
    )


def from_stamps(readings: Readings, scale: float, tau0_s: float | None) -> Readings:
    """The time error of edges at times t, against an even grid that starts at the first of them::

        x[n] = n tau0 - (t[n] - t[0])

    `scale` turns the values into seconds, where the reader has not already split them.
    """
    known = np.isfinite(readings.values)
    if np.count_nonzero(known) < 2:
        raise ReadError("holds fewer than two time stamps. Capture for longer.")
    fraction, whole = readings.values, readings.whole
    if whole is None:
        fraction, whole = np.modf(fraction * scale)
    if not known.all():
        whole, fraction = whole[known], fraction[known]
    if np.abs(whole).max() > 2**53:
        raise ReadError("has time stamps with too many digits before the point. Give their --unit.")
    notes = readings.notes
    whole = carry_wraps(whole, fraction, typical_step(whole - whole[0] + fraction), notes)
    grid, tau0_s = edge_grid(whole, fraction, tau0_s, notes)
    # One float cannot hold a nominal time to the picosecond either, so it too is split at the point.
    period = Fraction(tau0_s).limit_denominator(10**10)
    seconds, ticks = divmod(period.numerator, period.denominator)
    # The phase after a restart is arbitrary, so it starts from zero as the first did.
    origins = np.searchsorted(grid.slots, [0, *grid.breaks])
    early_s = np.empty(len(whole))
    for start in range(0, len(whole), _CHUNK):
        index = np.arange(start, min(start + _CHUNK, len(whole)))
        origin = origins[np.searchsorted(origins, index, side="right") - 1]
        edges = grid.slots[index] - grid.slots[origin]
        carried, rest = np.divmod(edges * ticks, period.denominator)
        early_s[index] = (edges * seconds + carried) - (whole[index] - whole[origin])
        early_s[index] += rest / period.denominator - (fraction[index] - fraction[origin])
    result = edge_readings(grid.spread(early_s), grid, tau0_s, notes)
    return replace(result, is_relative=True, settings=readings.settings)
