"""The NCO: the phase accumulator and its square wave."""

from amaranth import Cat, Const, Module, Mux, Signal, Value
from amaranth.build import Platform
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from rtl.core.config import OUTPUT_CYCLES, Nco
from rtl.signals import registered, taps
from rtl.words import LIMB_BITS, LIMBS, WORD_BITS, limb_of


class PhaseAccumulator(wiring.Component):
    """Adds the tuning word to a phase word in every clock; the output is high for half of each cycle.

    The carry chain is cut into 16-bit limbs, and limb i runs i clocks late. The sequencer also handles
    a word one limb per clock, so it reads the phase and writes the tuning word without any buffer.
    The phase ignores the domain's reset. The flip-flops' own set and reset inputs are needed for the jump
    into alignment, since a multiplexer for it would lengthen the carry chain.

    `most_steps` is the largest correction, in steps of the tuning word. A jump loads the phase that
    `jump_cycles` clocks give from zero. With `mute`, the output stays low until `unmuted` is committed.
    Latency: `output` rises 3 clocks after the lowest limb's part in a wrap. `OutputSwitch` adds the fourth.
    """

    phase: Out(WORD_BITS)
    """Limb i is that of the phase i clocks ago."""
    tune: In(1)
    """`limb` carries a tuning word, in this clock and the next three."""
    limb: In(LIMB_BITS)
    commit: In(1)
    """The end of an update: act on `jump` and `unmuted`."""
    jump: In(1)
    unmuted: In(1)
    output: Out(1)

    def __init__(self, nco: Nco, *, most_steps: int, jump_cycles: int, mute: bool = False) -> None:
        self._nco, self._most_steps, self._jump_cycles, self._mute = nco, most_steps, jump_cycles, mute
        super().__init__()

    def elaborate(self, platform: Platform | None) -> Module:
        m = Module()
        nco = self._nco
        jump = taps(m, self.commit & self.jump, LIMBS, "jumping")
        steps = self._divided_steps(m, jump[0]) if nco.steering else self._tuned_steps(m)

        jump_phase = self._jump_cycles * nco.centre
        if nco.steering:
            whole, rest = divmod(self._jump_cycles, nco.steering.divide)
            jump_phase = whole * nco.cycle + rest * nco.centre

        carry: Value = Const(0, 1)
        for index, step in enumerate(steps):
            low = max(nco.unused_bits - LIMB_BITS * index, 0)
            if low >= LIMB_BITS:
                continue
            # A late limb starts as far before zero as it runs late, so that the whole starts at zero.
            start = -index * nco.centre
            limb = Signal(
                LIMB_BITS - low, init=limb_of(start, index) >> low, name=f"phase{index}", reset_less=True
            )
            total = (limb + step[low:] + carry)[: len(limb) + 1]
            m.d.sync += limb.eq(Mux(jump[index], limb_of(jump_phase, index) >> low, total))
            m.d.comb += self.phase.word_select(index, LIMB_BITS)[low:].eq(limb)
            # At power-up, each carry is the one that the limbs below would have made a clock earlier.
            below = (1 << LIMB_BITS * (index + 1)) - 1
            carried = ((start - nco.centre & below) + (nco.centre & below)) > below
            carry = Signal(init=carried, name=f"carry{index}", reset_less=True)
            m.d.sync += carry.eq(total[-1])

        half_bit = WORD_BITS - nco.cycle_bits - 1
        high = ~self.phase[half_bit]
        for index in range(half_bit // LIMB_BITS, OUTPUT_CYCLES - 1):
            high = registered(m, high, f"high{index}")
        if self._mute:
            unmuted, passing = Signal(), Signal()
            with m.If(taps(m, self.commit, LIMBS, "committing")[-1]):
                m.d.sync += unmuted.eq(self.unmuted)
            with m.If(~high):  # so that the first pulse is a whole one
                m.d.sync += passing.eq(unmuted)
            high &= passing
        m.d.comb += self.output.eq(high)
        return m

    def _tuned_steps(self, m: Module) -> list[Value]:
        nco = self._nco
        largest = nco.centre + (self._most_steps + 1 << nco.unused_bits)
        tuning = Signal(largest.bit_length(), init=nco.centre)
        loading = taps(m, self.tune, LIMBS, "loading")
        for index, low in enumerate(range(0, len(tuning), LIMB_BITS)):
            with m.If(loading[index]):
                m.d.sync += tuning[low : low + LIMB_BITS].eq(self.limb)
        padded = Cat(tuning, Const(0, WORD_BITS - len(tuning)))
        return [padded.word_select(index, LIMB_BITS) for index in range(LIMBS)]

    def _divided_steps(self, m: Module, jump: Value) -> list[Value]:
        """The steps of an NCO that only divides a steered clock.

        The last step of each cycle makes up for the rounding of the others, so the period is exact.
        """
        nco = self._nco
        assert nco.steering
        divide = nco.steering.divide
        count, after_jump, last = Signal(range(divide)), Signal(), Signal()
        short = divide - self._jump_cycles % divide  # what a jump leaves of its cycle
        with m.If(jump | last):
            m.d.sync += [count.eq(0), after_jump.eq(jump), last.eq(jump & (short == 1))]
        with m.Else():
            m.d.sync += [
                count.eq(count + 1),
                last.eq(count == Mux(after_jump, max(short - 2, 0), divide - 2)),
            ]
        ending = taps(m, last, LIMBS, "ending")
        last_step = nco.cycle - (divide - 1) * nco.centre
        return [
            Mux(ending[index], Const(limb_of(last_step, index), LIMB_BITS), limb_of(nco.centre, index))
            for index in range(LIMBS)
        ]
