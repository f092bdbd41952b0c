"""Steps in the reference's phase and frequency."""

from hil.bench.experiments.step.experiment import Step, StepResult
from hil.bench.experiments.step.response import StepResponse

__all__ = ["Step", "StepResponse", "StepResult"]
