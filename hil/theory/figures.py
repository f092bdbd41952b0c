"""The five figures that sum up a loop, found from its frequency response alone."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hil.common.arrays import Complexes, Floats
from hil.theory import search
from hil.theory.errors import LoopError

Response = Callable[[Floats], Complexes]

# The phase of a type-2 loop tends to −180° at low frequencies. Within this distance of −180°, rounding
# decides which side it is on, so a change of side does not count as a crossing.
_PHASE_NOISE_RAD = 1e-9


@dataclass(frozen=True)
class Figures:
    """Bandwidth, peaking and margins. Of several margins, the one nearest to instability is given.

    Attributes
    ----------
    bandwidth_hz
        Where the jitter transfer first falls to half power.
    peaking_db
        The highest gain of the jitter transfer, or 0 if it never exceeds 1.
    crossover_hz
        Where the open loop's gain is 1.
    phase_margin_deg
        How far the open loop's phase is above −180° at the crossover.
    gain_margin_db
        The change of gain that brings the loop to the edge of stability. It is negative if the gain has to
        fall, as in a type-3 loop, and None if the phase never crosses −180°.
    """

    bandwidth_hz: float
    peaking_db: float
    crossover_hz: float
    phase_margin_deg: float
    gain_margin_db: float | None


@dataclass(frozen=True)
class Level:
    """A peak, a dip or a margin, and where it lies.

    Attributes
    ----------
    frequency_hz
        Where on the frequency axis it is found.
    level_db
        Its size, as 20·log10 of a ratio of amplitudes.
    """

    frequency_hz: float
    level_db: float


def figures_of(open_loop: Response, transfer: Response, *, low_hz: float, high_hz: float) -> Figures:
    """Find the bandwidth, peaking and margins of any loop, from its frequency response alone.

    Parameters
    ----------
    open_loop
        A function from an array of frequencies in hertz to the complex open-loop gain.
    transfer
        The same for the closed loop's jitter transfer.
    low_hz
        Where the search starts, which must be well below the loop's bandwidth.
    high_hz
        Where it ends; for a sampled loop, half the sampling rate. A phase of −180° at this very frequency
        counts as a crossing.

    Returns
    -------
    Figures
        The five figures. A bandwidth or crossover beyond `high_hz` is given as `high_hz`.

    Raises
    ------
    LoopError
        If the limits are not positive and rising, or the response has already fallen at `low_hz`.
    """
    if not 0 < low_hz < high_hz < math.inf:
        raise LoopError(f"the search needs 0 < low_hz < high_hz, not {low_hz:g} and {high_hz:g}")
    return figures_on(search.log_grid(low_hz, high_hz), open_loop, transfer, closed_end=True)


def decibels(gain: Complexes) -> Floats:
    return 20 * np.log10(abs(gain))


def highest(level_db: search.Curve, grid: Floats, *, limit_hz: float) -> Level:
    """The highest point of a curve in dB. One that never exceeds 0 dB gives 0 dB at `limit_hz`."""
    # `maximum` judges rounding relative to the height, which fails near zero, so the curve is lifted by 1.
    with np.errstate(divide="ignore"):
        frequency_hz, top_db = search.maximum(lambda f: 1 + level_db(f), grid)
    return Level(frequency_hz, top_db - 1) if top_db > 1 + 1e-10 else Level(limit_hz, 0.0)


def half_power_hz(response: Response, grid: Floats) -> float:
    """Where a response first falls to 1/√2, or the end of the grid."""
    below = abs(response(grid)) ** 2 < 0.5
    if below[0]:
        raise LoopError(f"the response is already below half power at {grid[0]:g} Hz; start lower")
    if not below.any():
        return float(grid[-1])
    index = int(below.argmax())
    return search.zero_between(lambda f: np.abs(response(f)) ** 2 - 0.5, grid[index - 1], grid[index])


@np.errstate(all="ignore")
def gain_margin_on(grid: Floats, open_loop: Response, *, closed_end: bool = False) -> Level | None:
    """The margin nearest to 0 dB. With `closed_end`, a phase of −180° at the end of the grid counts too."""
    on_axis = search.zeros(lambda f: np.sin(np.angle(open_loop(f))), grid, noise=_PHASE_NOISE_RAD)
    *gains, before, last = open_loop(np.append(on_axis, grid[-2:]))
    # The sine of the phase also changes sign at 0°, and at a pole or zero on the imaginary axis.
    # Only the points where G is real and negative are crossings.
    crossings = [(f, g) for f, g in zip(on_axis, gains, strict=True) if abs(g.imag) < -1e-3 * g.real]
    if closed_end and abs(last.imag) < -_PHASE_NOISE_RAD * last.real and abs(last) > 1e-9 * abs(before):
        crossings.append((float(grid[-1]), last))
    margins = [Level(frequency_hz, -float(decibels(gain))) for frequency_hz, gain in crossings]
    return min(margins, key=lambda margin: abs(margin.level_db), default=None)


@np.errstate(all="ignore")
def figures_on(grid: Floats, open_loop: Response, transfer: Response, *, closed_end: bool = False) -> Figures:
    bandwidth_hz = half_power_hz(transfer, grid)
    _, peak = search.maximum(lambda f: np.abs(transfer(f)), grid)
    crossovers_hz = search.zeros(lambda f: np.log(abs(open_loop(f))), grid)
    if not crossovers_hz and abs(open_loop(grid[:1])[0]) < 1:
        raise LoopError(f"the open loop's gain is already below 1 at {grid[0]:g} Hz; start lower")
    crossovers_hz = crossovers_hz or [float(grid[-1])]
    margins_deg = np.angle(-open_loop(np.array(crossovers_hz)), deg=True)
    least = int(abs(margins_deg).argmin())
    gain_margin = gain_margin_on(grid, open_loop, closed_end=closed_end)
    return Figures(
        bandwidth_hz=bandwidth_hz,
        peaking_db=20 * math.log10(peak) if peak > 1 + 1e-13 else 0.0,
        crossover_hz=crossovers_hz[least],
        phase_margin_deg=float(margins_deg[least]),
        gain_margin_db=gain_margin.level_db if gain_margin else None,
    )


def grid_around(corners_per_s: Complexes) -> Floats:
    """Frequencies in hertz that span these poles and zeros and resolve the sharpest of them."""
    corners = corners_per_s[corners_per_s != 0] / math.tau
    resonant = corners[corners.imag > abs(corners.real)]
    close = resonant.imag[:, None] + resonant.real[:, None] * np.linspace(-4, 4, 17)
    grid = np.sort(np.append(search.log_grid(abs(corners).min() / 1e3, abs(corners).max() * 1e3), close))
    grid = grid[grid > 0]
    return grid[np.append(True, np.diff(grid) > 1e-12 * grid[1:])]
