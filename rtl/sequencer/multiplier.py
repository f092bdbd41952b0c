"""The core's one multiplier."""

from amaranth import Cat, Module, Mux, Signal
from amaranth.build import Platform
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from rtl.dsp_block import DspBlock
from rtl.signals import taps
from rtl.words import LIMB_BITS, LIMBS, MANTISSA_BITS


class Multiplier(wiring.Component):
    """A 64-bit word times a coefficient, one limb per clock through a 16 x 16 multiplier (one DSP block).

    `start` marks the lowest limbs of `word` and `coefficient`. The exact product is shifted down and
    its low four limbs come out, each with `valid` and its `index`, the last at most 13 clocks after
    `start`. The rounding and the coefficient's sign are left to the addition that follows.
    """

    start: In(1)
    word: In(LIMB_BITS)
    coefficient: In(LIMB_BITS)
    valid: Out(1)
    index: Out(range(LIMBS))
    product: Out(LIMB_BITS)
    round_up: Out(1)
    negative: Out(1)

    def elaborate(self, platform: Platform | None) -> Module:
        m = Module()
        beat = taps(m, self.start, 10, "beat")

        fill, shift = Signal(), Signal(6)
        with m.If(beat[1]):
            m.d.sync += [shift.eq(self.coefficient), self.negative.eq(self.coefficient[-1])]
        # Four limbs of sign follow the word, which makes the unsigned product a signed one; then zeros.
        with m.If(beat[3]):
            m.d.sync += fill.eq(self.word[-1])
        with m.If(beat[7]):
            m.d.sync += fill.eq(0)
        m.submodules.dsp = dsp = DspBlock()
        m.d.comb += [
            dsp.factor.eq(Mux(beat[:LIMBS].any(), self.word, fill.replicate(LIMB_BITS))),
            dsp.mantissa.eq(self.coefficient),
            dsp.load.eq(beat[0]),
        ]

        # Limb k of the exact product is in `upper` at beat 4 + k.
        held, carry, upper = Signal(MANTISSA_BITS), Signal(), Signal(LIMB_BITS)
        total = dsp.product[:LIMB_BITS] + held + carry
        m.d.sync += [held.eq(dsp.product[LIMB_BITS:]), Cat(upper, carry).eq(total)]

        lower, below, coarse = Signal(LIMB_BITS), Signal(), Signal(LIMB_BITS + 4)
        m.d.sync += [lower.eq(upper), below.eq(lower[-1])]
        m.d.sync += coarse.eq(Cat(below, lower, upper) >> Cat(0, 0, shift[2:4]))
        fine = coarse >> shift[:2]
        m.d.sync += self.product.eq(fine[1:])

        first = beat[6:].bit_select(shift[4:], 1)  # whole limbs are shifted out by starting later
        m.d.sync += self.index.eq(self.index + 1)
        with m.If(first):
            m.d.sync += [self.valid.eq(1), self.index.eq(0), self.round_up.eq(fine[0])]
        with m.Elif(self.index == LIMBS - 1):
            m.d.sync += self.valid.eq(0)
        return m
