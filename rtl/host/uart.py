"""The register bus over a UART, in checksummed frames."""

from amaranth import Cat, Module, Mux, Signal
from amaranth.build import Platform
from amaranth.lib import cdc, wiring
from amaranth.lib.crc.catalog import CRC16_CCITT_FALSE
from amaranth.lib.wiring import In, Out

from rtl.host.bus import BUS
from rtl.signals import registered

REQUEST, REPLY, FRAME_BYTES = 0xA5, 0x5A, 6
_IDLE_BITS = 64


class Receiver(wiring.Component):
    """8N1. `valid` is high for one clock, in the middle of the stop bit; `idle` after 64 silent bits."""

    pin: In(1, init=1)
    byte: Out(8)
    valid: Out(1)
    idle: Out(1)

    def __init__(self, *, bit_cycles: int) -> None:
        self._bit_cycles = bit_cycles
        super().__init__()

    def elaborate(self, platform: Platform | None) -> Module:
        m = Module()
        level, active = Signal(init=1), Signal()
        m.submodules.synchroniser = cdc.FFSynchronizer(self.pin, level, init=1)
        timer, bits = Signal(range(self._bit_cycles)), Signal(range(2 * _IDLE_BITS))
        starts, ends, middle = ~active & ~level, Signal(), Signal()
        m.d.sync += [timer.eq(Mux(starts | ends, 0, timer + 1)), self.valid.eq(0)]
        m.d.sync += ends.eq(~starts & (timer == self._bit_cycles - 2))
        m.d.sync += middle.eq(~starts & (timer == self._bit_cycles // 2 - 2))
        m.d.comb += self.idle.eq(bits[-1])
        with m.If(starts):
            m.d.sync += [active.eq(1), bits.eq(0)]
        with m.Elif(middle):
            m.d.sync += bits.eq(bits + 1)
            with m.If(active & bits[3] & bits[0]):
                m.d.sync += [active.eq(0), self.valid.eq(level), bits.eq(0)]
            with m.Elif(active):
                m.d.sync += self.byte.eq(Cat(self.byte[1:], level))
                with m.If(level & (bits[:4] == 0)):  # a spike, not a start bit
                    m.d.sync += active.eq(0)
        return m


class Transmitter(wiring.Component):
    """8N1. Takes `byte` when `send` is high, which it may be only while `ready`."""

    pin: Out(1, init=1)
    byte: In(8)
    send: In(1)
    ready: Out(1, init=1)

    def __init__(self, *, bit_cycles: int) -> None:
        self._bit_cycles = bit_cycles
        super().__init__()

    def elaborate(self, platform: Platform | None) -> Module:
        m = Module()
        timer, rest = Signal(range(-1, self._bit_cycles), init=self._bit_cycles - 2), Signal(9)
        m.d.sync += timer.eq(Mux(timer[-1] | self.ready, self._bit_cycles - 2, timer - 1))
        with m.If(self.send):
            m.d.sync += [self.pin.eq(0), rest.eq(Cat(self.byte, 1)), self.ready.eq(0)]
        with m.Elif(timer[-1]):
            m.d.sync += [self.pin.eq(rest[0] | (rest == 0)), rest.eq(rest[1:]), self.ready.eq(rest == 0)]
        return m


class Bridge(wiring.Component):
    """Answers each sound request frame with one bus access and a reply; a corrupt one gets no reply.

    A frame is a start byte, the command (bit 7 for a write, then the address), two data bytes and a
    CRC-16/CCITT-FALSE of those four, each high byte first.
    """

    rx: In(1, init=1)
    tx: Out(1, init=1)
    bus: Out(BUS)

    def __init__(self, *, bit_cycles: int) -> None:
        self._bit_cycles = bit_cycles
        super().__init__()

    def elaborate(self, platform: Platform | None) -> Module:
        m = Module()
        m.submodules.receiver = receiver = Receiver(bit_cycles=self._bit_cycles)
        m.submodules.transmitter = transmitter = Transmitter(bit_cycles=self._bit_cycles)
        m.submodules.crc = crc = CRC16_CCITT_FALSE(data_width=8).create()
        body, byte, advance = Signal(24), Signal(8), Signal()
        place = Signal(FRAME_BYTES + 1, init=1)  # one-hot: which byte of the frame is next
        m.d.comb += [
            receiver.pin.eq(self.rx),
            self.tx.eq(transmitter.pin),
            Cat(self.bus.write_data, self.bus.address, self.bus.write).eq(body),
            crc.data.eq(byte),
            transmitter.byte.eq(byte),
        ]
        m.d.sync += [crc.valid.eq(0), advance.eq(0), transmitter.send.eq(0), self.bus.strobe.eq(0)]
        m.d.comb += crc.start.eq(advance & place[0])
        sound = registered(m, crc.match_detected, "sound")
        belongs = registered(m, ~place[0] | (receiver.byte == REQUEST), "belongs")
        in_body = registered(m, place[1:4].any(), "in_body")
        with m.If(advance):
            m.d.sync += place.eq(place << 1)
            with m.If(in_body):
                m.d.sync += body.eq(Cat(byte, body))

        # One flag for each state after receiving: Verilator's lint finds the cases of an FSM incomplete.
        checking, accessing, replying = Signal(), Signal(), Signal()
        with m.If(checking):
            m.d.sync += [checking.eq(0), place.eq(1), self.bus.strobe.eq(sound), accessing.eq(sound)]
        with m.Elif(accessing):
            with m.If(self.bus.done):
                m.d.sync += [accessing.eq(0), replying.eq(1)]
                with m.If(~self.bus.write):
                    m.d.sync += body[:16].eq(self.bus.read_data)
        with m.Elif(replying):
            trailer = Mux(place[4], crc.crc[8:], crc.crc[:8])
            m.d.sync += byte.eq(Mux(place[0], REPLY, Mux(place[4:6].any(), trailer, body[16:])))
            with m.If(place[-1]):
                m.d.sync += [place.eq(1), replying.eq(0)]
            with m.Elif(transmitter.ready & ~transmitter.send):
                m.d.sync += [transmitter.send.eq(1), advance.eq(1), crc.valid.eq(place[:4].any())]
        with m.Else():
            m.d.sync += [byte.eq(receiver.byte), checking.eq(place[-1])]
            m.d.sync += [advance.eq(receiver.valid & belongs), crc.valid.eq(receiver.valid & belongs)]
            with m.If(receiver.idle):
                m.d.sync += place.eq(1)
        return m
