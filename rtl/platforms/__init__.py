"""FPGA families and boards, and the way from the core to a bitstream.

Whatever differs between families is in a subclass of `FpgaFamily`, and no other code asks which one it has.
"""

from amaranth.build import Platform

from rtl.platforms.ecp5 import Ecp5
from rtl.platforms.family import FpgaFamily
from rtl.platforms.ice40 import Ice40
from rtl.platforms.vendor import Gowin, Intel, OtherLattice, VendorFamily, Xilinx

FAMILIES: list[type[FpgaFamily]] = [Ice40, Ecp5, Gowin, Intel, OtherLattice, Xilinx]


def find_family(platform: Platform) -> type[FpgaFamily]:
    """The family of a board's FPGA. One that is not in `FAMILIES` is left to its vendor's tools."""
    return next((family for family in FAMILIES if family.includes(platform)), VendorFamily)
