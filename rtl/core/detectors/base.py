"""What the loop's program needs from a phase detector."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from rtl.core.config import PhaseDetector
from rtl.sequencer.assembler import Assembler, Flag, Word


@dataclass(frozen=True)
class DetectorProgram(ABC):
    """Writes the instructions of one kind of phase detector. `cycle` is the phase word of an output cycle."""

    program: Assembler
    config: PhaseDetector
    cycle: int

    wraps: ClassVar[bool] = False
    """Whether it sees the phase error only within half an output cycle each way, and loses whole cycles."""

    @abstractmethod
    def output(self, error: Word, aligned: Flag) -> Word:
        """Compute the loop filter's input from the phase error, which must be left as it is.

        While `aligned` is false there is no reference to compare with, and the error is only a stand-in.
        """
