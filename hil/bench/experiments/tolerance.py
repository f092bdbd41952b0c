"""Jitter tolerance: the largest tone at which the phase error stays inside the eye and lock holds."""

import math
from dataclasses import dataclass
from enum import StrEnum
from functools import partial
from itertools import groupby
from operator import attrgetter

import numpy as np

from hil.bench.acquisition import Acquisition, Recorder
from hil.bench.benchfile import Bench
from hil.bench.board import NOT_FOLLOWING
from hil.bench.dut import Dut, InputMonitor
from hil.bench.errors import BenchError, require_range
from hil.bench.estimation.sine_fit import COVERAGE, TonePair
from hil.bench.experiments.base import Experiment, ExperimentPlan
from hil.bench.experiments.sweep import Sweep, check_sweep, plan_sweep
from hil.bench.results import Check, Result, times_text
from hil.bench.session import BenchSession
from hil.bench.stimulus import monitor_met
from hil.common.units import listed, with_unit
from hil.timing import Mask, MaskResult, Quantity, Verdict, judge_tolerance
from rtl import Status

_MOST_TRIALS = 14
_READINGS = 200  # enough for one of them to land near a crest
_PERIODS = 2  # in fewer periods of the bandwidth, a tone cannot be told from the loop's decaying modes
_GATES = 6  # how many of its measurements the frequency monitor gets in which to reject a tone
_BEYOND_MASK = 1.1
_BRACKET = 1.02  # the search ends when the least amplitude that fails is this near the greatest that does not
_TOLERANCE = 0.025


class _End(StrEnum):
    """What ended the search at one frequency. The values are stored, and read as part of a sentence."""

    EYE = "the eye"
    LOCK = "loss of lock"
    TUNING = "the tuning range"
    MONITOR = "a rejected reference"
    GENERATOR = "the generator's range"
    COUNTER = "the counter's rate"
    MASK = "the mask"
    TRIALS = "the number of trials"


_CEILINGS = (_End.COUNTER, _End.GENERATOR, _End.MASK)  # not the DUT's limits
_CAUSES = {
    _End.MONITOR: "No lock: the board rejects the reference sooner than designed. Check its [references].",
    _End.TUNING: "Saturation: the tuning range is not the design's, or the oscillator is far off frequency.",
}


@dataclass(frozen=True, kw_only=True)
class TolerancePoint:
    """The largest tone that was tolerated at one frequency. Amplitudes are peak to peak, as in the standards.

    Attributes
    ----------
    frequency_hz
        The tone's frequency.
    tolerated_pp_s
        The largest amplitude that was tolerated.
    refused_pp_s
        The least amplitude that was too much. It is infinite if the bench could not reach one.
    expected_low_pp_s, expected_high_pp_s
        The predicted limit. The two differ where the tuning range or the frequency monitor may act before the
        eye closes.
    limited_by
        What ended the search, such as "the eye", "the tuning range" or "the generator's range".
    verdict
        Whether the measured limit agrees with the predicted one.
    """

    frequency_hz: float
    tolerated_pp_s: float
    refused_pp_s: float
    expected_low_pp_s: float
    expected_high_pp_s: float
    limited_by: str
    verdict: Verdict


@dataclass(frozen=True, eq=False, kw_only=True)
class ToleranceResult(Result):
    """The outcome of `Tolerance`.

    Attributes
    ----------
    eye_s
        The peak phase error that was allowed.
    points
        One for each frequency, from the lowest up.
    """

    experiment = "tolerance"
    eye_s: float = math.nan
    points: tuple[TolerancePoint, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Tolerance(Experiment[ToleranceResult]):
    """Search, at each frequency, for the amplitude at which the eye closes or lock is lost.

    It needs a pllbench board.

    Parameters
    ----------
    range_hz
        The lowest and the highest tone. By default, from a thirtieth of the bandwidth to thirty times it.
    points_per_decade
        How many tones to a decade of frequency.
    eye_s
        The peak phase error allowed. By default it is half of what loses lock, or less if the counter could
        not follow that.
    masks
        Names of built-in masks, or paths of mask files, that give a jitter tolerance.

    Raises
    ------
    BenchError
        If a setting is out of range.
    """

    range_hz: tuple[float, float] | None = None
    points_per_decade: float = 2
    eye_s: float | None = None

    result_type = ToleranceResult
    mask_quantities = (Quantity.TOLERANCE,)
    assumes_linear_loop = True

    def __post_init__(self) -> None:
        check_sweep(self.range_hz, self.points_per_decade)
        require_range("The eye opening in seconds", self.eye_s, 1e-12, 1e3)

    def _eye_s(self, sweep: Sweep) -> float:
        dut = sweep.source.dut
        release_s = _release_error_s(dut)
        if self.eye_s:
            return min(self.eye_s, release_s)
        seen_s = min(sweep.largest_seen_s(hz) * abs(1 - dut.transfer(hz)) for hz in sweep.frequencies_hz)
        return min(release_s / 2, dut.period_s / 4, max(0.7 * float(seen_s), 100 * dut.noise_s))

    def plan(self, dut: Dut, bench: Bench) -> ExperimentPlan:
        self.require_generator(bench)
        self.require_board(dut, "whose bypass gives the input's phase")
        sweep = plan_sweep(dut, bench, self.range_hz, self.points_per_decade)
        if (eye_s := self._eye_s(sweep)) < 4 * dut.noise_s * math.sqrt(12):
            raise BenchError(
                f"An eye of {with_unit(eye_s, 's')} is too near the output's own jitter. "
                f"Give --eye of at least {4.1 * dut.noise_s * math.sqrt(12):.2g}."
            )
        seconds = max(_GATES * dut.monitor.gate_s, _PERIODS / dut.bandwidth_hz)
        readings = max(_READINGS, math.ceil(seconds * sweep.rate_hz))
        corners = {} if self.range_hz else self._slower_corners(sweep)
        tones = corners | dict.fromkeys(sweep.frequencies_hz, math.inf)
        self._require_room(4 / min(tones), sweep.rate_hz, remedy="Give a --range that starts higher.")

        def run(session: BenchSession) -> list[Acquisition]:
            search = partial(_search, session, sweep, eye_s, 1e-6 * session.link.offset_ppm(), readings)
            searches = (search(f"tone-{n:02}", *tone) for n, tone in enumerate(tones.items(), 1))
            return [acquisition for trials in searches for acquisition in trials]

        trials = 8 if sweep.source.monitor.gate_s else 3  # a monitor's limit must be found by bisection
        duration_s = sum(sweep.duration_s(hz, readings) * (1 if hz in corners else trials) for hz in tones)
        return ExperimentPlan(sweep.rate_hz, duration_s, run, sweep.notes)

    def _slower_corners(self, sweep: Sweep) -> dict[float, float]:
        """The masks' corners below the sweep, each with a peak amplitude that is just enough.

        A search would take many hours there, so one trial shows that the mask is met.
        """
        limits = [limit for mask in self.loaded_masks if (limit := mask.limit(Quantity.TOLERANCE))]
        return {
            hz: _BEYOND_MASK * float(np.nanmax([0, *(limit.at(hz) for limit in limits)])) / 2
            for hz in sorted({corner for limit in limits for corner in limit.corners})
            if sweep.source.tone_range_hz[0] <= hz < sweep.frequencies_hz[0]
        }

    def judge(self, dut: Dut, acquisitions: list[Acquisition]) -> ToleranceResult:
        eye_s = acquisitions[0].facts["eye_s"]
        groups = groupby(acquisitions, lambda acquisition: acquisition.facts["frequency_hz"])
        points = tuple(_point_of(dut, list(group), eye_s) for _, group in groups)
        beyond = [p for p in points if p.verdict is Verdict.INCONCLUSIVE and p.limited_by in _CEILINGS]
        notes = [
            f"At {listed(with_unit(p.frequency_hz, 'Hz') for p in these)} the limit is {limit}, and not the "
            "device. It tolerated all that could be applied, and is not judged there."
            for limit in (_End.GENERATOR, _End.COUNTER)
            if (these := [point for point in beyond if point.limited_by == limit])
        ]
        if slow := [with_unit(p.frequency_hz, "Hz") for p in beyond if p.limited_by == _End.MASK]:
            notes.append(f"At {listed(slow)} only a little more than the mask asks for was tried.")
        judged = [point for point in points if point not in beyond]
        return ToleranceResult(
            design=dut.design,
            checks=tuple(map(_check_of, judged or points)),
            masks=tuple(_against_mask(mask, points) for mask in self.loaded_masks),
            causes=_causes_of(points),
            notes=tuple(notes),
            claim=f"With an eye of {with_unit(eye_s, 's')}, every tone judged is as predicted.",
            eye_s=eye_s,
            points=points,
        )


def _search(
    session: BenchSession, sweep: Sweep, eye_s: float, offset: float, readings: int, name: str,
    frequency_hz: float, enough_s: float,
) -> list[Acquisition]:  # fmt: skip
    """Try tones of one frequency until the limit is bracketed, or a tone of `enough_s` is tolerated."""
    dut, source = session.dut, sweep.source
    acquisitions: list[Acquisition] = []
    ceilings_s = (sweep.largest_seen_s(frequency_hz), source.largest_tone_s(frequency_hz), enough_s)
    step_s, ceiling = source.least_tone_s(frequency_hz), _CEILINGS[int(np.argmin(ceilings_s))]
    ceiling_s = max(min(ceilings_s), step_s)
    low_s, high_s = _expected_range_s(dut, source.monitor, frequency_hz, eye_s, offset)
    good_s, bad_s, next_s = 0.0, math.inf, min(high_s / _BRACKET**0.4, 2 * low_s or math.inf)

    def trial(recorder: Recorder, amplitude_s: float) -> None:
        recorder.note(eye_s=eye_s, offset=offset, ceiling=ceiling if amplitude_s >= ceiling_s else None)
        sweep.procedure(session, frequency_hz, amplitude_s, readings)(recorder)

    while len(acquisitions) < _MOST_TRIALS and bad_s > _BRACKET * good_s and good_s < ceiling_s:
        amplitude_s = min(next_s, 2 * ceiling_s)
        if step_s:  # round down to the source's steps, but go at least one beyond what was tolerated
            steps = max(math.floor(amplitude_s / step_s), math.floor(good_s / step_s + 1e-6) + 1)
            amplitude_s = steps * step_s
        amplitude_s = min(amplitude_s, ceiling_s)
        if not good_s < amplitude_s < bad_s:
            break
        number = len(acquisitions) + 1
        acquisitions.append(session.acquire(f"{name}-{number:02}", partial(trial, amplitude_s=amplitude_s)))
        result = TonePair(dut, acquisitions[-1])
        good_s, bad_s = (amplitude_s, bad_s) if _tolerated(result, eye_s) else (good_s, amplitude_s)
        # A linear loop's error says where the eye closes: try just short of there, then just past.
        closes_s = amplitude_s * min(eye_s / (result.peak_error_s or math.nan), 4)
        next_s = closes_s * _BRACKET ** (0.4 if good_s * _BRACKET**0.6 > closes_s else -0.4)
        if result.seen & (NOT_FOLLOWING | Status.SATURATED) or not good_s < next_s < bad_s:
            next_s = 2 * good_s if bad_s == math.inf else math.sqrt(good_s * bad_s) or bad_s / 2
    return acquisitions


def _tolerated(trial: TonePair, eye_s: float) -> bool:
    return trial.peak_error_s <= eye_s and not trial.seen & NOT_FOLLOWING


def _release_error_s(dut: Dut) -> float:
    """The phase error at which the lock detector gives up lock."""
    return dut.design.config.lock.release * dut.design.hardware.scales.phase_s


def _expected_range_s(
    dut: Dut, monitor: InputMonitor, frequency_hz: float, eye_s: float, offset: float
) -> tuple[float, float]:
    """The peak amplitude that the design surely tolerates, and that which it surely does not.

    A linear loop's error is A |1 - H|, so the eye closes at A = eye / |1 - H|. The tuning range, less the
    oscillator's fractional `offset`, and the reference input's limits may act before that.
    """
    rate, transfer = math.tau * frequency_hz, complex(dut.transfer(frequency_hz))
    slopes = [1.0]
    if dut.design.settings.loop.detector == "sine":  # its gain falls as the error grows
        slopes.append(float(np.sinc(2 * eye_s * float(dut.output_hz))))
    linear_s = [eye_s * abs(1 + slope * transfer / (1 - transfer)) for slope in slopes]
    room = max(dut.frequency_limit - abs(offset), 0)
    low_s = min(*linear_s, room / (rate * abs(transfer)))
    # Even if it slews at its limit throughout, the output moves only this far in a quarter of a cycle.
    high_s = min(max(linear_s), eye_s + dut.frequency_limit / (4 * frequency_hz))
    window_s = monitor.window_s * float(dut.reference_hz) / rate
    low_s, high_s = min(low_s, 0.9 * window_s), min(high_s, 1.1 * window_s)
    if monitor.gate_s:
        # Over a gate of length G, the monitor sees a mean offset of at most 2 A |sin(π f G)| / G. How near
        # it comes to that depends on where its gates fall.
        seen = 2 * abs(math.sin(math.pi * frequency_hz * monitor.gate_s)) / monitor.gate_s + 1e-3 * rate
        low_s = min(low_s, 0.9 * max(monitor.accepted_offset - abs(offset), 0) / seen)
        if frequency_hz * monitor.gate_s < 0.2:  # some gate falls within a tenth of a cycle of the crest
            high_s = min(high_s, 1.3 * max(monitor.rejected_offset - abs(offset), 0) / seen)
    return low_s, high_s


def _point_of(dut: Dut, acquisitions: list[Acquisition], eye_s: float) -> TolerancePoint:
    trials, size = [TonePair(dut, each) for each in acquisitions], attrgetter("amplitude_s")
    frequency_hz, offset = trials[0].frequency_hz, acquisitions[0].facts["offset"]
    refused = min(
        (t for t in trials if t.peak_error_s > eye_s or t.seen & NOT_FOLLOWING), key=size, default=None
    )
    bad_s = refused.amplitude_s if refused else math.inf
    below = (trial for trial in trials if _tolerated(trial, eye_s) and trial.amplitude_s < bad_s)
    tolerated = max(below, key=size, default=None)
    good_s = tolerated.amplitude_s if tolerated else 0.0
    if tolerated and refused and bad_s > _BRACKET * good_s and not refused.seen & NOT_FOLLOWING:
        # The generator has no step in between, but a linear loop's errors say where the eye closes.
        closes_s = (t.amplitude_s * eye_s / (t.peak_error_s or math.nan) for t in (tolerated, refused))
        first_s, last_s = sorted(closes_s)
        if last_s < _BRACKET * first_s:
            good_s, bad_s = max(good_s, first_s), min(bad_s, last_s)
    if not refused:
        limited_by = acquisitions[-1].facts["ceiling"] or _End.TRIALS
    elif refused.seen & NOT_FOLLOWING:
        limited_by = _End.MONITOR
    elif refused.seen & Status.SATURATED:
        limited_by = _End.TUNING
    else:
        limited_by = _End.LOCK if eye_s >= _release_error_s(dut) else _End.EYE
    low_s, high_s = _expected_range_s(dut, monitor_met(dut, acquisitions[0]), frequency_hz, eye_s, offset)
    # A large swing moves the updates themselves. That makes a second harmonic, which is followed less well.
    first, second = abs(1 - dut.transfer([frequency_hz, 2 * frequency_hz]))
    swing = math.tau * frequency_hz * min(high_s, bad_s)
    slack = 1 + _TOLERANCE + 4 * dut.noise_s / eye_s + swing * (2 * second / first - 1) / 4
    # Saturation or a dropped reference leaves no clean tone. The status shows those, with no uncertainty.
    linear = [t for t in (tolerated, refused) if t and not t.seen & (NOT_FOLLOWING | Status.SATURATED)]
    margin = 1 + max((COVERAGE * trial.output.sigma_s / eye_s for trial in linear), default=0)
    if low_s / slack <= good_s and bad_s <= high_s * slack and margin <= slack:
        verdict = Verdict.PASS
    elif bad_s * margin < low_s / slack or good_s / margin > high_s * slack:
        verdict = Verdict.FAIL
    else:
        verdict = Verdict.INCONCLUSIVE
    return TolerancePoint(
        frequency_hz=frequency_hz,
        tolerated_pp_s=2 * good_s,
        refused_pp_s=2 * bad_s,
        expected_low_pp_s=2 * low_s,
        expected_high_pp_s=2 * high_s,
        limited_by=str(limited_by),
        verdict=verdict,
    )


def _against_mask(mask: Mask, points: tuple[TolerancePoint, ...]) -> MaskResult:
    at_hz, low_s, high_s = np.array([(p.frequency_hz, p.tolerated_pp_s, p.refused_pp_s) for p in points]).T
    limit = mask.limit(Quantity.TOLERANCE)
    assert limit
    # Where the bench reached its own limit first, the DUT can be shown to meet the mask but not to miss it.
    high_s = np.where(np.isfinite(high_s), high_s, np.where(low_s >= limit.at(at_hz), low_s, np.nan))
    return judge_tolerance(mask, at_hz, (low_s + high_s) / 2, uncertainty_s=(high_s - low_s) / 2)


def _check_of(point: TolerancePoint) -> Check:
    tolerated, refused = times_text(point.tolerated_pp_s, point.refused_pp_s)
    low, high = times_text(point.expected_low_pp_s, point.expected_high_pp_s)
    found = f"{tolerated} to {refused}" if point.refused_pp_s < math.inf else f"at least {tolerated}"
    expected = low if low == high else f"{low} to {high}"
    detail = f"{found} peak to peak, limited by {point.limited_by}; predicted {expected}."
    return Check(with_unit(point.frequency_hz, "Hz"), point.verdict, detail)


def _causes_of(points: tuple[TolerancePoint, ...]) -> tuple[str, ...]:
    failed = [point for point in points if point.verdict is Verdict.FAIL]
    causes = [cause for limit, cause in _CAUSES.items() if any(p.limited_by == limit for p in failed)]
    if failed and not causes:
        ratio = failed[0].tolerated_pp_s / failed[0].expected_high_pp_s
        causes.append(
            f"The loop is {'wider' if ratio > 1 else 'narrower'} than designed: it tolerates "
            f"{ratio:.3g} times the prediction at {with_unit(failed[0].frequency_hz, 'Hz')}. "
            "`measure transfer` fits its bandwidth."
        )
    return tuple(causes)
