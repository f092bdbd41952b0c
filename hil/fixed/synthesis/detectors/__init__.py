"""The phase detectors as synthesis sees them: their range, their defaults and their warnings."""

from hil.fixed.synthesis.detectors.bang_bang import BangBangDesign
from hil.fixed.synthesis.detectors.base import DetectorDesign
from hil.fixed.synthesis.detectors.linear import LinearDesign
from hil.fixed.synthesis.detectors.sine import SineDesign
from rtl.core.config import DetectorKind

DETECTOR_DESIGNS: dict[str, type[DetectorDesign]] = {
    DetectorKind.LINEAR: LinearDesign,
    DetectorKind.SINE: SineDesign,
    DetectorKind.BANG_BANG: BangBangDesign,
}
