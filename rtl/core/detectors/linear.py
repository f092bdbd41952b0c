"""The linear phase detector: its output is the phase error."""

from rtl.core.detectors.base import DetectorProgram
from rtl.sequencer.assembler import Flag, Word


class LinearProgram(DetectorProgram):
    def output(self, error: Word, aligned: Flag) -> Word:
        return error
