"""The bang-bang phase detector, which gives only the sign of the phase error."""

import math
from collections.abc import Iterator

from hil.common.units import with_unit
from hil.fixed.synthesis.detectors.base import DetectorDesign
from hil.fixed.synthesis.frequency_plan import FrequencyPlan


class BangBangDesign(DetectorDesign):
    is_linear = False

    def bang(self, plan: FrequencyPlan) -> int:
        # By default, one decision moves the output by half the input resolution.
        usual_s = plan.input_resolution_s / (2 * plan.crossover_per_s * plan.period_s)
        return plan.phase(plan.settings.loop.bang_bang_step_s or usual_s)

    def largest_output(self, plan: FrequencyPlan) -> int:
        return self.bang(plan)

    def mean_output(self, error_s: float, *, noise_s: float, bang_s: float) -> tuple[float, float]:
        z = error_s / (math.sqrt(2) * noise_s)
        return bang_s * math.erf(z), bang_s * math.sqrt(2 / math.pi) / noise_s * math.exp(-z * z)

    def own_noise_s(self, bang_s: float) -> float:
        # The output's power is bang_s², and the part that follows a Gaussian error has 2/π of it.
        return bang_s * math.sqrt(1 - 2 / math.pi)

    def describe(self, bang_s: float) -> Iterator[str]:
        # For Gaussian jitter of deviation σ its mean gain is bang_s √(2/π) / σ, which is 1 at this σ.
        jitter_s = 0.7979 * bang_s
        yield f"A bang-bang loop has these figures with {with_unit(jitter_s, 's')} rms at its detector."
