"""The linear phase detector. It counts whole cycles, and so detects frequency as well."""

from collections.abc import Iterator

from hil.common.units import PPM
from hil.fixed.synthesis.detectors.base import DetectorDesign
from hil.fixed.synthesis.frequency_plan import FrequencyPlan, bits, wider_range
from rtl.core.config import SLIP_LIMIT


class LinearDesign(DetectorDesign):
    reports_phase = True

    def largest_output(self, plan: FrequencyPlan) -> int:
        return 2 * SLIP_LIMIT

    def lock_defaults_s(self, plan: FrequencyPlan) -> tuple[float, float, float]:
        threshold_s, release_s, dwell_s = super().lock_defaults_s(plan)
        if plan.loop.type == 1:  # a frequency offset leaves a steady error, which must count as lock
            steady_s = min(plan.limit / plan.pull_per_s, 0.4 * (SLIP_LIMIT * plan.phase_unit_s))
            threshold_s = max(steady_s, 4 * plan.input_resolution_s)
            release_s = 2 * threshold_s
        return threshold_s, release_s, dwell_s

    def warnings(self, plan: FrequencyPlan) -> Iterator[str]:
        yield from super().warnings(plan)
        hold_in = SLIP_LIMIT * plan.phase_unit_s * plan.pull_per_s
        if plan.loop.type == 1 and hold_in < plan.pull_in:
            yield (
                f"This type-1 loop slips cycles beyond an offset of {hold_in / PPM:.3g} ppm. "
                f"Use more gain or a type-2 loop, or {wider_range(plan.nco, bits(plan.pull_in / hold_in))}."
            )
