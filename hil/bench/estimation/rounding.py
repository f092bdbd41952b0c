"""What keeps a correct core from being quite linear: its steps in time, and a sine detector's curve.

An NCO's clock runs free, so the oscillator's offset sweeps the reference across the time stamper's steps,
and that dithers them. A steered clock follows the reference, so only the reference's jitter does.
"""

import math
from fractions import Fraction

from hil.bench.dut import Dut

_LEAST_OFFSET = 1e-6  # of a free-running oscillator; a smaller one shows as bunching
# A quantiser of step q adds to a tone of amplitude A a fundamental of (2q / π) Σ J1(2πnA / q) / n. The
# envelope of that series is 0.4 q sqrt(q / A), and it is never above that of a square wave, 2q / π.
_ENVELOPE, _SQUARE_WAVE = 0.4, 2 / math.pi
# The output's rounding mixes a beat of the input's down to the tone, with a gain that is a like series.
_MIXED_ENVELOPE, _MOST_MIXED = 0.75, 1.5
_SINE_ITERATIONS = 8  # each gains a digit or more


def _added_s(step_s: float, amplitude_s: float) -> float:
    return step_s * min(_SQUARE_WAVE, _ENVELOPE * math.sqrt(step_s / amplitude_s))


def standing_step_s(dut: Dut) -> float:
    """The step that a steered core's time stamper still has when all that dithers it is allowed for.

    If a compare period is p / r steps, successive edges fall at r places within a step, which makes the step
    r times finer. Gaussian jitter of rms σ scales the sawtooth's fundamental by exp(-2 (πσ / q)²).
    """
    if dut.external or dut.has_nco:
        return 0.0
    places = Fraction(dut.design.config.stamp_hz / dut.compare_hz).denominator
    # The loop averages those places only if it goes round them all within its time constant.
    averaged = min(places, max(1 / (math.tau * dut.bandwidth_hz * dut.period_s), 1))
    step_s, jitter_s = dut.input_resolution_s / averaged, dut.design.settings.noise.reference.jitter_s or 0.0
    return step_s * math.exp(-2 * min(math.pi * jitter_s / step_s, 10) ** 2)


def rounding_bias(
    dut: Dut, frequency_hz: float, amplitude_s: float, gain: complex, *, undithered: float, by_register: bool
) -> float:
    """Bound the error that rounding makes in a tone's measured gain, as a share of the input.

    `undithered` is as in `TonePair`. A tone from the register is added after the time stamper, which then
    sees only the output's movement.
    """
    if not amplitude_s > 0:
        return math.nan
    if not dut.has_nco:
        stamped_s = amplitude_s * abs(gain if by_register else 1 - gain)
        return _added_s(standing_step_s(dut), stamped_s) * abs(gain) / amplitude_s
    output_s = amplitude_s * abs(gain)
    input_bias_s = _added_s(dut.input_resolution_s, amplitude_s)
    dead_zone_s = undithered * (input_bias_s * abs(gain) + _added_s(dut.output_resolution_s, output_s))
    # The offset dithers both roundings at one beat frequency. What the loop passes of the input's rounding
    # at that frequency is mixed back down to the tone by the output's rounding.
    beat_hz = min(max(_LEAST_OFFSET / dut.input_resolution_s, frequency_hz), 0.5 / dut.period_s)
    mixed = min(_MOST_MIXED, _MIXED_ENVELOPE * math.sqrt(dut.output_resolution_s / output_s))
    return (dead_zone_s + abs(complex(dut.transfer(beat_hz))) * mixed * input_bias_s) / amplitude_s


def with_loop_gain(transfer: complex, factor: complex) -> complex:
    """The jitter transfer G / (1 + G), once the open loop G is multiplied by a factor."""
    return transfer * factor / (1 + (factor - 1) * transfer)


def standing_angle(dut: Dut, offset: float) -> float:
    """The angle in radians at which a sine detector holds a type-1 loop against a fractional offset."""
    loop = dut.design.continuous
    if loop.type > 1:
        return 0.0
    return math.asin(min(abs(offset) * dut.detector_rad_per_s / loop.error_constant, 1))


def detector_gain(dut: Dut, transfer: complex, amplitude_s: float, offset: float) -> float:
    """The share of its gain that the phase detector has for a tone, by its describing function.

    For an error of a sin ωt about a standing angle θ, a sine detector has 2 J1(a) cos θ / a. The error
    depends on that gain in turn. The mean output must stay the same, so sin θ grows as 1 / J0(a).
    """
    if not dut.detector_rad_per_s:
        return 1.0
    from scipy.special import j0, j1

    gain, standing = 1.0, math.sin(standing_angle(dut, offset))
    for _ in range(_SINE_ITERATIONS):
        angle = dut.detector_rad_per_s * amplitude_s * abs(1 - with_loop_gain(transfer, gain))
        angle = min(max(angle, 1e-9), math.pi / 2)  # beyond the crest, the loop slips
        gain = float(2 * j1(angle) / angle) * math.sqrt(max(1 - (standing / j0(angle)) ** 2, 0.01))
    return gain
