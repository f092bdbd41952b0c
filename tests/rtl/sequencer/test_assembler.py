"""The assembler's instructions, and what they mean when a plain interpreter runs them."""

import itertools

import pytest

from rtl.sequencer.assembler import SLOT_CYCLES, Assembler, Op
from rtl.words import Coefficient

LIMIT = 1000


def assembler(*input_flags):
    return Assembler(input_flags=input_flags, host_words=[7, 8])


def test_words_are_made_once_and_come_after_the_hosts():
    program = assembler()
    first = program.word("first", -3)
    assert program.word("first", 99) == first != program.word("second")
    assert program.memory[:2] == [7, 8] and program.memory[first.index] == -3


def test_equal_constants_share_a_word():
    program, gain = assembler(), Coefficient(-5, 3)
    program.add(program.word("a"), -1, 2**64 - 1)
    program.add(program.word("a"), gain, 1 << 31 | 3 << 16 | 5)
    assert [(program.memory[step.a], step.a == step.b) for step in program.instructions] == [
        (-1, True),
        (gain.word, True),
    ]


@pytest.mark.parametrize(("cycles", "slots"), [(0, 0), (1, 1), (SLOT_CYCLES, 1), (SLOT_CYCLES + 1, 2)])
def test_a_wait_is_rounded_up_to_whole_instructions(cycles, slots):
    program = assembler()
    program.wait(cycles)
    assert [step.op for step in program.instructions] == [Op.WAIT] * slots


@pytest.mark.parametrize("values", list(itertools.product([False, True], repeat=5)))
def test_conditions_nest_to_any_depth_and_end_with_their_block(interpret, values):
    program = assembler(*"abcde")
    a, b, c, d, e = map(program.flag, "abcde")
    with program.when(a, ~b, c):
        with program.when(d, ~e):
            program.move(program.word("inner"), 1)
        program.move(program.word("outer"), 1)
    program.move(program.word("always"), 1)
    words, _ = interpret(program, dict(zip("abcde", values, strict=True)))
    outer = values[:3] == (True, False, True)
    assert [words[name] for name in ("inner", "outer", "always")] == [
        outer and values[3:] == (True, False),
        outer,
        1,
    ]


@pytest.mark.parametrize("enabled", [False, True])
def test_a_comparison_includes_the_conditions_around_it(interpret, enabled):
    program = assembler("enabled")
    with program.when(program.flag("enabled")), program.when_less(-1, 0):
        program.move(program.word("ran"), 1)
    assert interpret(program, {"enabled": enabled})[0]["ran"] == enabled


@pytest.mark.parametrize(
    "value", [-(2**63) + 1, -LIMIT - 1, -LIMIT, 1 - LIMIT, 0, LIMIT - 1, LIMIT, 2**63 - 1]
)
def test_saturation_and_magnitude(interpret, value):
    program = assembler()
    program.magnitude(program.word("size"), program.word("value", value))
    program.saturate(program.word("value"), LIMIT, ("high", "low"))
    words, flags = interpret(program, {})
    assert (words["size"], words["value"]) == (abs(value), min(max(value, -LIMIT), LIMIT))
    assert (flags["high"], flags["low"]) == (value >= LIMIT, value <= -LIMIT)
