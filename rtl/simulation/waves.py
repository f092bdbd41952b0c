"""A word's changes over time, and the fields within it."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from amaranth.lib import data
from numpy.typing import ArrayLike, NDArray

Integers = NDArray[np.int64]


@dataclass(frozen=True)
class Wave:
    """From each of the rising `cycles` on, the word has the matching value. Cycle n follows clock edge n."""

    cycles: Integers
    values: Integers

    @classmethod
    def of_toggles(cls, toggles: Iterable[tuple[ArrayLike, ArrayLike]]) -> "Wave":
        """The wave that starts at zero and, at each of some cycles, flips the bits given with them."""
        pairs = [
            np.broadcast_arrays(np.asarray(at, np.int64), np.asarray(bits, np.int64)) for at, bits in toggles
        ]
        cycles, bits = (
            np.concatenate([np.ravel(part) for part in parts]) for parts in zip(*pairs, strict=True)
        )
        order = np.argsort(cycles, kind="stable")
        return cls(cycles[order], np.bitwise_xor.accumulate(bits[order]))

    def between(self, start: int, stop: int) -> "Wave":
        part = slice(*np.searchsorted(self.cycles, [start, stop]))
        return Wave(self.cycles[part], self.values[part])

    def at(self, cycles: Integers) -> "Wave":
        """The word in each of these cycles, none of which may come before its first."""
        return Wave(cycles, self.values[np.searchsorted(self.cycles, cycles, side="right") - 1])

    def field(self, layout: data.StructLayout, name: str) -> Integers:
        return self.values >> layout[name].offset & (1 << layout[name].width) - 1


def bit(layout: data.StructLayout, name: str) -> int:
    """The lowest bit of a field."""
    return 1 << layout[name].offset
