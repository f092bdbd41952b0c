"""The sequencer's instruction set, and an assembler for writing its program in Python.

The program has no jumps. Every instruction carries two conditions and takes five clocks whether or
not they hold, so that an update always takes the same time.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from enum import IntEnum

from rtl.words import Coefficient, wrap

SLOT_CYCLES = 5
_MULTIPLY_SLOTS = 3


class Op(IntEnum):
    WAIT = 0
    ADD = 1  # target = a + b, wrapping
    SUBTRACT = 2  # target = a - b, wrapping
    AND = 3  # target = a & b
    SAMPLE = 4  # target = the NCO's phase
    MULTIPLY = 5  # product = a times the coefficient b
    ACCUMULATE = 6  # target = a + the rounded, signed product
    TUNE = 7  # the NCO's tuning word = a + b
    LESS = 8  # flag target = the conditions hold and a < b
    SET = 9  # flag target = a < b


@dataclass(frozen=True)
class Word:
    """A 64-bit word of the sequencer's memory."""

    index: int


@dataclass(frozen=True)
class Flag:
    """A one-bit variable as a condition. `~flag` is its opposite."""

    index: int
    inverted: bool = False

    def __invert__(self) -> "Flag":
        return Flag(self.index, not self.inverted)


@dataclass(frozen=True)
class Instruction:
    op: Op
    target: int
    a: int
    b: int
    conditions: tuple[Flag, Flag]


Operand = Word | Coefficient | int


class Assembler:
    """Collects a program. Words and flags are made on first use, by name; flags start false.

    `input_flags` are set from outside as each run starts. `host_words` are the first words of the memory,
    which a host can read and write between runs. An integer operand becomes a constant word.
    """

    def __init__(self, *, input_flags: tuple[str, ...], host_words: Sequence[int]) -> None:
        self.instructions: list[Instruction] = []
        self.memory, self.host_words = list(host_words), len(host_words)
        self.words: dict[str, Word] = {}
        self.flags: dict[str, Flag] = {}
        self.input_flags = input_flags
        self._conditions: list[Flag] = []
        self._always = ~self.flag("never")
        for name in input_flags:
            self.flag(name)
        self.product = self.word("product")

    def word(self, name: str, initial: int = 0) -> Word:
        if name not in self.words:
            self.words[name] = Word(len(self.memory))
            self.memory.append(wrap(initial))
        return self.words[name]

    def flag(self, name: str) -> Flag:
        return self.flags.setdefault(name, Flag(len(self.flags)))

    @contextmanager
    def when(self, *conditions: Flag) -> Iterator[None]:
        """Make the instructions inside conditional. Each tests the flags as they are when it runs.

        An instruction has room for two conditions. Any more are combined in a flag as the block begins.
        """
        outer = self._conditions
        inner = [*outer, *conditions]
        while len(inner) > 2:
            self._conditions = inner[:2]
            inner = [self.holds(f"nested{len(inner)}_{inner[0].index}"), *inner[2:]]
        self._conditions = inner
        yield
        self._conditions = outer

    def add(self, target: Word, a: Operand, b: Operand) -> None:
        self._emit(Op.ADD, target.index, a, b)

    def subtract(self, target: Word, a: Operand, b: Operand) -> None:
        self._emit(Op.SUBTRACT, target.index, a, b)

    def mask(self, target: Word, a: Operand, b: Operand) -> None:
        self._emit(Op.AND, target.index, a, b)

    def move(self, target: Word, a: Operand) -> None:
        self.add(target, a, 0)

    def multiply_add(self, target: Word, base: Operand, a: Operand, gain: Word | Coefficient) -> None:
        """`target = base + a * gain`; the product is rounded to nearest and the sum wraps."""
        self._emit(Op.MULTIPLY, 0, a, gain)
        self.wait(SLOT_CYCLES * (_MULTIPLY_SLOTS - 1))
        self._emit(Op.ACCUMULATE, target.index, base, self.product)

    def sample(self, target: Word) -> None:
        self._emit(Op.SAMPLE, target.index, 0, 0)

    def tune(self, a: Operand) -> None:
        self._emit(Op.TUNE, 0, a, 0)

    def wait(self, cycles: int) -> None:
        for _ in range(0, cycles, SLOT_CYCLES):
            self._emit(Op.WAIT, 0, 0, 0)

    def less(self, a: Operand, b: Operand, name: str = "test") -> Flag:
        """A flag that is true if `a < b` and the present conditions hold."""
        self._emit(Op.LESS, self.flag(name).index, a, b)
        return self.flag(name)

    def holds(self, name: str) -> Flag:
        """A flag that records whether the present conditions hold."""
        return self.less(0, 1, name)

    def set(self, flag: Flag, value: bool) -> None:
        self._emit(Op.SET, flag.index, 0, int(value))

    @contextmanager
    def when_less(self, a: Operand, b: Operand, name: str = "test") -> Iterator[None]:
        """Make the instructions inside conditional on a comparison. Nested ones need names of their own."""
        outer = self._conditions
        self._conditions = [self.less(a, b, name)]  # it already includes the outer conditions
        yield
        self._conditions = outer

    def magnitude(self, target: Word, word: Word, flag: str = "test") -> None:
        """`target = abs(word)`. The two must be different words."""
        self.move(target, word)
        with self.when_less(word, 0, flag):
            self.subtract(target, 0, word)

    def saturate(self, word: Word, limit: int, flags: tuple[str, str] = ("test", "test")) -> None:
        """Clip to plus and minus `limit`. The two flags tell whether the word is at either limit."""
        with self.when_less(limit - 1, word, flags[0]):
            self.move(word, limit)
        with self.when_less(word, 1 - limit, flags[1]):
            self.move(word, -limit)

    def _emit(self, op: Op, target: int, a: Operand, b: Operand) -> None:
        first, second, *_ = *self._conditions, self._always, self._always
        self.instructions.append(Instruction(op, target, self._index(a), self._index(b), (first, second)))

    def _index(self, operand: Operand) -> int:
        if isinstance(operand, Coefficient):
            operand = operand.word
        return (self.word(str(wrap(operand)), operand) if isinstance(operand, int) else operand).index
