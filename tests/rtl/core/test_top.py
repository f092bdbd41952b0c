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
