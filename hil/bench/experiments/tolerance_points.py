"""The tolerance that a design predicts at one frequency, and the verdict on the trials there."""

import math
from dataclasses import dataclass

import numpy as np

from hil.bench.experiments.tones import COVERAGE, fit_pair
from hil.bench.results import Check
from hil.bench.takes import ASTRAY, OUTPUT, Take
from hil.bench.target import Target
from hil.common.units import with_unit
from hil.timing import Mask, MaskResult, Quantity, Verdict, judge_tolerance
from rtl.host.registers import Status

BRACKET = 1.02  # the search ends when the least amplitude that fails is this near the greatest that does not
_TOLERANCE = 0.025


@dataclass(frozen=True, kw_only=True)
class TolerancePoint:
    """Amplitudes are peak to peak, as the standards give them."""

    frequency_hz: float
    tolerated_pp_s: float
    refused_pp_s: float
    """The least amplitude that was too much. It is infinite if the bench could not reach one."""
    expected_low_pp_s: float
    expected_high_pp_s: float
    """The two differ where a rail or the frequency monitor may act before the eye closes."""
    limited_by: str
    verdict: Verdict


@dataclass(frozen=True)
class Trial:
    amplitude_s: float
    error_s: float
    doubt_s: float
    seen: int

    def tolerated(self, eye_s: float) -> bool:
        return self.error_s <= eye_s and not self.seen & ASTRAY

    @classmethod
    def of(cls, target: Target, take: Take) -> "Trial":
        pair, seen = fit_pair(target, take), take.span(OUTPUT).seen
        return cls(abs(pair.input.phasor), pair.peak_error_s, COVERAGE * pair.output.sigma_s, seen)


def release_error_s(target: Target) -> float:
    return target.design.config.lock.release * target.design.hardware.scales.phase_s


def expected_range_s(
    target: Target, frequency_hz: float, eye_s: float, *, offset: float, at_input: bool
) -> tuple[float, float]:
    """The peak amplitude that the design surely tolerates, and that which it surely does not."""
    rate, transfer = math.tau * frequency_hz, complex(target.transfer(frequency_hz))
    slopes = [1.0]
    if target.design.settings.loop.detector == "sine":  # its gain falls as the error grows
        slopes.append(float(np.sinc(2 * eye_s * float(target.output_hz))))
    linear_s = [eye_s * abs(1 + slope * transfer / (1 - transfer)) for slope in slopes]
    room = max(target.frequency_limit - abs(offset), 0)
    low_s = min(*linear_s, room / (rate * abs(transfer)))
    high_s = min(max(linear_s), eye_s + target.frequency_limit / (4 * frequency_hz))  # slewing all the time
    if at_input:
        window_s = target.window_s * float(target.reference_hz) / rate
        low_s, high_s = min(low_s, 0.9 * window_s), min(high_s, 1.1 * window_s)
    if at_input and target.gate_s:  # what it sees depends on where its gates fall, so only this much is sure
        seen = 2 * abs(math.sin(math.pi * frequency_hz * target.gate_s)) / target.gate_s + 1e-3 * rate
        low_s = min(low_s, 0.9 * max(target.accepted_offset - abs(offset), 0) / seen)
        if frequency_hz * target.gate_s < 0.2:  # some gate falls within a tenth of a cycle of the crest
            high_s = min(high_s, 1.3 * max(target.rejected_offset - abs(offset), 0) / seen)
    return low_s, high_s


def point_of(target: Target, takes: list[Take], eye_s: float) -> TolerancePoint:
    facts, trials = takes[0].facts, [Trial.of(target, take) for take in takes]
    frequency_hz = facts["frequency_hz"]
    refused = min(
        (trial for trial in trials if trial.error_s > eye_s or trial.seen & ASTRAY),
        key=lambda trial: trial.amplitude_s,
        default=None,
    )
    bad_s = refused.amplitude_s if refused else math.inf
    below = (trial for trial in trials if trial.tolerated(eye_s) and trial.amplitude_s < bad_s)
    tolerated = max(below, key=lambda trial: trial.amplitude_s, default=None)
    good_s = tolerated.amplitude_s if tolerated else 0.0
    if tolerated and refused and bad_s > BRACKET * good_s and not refused.seen & ASTRAY:
        # The generator has no step in between, but a linear loop's errors say where the eye closes.
        first_s, last_s = sorted(
            t.amplitude_s * eye_s / (t.error_s or math.nan) for t in (tolerated, refused)
        )
        if last_s < BRACKET * first_s:
            good_s, bad_s = max(good_s, first_s), min(bad_s, last_s)
    if not refused:
        limited_by = takes[-1].facts["ceiling"] or "the number of trials"
    elif refused.seen & ASTRAY:
        limited_by = "a rejected reference"
    elif refused.seen & Status.SATURATED:
        limited_by = "the tuning range"
    else:
        limited_by = "loss of lock" if eye_s >= release_error_s(target) else "the eye"
    low_s, high_s = expected_range_s(
        target, frequency_hz, eye_s, offset=facts["offset"], at_input="edge_s" not in facts
    )
    # A large swing moves the updates themselves. That makes a second harmonic, which is followed less well.
    first, second = abs(1 - target.transfer([frequency_hz, 2 * frequency_hz]))
    swing = math.tau * frequency_hz * min(high_s, bad_s)
    slack = 1 + _TOLERANCE + 4 * target.noise_s / eye_s + swing * (2 * second / first - 1) / 4
    # A rail or a dropped reference leaves no tone to fit, and is known from the status instead.
    linear = [t for t in (tolerated, refused) if t and not t.seen & (ASTRAY | Status.SATURATED)]
    doubt = 1 + max((trial.doubt_s / eye_s for trial in linear), default=0)
    if low_s / slack <= good_s and bad_s <= high_s * slack and doubt <= slack:
        verdict = Verdict.PASS
    elif bad_s * doubt < low_s / slack or good_s / doubt > high_s * slack:
        verdict = Verdict.FAIL
    else:
        verdict = Verdict.INCONCLUSIVE
    return TolerancePoint(
        frequency_hz=frequency_hz,
        tolerated_pp_s=2 * good_s,
        refused_pp_s=2 * bad_s,
        expected_low_pp_s=2 * low_s,
        expected_high_pp_s=2 * high_s,
        limited_by=limited_by,
        verdict=verdict,
    )


def against_mask(mask: Mask, points: tuple[TolerancePoint, ...]) -> MaskResult:
    at_hz, low_s, high_s = np.array([(p.frequency_hz, p.tolerated_pp_s, p.refused_pp_s) for p in points]).T
    limit = mask.limit(Quantity.TOLERANCE)
    assert limit
    # Where the bench gave out first, the device may meet the mask, but cannot be said to miss it.
    high_s = np.where(np.isfinite(high_s), high_s, np.where(low_s >= limit.at(at_hz), low_s, np.nan))
    return judge_tolerance(mask, at_hz, (low_s + high_s) / 2, uncertainty_s=(high_s - low_s) / 2)


def check_of(point: TolerancePoint) -> Check:
    tolerated, refused, low, high = (
        with_unit(value_s, "s")
        for value_s in (
            point.tolerated_pp_s,
            point.refused_pp_s,
            point.expected_low_pp_s,
            point.expected_high_pp_s,
        )
    )
    found = f"{tolerated} to {refused}" if point.refused_pp_s < math.inf else f"at least {tolerated}"
    expected = low if low == high else f"{low} to {high}"
    detail = f"{found} peak to peak, limited by {point.limited_by}; predicted {expected}."
    return Check(with_unit(point.frequency_hz, "Hz"), point.verdict, detail)


def causes_of(points: tuple[TolerancePoint, ...]) -> tuple[str, ...]:
    failed = [point for point in points if point.verdict is Verdict.FAIL]
    limits = {point.limited_by for point in failed}
    causes = []
    if "a rejected reference" in limits:
        causes.append(
            "No lock: the board rejects the reference sooner than designed. Check its [references]."
        )
    if "the tuning range" in limits:
        causes.append(
            "Saturation: the tuning range is not the design's, or the oscillator is far off frequency."
        )
    if failed and not causes:
        ratio = failed[0].tolerated_pp_s / failed[0].expected_high_pp_s
        causes.append(
            f"The loop is {'wider' if ratio > 1 else 'narrower'} than designed: it tolerates "
            f"{ratio:.3g} times the prediction at {with_unit(failed[0].frequency_hz, 'Hz')}. "
            "`measure transfer` fits its bandwidth."
        )
    return tuple(causes)
