"""Real polynomials in descending powers of s, handled so that the loop's scale does not matter."""

from collections.abc import Sequence
from fractions import Fraction
from typing import cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hil.common.arrays import Complexes, Floats

Polynomial = Sequence[float] | NDArray[np.floating]


def ratio(top: Polynomial, bottom: Polynomial, frequency_hz: ArrayLike) -> Complexes:
    """top(s)/bottom(s) at s = j·2π·f."""
    s = 2j * np.pi * np.asarray(frequency_hz, dtype=float)
    with np.errstate(all="ignore"):
        return cast(Complexes, np.polyval(top, s) / np.polyval(bottom, s))


def roots_at_origin(polynomial: Polynomial) -> int:
    return len(polynomial) - 1 - int(np.flatnonzero(polynomial)[-1])


def root_scale(polynomial: Polynomial) -> float:
    """The geometric mean of the magnitudes of the nonzero roots, or 1 if there are none."""
    trimmed = np.trim_zeros(np.asarray(polynomial, dtype=float))
    return float(abs(trimmed[-1] / trimmed[0]) ** (1 / (len(trimmed) - 1))) if len(trimmed) > 1 else 1.0


def substitute(polynomial: Polynomial, scale: float) -> Floats:
    """The coefficients of p(scale·s)."""
    return np.asarray(polynomial, dtype=float) * float(scale) ** np.arange(len(polynomial) - 1, -1, -1)


def roots(polynomial: Polynomial) -> Complexes:
    scale = root_scale(polynomial)
    return cast(Complexes, np.sort_complex(np.roots(substitute(polynomial, scale))) * scale)


def routh_rows(polynomial: Polynomial) -> list[list[Fraction]]:
    """Routh's table in exact arithmetic, as far as its first column stays positive."""
    exact = [Fraction(value) / Fraction(polynomial[0]) for value in polynomial]
    rows, row = [exact[0::2]], exact[1::2]
    while row and row[0] > 0:
        above, ratio = rows[-1], rows[-1][0] / row[0]
        rows.append(row)
        row = [a - ratio * b for a, b in zip(above[1:], [*row[1:], Fraction(0)], strict=False)]
    return rows


def is_hurwitz(polynomial: Polynomial) -> bool:
    """Whether every root is strictly in the left half plane. The test adds no rounding of its own."""
    return len(routh_rows(polynomial)) == len(polynomial)


def axis_gains(numerator: Polynomial, denominator: Polynomial) -> list[tuple[float, float]]:
    """Each (k, ω), both positive, at which denominator + k·numerator has the root jω; least k first."""
    scale = root_scale(denominator)
    top, bottom = substitute(numerator, scale), substitute(denominator, scale)
    # D(jω)/N(jω) is real where the odd part of D(s)·N(−s) vanishes, a polynomial in s² = −ω².
    odd = np.convolve(bottom / np.abs(bottom).max(), substitute(top, -1) / np.abs(top).max())[-2::-2][::-1]
    if not odd.any():
        return []
    squares = -roots(odd)
    omegas = np.sqrt(squares[(squares.real > 0) & (abs(squares.imag) <= 1e-9 * abs(squares))].real)
    with np.errstate(all="ignore"):
        gains = -(np.polyval(bottom, 1j * omegas) / np.polyval(top, 1j * omegas)).real
    return sorted((float(k), float(w * scale)) for k, w in zip(gains, omegas, strict=True) if 0 < k < np.inf)
