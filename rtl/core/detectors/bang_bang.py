"""The bang-bang phase detector: its output has a fixed size, and the sign of the phase error."""

from rtl.core.detectors.base import DetectorProgram
from rtl.sequencer.assembler import Flag, Word


class BangBangProgram(DetectorProgram):
    def output(self, error: Word, aligned: Flag) -> Word:
        program, output = self.program, self.program.word("detected")
        program.move(output, self.config.bang)
        with program.when_less(error, 0):
            program.move(output, -self.config.bang)
        with program.when(~aligned):  # an error of zero counts as positive, and would pull the loop away
            program.move(output, 0)
        return output
