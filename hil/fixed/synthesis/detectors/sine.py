"""The sine phase detector: the characteristic of a multiplier, over one output cycle."""

import math
from collections.abc import Iterator
from fractions import Fraction

from hil.common.units import PPM
from hil.fixed.errors import DesignError
from hil.fixed.synthesis.detectors.base import DetectorDesign
from hil.fixed.synthesis.frequency_plan import FrequencyPlan


class SineDesign(DetectorDesign):
    wraps = True
    peak_rad = 1.0
    undistorted_cycles = 0.012  # sin(x) / x is 0.999 at this share of a cycle
    overflow = "wraps to one cycle"
    budget_note = "The sine detector is taken as linear, which holds for phase errors under 1/20 of a cycle."

    @property
    def linear_range_s(self) -> float:
        return float(1 / self.output_hz) / 20

    @property
    def peak_error_s(self) -> float:
        return float(1 / self.output_hz) / 4

    def mean_output(self, error_s: float, *, noise_s: float, bang_s: float) -> tuple[float, float]:
        per_s = math.tau * float(self.output_hz)
        gain = math.exp(-((per_s * noise_s) ** 2) / 2)
        return gain * math.sin(per_s * error_s) / per_s, gain * math.cos(per_s * error_s)

    def check_clocks(self, system_hz: Fraction) -> None:
        if self.output_hz > system_hz / 16:
            raise DesignError(
                f"The sine detector spans one output cycle, and needs 16 clocks in it. Keep output_hz to "
                f'{float(system_hz / 16):g}, or use detector = "linear".'
            )

    def largest_output(self, plan: FrequencyPlan) -> int:
        return plan.nco.cycle // 4

    def lock_defaults_s(self, plan: FrequencyPlan) -> tuple[float, float, float]:
        # A steady error can be up to a quarter cycle. A slipping loop also lingers near there, so the
        # threshold is a little less, and the dwell is twice the usual.
        return 0.2 / self.output_hz, 1 / 3 / self.output_hz, 2 / plan.figures.bandwidth_hz

    def warnings(self, plan: FrequencyPlan) -> Iterator[str]:
        # An offset of one output cycle in each update looks the same as none.
        if (alias := float(1 / plan.ratio)) < 2 * plan.pull_in:
            yield (
                f"The sine detector also locks falsely, at every {alias / PPM:.3g} ppm of offset. "
                'Use a lower output_hz, or set [loop] detector = "linear".'
            )
