import math
from fractions import Fraction

import pytest

from rtl.sequencer.assembler import Op
from rtl.words import wrap


@pytest.fixture(scope="session")
def interpret():
    """Run a program once in Python integers, as `Op` describes it. Give its words and flags by name."""

    def run(program, input_flags, phase=0):
        memory, flags, product = (
            list(program.memory),
            [input_flags.get(name, False) for name in program.flags],
            0,
        )
        for step in program.instructions:
            a, b = memory[step.a], memory[step.b]
            holds = all(flags[flag.index] != flag.inverted for flag in step.conditions)
            results = {
                Op.ADD: a + b,
                Op.SUBTRACT: a - b,
                Op.AND: a & b,
                Op.SAMPLE: phase,
                Op.ACCUMULATE: a + product,
            }
            if step.op is Op.MULTIPLY:
                rounded = math.floor(Fraction(a * (b & 0xFFFF), 2 ** (b >> 16 & 63)) + Fraction(1, 2))
                product = -rounded if b >> 31 & 1 else rounded
            elif step.op is Op.LESS or (step.op is Op.SET and holds):
                flags[step.target] = holds and a < b
            elif holds and step.op in results:
                memory[step.target] = wrap(results[step.op])
        return {name: memory[word.index] for name, word in program.words.items()}, dict(
            zip(program.flags, flags, strict=True)
        )

    return run
