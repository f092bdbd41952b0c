"""Word widths and integer coefficients, and the gains that those integers stand for."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction

from hil.fixed.errors import DesignError
from hil.fixed.synthesis.realised_loop import RealisedLoop, StageGains
from rtl.core.config import Filter, Stage
from rtl.words import MANTISSA_BITS, MAX_SHIFT, WORD_BITS, Coefficient

# States and products stay below this, so that a state plus two products cannot wrap.
_HEADROOM_BITS = WORD_BITS - 4
_LEAST_MANTISSA_BITS = 12  # what a gain too small for the shifter must keep, to be right within 0.025 %


@dataclass(frozen=True)
class Scales:
    """What one unit of each kind of word stands for."""

    phase_s: float
    """Seconds of time error."""
    tuning_step: float
    """Fractional frequency, for one step of the tuning word or DAC."""
    guard_bits: int

    @property
    def frequency(self) -> float:
        """Fractional frequency, for one unit of a filter state."""
        return math.ldexp(self.tuning_step, -self.guard_bits)

    @property
    def gain_per_s(self) -> float:
        """The gain of a coefficient of 1 from phase error to frequency."""
        return self.frequency / self.phase_s


def coefficient(gain: float, *, mantissa_bits: int, spare_shift: int = 0) -> Coefficient | None:
    """The nearest coefficient, with room for the shift to grow by `spare_shift`; None for zero."""
    if not gain:
        return None
    fraction, exponent = math.frexp(gain)
    rounded = Fraction(round(fraction * 2**mantissa_bits), 2**mantissa_bits) * Fraction(2) ** exponent
    shift = min(MANTISSA_BITS - math.frexp(rounded)[1], MAX_SHIFT - spare_shift)
    mantissa = round(rounded * Fraction(2) ** shift)
    if shift < 0 or abs(mantissa).bit_length() < min(mantissa_bits, _LEAST_MANTISSA_BITS):
        remedy = (
            "a wider loop, a larger [clock] divider or more [words] guard_bits"
            if shift > 0
            else "a slower loop"
        )
        raise DesignError(f"The filter needs a gain of {gain:.3g}, which no coefficient holds. Use {remedy}.")
    return Coefficient(mantissa, shift)


def most_guard_bits(scales: Scales, *, gain_per_s: float, largest_drive: int, largest_sum: float) -> int:
    """The finest resolution at which no product, and no fractional frequency of `largest_sum`, overflows."""
    gain = gain_per_s * scales.phase_s / scales.tuning_step
    largest = max(gain * largest_drive, largest_sum / scales.tuning_step)
    return min(_HEADROOM_BITS - math.ceil(math.log2(largest)), MANTISSA_BITS - 1 - math.ceil(math.log2(gain)))


def quantise(gains: RealisedLoop, scales: Scales, *, limit: float, mantissa_bits: int) -> Filter:
    """`limit` is the largest correction, as a fractional frequency."""

    def nearest(gain: float) -> Coefficient | None:
        return coefficient(gain, mantissa_bits=mantissa_bits)

    return Filter(
        direct=nearest(gains.direct_per_s / scales.gain_per_s),
        stages=tuple(
            Stage(nearest(stage.feed_per_s / scales.gain_per_s), nearest(stage.link), stage.leaky)
            for stage in gains.stages
        ),
        limit=math.floor(limit / scales.tuning_step) << scales.guard_bits,
        guard_bits=scales.guard_bits,
    )


def with_gains_of(design: Filter, scales: Scales, timing: RealisedLoop) -> RealisedLoop:
    """The loop that these integers make, with the period and delays of `timing`."""

    def value(gain: Coefficient | None) -> float:
        return gain.value if gain else 0.0

    stages = (StageGains(value(s.feed) * scales.gain_per_s, value(s.link), s.leaky) for s in design.stages)
    return replace(timing, direct_per_s=value(design.direct) * scales.gain_per_s, stages=tuple(stages))
