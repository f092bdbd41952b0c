"""The UART acts on no frame with a bad CRC.

A frame is too many clocks for the solver, so the proof has two parts. The receiver keeps to a contract
whatever its pin does, and the bridge is right for every stream of bytes that keeps to that contract.
"""

from unittest.mock import patch

from amaranth import Cat, Module, Mux, Signal

from rtl.host import uart
from rtl.host.uart import FRAME_BYTES, REQUEST
from rtl.uart_core import bit_cycles
from tests.rtl.proofs.prover import Proof, altered, implies

SPACING_CYCLES = 4


def may_be_valid(proof, receiver):
    """The contract: bytes come some clocks apart, each steady since the clock before, and not while idle."""
    recent = Cat(proof.past(receiver.valid, clocks) for clocks in range(1, SPACING_CYCLES + 1))
    steady = receiver.byte == proof.past(receiver.byte)
    return ~recent.any() & steady & ~receiver.idle & ~proof.past(receiver.idle)


class AnyReceiver(uart.UartReceiver):
    def elaborate(self, platform):
        return Module()


def next_crc(m, crc, byte):
    """CRC-16/CCITT by long division, bit by bit."""
    for bit in reversed(byte):
        crc, before = Signal(16), crc
        m.d.comb += crc.eq(before << 1 ^ Mux(before[-1] ^ bit, 0x1021, 0))
    return crc


def watched_bridge(gateware=uart):
    bridge = gateware.Bridge(bit_cycles=25)
    with patch.object(gateware, "UartReceiver", AnyReceiver):
        proof = Proof(bridge)
    m, past, bus, inside = proof.m, proof.past, bridge.bus, proof.inside("Bridge.elaborate")
    receiver = inside.receiver
    proof.drive_freely(receiver.byte, receiver.idle, bus.done, bus.read_data)
    m.d.comb += receiver.valid.eq(proof.free() & may_be_valid(proof, receiver))

    # The last bytes, newest first, and the CRC of the last `count` of them. That of a whole frame is zero.
    # The bridge says where to start counting, which cannot make a wrong frame look right.
    history, crc, count = Signal(8 * FRAME_BYTES), Signal(16), Signal(range(FRAME_BYTES + 2))
    byte, starts = past(receiver.byte), inside.at.start
    longer = next_crc(m, Mux(starts, 0xFFFF, crc), byte)
    with m.If(past(receiver.valid)):
        m.d.sync += [history.eq(Cat(byte, history)), crc.eq(longer)]
        m.d.sync += count.eq(Mux(starts, 1, count + (count <= FRAME_BYTES)))
    request = Cat(bus.write_data, bus.address, bus.write)
    is_intact = (history[-8:] == REQUEST) & (count == FRAME_BYTES) & (crc == 0)
    proof.claims["only an intact request"] = implies(bus.strobe, is_intact & (request == history[16:-8]))

    is_reading, position = inside.state == gateware._BridgeState.RECEIVE, inside.position
    proof.lemmas.append((position & position - 1 == 0) & position.any())
    proof.lemmas.append(implies(is_reading & ~starts, (inside.crc.crc == crc) & (position == 1 << count)))
    for taken in range(1, FRAME_BYTES + 1):
        body = history[8 * max(taken - 4, 0) : 8 * (taken - 1)]
        so_far = (history.word_select(taken - 1, 8) == REQUEST) & (request[: len(body)] == body)
        proof.lemmas.append(implies(is_reading & position[taken], so_far))
    return proof


def watched_receiver(cycles, gateware=uart):
    receiver = gateware.UartReceiver(bit_cycles=cycles)
    proof = Proof(receiver)
    proof.drive_freely(receiver.pin)
    proof.claims["the contract"] = implies(receiver.valid, may_be_valid(proof, receiver))
    inside, states = proof.inside("UartReceiver.elaborate"), gateware._ReceiverState
    count, state = inside.bit_count, inside.state
    proof.lemmas += [
        implies(state == states.START, count == 0),
        implies(state == states.DATA, (count >= 1) & (count <= 8)),
        implies(state == states.STOP, count == 9),
    ]
    return proof


def test_the_receiver_keeps_to_the_contract(preset):
    for cycles in (4, bit_cycles(preset("synce").config)):
        assert watched_receiver(cycles).holds(depth=5)


def test_the_bridge_acts_only_on_an_intact_request():
    assert watched_bridge().holds(depth=4)


def test_a_bridge_that_leaves_one_bit_of_the_crc_unchecked_is_refuted():
    proof = watched_bridge(altered(uart, "crc.match_detected", "crc.crc[1:] == 0"))
    assert proof.is_refuted(*proof.claims.values(), depth=31)


def test_a_receiver_whose_byte_changes_with_valid_is_refuted():
    gateware = altered(uart, "self.valid.eq(level),", "self.valid.eq(level), self.byte[0].eq(0),")
    proof = watched_receiver(4, gateware)
    assert proof.is_refuted(*proof.claims.values(), depth=48)
