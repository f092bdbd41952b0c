"""What the rest of the project may know about how the core computes an update: its timing and its trace.

Synthesis, the model and `verify` ask here, and so need not know which datapath a design has. The one for
clocks is the sequencer's program.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

from rtl.core.config import OUTPUT_CYCLES, SAMPLE_CYCLES, CoreConfig
from rtl.core.program import Program
from rtl.sequencer.assembler import SLOT_CYCLES, Op

_START_CYCLES = 6  # from the reference's edge to the first instruction


@dataclass(frozen=True)
class Datapath:
    """Times are in system clocks, and count from the clock edge that first sees the reference high."""

    latency_cycles: int
    """When the new tuning word takes effect."""
    busy_cycles: int
    """A compare edge that comes sooner than this after the last one is ignored."""
    jump_cycles: int
    """When the NCO jumps into alignment, it takes the phase of one that has run this long from zero."""
    delay_cycles: int
    """The loop's delay: from the sampling of the phase to the new tuning word."""
    lead_cycles: float
    """From the instant whose phase an aligned output edge shows, to the sampling of the phase."""
    trace_cycles: int
    """From the new tuning word until the probes show the update as ended."""
    traced: Mapping[str, int]
    """The words that the probes show, in their order, with their values at power-up."""
    words: Mapping[str, int]
    """Where a simulation harness finds each word that it can preload or inspect."""
    code_cycles: int
    """When a DAC's driver has its new code. An SPI frame is sent between then and `latency_cycles`."""

    @classmethod
    def of(cls, config: CoreConfig) -> Self:
        program = Program(config)
        latency = _START_CYCLES + SLOT_CYCLES * len(program.instructions)
        late_cycles = 0 if config.oscillator.steering else 1  # `CoreConfig.aligned_phase` gives the reason
        tuned_slots = 1 + [step.op for step in program.instructions].index(Op.TUNE)
        return cls(
            latency_cycles=latency,
            busy_cycles=latency + 2,
            jump_cycles=latency + OUTPUT_CYCLES + late_cycles,
            delay_cycles=latency - SAMPLE_CYCLES,
            lead_cycles=SAMPLE_CYCLES + OUTPUT_CYCLES + 0.5,
            trace_cycles=3,
            traced={name: program.memory[word.index] for name, word in program.traced.items()},
            words={name: word.index for name, word in program.words.items()},
            code_cycles=_START_CYCLES + SLOT_CYCLES * tuned_slots + 1,
        )
