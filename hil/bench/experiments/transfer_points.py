"""The verdict on each point of a sweep, and the likely causes where they do not pass."""

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hil.bench.experiments.fitting import Fit
from hil.bench.experiments.tones import COVERAGE, TonePair
from hil.bench.results import Check, within
from hil.bench.takes import ASTRAY, OUTPUT, Take
from hil.bench.target import Target
from hil.common.units import with_unit
from hil.timing import Verdict
from rtl.host.registers import Status

DB_PER_NEPER = 20 / math.log(10)
FLOOR = 0.1
"""Below this gain the tolerance stops shrinking with the response."""
_DEGREES_PER_DB = 10
_DEAD_CLOCKS = 20
_LEAST_OFFSET = 1e-6  # of a free-running oscillator; a smaller one shows as bunching
_CAUTION = 2  # among dozens of points, some lie outside their 95 % bars by chance


@dataclass(frozen=True, kw_only=True)
class TransferPoint:
    """Uncertainties are at 95 %. The phases are NaN where there is no bypass."""

    frequency_hz: float
    amplitude_s: float
    """The input's peak time error."""
    gain_db: float
    phase_deg: float
    expected_gain_db: float
    expected_phase_deg: float
    uncertainty_db: float
    uncertainty_deg: float
    tolerance_db: float
    tolerance_deg: float
    verdict: Verdict


def point_of(
    target: Target,
    response: Callable[[complex], complex],
    tolerance_db: float,
    pair: TonePair,
    transfer: complex,
    predicted: complex,
) -> TransferPoint:
    measured, expected = response(transfer), response(predicted)
    amplitude_s = abs(pair.input.phasor)
    size = max(abs(measured), 1e-15)
    noise = COVERAGE * math.hypot(pair.output.sigma_s, pair.input.sigma_s * abs(transfer))
    spread = math.hypot(noise / (amplitude_s or math.nan), _unmodelled(target, pair, predicted))
    tolerance_db *= max(1, FLOOR / abs(expected))
    gain_db, expected_db = DB_PER_NEPER * math.log(size), DB_PER_NEPER * math.log(abs(expected))
    # In proportion to the expected response, so that a tone that should be there and is not is a failure.
    doubt, error = spread / abs(expected), measured / expected
    most = math.exp(min(tolerance_db / DB_PER_NEPER, 100))
    verdicts = [within(abs(error) - (most + 1 / most) / 2, doubt, (most - 1 / most) / 2, caution=_CAUTION)]
    uncertainty_deg, expected_deg = (
        min(math.degrees(spread / size), 180),
        math.degrees(cmath.phase(expected)),
    )
    error_deg = math.nan if target.external else math.degrees(cmath.phase(error))
    if not target.external:
        verdicts.append(within(error_deg, uncertainty_deg, _DEGREES_PER_DB * tolerance_db, caution=_CAUTION))
    return TransferPoint(
        frequency_hz=pair.frequency_hz,
        amplitude_s=amplitude_s,
        gain_db=gain_db,
        phase_deg=expected_deg + error_deg,
        expected_gain_db=expected_db,
        expected_phase_deg=expected_deg,
        uncertainty_db=DB_PER_NEPER * math.log1p(spread / size),
        uncertainty_deg=math.nan if target.external else uncertainty_deg,
        tolerance_db=tolerance_db,
        tolerance_deg=_DEGREES_PER_DB * tolerance_db,
        verdict=Verdict.of_all(verdicts),
    )


def _unmodelled(target: Target, pair: TonePair, gain: complex) -> float:
    """A bound on what the linear prediction leaves out, as a share of the input."""
    if not target.core:
        return 0.0
    rate, amplitude_s = math.tau * pair.frequency_hz, abs(pair.input.phasor)
    # The loop samples at the moving edges, and an output edge may fall on either side of an update.
    share = (rate * amplitude_s) ** 2 + rate**2 * target.period_s * amplitude_s * abs(1 - gain) / 4
    if pair.after_edge_s is None:  # between updates the phase is a chord of the tone
        share += (rate * target.period_s) ** 2 / 8
    return share * abs(gain) + _rounding(target, pair, gain)


def _rounding(target: Target, pair: TonePair, gain: complex) -> float:
    """The most by which rounding the input and the output to the system clock can bias the gain."""
    clock_s, input_s = target.clock_s, abs(pair.input.phasor) or math.nan
    output_s = input_s * abs(gain)

    def bias_s(amplitude_s: float) -> float:  # the fundamental of a quantiser's error, from its Bessel series
        return clock_s * min(0.64, 0.4 * math.sqrt(clock_s / amplitude_s))

    dead_zone_s = pair.undithered * (bias_s(input_s) * abs(gain) + bias_s(output_s))
    if target.design.config.oscillator.steering:
        return dead_zone_s / input_s
    # An offset dithers both roundings with one beat, so what the loop passes of the first mixes back down.
    beat_hz = min(max(_LEAST_OFFSET / clock_s, pair.frequency_hz), 0.5 / target.period_s)
    passed = abs(complex(target.transfer(beat_hz))) * min(1.5, 0.75 * math.sqrt(clock_s / output_s))
    return (dead_zone_s + passed * bias_s(input_s) + pair.bent_s) / input_s


def check_of(point: TransferPoint) -> Check:
    doubt_db, doubt_deg = max(point.uncertainty_db, 0.001), max(point.uncertainty_deg, 0.01)  # never "± 0"
    detail = (
        f"{point.gain_db:.3f} ± {doubt_db:.3f} dB against {point.expected_gain_db:.3f} "
        f"± {point.tolerance_db:.3f} dB"
    )
    if not math.isnan(point.phase_deg):
        detail += (
            f"; {point.phase_deg:.2f} ± {doubt_deg:.2f}° against {point.expected_phase_deg:.2f} "
            f"± {point.tolerance_deg:.2f}°"
        )
    return Check(with_unit(point.frequency_hz, "Hz"), point.verdict, f"{detail}.")


def claim_of(target: Target, points: tuple[TransferPoint, ...]) -> str:
    loop = "continuous" if target.external else "realised"
    claim = f"All {len(points)} points agree with the {loop} loop."
    if strong := [point for point in points if point.expected_gain_db > DB_PER_NEPER * math.log(FLOOR)]:
        worst = f"{max(abs(point.gain_db - point.expected_gain_db) for point in strong):.4f} dB"
        if not target.external:
            worst += f" and {max(abs(point.phase_deg - point.expected_phase_deg) for point in strong):.3f}°"
        claim += f" Above -20 dB they are within {worst} of it."
    return claim


def causes_of(
    target: Target,
    takes: list[Take],
    pairs: list[TonePair],
    points: tuple[TransferPoint, ...],
    fit: Fit | None,
) -> tuple[str, ...]:
    bad = [index for index, point in enumerate(points) if point.verdict is not Verdict.PASS]
    if not bad:
        return ()
    seen = int(np.bitwise_or.reduce([takes[index].span(OUTPUT).seen for index in bad]))
    smallest_s = min(points[i].amplitude_s * 10 ** (points[i].expected_gain_db / 20) for i in bad)
    causes = []
    if any(points[index].amplitude_s < 0.1 * takes[index].facts["amplitude_s"] for index in bad):
        causes.append("No tone at the input: check that channel 1, and not channel 2, feeds the reference.")
    elif smallest_s < _DEAD_CLOCKS * target.clock_s and max(pairs[index].undithered for index in bad) > 0.1:
        causes.append(
            f"Dead zone: a response of {with_unit(smallest_s, 's')} is lost in the steps of the "
            f"{with_unit(target.clock_s, 's')} clock, which stands still beside the reference. "
            "Use a larger tone, or an oscillator a few ppm off."
        )
    if seen & ASTRAY:
        causes.append("No lock: the board dropped the reference during a tone. Use a smaller one.")
    swings = [math.tau * pairs[index].frequency_hz * abs(pairs[index].output.phasor) for index in bad]
    if seen & Status.SATURATED or any(swing > 0.9 * target.frequency_limit for swing in swings):
        causes.append("Saturation: the tuning word reached its limit. Use a smaller tone.")
    if any(points[index].verdict is Verdict.FAIL for index in bad):
        causes += [] if not fit else [fit.summary if causes else fit.cause]
    elif not causes:
        causes.append(
            "Noise: the uncertainty reaches past the tolerance. Use a larger tone or a wider tolerance."
        )
    return tuple(causes)
