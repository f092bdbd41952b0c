"""Wander generation: the MTIE and TDEV of the output, locked to a clean reference."""

import math
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from hil.bench.benchfile import Bench
from hil.bench.errors import require_range
from hil.bench.experiments.base import MOST_READINGS, Experiment, Plan, filtered
from hil.bench.experiments.prediction import Twin, oscillator_ppm, through_continuous_loop
from hil.bench.rates import start_rate
from hil.bench.recorder import Recorder
from hil.bench.results import NOT_LISTED, Check, Result, holds
from hil.bench.rig import Rig
from hil.bench.takes import ASTRAY, OUTPUT, Take
from hil.bench.target import Target
from hil.common.arrays import Floats
from hil.common.units import with_unit
from hil.timing import Quantity, Record, Verdict, detrend, statistic
from rtl.host.registers import LockState, Status

_FILTER_HZ = 10.0  # that of the ITU-T recommendations
_SLOWEST_HZ, _FASTEST_HZ = 100.0, 1000.0  # the faster, the less of the clock's own steps aliases into wander
_USUAL_READINGS = 3e6
_LONGEST_DEFAULT_S = 14 * 86_400
_MODEL_UPDATES = 4e6
_RECORDS_PER_TAU = 50  # fewer, and two runs of one device differ too much for a comparison to mean anything
_SIGMAS = 3.5  # for a dozen taus at once
_MODEL_ERROR = 1.25


@dataclass(frozen=True, kw_only=True)
class WanderPoint:
    """Where the capture is longer than the model's run, its MTIE is scaled as the peaks of noise grow."""

    statistic: str
    tau_s: float
    value_s: float
    uncertainty_s: float
    """At 95 %: how far another run of the same device may differ."""
    expected_s: float
    allowed_s: float
    verdict: Verdict


@dataclass(frozen=True, eq=False, kw_only=True)
class WanderResult(Result):
    experiment: ClassVar[str] = "wander"
    points: tuple[WanderPoint, ...] = ()
    record: Record | None = field(default=None, metadata=NOT_LISTED)
    """The output's time error, through the 10 Hz filter if the readings are fast enough."""


@dataclass(frozen=True, kw_only=True)
class Wander(Experiment[WanderResult]):
    """Capture the locked output, and judge its MTIE and TDEV against the model's and any masks."""

    seconds: float | None = None
    """By default long enough for the masks, and at least 200 periods of the bandwidth."""
    rate_hz: float | None = None
    """By default 1000, down to 100 for a long capture, or as near as the clocks and the counter allow."""

    result_type = WanderResult
    _quantities = (Quantity.MTIE, Quantity.TDEV)

    def __post_init__(self) -> None:
        require_range("The length in seconds", self.seconds, 1e-3, 90 * 86_400)
        require_range("The rate in hertz", self.rate_hz, 1e-4, 1e7)

    def _plan(self, target: Target, bench: Bench) -> Plan:
        for_masks_s = max(12 * self._longest_corner_s(Quantity.TDEV), self._longest_corner_s(Quantity.MTIE))
        usual_hz = _USUAL_READINGS / (self.seconds or max(for_masks_s, 200 / target.bandwidth_hz))
        wanted_hz = self.rate_hz or min(max(usual_hz, _SLOWEST_HZ), _FASTEST_HZ)
        rate_hz = start_rate(target, bench, wanted_hz, every_edge=True)
        tau0_s = float(1 / rate_hz)
        wanted_s = max(for_masks_s + 3 * tau0_s, 200 / target.bandwidth_hz, 4 * _RECORDS_PER_TAU * tau0_s)
        seconds = self.seconds or min(wanted_s, _LONGEST_DEFAULT_S, (MOST_READINGS - 1) * tau0_s)
        self._require_room(seconds, rate_hz)

        def run(rig: Rig) -> list[Take]:
            def procedure(recorder: Recorder) -> None:
                rig.wait(target.settled_s)
                recorder.note(offset_ppm=rig.offset_ppm())
                recorder.record(OUTPUT, max(rig.slots(seconds), 4))

            return [rig.take("wander", procedure, timed=False)]

        return Plan(rate_hz, target.settled_s + seconds + float(64 / rate_hz), run)

    def _judge(self, target: Target, takes: list[Take]) -> WanderResult:
        (take,) = takes
        segment = take.span(OUTPUT)
        raw = take.record(segment)
        points = _points(target, take, raw)
        checks = [_check(name, [p for p in points if p.statistic == name]) for name in ("tdev", "mtie")]
        causes, notes = [], []
        if target.core:
            kept = segment.last & Status.LOCKED and not segment.seen & ASTRAY
            detail = f"The state is {LockState.of(segment.last)} at the end"
            detail += ", and the reference was dropped on the way." if segment.seen & ASTRAY else "."
            checks.insert(0, holds("lock", kept, detail))
            causes += [] if kept else ["No lock: the loop did not stay on its reference."]
        if raw.missing:
            notes.append(f"{raw.missing:,} of {raw.samples:,} readings were missed.")
        if raw.missing > 0.01 * raw.samples:
            checks.append(Check("readings", Verdict.INCONCLUSIVE, "Over 1 % of the readings are missing."))
        if worst := _worst([point for point in points if point.verdict is Verdict.FAIL]):
            inside = worst.tau_s * target.bandwidth_hz > 0.03
            causes.append(
                f"{worst.statistic.upper()} at {with_unit(worst.tau_s, 's')} is "
                f"{worst.value_s / worst.expected_s:.3g} times the model's. "
                + (
                    "The oscillator is noisier than [noise.oscillator] says, or the loop is narrower."
                    if inside
                    else "The edges jitter more than the system clock explains: check the levels and cables."
                )
            )
        masks = self._against_masks(raw)
        if any(mask.verdict is Verdict.FAIL for mask in masks) and not causes:
            causes.append(
                "The device is as designed, so the design misses the mask; or the system clock's steps "
                "alias into wander at this rate, which another --rate would show."
            )
        return WanderResult(
            design=target.design,
            checks=tuple(checks),
            masks=masks,
            causes=tuple(causes),
            notes=tuple(notes),
            claim=f"Over {with_unit(raw.duration_s, 's')}, the output wanders no more than the model's.",
            points=points,
            record=filtered(detrend(raw, "offset"), _FILTER_HZ),
        )


def _model_s(target: Target, take: Take, samples: int) -> Floats:
    if not target.core:
        return through_continuous_loop(target, min(samples, int(_MODEL_UPDATES)), take.tau0_s)
    twin = Twin(target, oscillator_ppm(target, take, take.span(OUTPUT)), budget=_MODEL_UPDATES)
    start_s = twin.locked_s + target.settled_s
    slots = min(samples, int(twin.room_s(start_s) / take.tau0_s))
    return twin.output_s(start_s, slots, take.tau0_s) if slots else np.empty(0)


def _points(target: Target, take: Take, raw: Record) -> tuple[WanderPoint, ...]:
    model_s = _model_s(target, take, raw.samples)
    slots = len(model_s)
    if slots < _RECORDS_PER_TAU or np.isnan(model_s).any():
        return ()
    taus_s = 2.0 ** np.arange(int(math.log2(slots / _RECORDS_PER_TAU)) + 1) * take.tau0_s
    # A real crystal drifts, which smears the model's neat pattern of clock steps into white noise.
    steered = target.core and target.core.config.oscillator.steering
    white_s = np.random.default_rng(0).uniform(-0.5, 0.5, slots) * (0 if steered else target.clock_s)
    # No run of the model pins down what may lie at any tau: the counter's own wander, a steered loop's
    # hunting by what one clock of error moves it, or the steps of a clock whose offset is unknown.
    hunting = math.tau * target.bandwidth_hz * target.period_s if steered else 0.0
    anywhere_s = math.hypot(
        target.resolution_s, target.clock_s * (1 / math.sqrt(12) if target.external else hunting)
    )
    points = []
    for name in ("tdev", "mtie"):
        measured, model, white = (
            statistic(filtered(replace(raw, time_error_s=values_s), _FILTER_HZ), name, taus=taus_s)
            for values_s in (raw.time_error_s, model_s, white_s)
        )
        for tau_s, value_s in zip(measured.tau_s.tolist(), measured.value.tolist(), strict=True):
            expected_s, floor_s = (float(np.interp(tau_s, s.tau_s, s.value)) for s in (model, white))
            floor_s = math.hypot(floor_s, anywhere_s * (1 if name == "tdev" else math.sqrt(12)))
            # The filter and the loop tie neighbouring readings together, so they count as fewer.
            span_s = max(tau_s, 0.5 / _FILTER_HZ)
            spans = slots * take.tau0_s / span_s
            sigma = math.sqrt(1 / (0.8 * spans)) if name == "tdev" else 0.15
            if name == "mtie":  # the largest of n normal values grows as the root of ln n
                expected_s *= math.sqrt(1 + math.log(raw.samples / slots) / math.log(max(spans, 2)))
            allowed_s = _MODEL_ERROR * math.exp(_SIGMAS * sigma) * math.hypot(expected_s, floor_s)
            points.append(
                WanderPoint(
                    statistic=name,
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
    value, expected, allowed, tau, last = (
        with_unit(figure, "s")
        for figure in (worst.value_s, worst.expected_s, worst.allowed_s, worst.tau_s, points[-1].tau_s)
    )
    detail = (
        f"Compared up to {last}; worst at {tau}: {value}, with {expected} predicted and {allowed} allowed."
    )
    return Check(title, worst.verdict, detail)
