"""The output pin's switch between the NCO and, in bypass, a reference."""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Self

from amaranth import Cat, Module, Mux, Signal, Value
from amaranth.build import Platform
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from rtl.core.config import CoreConfig
from rtl.signals import registered, taps

LEAST_GAP_CYCLES = 4
"""From one gate's closing to the next one's opening, if the gap's timer adds nothing."""
# The bench allows a change of bypass one period of the reference, and a gate may need all of that to close.
_LONGEST_GAP_S = Fraction(1, 1000)


@dataclass(frozen=True)
class Handover:
    """The two waits in a change of source, in system clocks."""

    gap_cycles: int
    """From one gate's closing to the next one's opening. The pin is low for at least this long."""
    stuck_cycles: int
    """A reference that has kept one level for this long is no longer waited for."""

    @classmethod
    def of(cls, config: CoreConfig) -> Self:
        """The gap is half a period of the faster of the output and the reference, up to a millisecond."""
        nco, reference_cycles = config.oscillator, config.inputs.period_cycles
        output_cycles = nco.steering.divide if nco.steering else Fraction(nco.cycle, nco.centre)
        gap = min(Fraction(min(output_cycles, reference_cycles), 2), config.system_hz * _LONGEST_GAP_S)
        return cls(gap_cycles=max(math.ceil(gap), LEAST_GAP_CYCLES), stuck_cycles=2 * reference_cycles)


class OutputSwitch(wiring.Component):
    """Puts the NCO or one of the references on the output pin, and changes over between whole pulses.

    Each source has a gate, and the output is the OR of what the gates pass. A reference meets no flip-flop
    on its way, since the bench's counter must see its edges where they were. To change over, the open
    gate closes while its source is low, all stay closed for the gap, and the next opens while its source
    is low. Latency: `output` follows `nco` by one clock, and a reference at once.
    """

    def __init__(self, handover: Handover, *, count: int) -> None:
        self._handover = handover
        super().__init__(
            {"nco": In(1), "references": In(count), "bypass": In(1), "second": In(1), "output": Out(1)}
        )
        # In these two, bit 0 is the NCO's, and the others are the references'.
        self.chosen = Signal(1 + count, init=1)  # the gate that should be open, or none during a change
        self.gates = Signal(1 + count, init=1)

    def elaborate(self, platform: Platform | None) -> Module:
        m = Module()
        chosen, gates = self.chosen, self.gates
        # A reference's gate samples an asynchronous pin, so the other logic reads it a clock later.
        settled = Signal.like(gates, name="settled")
        m.d.sync += settled.eq(gates)

        wanted = Mux(self.bypass, Mux(self.second, 1 << len(self.references), 0b10), 1)
        closed = ~chosen.any() & ~settled.any()
        gap_over = _has_lasted(m, closed, self._handover.gap_cycles - LEAST_GAP_CYCLES + 1, "gap")
        with m.If(closed & gap_over):
            m.d.sync += chosen.eq(wanted)
        with m.Else():
            m.d.sync += chosen.eq(chosen & wanted)

        with m.If(~self.nco):
            m.d.sync += gates[0].eq(chosen[0])
        gated_nco = registered(m, self.nco & gates[0], "gated_nco")

        samples = [taps(m, pin, 4, f"samples{index}") for index, pin in enumerate(self.references)]
        steady = Cat(sample[2] == sample[3] for sample in samples)
        stuck = _has_lasted(m, (settled[1:] & steady).any(), self._handover.stuck_cycles, "stuck")
        for sample, gate, to_open in zip(samples, gates[1:], chosen[1:], strict=True):
            # The gate looks at the pin itself. A synchroniser's news is two clocks old, and a fast
            # reference is high again by then. Even a pin that is low may be about to rise, so the gate
            # closes only just after a fall. Should it go metastable then, the low pin masks it. It gets
            # two clocks to do so, since it and the first sample may see a fall in different clocks.
            pin, has_just_fallen = sample[0], sample[1:3].any()
            with m.If(~pin & (to_open | has_just_fallen | stuck)):
                m.d.sync += gate.eq(to_open)
            with m.Elif(~to_open & stuck & sample[1:].all()):
                m.d.sync += gate.eq(0)

        m.d.comb += self.output.eq(gated_nco | (self.references & gates[1:]).any())
        return m


def _has_lasted(m: Module, condition: Value, cycles: int, name: str) -> Value:
    """Whether the last so many clock edges all saw the condition. The timer's sign saves a comparison."""
    timer = Signal(range(-1, cycles + 1), init=cycles - 1, name=f"{name}_timer")
    expired = timer[-1]
    with m.If(~condition):
        m.d.sync += timer.eq(timer.init)
    with m.Elif(~expired):
        m.d.sync += timer.eq(timer - 1)
    return expired
