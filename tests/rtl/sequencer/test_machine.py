"""The sequencer alone, against a plain interpreter of its instructions."""

import random

import pytest

from rtl.sequencer.assembler import SLOT_CYCLES, Assembler
from rtl.sequencer.machine import Sequencer
from rtl.words import Coefficient, wrap

EXTREMES = (0, 1, -1, 0xFFFF, -0x10000, 2**32 - 1, 2**48, 2**63 - 1, -(2**63))


def random_program(draw):
    """Each instruction may use the result or the flag of the one just before."""
    program = Assembler(input_flags=("given",), host_words=[0] * 4)
    words = [program.word(f"word{n}", draw.choice([*EXTREMES, draw.getrandbits(64)])) for n in range(5)]
    flags = [program.flag(name) for name in ("given", "first", "second")]
    for _ in range(50):
        target, a, b = draw.choices(words, k=3)
        gain = Coefficient(draw.randint(-0xFFFF, 0xFFFF), draw.randrange(64))
        emit, *operands = draw.choice([
            (program.add, target, a, b),
            (program.subtract, target, a, b),
            (program.mask, target, a, draw.getrandbits(64)),
            (program.multiply_add, target, a, b, gain),
            (program.sample, target),
            (program.less, a, b, draw.choice(["first", "second"])),
            (program.set, draw.choice(flags[1:]), draw.random() < 0.5),
        ])  # fmt: skip
        with program.when(
            *(draw.choice([flag, ~flag]) for flag in draw.sample(flags, draw.choice([0, 0, 1, 2])))
        ):
            emit(*operands)
        program.move(program.word(f"result{len(program.instructions)}"), target)
    program.tune(words[0])
    return program


@pytest.mark.parametrize("seed", range(4))
def test_random_programs_run_as_they_are_written_and_in_a_fixed_time(simulate, interpret, seed):
    draw = random.Random(seed)
    program, phase, given = random_program(draw), draw.getrandbits(64), bool(seed % 2)
    machine, memory, results, tunes, commits, flags = Sequencer(program), list(program.memory), [], [], [], {}

    async def bench(context):
        context.set(machine.phase, phase)
        context.set(machine.input_flags.given, given)
        await context.tick()  # the program's memory takes a clock to show its first instruction
        for cycle in range(SLOT_CYCLES * len(program.instructions) + 10):
            context.set(machine.start, cycle == 0)
            if (written := context.get(machine.written)).en:
                index, shift = written.address // 4, 16 * (written.address % 4)
                memory[index] = wrap(memory[index] & ~(0xFFFF << shift) | written.data << shift)
            results.append(context.get(machine.result))
            tunes.extend([cycle] * context.get(machine.tune))
            commits.extend([cycle] * context.get(machine.commit))
            await context.tick()
        assert not context.get(machine.busy)
        flags.update({name: bool(context.get(machine.flags[name])) for name in program.flags})

    simulate(machine, bench)
    exact, exact_flags = interpret(program, {"given": given}, phase)
    del exact["product"]  # the multiplier's own, before its rounding and sign
    assert {name: memory[program.words[name].index] for name in exact} == exact and flags == exact_flags
    assert tunes == commits == [SLOT_CYCLES * len(program.instructions)]
    assert wrap(sum(results[tunes[0] + limb] << 16 * limb for limb in range(4))) == exact["word0"]


def test_the_host_reads_and_writes_the_memory_between_runs(waves):
    program = Assembler(input_flags=("unused",), host_words=[0x4444_3333_2222_1111, 0])
    program.wait(1)
    inputs = {
        "host_address": [0, 1, 2, 3, 6, 6, 7],
        "host_write": [0, 0, 0, 0, 1],
        "host_write_data": [0xBEEF] * 7,
    }
    (read,) = waves(Sequencer(program), inputs, ["host_read_data"], 8)
    assert read[[1, 2, 3, 4, 6, 7]].tolist() == [0x1111, 0x2222, 0x3333, 0x4444, 0xBEEF, 0]
