"""The linear phase detector: its output is the phase error."""

from fxpmath import Fxp

from hil.fixed.model.kernel.detectors.base import DetectorModel
from hil.fixed.model.kernel.records import Constants, State
from hil.fixed.model.specification import word
from rtl.core.config import CoreConfig


class LinearModel(DetectorModel):
    @staticmethod
    def specified(config: CoreConfig, error: int) -> Fxp:
        return word(error)

    @staticmethod
    def output(c: Constants, s: State) -> int:
        return s.error
