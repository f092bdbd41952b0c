"""The sine phase detector: for an error of e output cycles, its output is sin(2π e) / 2π.

The error is folded into a quarter cycle each way. With x = 4 |e|, the output is then e (1 + x² (a + b x²)).
"""

from fxpmath import Fxp

from hil.fixed.model.kernel.arithmetic import shift_rounded
from hil.fixed.model.kernel.detectors.base import DetectorModel
from hil.fixed.model.kernel.records import Constants, State
from hil.fixed.model.specification import multiply_add, raw, word
from rtl.core.config import SINE_A, SINE_B, SINE_BITS, CoreConfig
from rtl.words import Coefficient


class SineModel(DetectorModel):
    wraps = True

    @staticmethod
    def specified(config: CoreConfig, error: int) -> Fxp:
        cycle, zero = config.oscillator.cycle, word(0)
        folded = error if abs(error) <= cycle // 4 else (cycle // 2 if error > 0 else -cycle // 2) - error
        x = multiply_add(
            zero, word(abs(folded)), Coefficient.power_of_two(SINE_BITS + 3 - cycle.bit_length())
        )
        square = Coefficient(raw(multiply_add(zero, x, Coefficient(raw(x), SINE_BITS))), SINE_BITS)
        gain = multiply_add(word(1 << SINE_BITS), multiply_add(word(SINE_A), word(SINE_B), square), square)
        return multiply_add(zero, word(folded), Coefficient(raw(gain), SINE_BITS))

    @staticmethod
    def output(c: Constants, s: State) -> int:
        quarter_bits = c.fraction_bits - 2
        quarter, folded = 1 << quarter_bits, s.error
        if abs(folded) > quarter:
            folded = (2 * quarter if folded > 0 else -2 * quarter) - folded
        x = shift_rounded(abs(folded), 1, quarter_bits - SINE_BITS)
        square = shift_rounded(x, x, SINE_BITS)
        slope = SINE_A + shift_rounded(SINE_B, square, SINE_BITS)
        return shift_rounded(folded, (1 << SINE_BITS) + shift_rounded(slope, square, SINE_BITS), SINE_BITS)
