"""What synthesis needs to know about a phase detector."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import ClassVar

from hil.common.units import PPM
from hil.fixed.synthesis.frequency_plan import FrequencyPlan, bits, wider_range
from rtl.core.config import SLIP_STEP
from rtl.words import WORD_BITS


@dataclass(frozen=True)
class DetectorDesign(ABC):
    """One kind of phase detector, for an output of `output_hz`. The defaults suit one that counts cycles."""

    output_hz: Fraction

    is_linear: ClassVar[bool] = True
    """Whether small errors see a fixed gain, so that the loop has one response and a noise budget."""
    reports_phase: ClassVar[bool] = False
    """Whether its output is the phase error itself, as holdover, fast lock and switching need."""
    wraps: ClassVar[bool] = False
    """Whether it drops whole output cycles from the error."""
    peak_rad: ClassVar[float] = 0.0
    """If its output peaks within a cycle, that peak. The default frequency limit leaves room for it."""
    undistorted_cycles: ClassVar[float | None] = None
    """If its characteristic is curved, the error in output cycles up to which it is linear within 0.1 %."""
    overflow: ClassVar[str] = "slips whole cycles beyond"
    """What becomes of an error beyond its range, for the table of words."""
    budget_note: ClassVar[str | None] = None
    """Any limit that it puts on the noise budget."""

    @property
    def linear_range_s(self) -> float:
        """The phase error up to which its gain is constant within 2 %."""
        return math.inf

    @property
    def peak_error_s(self) -> float:
        """The phase error beyond which its output falls again."""
        return math.inf

    def mean_output(self, error_s: float, *, noise_s: float, bang_s: float) -> tuple[float, float]:
        """Its mean output in seconds, and the slope of that, for an error with Gaussian noise of this rms."""
        return error_s, 1.0

    def own_noise_s(self, bang_s: float) -> float:
        """The rms of what its output holds beside that slope times the error, in a locked loop."""
        return 0.0

    def check_clocks(self, system_hz: Fraction) -> None:  # noqa: B027 (most detectors accept any)
        """Raise a `DesignError` if it cannot work with this system clock."""

    def bang(self, plan: FrequencyPlan) -> int:
        """`PhaseDetector.bang`."""
        return 0

    @abstractmethod
    def largest_output(self, plan: FrequencyPlan) -> int:
        """The most that it can give the loop filter, as a phase word. The filter's words must hold it."""

    def lock_defaults_s(self, plan: FrequencyPlan) -> tuple[float, float, float]:
        """The lock detector's threshold, release and dwell, where the design file gives none."""
        threshold_s = max(min(2e-6, plan.period_s / 8), 8 * plan.input_resolution_s)
        release_s = max(min(plan.period_s / 2, 100e-6), 2 * threshold_s)
        return threshold_s, release_s, 1 / plan.figures.bandwidth_hz

    def warnings(self, plan: FrequencyPlan) -> Iterator[str]:
        """What may keep this detector from locking."""
        # An offset that moves the error by the whole phase word in each update looks the same as none. Even
        # one that moves it by more than a slip takes back can carry it round the word, and so to such a lock.
        safe = SLIP_STEP * plan.phase_unit_s / plan.period_s
        if safe < plan.pull_in:
            alias = 2**WORD_BITS * plan.phase_unit_s / plan.period_s
            yield (
                f"With {plan.nco.cycle_bits} cycle_bits, an offset of more than {safe / PPM:.3g} ppm can "
                f"give a false lock, a multiple of {alias / PPM:.3g} ppm off frequency. To prevent it, "
                f"{wider_range(plan.nco, bits(plan.pull_in / safe))}."
            )

    def describe(self, bang_s: float) -> Iterator[str]:
        """Any sentences that it adds to the design's summary."""
        yield from ()
