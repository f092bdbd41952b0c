import numpy as np

from hil.bench.equivalence.shorten import shorten
from rtl import REGISTERS, Control, Core
from rtl.simulation.engines import open_engine
from rtl.simulation.harness import OUTPUTS
from rtl.simulation.host import Access, BusHost
from rtl.simulation.waves import Wave


def test_bypass_puts_the_reference_on_the_output(preset):
    config, edges = preset("type2").config, np.array([100, 137, 401, 450])
    inputs = [BusHost(config).toggles(Access(20, REGISTERS["control"].address, Control.BYPASS)), (edges, 1)]
    with open_engine("amaranth", config) as engine:
        outputs = engine.run(Wave.of_toggles(inputs), 500).between(21, 500)
    changes = np.diff(outputs.field(OUTPUTS, "clock_out"), prepend=1) != 0
    assert outputs.cycles[changes].tolist() == [23, *edges]


def test_a_reset_forgets_what_the_loop_had_learnt(simulate, preset):
    config = shorten(preset("type3", holdover={}).hardware).config
    core, period = Core(config), config.inputs.period_cycles
    stale = [core.program.words[name].index for name in ("state0", "state1", "to_slew", "bucket")]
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
