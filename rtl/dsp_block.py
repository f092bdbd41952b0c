"""The part of a multiplier that belongs in an FPGA's DSP block."""

from amaranth import Elaboratable, Module, Signal
from amaranth.build import Platform
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from rtl.words import LIMB_BITS, MANTISSA_BITS


class DspBlock(wiring.Component):
    """An unsigned 16 x 16 multiplier with its registers. Latency: 3 clocks from `factor` to `product`.

    `mantissa` is taken with `load`, and then kept. A platform that has a method `get_dsp_block` builds the
    block from its vendor's cell instead, as Amaranth's own `get_ff_sync` does for a synchroniser.
    """

    factor: In(LIMB_BITS)
    mantissa: In(MANTISSA_BITS)
    load: In(1)
    product: Out(LIMB_BITS + MANTISSA_BITS)

    def elaborate(self, platform: Platform | None) -> Elaboratable:
        if platform is not None and hasattr(platform, "get_dsp_block"):
            return platform.get_dsp_block(self)
        m = Module()
        # These registers have no reset, so that a synthesiser may put them inside its DSP block.
        factor, mantissa = Signal(LIMB_BITS, reset_less=True), Signal(MANTISSA_BITS, reset_less=True)
        partial = Signal(len(self.product), reset_less=True)
        with m.If(self.load):
            m.d.sync += mantissa.eq(self.mantissa)
        m.d.sync += [factor.eq(self.factor), partial.eq(factor * mantissa)]
        # This one has, to stay outside: Yosys 0.71 drops the whole multiplier when it packs a second stage.
        m.d.sync += self.product.eq(partial)
        return m
