"""The Allan family of deviations, TIE rms and MTIE, as NIST SP 1065 defines them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import IntEnum
from itertools import pairwise

import numpy as np

from hil.common.arrays import Floats, Integers
from hil.common.units import listed
from hil.timing.confidence import degrees_of_freedom, interval, noise_exponents, total_degrees_of_freedom
from hil.timing.errors import TimingError, require_positive
from hil.timing.record import Record, stretches

Taus = str | Iterable[float]
SPACINGS = ("octave", "decade", "all")

# Every tau of a longer record would take hours, and show nothing that this many to a decade do not.
_ALL_TAUS_MAX_SAMPLES = 60_000
_DENSE_PER_DECADE = 200


class _Estimator(IntEnum):
    SPACED = 0
    OVERLAPPING = 1
    MODIFIED = 2
    TOTAL = 3
    RANGE = 4


@dataclass(frozen=True)
class _Definition:
    title: str
    estimator: _Estimator
    order: int  # of the differences of phase
    divisor: float  # of their mean square
    unit: str  # "s", or "" for a statistic that is divided by tau

    def largest_factor(self, samples: int) -> int:
        return samples // 3 if self.estimator is _Estimator.MODIFIED else (samples - 1) // self.order


_DEFINITIONS = {
    "adev": _Definition("Allan deviation", _Estimator.SPACED, 2, 2, ""),
    "oadev": _Definition("Overlapping Allan deviation", _Estimator.OVERLAPPING, 2, 2, ""),
    "mdev": _Definition("Modified Allan deviation", _Estimator.MODIFIED, 2, 2, ""),
    "tdev": _Definition("Time deviation", _Estimator.MODIFIED, 2, 6, "s"),
    "hdev": _Definition("Hadamard deviation", _Estimator.SPACED, 3, 6, ""),
    "ohdev": _Definition("Overlapping Hadamard deviation", _Estimator.OVERLAPPING, 3, 6, ""),
    "totdev": _Definition("Total deviation", _Estimator.TOTAL, 2, 2, ""),
    "tierms": _Definition("RMS time interval error", _Estimator.OVERLAPPING, 1, 1, "s"),
    "mtie": _Definition("Maximum time interval error", _Estimator.RANGE, 1, 1, "s"),
}
STATISTICS = tuple(_DEFINITIONS)


@dataclass(frozen=True, eq=False)
class Statistic:
    """One statistic against tau. The last three arrays are there only if an interval was asked for."""

    name: str
    title: str
    unit: str
    """Either "s", or empty for a fractional frequency."""
    tau_s: Floats
    value: Floats
    terms: Integers
    """How many differences or windows lie behind each value."""
    notes: tuple[str, ...] = ()
    lower: Floats | None = None
    upper: Floats | None = None
    alpha: Floats | None = None
    """The dominant noise, as a `Noise` exponent. NaN, like the interval, where the record cannot tell."""


def statistic(
    record: Record, name: str, *, taus: Taus = "octave", confidence: float | None = None
) -> Statistic:
    """Compute one of `STATISTICS`, skipping whatever needs a missed reading.

    `taus` is `octave`, `decade` (1, 2, 4, 10, ...), `all`, or times in seconds, each of which moves to the
    nearest multiple of the sample interval. `confidence`, such as 0.683, adds the noise type and an
    interval to the Allan family.
    """
    from hil.timing import kernels

    if name not in _DEFINITIONS:
        raise TimingError(f"There is no statistic {name!r}; choose from {', '.join(STATISTICS)}.")
    if confidence is not None and not 0 < confidence < 1:
        raise TimingError(f"The confidence must lie between 0 and 1, such as 0.683, not {confidence:g}.")
    definition = _DEFINITIONS[name]
    factors, notes = _factors(record, definition.largest_factor(record.samples), taus, name.upper())
    x, edges = record.time_error_s, stretches(record)
    if definition.estimator is _Estimator.RANGE:
        terms = _windows(record, factors)
        value = kernels.largest_ranges(x, edges, factors)
    else:
        sums = [
            kernels.sum_squares(x, edges, m, definition.order, int(definition.estimator)) for m in factors
        ]
        terms = np.array([count for _, count in sums], dtype=np.int64)
        value = np.sqrt(np.array([total for total, _ in sums]) / np.maximum(terms, 1) / definition.divisor)
    tau_s = factors.astype(np.float64) * record.tau0_s
    if not terms.all():
        lost = listed(f"{tau:g} s" for tau in tau_s[terms == 0])
        notes.append(f"Gaps leave no {name.upper()} at {lost}.")
    # A deviation from a single term is noise, so it is given only where that very tau was asked for.
    keep = terms > (1 if isinstance(taus, str) and definition.order > 1 else 0)
    value = value if definition.unit else value / tau_s
    result = Statistic(
        name, definition.title, definition.unit, tau_s[keep], value[keep], terms[keep], tuple(notes)
    )
    if confidence is None or definition.order == 1:
        return result
    return _with_intervals(result, record, factors[keep].tolist(), confidence)


def _windows(record: Record, factors: Integers) -> Integers:
    """How many windows fit between the first and last readings of the stretches."""
    known = ~np.isnan(record.time_error_s)
    edges = stretches(record)
    counts = np.zeros(len(factors), dtype=np.int64)
    for start, stop in pairwise(edges):
        part = known[start:stop]
        if part.any():
            counts += np.maximum(len(part) - np.argmax(part) - np.argmax(part[::-1]) - factors, 0)
    if len(factors) and not known.all():  # a window that never holds two readings says nothing
        counts[factors < np.diff(np.flatnonzero(known)).min(initial=record.samples)] = 0
    return counts


def _nearest_factors(
    taus: Iterable[float], tau0_s: float, largest: int, label: str
) -> tuple[Floats, list[str]]:
    notes = []
    asked = np.array([require_positive("Each tau", tau) for tau in taus])
    factors = np.rint(np.minimum(asked / tau0_s, 2.0**62))
    usable = (asked >= tau0_s * (1 - 1e-3)) & (factors <= largest)
    moved = usable & ~np.isclose(factors * tau0_s, asked, rtol=1e-6, atol=0)
    if moved.any():
        pairs = zip(asked[moved], factors[moved] * tau0_s, strict=True)
        changes = listed(f"{old:.7g} s became {new:.7g} s" for old, new in pairs)
        notes.append(f"Each tau must be a multiple of the sample interval: {changes}.")
    if not usable.all():
        reach = f"{tau0_s:g} s to {largest * tau0_s:g} s" if largest > 0 else "no tau at all"
        lost = listed(f"{tau:g} s" for tau in asked[~usable])
        notes.append(f"No {label} at {lost}: this record allows {reach}.")
    return factors[usable], notes


def _factors(record: Record, largest: int, taus: Taus, label: str) -> tuple[Integers, list[str]]:
    notes: list[str] = []
    factors: np.ndarray
    if not isinstance(taus, str):
        factors, notes = _nearest_factors(taus, record.tau0_s, largest, label)
    elif taus == "octave":
        factors = 2 ** np.arange(40)
    elif taus == "decade":
        factors = np.outer(10 ** np.arange(12), [1, 2, 4])
    elif taus != "all":
        raise TimingError(f"Taus are {', '.join(SPACINGS)} or a list of seconds, not {taus!r}.")
    elif record.samples <= _ALL_TAUS_MAX_SAMPLES:
        factors = np.arange(1, largest + 1)
    else:
        factors = log_factors(1, largest, _DENSE_PER_DECADE)
        notes.append(
            f"Beyond {_ALL_TAUS_MAX_SAMPLES:,} samples, 'all' means {_DENSE_PER_DECADE} taus to a decade."
        )
    return np.unique(factors[factors <= largest]).astype(np.int64), notes


def log_factors(first: int, last: int, per_decade: float) -> Integers:
    """Averaging factors spread evenly on a logarithmic axis, both ends included."""
    count = math.ceil(math.log10(last / first) * per_decade) + 1
    return np.unique(np.rint(np.geomspace(first, last, count))).astype(np.int64)


def _with_intervals(result: Statistic, record: Record, factors: list[int], confidence: float) -> Statistic:
    definition = _DEFINITIONS[result.name]

    def freedom_at(alpha: float, m: int, terms: int) -> float:
        if math.isnan(alpha):
            return math.nan
        if definition.estimator is _Estimator.TOTAL:
            return total_degrees_of_freedom(int(alpha), m=m, terms=terms)
        return degrees_of_freedom(
            int(alpha),
            order=definition.order,
            m=m,
            terms=terms,
            overlapping=definition.estimator is not _Estimator.SPACED,
            modified=definition.estimator is _Estimator.MODIFIED,
        )

    alphas = noise_exponents(record, factors, order=definition.order)
    freedom = np.array(list(map(freedom_at, alphas, factors, result.terms.tolist())))
    lower, upper = interval(result.value, freedom, confidence)
    return replace(result, lower=lower, upper=upper, alpha=alphas)
