"""The jitter transfer H, and the error function 1 - H. `estimation.response` has each tone's uncertainty."""

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from hil.bench.acquisition import OUTPUT, Acquisition, Recorder
from hil.bench.benchfile import Bench
from hil.bench.board import NOT_FOLLOWING
from hil.bench.dut import Dut
from hil.bench.errors import BenchError, require_range
from hil.bench.estimation import sensitivity
from hil.bench.estimation.loop_fit import LoopFit, fit_transfer
from hil.bench.estimation.response import DB_PER_NEPER, FAIL_FACTOR, ToneResponse
from hil.bench.estimation.rounding import rounding_bias
from hil.bench.estimation.sine_fit import BEND_LEFT, COVERAGE, TonePair, most_bent_s
from hil.bench.experiments.base import AdvisedRefusal, Experiment, ExperimentPlan
from hil.bench.experiments.sweep import FEWEST_READINGS, Sweep, check_sweep, plan_sweep
from hil.bench.results import Check, Result, within
from hil.bench.session import BenchSession
from hil.bench.stimulus import note_offset
from hil.common.units import listed, rounded_up, with_unit
from hil.theory import Loop
from hil.timing import Quantity, Verdict, judge_transfer
from rtl import Status

FLOOR = 0.1
"""Below this gain the tolerance stops shrinking with the response, since the noise does not shrink either."""
_WIDEST_DB = 6.0  # the widest tolerance that can be asked for: a factor of two
_DEGREES_PER_DB = 10  # a circle of 1 dB about the prediction spans 6.6°, and a cable's delay adds to that
_AIM = 12  # each tone is planned for a standard uncertainty this many times below the tolerance
# A point passes if its error and its uncertainty add up to less than the tolerance. Errors are seldom beyond
# two thirds of an uncertainty that is mostly a bound, so a tone can be decided if that is below this share.
_DECIDABLE = 0.6
_AMPLE = 2000  # a response this many times the noise is large enough; a larger tone gains nothing
_DEAD_STEPS = 20  # rounding adds 0.4 / 20^1.5, or 0.04 dB, to an undithered response of this many steps
_BUNCHED = 0.1  # readings that bunch by less leave under a tenth of that
_MISSING = 0.1  # an input below this share of what was set is no tone; a deviation mistaken by two gives 0.5
_NEAR_LIMIT = 0.9  # tones are planned for 40 % of the limit, so a swing beyond this share is saturation
_BY_NOISE = "the largest tone that the loop and the counter can follow is too near the noise"
_BY_ROUNDING = "the largest tone that the loop can follow spans too few steps of its resolution"
_BY_SAMPLING = "the response depends on where the counter's readings fall between two updates"


@dataclass(frozen=True, kw_only=True)
class TransferPoint:
    """The measured response at one frequency, beside the prediction.

    Attributes
    ----------
    frequency_hz
        The tone's frequency.
    amplitude_s
        The input's peak time error.
    gain_db, phase_deg
        The measured response. The phase is NaN for an external PLL, whose input cannot be read.
    expected_gain_db, expected_phase_deg
        The prediction.
    uncertainty_db, uncertainty_deg
        The measurement's uncertainty at 95 %.
    tolerance_db, tolerance_deg
        How far it may lie from the prediction.
    verdict
        Of the gain and the phase together.
    """

    frequency_hz: float
    amplitude_s: float
    gain_db: float
    phase_deg: float
    expected_gain_db: float
    expected_phase_deg: float
    uncertainty_db: float
    uncertainty_deg: float
    tolerance_db: float
    tolerance_deg: float
    verdict: Verdict


@dataclass(frozen=True, eq=False, kw_only=True)
class TransferResult(Result):
    """The outcome of `Transfer`.

    Attributes
    ----------
    points
        One for each tone, from the lowest frequency up.
    fit
        The loop that best explains them; None with fewer than four points, or if no working loop does.
    """

    experiment = "transfer"
    points: tuple[TransferPoint, ...] = ()
    fit: LoopFit | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class ErrorFunctionResult(TransferResult):
    """The outcome of `ErrorFunction`. Its points hold 1 - H, and its fit is that of H."""

    experiment = "error"


T = TypeVar("T", bound=TransferResult)


@dataclass(frozen=True)
class _PlannedTone:
    frequency_hz: float
    amplitude_s: float
    readings: int
    uncertainty: float
    """What is expected at 95 %, as a share of the input."""
    limited_by: str
    """The larger part of that uncertainty, as the end of a sentence."""


@dataclass(frozen=True, kw_only=True)
class _Response(Experiment[T]):
    """What `Transfer` and `ErrorFunction` share. They differ in which function of H they judge."""

    range_hz: tuple[float, float] | None = None
    points_per_decade: float = 6
    amplitude_s: float | None = None
    tolerance_db: float | None = None

    assumes_linear_loop = True

    def __post_init__(self) -> None:
        check_sweep(self.range_hz, self.points_per_decade)
        require_range("The amplitude in seconds", self.amplitude_s, 1e-12, 1e3)
        require_range("The tolerance in dB", self.tolerance_db, 1e-4, _WIDEST_DB)

    @staticmethod
    def _response(transfer: complex) -> complex:
        return transfer

    def _tolerance_db(self, dut: Dut) -> float:
        return self.tolerance_db or dut.gain_tolerance_db

    def _allowed(self, dut: Dut, frequency_hz: float) -> float:
        """The tolerance as a share of the input."""
        gain = abs(self._response(complex(dut.transfer(frequency_hz))))
        return max(gain, FLOOR) * self._tolerance_db(dut) / DB_PER_NEPER

    def plan(self, dut: Dut, bench: Bench) -> ExperimentPlan:
        self.require_generator(bench)
        response = np.vectorize(lambda hz: self._response(complex(dut.transfer(hz))))
        sweep = plan_sweep(dut, bench, self.range_hz, self.points_per_decade, response)
        tones, notes = self._decidable(dut, [self._size(sweep, hz) for hz in sweep.frequencies_hz])
        lowest_hz = tones[0].frequency_hz
        self._require_room(4 / lowest_hz, sweep.rate_hz, remedy="Give a --range that starts higher.")

        def run(session: BenchSession) -> list[Acquisition]:
            note = note_offset(session)
            return [
                self._acquire(session, sweep, f"tone-{n:02}", tone, note) for n, tone in enumerate(tones, 1)
            ]

        duration_s = sum(sweep.duration_s(tone.frequency_hz, tone.readings) for tone in tones)
        return ExperimentPlan(sweep.rate_hz, duration_s, run, sweep.notes + notes)

    def _size(self, sweep: Sweep, frequency_hz: float) -> _PlannedTone:
        """A tone's amplitude, and how many readings bring its uncertainty well inside the tolerance."""
        source, dut = sweep.source, sweep.source.dut
        least_s, most_s = source.least_tone_s(frequency_hz), source.largest_tone_s(frequency_hz)
        transfer, seen_s = complex(dut.transfer(frequency_hz)), sweep.largest_seen_s(frequency_hz)
        gain = abs(self._response(transfer))
        wanted_s = max(_AMPLE * dut.most_noise_s / gain, 0.002 / float(dut.reference_hz), least_s)
        amplitude_s = self.amplitude_s or min(wanted_s, source.largest_linear_s(frequency_hz), seen_s, most_s)
        asked = f"At {with_unit(frequency_hz, 'Hz')} the tone is to be {with_unit(amplitude_s, 's')}"
        if not least_s <= amplitude_s <= most_s:
            raise BenchError(
                f"{asked}, and the generator makes from {with_unit(least_s, 's')} to "
                f"{with_unit(most_s, 's')}. Give another --range or --amplitude."
            )
        if amplitude_s > seen_s:
            raise BenchError(
                f"{asked}, but the readings wrap around, and can follow only {with_unit(seen_s, 's')}. "
                "Give a smaller --amplitude, or leave it out."
            )
        fewest = min(sweep.most_readings // 200, math.ceil(5 * sweep.rate_hz / dut.bandwidth_hz))
        if amplitude_s * gain < _AMPLE * dut.noise_s / 4:
            fewest *= 4  # a longer record tells a small tone from the spurs that rounding makes
        # A sine fit to n readings with white noise has a standard uncertainty of noise sqrt(2 / n).
        needed = math.ceil(2 * (_AIM * dut.noise_s / amplitude_s / self._allowed(dut, frequency_hz)) ** 2)
        readings = min(max(needed, fewest, FEWEST_READINGS), sweep.most_readings)
        bias = rounding_bias(
            dut, frequency_hz, amplitude_s, transfer, undithered=0, by_register=source.in_register
        )
        if dut.has_nco:
            left = 1 if dut.output_hz % sweep.rate_hz else BEND_LEFT
            bias += left * most_bent_s(dut, amplitude_s * abs(transfer)) / amplitude_s
        noise = COVERAGE * dut.noise_s / amplitude_s * math.sqrt(2 / readings)
        sampling = abs(transfer) * dut.distortion(
            frequency_hz, amplitude_s, transfer, aligned=dut.place_is_known
        )
        _, limited_by = max((noise, _BY_NOISE), (bias, _BY_ROUNDING), (sampling, _BY_SAMPLING))
        uncertainty = math.hypot(noise, bias + sampling)
        return _PlannedTone(frequency_hz, amplitude_s, readings, uncertainty, limited_by)

    def _decidable(self, dut: Dut, tones: list[_PlannedTone]) -> tuple[list[_PlannedTone], tuple[str, ...]]:
        """Leave out the default tones that could not be decided, and refuse if the rest show too little."""
        needs = [tone.uncertainty / _DECIDABLE / self._allowed(dut, tone.frequency_hz) for tone in tones]
        if self.amplitude_s or self.range_hz or max(needs) <= 1:
            return tones, ()
        kept = [tone for tone, need in zip(tones, needs, strict=True) if need <= 1]
        # The loop shows best about its bandwidth. Without the tone nearest to that, little is judged.
        near = int(np.argmin([abs(math.log(tone.frequency_hz / dut.bandwidth_hz)) for tone in tones]))
        if needs[near] > 1:
            reason = (
                f"Near its bandwidth {dut.design.name} cannot be judged to {self._tolerance_db(dut):g} dB, "
                f"as {tones[near].limited_by}."
            )
            # A wider tolerance is planned with fewer readings, whose noise takes its own share of it.
            needed = needs[near] / math.sqrt(1 - (COVERAGE / _AIM / _DECIDABLE) ** 2)
            if (needed_db := rounded_up(self._tolerance_db(dut) * needed)) > _WIDEST_DB:
                raise BenchError(f"{reason} Use a narrower loop, a wider frequency limit or a faster clock.")
            raise AdvisedRefusal(reason, {"tolerance_db": needed_db})
        why = tones[int(np.argmax(needs))].limited_by
        left_out = listed(with_unit(tone.frequency_hz, "Hz") for tone in tones if tone not in kept)
        return kept, (f"The sweep leaves out {left_out}, where {why}. A wider --tolerance takes more in.",)

    def _acquire(
        self,
        session: BenchSession,
        sweep: Sweep,
        name: str,
        tone: _PlannedTone,
        note: Callable[[Recorder], None],
    ) -> Acquisition:
        """Record a tone, and record it for longer if the output proves much noisier than planned."""

        def acquire(name: str, readings: int) -> Acquisition:
            def procedure(recorder: Recorder) -> None:
                note(recorder)
                sweep.procedure(session, tone.frequency_hz, tone.amplitude_s, readings)(recorder)

            return session.acquire(
                name, procedure, invalid=lambda made: made.span(OUTPUT).seen & NOT_FOLLOWING
            )

        first, dut = acquire(name, tone.readings), session.dut
        output = first.span(OUTPUT)
        aim_s = tone.amplitude_s * self._allowed(dut, tone.frequency_hz) / _AIM
        excess = TonePair(dut, first).output.sigma_s / aim_s
        linear = not output.seen & (NOT_FOLLOWING | Status.SATURATED)
        if excess > 2 and 4 * output.slots <= sweep.most_readings and linear:
            longer = math.ceil(output.slots * min(excess, 8) ** 2)
            return acquire(f"{name}-longer", min(longer, sweep.most_readings))
        return first

    def judge(self, dut: Dut, acquisitions: list[Acquisition]) -> T:
        tones = [ToneResponse(dut, acquisition) for acquisition in acquisitions]
        frequency_hz, phased = np.array([tone.frequency_hz for tone in tones]), tones[0].pair.phased
        measured, expected = np.array([(tone.measured, tone.predicted) for tone in tones]).T
        points = tuple(self._point(dut, tone) for tone in tones)
        scale = np.array([max(abs(self._response(tone.predicted)), FLOOR) for tone in tones])
        fit = fit_transfer(dut, frequency_hz, measured, expected, scale, phased=phased)
        masks = tuple(
            judge_transfer(
                mask,
                frequency_hz,
                [point.gain_db for point in points],
                uncertainty_db=[point.uncertainty_db for point in points],
                bandwidth_hz=fit.bandwidth_hz if fit else None,
                bandwidth_uncertainty_hz=fit.bandwidth_uncertainty_hz if fit else 0.0,
            )
            for mask in self.loaded_masks
        )

        def fails(loop: Loop) -> bool:
            return any(self._verdict(dut, tone, tone.of_loop(loop)) is Verdict.FAIL for tone in tones)

        defects = sensitivity.loop_defects(dut, fails)
        unseen = (sensitivity.LIMITS_UNSEEN, *([] if phased else [sensitivity.DELAY_UNSEEN]))
        checks, causes = tuple(map(_check_of, points)), _faults(dut, tones, points)
        advice: dict[str, Any] = {}
        verdict = Verdict.of_all(point.verdict for point in points)
        if verdict is Verdict.FAIL and fit:
            causes.append(fit.summary if causes else fit.cause)
        elif verdict is Verdict.INCONCLUSIVE:
            cause, advice = self._undecided(dut, tones, points, fit, at_fault=bool(causes))
            causes = causes or [cause]
        elif verdict is Verdict.PASS and (weak := sensitivity.power_check(defects[0])):
            checks, causes = checks + weak, [weak[0].detail]
            settings = ("range_hz", "amplitude_s", "tolerance_db")
            advice = {name: None for name in settings if getattr(self, name)}
        return self.result_type(  # type: ignore[return-value, call-arg]
            design=dut.design,
            checks=checks,
            masks=masks,
            causes=tuple(causes),
            claim=_claim_of(dut, points, phased=phased),
            sensitivity=defects + unseen,
            advice=advice,
            points=points,
            fit=fit,
        )

    def _tolerance_at_db(self, dut: Dut, tone: ToneResponse) -> float:
        return self._tolerance_db(dut) * max(1, FLOOR / abs(self._response(tone.predicted)))

    def _compared(self, dut: Dut, tone: ToneResponse, transfer: complex) -> list[tuple[float, float, float]]:
        """The error, uncertainty and tolerance of the gain if H was this, and then any of the phase."""
        measured, expected = self._response(transfer), self._response(tone.predicted)
        ratio, tolerance_db = measured / expected, self._tolerance_at_db(dut, tone)
        # The gain is judged as a ratio to the prediction, and not in dB. A tone that is missing from the
        # output then fails, although its uncertainty in dB is enormous.
        most = math.exp(min(tolerance_db / DB_PER_NEPER, 100))
        compared = [
            (abs(ratio) - (most + 1 / most) / 2, tone.uncertainty / abs(expected), (most - 1 / most) / 2)
        ]
        if tone.pair.phased:
            uncertainty_deg = min(math.degrees(tone.uncertainty / max(abs(measured), 1e-15)), 180)
            compared.append(
                (math.degrees(cmath.phase(ratio)), uncertainty_deg, _DEGREES_PER_DB * tolerance_db)
            )
        return compared

    def _verdict(self, dut: Dut, tone: ToneResponse, transfer: complex) -> Verdict:
        compared = self._compared(dut, tone, transfer)
        return Verdict.of_all(within(*each, fail_factor=FAIL_FACTOR) for each in compared)

    def _point(self, dut: Dut, tone: ToneResponse) -> TransferPoint:
        size, expected = max(abs(self._response(tone.measured)), 1e-15), self._response(tone.predicted)
        tolerance_db, expected_deg = self._tolerance_at_db(dut, tone), math.degrees(cmath.phase(expected))
        _, *phase = self._compared(dut, tone, tone.measured)
        error_deg, uncertainty_deg = phase[0][:2] if phase else (math.nan, math.nan)
        return TransferPoint(
            frequency_hz=tone.frequency_hz,
            amplitude_s=tone.pair.amplitude_s,
            gain_db=DB_PER_NEPER * math.log(size),
            phase_deg=expected_deg + error_deg,
            expected_gain_db=DB_PER_NEPER * math.log(abs(expected)),
            expected_phase_deg=expected_deg,
            uncertainty_db=DB_PER_NEPER * math.log1p(tone.uncertainty / size),
            uncertainty_deg=uncertainty_deg,
            tolerance_db=tolerance_db,
            tolerance_deg=_DEGREES_PER_DB * tolerance_db,
            verdict=self._verdict(dut, tone, tone.measured),
        )

    def _undecided(
        self, dut: Dut, tones: list[ToneResponse], points: tuple[TransferPoint, ...], fit: LoopFit | None,
        *, at_fault: bool,
    ) -> tuple[str, dict[str, Any]]:  # fmt: skip
        """Why no point fails and yet some do not pass, and the settings that should decide them."""
        undecided = [
            tone for tone, point in zip(tones, points, strict=True) if point.verdict is not Verdict.PASS
        ]
        # Each error and its uncertainty, as shares of the tolerance.
        errors, uncertainties = np.array(
            [
                (abs(error) / tolerance, uncertainty / tolerance)
                for tone in undecided
                for error, uncertainty, tolerance in self._compared(dut, tone, tone.measured)
            ]
        ).T
        if borderline := bool(np.any((errors > FAIL_FACTOR * uncertainties) & (errors + uncertainties > 1))):
            cause = "Borderline: the device does differ from the design, by about as much as the tolerance."
            cause += f" {fit.summary}" if fit else ""
        elif sum(tone.bias > tone.noise for tone in undecided) > len(undecided) / 2:
            cause = "Rounding: the loop's steps in time could bias these tones by as much as the tolerance."
        else:
            cause = "Noise: the uncertainty reaches past the tolerance."
        if self.amplitude_s and not borderline:
            return cause, {"amplitude_s": None}
        # A run is planned for a sigma of its tolerance over _AIM, so its bars and its errors take up to six
        # of those. A tone that cannot be made that quiet keeps its bars, and errs by up to twice as much.
        needed = float(np.maximum(errors / (1 - 6 / _AIM), (1 + FAIL_FACTOR) * uncertainties).max())
        needed_db = rounded_up(needed * self._tolerance_db(dut))
        return cause, {"tolerance_db": needed_db} if needed_db <= _WIDEST_DB and not at_fault else {}


@dataclass(frozen=True, kw_only=True)
class Transfer(_Response[TransferResult]):
    """Sweep sinusoidal jitter, and judge the output's gain and phase against the design's.

    Parameters
    ----------
    range_hz
        The lowest and the highest tone. By default, from a thirtieth of the bandwidth to thirty times it.
    points_per_decade
        How many tones to a decade of frequency.
    amplitude_s
        The input's peak time error. By default each tone is sized to keep the loop linear.
    tolerance_db
        The error allowed in gain: by default 0.05, or 0.25 for an external PLL. The phase may be off by
        10 degrees for each dB.
    masks
        Names of built-in masks, or paths of mask files, that limit the gain or the bandwidth.

    Raises
    ------
    BenchError
        If a setting is out of range.
    """

    result_type = TransferResult
    mask_quantities = (Quantity.GAIN, Quantity.MIN_BANDWIDTH, Quantity.MAX_BANDWIDTH)


@dataclass(frozen=True, kw_only=True)
class ErrorFunction(_Response[ErrorFunctionResult]):
    """Sweep sinusoidal jitter, and judge what the output fails to follow: 1 - H. It needs a pllbench board.

    Parameters
    ----------
    range_hz
        The lowest and the highest tone. By default, from a thirtieth of the bandwidth to thirty times it.
    points_per_decade
        How many tones to a decade of frequency.
    amplitude_s
        The input's peak time error. By default each tone is sized to keep the loop linear.
    tolerance_db
        The error allowed in gain: by default 0.05, or 0.25 for an external PLL. The phase may be off by
        10 degrees for each dB.
    masks
        Must be empty, since no mask applies.

    Raises
    ------
    BenchError
        If a setting is out of range.
    """

    result_type = ErrorFunctionResult

    @staticmethod
    def _response(transfer: complex) -> complex:
        return 1 - transfer

    def plan(self, dut: Dut, bench: Bench) -> ExperimentPlan:
        self.require_board(dut, "whose bypass gives the input's phase")
        return super().plan(dut, bench)


def _check_of(point: TransferPoint) -> Check:
    name = with_unit(point.frequency_hz, "Hz")
    bar_db, bar_deg = max(point.uncertainty_db, 0.001), max(point.uncertainty_deg, 0.01)  # never "± 0"
    measured = f"{point.gain_db:z.3f} ± {bar_db:.3f} dB"
    rows = [(measured, f"{point.expected_gain_db:z.3f} dB", f"± {point.tolerance_db:.3f} dB")]
    if not math.isnan(point.phase_deg):
        measured = f"{point.phase_deg:z.2f} ± {bar_deg:.2f}°"
        rows.append((measured, f"{point.expected_phase_deg:z.2f}°", f"± {point.tolerance_deg:.2f}°"))
    detail = "; ".join(f"{found} against {due.rstrip(' dB°')} {allowed}" for found, due, allowed in rows)
    return Check(name, point.verdict, f"{detail}.", *map(", ".join, zip(*rows, strict=True)))


def _claim_of(dut: Dut, points: tuple[TransferPoint, ...], *, phased: bool) -> str:
    claim = f"All {len(points)} points agree with the {dut.loop_name} loop."
    if strong := [point for point in points if point.expected_gain_db > DB_PER_NEPER * math.log(FLOOR)]:
        worst = f"{max(abs(point.gain_db - point.expected_gain_db) for point in strong):.4f} dB"
        if phased:
            worst += f" and {max(abs(point.phase_deg - point.expected_phase_deg) for point in strong):.3f}°"
        claim += f" Above -20 dB they are within {worst} of it."
    return claim


def _faults(dut: Dut, tones: list[ToneResponse], points: tuple[TransferPoint, ...]) -> list[str]:
    """What went wrong on the bench during the tones that did not pass."""
    unpassed = [tone for tone, point in zip(tones, points, strict=True) if point.verdict is not Verdict.PASS]
    if not (pairs := [tone.pair for tone in unpassed]):
        return []
    seen = int(np.bitwise_or.reduce([pair.seen for pair in pairs]))
    smallest_s = min(tone.pair.amplitude_s * abs(tone.predicted) for tone in unpassed)
    causes = []
    if any(pair.amplitude_s < _MISSING * pair.asked_s for pair in pairs):
        causes.append("No tone at the input: check that channel 1, and not channel 2, feeds the reference.")
    elif smallest_s < _DEAD_STEPS * dut.output_resolution_s and max(p.undithered for p in pairs) > _BUNCHED:
        causes.append(
            f"Dead zone: a response of {with_unit(smallest_s, 's')} is lost in the steps of the "
            f"{with_unit(dut.output_resolution_s, 's')} clock, which stands still beside the reference. "
            "Use a larger tone, or an oscillator a few ppm off."
        )
    if seen & NOT_FOLLOWING:
        causes.append("No lock: the board dropped the reference during a tone. Use a smaller one.")
    swings = [math.tau * pair.frequency_hz * abs(pair.output.phasor) for pair in pairs]
    if seen & Status.SATURATED or any(swing > _NEAR_LIMIT * dut.frequency_limit for swing in swings):
        causes.append("Saturation: the tuning word reached its limit. Use a smaller tone.")
    if not all(pair.followed for pair in pairs):
        causes.append(
            "Wrapped readings: the output moved by more than its period between readings, and not as a sine. "
            "Use a smaller tone."
        )
    return causes
