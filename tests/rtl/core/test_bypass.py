"""Changes of the output's source: the switch alone with wide pulses, and the whole core against the model."""

import numpy as np
import pytest

from hil.bench.equivalence.shorten import shorten
from hil.fixed import Model
from rtl import REGISTERS, Control
from rtl.core.bypass import Handover, OutputSwitch
from rtl.core.config import OUTPUT_CYCLES, REFERENCE_PINS
from rtl.simulation.engines import open_engine
from rtl.simulation.harness import OUTPUTS
from rtl.simulation.host import STROBE_LEAD_CYCLES, Access, BusHost, pulses
from rtl.simulation.waves import Wave

HANDOVER = Handover(gap_cycles=6, stuck_cycles=40)
CYCLES = np.arange(300)
NCO = CYCLES % 12 < 6


@pytest.fixture
def pin(waves):
    """The output, in step with the inputs, with bypass on between two cycles."""

    def run(reference, on, off):
        inputs = {"nco": NCO, "references": reference, "bypass": (on <= CYCLES) & (off > CYCLES)}
        return waves(OutputSwitch(HANDOVER, count=1), inputs, ["output"], len(CYCLES))[0]

    return run


@pytest.mark.parametrize("high_cycles", [1, 10, 19])
def test_a_change_is_over_within_a_period_and_the_gap(pin, high_cycles):
    reference = high_cycles > CYCLES % 20
    for delay in range(20):
        output, settled = pin(reference, 30 + delay, 150 + delay), delay + 20 + HANDOVER.gap_cycles + 1
        for source, part in ((reference, slice(30 + settled, 150)), (NCO, slice(150 + settled, None))):
            first_rise = np.flatnonzero(np.diff(source[part].astype(int)) == 1)[0] + 1
            assert np.array_equal(output[part][first_rise:], source[part][first_rise:])


@pytest.mark.parametrize("level", [0, 1])
@pytest.mark.parametrize("stuck_from", [0, 85, 140])
def test_bypass_ends_although_the_reference_is_stuck(pin, level, stuck_from):
    output = pin(np.where(stuck_from > CYCLES, CYCLES % 20 < 10, level), 30, 150)
    assert output[145] == (level and stuck_from > 0)  # a gate opens only on a low pin
    assert np.array_equal(output[204:], NCO[204:])


def test_the_gap_is_half_the_faster_period_and_at_most_a_millisecond(preset):
    def gap_cycles(reference_hz, output_hz):
        clock = {"system_hz": 48e6, "reference_hz": reference_hz, "output_hz": output_hz}
        return Handover.of(preset("type2", clock=clock, loop={"bandwidth_hz": 0.01}).config).gap_cycles

    assert [gap_cycles(8000, 1000), gap_cycles(1, 2.048e6), gap_cycles(1, 1)] == [3000, 12, 48_000]


def references(random, period, cycles):
    """Two jittery references with a glitch here and there, which each drop out now and then."""
    for _ in REFERENCE_PINS:
        index = np.arange(1, cycles // period - 1)
        edges = index * period + random.integers(period // 2) + random.integers(2, size=len(index))
        edges = edges[np.repeat(random.random(len(index)) < 0.8, 15)[: len(index)]]
        yield np.union1d(edges, edges[random.random(len(edges)) < 0.02] + random.integers(2, 5))


@pytest.mark.parametrize("name", ["synce", "gpsdo"])
def test_the_model_has_every_edge_of_the_gateware(preset, name):
    hardware, random, cycles = shorten(preset(name).hardware), np.random.default_rng(1), 1_500_000
    config, host = hardware.config, BusHost(hardware.config)
    period_ps = float(10**12 / config.system_hz)
    edges = list(references(random, config.inputs.period_cycles, cycles))[: config.inputs.count]
    strobes = np.cumsum(host.trail_cycles + random.geometric(1 / host.trail_cycles, 3000))
    values = random.choice([0, Control.BYPASS], 3000) | random.choice([0, Control.PREFER_SECOND], 3000)
    writes = [
        Access(int(cycle), REGISTERS["control"].address, int(value | Control.REVERTIVE))
        for cycle, value in zip(strobes[strobes < cycles], values, strict=False)
    ]
    inputs = Wave.of_toggles([*map(pulses, REFERENCE_PINS, edges), *map(host.toggles, writes)])
    with open_engine("cxxrtl", config) as engine:
        outputs = engine.run(inputs, cycles)
    rises = outputs.cycles[np.diff(outputs.field(OUTPUTS, "clock_out"), prepend=0) == 1]

    model, traces = Model(hardware, steers=False), []
    waiting = [np.rint(at * period_ps).astype(np.int64) for at in edges]
    pauses = [Access(int(cycle), 0) for cycle in (*random.integers(9, cycles, 1000), cycles + 2)]
    for access in sorted(writes + pauses, key=lambda access: access.cycle):
        traces.append(model.run(waiting, round((access.cycle - STROBE_LEAD_CYCLES) * period_ps)))
        waiting = []
        if access.value is not None:
            model.write(access.address, access.value)
    modelled_ps = np.concatenate([trace.output_edges_ps() for trace in traces])
    # A reference's edge falls between two clock edges, and the simulator shows it from the first of them.
    modelled = np.floor(modelled_ps / period_ps - 0.25).astype(int)
    assert np.array_equal(modelled, rises[rises > OUTPUT_CYCLES])
    assert all(np.isin(at - 1, modelled).sum() > 100 for at in edges)
    for trace in traces[::10]:
        every_ps, times_ps = (
            trace.output_edges_ps(),
            np.linspace(trace.start_ps, trace.until_ps, 9, dtype=int),
        )
        expected = [next((edge for edge in every_ps if edge >= time), -1) for time in times_ps]
        assert trace.output_edges_ps(times_ps).tolist() == expected
