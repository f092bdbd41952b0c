"""A design file's loop in integers: the core's configuration, its transfer function and its model."""

from hil.fixed.budget.predict import noise_budget
from hil.fixed.budget.quantiser import Character
from hil.fixed.budget.result import Budget, Contribution, Recommendation
from hil.fixed.design import Design, load_design, make_design, preset_names, preset_text
from hil.fixed.errors import DesignError
from hil.fixed.model.core import Model, Trace
from hil.fixed.model.simulation import History, Simulation, simulate
from hil.fixed.model.sources import Source
from hil.fixed.model.stimulus import Stimulus
from hil.fixed.model.sweeps import monte_carlo, sweep
from hil.fixed.synthesis.hardware import Hardware
from hil.fixed.synthesis.locking import LockPrediction
from hil.fixed.synthesis.realised_loop import RealisedLoop
from hil.fixed.words.rewrite import write_words
from hil.fixed.words.search import Optimum, Quality, Words, optimize

__all__ = [
    "Budget",
    "Character",
    "Contribution",
    "Design",
    "DesignError",
    "Hardware",
    "History",
    "LockPrediction",
    "Model",
    "Optimum",
    "Quality",
    "RealisedLoop",
    "Recommendation",
    "Simulation",
    "Source",
    "Stimulus",
    "Trace",
    "Words",
    "load_design",
    "make_design",
    "monte_carlo",
    "noise_budget",
    "optimize",
    "preset_names",
    "preset_text",
    "simulate",
    "sweep",
    "write_words",
]
