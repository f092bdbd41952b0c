"""The Allan family of deviations, TIE rms and MTIE, as NIST SP 1065 defines them."""

import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from hil.common.arrays import Floats, Integers
from hil.common.reprs import short_repr
from hil.common.units import listed
from hil.timing.confidence import NoiseExponents, degrees_of_freedom, interval, total_degrees_of_freedom
from hil.timing.errors import TimingError, require_positive
from hil.timing.record import Record, reading_spans, stretches

Taus = str | Iterable[float]

# The cost of every tau grows as the square of the length, so longer records get a dense logarithmic set.
_ALL_TAUS_MAX_SAMPLES = 60_000
_DENSE_PER_DECADE = 200
_LEAST_TAU = 0.9  # of the sample interval, so that "1 s" still means a logger's 1.01 s


@dataclass(frozen=True)
class _Definition:
    """A statistic as the root of a mean square of differences of phase.

    MTIE is no mean square, and has its own kernel. Its order of 1 says only that a window spans one tau.

    Attributes
    ----------
    order
        Whether the differences are the first, second or third.
    divisor
        What their mean square is divided by.
    unit
        "s", or empty for a statistic that is also divided by tau.
    overlapping
        Whether a difference starts at every sample, and not only at every m-th.
    modified
        Whether m successive differences are averaged before squaring.
    reflected
        Whether the record is extended by reflection at both ends.
    """

    title: str
    order: int
    divisor: float
    unit: str = ""
    overlapping: bool = True
    modified: bool = False
    reflected: bool = False


_DEFINITIONS = {
    "adev": _Definition("Allan deviation", 2, 2, overlapping=False),
    "oadev": _Definition("Overlapping Allan deviation", 2, 2),
    "mdev": _Definition("Modified Allan deviation", 2, 2, modified=True),
    "tdev": _Definition("Time deviation", 2, 6, "s", modified=True),
    "hdev": _Definition("Hadamard deviation", 3, 6, overlapping=False),
    "ohdev": _Definition("Overlapping Hadamard deviation", 3, 6),
    "totdev": _Definition("Total deviation", 2, 2, reflected=True),
    "tierms": _Definition("RMS time interval error", 1, 1, "s"),
    "mtie": _Definition("Maximum time interval error", 1, 1, "s"),
}
STATISTICS = tuple(_DEFINITIONS)
"""The names that `statistic` and `analyze` take."""


@short_repr
@dataclass(frozen=True, eq=False)
class Statistic:
    """One statistic against the observation interval, tau.

    Attributes
    ----------
    name
        Its name in `STATISTICS`, such as `oadev`.
    title
        Its name in words.
    unit
        Either "s", or empty for a fractional frequency.
    tau_s
        The taus at which it could be computed, rising.
    value
        The statistic at each tau, in `unit`.
    terms
        How many differences, or for MTIE how many windows, lie behind each value.
    notes
        Which taus were moved or left out, and why.
    lower, upper
        The ends of each value's confidence interval, NaN where the noise type is unknown. They are None
        unless an interval was asked for and the statistic is of the Allan family.
    alpha
        The dominant noise at each tau, as the exponent that `Noise` uses. Hadamard deviations can also show
        -3 and -4. It is NaN or None where the interval is.
    """

    name: str
    title: str
    unit: str
    tau_s: Floats
    value: Floats
    terms: Integers
    notes: tuple[str, ...] = ()
    lower: Floats | None = None
    upper: Floats | None = None
    alpha: Floats | None = None


def statistic(
    record: Record, name: str, *, taus: Taus = "octave", confidence: float | None = None
) -> Statistic:
    """Compute a statistic of stability, skipping whatever needs a missed reading.

    With time error x and tau = m tau0, the differences of phase are::

        D1[i] = x[i + m] - x[i]
        D2[i] = x[i + 2m] - 2 x[i + m] + x[i]
        D3[i] = x[i + 3m] - 3 x[i + 2m] + 3 x[i + m] - x[i]
        M[i]  = (D2[i] + ... + D2[i + m - 1]) / m

    and, with `<>` for the mean over i (NIST SP 1065)::

        oadev²  = <D2²> / (2 tau²)
        mdev²   = <M²> / (2 tau²)
        tdev²   = <M²> / 6 = tau² mdev² / 3
        ohdev²  = <D3²> / (6 tau²)
        tierms² = <D1²>
        mtie    = max over i of (max - min of x[i], ..., x[i + m])

    `adev` and `hdev` are `oadev` and `ohdev` with only i = 0, m, 2m, ... `totdev` is `oadev` of the record
    extended by reflection at each end, `x[-j] = 2 x[0] - x[j]`, without bias correction. A confidence
    interval takes the variance to be chi-squared, with Greenhall and Riley's degrees of freedom for the
    dominant noise.

    Parameters
    ----------
    record
        The time error. No difference or window spans one of its breaks.
    name
        One of `STATISTICS`.
    taus
        `octave` (1, 2, 4, 8, ... sample intervals), `decade` (1, 2, 4, 10, ...), `all` (200 to a decade
        beyond 60,000 samples), or times in seconds, each of which moves to the nearest multiple of the sample
        interval.
    confidence
        A probability, such as 0.683. It adds the noise type and an interval to all but `tierms` and `mtie`.

    Returns
    -------
    Statistic
        The values at those of the taus that the record allows, which may be none.

    Raises
    ------
    TimingError
        If the name or spacing is unknown, a tau is not above zero, or the confidence is not between 0 and 1.
    """
    return statistics_named(record, [name], taus, confidence)[name]


def statistics_named(
    record: Record, names: Iterable[str], taus: Taus, confidence: float | None
) -> dict[str, Statistic]:
    """Several statistics, as `statistic` gives them. Work that they share is done once."""
    from hil.timing import kernels

    taus = taus if isinstance(taus, str) else list(taus)
    sum_squares = functools.cache(
        functools.partial(kernels.sum_squares, record.time_error_s, stretches(record))
    )
    exponents = NoiseExponents(record)
    return {name: _statistic(record, name, taus, confidence, sum_squares, exponents) for name in names}


def _statistic(
    record: Record,
    name: str,
    taus: Taus,
    confidence: float | None,
    sum_squares: Callable[..., tuple[float, int]],
    exponents: NoiseExponents,
) -> Statistic:
    from hil.timing import kernels

    if name not in _DEFINITIONS:
        raise TimingError(f"There is no statistic {name!r}; choose from {', '.join(STATISTICS)}.")
    if confidence is not None and not 0 < confidence < 1:
        raise TimingError(f"The confidence must lie between 0 and 1, such as 0.683, not {confidence:g}.")
    definition = _DEFINITIONS[name]
    largest = record.samples // 3 if definition.modified else (record.samples - 1) // definition.order
    factors, notes = _factors(record, largest, taus, name.upper())
    if name == "mtie":
        terms = _windows(record, factors)
        value = kernels.largest_ranges(record.time_error_s, stretches(record), factors)
    else:
        form = (definition.order, definition.overlapping, definition.modified, definition.reflected)
        sums = [sum_squares(m, *form) for m in factors.tolist()]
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
    return _with_intervals(result, exponents, factors[keep].tolist(), confidence)


def _windows(record: Record, factors: Integers) -> Integers:
    """How many windows fit between the first and last readings of the stretches."""
    known, counts = ~np.isnan(record.time_error_s), np.zeros_like(factors)
    for span in reading_spans(record):
        counts += np.maximum(span + 1 - factors, 0)
    if len(factors) and not (known[1:] & known[:-1]).any():  # a window must hold two readings
        counts[factors < np.diff(np.flatnonzero(known)).min(initial=record.samples)] = 0
    return counts


def _nearest(taus: Iterable[float], tau0_s: float, largest: int, label: str, notes: list[str]) -> Floats:
    """The averaging factors nearest to the taus asked for, with notes on those moved or left out."""
    asked = np.array([require_positive("Each tau", tau) for tau in taus])
    factors = np.rint(np.minimum(asked / tau0_s, 2.0**62))
    usable = (asked >= tau0_s * _LEAST_TAU) & (factors <= largest)
    moved = usable & ~np.isclose(factors * tau0_s, asked, rtol=1e-6, atol=0)
    if moved.any():
        pairs = zip(asked[moved], factors[moved] * tau0_s, strict=True)
        changes = listed(f"{old:.7g} s became {new:.7g} s" for old, new in pairs)
        notes.append(f"Each tau must be a multiple of the sample interval: {changes}.")
    if not usable.all():
        reach = f"{tau0_s:g} s to {largest * tau0_s:g} s" if largest > 0 else "no tau at all"
        lost = listed(f"{tau:g} s" for tau in asked[~usable])
        notes.append(f"No {label} at {lost}: this record allows {reach}.")
    return factors[usable]


def _factors(record: Record, largest: int, taus: Taus, label: str) -> tuple[Integers, list[str]]:
    notes: list[str] = []
    factors: np.ndarray
    if not isinstance(taus, str):
        factors = _nearest(taus, record.tau0_s, largest, label, notes)
    elif taus == "octave":
        factors = 2 ** np.arange(40)
    elif taus == "decade":
        factors = np.outer(10 ** np.arange(12), [1, 2, 4])
    elif taus != "all":
        raise TimingError(f"Taus are octave, decade, all or a list of seconds, not {taus!r}.")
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


def _with_intervals(
    result: Statistic, exponents: NoiseExponents, factors: list[int], confidence: float
) -> Statistic:
    definition = _DEFINITIONS[result.name]

    def freedom_at(alpha: float, m: int, terms: int) -> float:
        if math.isnan(alpha):
            return math.nan
        if definition.reflected:
            return total_degrees_of_freedom(int(alpha), m=m, terms=terms)
        form = {"overlapping": definition.overlapping, "modified": definition.modified}
        return degrees_of_freedom(int(alpha), order=definition.order, m=m, terms=terms, **form)

    alphas = exponents.at(factors, order=definition.order)
    freedom = np.array(list(map(freedom_at, alphas, factors, result.terms.tolist())))
    lower, upper = interval(result.value, freedom, confidence)
    return replace(result, lower=lower, upper=upper, alpha=alphas)
