"""The phase detectors, as parts of the sequencer's program."""

from rtl.core.config import DetectorKind
from rtl.core.detectors.bang_bang import BangBangProgram
from rtl.core.detectors.base import DetectorProgram
from rtl.core.detectors.linear import LinearProgram
from rtl.core.detectors.sine import SineProgram

DETECTOR_PROGRAMS: dict[str, type[DetectorProgram]] = {
    DetectorKind.LINEAR: LinearProgram,
    DetectorKind.SINE: SineProgram,
    DetectorKind.BANG_BANG: BangBangProgram,
}
