"""Wander generation: the MTIE and TDEV of the output, locked to a clean reference."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from hil.bench.acquisition import OUTPUT, Acquisition, Recorder
from hil.bench.benchfile import Bench
from hil.bench.board import NOT_FOLLOWING
from hil.bench.dut import Dut
from hil.bench.dut_link import OFFSET_SLOTS
from hil.bench.errors import require_range
from hil.bench.estimation.model_runs import OutputModel, oscillator_ppm, through_continuous_loop
from hil.bench.estimation.smoothing import ITU_FILTER_HZ, filtered
from hil.bench.experiments.base import MOST_READINGS, Experiment, ExperimentPlan
from hil.bench.rates import start_rate
from hil.bench.results import NOT_LISTED, Check, Result, holds, times_text
from hil.bench.session import BenchSession
from hil.common.arrays import Floats
from hil.common.units import with_unit
from hil.timing import Quantity, Record, Verdict, detrend, statistic
from rtl import LockState, Status

_SLOWEST_HZ, _FASTEST_HZ = 100.0, 1000.0  # faster readings alias less of the output's steps into wander
_USUAL_READINGS = 3e6
_LONGEST_DEFAULT_S = 14 * 86_400
_MODEL_UPDATES = 4e6
_RECORDS_PER_TAU = 50  # in a run of fewer taus than this, two runs of one DUT differ too much to compare
_SIGMAS = 3.5  # a dozen taus are judged at once, and each may be high by chance
_MODEL_ERROR = 1.25  # how far above the model's wander a correct DUT's may lie, scatter apart
_STATISTICS = (Quantity.TDEV, Quantity.MTIE)
_SLOW_CAUSE = "The oscillator is noisier than [noise.oscillator] says, or the loop is narrower."
_FAST_CAUSE = "The edges jitter more than the system clock explains: check the levels and cables."


@dataclass(frozen=True, kw_only=True)
class WanderPoint:
    """One statistic of the output's wander at one tau, beside the prediction.

    Attributes
    ----------
    statistic
        "tdev" or "mtie".
    tau_s
        The observation interval.
    value_s, uncertainty_s
        What was measured, and how far another run of the same DUT may differ, at 95 %.
    expected_s
        The model's value. Where the model's run is shorter than the capture, its MTIE is scaled up as the
        peaks of noise grow with time.
    allowed_s
        The most that passes.
    verdict
        Pass or fail. A quieter output than predicted passes.
    """

    statistic: str
    tau_s: float
    value_s: float
    uncertainty_s: float
    expected_s: float
    allowed_s: float
    verdict: Verdict


@dataclass(frozen=True, eq=False, kw_only=True)
class WanderResult(Result):
    """The outcome of `Wander`.

    Attributes
    ----------
    points
        TDEV at each tau, then MTIE at each.
    record
        The output's time error, through the 10 Hz filter if the readings are fast enough.
    """

    experiment = "wander"
    points: tuple[WanderPoint, ...] = ()
    record: Record | None = field(default=None, metadata=NOT_LISTED)


@dataclass(frozen=True, kw_only=True)
class Wander(Experiment[WanderResult]):
    """Capture the locked output, and judge its MTIE and TDEV against the model's and any masks.

    Parameters
    ----------
    seconds
        The length of the capture. By default it is long enough for the masks and for 200 periods of the
        bandwidth, up to 14 days.
    rate_hz
        Readings a second: by default 1000, down to 100 for a long capture, or as near as the clocks and the
        counter allow.
    masks
        Names of built-in masks, or paths of mask files, that limit MTIE or TDEV.

    Raises
    ------
    BenchError
        If a setting is out of range.
    """

    seconds: float | None = None
    rate_hz: float | None = None

    result_type = WanderResult
    mask_quantities = _STATISTICS

    def __post_init__(self) -> None:
        require_range("The length in seconds", self.seconds, 1e-3, 90 * 86_400)
        require_range("The rate in hertz", self.rate_hz, 1e-4, 1e7)

    def plan(self, dut: Dut, bench: Bench) -> ExperimentPlan:
        for_masks_s = max(12 * self._longest_corner_s(Quantity.TDEV), self._longest_corner_s(Quantity.MTIE))
        usual_hz = _USUAL_READINGS / (self.seconds or max(for_masks_s, 200 / dut.bandwidth_hz))
        wanted_hz = self.rate_hz or min(max(usual_hz, _SLOWEST_HZ), _FASTEST_HZ)
        rate_hz = start_rate(dut, bench, wanted_hz, every_edge=True)
        tau0_s = float(1 / rate_hz)
        wanted_s = max(for_masks_s + 3 * tau0_s, 200 / dut.bandwidth_hz, 4 * _RECORDS_PER_TAU * tau0_s)
        seconds = self.seconds or min(wanted_s, _LONGEST_DEFAULT_S, (MOST_READINGS - 1) * tau0_s)
        self._require_room(seconds, rate_hz)

        def run(session: BenchSession) -> list[Acquisition]:
            def procedure(recorder: Recorder) -> None:
                session.timer.wait(dut.settled_s)
                recorder.note(offset_ppm=session.link.offset_ppm())
                recorder.record(OUTPUT, max(session.timer.slots(seconds), 4))

            return [session.acquire("wander", procedure, timed=False)]

        return ExperimentPlan(rate_hz, dut.settled_s + seconds + float(OFFSET_SLOTS / rate_hz), run)

    def judge(self, dut: Dut, acquisitions: list[Acquisition]) -> WanderResult:
        (acquisition,) = acquisitions
        segment = acquisition.span(OUTPUT)
        raw = acquisition.record(segment)
        checks, causes, notes = [], [], []
        if dut.external:
            points = _points(dut, raw, *_from_continuous_loop(dut, raw))
        else:
            points = _points(dut, raw, *_from_model(dut, acquisition, raw))
            kept = segment.last & Status.LOCKED and not segment.seen & NOT_FOLLOWING
            detail = f"The state is {LockState.of(segment.last)} at the end"
            detail += ", and the reference was dropped on the way." if segment.seen & NOT_FOLLOWING else "."
            checks.append(holds("lock", kept, detail))
            causes += [] if kept else ["No lock: the loop did not stay on its reference."]
        checks += [_check(q.value, [p for p in points if p.statistic == q.value]) for q in _STATISTICS]
        if raw.missing:
            notes.append(f"{raw.missing:,} of {raw.samples:,} readings were missed.")
        if raw.missing > 0.01 * raw.samples:
            checks.append(Check("readings", Verdict.INCONCLUSIVE, "Over 1 % of the readings are missing."))
        if worst := _worst([point for point in points if point.verdict is Verdict.FAIL]):
            cause = _SLOW_CAUSE if worst.tau_s * dut.bandwidth_hz > 0.03 else _FAST_CAUSE
            where = f"{worst.statistic.upper()} at {with_unit(worst.tau_s, 's')}"
            causes.append(f"{where} is {worst.value_s / worst.expected_s:.3g} times the model's. {cause}")
        masks = self.judge_masks(raw)
        if any(mask.verdict is Verdict.FAIL for mask in masks) and not causes:
            causes.append(
                "The device is as designed, so the design misses the mask; or the system clock's steps "
                "alias into wander at this rate, which another --rate would show."
            )
        return WanderResult(
            design=dut.design,
            checks=tuple(checks),
            masks=masks,
            causes=tuple(causes),
            notes=tuple(notes),
            claim=f"Over {with_unit(raw.duration_s, 's')}, the output wanders no more than the model's.",
            points=points,
            record=filtered(detrend(raw, "offset"), ITU_FILTER_HZ),
        )


def _from_continuous_loop(dut: Dut, raw: Record) -> tuple[Floats, float, float]:
    """The prediction that `_points` takes, for an external PLL. Its steps may alias to any tau."""
    model_s = through_continuous_loop(dut, min(raw.samples, int(_MODEL_UPDATES)), raw.tau0_s)
    return model_s, dut.output_resolution_s, dut.output_resolution_s * (1 / math.sqrt(12))


def _from_model(dut: Dut, acquisition: Acquisition, raw: Record) -> tuple[Floats, float, float]:
    """The prediction that `_points` takes, for a pllbench core."""
    model = OutputModel(
        dut, oscillator_ppm(dut, acquisition, acquisition.span(OUTPUT)), budget=_MODEL_UPDATES
    )
    start_s = model.locked_s + dut.settled_s
    slots = min(raw.samples, int(model.room_s(start_s) / raw.tau0_s))
    model_s = model.output_s(start_s, slots, raw.tau0_s) if slots else np.empty(0)
    if dut.has_nco:
        return model_s, dut.output_resolution_s, 0.0
    # A steered output has no steps. It hunts, by as much as one step of phase error moves it in an update.
    return model_s, 0.0, dut.input_resolution_s * (math.tau * dut.bandwidth_hz * dut.period_s)


def _points(
    dut: Dut, raw: Record, model_s: Floats, step_s: float, unmodelled_s: float
) -> tuple[WanderPoint, ...]:
    """Compare the record's statistics with those of a predicted time error, `model_s`.

    Two things are allowed on top of the prediction. The output's edges are rounded to `step_s`, and a real
    crystal's drift smears the model's regular pattern of such steps into white noise. Then `unmodelled_s`
    and the counter's noise are rms values that may lie at any tau.
    """
    slots = len(model_s)
    if slots < _RECORDS_PER_TAU or np.isnan(model_s).any():
        return ()
    taus_s = 2.0 ** np.arange(int(math.log2(slots / _RECORDS_PER_TAU)) + 1) * raw.tau0_s
    white_s = np.random.default_rng(0).uniform(-0.5, 0.5, slots) * step_s
    anywhere_s = math.hypot(dut.counter_noise_s, unmodelled_s)
    unfiltered = (raw, replace(raw, time_error_s=model_s), replace(raw, time_error_s=white_s))
    records = [filtered(record, ITU_FILTER_HZ) for record in unfiltered]
    points = []
    for quantity in _STATISTICS:
        measured, model, white = (statistic(record, quantity.value, taus=taus_s) for record in records)
        for tau_s, value_s in zip(measured.tau_s.tolist(), measured.value.tolist(), strict=True):
            expected_s, floor_s = (float(np.interp(tau_s, s.tau_s, s.value)) for s in (model, white))
            floor_s = math.hypot(floor_s, anywhere_s * (1 if quantity is Quantity.TDEV else math.sqrt(12)))
            # The filter and the loop tie neighbouring readings together, so they count as fewer.
            spans = slots * raw.tau0_s / max(tau_s, 0.5 / ITU_FILTER_HZ)
            sigma = math.sqrt(1 / (0.8 * spans)) if quantity is Quantity.TDEV else 0.15
            if quantity is Quantity.MTIE:  # the largest of n normal values grows as the root of ln n
                expected_s *= math.sqrt(1 + math.log(raw.samples / slots) / math.log(max(spans, 2)))
            allowed_s = _MODEL_ERROR * math.exp(_SIGMAS * sigma) * math.hypot(expected_s, floor_s)
            points.append(
                WanderPoint(
                    statistic=quantity.value,
                    tau_s=tau_s,
                    value_s=value_s,
                    uncertainty_s=2 * sigma * value_s,
                    expected_s=expected_s,
                    allowed_s=allowed_s,
                    verdict=Verdict.PASS if value_s <= allowed_s else Verdict.FAIL,
                )
            )
    return tuple(points)


def _worst(points: list[WanderPoint]) -> WanderPoint | None:
    return max(points, key=lambda point: point.value_s / point.allowed_s, default=None)


def _check(name: str, points: list[WanderPoint]) -> Check:
    title = f"{name.upper()} against the model"
    if not (worst := _worst(points)):
        return Check(
            title, Verdict.INCONCLUSIVE, f"It takes at least {_RECORDS_PER_TAU} readings to compare."
        )
    value, expected, allowed = times_text(worst.value_s, worst.expected_s, worst.allowed_s)
    tau, last = times_text(worst.tau_s, points[-1].tau_s)
    detail = (
        f"Compared up to {last}; worst at {tau}: {value}, with {expected} predicted and {allowed} allowed."
    )
    return Check(title, worst.verdict, detail)
