"""Phase-locked loops in floating point: design, analysis, sampling, nonlinear dynamics and noise."""

from hil.theory.all_pole import AllPoleFilter, Family
from hil.theory.errors import LoopError
from hil.theory.figures import Figures, figures_of
from hil.theory.loop import Loop, Node, chain_peak
from hil.theory.markov import MarkovLoop
from hil.theory.noise import SnrScale, complex_envelope, if_bandwidth_hz, phase_density, phase_tail
from hil.theory.parts import (
    ChargePump,
    e96_capacitance_f,
    least_gain_per_s,
    multiplier_gain_per_s,
    passive_loop,
)
from hil.theory.sampled import SampledLoop
from hil.theory.simulation import Characteristic, simulate_loop
from hil.theory.sine_loop import SineLoop
from hil.theory.transients import StepFigures, Transient

__all__ = [
    "AllPoleFilter", "Characteristic", "ChargePump", "Family", "Figures", "Loop", "LoopError", "MarkovLoop",
    "Node", "SampledLoop", "SineLoop", "SnrScale", "StepFigures", "Transient", "chain_peak",
    "complex_envelope", "e96_capacitance_f", "figures_of", "if_bandwidth_hz", "least_gain_per_s",
    "multiplier_gain_per_s", "passive_loop", "phase_density", "phase_tail", "simulate_loop",
]  # fmt: skip
