"""Two ways to put the tuning word on an external oscillator's control voltage."""

from amaranth import Cat, Const, Module, Signal, Value
from amaranth.build import Platform
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from rtl.core.config import Drive, Steering
from rtl.core.program import SPI_BIT_CYCLES
from rtl.signals import taps
from rtl.words import LIMB_BITS

DAC_PINS = {
    Drive.SIGMA_DELTA: {"dac_out": Out(1)},
    Drive.SPI: {"dac_cs_n": Out(1, init=1), "dac_sclk": Out(1), "dac_mosi": Out(1)},
}


class Dac(wiring.Component):
    """Takes a code as two limbs, the first with `tune`, and drives the pins that `DAC_PINS` names.

    Sigma-delta: first order, so the pin is high for exactly `code` of every `2**dac_bits` clocks.
    SPI: one frame per update at an eighth of the system clock. The clock idles low, and the data hold
    through both of its edges, so DACs that latch on either will work.
    """

    def __init__(self, steering: Steering) -> None:
        self._steering = steering
        super().__init__({"tune": In(1), "limb": In(LIMB_BITS), **DAC_PINS[steering.drive]})

    def elaborate(self, platform: Platform | None) -> Module:
        m = Module()
        bits = self._steering.dac_bits
        loading = taps(m, self.tune, 3, "loading")
        low, code = Signal(LIMB_BITS), Signal(bits, init=1 << (bits - 1))
        m.d.sync += low.eq(self.limb)
        with m.If(loading[1]):
            m.d.sync += code.eq(Cat(low, self.limb))
        level = ~code if self._steering.inverted else code
        if self._steering.drive is Drive.SPI:
            self._shift_out(m, level, loading[2])
        else:
            total = Signal(bits)
            m.d.sync += Cat(total, self.dac_out).eq(total + level)
        return m

    def _shift_out(self, m: Module, level: Value, start: Value) -> None:
        code_bits = iter(reversed(level))
        frame = Cat(next(code_bits) if bit == "d" else Const(int(bit), 1) for bit in self._steering.spi_frame)
        count, sending = Signal(range(SPI_BIT_CYCLES * len(frame))), Signal()
        with m.If(start):
            m.d.sync += [count.eq(0), sending.eq(1)]
        with m.Elif(sending):
            m.d.sync += [count.eq(count + 1), sending.eq(count != SPI_BIT_CYCLES * len(frame) - 1)]
        m.d.sync += [
            self.dac_cs_n.eq(~sending),
            self.dac_sclk.eq(sending & (count[1] ^ count[2])),
            self.dac_mosi.eq(sending & frame.bit_select(count[3:], 1)),
        ]
