"""The board's register link, and the connections under all drivers."""

import math
import socket
import sys

import pytest

from instruments import InstrumentError, RegisterLink, open_counter, open_generator
from instruments.connection import Connection
from instruments.emulators import (
    COUNTER_EMULATORS,
    GENERATOR_EMULATORS,
    BoardEmulator,
    Clock,
    Fault,
    Pace,
    Transport,
    serve,
)


class Registers(dict):
    def read(self, address):
        return self.get(address, 0)

    def write(self, address, value):
        self[address] = value


def crc(data):
    """CRC-16/CCITT-FALSE, a bit at a time."""
    value = 0xFFFF
    for bit in (byte >> shift & 1 for byte in data for shift in range(7, -1, -1)):
        value = (value << 1 & 0xFFFF) ^ (0x1021 if value >> 15 != bit else 0)
    return value.to_bytes(2, "big")


def frame(*body):
    return bytes(body) + crc(body)


@pytest.fixture(params=[Transport.SERIAL, Transport.SOCKET])
def board(request, stack):
    emulator = BoardEmulator(Clock(), Registers())
    server = stack.enter_context(serve(emulator, transport=request.param))
    return stack.enter_context(RegisterLink(server.resource, timeout_s=0.2)), emulator


def test_the_emulator_follows_the_frame_format():
    assert crc(b"123456789") == b"\x29\xb1"  # the catalogue's check value
    session = BoardEmulator(Clock(), Registers()).session(Transport.SERIAL)
    corrupt = frame(0xA5, 0x85, 0xFF, 0xFF)[:5] + b"\0"
    session.feed(b"\x00\x5a" + frame(0xA5, 0x85, 0x12, 0x34) + corrupt + frame(0xA5, 5, 0, 0))
    assert [reply.data for reply in session.poll()] == [
        frame(0x5A, 0x85, 0x12, 0x34),
        frame(0x5A, 5, 0x12, 0x34),
    ]


def test_every_register_takes_awkward_bytes(board):
    link, emulator = board
    values = {address: [0x0A0D, 0xA55A, 0x1113, 0xFFFF, 0x0300][address % 5] for address in range(128)}
    for address, value in values.items():
        link.write(address, value)
    assert emulator.registers == values == {address: link.read(address) for address in values}


def test_any_flipped_bit_is_caught_and_the_frame_repeated(board):
    link, emulator = board
    link.write(9, 0xBEEF)
    for bit in range(0, 48, 5):
        emulator.inject(Fault.CORRUPT, bit=bit)
        assert link.read(9) == 0xBEEF
    assert link.retries >= 10


@pytest.mark.parametrize("fault", [Fault.DROP, Fault.TRUNCATE, Fault.STALL, Fault.LATE])
def test_a_late_reply_is_never_taken_for_a_later_one(board, fault):
    link, emulator = board
    counts = iter(range(100))
    emulator.registers.read = lambda address: next(counts) if address == 7 else 0
    emulator.inject(fault, delay_s=0.3)
    assert link.read(7) >= 1
    assert link.read(7) == next(counts) - 1


def test_a_board_that_never_answers_properly_is_an_error(board):
    link, emulator = board
    emulator.inject(Fault.CORRUPT, count=math.inf)
    with pytest.raises(InstrumentError, match=r"after 4 tries.*bitstream"):
        link.write(1, 1)
    emulator.clear_faults()
    assert link.read(1) == 1
    for address, value in ((128, 0), (-1, 0), (0, 65_536), (0, -1), (0, 1.5)):
        with pytest.raises(InstrumentError, match="out of range"):
            link.write(address, value)


def test_a_fault_behind_the_emulator_comes_out_of_the_server():
    registers = Registers()
    registers.read = lambda address: 1 / 0
    with pytest.raises(ZeroDivisionError), serve(BoardEmulator(Clock(), registers)) as server:
        with RegisterLink(server.resource, timeout_s=0.2) as link:
            link.read(0)


@pytest.mark.parametrize(
    "form", ["TCPIP::127.0.0.1::{}::SOCKET", "GPIB::3::INSTR via PRLGX-TCPIP::127.0.0.1::{}::INTFC"]
)
def test_a_refused_connection_is_one_line(form):
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # held, but not listening
        with pytest.raises(InstrumentError, match=r"^cannot reach .*check the address[^\n]*$"):
            open_counter("53230a", form.format(ours.getsockname()[1]))


def test_a_missing_serial_port_is_one_line(tmp_path):
    with pytest.raises(InstrumentError, match="cannot reach"):
        RegisterLink(f"ASRL{tmp_path / 'absent'}::INSTR")


@pytest.mark.parametrize(
    "resource", ["", "counter", "TCPIP::127.0.0.1::x::SOCKET", "GPIB::3::INSTR via nowhere"]
)
def test_a_bad_address_gets_examples(resource):
    with pytest.raises(InstrumentError, match="not an instrument's address: write TCPIP"):
        Connection(resource)


def test_two_instruments_share_one_prologix_adapter(ramp):
    clock, source = Clock(), ramp(10)
    emulator = COUNTER_EMULATORS["53132a"](clock, source)
    with serve(emulator) as server:
        other = server.attach(GENERATOR_EMULATORS["33500b"](clock), 10)
        with open_counter("53132a", server.resource) as counter, open_generator("33500b", other) as generator:
            counter.start(10)
            for edge in (1, 2):
                assert generator.set_frequency(1, edge) == edge
                assert source.edges_of(counter.read(1)) == edge
            emulator.inject(Fault.DROP)
            assert source.edges_of(counter.read(2))[1] == 4
            assert generator.set_frequency(1, 3) == 3
            assert source.edges_of(counter.read(1)) == 5


def test_a_reply_slower_than_the_prologix_adapter_waits_is_fetched(counter_bench, monkeypatch):
    monkeypatch.setattr("instruments.visa._PROLOGIX_READ_S", 0.05)
    counter, emulator, source = counter_bench("53132a")
    source.stop_present = False
    asked, stop_edges = iter(range(10**6)), source.stop_edges

    def return_after_a_while(times_ps):
        source.stop_present = next(asked) > 150  # the adapter asks once a millisecond at most
        return stop_edges(times_ps)

    source.stop_edges = return_after_a_while
    assert source.edges_of(counter.read(1)) == 1 and not emulator.errors


@pytest.mark.skipif(sys.platform == "win32", reason="pyvisa-py puts COM before every port's name")
def test_the_serial_form_of_a_prologix_address(ramp):
    source = ramp(8000)
    with serve(COUNTER_EMULATORS["cnt91"](Clock(), source)) as server:
        port = server.resource.split("::")[-2]
        resource = f"GPIB::10::INSTR via PRLGX-ASRL::socket://127.0.0.1:{port}::INTFC"  # pyserial's own URL
        with open_counter("cnt91", resource) as counter:
            counter.start(8000)
            assert source.edges_of(counter.read(50)).tolist() == list(range(1, 51))


@pytest.mark.skipif(sys.platform == "win32", reason="pyvisa-py puts COM before every port's name")
def test_an_adapter_that_restarts_on_opening_is_waited_for_and_set_up_again(ramp):
    emulator = COUNTER_EMULATORS["53132a"](Clock(), source := ramp(10))
    with serve(emulator) as server:
        server.adapter_boot_s = 1.5
        resource = (
            f"GPIB::3::INSTR via PRLGX-ASRL::socket://127.0.0.1:{server.resource.split('::')[-2]}::INTFC"
        )
        with open_counter("53132a", resource, timeout_s=0.5) as counter:
            counter.start(10)
            assert source.edges_of(counter.read(3)).tolist() == [1, 2, 3] and not emulator.errors
        server.adapter_boot_s = math.inf
        with pytest.raises(InstrumentError, match=r"does not answer \+\+ver"):
            open_counter("53132a", resource, timeout_s=0.1)


@pytest.mark.parametrize("fault", [Fault.SILENCE, Fault.LATE])
@pytest.mark.parametrize("transport", [Transport.SERIAL, Transport.SOCKET, Transport.PROLOGIX])
def test_an_instrument_that_misses_the_first_question_is_asked_again(ramp, fault, transport):
    emulator = COUNTER_EMULATORS["sr620"](Clock(), ramp(10))
    emulator.inject(fault, delay_s=0.3)
    with serve(emulator, transport=transport) as server:
        with open_counter("sr620", server.resource, timeout_s=0.2) as counter:
            assert counter.connection.query("SIZE?") == "10"


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pty")
@pytest.mark.parametrize(("model", "options"), [("ticc", {"boot_s": 0.05}), ("sr620", {})])
def test_a_serial_port_is_not_configured_again_while_data_flows(counter_bench, monkeypatch, model, options):
    """On Windows that corrupts the data, and pyserial does it at each change of the timeout."""
    counter, _, source = counter_bench(model, transport=Transport.SERIAL, pace=Pace.REAL_TIME, **options)
    calls = []
    monkeypatch.setattr("serial.Serial._reconfigure_port", lambda *arguments, **keywords: calls.append(1))
    counter.start(10)
    readings = counter.read(counter.pending() + 8)
    assert not calls and len(source.slips(readings)) == 1
