"""What the model needs from a phase detector."""

from abc import ABC, abstractmethod
from typing import ClassVar

from fxpmath import Fxp

from hil.fixed.model.kernel.records import Constants, State
from rtl.core.config import CoreConfig


class DetectorModel(ABC):
    """One kind of phase detector, stated twice: in fxpmath to be read, and for numba to be run."""

    wraps: ClassVar[bool] = False
    """Whether it sees the phase error only within half an output cycle each way, and loses whole cycles."""

    @staticmethod
    @abstractmethod
    def specified(config: CoreConfig, error: int) -> Fxp:
        """The loop filter's input for a phase error, while the loop follows its reference."""

    @staticmethod
    @abstractmethod
    def output(c: Constants, s: State) -> int:
        """The same for `s.error`, at all times. The kernel compiles it."""
