"""The simplest loop of a design file's kinds that explains a measured gain.

Each kind is fitted to the gains g by minimising ::

    χ² = Σ (|H(f)| - g)² / (σ² + (FLATNESS g)²)

over the logarithms of its keys. The kind with the least `χ² / s² + 9 k` is chosen, where k counts its keys
and s² is the least χ² for each degree of freedom among the kinds, or 1 if that is more. So a further key
must explain three standard deviations' worth of the measurement.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from hil.common.arrays import Floats
from hil.fixed.schema import LoopTable
from hil.theory import AllPoleFilter, Family, Loop, LoopError

FLATNESS = 0.001
"""The standard uncertainty that is assumed of a generator's deviation, which nothing reads back: 0.009 dB."""

_PRICE = 9.0  # of each key, in χ²
_FARTHEST = 9.0  # the bound on each logarithm: a factor of 8,000 from the first guess
_NUDGE = 1e-4
_DIGITS = 5  # of the keys, so that rounding them is far below any uncertainty
_ORDERS = range(2, 11)  # an all-pole filter of the first order is a lag
_Table = dict[str, Any]


@dataclass(frozen=True)
class _Kind:
    """A kind of loop, as the table that some positive numbers make of it, with first guesses at those."""

    table: Callable[..., _Table]
    guesses: tuple[tuple[float, ...], ...]
    keys: int


@dataclass(frozen=True, eq=False)
class LoopChoice:
    """A fitted loop. `neighbours` are the loops one standard deviation away along each axis of the fit."""

    table: _Table
    loop: Loop
    neighbours: tuple[Loop, ...]
    chi_square: float
    keys: int


def _plain_kinds(hz: float) -> Iterator[_Kind]:
    """The kinds with few keys, with guesses that put the bandwidth near `hz`."""
    gain = math.tau * hz

    def kind(name: str, keys: str, *guesses: tuple[float, ...]) -> _Kind:
        names = keys.split()
        return _Kind(
            lambda *values: {"kind": name, **dict(zip(names, values, strict=True))}, guesses, len(names)
        )

    yield kind("first-order", "gain_per_s", (gain,))
    yield kind("type2", "bandwidth_hz peaking_db", (hz, 0.2), (hz, 3))
    yield kind("lag", "natural_hz damping", (hz, 0.6), (3 * hz, 1.5))
    yield kind("type3", "crossover_hz phase_margin_deg", (hz / 1.3, 60), (hz, 82))
    yield kind(
        "lag-lead", "gain_per_s t1_s t2_s",
        (gain, 2 / gain, 1 / gain), (10 * gain, 50 / gain, 4 / gain), (gain, 0.3 / gain, 0.1 / gain),
    )  # fmt: skip
    yield kind("type2-pole", "natural_hz damping pole_hz", (hz / 3, 1, 4 * hz), (hz / 8, 3, 2 * hz))


def _all_pole_kinds(hz: float) -> Iterator[_Kind]:
    for family in Family:
        for order in _ORDERS:

            def table(gain_per_s: float, cutoff_hz: float, keys: Any = (family.value, order)) -> _Table:
                named = dict(zip(("family", "order"), keys, strict=True))
                return {"kind": "all-pole", "gain_per_s": gain_per_s, **named, "cutoff_hz": cutoff_hz}

            # The filter's delay is its denominator's s term. Times the gain, it is near 1/2 in a flat loop.
            *_, first, constant = _prototype(family.value, order).denominator
            yield _Kind(table, ((math.pi * hz, hz * first / constant),), 4)


@cache
def _prototype(family: str, order: int) -> AllPoleFilter:
    return AllPoleFilter.prototype(family, order)


def _loop(table: _Table) -> Loop:
    if table["kind"] != "all-pole":
        return LoopTable.model_construct(**table).continuous()
    scaled = _prototype(table["family"], table["order"]).scaled(math.tau * table["cutoff_hz"])
    return Loop.all_pole(gain_per_s=table["gain_per_s"], denominator=scaled.denominator)


def _fit(kind: _Kind, frequency_hz: Floats, gain: Floats, sigma: Floats) -> LoopChoice | None:
    """The best stable loop of this kind, if there is one."""
    from scipy.optimize import least_squares  # slow to import, and most commands fit no loop

    def loop_at(logarithms: Floats) -> Loop:
        return _loop(kind.table(*np.exp(logarithms).tolist()))

    def residuals(change: Floats, first: Floats) -> Floats:
        try:
            loop = loop_at(first + np.clip(change, -_FARTHEST, _FARTHEST))
        except LoopError:  # a key has left its range
            return 1e3 / sigma
        return (abs(loop.transfer(frequency_hz)) - gain) / sigma

    best = None
    for first in np.log(kind.guesses):
        found = least_squares(
            residuals, np.zeros_like(first), args=(first,), max_nfev=40, xtol=1e-6, ftol=1e-4
        )
        at, chi_square = first + np.clip(found.x, -_FARTHEST, _FARTHEST), float(found.fun @ found.fun)
        if best and chi_square >= best.chi_square:
            continue
        # Each axis is a singular vector of the Jacobian, over its singular value. If the residuals are larger
        # than the noise explains, the axes grow to match.
        _, sizes, axes = np.linalg.svd(found.jac, full_matrices=False)
        scatter = math.sqrt(max(chi_square / (len(gain) - len(first)), 1))
        try:
            steps = axes * np.minimum(scatter / np.maximum(sizes, _NUDGE), 1)[:, None]
            table = kind.table(*(float(f"{value:.{_DIGITS}g}") for value in np.exp(at)))
            if (loop := _loop(table)).is_stable:
                best = LoopChoice(
                    table, loop, tuple(loop_at(at - step) for step in steps), chi_square, kind.keys
                )
        except LoopError:
            continue
    return best


def choose_loop(frequency_hz: Floats, gain: Floats, sigma: Floats, about_hz: float) -> LoopChoice | None:
    """Fit every kind with a bandwidth near `about_hz`, and choose; None if there are too few points.

    The gains and their standard uncertainties are ratios. How well the choice fits is the caller's to judge.
    """
    sigma = np.hypot(sigma, FLATNESS * gain)

    def fitted(kinds: Iterator[_Kind]) -> list[LoopChoice]:
        enough = (kind for kind in kinds if len(gain) >= 2 * kind.keys)
        return [choice for kind in enough if (choice := _fit(kind, frequency_hz, gain, sigma))]

    choices = fitted(_plain_kinds(about_hz))
    # An all-pole loop has four keys, so it can win only if each plain kind leaves more than that price.
    if all(choice.chi_square + _PRICE * choice.keys > _PRICE * 4 for choice in choices):
        choices += fitted(_all_pole_kinds(about_hz))
    scatter = max(min((each.chi_square / (len(gain) - each.keys) for each in choices), default=1), 1)
    return min(choices, key=lambda choice: choice.chi_square / scatter + _PRICE * choice.keys, default=None)
