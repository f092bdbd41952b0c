import pytest
from amaranth import ClockDomain, Module

from hil.bench.equivalence.shorten import shorten
from rtl import Core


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


@pytest.mark.parametrize("preferred", [1, 2])
def test_a_reference_that_is_high_as_reset_ends_starts_no_update(simulate, preset, preferred):
    core, m = Core(preset("type2", references={"count": 2, "preferred": preferred}).config), Module()
    m.submodules.core, m.domains.sync = core, (sync := ClockDomain())

    async def bench(context):
        for level, reset_cycles in ((1, 0), (1, 1), (1, 5), (0, 0), (1, 0)):
            context.set(core.ref_in, level)
            context.set(core.ref2_in, level)
            for cycle in range(20):
                context.set(sync.rst, cycle < reset_cycles)
                await context.tick()
            busy.append(context.get(core.sequencer.busy))

    busy = []
    simulate(m, bench)
    assert busy == [0, 0, 0, 0, 1]


@pytest.mark.parametrize("cycle", [1, 2])
def test_the_first_edge_that_counts_is_one_after_the_pin_was_seen_low(waves, preset, cycle):
    core = Core(preset("first-order").config)
    core.busy = core.sequencer.busy
    (busy,) = waves(core, {"ref_in": [0] * (cycle - 1) + [1]}, ["busy"], 12)
    assert busy[-1] == cycle - 1
