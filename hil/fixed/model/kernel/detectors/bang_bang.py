"""The bang-bang phase detector: its output has a fixed size, and the sign of the phase error."""

from fxpmath import Fxp

from hil.fixed.model.kernel.detectors.base import DetectorModel
from hil.fixed.model.kernel.records import Constants, State
from hil.fixed.model.specification import word
from rtl.core.config import CoreConfig


class BangBangModel(DetectorModel):
    @staticmethod
    def specified(config: CoreConfig, error: int) -> Fxp:
        return word(-config.detector.bang if error < 0 else config.detector.bang)

    @staticmethod
    def output(c: Constants, s: State) -> int:
        return (-c.bang if s.error < 0 else c.bang) if s.aligned else 0
