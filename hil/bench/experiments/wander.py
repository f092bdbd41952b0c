"""Wander generation: the MTIE and TDEV of the output, locked to a clean reference."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from hil.bench.acquisition import OUTPUT, Acquisition, Recorder, Segment
from hil.bench.benchfile import Bench
from hil.bench.board import NOT_FOLLOWING
from hil.bench.dut import Dut
from hil.bench.dut_link import OFFSET_SLOTS
from hil.bench.errors import require_range
from hil.bench.estimation.model_runs import (
    OutputModel,
    hunting_s,
    oscillator_ppm,
    rounding_s,
    through_continuous_loop,
)
from hil.bench.estimation.scatter import (
    FALSE_ALARM,
    MOST_MISSED,
    REDDEST_FREEDOM,
    factor_text,
    least_noise,
    noise_of,
    readings_check,
    rms_factor,
    tdev_gain,
    unit_noise,
)
from hil.bench.estimation.smoothing import ITU_FILTER_HZ, filter_gain, filtered
from hil.bench.experiments.base import MOST_READINGS, Experiment, ExperimentPlan
from hil.bench.rates import start_rate
from hil.bench.results import NOT_LISTED, Check, Defect, Result, holds, times_text
from hil.bench.session import BenchSession
from hil.common.arrays import Floats
from hil.common.units import rounded_up, with_unit
from hil.timing import Quantity, Record, Verdict, detrend, statistic
from rtl import LockState, Status

_SLOWEST_HZ, _FASTEST_HZ = 100.0, 1000.0  # faster readings alias less of the output's steps into wander
_USUAL_READINGS = 3e6
_LONGEST_DEFAULT_S = 14 * 86_400
_MODEL_UPDATES = 4e6
_RECORDS_PER_TAU = 50  # in a run of fewer taus than this, two runs of one DUT differ too much to compare
_FEWEST_READINGS = 4 * _RECORDS_PER_TAU  # by default, so that three taus are compared
_MASK_RECORDS_PER_TAU = 12  # the ITU-T recommendations measure TDEV over this many times its tau
_BANDWIDTH_PERIODS = 200  # by default, so that the taus reach well past the loop's time constant
_FILTER_START_S = 3 / (math.tau * ITU_FILTER_HZ)  # three time constants leave 5 % of the first error
_SMEARING = 3  # the sawtooth is smeared for this much more noise than a first estimate, which is too low
_ERROR_BAR = 0.025  # the chance on either side of an uncertainty at 95 %
_SPECTRUM_POINTS = 3000  # these resolve the first thirty lobes of TDEV's response
_JITTER_BELOW = 0.03  # periods of the bandwidth; at a shorter tau the loop has no effect yet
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
        The most that passes: the model's value and the rounding of the edges, times the scatter.
    scatter
        The factor by which a run of a correct DUT may exceed the model's by chance.
    rounding_s
        The same statistic of the rounding to the system clock, as this run's oscillator made it.
    verdict
        Pass or fail. A quieter output than predicted passes.
    """

    statistic: str
    tau_s: float
    value_s: float
    uncertainty_s: float
    expected_s: float
    allowed_s: float
    scatter: float = math.nan
    rounding_s: float = math.nan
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
        for_masks_s = self._for_masks_s()
        usual_hz = _USUAL_READINGS / (self.seconds or max(for_masks_s, _BANDWIDTH_PERIODS / dut.bandwidth_hz))
        wanted_hz = self.rate_hz or min(max(usual_hz, _SLOWEST_HZ), _FASTEST_HZ)
        rate_hz = start_rate(dut, bench, wanted_hz, every_edge=True)
        tau0_s = float(1 / rate_hz)
        wanted_s = max(
            for_masks_s + 3 * tau0_s, _BANDWIDTH_PERIODS / dut.bandwidth_hz, _FEWEST_READINGS * tau0_s
        )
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
            model_s = through_continuous_loop(dut, min(raw.samples, int(_MODEL_UPDATES)), raw.tau0_s)
        else:
            model_s = _from_model(dut, acquisition, raw)
            checks.append(lock := _lock(segment))
            if lock.verdict is Verdict.FAIL:
                causes.append("No lock: the loop did not stay on its reference.")
        points = _points(dut, raw, model_s)
        checks += [_check(q.value, [p for p in points if p.statistic == q.value]) for q in _STATISTICS]
        if raw.missing:
            notes.append(f"{raw.missing:,} of {raw.samples:,} readings were missed.")
        if (readings := readings_check("readings", raw.missing, raw.samples)).verdict is not Verdict.PASS:
            checks.append(readings)
        if worst := _worst([point for point in points if point.verdict is Verdict.FAIL]):
            cause = _SLOW_CAUSE if worst.tau_s * dut.bandwidth_hz > _JITTER_BELOW else _FAST_CAUSE
            causes.append(f"{_ratio_text(worst)}. {cause}")
        masks = self.judge_masks(raw)
        if any(mask.verdict is Verdict.FAIL for mask in masks) and not causes:
            causes.append(
                "No check against the model failed, so the design itself may miss the mask; or the system "
                "clock's steps alias into wander at this rate, which another --rate would show."
            )
        highest = max(points, key=lambda point: point.value_s / point.expected_s, default=None)
        claim = f"Over {with_unit(raw.duration_s, 's')} the output's wander is within its allowance."
        result = WanderResult(
            design=dut.design,
            checks=tuple(checks),
            masks=masks,
            causes=tuple(causes),
            notes=tuple(notes),
            claim=f"{claim} At most, {_ratio_text(highest)}." if highest else "",
            sensitivity=(_least_noise(dut, points, raw),),
            points=points,
            record=filtered(detrend(raw, "offset"), ITU_FILTER_HZ),
        )
        return replace(result, advice=self._advice(raw)) if result.verdict is Verdict.INCONCLUSIVE else result

    def _for_masks_s(self) -> float:
        for_tdev_s = _MASK_RECORDS_PER_TAU * self._longest_corner_s(Quantity.TDEV)
        return max(for_tdev_s, self._longest_corner_s(Quantity.MTIE))

    def _advice(self, raw: Record) -> dict[str, float]:
        """The settings that cure a capture that is too short, too slow for a mask, or too fast to follow."""
        advice, tau0_s = {}, raw.tau0_s
        if (
            raw.missing > MOST_MISSED * raw.samples
            and np.diff(np.isnan(raw.time_error_s)).sum() > raw.missing
        ):
            # Single readings are missing all through, and not in a few gaps, so the counter cannot keep up.
            advice["rate_hz"], tau0_s = rounded_up(0.5 / tau0_s), 2 * tau0_s
        elif self.masks and self.rate_hz and self.rate_hz < _SLOWEST_HZ:
            advice["rate_hz"] = _SLOWEST_HZ
        needed_s = max(self._for_masks_s() + 3 * tau0_s, _RECORDS_PER_TAU * tau0_s)
        if raw.samples * raw.tau0_s < needed_s:
            advice["seconds"] = rounded_up(max(needed_s, _FEWEST_READINGS * tau0_s))
        return advice


def _from_model(dut: Dut, acquisition: Acquisition, raw: Record) -> Floats:
    """The time error that the model gives with this oscillator's offset, for as long as can be afforded."""
    model = OutputModel(
        dut, oscillator_ppm(dut, acquisition, acquisition.span(OUTPUT)), budget=_MODEL_UPDATES
    )
    start_s = model.locked_s + dut.settled_s
    slots = min(raw.samples, int(model.room_s(start_s) / raw.tau0_s))
    return model.output_s(start_s, slots, raw.tau0_s) if slots else np.empty(0)


class _Spectra:
    """The shapes of the noises in the filtered readings, from which the allowances follow."""

    def __init__(self, dut: Dut, raw: Record) -> None:
        self._dut, self._tau0_s = dut, raw.tau0_s
        self._hz = hz = np.geomspace(0.1 / raw.duration_s, 0.5 / raw.tau0_s, _SPECTRUM_POINTS)
        self._filter = filter_gain(hz, ITU_FILTER_HZ, raw.tau0_s)
        transfer = dut.design.continuous.transfer(hz)
        self._transfer = abs(transfer)
        stamps = dut.input_resolution_s**2 / 12 * 2 * dut.period_s
        edges = (dut.counter_noise_s**2 + dut.has_nco * dut.output_resolution_s**2 / 12) * 2 * raw.tau0_s
        reference, oscillator = noise_of(dut, "reference"), noise_of(dut, "oscillator")
        self._density = self._filter**2 * (
            edges
            + self._transfer**2 * (stamps + reference.density_s2_per_hz(hz))
            + abs(1 - transfer) ** 2 * oscillator.density_s2_per_hz(hz)
        )
        self._hunting_s = hunting_s(dut)
        time_s = np.linspace(0, 2 * dut.settling_s(0.01), _SPECTRUM_POINTS)
        self._step = time_s, dut.design.continuous.step(time_s)

    def freedom_per_s(self, tau_s: float) -> float:
        """The degrees of freedom that each second of readings gives TDEV.

        The variance of normal noise with a density G, estimated over a time T, has this many::

            2 T (∫ G df)² / ∫ G² df

        The spectrum of a replayed capture is unknown, so no more are counted than the reddest noise has.
        """
        weighted = self._density * tdev_gain(self._hz, tau_s, self._tau0_s) ** 2
        weighted /= weighted.max()
        spectral = 2 * np.trapezoid(weighted, self._hz) ** 2 / np.trapezoid(weighted**2, self._hz)
        return min(float(spectral), REDDEST_FREEDOM / tau_s)

    def unmodelled_s(self, quantity: Quantity, tau_s: float) -> float:
        """The most that a statistic can take from what no model predicts, and what may lie at any frequency.

        That is a steered loop's hunting, the counter's own errors, and an external PLL's rounding of edges.
        """
        dut = self._dut
        edges_s = math.hypot(dut.counter_noise_s, dut.external * dut.output_resolution_s / math.sqrt(12))
        if quantity is Quantity.TDEV:  # at worst, all of the power is where TDEV is most sensitive
            gain = self._filter * tdev_gain(self._hz, tau_s, self._tau0_s)
            return float((gain * (edges_s + self._hunting_s * self._transfer)).max())
        # With a step response s, errors within ±e move the output in a time tau by at most e times the total
        # variation of s(t) - s(t - tau).
        time_s, step = self._step
        change = step - np.interp(time_s - tau_s, time_s, step)
        variation = abs(np.diff(change)).sum() + abs(change[-1])
        return math.sqrt(12) * edges_s + self._hunting_s * float(variation)


def _points(dut: Dut, raw: Record, model_s: Floats) -> tuple[WanderPoint, ...]:
    """Compare the record's statistics with those of a predicted time error, `model_s`.

    The bound is::

        allowed = scatter · √(model² + rounding²), combined with what no model predicts

    The scatter is the factor by which one run of a device exceeds another with the chance `FALSE_ALARM`,
    shared among the taus.
    """
    slots = len(model_s)
    if slots < _RECORDS_PER_TAU or np.isnan(model_s).any():
        return ()
    taus_s = 2.0 ** np.arange(int(math.log2(slots / _RECORDS_PER_TAU)) + 1) * raw.tau0_s
    unfiltered = (raw, replace(raw, time_error_s=model_s), replace(raw, time_error_s=rounding_s(dut, raw)))
    # The filter starts from a guess, whose error is larger than its later noise and could set MTIE.
    starting = min(math.floor(_FILTER_START_S / raw.tau0_s), slots // 2)
    records = [_without_first(filtered(record, ITU_FILTER_HZ), starting) for record in unfiltered]
    spectra, chance, points = _Spectra(dut, raw), FALSE_ALARM / len(taus_s), []
    for quantity in _STATISTICS:
        measured, model, rounding = (statistic(record, quantity.value, taus=taus_s) for record in records)
        for tau_s, value_s in zip(measured.tau_s.tolist(), measured.value.tolist(), strict=True):
            expected_s, floor_s = (float(np.interp(tau_s, s.tau_s, s.value)) for s in (model, rounding))
            per_slot = spectra.freedom_per_s(tau_s) * raw.tau0_s
            freedom, model_freedom = per_slot * (raw.samples - raw.missing), per_slot * slots
            unmodelled_s = spectra.unmodelled_s(quantity, tau_s)
            if quantity is Quantity.TDEV:
                scatter, usual = (rms_factor(freedom, model_freedom, p) for p in (chance, _ERROR_BAR))
                allowed_s = math.hypot(scatter * math.hypot(expected_s, floor_s), unmodelled_s)
            else:
                growth, scatter, usual = _peak_factors(freedom, model_freedom, chance)
                expected_s *= growth
                allowed_s = scatter * math.hypot(expected_s, floor_s) + unmodelled_s  # peaks add
            points.append(
                WanderPoint(
                    statistic=quantity.value,
                    tau_s=tau_s,
                    value_s=value_s,
                    uncertainty_s=(1 - 1 / usual) * value_s,
                    expected_s=expected_s,
                    allowed_s=allowed_s,
                    scatter=scatter,
                    rounding_s=floor_s,
                    verdict=Verdict.PASS if value_s <= allowed_s else Verdict.FAIL,
                )
            )
    return tuple(points)


def _without_first(record: Record, count: int) -> Record:
    return Record(record.time_error_s[count:], record.tau0_s)


def _peak_factors(count: float, model_count: float, chance: float) -> tuple[float, float, float]:
    """How MTIE grows from the model's length to the capture's, and its scatter at `chance` and at 95 %.

    The square of the largest of n independent normal values is proportional to ln n + G, where G follows
    Gumbel's law. The difference between two runs' G exceeds ln(1 / p) with a chance p.
    """
    level, model_level = (math.log(max(each, math.e)) for each in (count, model_count))
    scatter, usual = (math.sqrt(1 - math.log(p) / min(level, model_level)) for p in (chance, _ERROR_BAR))
    return math.sqrt(max(level / model_level, 1)), scatter, usual


def _least_noise(dut: Dut, points: tuple[WanderPoint, ...], raw: Record) -> Defect:
    """Find how noisy an oscillator would fail. Its noise smears its sawtooth, which raises the bound too."""
    tdevs = [point for point in points if point.statistic == Quantity.TDEV.value]
    if not tdevs:
        return Defect("noise", math.inf, "A noisy oscillator, since nothing was compared with the model.")

    def gain(hz: Floats) -> Floats:
        return abs(dut.design.continuous.error(hz)) * filter_gain(hz, ITU_FILTER_HZ, raw.tau0_s)

    rows = [(p.tau_s, p.allowed_s**2 - p.expected_s**2, p.scatter, p.rounding_s) for p in tdevs]
    taus_s, room_s2, scatter, floor_s = np.transpose(rows)
    least = least_noise(dut, taus_s, np.sqrt(room_s2), raw.tau0_s, gain)
    if not dut.has_nco:
        return least
    wander_s = unit_noise(dut).record(raw.samples, tau0_s=raw.tau0_s).time_error_s
    noisier = replace(raw, time_error_s=raw.time_error_s + _SMEARING * least.size * wander_s)
    sawtooth = filtered(replace(raw, time_error_s=rounding_s(dut, noisier)), ITU_FILTER_HZ)
    smeared = statistic(sawtooth, "tdev", taus=taus_s)
    room_s2 += scatter**2 * np.maximum(np.interp(taus_s, smeared.tau_s, smeared.value) ** 2 - floor_s**2, 0)
    return least_noise(dut, taus_s, np.sqrt(room_s2), raw.tau0_s, gain)


def _lock(segment: Segment) -> Check:
    dropped, state = segment.seen & NOT_FOLLOWING, LockState.of(segment.last)
    detail = f"The state is {state} at the end" + (
        ", and the reference was dropped on the way." if dropped else "."
    )
    figures = {"measured": "reference dropped" if dropped else state, "predicted": "locked"}
    return holds("lock", segment.last & Status.LOCKED and not dropped, detail, allowed="locked", **figures)


def _worst(points: list[WanderPoint]) -> WanderPoint | None:
    return max(points, key=lambda point: point.value_s / point.allowed_s, default=None)


def _ratio_text(point: WanderPoint) -> str:
    ratio, allowed = (factor_text(value_s / point.expected_s) for value_s in (point.value_s, point.allowed_s))
    where = f"{point.statistic.upper()} at {with_unit(point.tau_s, 's')}"
    return f"{where} is {ratio} times the model's, with {allowed} times allowed"


def _check(name: str, points: list[WanderPoint]) -> Check:
    title = f"{name.upper()} against the model"
    if not (worst := _worst(points)):
        detail = f"It takes at least {_RECORDS_PER_TAU} readings, of the device and of the model, to compare."
        return Check(title, Verdict.INCONCLUSIVE, detail)
    value, expected, allowed = times_text(worst.value_s, worst.expected_s, worst.allowed_s, digits=3)
    detail = (
        f"{_ratio_text(worst)}: {factor_text(worst.scatter)} for the scatter between runs, and the rest for "
        f"rounding. No tau up to {with_unit(points[-1].tau_s, 's')} is worse against its bound."
    )
    return Check(title, worst.verdict, detail, measured=value, predicted=expected, allowed=allowed)
