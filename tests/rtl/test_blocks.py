import random
from fractions import Fraction

import numpy as np
import pytest
from amaranth.sim import Simulator

from hil.bench.equivalence.shorten import shorten
from instruments.link import _frame
from rtl import REGISTERS, Control, Core
from rtl.core.config import Drive, Steering
from rtl.core.dac import Dac
from rtl.device import Device, bit_cycles
from rtl.host.uart import REPLY, REQUEST
from rtl.sequencer.multiplier import Multiplier
from rtl.simulation.engines import open_engine
from rtl.simulation.harness import INPUTS, OUTPUTS
from rtl.simulation.host import Access, BusHost, UartHost, frame
from rtl.simulation.waves import Wave, bit
from rtl.words import Coefficient, wrap


def simulate(block, bench):
    simulator = Simulator(block)
    simulator.add_clock(1e-6)
    simulator.add_testbench(bench)
    simulator.run()


def test_the_multiplier_at_every_shift():
    block, draw = Multiplier(), random.Random(0)

    async def bench(context):
        for shift in range(64):
            word = draw.choice([draw.getrandbits(64), draw.getrandbits(64), 2**63, 2**63 - 1, 2**64 - 1])
            gain, product = Coefficient(draw.choice([draw.getrandbits(16), -0xFFFF]), shift), 0
            for beat in range(14):
                context.set(block.start, beat == 0)
                context.set(block.word, word >> 16 * beat & 0xFFFF if beat < 4 else draw.getrandbits(16))
                context.set(block.coefficient, gain.word >> 16 * beat & 0xFFFF)
                if context.get(block.valid):
                    product |= context.get(block.product) << 16 * context.get(block.index)
                await context.tick()
            exact = (2 * wrap(word) * abs(gain.mantissa) + 2**shift) >> shift + 1
            assert wrap(product + context.get(block.round_up)) == wrap(exact)
            assert context.get(block.negative) == (gain.mantissa < 0)
            await context.tick().repeat(6)

    simulate(block, bench)


def dac_pins(steering, code, names, cycles):
    block, seen = Dac(steering), []

    async def bench(context):
        for cycle in range(cycles):
            context.set(block.tune, cycle == 0)
            context.set(block.limb, code >> 16 * cycle & 0xFFFF)
            seen.append([context.get(getattr(block, name)) for name in names])
            await context.tick()

    simulate(block, bench)
    return np.array(seen).T


@pytest.mark.parametrize(("code", "inverted"), [(0, False), (77, False), (255, False), (77, True)])
def test_the_sigma_delta_pin_is_high_for_its_code(code, inverted):
    (pin,) = dac_pins(Steering(Fraction(10**7), 5, Drive.SIGMA_DELTA, 8, inverted), code, ["dac_out"], 266)
    assert pin[10:].sum() == (255 - code if inverted else code)


def test_an_spi_frame_reads_the_same_on_either_edge():
    steering = Steering(Fraction(10**7), 5, Drive.SPI, 20, spi_frame="001" + "d" * 20 + "0")
    select_n, clock, data = dac_pins(steering, 0xA53C9, ["dac_cs_n", "dac_sclk", "dac_mosi"], 210)
    for edge in (1, -1):
        at = np.flatnonzero(np.diff(clock) == edge)
        assert "".join(map(str, data[at])) == "".join(map(str, data[at + 1])) == f"001{0xA53C9:020b}0"
        assert not select_n[at].any()
    assert select_n[0] == select_n[-1] == 1


def test_bypass_puts_the_reference_on_the_output(preset):
    config, edges = preset("type2").config, np.array([100, 137, 401, 450])
    inputs = [BusHost(config).toggles(Access(20, REGISTERS["control"].address, Control.BYPASS)), (edges, 1)]
    with open_engine("amaranth", config) as engine:
        outputs = engine.run(Wave.of_toggles(inputs), 500).between(21, 500)
    changes = np.diff(outputs.field(OUTPUTS, "clock_out"), prepend=1) != 0
    assert outputs.cycles[changes].tolist() == [23, *edges]


def uart_reply(config, *parts):
    """What the device sends back for bytes and, between them, pauses in bit times."""
    device, host, toggles, cycle, seen = Device(config), UartHost(config), [], 10, []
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


def test_the_host_library_and_the_gateware_speak_the_same_frames(quick):
    request = _frame(REQUEST, 1, 0)
    assert request == frame(REQUEST, Access(0, 1), 0)
    assert uart_reply(quick, request) == _frame(REPLY, 1, quick.identity >> 16)


def test_the_uart_ignores_noise_corrupt_frames_and_part_frames(quick):
    write, read = frame(REQUEST, Access(0, 8, 0), 0x1234), frame(REQUEST, Access(0, 8), 0)
    corrupt = write[:3] + bytes([write[3] ^ 0x10]) + write[4:]
    assert uart_reply(quick, b"\x00\xff", corrupt, write[:3], 66, read) == frame(REPLY, Access(0, 8), 0)


def test_a_reset_forgets_what_the_loop_had_learnt(preset):
    config = shorten(preset("type3", holdover={}).hardware).config
    core, period = Core(config), config.inputs.period_cycles
    stale = [core.program.words[name].index for name in ("state0", "state1", "backlog", "bucket")]
    for index in stale:
        core.program.memory[index] = 1 << 40  # as a reset in mid-run would find them

    async def bench(context):
        for cycle in range(3 * period):
            context.set(core.ref_in, cycle % period == 20)
            assert not context.get(core.locked) or cycle > 2 * period
            written = context.get(core.sequencer.written)
            if written.en and cycle < period:
                limbs[written.address] = written.data
            await context.tick()

    limbs = {}
    simulate(core, bench)
    assert [limbs[4 * index + 2] for index in stale] == [0] * 4
