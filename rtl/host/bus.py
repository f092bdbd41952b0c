"""The core's own register bus."""

from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from rtl.host.registers import ADDRESS_BITS
from rtl.words import LIMB_BITS

BUS = wiring.Signature(
    {
        "strobe": Out(1),
        "write": Out(1),
        "address": Out(ADDRESS_BITS),
        "write_data": Out(LIMB_BITS),
        "done": In(1),
        "read_data": In(LIMB_BITS),
    }
)
"""Raise `strobe` for one clock and hold the rest until `done`, in which clock `read_data` is valid."""
