"""Which power-law noise dominates at each tau, and the confidence interval that follows from it."""

import math

import numpy as np

from hil.common.arrays import Floats
from hil.timing.record import Record
from hil.timing.trends import fit_polynomial

_FEWEST_POINTS = 30  # below this the lag-1 method is unreliable
_FEW_POINTS = 250
_MOST_POINTS = 1 << 16  # plenty to tell five noises apart
# TOTVAR has b T / tau - c degrees of freedom; (b, c) by noise exponent, from NIST SP 1065.
_TOTAL_FREEDOM = {0: (1.50, 0.0), -1: (1.17, 0.22), -2: (0.93, 0.36)}
_LAG_OFFSETS = np.unique(np.rint(np.geomspace(1, 1e9, 300)))


class NoiseExponents:
    """Identifies a record's noise by Riley and Greenhall's lag-1 autocorrelation, once for each tau."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self._votes: dict[tuple[int, int], list[float]] = {}

    def at(self, factors: list[int], *, order: int) -> Floats:
        """The exponent of f in S_y(f) at each averaging factor, or NaN where the record cannot tell.

        A factor that leaves too few points takes the exponent of the largest factor that leaves enough.
        """
        known = ~np.isnan(self._record.time_error_s)
        x = self._record.time_error_s[int(np.argmax(known)) :]
        largest = max(int(np.count_nonzero(known)) // (_FEWEST_POINTS + 2), 1)
        found: dict[int, float] = {}
        last = math.nan
        for m in sorted({min(m, largest) for m in factors}):
            if (m, order) not in self._votes:
                # Among few points one outlier looks like white phase noise, which would give far too narrow
                # an interval. So up to seven interleaved series are tested, and the lower quartile is taken.
                starts = range(0, m, math.ceil(m / 7)) if len(x) < _FEW_POINTS * m else [0]
                votes = [_lag1_exponent(x[start::m][:_MOST_POINTS], order) for start in starts]
                self._votes[m, order] = sorted(vote for vote in votes if not math.isnan(vote))
            votes = self._votes[m, order]
            found[m] = last = votes[len(votes) // 4] if votes else last
        return np.array([found[min(m, largest)] for m in factors])


def _lag1_exponent(x: Floats, order: int) -> float:
    """The noise exponent alpha of phase taken every tau, or NaN if there are too few points.

    The phase, less its parabola, is differenced d times until its lag-1 autocorrelation r shows it
    stationary::

        delta = r / (1 + r) < 1/4
        alpha = 2 - 2 d - round(2 delta)

    A variance of `order`-th differences converges only down to alpha = 2 - 2 order, so alpha stops there.
    """
    if np.count_nonzero(~np.isnan(x)) < _FEWEST_POINTS:
        return math.nan
    z = x - fit_polynomial(x, 2)(np.arange(len(x)))
    for differences in range(order + 1):
        products = z[1:] * z[:-1]
        if np.count_nonzero(~np.isnan(products)) < _FEWEST_POINTS // 2 or not np.nanmax(np.abs(z)) > 0:
            return math.nan
        z = z - np.nanmean(z)
        power = np.nanmean(z * z)
        correlation = max(np.nanmean(z[1:] * z[:-1]) / power, -0.99) if power else 0.0
        delta = correlation / (1 + correlation)
        if delta < 0.25 or differences == order:
            break
        z = np.diff(z)
    return min(max(2 - round(2 * delta) - 2 * differences, 2 - 2 * order), 2)


def degrees_of_freedom(
    alpha: int, *, order: int, m: int, terms: int, overlapping: bool, modified: bool
) -> float:
    """The equivalent degrees of freedom of a variance of `order`-th differences (Greenhall and Riley, 2003).

    The variance is the mean of M = `terms` squares, which are correlated. With d = `order`, S terms to each
    tau (m if they overlap, else 1), and the covariance of phase c from `_phase_covariance`::

        R(j) = sum over k = -d..d of (-1)^k C(2d, d + k) c(j / S + k)
        edf  = M / (1 + 2 sum over j = 1..J of (1 - j / M) (R(j) / R(0))²),    J = min(M, (d + 1) S)

    The sum over j is taken by the trapezoid rule, on lags that crowd around each multiple of tau, where R
    changes fastest. That keeps it quick at any m, so the paper's tables of limiting cases are not needed.
    """
    stride = m if overlapping else 1
    last = min(terms, (order + 1) * stride)
    offsets = _LAG_OFFSETS[: np.searchsorted(_LAG_OFFSETS, stride)]
    around = stride * np.arange(order + 2)[:, None] + np.concatenate([-offsets, [0], offsets])
    lags = np.unique(np.clip(np.append(around, np.rint(np.linspace(0, last, 50))), 0, last))
    shifts = np.arange(-order, order + 1)
    weights = np.array([(-1) ** abs(k) * math.comb(2 * order, order + k) for k in shifts.tolist()])
    covariance = _phase_covariance(lags[:, None] / stride + shifts, alpha, 1 if modified else m) @ weights
    spread = 2 * np.trapezoid((1 - lags / terms) * (covariance / covariance[0]) ** 2, lags)
    return terms / float(spread)


def _phase_covariance(t: Floats, alpha: int, samples: int) -> Floats:
    """The generalised autocovariance, up to a factor, of phase averaged over 1 / F of tau.

    With t in units of tau, F = `samples` and p = 3 - alpha::

        w(t) = |t|^p for odd p,    |t|^p ln|t| for even p
        c(t) = F² (w(t - 1/F) - 2 w(t) + w(t + 1/F))
    """
    power = 3 - alpha

    def integrated(u: Floats) -> Floats:
        u = np.abs(u)
        return u**power * (1.0 if power % 2 else np.log(np.where(u > 0, u, 1.0)))

    step = 1 / samples
    near = samples**2 * (integrated(t - step) - 2 * integrated(t) + integrated(t + step))
    # Far from zero, rounding swamps that second difference, so the second derivative of w takes its place.
    u = np.maximum(np.abs(t), step)
    factor = power * (power - 1)
    far = u ** (power - 2) * (factor if power % 2 else factor * np.log(u) + 2 * power - 1)
    return np.where(u > 100 * step, far, near)


def total_degrees_of_freedom(alpha: int, *, m: int, terms: int) -> float:
    """The degrees of freedom of TOTVAR, for a record of length T (NIST SP 1065)::

        edf = b T / tau - c

    That holds for the frequency noises. Under phase noise, those of the overlapping Allan variance are used.
    """
    if alpha > 0:
        inner = max(terms + 2 - 2 * m, 1)
        return degrees_of_freedom(alpha, order=2, m=m, terms=inner, overlapping=True, modified=False)
    b, c = _TOTAL_FREEDOM[alpha]
    return max(min(b * (terms + 1) / m - c, terms), 1.0)


def interval(deviation: Floats, freedom: Floats, confidence: float) -> tuple[Floats, Floats]:
    """The two-sided confidence interval of a deviation s with v degrees of freedom.

    With chi2(q) the q-quantile of the chi-squared distribution, and p the confidence::

        s sqrt(v / chi2((1 + p) / 2))  <  sigma  <  s sqrt(v / chi2((1 - p) / 2))
    """
    from scipy.special import chdtri

    tail = (1 - confidence) / 2
    lower, upper = (deviation * np.sqrt(freedom / chdtri(freedom, p)) for p in (tail, 1 - tail))
    return lower, upper
