"""Experiments and their verdicts, on real instruments or on the virtual bench.

For example::

    result = measure(Transfer(), load_design("design.toml"), bench=load_bench("bench.toml"))
    print(result.verdict, result.reason)

Derive from `Experiment` to write one of your own. Nothing here has been run on real hardware.
"""

# `measure`, `capture`, `characterise` and `doctor` are each a module and a function. Python binds a module to
# its package only when it first loads it, so these imports must stay eager for the names to mean functions.
from hil.bench.acquisition import Acquisition, Recorder, Segment
from hil.bench.benchfile import Bench, load_bench, make_bench
from hil.bench.board import Board, Mode
from hil.bench.capture import Capture, capture
from hil.bench.characterise import Characterisation, GainPoint, characterise
from hil.bench.doctor import Checkup, doctor
from hil.bench.dut import Dut
from hil.bench.errors import BenchError, DutError
from hil.bench.experiments.base import Experiment, ExperimentPlan
from hil.bench.experiments.holdover import Holdover, HoldoverResult
from hil.bench.experiments.step import Step, StepResult
from hil.bench.experiments.switch import Switch, SwitchResult
from hil.bench.experiments.tolerance import Tolerance, ToleranceResult
from hil.bench.experiments.transfer import ErrorFunction, ErrorFunctionResult, Transfer, TransferResult
from hil.bench.experiments.wander import Wander, WanderResult
from hil.bench.measure import compare, duration_s, measure
from hil.bench.provenance import Provenance
from hil.bench.rates import start_rate
from hil.bench.results import Check, Defect, Result, within
from hil.bench.session import BenchSession
from hil.bench.virtual.bench import VirtualBench, emulate

__all__ = [
    "Acquisition", "Bench", "BenchError", "BenchSession", "Board", "Capture", "Characterisation", "Check",
    "Checkup", "Defect", "Dut", "DutError", "ErrorFunction", "ErrorFunctionResult", "Experiment",
    "ExperimentPlan", "GainPoint", "Holdover", "HoldoverResult", "Mode", "Provenance", "Recorder", "Result",
    "Segment", "Step", "StepResult", "Switch", "SwitchResult", "Tolerance", "ToleranceResult", "Transfer",
    "TransferResult", "VirtualBench", "Wander", "WanderResult", "capture", "characterise", "compare",
    "doctor", "duration_s", "emulate", "load_bench", "make_bench", "measure", "start_rate", "within",
]  # fmt: skip
