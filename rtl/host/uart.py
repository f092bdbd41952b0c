"""The register bus over a UART, in checksummed frames.

The state machines are chains of `m.If`, because `m.FSM` becomes case statements that Verilator's lint
finds incomplete.
"""

from enum import Enum

from amaranth import Cat, Module, Mux, Signal
from amaranth.build import Platform
from amaranth.lib import cdc, data, wiring
from amaranth.lib.crc.catalog import CRC16_CCITT_FALSE
from amaranth.lib.wiring import In, Out

from rtl.host.bus import BUS
from rtl.signals import registered

REQUEST, REPLY, FRAME_BYTES = 0xA5, 0x5A, 6
_IDLE_BITS = 64  # A silence of so many bit times drops a part frame. It must be a power of two.
_LAST_DATA_BIT = 8  # The start bit is bit 0.

_ReceiverState = Enum("_ReceiverState", ["IDLE", "START", "DATA", "STOP"], start=0)
_BridgeState = Enum("_BridgeState", ["RECEIVE", "CHECK", "ACCESS", "REPLY"], start=0)
# One of these bits is set, to say which byte of a frame comes next. A shift to the left moves on by a byte.
_POSITIONS = ("start", "command", "data_high", "data_low", "crc_high", "crc_low", "end")


class UartReceiver(wiring.Component):
    """Receives bytes as 8N1, sampling each bit once, in its middle.

    `valid` is high for one clock in the middle of a good stop bit. `idle` rises after 64 silent bit times.
    """

    pin: In(1, init=1)
    byte: Out(8)
    valid: Out(1)
    idle: Out(1)

    def __init__(self, *, bit_cycles: int) -> None:
        self._bit_cycles = bit_cycles
        super().__init__()

    def elaborate(self, platform: Platform | None) -> Module:
        m = Module()
        # A byte starts with a fall. The samples start low, so a line that is low as a reset ends makes none.
        level, state = Signal(), Signal(_ReceiverState)
        m.submodules.synchroniser = cdc.FFSynchronizer(self.pin, level, reset_less=False)
        byte_starts = (state == _ReceiverState.IDLE) & ~level & registered(m, level, "last_level")
        # The timer's comparisons are registered for speed, and so are made a clock early.
        timer = Signal(range(self._bit_cycles))
        bit_ends = registered(m, ~byte_starts & (timer == self._bit_cycles - 2), "bit_ends")
        mid_bit = registered(m, ~byte_starts & (timer == self._bit_cycles // 2 - 2), "mid_bit")
        m.d.sync += [timer.eq(Mux(byte_starts | bit_ends, 0, timer + 1)), self.valid.eq(0)]
        # One counter serves for the bits of a byte, and then for the bit times of silence after it.
        bit_count = Signal(range(2 * _IDLE_BITS))
        m.d.comb += self.idle.eq((bit_count & _IDLE_BITS).any())

        with m.If(byte_starts):
            m.d.sync += [state.eq(_ReceiverState.START), bit_count.eq(0)]
        with m.Elif(mid_bit):
            m.d.sync += bit_count.eq(bit_count + 1)
            with m.If(state == _ReceiverState.START):  # If the line is high again, it was only a spike.
                m.d.sync += state.eq(Mux(level, _ReceiverState.IDLE, _ReceiverState.DATA))
            with m.Elif(state == _ReceiverState.DATA):
                m.d.sync += self.byte.eq(Cat(self.byte[1:], level))
                with m.If(bit_count == _LAST_DATA_BIT):
                    m.d.sync += state.eq(_ReceiverState.STOP)
            with m.Elif(state == _ReceiverState.STOP):
                m.d.sync += [state.eq(_ReceiverState.IDLE), self.valid.eq(level), bit_count.eq(0)]
        return m


class UartTransmitter(wiring.Component):
    """Sends bytes as 8N1. It takes `byte` when `send` is high, which it may be only while `ready`."""

    pin: Out(1, init=1)
    byte: In(8)
    send: In(1)
    ready: Out(1, init=1)

    def __init__(self, *, bit_cycles: int) -> None:
        self._bit_cycles = bit_cycles
        super().__init__()

    def elaborate(self, platform: Platform | None) -> Module:
        m = Module()
        # The timer counts down to -1, so that its sign ends the bit with no comparison.
        timer = Signal(range(-1, self._bit_cycles), init=self._bit_cycles - 2)
        unsent = Signal(9)  # The data bits, and then the stop bit, are shifted out as zeros are shifted in.
        bit_ends, all_sent = timer[-1], unsent == 0
        m.d.sync += timer.eq(Mux(bit_ends | self.ready, timer.init, timer - 1))
        with m.If(self.send):
            m.d.sync += [self.pin.eq(0), unsent.eq(Cat(self.byte, 1)), self.ready.eq(0)]
        with m.Elif(bit_ends):
            m.d.sync += [self.pin.eq(unsent[0] | all_sent), unsent.eq(unsent[1:]), self.ready.eq(all_sent)]
        return m


class Bridge(wiring.Component):
    """Answers each intact request frame with one bus access and a reply; a corrupt one gets no reply.

    A frame is a start byte, the command (bit 7 for a write, then the address), two data bytes and a
    CRC-16/CCITT-FALSE of those four, each high byte first. The command and the data are its body.
    """

    rx: In(1, init=1)
    tx: Out(1, init=1)
    bus: Out(BUS)

    def __init__(self, *, bit_cycles: int) -> None:
        self._bit_cycles = bit_cycles
        super().__init__()

    def elaborate(self, platform: Platform | None) -> Module:
        m = Module()
        m.submodules.receiver = receiver = UartReceiver(bit_cycles=self._bit_cycles)
        m.submodules.transmitter = transmitter = UartTransmitter(bit_cycles=self._bit_cycles)
        m.submodules.crc = crc = CRC16_CCITT_FALSE(data_width=8).create()
        state, body, byte, advance = Signal(_BridgeState), Signal(24), Signal(8), Signal()
        position = Signal(len(_POSITIONS), init=1)
        at = data.StructLayout(dict.fromkeys(_POSITIONS, 1))(position)
        at_body, at_crc = at.command | at.data_high | at.data_low, at.crc_high | at.crc_low
        body_data, body_top, restart = body[:16], body[16:], position.eq(position.init)
        m.d.comb += [
            receiver.pin.eq(self.rx),
            self.tx.eq(transmitter.pin),
            Cat(self.bus.write_data, self.bus.address, self.bus.write).eq(body),
            crc.data.eq(byte),
            crc.start.eq(advance & at.start),
            transmitter.byte.eq(byte),
        ]
        m.d.sync += [crc.valid.eq(0), advance.eq(0), transmitter.send.eq(0), self.bus.strobe.eq(0)]
        crc_matches = registered(m, crc.match_detected, "crc_matches")
        # This is a clock old, and the clock after the end of a frame is the start of the next.
        in_frame = registered(m, ~(at.start | at.end) | (receiver.byte == REQUEST), "in_frame")
        shifts_body = registered(m, at_body, "shifts_body")
        # A request's bytes enter the body at the bottom, and a reply's leave it from the top.
        with m.If(advance):
            m.d.sync += position.eq(position << 1)
            with m.If(shifts_body):
                m.d.sync += body.eq(Cat(byte, body))

        with m.If(state == _BridgeState.RECEIVE):
            accepted = receiver.valid & in_frame
            m.d.sync += [byte.eq(receiver.byte), advance.eq(accepted), crc.valid.eq(accepted)]
            with m.If(at.end):
                m.d.sync += state.eq(_BridgeState.CHECK)
            with m.If(receiver.idle):
                m.d.sync += restart
        with m.Elif(state == _BridgeState.CHECK):
            m.d.sync += [restart, self.bus.strobe.eq(crc_matches)]
            m.d.sync += state.eq(Mux(crc_matches, _BridgeState.ACCESS, _BridgeState.RECEIVE))
        with m.Elif(state == _BridgeState.ACCESS):
            with m.If(self.bus.done):
                m.d.sync += state.eq(_BridgeState.REPLY)
                with m.If(~self.bus.write):
                    m.d.sync += body_data.eq(self.bus.read_data)
        with m.Elif(state == _BridgeState.REPLY):
            crc_byte = Mux(at.crc_high, crc.crc[8:], crc.crc[:8])
            m.d.sync += byte.eq(Mux(at.start, REPLY, Mux(at_crc, crc_byte, body_top)))
            with m.If(at.end):
                m.d.sync += [restart, state.eq(_BridgeState.RECEIVE)]
            with m.Elif(transmitter.ready & ~transmitter.send):
                m.d.sync += [transmitter.send.eq(1), advance.eq(1), crc.valid.eq(at.start | at_body)]
        return m
