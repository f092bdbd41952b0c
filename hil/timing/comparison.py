"""Comparing clocks: the difference of two records, and the three-cornered hat."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from hil.common.arrays import Floats
from hil.common.reprs import short_repr
from hil.common.units import counted, listed
from hil.timing.errors import TimingError
from hil.timing.record import Record
from hil.timing.statistics import Taus, statistic

HAT_CLOCKS = "ABC"


def _require_one_interval(*records: Record) -> None:
    longest = max(record.samples for record in records)
    # Over the whole record, the samples that are paired must not slide apart by half an interval.
    if not all(math.isclose(r.tau0_s, records[0].tau0_s, rel_tol=min(1e-4, 0.5 / longest)) for r in records):
        intervals = listed(f"{record.tau0_s:.9g} s" for record in records)
        raise TimingError(f"The sample intervals differ ({intervals}). Compare captures made at one rate.")


def difference(record: Record, other: Record) -> Record:
    """Subtract one record from another, which cancels a reference that they share.

    Samples are paired from the first of each, so the captures must have started together.

    Parameters
    ----------
    record
        The time error of one clock.
    other
        The time error to subtract, at the same sample interval.

    Returns
    -------
    Record
        The first clock against the second, as long as the shorter record. It has the gaps, breaks, marks and
        notes of both.

    Raises
    ------
    TimingError
        If the sample intervals differ, or a record is empty.
    """
    if not (samples := min(record.samples, other.samples)):
        raise TimingError("A record with no readings cannot be subtracted. Capture for longer.")
    _require_one_interval(record, other)
    name, spare = other.name or "the other record", abs(record.samples - other.samples)
    note = (
        f"Subtracted on request: {name}, sample by sample from the first of each. If they did not start "
        "together, what they share does not cancel."
    ) + (f" The longer loses its last {counted(spare, 'sample')}." if spare else "")
    return replace(
        record,
        time_error_s=record.time_error_s[:samples] - other.time_error_s[:samples],
        name=f"{record.name} minus {other.name}" if record.name and other.name else record.name,
        simulated=record.simulated or other.simulated,
        from_frequency=record.from_frequency and other.from_frequency,
        is_relative=record.is_relative or other.is_relative,
        breaks=tuple(index for index in record.breaks + other.breaks if index < samples),
        marks=tuple(sorted(record.marks + other.marks, key=lambda mark: mark[0])),
        notes=(
            *record.notes,
            *(f"In {name}: {each}" for each in other.notes if each not in record.notes),
            note,
        ),
    )


@short_repr
@dataclass(frozen=True, eq=False)
class Hat:
    """The stability of each of three clocks on its own, from `three_cornered_hat`.

    Attributes
    ----------
    name
        The statistic, such as `oadev`.
    unit
        That of the deviations: "s", or empty for a fractional frequency.
    tau_s
        The taus that all three records allow.
    variance
        One row for each of the clocks A, B and C, and one column for each tau. A negative value says that the
        clock is too much quieter than the others for these records to show it, or that the clocks' noises are
        correlated.
    notes
        Where a variance is negative, and what that means.
    """

    name: str
    unit: str
    tau_s: Floats
    variance: Floats
    notes: tuple[str, ...] = ()

    @property
    def deviation(self) -> Floats:
        """The root of each variance, or NaN where that is negative."""
        return np.sqrt(np.where(self.variance >= 0, self.variance, np.nan))


def three_cornered_hat(
    ab: Record, bc: Record, ca: Record, *, name: str = "oadev", taus: Taus = "octave"
) -> Hat:
    """Separate the noise of three clocks that were measured in pairs.

    If their noises are independent, the variance of a pair is the sum of its clocks' variances. So::

        var(A) = (var(AB) + var(CA) - var(BC)) / 2

    and likewise for B and C. The counter's own noise is shared out among the clocks.

    Parameters
    ----------
    ab, bc, ca
        The time error of A against B, B against C, and C against A, best taken at the same time. Their signs
        do not matter. `difference` makes such pairs from clocks that were measured against one reference.
    name
        Any of `STATISTICS` but `mtie`, which is no variance.
    taus
        As for `statistic`.

    Returns
    -------
    Hat
        Each clock's variance and deviation at each tau.

    Raises
    ------
    TimingError
        If the sample intervals differ, the statistic is unknown or `mtie`, or the records share no tau.
    """
    if name == "mtie":
        raise TimingError("The three-cornered hat needs a variance, which MTIE is not. Choose oadev or tdev.")
    taus = taus if isinstance(taus, str) else list(taus)
    pairs = [statistic(record, name, taus=taus) for record in (ab, bc, ca)]
    factors = [np.rint(pair.tau_s / ab.tau0_s) for pair in pairs]
    if all(map(len, factors)):
        _require_one_interval(ab, bc, ca)
    if not len(shared := functools.reduce(np.intersect1d, factors)):
        raise TimingError("The three records share no tau. Capture for longer, or choose other taus.")
    squares = np.array(
        [pair.value[np.isin(own, shared)] ** 2 for pair, own in zip(pairs, factors, strict=True)]
    )
    variance = squares.sum(axis=0) / 2 - squares[[1, 2, 0]]  # less the pair that the clock is not in
    tau_s = shared * ab.tau0_s
    notes = tuple(
        f"Clock {clock} has no {name.upper()} at {listed(f'{tau:g} s' for tau in tau_s[row < 0])}: its "
        "variance comes out negative. It is too much quieter than the others for records of this length, or "
        "the clocks' noises are correlated."
        for clock, row in zip(HAT_CLOCKS, variance, strict=True)
        if (row < 0).any()
    )
    return Hat(name, pairs[0].unit, tau_s, variance, notes)
