"""The phase detectors in the model."""

from hil.fixed.model.kernel.detectors.bang_bang import BangBangModel
from hil.fixed.model.kernel.detectors.base import DetectorModel
from hil.fixed.model.kernel.detectors.linear import LinearModel
from hil.fixed.model.kernel.detectors.sine import SineModel
from rtl.core.config import DetectorKind

DETECTOR_MODELS: dict[str, type[DetectorModel]] = {
    DetectorKind.LINEAR: LinearModel,
    DetectorKind.SINE: SineModel,
    DetectorKind.BANG_BANG: BangBangModel,
}
