"""The number formats that the gateware, the model and the host share."""

import math
from dataclasses import dataclass

from rtl.errors import GatewareError

WORD_BITS, LIMB_BITS, LIMBS = 64, 16, 4
"""A word is 64 bits of two's complement. The gateware handles it as four 16-bit limbs, lowest first."""
MANTISSA_BITS, MAX_SHIFT = 16, 63


def wrap(value: int, bits: int = WORD_BITS) -> int:
    """Reduce to a two's-complement word."""
    half = 1 << (bits - 1)
    return (value + half) % (2 * half) - half


def limb_of(word: int, index: int) -> int:
    """One limb of a word, unsigned. Limb 0 is the lowest."""
    return word >> LIMB_BITS * index & (1 << LIMB_BITS) - 1


@dataclass(frozen=True)
class Coefficient:
    """The gain `mantissa / 2**shift`. A product is rounded to nearest, ties up, and then takes its sign.

    Parameters
    ----------
    mantissa
        A signed integer whose magnitude fits 16 bits.
    shift
        From 0 to 63.

    Raises
    ------
    rtl.GatewareError
        If either is out of range.
    """

    mantissa: int
    shift: int

    def __post_init__(self) -> None:
        if abs(self.mantissa) >> MANTISSA_BITS or not 0 <= self.shift <= MAX_SHIFT:
            raise GatewareError(
                f"{self} does not fit a {MANTISSA_BITS}-bit mantissa and a shift of 0 to {MAX_SHIFT}"
            )

    @classmethod
    def power_of_two(cls, exponent: int) -> "Coefficient":
        """Make an exact power of two.

        Parameters
        ----------
        exponent
            From -63 to 15.

        Returns
        -------
        Coefficient
            The gain `2**exponent`.
        """
        return cls(1 << max(exponent, 0), max(-exponent, 0))

    @property
    def value(self) -> float:
        """The gain as a real number."""
        return math.ldexp(self.mantissa, -self.shift)

    @property
    def word(self) -> int:
        """As a register pair holds it: the magnitude, then the shift with the sign in the top bit."""
        return abs(self.mantissa) | self.shift << LIMB_BITS | (self.mantissa < 0) << 31
