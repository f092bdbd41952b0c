"""Everything that `pllbench analyze` says about a record, in one call."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from hil.common.units import counted, listed, with_unit
from hil.timing.errors import TimingError
from hil.timing.masks.judging import judge
from hil.timing.masks.limits import Mask
from hil.timing.masks.verdicts import MaskResult, Verdict
from hil.timing.outliers import Outliers, find_outliers
from hil.timing.record import Record, runs
from hil.timing.statistics import Statistic, Taus, statistic
from hil.timing.trends import Trend, trend

DEFAULT_STATISTICS = ("oadev", "mdev", "tdev", "mtie")


@dataclass(frozen=True, eq=False, kw_only=True)
class Analysis:
    record: Record
    statistics: dict[str, Statistic]
    confidence: float
    """Of the intervals of the Allan family."""
    masks: tuple[MaskResult, ...]
    trend: Trend
    outliers: Outliers
    notes: tuple[str, ...]
    """The record's own notes, then its gaps and outliers, and the taus that could not be had."""

    @property
    def verdict(self) -> Verdict | None:
        """Over all the masks, or None if there are none."""
        return Verdict.of_all(result.verdict for result in self.masks) if self.masks else None


def analyze(
    record: Record,
    *,
    statistics: Iterable[str] = DEFAULT_STATISTICS,
    taus: Taus = "octave",
    confidence: float = 0.683,
    masks: Iterable[Mask] = (),
    mask_range_s: tuple[float, float] | None = None,
) -> Analysis:
    """Compute statistics, judge masks, fit the trend and look for outliers. The record is not changed."""
    readings = record.samples - record.missing + len(record.breaks)
    if readings < 3:
        raise TimingError(
            f"{record.name or 'The record'} holds {counted(readings, 'reading')}, and statistics need "
            "at least 3. Capture for longer."
        )
    taus = taus if isinstance(taus, str) else list(taus)
    computed = {name: statistic(record, name, taus=taus, confidence=confidence) for name in statistics}
    remarks = [note for result in computed.values() for note in result.notes]
    if computed and not any(len(result.value) for result in computed.values()):
        raise TimingError(
            f"{remarks[0] if remarks else 'The record is too short for that.'} Choose other taus."
        )
    outliers = find_outliers(record)
    return Analysis(
        record=record,
        statistics=computed,
        confidence=confidence,
        masks=tuple(judge(record, mask, range_s=mask_range_s) for mask in masks),
        trend=trend(record),
        outliers=outliers,
        notes=tuple(dict.fromkeys([*record.notes, *_gaps(record), *_oddities(record, outliers), *remarks])),
    )


def _gaps(record: Record) -> list[str]:
    if not record.missing:
        return []
    lost = np.isnan(record.time_error_s)
    lost[list(record.breaks)] = True
    starts, stops = runs(lost)
    places = listed(
        f"{stop - start:,} at {start * record.tau0_s:.9g} s"
        for start, stop in zip(starts, stops, strict=True)
    )
    return [
        f"Missing: {counted(record.missing, 'reading')} in {counted(len(starts), 'gap')} ({places}). "
        "The statistics skip them; nothing is filled in."
    ]


def _oddities(record: Record, found: Outliers) -> list[str]:
    notes = []
    if len(found.readings):
        places = listed(f"{index * record.tau0_s:.9g} s" for index in found.readings)
        notes.append(
            f"Kept: {counted(len(found.readings), 'outlier')}, at {places}. One bad reading can set MTIE at "
            "every tau; --remove-outliers makes them gaps."
        )
    if len(found.steps):
        largest = np.argsort(-np.abs(found.step_sizes_s))
        places = listed(
            f"{with_unit(found.step_sizes_s[i], 's')} at {found.steps[i] * record.tau0_s:.9g} s"
            for i in largest
        )
        if record.from_frequency:
            what, remedy = "frequency outlier", " --remove-outliers makes them gaps."
        else:
            what, remedy = "phase step", ""
        notes.append(f"Kept: {counted(len(found.steps), what)}, moving the phase by {places}.{remedy}")
    return notes
