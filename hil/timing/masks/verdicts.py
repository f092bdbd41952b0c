"""Verdicts on measured points: the worst margin, where it lies, and what was left unjudged."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np
from numpy.typing import ArrayLike

from hil.common.arrays import Floats
from hil.common.reprs import short_repr
from hil.common.units import with_unit
from hil.timing.errors import TimingError
from hil.timing.masks.limits import SLACK, Limit, Mask, Quantity


class Verdict(StrEnum):
    """The outcome against a limit. It is inconclusive if nothing failed, but a pass was not shown either."""

    PASS = "pass"
    FAIL = "fail"
    INCONCLUSIVE = "inconclusive"

    @classmethod
    def of_all(cls, verdicts: Iterable["Verdict"]) -> "Verdict":
        """Combine several verdicts into one.

        Parameters
        ----------
        verdicts
            The verdicts on the parts.

        Returns
        -------
        Verdict
            A failure if any fails, a pass if there are some and all pass, and otherwise inconclusive.
        """
        found = set(verdicts)
        return cls.FAIL if cls.FAIL in found else cls.PASS if found == {cls.PASS} else cls.INCONCLUSIVE


@short_repr
@dataclass(frozen=True, eq=False, kw_only=True)
class LimitResult:
    """How measurements stand against one limit. The figures are NaN if no point lay in its range.

    Attributes
    ----------
    limit
        The limit as it was judged, after any narrowing.
    verdict
        A pass only if the limit was met over its whole range.
    x
        The times in s or frequencies in Hz that were judged.
    value
        The measurement at each, in the limit's unit.
    worst_at
        The x at which the value, as a ratio, comes closest to the limit or passes it furthest. NaN for a
        limit that is a single number.
    worst_value
        The measurement at that point.
    worst_limit
        The limit at that point.
    unjudged
        The start and end of each part of the limit's range that the measurements do not reach.
    caveats
        The reasons why this cannot be a pass, other than an exceeded limit.
    """

    limit: Limit
    verdict: Verdict
    x: Floats
    value: Floats
    worst_at: float = math.nan
    worst_value: float = math.nan
    worst_limit: float = math.nan
    unjudged: tuple[tuple[float, float], ...] = ()
    caveats: tuple[str, ...] = ()

    @property
    def margin(self) -> float:
        """The room left at the worst point, in the limit's unit. It is negative beyond the limit."""
        room = self.worst_limit - self.worst_value
        return -room if self.limit.quantity.is_minimum else room

    @property
    def summary(self) -> str:
        """The result in a sentence, which labels an unconfirmed limit."""
        quantity = self.limit.quantity
        parts = []
        if not math.isnan(self.margin):
            figures = (self.worst_value, self.worst_limit, self.margin)
            value, limit, margin = (with_unit(figure, quantity.unit) for figure in figures)
            percent = math.inf if quantity is Quantity.GAIN else 100 * self.margin / self.worst_limit
            share = f" ({percent:.4g} %)" if abs(percent) < 1000 else ""
            place = f" at {with_unit(self.worst_at, quantity.axis_unit)}" if quantity.axis_unit else ""
            parts.append(f"worst margin {margin}{share}{place}, {value} against a limit of {limit}")
            if quantity.axis_unit and self.limit.stop == math.inf and not self.unjudged:
                parts.append(f"judged up to {with_unit(self.x.max(), quantity.axis_unit)}")
        label = self.limit.label
        return f"{label[0].upper()}{label[1:]}: {'; '.join([*parts, *self.caveats])}."


@short_repr
@dataclass(frozen=True, eq=False)
class MaskResult:
    """How measurements stand against a mask.

    Attributes
    ----------
    mask
        The whole mask.
    limits
        A result for each of its limits that this kind of measurement can show.
    notes
        The limits that were left out, and any measurement conditions that were not met.
    """

    mask: Mask
    limits: tuple[LimitResult, ...]
    notes: tuple[str, ...] = ()

    @property
    def verdict(self) -> Verdict:
        """A pass only if every limit judged was met over the whole of its range."""
        return Verdict.of_all(result.verdict for result in self.limits)

    @property
    def summary(self) -> str:
        """A sentence for each limit, followed by the notes."""
        return " ".join([*(result.summary for result in self.limits), *self.notes])


def judge_points(
    limit: Limit,
    x: ArrayLike,
    value: ArrayLike,
    *,
    uncertainty: ArrayLike = 0.0,
    reach: tuple[float, float] | None = None,
    reasons: tuple[str, str] = ("no point lies so low", "no point lies so high"),
) -> LimitResult:
    """Judge values, in the limit's unit, at times or frequencies `x` (any `x` for a single number).

    A value within its uncertainty of the limit, or NaN, is neither a pass nor a failure. The limit counts as
    covered if `reach`, by default the span of `x`, gets to each of its ends, or into the last piece at an
    open end. `reasons` say why the low and the high end may be out of reach.
    """
    x, value, error = np.broadcast_arrays(*(np.array(a, float, ndmin=1) for a in (x, value, uncertainty)))
    if reach is None:
        reach = (float(x.min()), float(x.max())) if len(x) else (math.inf, math.inf)
    bound = limit.at(x)
    lost = int(np.count_nonzero(~np.isnan(bound) & np.isnan(value)))
    used = ~np.isnan(bound) & ~np.isnan(value)
    x, value, error, bound = x[used], value[used], error[used], bound[used]
    unjudged, caveats = _coverage(limit, reach, reasons)
    if lost:
        caveats.append(f"no value at {lost} of its points" if limit.quantity.axis_unit else "not measured")
    result = LimitResult(limit=limit, verdict=Verdict.INCONCLUSIVE, x=x, value=value, unjudged=unjudged)
    if not len(x):
        return replace(result, caveats=tuple(caveats or ["no point lies in its range"]))
    scale = 1.0 if limit.quantity is Quantity.GAIN else bound
    room = (value - bound if limit.quantity.is_minimum else bound - value) / scale
    error = np.where(np.isnan(error), np.inf, error) / scale
    failing = room + error < -SLACK
    if not failing.any() and (unsure := np.count_nonzero(room - error < -SLACK)):
        caveats.append(f"within its uncertainty of the limit at {unsure} of {len(x)} points")
    worst = int(np.argmin(np.where(failing, room, np.inf) if failing.any() else room))
    return replace(
        result,
        verdict=Verdict.FAIL if failing.any() else Verdict.INCONCLUSIVE if caveats else Verdict.PASS,
        worst_at=float(x[worst]) if limit.quantity.axis_unit else math.nan,
        worst_value=float(value[worst]),
        worst_limit=float(bound[worst]),
        caveats=tuple(caveats),
    )


def _coverage(
    limit: Limit, reach: tuple[float, float], reasons: tuple[str, str]
) -> tuple[tuple[tuple[float, float], ...], list[str]]:
    """The parts of a limit's range that lie beyond `reach`, and a caveat for each."""
    unit = limit.quantity.axis_unit
    if unit is None or not limit.corners:
        return (), []
    low, high = reach
    ends = []
    if low > limit.corners[0] * (1 + SLACK):
        ends.append((limit.start, min(low, limit.stop), reasons[0]))
    if high < limit.corners[-1] * (1 - SLACK):
        ends.append((max(high, limit.start), limit.stop, reasons[1]))
    caveats = []
    for start, stop, reason in ends:
        first, last = with_unit(start, unit), with_unit(stop, unit)
        if stop == math.inf:
            span = f"above {first}"
        else:
            span = f"from {first} to {last}" if start else f"below {last}"
        caveats.append(f"not judged {span} ({reason})")
    return tuple((start, stop) for start, stop, _ in ends), caveats


def limits_for(mask: Mask, quantities: Iterable[Quantity], what: str) -> tuple[list[Limit], list[str]]:
    """The limits of a mask that one kind of measurement can judge, and a note on the others."""
    wanted = set(quantities)
    others = ", ".join(limit.label for limit in mask.limits if limit.quantity not in wanted)
    limits = [limit for limit in mask.limits if limit.quantity in wanted]
    if not limits:
        raise TimingError(
            f"The mask {mask.name} limits only {others}, which {what} cannot show. Choose another."
        )
    return limits, [f"Left out, as {what} cannot show it: {others}."] if others else []


def judge_transfer(
    mask: Mask,
    frequency_hz: ArrayLike,
    gain_db: ArrayLike,
    *,
    uncertainty_db: ArrayLike = 0.0,
    bandwidth_hz: float | None = None,
    bandwidth_uncertainty_hz: float = 0.0,
) -> MaskResult:
    """Judge a jitter transfer against a mask's gain and bandwidth limits.

    A value within its uncertainty of a limit is neither a pass nor a failure.

    Parameters
    ----------
    mask
        The limits, such as `load_mask("g8262-opt1-transfer")`.
    frequency_hz
        The frequencies of the jitter. To pass, they must reach the outermost corners of the gain limit.
    gain_db
        The gain at each frequency, NaN where it was not measured.
    uncertainty_db
        How far each gain may be out, either way: one number, or one for each frequency.
    bandwidth_hz
        The 3 dB bandwidth. Without it, a limit on bandwidth is inconclusive.
    bandwidth_uncertainty_hz
        How far the bandwidth may be out, either way.

    Returns
    -------
    MaskResult
        The verdict and worst margin for each of those limits.

    Raises
    ------
    TimingError
        If the mask limits neither gain nor bandwidth.
    """
    kinds = (Quantity.GAIN, Quantity.MIN_BANDWIDTH, Quantity.MAX_BANDWIDTH)
    limits, notes = limits_for(mask, kinds, "a transfer measurement")
    bandwidth_hz = math.nan if bandwidth_hz is None else bandwidth_hz
    results = (
        judge_points(limit, frequency_hz, gain_db, uncertainty=uncertainty_db)
        if limit.quantity is Quantity.GAIN
        else judge_points(limit, 1.0, bandwidth_hz, uncertainty=bandwidth_uncertainty_hz)
        for limit in limits
    )
    return MaskResult(mask, tuple(results), tuple(notes))


def judge_tolerance(
    mask: Mask, frequency_hz: ArrayLike, tolerated_pp_s: ArrayLike, *, uncertainty_s: ArrayLike = 0.0
) -> MaskResult:
    """Judge the sinusoidal jitter or wander that a clock tolerated against a mask's least tolerance.

    Parameters
    ----------
    mask
        The limits, such as `load_mask("g8262-opt1-tolerance")`.
    frequency_hz
        The frequencies of the tones. To pass, they must reach the outermost corners of the limit.
    tolerated_pp_s
        The largest peak-to-peak time error tolerated at each frequency, NaN where it was not measured.
    uncertainty_s
        How far each may be out, either way. A value that close to the limit is neither a pass nor a failure.

    Returns
    -------
    MaskResult
        The verdict and worst margin for the tolerance limit.

    Raises
    ------
    TimingError
        If the mask has no limit on tolerance.
    """
    (limit,), notes = limits_for(mask, [Quantity.TOLERANCE], "a tolerance measurement")
    result = judge_points(limit, frequency_hz, tolerated_pp_s, uncertainty=uncertainty_s)
    return MaskResult(mask, (result,), tuple(notes))
