"""Judging a record against a mask."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from hil.common.arrays import Integers
from hil.common.units import counted, with_unit
from hil.timing.errors import TimingError
from hil.timing.masks.limits import SLACK, Limit, Mask, Quantity
from hil.timing.masks.verdicts import LimitResult, MaskResult, Verdict, judge_points, limits_for
from hil.timing.record import Record, reading_spans, stretches
from hil.timing.statistics import log_factors, statistic
from hil.timing.trends import trend
from hil.timing.writer import LOCK_MARK

_TDEV_RECORD_PER_TAU = 12  # the standards ask for a record at least this many taus long
_MOST_MISSING = 0.01  # a record that lacks a greater share of its readings cannot pass
_MARGIN_PRECISION = 1e-4
_MARGIN_ROUNDS = 12
_SPANS_PER_ROUND = 6
_REASONS = ("the record is too coarse", "the record is too short")


def judge(record: Record, mask: Mask, *, range_s: tuple[float, float] | None = None) -> MaskResult:
    """Judge a record against every limit of a mask that a record can show.

    Those are MTIE, TDEV, phase error, time error and frequency offset. Phase error counts from the first
    reading, so start the record at the event.

    Parameters
    ----------
    record
        The time error, which is taken as it is. Apply `low_pass` first where the mask assumes a filter.
    mask
        The limits, from `load_mask`.
    range_s
        The shortest and longest time at which to judge. Use it where the record cannot cover the whole mask.
        The result says that it was narrowed.

    Returns
    -------
    MaskResult
        The verdict and worst margin for each limit. A record that lacks over 1 % of its readings cannot pass.

    Raises
    ------
    TimingError
        If the mask has none of those limits, or none within the range.
    """
    limits, notes = limits_for(mask, _JUDGES, "a time-error record")
    if range_s is not None:
        limits = _narrowed(limits, *range_s)
        notes.append(f"Judged only from {range_s[0]:g} s to {range_s[1]:g} s, on request.")
    results = [_JUDGES[limit.quantity](record, limit) for limit in limits]
    if record.missing > _MOST_MISSING * record.samples:
        caveat = f"{record.missing / record.samples:.1%} of the readings are missing"
        results = [with_caveat(result, caveat) for result in results]
    elif record.missing:
        notes.append(f"What happened during {counted(record.missing, 'missed reading')} is unknown.")
    if mask.max_tau0_s and record.tau0_s > mask.max_tau0_s * 1.001:
        notes.append(f"The mask is meant for readings at most {with_unit(mask.max_tau0_s, 's')} apart.")
    elif mask.filter_hz and record.tau0_s * mask.filter_hz < 0.5 and "low_pass_hz" not in record.settings:
        notes.append(
            f"The mask assumes a {mask.filter_hz:g} Hz low-pass filter. Unless the instrument had one, "
            f"apply it (--filter {mask.filter_hz:g}), or jitter counts as wander."
        )
    if any(result.verdict is Verdict.FAIL for result in results):
        notes += before_lock(record)
    return MaskResult(mask, tuple(results), tuple(notes))


def before_lock(record: Record) -> list[str]:
    """A note if the record starts before the lock that its capture marks."""
    index = max((index for index, text in record.marks if text == LOCK_MARK), default=0)
    if index <= 0:
        return []
    lock_s = f"{record.start_s + index * record.tau0_s:.12g}"
    ended = ", after this span ends" if index >= record.samples else ""
    return [f"Lock began at {lock_s} s{ended}; --from {lock_s} skips the transient before it."]


def with_caveat(result: LimitResult, caveat: str) -> LimitResult:
    """Add a reason why the result cannot be a pass. A failure stays a failure."""
    verdict = Verdict.of_all([result.verdict, Verdict.INCONCLUSIVE])
    return replace(result, verdict=verdict, caveats=(*result.caveats, caveat))


def _narrowed(limits: list[Limit], low: float, high: float) -> list[Limit]:
    """The limits cut down to the times from `low` to `high`. Those that are a single number stay whole."""
    kept = [
        limit for limit in limits if not limit.quantity.axis_unit or (low < limit.stop and limit.start < high)
    ]
    if not (0 <= low < high and kept):
        raise TimingError(f"The range {low:g} s to {high:g} s holds no part of the mask. Give one that does.")
    for index, limit in enumerate(kept):
        if limit.quantity.axis_unit and low > limit.start:
            pieces = tuple(piece for piece in limit.pieces if piece.stop >= low)
            kept[index] = limit = replace(limit, start=low, includes_start=True, pieces=pieces)
        if limit.quantity.axis_unit and high < limit.stop:
            below = [piece for piece in limit.pieces if piece.stop < high]
            last = replace(limit.pieces[len(below)], stop=high)
            kept[index] = replace(limit, pieces=(*below, last), includes_stop=True)
    return kept


def _factors(limit: Limit, tau0_s: float, largest: int, per_decade: int) -> Integers:
    """Averaging factors across a limit's range, with those on either side of each of its corners."""
    corners = np.floor(np.minimum(np.array(limit.corners) / tau0_s * (1 + SLACK), largest)).astype(np.int64)
    factors = np.concatenate([log_factors(1, max(largest, 1), per_decade), corners - 1, corners, corners + 1])
    factors = np.unique(factors[(factors >= 1) & (factors <= largest)])
    return factors[~np.isnan(limit.at(factors * tau0_s))]


def _judge_tdev(record: Record, limit: Limit) -> LimitResult:
    longest_s = (record.samples - record.missing) * record.tau0_s / _TDEV_RECORD_PER_TAU
    factors = _factors(limit, record.tau0_s, int(longest_s / record.tau0_s * (1 + SLACK)), 20)
    taus_s, values = factors * record.tau0_s, np.full(len(factors), np.nan)
    tdev = statistic(record, "tdev", taus=taus_s)
    values[np.searchsorted(factors, np.rint(tdev.tau_s / record.tau0_s))] = tdev.value
    reasons = (_REASONS[0], f"TDEV needs a record {_TDEV_RECORD_PER_TAU} times as long as tau")
    return judge_points(limit, taus_s, values, reach=(record.tau0_s, longest_s), reasons=reasons)


def _judge_mtie(record: Record, limit: Limit) -> LimitResult:
    """Judge MTIE at every multiple of the sample interval, while computing it at few of them.

    MTIE never falls as tau grows. So for any tau between two computed ones, a and b::

        MTIE(tau) / limit(tau) <= MTIE(b) / min(limit(a), limit(b))

    A span is divided further only if that bound could break the limit, or hide a worse margin than the worst
    so far. After `_MARGIN_ROUNDS`, only the first of those reasons counts.
    """
    from hil.timing import kernels

    mtie = partial(kernels.largest_ranges, record.time_error_s, stretches(record))
    largest = max(reading_spans(record), default=0)
    factors = _factors(limit, record.tau0_s, largest, 8)
    values = mtie(factors)
    rounds = 0
    while len(factors) > 1:
        bounds = limit.at(factors * record.tau0_s)
        worst = np.max(values / bounds)
        # No span holds a corner of the limit, so the limit is least at one of its ends, or very nearly.
        could_be = np.where(np.diff(factors) > 1, values[1:] / np.minimum(bounds[:-1], bounds[1:]), 0.0)
        enough = worst * (1 + _MARGIN_PRECISION) if rounds < _MARGIN_ROUNDS else math.inf
        spans = np.flatnonzero(could_be > (min(enough, 1 + SLACK) if worst <= 1 + SLACK else enough))
        if not len(spans):
            break
        spans = spans[np.argsort(-could_be[spans])[: _SPANS_PER_ROUND * (1 + rounds)]]
        between = np.linspace(factors[spans], factors[spans + 1], 6)[1:-1]
        added = np.setdiff1d(np.rint(between).astype(np.int64), factors)
        places = np.searchsorted(factors, added)
        factors, values = np.insert(factors, places, added), np.insert(values, places, mtie(added))
        rounds += 1
    reach = (record.tau0_s, largest * record.tau0_s)
    return judge_points(limit, factors * record.tau0_s, values, reach=reach, reasons=_REASONS)


def _judge_phase_error(record: Record, limit: Limit) -> LimitResult:
    x = record.time_error_s[: stretches(record)[1]]
    known = np.flatnonzero(~np.isnan(x))
    elapsed_s, errors_s = known[1:] * record.tau0_s, np.abs(x[known[1:]] - x[known[:1]])
    reach = (record.tau0_s, float(elapsed_s.max(initial=0)))
    result = judge_points(limit, elapsed_s, errors_s, reach=reach, reasons=_REASONS)
    if record.breaks:
        result = with_caveat(result, "the phase is lost at a break, and what follows is not judged")
    return with_caveat(result, "the first reading is missing") if len(known) and known[0] else result


def _judge_time_error(record: Record, limit: Limit) -> LimitResult:
    if record.is_relative:
        return with_caveat(judge_points(limit, 1.0, math.nan), "the record's zero is arbitrary")
    return judge_points(limit, 1.0, np.fmax.reduce(np.abs(record.time_error_s), initial=np.nan))


def _judge_frequency_offset(record: Record, limit: Limit) -> LimitResult:
    return judge_points(limit, 1.0, abs(trend(record).frequency_offset))


_JUDGES = {
    Quantity.MTIE: _judge_mtie,
    Quantity.TDEV: _judge_tdev,
    Quantity.PHASE_ERROR: _judge_phase_error,
    Quantity.TIME_ERROR: _judge_time_error,
    Quantity.FREQUENCY_OFFSET: _judge_frequency_offset,
}
