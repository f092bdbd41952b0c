"""All-pole loop filters F(s) = a0/P(s), designed as Pinheiro and Piqueira do."""

import math
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from numpy.typing import ArrayLike

from hil.common.arrays import Complexes, Floats
from hil.theory import polynomials, search
from hil.theory.errors import LoopError, coefficients, member, positive, require_moderate, whole, within
from hil.theory.figures import grid_around, half_power_hz

MAX_ORDER = 10


class Family(StrEnum):
    """The prototype filters, each normalised so that it reproduces Table 1 of Pinheiro and Piqueira.

    Attributes
    ----------
    BUTTERWORTH
        Maximally flat, with half power at 1 rad/s.
    CHEBYSHEV
        Equal ripple, with the edge of the ripple band at 1 rad/s.
    BESSEL
        Maximally flat delay, of 1 s.
    GAUSSIAN
        `1/|F|²` is the series of exp(ω²), cut off at the filter's order.
    """

    BUTTERWORTH = "butterworth"
    CHEBYSHEV = "chebyshev"
    BESSEL = "bessel"
    GAUSSIAN = "gaussian"


def _prototype_polynomial(family: Family, n: int, ripple_db: float) -> polynomials.Polynomial:
    if family is Family.BESSEL:
        return np.array([math.comb(n, k) * math.perm(n + k, k) / 2**k for k in range(n + 1)])
    if family is Family.GAUSSIAN:
        return np.poly(-np.sqrt(-polynomials.roots([1 / math.factorial(k) for k in range(n, -1, -1)]))).real
    angles = np.pi * (np.arange(n) + 0.5) / n
    if family is Family.BUTTERWORTH:
        return np.poly(-np.sin(angles) + 1j * np.cos(angles)).real
    spread = math.asinh(math.expm1(ripple_db * math.log(10) / 10) ** -0.5) / n
    return np.poly(-math.sinh(spread) * np.sin(angles) + 1j * math.cosh(spread) * np.cos(angles)).real


@dataclass(frozen=True)
class AllPoleFilter:
    """The loop filter F(s) = a0/P(s), whose gain at DC is 1 (Pinheiro and Piqueira 3).

    With a loop gain K, the closed loop is a0·K/(s·P(s) + a0·K), their equation (5).

    Parameters
    ----------
    denominator
        P(s) = sⁿ + ... + a1·s + a0, in descending powers of s in rad/s, for n from 1 to 10. It is stored with
        a leading 1.

    Raises
    ------
    LoopError
        If the degree is out of range, a0 is zero, or a root lies outside about 1e-18 to 1e18 rad/s.
    """

    denominator: tuple[float, ...]

    def __post_init__(self) -> None:
        given = coefficients("denominator", self.denominator)
        whole("the degree of denominator", len(given) - 1, 1, MAX_ORDER)
        if not given[-1]:
            raise LoopError("the last coefficient of denominator must not be zero, since F(0) is 1")
        object.__setattr__(self, "denominator", coefficients("denominator", (a / given[0] for a in given)))
        require_moderate("denominator", self.denominator)

    @classmethod
    def prototype(cls, family: Family | str, order: int, *, ripple_db: float = 0.1) -> "AllPoleFilter":
        """Make a normalised filter of a classical family.

        Parameters
        ----------
        family
            `"butterworth"`, `"chebyshev"`, `"bessel"` or `"gaussian"`.
        order
            The filter's number of poles, from 1 to 10. The loop has one more.
        ripple_db
            The ripple in the pass band, from 1e-6 to 20 dB. Only the Chebyshev family uses it.

        Returns
        -------
        AllPoleFilter
            The filter at the scale that `Family` describes. `scaled` moves it to a real frequency.

        Raises
        ------
        LoopError
            If the family is unknown, or a number is out of range.
        """
        order, ripple_db = whole("order", order, 1, MAX_ORDER), within("ripple_db", ripple_db, 1e-6, 20)
        return cls(tuple(_prototype_polynomial(member("family", Family, family), order, ripple_db)))

    @classmethod
    def rc_ladder(cls, *, time_constant_s: float) -> "AllPoleFilter":
        """Make the filter of two equal, unbuffered RC sections (Pinheiro and Piqueira 15).

        Parameters
        ----------
        time_constant_s
            R·C of one section.

        Returns
        -------
        AllPoleFilter
            The filter with a1 = 3/RC and a0 = 1/(RC)².

        Raises
        ------
        LoopError
            If an argument is not a number from 1e-15 to 1e15.
        """
        rate = 1 / positive("time_constant_s", time_constant_s)
        return cls((1.0, 3 * rate, rate**2))

    @property
    def order(self) -> int:
        """The filter's number of poles, which is one less than the loop's."""
        return len(self.denominator) - 1

    def response(self, frequency_hz: ArrayLike) -> Complexes:
        """Evaluate the filter alone, outside the loop.

        Parameters
        ----------
        frequency_hz
            The jitter frequency, as a scalar or an array.

        Returns
        -------
        Complexes
            F(j·2πf), in the shape of `frequency_hz`.
        """
        return polynomials.ratio(self.denominator[-1:], self.denominator, frequency_hz)

    def bandwidth_hz(self, *, from_peak: bool = False) -> float:
        """Find the filter's own 3 dB frequency.

        Parameters
        ----------
        from_peak
            Measure from the top of the filter's highest peak, and look beyond that peak. By default, measure
            from the gain at DC.

        Returns
        -------
        float
            The lowest such frequency at which the power has fallen by half.
        """
        grid = self._grid_hz()
        if not from_peak:
            return half_power_hz(self.response, grid)
        peak_hz, peak = search.maximum(lambda f: np.abs(self.response(f)), grid)
        beyond = np.append(peak_hz, grid[grid > peak_hz])
        return half_power_hz(lambda f: self.response(f) / max(peak, 1), beyond)

    def threshold_gain_per_s(self) -> float:
        """Find K_I, the loop gain at which oscillation sets in.

        Returns
        -------
        float
            The least gain that puts a closed-loop pole on the imaginary axis. It is infinite for a
            first-order filter.

        Raises
        ------
        LoopError
            If the filter is itself unstable.
        """
        return self._onset()[0]

    def oscillation_hz(self) -> float:
        """Find the frequency at which the loop oscillates when its gain is K_I.

        Returns
        -------
        float
            Where the closed loop's poles cross the imaginary axis. It is infinite for a first-order filter.

        Raises
        ------
        LoopError
            If the filter is itself unstable.
        """
        return self._onset()[1] / math.tau

    def reference_gain_per_s(self, *, peaking_db: float | None = None) -> float:
        """Find K_R = a0/(2·a1), the gain that makes the closed loop flattest at DC.

        This is equation (7) of Pinheiro and Piqueira. At that gain the loop may still peak at a higher
        frequency, or even oscillate.

        Parameters
        ----------
        peaking_db
            The most peaking to allow, from 0 to 60 dB. K_R is reduced just enough that it, and every lower
            gain, gives a stable loop within this limit. By default it is not reduced.

        Returns
        -------
        float
            The loop gain to use with this filter.

        Raises
        ------
        LoopError
            If the filter is itself unstable, or `peaking_db` is out of range.
        """
        self._require_stable()
        flattest = self.denominator[-1] / (2 * self.denominator[-2])
        if peaking_db is None:
            return flattest
        slack = -math.expm1(-within("peaking_db", peaking_db, 0, 60) * math.log(10) / 10)

        def least_inverse_gain(frequency_hz: Floats) -> Floats:
            # With w = jω/F(jω), 1/H = 1 + w/K. For a peak gain M, |H| ≤ M then becomes
            #     x² − 2·x·cosine + slack ≥ 0,  where x = |w|/K, cosine = −Re(w)/|w| and slack = 1 − 1/M².
            # Its larger root gives the 1/K above which the limit holds at this frequency.
            w = 1j * math.tau * frequency_hz / self.response(frequency_hz)
            cosine = -w.real / abs(w)
            return np.where(cosine**2 >= slack, cosine + np.sqrt(abs(cosine**2 - slack)), 0) / abs(w)

        crossings_hz = [omega / math.tau for _, omega in self._axis_gains()]
        _, inverse = search.maximum(least_inverse_gain, np.union1d(self._grid_hz(), crossings_hz))
        # The gain is lowered by 1e-10, so that rounding cannot put the peaking above the limit.
        return flattest if inverse * flattest <= 1 + 1e-12 else (1 - 1e-10) / inverse

    def scaled(self, factor: float) -> "AllPoleFilter":
        """Move the filter in frequency, which denormalises a prototype (Pinheiro and Piqueira 8 to 13).

        Parameters
        ----------
        factor
            What every pole is multiplied by. For a prototype this is ω_d, in rad/s.

        Returns
        -------
        AllPoleFilter
            The filter F(s/factor).

        Raises
        ------
        LoopError
            If `factor` is not positive, or takes a pole outside about 1e-18 to 1e18 rad/s.
        """
        return AllPoleFilter(tuple(polynomials.substitute(self.denominator, 1 / positive("factor", factor))))

    def scale_for(self, *, gain_per_s: float, peaking_db: float = 0.1) -> float:
        """Find the factor for `scaled` that suits this filter to a given loop gain.

        Parameters
        ----------
        gain_per_s
            The loop gain K: the detector's V/rad times the oscillator's rad/(s·V).
        peaking_db
            The most peaking to allow, as in `reference_gain_per_s`.

        Returns
        -------
        float
            ω_d = K/K_R, at which the scaled filter's reference gain is K.

        Raises
        ------
        LoopError
            If the filter is itself unstable, or an argument is out of range.
        """
        return positive("gain_per_s", gain_per_s) / self.reference_gain_per_s(peaking_db=peaking_db)

    def _grid_hz(self) -> Floats:
        return grid_around(polynomials.roots(self.denominator))

    def _axis_gains(self) -> list[tuple[float, float]]:
        return polynomials.axis_gains(self.denominator[-1:], (*self.denominator, 0.0))

    def _onset(self) -> tuple[float, float]:
        self._require_stable()
        return min(self._axis_gains(), default=(math.inf, math.inf))

    def _require_stable(self) -> None:
        if not polynomials.is_hurwitz(self.denominator):
            raise LoopError(
                "the filter is itself unstable: every root of denominator needs a negative real part"
            )
