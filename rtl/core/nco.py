"""The phase accumulator and the output pin."""

from amaranth import Cat, Const, Module, Mux, Signal, Value
from amaranth.build import Platform
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from rtl.core.config import OUTPUT_CYCLES, CoreConfig
from rtl.signals import registered, taps
from rtl.words import LIMB_BITS, LIMBS, WORD_BITS


def _limb(word: int, index: int) -> int:
    return word >> LIMB_BITS * index & (1 << LIMB_BITS) - 1


class Accumulator(wiring.Component):
    """Adds the tuning word to a phase word in every clock; the output is high for half of each cycle.

    The carry chain is cut into 16-bit limbs, and limb i runs i clocks late. The sequencer also handles
    a word one limb per clock, so it reads the phase and writes the tuning word without any buffer.
    The phase has no reset: the flip-flops' own set and reset make the jump, which leaves the chain whole.
    Latency: `output` rises 4 clocks after the lowest limb's part in a wrap.
    """

    phase: Out(WORD_BITS)
    """Skewed as described."""
    tune: In(1)
    """`limb` carries a tuning word, in this clock and the next three."""
    limb: In(LIMB_BITS)
    commit: In(1)
    """The end of an update: act on `jump` and `audible`."""
    jump: In(1)
    audible: In(1)
    output: Out(1)

    def __init__(self, config: CoreConfig, *, jump_cycles: int) -> None:
        self._config = config
        self._jump_cycles = jump_cycles
        super().__init__()

    def elaborate(self, platform: Platform | None) -> Module:
        m = Module()
        oscillator = self._config.oscillator
        jump = taps(m, self.commit & self.jump, LIMBS, "jumping")
        steps = self._divided_steps(m, jump[0]) if oscillator.steering else self._tuned_steps(m)

        jump_phase = self._jump_cycles * oscillator.centre
        if oscillator.steering:
            whole, rest = divmod(self._jump_cycles, oscillator.steering.divide)
            jump_phase = whole * oscillator.cycle + rest * oscillator.centre

        carry: Value = Const(0, 1)
        for index, step in enumerate(steps):
            low = max(oscillator.unused_bits - LIMB_BITS * index, 0)
            if low >= LIMB_BITS:
                continue
            # A late limb starts as far before zero as it runs late, so that the whole starts at zero.
            start = -index * oscillator.centre
            limb = Signal(
                LIMB_BITS - low, init=_limb(start, index) >> low, name=f"phase{index}", reset_less=True
            )
            total = (limb + step[low:] + carry)[: len(limb) + 1]
            m.d.sync += limb.eq(Mux(jump[index], _limb(jump_phase, index) >> low, total))
            m.d.comb += self.phase.word_select(index, LIMB_BITS)[low:].eq(limb)
            below = (1 << LIMB_BITS * (index + 1)) - 1
            carried = ((start - oscillator.centre & below) + (oscillator.centre & below)) > below
            carry = Signal(init=carried, name=f"carry{index}", reset_less=True)
            m.d.sync += carry.eq(total[-1])

        half_bit = WORD_BITS - oscillator.cycle_bits - 1
        high = ~self.phase[half_bit]
        for index in range(half_bit // LIMB_BITS, OUTPUT_CYCLES - 1):
            high = registered(m, high, f"high{index}")
        if self._config.lock.mute:
            audible, passing = Signal(), Signal()
            with m.If(taps(m, self.commit, LIMBS, "committing")[-1]):
                m.d.sync += audible.eq(self.audible)
            with m.If(~high):  # so that the first pulse is a whole one
                m.d.sync += passing.eq(audible)
            high &= passing
        m.d.sync += self.output.eq(high)
        return m

    def _tuned_steps(self, m: Module) -> list[Value]:
        oscillator, design = self._config.oscillator, self._config.filter
        largest = oscillator.centre + ((design.limit >> design.guard_bits) + 1 << oscillator.unused_bits)
        tuning = Signal(largest.bit_length(), init=oscillator.centre)
        loading = taps(m, self.tune, LIMBS, "loading")
        for index, low in enumerate(range(0, len(tuning), LIMB_BITS)):
            with m.If(loading[index]):
                m.d.sync += tuning[low : low + LIMB_BITS].eq(self.limb)
        padded = Cat(tuning, Const(0, WORD_BITS - len(tuning)))
        return [padded.word_select(index, LIMB_BITS) for index in range(LIMBS)]

    def _divided_steps(self, m: Module, jump: Value) -> list[Value]:
        """The last step of each cycle makes up for the rounding of the others, so the period is exact."""
        oscillator = self._config.oscillator
        assert oscillator.steering
        divide = oscillator.steering.divide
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
        last_step = oscillator.cycle - (divide - 1) * oscillator.centre
        return [
            Mux(ending[index], Const(_limb(last_step, index), LIMB_BITS), _limb(oscillator.centre, index))
            for index in range(LIMBS)
        ]
