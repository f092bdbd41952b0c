"""Jitter tolerance: the largest tone at which the phase error stays inside the eye and lock holds.

A tuning limit or the reference monitor may end every search, and what they allow says nothing of the loop. So
the loop is judged apart, by the phase error in those trials that left it linear.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import partial
from itertools import groupby
from operator import attrgetter
from typing import Any

import numpy as np

from hil.bench.acquisition import Acquisition, Recorder
from hil.bench.benchfile import Bench
from hil.bench.board import NOT_FOLLOWING
from hil.bench.dut import Dut, InputMonitor
from hil.bench.errors import BenchError, require_range
from hil.bench.estimation import sensitivity
from hil.bench.estimation.response import FAIL_FACTOR, ToneResponse
from hil.bench.estimation.rounding import standing_angle, standing_step_s
from hil.bench.estimation.sine_fit import COVERAGE, TonePair
from hil.bench.experiments.base import AdvisedRefusal, Experiment, ExperimentPlan
from hil.bench.experiments.sweep import Sweep, check_sweep, plan_sweep
from hil.bench.results import Check, Defect, Result, times_text, within
from hil.bench.session import BenchSession
from hil.bench.stimulus import monitor_met
from hil.common.units import listed, rounded_up, with_unit
from hil.theory import Loop
from hil.timing import Mask, MaskResult, Quantity, Verdict, judge_tolerance
from rtl import Status

_MOST_TRIALS = 14  # enough to halve a range of 100 to 1 down to the bracket, after a few that find the range
_READINGS = 200  # enough for one of them to land near a crest
_PERIODS = 2  # in fewer periods of the bandwidth, a tone cannot be told from the loop's decaying modes
_GATES = 6  # how many of its measurements the frequency monitor gets in which to reject a tone
_BEYOND_MASK = 1.1  # clear of the 2 % to which a generator's amplitude and the search are good
_BRACKET = 1.02  # the search ends when the least amplitude that fails is this near the greatest that does not
_TOLERANCE = 0.025  # the bracket, and the 0.5 % by which `transfer` lets the gain be off
_PEAK_SIGMAS = 4  # the peak of the noise among a trial's readings
_LEAST_EYE_STEPS = 4  # so that the output's rounding, of half a step, is at most an eighth of the eye
_USUAL_EYE_SIGMAS = 100  # an eye of this many times the noise adds 4 % to the tolerance
_LINEAR_STEPS = 20  # rounding biases an error of half so many steps by 0.4 / 10^1.5, half of the tolerance
_SINE_EYE_RAD = 0.5  # a tone's start can double the error, and a sine detector slips beyond its crest
_EYE_SEEN = 0.7  # an eye that closes at this share of what the counter can follow leaves room to overshoot
# The monitor counts whole clocks, and a trial holds only a few of its gates. Its limits are taken as good to
# a tenth. A gate within a tenth of a cycle of the crest sees cos(36°) of the peak, and 1.3 is above 1 / that.
_MONITOR_SLACK, _NEAR_CREST, _CREST_SLACK = 0.1, 0.2, 1.3
_LEAST_UNFOLLOWED = 0.5  # 1 - |H| bounds the error usefully only above the bandwidth, where it exceeds this
_GATE_LEAK = 1e-3  # a gate's length varies with the tone, so none of the tone is ever quite averaged out
_NONLINEAR = NOT_FOLLOWING | Status.SATURATED
_LOOP_UNSEEN = Check("the loop", Verdict.INCONCLUSIVE, "No power: no tone showed the loop's bandwidth.")


class _End(StrEnum):
    """What ended the search at one frequency. The values are stored, and read as part of a sentence."""

    EYE = "the eye"
    LOCK = "loss of lock"
    TUNING = "the tuning range"
    MONITOR = "a rejected reference"
    GENERATOR = "the generator's range"
    COUNTER = "the counter's rate"
    START = "the slip that a larger tone's start would cause"
    MASK = "the mask"
    TRIALS = "the number of trials"


_CEILINGS = (_End.COUNTER, _End.GENERATOR, _End.START, _End.MASK)  # not the DUT's limits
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
        most_s = min(release_s / 2, dut.period_s / 4)
        if dut.detector_rad_per_s:
            most_s = min(most_s, _SINE_EYE_RAD / dut.detector_rad_per_s)
        linear_s = dut.frequency_limit / dut.most_tuning_per_s
        if not self.masks and linear_s < _LINEAR_STEPS * standing_step_s(dut):
            # So little of the loop is linear that only its limit can be judged. A wide eye would hide that.
            return min(
                most_s, max(_unsaturated_s(dut, sweep.frequencies_hz[0], 0) / 4, 2 * _least_eye_s(dut))
            )
        seen_s = min(sweep.largest_seen_s(hz) * abs(1 - dut.transfer(hz)) for hz in sweep.frequencies_hz)
        return min(most_s, max(_EYE_SEEN * float(seen_s), _USUAL_EYE_SIGMAS * dut.noise_s))

    def plan(self, dut: Dut, bench: Bench) -> ExperimentPlan:
        self.require_generator(bench)
        self.require_board(dut, "whose bypass gives the input's phase")
        sweep = plan_sweep(dut, bench, self.range_hz, self.points_per_decade)
        if (eye_s := self._eye_s(sweep)) < (least_s := _least_eye_s(dut)):
            reason = f"An eye of {with_unit(eye_s, 's')} is too near the output's own jitter."
            if (wider_s := rounded_up(1.01 * least_s)) > _release_error_s(dut):
                raise BenchError(f"{reason} A wider one would lose lock, so raise [lock] release_s.")
            raise AdvisedRefusal(reason, {"eye_s": wider_s})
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
        searches = [_Search(dut, list(group), eye_s) for _, group in groups]
        points = tuple(search.point for search in searches)
        beyond = [p for p in points if p.verdict is Verdict.INCONCLUSIVE and p.limited_by in _CEILINGS]
        notes = [
            f"At {listed(with_unit(p.frequency_hz, 'Hz') for p in these)} the limit is {limit}, and not the "
            "device. It tolerated all that could be applied, and is not judged there."
            for limit in (_End.GENERATOR, _End.COUNTER, _End.START)
            if (these := [point for point in beyond if point.limited_by == limit])
        ]
        if slow := [with_unit(p.frequency_hz, "Hz") for p in beyond if p.limited_by == _End.MASK]:
            notes.append(f"At {listed(slow)} only a little more than the mask asks for was tried.")
        judged = [search for search in searches if search.point not in beyond]
        tones = [tone for search in searches if (tone := search.linear_tone)]

        def fails(loop: Loop) -> bool:
            return any(_error_verdict(tone, tone.of_loop(loop)) is Verdict.FAIL for tone in tones)

        defects = sensitivity.loop_defects(dut, fails)
        limits, loop = list(_limit_defects(dut, judged)), _loop_check(tones, defects[0])
        checks = (*(_check_of(search) for search in judged or searches), loop)
        ends = listed(dict.fromkeys(search.point.limited_by for search in judged))
        claim = (
            f"With an eye of {with_unit(eye_s, 's')}, every limit reached is as predicted (set by {ends})."
        )
        if loop is _LOOP_UNSEEN and any(math.isfinite(defect.size) for defect in limits):
            checks, claim = checks[:-1], f"{claim} Only the limits were judged, and not the loop."
        else:
            claim += " So is the loop's phase error below those limits."
        causes = _causes_of(points, tones, loop)
        advice: dict[str, Any] = {}
        if Verdict.of_all(check.verdict for check in checks) is Verdict.INCONCLUSIVE:
            causes, advice = self._undecided(dut, judged, searches, loop)
        return ToleranceResult(
            design=dut.design,
            checks=checks,
            masks=tuple(_against_mask(mask, points) for mask in self.loaded_masks),
            causes=causes,
            notes=tuple(notes),
            claim=claim,
            sensitivity=(*defects, *limits),
            advice=advice,
            eye_s=eye_s,
            points=points,
        )

    def _undecided(
        self, dut: Dut, judged: list["_Search"], searches: list["_Search"], loop: Check
    ) -> tuple[tuple[str, ...], dict[str, Any]]:
        """Why nothing fails and yet the run does not pass, and the settings that should decide it."""
        if not judged:
            cause = "The bench reached its own limit at every frequency before the device did."
            eye_s = _EYE_SEEN * max(search.largest_error_s for search in searches)
            clear = eye_s >= 2 * _least_eye_s(dut)
            return (cause,), {"eye_s": float(f"{eye_s:.2g}")} if clear else {}
        if loop.verdict is not Verdict.PASS and all(each.point.verdict is Verdict.PASS for each in judged):
            return (loop.detail,), {"range_hz": None} if self.range_hz else {}
        undecided = [search for search in judged if search.point.verdict is not Verdict.PASS]
        where = listed(with_unit(search.point.frequency_hz, "Hz") for search in undecided)
        if any(search.point.refused_pp_s > _BRACKET * search.point.tolerated_pp_s for search in undecided):
            cause = f"At {where} the search ran out of trials, or of finer tones."
        else:
            cause = f"Borderline: at {where} the limit is within its own uncertainty of the tolerance's edge."
        passed_hz = [search.point.frequency_hz for search in judged if search not in undecided]
        parts = np.split(
            passed_hz, np.searchsorted(passed_hz, [each.point.frequency_hz for each in undecided])
        )
        longest_hz = max(parts, key=len)
        return (cause,), {"range_hz": (float(longest_hz[0]), float(longest_hz[-1]))} if len(
            longest_hz
        ) > 1 else {}


def _search(
    session: BenchSession, sweep: Sweep, eye_s: float, offset: float, readings: int, name: str,
    frequency_hz: float, enough_s: float,
) -> list[Acquisition]:  # fmt: skip
    """Try tones of one frequency until the limit is bracketed, or a tone of `enough_s` is tolerated."""
    dut, source = session.dut, sweep.source
    acquisitions: list[Acquisition] = []
    ceilings_s = (
        sweep.largest_seen_s(frequency_hz),
        source.largest_tone_s(frequency_hz),
        source.largest_started_s(frequency_hz),
        enough_s,
    )
    step_s, ceiling = source.least_tone_s(frequency_hz), _CEILINGS[int(np.argmin(ceilings_s))]
    ceiling_s = max(min(ceilings_s), step_s)
    low_s, high_s = _expected_range_s(dut, source.monitor, dut.frequency_limit, frequency_hz, eye_s, offset)
    linear = False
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
        linear |= amplitude_s <= _unsaturated_s(dut, frequency_hz, offset) and not result.seen & _NONLINEAR
        # A linear loop's error says where the eye closes: try just short of there, then just past.
        closes_s = amplitude_s * min(eye_s / (result.peak_error_s or math.nan), 4)
        next_s = closes_s * _BRACKET ** (0.4 if good_s * _BRACKET**0.6 > closes_s else -0.4)
        if result.seen & _NONLINEAR or not good_s < next_s < bad_s:
            next_s = 2 * good_s if bad_s == math.inf else math.sqrt(good_s * bad_s) or bad_s / 2
    if not linear and step_s <= (small_s := min(source.largest_linear_s(frequency_hz), good_s / 2)) > 0:
        acquisitions.append(session.acquire(f"{name}-linear", partial(trial, amplitude_s=small_s)))
    return acquisitions


def _tolerated(trial: TonePair, eye_s: float) -> bool:
    return trial.peak_error_s <= eye_s and not trial.seen & NOT_FOLLOWING


def _least_eye_s(dut: Dut) -> float:
    return _LEAST_EYE_STEPS * dut.noise_s * math.sqrt(12)  # a step's rounding has an rms of 1 / sqrt(12)


def _release_error_s(dut: Dut) -> float:
    """The phase error at which the lock detector gives up lock."""
    return dut.design.config.lock.release * dut.design.hardware.scales.phase_s


def _unsaturated_s(dut: Dut, frequency_hz: float, offset: float, limit: float | None = None) -> float:
    """The largest tone that keeps the loop filter off its limit, less the oscillator's fractional offset."""
    return max((limit or dut.frequency_limit) - abs(offset), 0) / float(dut.tuning_per_s(frequency_hz))


def _expected_range_s(
    dut: Dut, monitor: InputMonitor, limit: float, frequency_hz: float, eye_s: float, offset: float
) -> tuple[float, float]:
    """The peak amplitude that a device surely tolerates, and that which it surely does not.

    A linear loop's error is A |1 - H|, so the eye closes at A = eye / |1 - H|. The frequency `limit` and the
    reference input's `monitor` may act before that.
    """
    rate, transfer = math.tau * frequency_hz, complex(dut.transfer(frequency_hz))
    slopes = [1.0]
    if curve := dut.detector_rad_per_s:  # a sine detector's gain falls as the error grows
        standing, angle = standing_angle(dut, offset), eye_s * curve
        slopes.append((math.sin(standing + angle) - math.sin(standing)) / angle)
    linear_s = [eye_s * abs(1 + slope * transfer / (1 - transfer)) for slope in slopes]
    low_s, high_s = min(linear_s), max(linear_s)
    if (unsaturated_s := _unsaturated_s(dut, frequency_hz, offset, limit)) < high_s:
        # Even if it slews at its limit throughout, the output moves only this far in a quarter of a cycle.
        slewed_s = limit / (4 * frequency_hz)
        low_s = min(
            low_s, max(unsaturated_s, eye_s - 2 * slewed_s)
        )  # twice, in case it slews for a whole cycle
        # Above the bandwidth the output's own movement may add to the error, and saturation takes that away.
        high_s = min(max(high_s, eye_s / max(1 - abs(transfer), _LEAST_UNFOLLOWED)), eye_s + slewed_s)
    window_s = monitor.window_s * float(dut.reference_hz) / rate
    low_s, high_s = min(low_s, (1 - _MONITOR_SLACK) * window_s), min(high_s, (1 + _MONITOR_SLACK) * window_s)
    if monitor.gate_s:
        # Over a gate of length G, the monitor sees a mean offset of at most 2 A |sin(π f G)| / G. How near
        # it comes to that depends on where its gates fall.
        seen = 2 * abs(math.sin(math.pi * frequency_hz * monitor.gate_s)) / monitor.gate_s + _GATE_LEAK * rate
        low_s = min(low_s, (1 - _MONITOR_SLACK) * max(monitor.accepted_offset - abs(offset), 0) / seen)
        if (
            frequency_hz * monitor.gate_s < _NEAR_CREST
        ):  # some gate falls within a tenth of a cycle of the crest
            high_s = min(high_s, _CREST_SLACK * max(monitor.rejected_offset - abs(offset), 0) / seen)
    return low_s, high_s


class _Search:
    """Judges the trials at one frequency. Amplitudes here are peak, and those of its `point` peak to peak."""

    def __init__(self, dut: Dut, acquisitions: list[Acquisition], eye_s: float) -> None:
        self._dut, self._eye_s, self._offset = dut, eye_s, acquisitions[0].facts["offset"]
        self._monitor = monitor_met(dut, acquisitions[0])
        self._tones = [ToneResponse(dut, each) for each in acquisitions]
        trials, size = [tone.pair for tone in self._tones], attrgetter("amplitude_s")
        self._frequency_hz = frequency_hz = trials[0].frequency_hz
        failing = (t for t in trials if t.peak_error_s > eye_s or t.seen & NOT_FOLLOWING or not t.followed)
        refused = min(failing, key=size, default=None)
        bad_s = refused.amplitude_s if refused else math.inf
        below = (trial for trial in trials if _tolerated(trial, eye_s) and trial.amplitude_s < bad_s)
        tolerated = max(below, key=size, default=None)
        good_s = tolerated.amplitude_s if tolerated else 0.0
        self.largest_error_s: float = tolerated.peak_error_s if tolerated else 0.0
        if tolerated and refused and bad_s > _BRACKET * good_s and not refused.seen & NOT_FOLLOWING:
            # The generator has no step in between, but a linear loop's errors say where the eye closes.
            closes_s = (t.amplitude_s * eye_s / (t.peak_error_s or math.nan) for t in (tolerated, refused))
            first_s, last_s = sorted(closes_s)
            if last_s < _BRACKET * first_s:
                good_s, bad_s = max(good_s, first_s), min(bad_s, last_s)
        if refused and not (refused.followed or refused.seen & NOT_FOLLOWING):
            limited_by, bad_s = (
                _End.COUNTER,
                math.inf,
            )  # the error is unknown, and may have been inside the eye
        elif not refused:
            limited_by = next(filter(None, (each.facts["ceiling"] for each in acquisitions)), _End.TRIALS)
        elif refused.seen & NOT_FOLLOWING:
            limited_by = _End.MONITOR
        elif refused.seen & Status.SATURATED:
            limited_by = _End.TUNING
        else:
            limited_by = _End.LOCK if eye_s >= _release_error_s(dut) else _End.EYE
        low_s, high_s = self._range_s(self._monitor, dut.frequency_limit)
        # A large swing moves the updates themselves. The second harmonic of that is followed less well.
        first, second = abs(1 - dut.transfer([frequency_hz, 2 * frequency_hz]))
        swing = math.tau * frequency_hz * min(high_s, bad_s)
        self.slack = (
            1 + _TOLERANCE + _PEAK_SIGMAS * dut.noise_s / eye_s + swing * (2 * second / first - 1) / 4
        )
        # Saturation or a dropped reference leaves no clean tone. The status shows those, with no uncertainty.
        linear = [t for t in (tolerated, refused) if t and t.followed and not t.seen & _NONLINEAR]
        self._margin = 1 + max((COVERAGE * trial.output.sigma_s / eye_s for trial in linear), default=0)
        self._allowed_s = low_s / self.slack, high_s * self.slack
        if self._allowed_s[0] <= good_s and bad_s <= self._allowed_s[1] and self._margin <= self.slack:
            verdict = Verdict.PASS
        elif bad_s * self._margin < self._allowed_s[0] or good_s / self._margin > self._allowed_s[1]:
            verdict = Verdict.FAIL
        else:
            verdict = Verdict.INCONCLUSIVE
        self.point = TolerancePoint(
            frequency_hz=frequency_hz,
            tolerated_pp_s=2 * good_s,
            refused_pp_s=2 * bad_s,
            expected_low_pp_s=2 * low_s,
            expected_high_pp_s=2 * high_s,
            limited_by=str(limited_by),
            verdict=verdict,
        )

    def _range_s(self, monitor: InputMonitor, limit: float) -> tuple[float, float]:
        return _expected_range_s(self._dut, monitor, limit, self._frequency_hz, self._eye_s, self._offset)

    @property
    def linear_tone(self) -> ToneResponse | None:
        """The trial that shows the linear loop's error best, if any shows it to half of the tolerance."""
        most_s = _unsaturated_s(self._dut, self._frequency_hz, self._offset)
        linear = [t for t in self._tones if t.pair.amplitude_s <= most_s and not t.pair.seen & _NONLINEAR]
        clear = [tone for tone in linear if tone.uncertainty < _TOLERANCE / 2 * abs(1 - tone.predicted)]
        return min(clear, key=attrgetter("uncertainty"), default=None)

    def fails(self, *, limit: float = 1.0, monitor: float = 1.0) -> bool:
        """Whether it would fail a device whose frequency limit and monitor were so many times as wide."""
        accepted, rejected = self._monitor.accepted_offset * monitor, self._monitor.rejected_offset * monitor
        changed = replace(self._monitor, accepted_offset=accepted, rejected_offset=rejected)
        low_s, high_s = self._range_s(changed, self._dut.frequency_limit * limit)
        unsure = _BRACKET * self._margin
        return high_s * unsure < self._allowed_s[0] or low_s / unsure > self._allowed_s[1]


def _error_of(tone: ToneResponse, transfer: complex) -> float:
    """By what share the phase error would exceed the prediction if the jitter transfer were this."""
    return abs(1 - transfer) / abs(1 - tone.predicted) - 1


def _error_verdict(tone: ToneResponse, transfer: complex) -> Verdict:
    uncertainty = tone.uncertainty / abs(1 - tone.predicted)
    return within(_error_of(tone, transfer), uncertainty, _TOLERANCE, fail_factor=FAIL_FACTOR)


def _loop_check(tones: list[ToneResponse], bandwidth: Defect) -> Check:
    verdict = Verdict.of_all(_error_verdict(tone, tone.measured) for tone in tones)
    if not tones or (verdict is not Verdict.FAIL and sensitivity.power_check(bandwidth)):
        return _LOOP_UNSEEN
    worst = max(tones, key=lambda tone: abs(_error_of(tone, tone.measured)))
    error, uncertainty = _error_of(worst, worst.measured), worst.uncertainty / abs(1 - worst.predicted)
    measured, allowed = (
        f"{100 * error:+z.2f} ± {max(100 * uncertainty, 0.01):.2f} %",
        f"± {100 * _TOLERANCE:g} %",
    )
    detail = (
        f"Below the limits, the phase error is furthest from the prediction at "
        f"{with_unit(worst.frequency_hz, 'Hz')}: {measured}, of {allowed} allowed."
    )
    return Check("the loop", verdict, detail, measured, "", allowed)


def _limit_defects(dut: Dut, judged: list[_Search]) -> Iterator[Defect]:
    """The least by which the frequency limit, and any monitor's tolerance, must be off either way to fail."""

    def caught(key: str, sign: int, size: float) -> bool:
        return any(search.fails(**{key: (1 + size) ** sign}) for search in judged)

    limits = [("frequency limit", "limit", dut.frequency_limit)]
    if dut.monitor.gate_s:
        limits.append(("reference tolerance", "monitor", dut.monitor.rejected_offset))
    for name, key, designed in limits:
        for way, sign, beyond in (("narrower", -1, "less"), ("wider", 1, "more")):
            size = rounded_up(sensitivity.least_caught(partial(caught, key, sign), largest=1e4))
            ppm = 1e6 * designed
            least = f"A {name} of {with_unit(ppm * (1 + size) ** sign, 'ppm')} or {beyond}"
            sentence = f"{least}, for the design's {with_unit(ppm, 'ppm')}."
            yield Defect(f"{way} {name}", size, sentence if size < math.inf else f"A {way} {name}.")


def _against_mask(mask: Mask, points: tuple[TolerancePoint, ...]) -> MaskResult:
    at_hz, low_s, high_s = np.array([(p.frequency_hz, p.tolerated_pp_s, p.refused_pp_s) for p in points]).T
    limit = mask.limit(Quantity.TOLERANCE)
    assert limit
    # Where the bench reached its own limit first, the DUT can be shown to meet the mask but not to miss it.
    high_s = np.where(np.isfinite(high_s), high_s, np.where(low_s >= limit.at(at_hz), low_s, np.nan))
    return judge_tolerance(mask, at_hz, (low_s + high_s) / 2, uncertainty_s=(high_s - low_s) / 2)


def _check_of(search: _Search) -> Check:
    point = search.point
    tolerated, refused = times_text(point.tolerated_pp_s, point.refused_pp_s)
    low, high = times_text(point.expected_low_pp_s, point.expected_high_pp_s)
    found = f"{tolerated} to {refused}" if point.refused_pp_s < math.inf else f"at least {tolerated}"
    expected = low if low == high else f"{low} to {high}"
    detail = f"{found} peak to peak, limited by {point.limited_by}; predicted {expected}."
    allowed = f"± {100 * (search.slack - 1):.1f} %"
    return Check(with_unit(point.frequency_hz, "Hz"), point.verdict, detail, found, expected, allowed)


def _causes_of(points: tuple[TolerancePoint, ...], tones: list[ToneResponse], loop: Check) -> tuple[str, ...]:
    failed = [point for point in points if point.verdict is Verdict.FAIL]
    causes = [cause for limit, cause in _CAUSES.items() if any(p.limited_by == limit for p in failed)]
    if loop.verdict is Verdict.FAIL:
        lowest = next(tone for tone in tones if _error_verdict(tone, tone.measured) is Verdict.FAIL)
        ratio = 1 + _error_of(lowest, lowest.measured)
        causes.append(
            f"The loop is {'narrower' if ratio > 1 else 'wider'} than designed, or of another shape: its "
            f"phase error is {ratio:.3g} times the prediction at {with_unit(lowest.frequency_hz, 'Hz')}. "
            "`measure transfer` fits its bandwidth."
        )
    return tuple(causes)
