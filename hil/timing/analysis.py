"""Everything that `pllbench analyze` says about a record, in one call."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hil.common.reprs import short_repr
from hil.common.units import counted, listed, with_unit
from hil.timing.errors import TimingError
from hil.timing.masks.judging import before_lock, judge, with_caveat
from hil.timing.masks.limits import Mask
from hil.timing.masks.verdicts import MaskResult, Verdict
from hil.timing.outliers import Outliers, find_outliers
from hil.timing.record import Record, runs
from hil.timing.statistics import Statistic, Taus, statistics_named
from hil.timing.trends import Trend, trend

DEFAULT_STATISTICS = ("oadev", "mdev", "tdev", "mtie")


@short_repr
@dataclass(frozen=True, eq=False, kw_only=True)
class Analysis:
    """Everything that `analyze` found in one record.

    Attributes
    ----------
    record
        The record that was analysed, unchanged.
    statistics
        Each statistic by its name, in the order asked for.
    confidence
        The probability that each interval of the Allan family holds the true value.
    masks
        The result against each mask, in the order given.
    trend
        The mean time error, the frequency offset and the drift.
    outliers
        The outlying readings and phase steps, all of which are still in the record.
    notes
        The record's own notes, then its gaps and outliers, and any taus that were moved or left out.
    """

    record: Record
    statistics: dict[str, Statistic]
    confidence: float
    masks: tuple[MaskResult, ...]
    trend: Trend
    outliers: Outliers
    notes: tuple[str, ...]

    @property
    def verdict(self) -> Verdict | None:
        """The verdict over all the masks, or None if there are none."""
        return Verdict.of_all(result.verdict for result in self.masks) if self.masks else None

    @cached_property
    def min_s(self) -> float:
        """The least time error."""
        return float(np.fmin.reduce(self.record.time_error_s))

    @cached_property
    def max_s(self) -> float:
        """The greatest time error."""
        return float(np.fmax.reduce(self.record.time_error_s))

    @cached_property
    def std_s(self) -> float:
        """The sample standard deviation of the time error about its mean, with N - 1 as the divisor."""
        from hil.timing import kernels

        total, count = kernels.squares_about(self.record.time_error_s, self.trend.mean_s)
        return (total / (count - 1)) ** 0.5


def analyze(
    record: Record,
    *,
    statistics: Iterable[str] = DEFAULT_STATISTICS,
    taus: Taus = "octave",
    confidence: float = 0.683,
    masks: Iterable[Mask] = (),
    mask_range_s: tuple[float, float] | None = None,
) -> Analysis:
    """Compute statistics, judge masks, fit the trend and look for outliers.

    Nothing is removed from the record. Apply `remove_outliers`, `detrend` or `low_pass` first if you want
    that.

    Parameters
    ----------
    record
        The time error to analyse.
    statistics
        Names from `STATISTICS`. `statistic` gives their equations.
    taus
        `octave`, `decade`, `all`, or times in seconds, as for `statistic`. Masks are judged at taus of their
        own.
    confidence
        The probability that each interval holds the true value. The default is one standard deviation.
    masks
        The masks to judge, from `load_mask`. A record whose readings are all equal passes none.
    mask_range_s
        The shortest and longest tau at which to judge the masks. By default, all of each mask.

    Returns
    -------
    Analysis
        The results, which `hil.report.write_analysis_report` can turn into a page.

    Raises
    ------
    TimingError
        If the record has under three readings or allows none of the taus, an argument is invalid, or a mask
        has no limit that the record and range can show.
    """
    readings = record.samples - record.missing + len(record.breaks)
    if readings < 3:
        raise TimingError(
            f"{record.name or 'The record'} holds {counted(readings, 'reading')}, and statistics need "
            "at least 3. Capture for longer."
        )
    computed = statistics_named(record, statistics, taus, confidence)
    remarks = [note for result in computed.values() for note in result.notes]
    if computed and not any(len(result.value) for result in computed.values()):
        raise TimingError(
            f"{remarks[0] if remarks else 'The record is too short for that.'} Choose other taus."
        )
    outliers = find_outliers(record)
    results = [judge(record, mask, range_s=mask_range_s) for mask in masks]
    if _is_constant(record):
        remarks.append(
            "Every reading is the same, which shows a wrong column, a stuck instrument or too coarse a "
            "resolution, and not how stable the clock is. Check --column."
        )
        caveat = "every reading is the same"
        results = [replace(r, limits=tuple(with_caveat(each, caveat) for each in r.limits)) for r in results]
    remarks += before_lock(record)
    return Analysis(
        record=record,
        statistics=computed,
        confidence=confidence,
        masks=tuple(results),
        trend=trend(record),
        outliers=outliers,
        notes=tuple(dict.fromkeys([*record.notes, *_gaps(record), *_jumps(record, outliers), *remarks])),
    )


def _is_constant(record: Record) -> bool:
    """Whether all readings were equal. Equal frequencies give a straight phase, but for rounding."""
    x = record.time_error_s
    if not record.from_frequency:
        return bool(np.fmin.reduce(x) == np.fmax.reduce(x))
    changes = np.diff(x)
    return bool(
        np.fmax.reduce(changes) - np.fmin.reduce(changes) <= 8 * np.spacing(np.fmax.reduce(np.abs(x)))
    )


def _time(record: Record, index: int) -> str:
    return f"{record.start_s + index * record.tau0_s:.9g} s"


def _gaps(record: Record) -> list[str]:
    if not record.missing:
        return []
    lost = np.isnan(record.time_error_s)
    lost[list(record.breaks)] = True
    starts, stops = runs(lost)
    places = listed(f"{b - a:,} at {_time(record, a)}" for a, b in zip(starts, stops, strict=True))
    return [
        f"Missing: {counted(record.missing, 'reading')} in {counted(len(starts), 'gap')} ({places}). "
        "The statistics skip them; nothing is filled in."
    ]


def _jumps(record: Record, found: Outliers) -> list[str]:
    notes = []
    if len(found.readings):
        places = listed(_time(record, index) for index in found.readings)
        notes.append(
            f"Kept: {counted(len(found.readings), 'outlier')}, at {places}. One bad reading can set MTIE at "
            "every tau; --remove-outliers makes them gaps."
        )
    if len(found.steps):
        largest = np.argsort(-np.abs(found.step_sizes_s))
        steps = zip(found.step_sizes_s[largest], found.steps[largest], strict=True)
        places = listed(f"{with_unit(size_s, 's')} at {_time(record, index)}" for size_s, index in steps)
        what = "frequency outlier" if record.from_frequency else "phase step"
        remedy = (
            "--remove-outliers makes them gaps" if record.from_frequency else "--remove-steps removes them"
        )
        notes.append(f"Kept: {counted(len(found.steps), what)}, moving the phase by {places}. {remedy}.")
    return notes
