"""Small pieces that the blocks share.

Every wide counter in the blocks loads just one constant, its reset value. The flip-flops of an iCE40 tile
share one reset line, and a second constant would break the carry chain at each bit where the two differ.
"""

from amaranth import Cat, Module, Signal, Value


def registered(m: Module, value: Value, name: str) -> Signal:
    """The value, one clock later."""
    signal = Signal(value.shape(), name=name)
    m.d.sync += signal.eq(value)
    return signal


def taps(m: Module, bit: Value, count: int, name: str) -> Value:
    """A word whose bit i is `bit` as it was i clocks ago."""
    line = Signal(count - 1, name=name)
    m.d.sync += line.eq(Cat(bit, line))
    return Cat(bit, line)
