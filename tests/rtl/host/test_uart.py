import numpy as np
import pytest

from hil.bench.equivalence.shorten import shorten
from instruments.link import _frame
from rtl.host.uart import REPLY, REQUEST, Bridge
from rtl.simulation.harness import INPUTS, OUTPUTS
from rtl.simulation.host import Access, UartHost, frame
from rtl.simulation.waves import Wave, bit
from rtl.uart_core import CoreWithUart, bit_cycles

BIT_CYCLES = 4


def uart_reply(simulate, config, *parts):
    """What the device sends back for bytes and, between them, pauses in bit times."""
    device, host, toggles, cycle, seen = CoreWithUart(config), UartHost(config), [], 10, []
    for part in parts:
        if isinstance(part, bytes):
            toggles.append(host.sent(part, cycle))
        cycle += bit_cycles(config) * (10 * len(part) if isinstance(part, bytes) else part)
    inputs = Wave.of_toggles(toggles)

    async def bench(context):
        levels = dict(zip(inputs.cycles.tolist(), inputs.field(INPUTS, "uart_rx_low").tolist(), strict=True))
        for now in range(cycle + host.trail_cycles):
            if now in levels:
                context.set(device.uart_rx, not levels[now])
            seen.append(bit(OUTPUTS, "uart_tx_low") * (not context.get(device.uart_tx)))
            await context.tick()

    simulate(device, bench)
    return host.received(Wave(np.arange(len(seen)), np.array(seen)))


@pytest.fixture(scope="module")
def quick(preset):
    return shorten(preset("first-order").hardware).config


def test_the_host_library_and_the_gateware_speak_the_same_frames(simulate, quick):
    request = _frame(REQUEST, 1, 0)
    assert request == frame(REQUEST, Access(0, 1), 0)
    assert uart_reply(simulate, quick, request) == _frame(REPLY, 1, quick.identity >> 16)


def test_the_uart_ignores_noise_corrupt_frames_and_part_frames(simulate, quick):
    write, read = frame(REQUEST, Access(0, 8, 0), 0x1234), frame(REQUEST, Access(0, 8), 0)
    corrupt = write[:3] + bytes([write[3] ^ 0x10]) + write[4:]
    assert uart_reply(simulate, quick, b"\x00\xff", corrupt, write[:3], 66, read) == frame(
        REPLY, Access(0, 8), 0
    )


@pytest.fixture
def strobes(waves):
    """The addresses that a quick bridge accesses, for the levels of its pin in each clock."""

    def run(levels):
        inputs = {"rx": [*levels, *[1] * 20], "bus_done": [1] * (len(levels) + 20)}
        bridge = Bridge(bit_cycles=BIT_CYCLES)
        bridge.bus_done, bridge.strobe, bridge.address = (
            bridge.bus.done,
            bridge.bus.strobe,
            bridge.bus.address,
        )
        strobe, address = waves(bridge, inputs, ["strobe", "address"], len(levels) + 20)
        return address[strobe == 1].tolist()

    return run


def sent(data):
    bits = [bit for byte in data for bit in (0, *(byte >> index & 1 for index in range(8)), 1)]
    return np.repeat(bits, BIT_CYCLES).tolist()


def read_of(address):
    return sent(frame(REQUEST, Access(0, address), 0))


@pytest.mark.parametrize("low_bits", [1, 3, 12])
def test_a_line_that_is_low_as_reset_ends_starts_no_byte(strobes, low_bits):
    assert strobes([0] * low_bits * BIT_CYCLES + [1] * BIT_CYCLES + read_of(5)) == [5]


def test_a_stray_byte_just_as_a_reply_ends_starts_no_frame(strobes):
    """The bridge listens again once it has begun the reply's last byte, five bytes after the request."""
    for pause in range(40 * BIT_CYCLES + 10, 40 * BIT_CYCLES + 22):
        assert strobes([1, 1, *read_of(5), *[1] * pause, *sent(b"\x77"), *read_of(6)]) == [5, 6], pause
