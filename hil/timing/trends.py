"""A record's offset, frequency offset and drift, its time intervals, and its accuracy."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal

import numpy as np
from numpy.polynomial import Polynomial

from hil.common.arrays import Floats
from hil.common.units import with_unit
from hil.timing.errors import TimingError, require_positive
from hil.timing.record import Record

_CHUNK = 1 << 14
_DEGREES = {"offset": 0, "frequency": 1, "drift": 2}


@dataclass(frozen=True)
class Trend:
    """A record's least-squares trend. A figure that needs more readings than there are is NaN.

    Attributes
    ----------
    mean_s
        The mean time error.
    frequency_offset
        The fractional frequency offset: the slope of the best straight line through the time error.
    drift_per_s
        The change of fractional frequency in a second: the second derivative of the best parabola.
    """

    mean_s: float
    frequency_offset: float
    drift_per_s: float


@dataclass(frozen=True)
class Accuracy:
    """A clock's worst departures from its reference, as opposed to its stability.

    Attributes
    ----------
    time_error_s
        The largest size of the time error.
    frequency_offset
        The largest size of the fractional frequency offset, averaged over tau. Multiply by 1e6 for ppm.
    """

    time_error_s: float
    frequency_offset: float


def fit_polynomial(values: Floats, degree: int, *, breaks: tuple[int, ...] = ()) -> Polynomial:
    """The least-squares polynomial in the sample index, skipping gaps, in constant memory.

    The jumps at `breaks` do not bend it: its shape is fitted with a level of its own for each stretch.
    """
    return _polynomials(values, degree, breaks)[degree]


def _polynomials(values: Floats, degree: int, breaks: tuple[int, ...]) -> list[Polynomial]:
    """What `fit_polynomial` gives for each degree up to this one, from one pass over the values."""
    known = ~np.isnan(values)
    fits = [Polynomial([math.nan] * (each + 1)) for each in range(degree + 1)]
    if not known.any():
        return fits
    first, last = int(np.argmax(known)), len(values) - 1 - int(np.argmax(known[::-1]))
    span = max(last - first, 1)
    # Rows and columns are the powers of u, from -1 to 1 across the record, and then the values.
    whole, within = np.zeros((2, degree + 2, degree + 2))
    buffer = np.empty((degree + 2, min(_CHUNK, len(values))))
    for begin, end in pairwise([0, *breaks, len(values)]):
        sums = np.zeros_like(whole)
        for start in range(begin, end, _CHUNK):
            part = slice(start, min(start + _CHUNK, end))
            rows = buffer[:, : part.stop - start]
            rows[0], rows[-1] = known[part], values[part] - values[first]
            u = np.arange(start - first, part.stop - first, dtype=np.float64) * (2 / span) - 1
            for power in range(1, degree + 1):
                np.multiply(rows[power - 1], u, out=rows[power])
            rows[-1, ~known[part]] = 0
            sums += np.einsum("ik,jk->ij", rows, rows)  # a BLAS's threads cost more than they save here
        whole += sums
        if sums[0, 0] > 1:
            within += sums - np.outer(sums[0], sums[0]) / sums[0, 0]
    for size in range(1, min(degree + 1, int(np.count_nonzero(known))) + 1):
        shape = np.linalg.lstsq(within[1:size, 1:size], within[1:size, -1])[0]
        level = (whole[0, -1] - whole[0, 1:size] @ shape) / whole[0, 0]
        fits[size - 1] = Polynomial([level + values[first], *shape], domain=[first, first + span])
    return fits


def _fits(record: Record, degree: int) -> list[tuple[Polynomial, float]]:
    """The best polynomial of each degree up to this one, and its highest derivative with respect to time."""
    # A sum of frequencies runs on smoothly through its breaks.
    fits = _polynomials(record.time_error_s, degree, () if record.from_frequency else record.breaks)
    return [(fit, float(fit.deriv(n)(0)) / record.tau0_s**n) for n, fit in enumerate(fits)]


def trend(record: Record) -> Trend:
    """Fit the mean, the frequency offset and the drift, each by its own least-squares polynomial.

    Parameters
    ----------
    record
        The time error. Gaps are skipped, and the jump at a restart does not bend the fit.

    Returns
    -------
    Trend
        The three figures. `detrend` subtracts them.
    """
    return Trend(*(size for _, size in _fits(record, _DEGREES["drift"])))


def detrend(record: Record, remove: Literal["offset", "frequency", "drift"] = "frequency") -> Record:
    """Subtract a least-squares trend from the time error.

    Parameters
    ----------
    record
        The time error. Its gaps and breaks are kept.
    remove
        `offset` for the mean, `frequency` for the best line, or `drift` for the best parabola.

    Returns
    -------
    Record
        A copy that `is_relative`, with a note of what was removed.

    Raises
    ------
    TimingError
        If `remove` is unknown, or there are too few readings for the fit.
    """
    if remove not in _DEGREES:
        raise TimingError(f"Cannot remove {remove!r}; choose from {', '.join(_DEGREES)}.")
    degree = _DEGREES[remove]
    fit, size = _fits(record, degree)[degree]
    if math.isnan(size):
        raise TimingError(f"Removing the {remove} takes at least {degree + 1} readings.")
    removed = (
        f"a mean time error of {with_unit(size, 's')}",
        f"the mean and a frequency offset of {size:.4g}",
        f"the mean, the frequency offset and a drift of {size:.4g} per second",
    )[degree]
    residual = record.time_error_s - fit(np.arange(record.samples))
    notes = (*record.notes, f"Removed on request: {removed}.")
    return replace(record, time_error_s=residual, is_relative=True, notes=notes)


def time_interval_error(record: Record, tau_s: float) -> Floats:
    """The time interval error from each start t (Bregni, equation 5.16)::

        TIE(t, tau) = TE(t + tau) - TE(t)

    Parameters
    ----------
    record
        The clock's time error, TE.
    tau_s
        The observation interval, a multiple of the sample interval.

    Returns
    -------
    Floats
        TIE in seconds, NaN where an end was missed or a break lies between the ends.

    Raises
    ------
    TimingError
        If `tau_s` is not such a multiple, or is longer than the record.
    """
    m = round(require_positive("tau", tau_s) / record.tau0_s)
    if not 0 < m < record.samples or not math.isclose(m * record.tau0_s, tau_s, rel_tol=1e-6):
        raise TimingError(
            f"tau must be a multiple of {record.tau0_s:g} s up to {record.duration_s:g} s, not {tau_s:g} s."
        )
    errors = record.time_error_s[m:] - record.time_error_s[:-m]
    for index in record.breaks:
        errors[max(index - m, 0) : index] = np.nan
    return errors


def time_interval(record: Record, tau_s: float) -> Floats:
    """How long the clock makes an interval that truly lasts tau, from each start t::

        TI(t, tau) = tau + TE(t + tau) - TE(t)

    Parameters
    ----------
    record
        The clock's time error, TE.
    tau_s
        The observation interval, a multiple of the sample interval.

    Returns
    -------
    Floats
        TI in seconds, NaN where an end was missed or a break lies between the ends.

    Raises
    ------
    TimingError
        If `tau_s` is not such a multiple, or is longer than the record.
    """
    return tau_s + time_interval_error(record, tau_s)


def accuracy(record: Record, *, tau_s: float | None = None) -> Accuracy:
    """Find the largest time error, and the largest frequency offset over an interval.

    Parameters
    ----------
    record
        The clock's time error, TE.
    tau_s
        The observation interval, a multiple of the sample interval. By default, one sample interval.

    Returns
    -------
    Accuracy
        The largest `|TE|`, and the largest `|TIE| / tau`.

    Raises
    ------
    TimingError
        If `tau_s` is not such a multiple, or is longer than the record.
    """
    tau_s = record.tau0_s if tau_s is None else tau_s
    largest_step_s = np.fmax.reduce(np.abs(time_interval_error(record, tau_s)))
    return Accuracy(float(np.fmax.reduce(np.abs(record.time_error_s))), float(largest_step_s) / tau_s)
