"""The jitter transfer H, and the error function 1 - H.

At each tone, H is the output's phasor over the input's. Its uncertainty at 95 %, as a share of the input, is
::

    U = hypot(COVERAGE hypot(sigma_out, |H| sigma_in) / A, distortion |H| + rounding bias)

where A is the input's amplitude and the sigmas come from the two sine fits. The second part bounds what the
linear prediction leaves out. U is a radius in the complex plane, so it serves for both gain and phase.
"""

import cmath
import math
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from hil.bench.acquisition import OUTPUT, Acquisition
from hil.bench.benchfile import Bench
from hil.bench.board import NOT_FOLLOWING
from hil.bench.dut import Dut
from hil.bench.errors import BenchError, require_range
from hil.bench.estimation.loop_fit import LoopFit, fit_transfer
from hil.bench.estimation.sine_fit import COVERAGE, TonePair, rounding_bias
from hil.bench.experiments.base import Experiment, ExperimentPlan
from hil.bench.experiments.sweep import FEWEST_READINGS, Sweep, check_sweep, plan_sweep
from hil.bench.results import Check, Result, within
from hil.bench.session import BenchSession
from hil.common.units import with_unit
from hil.timing import Quantity, Verdict, judge_transfer
from rtl import Status

_DB_PER_NEPER = 20 / math.log(10)
_FLOOR = 0.1  # below this gain, the tolerance stops shrinking with the response
_DEGREES_PER_DB = 10
_FAIL_FACTOR = 2  # among dozens of points, some lie outside their 95 % bars by chance
_AIM = 12  # each tone is planned for a standard uncertainty this many times below the tolerance
_AMPLE = 2000  # a response this many times the noise is large enough; a larger tone gains nothing
_DEAD_STEPS = 20  # a response of fewer steps of the output's resolution can be lost in a dead zone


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
_PlannedTone = tuple[float, float, int]  # the frequency, the amplitude and the number of readings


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
        require_range("The tolerance in dB", self.tolerance_db, 1e-4, 6)

    @staticmethod
    def _response(transfer: complex) -> complex:
        return transfer

    def _tolerance_db(self, dut: Dut) -> float:
        return self.tolerance_db or dut.gain_tolerance_db

    def plan(self, dut: Dut, bench: Bench) -> ExperimentPlan:
        self.require_generator(bench)
        response = np.vectorize(lambda hz: self._response(complex(dut.transfer(hz))))
        sweep = plan_sweep(dut, bench, self.range_hz, self.points_per_decade, response)
        tones = [(hz, *self._size(sweep, hz)) for hz in sweep.frequencies_hz]
        self._require_room(4 / tones[0][0], sweep.rate_hz, remedy="Give a --range that starts higher.")

        def run(session: BenchSession) -> list[Acquisition]:
            return [self._acquire(session, sweep, f"tone-{n:02}", tone) for n, tone in enumerate(tones, 1)]

        duration_s = sum(sweep.duration_s(hz, readings) for hz, _, readings in tones)
        return ExperimentPlan(sweep.rate_hz, duration_s, run, sweep.notes)

    def _aim(self, dut: Dut, frequency_hz: float) -> float:
        """The standard uncertainty to plan for, as a share of the input."""
        gain = abs(self._response(complex(dut.transfer(frequency_hz))))
        return max(gain, _FLOOR) * self._tolerance_db(dut) / _DB_PER_NEPER / _AIM

    def _size(self, sweep: Sweep, frequency_hz: float) -> tuple[float, int]:
        """A tone's amplitude, and how many readings bring its uncertainty well inside the tolerance."""
        source, dut = sweep.source, sweep.source.dut
        least_s, most_s = source.least_tone_s(frequency_hz), source.largest_tone_s(frequency_hz)
        gain = abs(self._response(complex(dut.transfer(frequency_hz))))
        wanted_s = max(_AMPLE * dut.most_noise_s / gain, 0.002 / float(dut.reference_hz), least_s)
        usable_s = min(source.largest_linear_s(frequency_hz), sweep.largest_seen_s(frequency_hz), most_s)
        amplitude_s = self.amplitude_s or min(wanted_s, usable_s)
        if not least_s <= amplitude_s <= most_s:
            raise BenchError(
                f"At {with_unit(frequency_hz, 'Hz')} the tone is to be {with_unit(amplitude_s, 's')}, and "
                f"the generator makes from {with_unit(least_s, 's')} to {with_unit(most_s, 's')}. "
                "Give another --range or --amplitude."
            )
        fewest = min(sweep.most_readings // 200, math.ceil(5 * sweep.rate_hz / dut.bandwidth_hz))
        if amplitude_s * gain < _AMPLE * dut.noise_s / 4:
            fewest *= 4  # a longer record tells a small tone from the spurs that rounding makes
        # A sine fit to n readings with white noise has a standard uncertainty of noise sqrt(2 / n).
        needed = math.ceil(2 * (dut.noise_s / amplitude_s / self._aim(dut, frequency_hz)) ** 2)
        return amplitude_s, min(max(needed, fewest, FEWEST_READINGS), sweep.most_readings)

    def _acquire(self, session: BenchSession, sweep: Sweep, name: str, tone: _PlannedTone) -> Acquisition:
        """Record a tone, and record it for longer if the output proves much noisier than planned."""
        frequency_hz, amplitude_s, readings = tone

        def acquire(name: str, readings: int) -> Acquisition:
            procedure = sweep.procedure(session, frequency_hz, amplitude_s, readings)
            return session.acquire(
                name, procedure, invalid=lambda made: made.span(OUTPUT).seen & NOT_FOLLOWING
            )

        first, dut = acquire(name, readings), session.dut
        output = first.span(OUTPUT)
        excess = TonePair(dut, first).output.sigma_s / amplitude_s / self._aim(dut, frequency_hz)
        linear = not output.seen & (NOT_FOLLOWING | Status.SATURATED)
        if excess > 2 and 4 * output.slots <= sweep.most_readings and linear:
            longer = math.ceil(output.slots * min(excess, 8) ** 2)
            return acquire(f"{name}-longer", min(longer, sweep.most_readings))
        return first

    def judge(self, dut: Dut, acquisitions: list[Acquisition]) -> T:
        pairs = [TonePair(dut, acquisition) for acquisition in acquisitions]
        frequency_hz, phased = np.array([pair.frequency_hz for pair in pairs]), pairs[0].phased
        with np.errstate(all="ignore"):
            measured = np.array([p.output.phasor for p in pairs]) / np.array([p.input.phasor for p in pairs])
        expected = np.array([dut.transfer(p.frequency_hz, after_edge_s=p.after_edge_s or 0.0) for p in pairs])
        points = tuple(map(partial(self._point, dut), pairs, measured.tolist(), expected.tolist()))
        scale = np.array([max(abs(self._response(gain)), _FLOOR) for gain in expected.tolist()])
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
        return self.result_type(  # type: ignore[return-value, call-arg]
            design=dut.design,
            checks=tuple(map(_check_of, points)),
            masks=masks,
            causes=_causes_of(dut, list(zip(pairs, points, strict=True)), fit),
            claim=_claim_of(dut, points, phased=phased),
            points=points,
            fit=fit,
        )

    def _point(self, dut: Dut, pair: TonePair, transfer: complex, predicted: complex) -> TransferPoint:
        measured, expected = self._response(transfer), self._response(predicted)
        amplitude_s, size = pair.amplitude_s, max(abs(measured), 1e-15)
        noise = COVERAGE * math.hypot(pair.output.sigma_s, pair.input.sigma_s * abs(transfer))
        aligned = pair.after_edge_s is not None
        distortion = dut.distortion(pair.frequency_hz, amplitude_s, predicted, aligned=aligned)
        bias = distortion * abs(predicted) + rounding_bias(dut, pair, predicted)
        spread = math.hypot(noise / (amplitude_s or math.nan), bias)
        tolerance_db = self._tolerance_db(dut) * max(1, _FLOOR / abs(expected))
        gain_db, expected_db = _DB_PER_NEPER * math.log(size), _DB_PER_NEPER * math.log(abs(expected))
        # The gain is judged as a ratio to the prediction, and not in dB. A tone that is missing from the
        # output then fails, although its uncertainty in dB is enormous.
        uncertainty, error = spread / abs(expected), measured / expected
        most = math.exp(min(tolerance_db / _DB_PER_NEPER, 100))
        compared = [(abs(error) - (most + 1 / most) / 2, uncertainty, (most - 1 / most) / 2)]
        expected_deg, error_deg, uncertainty_deg = math.degrees(cmath.phase(expected)), math.nan, math.nan
        if pair.phased:
            error_deg = math.degrees(cmath.phase(error))
            uncertainty_deg = min(math.degrees(spread / size), 180)
            compared.append((error_deg, uncertainty_deg, _DEGREES_PER_DB * tolerance_db))
        return TransferPoint(
            frequency_hz=pair.frequency_hz,
            amplitude_s=amplitude_s,
            gain_db=gain_db,
            phase_deg=expected_deg + error_deg,
            expected_gain_db=expected_db,
            expected_phase_deg=expected_deg,
            uncertainty_db=_DB_PER_NEPER * math.log1p(spread / size),
            uncertainty_deg=uncertainty_deg,
            tolerance_db=tolerance_db,
            tolerance_deg=_DEGREES_PER_DB * tolerance_db,
            verdict=Verdict.of_all(within(*each, fail_factor=_FAIL_FACTOR) for each in compared),
        )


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
    bar_db, bar_deg = max(point.uncertainty_db, 0.001), max(point.uncertainty_deg, 0.01)  # never "± 0"
    detail = (
        f"{point.gain_db:.3f} ± {bar_db:.3f} dB against {point.expected_gain_db:.3f} "
        f"± {point.tolerance_db:.3f} dB"
    )
    if not math.isnan(point.phase_deg):
        detail += (
            f"; {point.phase_deg:.2f} ± {bar_deg:.2f}° against {point.expected_phase_deg:.2f} "
            f"± {point.tolerance_deg:.2f}°"
        )
    return Check(with_unit(point.frequency_hz, "Hz"), point.verdict, f"{detail}.")


def _claim_of(dut: Dut, points: tuple[TransferPoint, ...], *, phased: bool) -> str:
    claim = f"All {len(points)} points agree with the {dut.loop_name} loop."
    if strong := [point for point in points if point.expected_gain_db > _DB_PER_NEPER * math.log(_FLOOR)]:
        worst = f"{max(abs(point.gain_db - point.expected_gain_db) for point in strong):.4f} dB"
        if phased:
            worst += f" and {max(abs(point.phase_deg - point.expected_phase_deg) for point in strong):.3f}°"
        claim += f" Above -20 dB they are within {worst} of it."
    return claim


def _causes_of(dut: Dut, tones: list[tuple[TonePair, TransferPoint]], fit: LoopFit | None) -> tuple[str, ...]:
    if not (unpassed := [(pair, point) for pair, point in tones if point.verdict is not Verdict.PASS]):
        return ()
    pairs, points = zip(*unpassed, strict=True)
    seen = int(np.bitwise_or.reduce([pair.seen for pair in pairs]))
    smallest_s = min(point.amplitude_s * 10 ** (point.expected_gain_db / 20) for point in points)
    causes = []
    if any(pair.amplitude_s < 0.1 * pair.asked_s for pair in pairs):
        causes.append("No tone at the input: check that channel 1, and not channel 2, feeds the reference.")
    elif smallest_s < _DEAD_STEPS * dut.output_resolution_s and max(pair.undithered for pair in pairs) > 0.1:
        causes.append(
            f"Dead zone: a response of {with_unit(smallest_s, 's')} is lost in the steps of the "
            f"{with_unit(dut.output_resolution_s, 's')} clock, which stands still beside the reference. "
            "Use a larger tone, or an oscillator a few ppm off."
        )
    if seen & NOT_FOLLOWING:
        causes.append("No lock: the board dropped the reference during a tone. Use a smaller one.")
    swings = [math.tau * pair.frequency_hz * abs(pair.output.phasor) for pair in pairs]
    if seen & Status.SATURATED or any(swing > 0.9 * dut.frequency_limit for swing in swings):
        causes.append("Saturation: the tuning word reached its limit. Use a smaller tone.")
    if any(point.verdict is Verdict.FAIL for point in points):
        causes += [] if not fit else [fit.summary if causes else fit.cause]
    elif not causes:
        causes.append(
            "Noise: the uncertainty reaches past the tolerance. Use a larger tone or a wider tolerance."
        )
    return tuple(causes)
