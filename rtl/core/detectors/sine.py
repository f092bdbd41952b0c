"""The sine phase detector: for an error of e output cycles, its output is sin(2π e) / 2π."""

from rtl.core.config import SINE_A, SINE_B, SINE_BITS
from rtl.core.detectors.base import DetectorProgram
from rtl.sequencer.assembler import Flag, Word
from rtl.words import LIMB_BITS, Coefficient


class SineProgram(DetectorProgram):
    wraps = True

    def output(self, error: Word, aligned: Flag) -> Word:
        """Fold e into a quarter cycle each way. With x = 4 |e|, the output is e (1 + x² (a + b x²))."""
        program, cycle = self.program, self.cycle
        output, gain, size = map(program.word, ("detected", "gain", "scratch"))
        program.move(output, error)
        with program.when_less(cycle // 4, output):
            program.subtract(output, cycle // 2, output)
        with program.when_less(output, -cycle // 4):
            program.subtract(output, -cycle // 2, output)
        as_gain = SINE_BITS << LIMB_BITS  # adding this shift field turns a mantissa into a coefficient
        program.magnitude(size, output)
        program.multiply_add(size, 0, size, Coefficient.power_of_two(SINE_BITS + 3 - cycle.bit_length()))  # x
        program.add(gain, size, as_gain)
        program.multiply_add(gain, as_gain, size, gain)  # x²
        program.multiply_add(size, SINE_A, SINE_B, gain)
        program.multiply_add(gain, as_gain + (1 << SINE_BITS), size, gain)
        program.multiply_add(output, 0, output, gain)
        return output
