"""The FPGAs that their vendors' tools build, through Amaranth's scripts. They differ only in their pins."""

import subprocess
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import ClassVar

from amaranth.build import Platform
from amaranth.build.run import BuildPlan
from amaranth.vendor import AlteraPlatform, GowinPlatform, LatticePlatform, XilinxPlatform

from rtl.errors import GatewareError
from rtl.platforms.family import BUILD_NAME, FpgaFamily, ToolReport


class VendorFamily(FpgaFamily):
    """It has no PLL, and its timing and size stay in the vendor's own reports.

    This class itself is for any other vendor, and leaves the pins at the defaults of the tools.
    """

    @staticmethod
    def includes(platform: Platform) -> bool:
        return True

    def run_tools(self, plan: BuildPlan, out: Path, seeds: Iterable[int], announce: Callable) -> ToolReport:
        self.write_sources(plan, out)
        try:
            plan.execute_local(out)
        except (subprocess.CalledProcessError, OSError):
            raise GatewareError(
                f"The build failed, or its tools ({', '.join(self.platform.required_tools)}) are not on "
                f"PATH. The sources are in {out}: run build_{BUILD_NAME}.sh or build_{BUILD_NAME}.bat there."
            ) from None
        return ToolReport()


class Gowin(VendorFamily):
    pin_attributes: ClassVar = {"IO_TYPE": "LVCMOS33"}
    pull_attributes: ClassVar = {"PULL_MODE": "DOWN"}

    @staticmethod
    def includes(platform: Platform) -> bool:
        return isinstance(platform, GowinPlatform)


class Intel(VendorFamily):
    """Its pins can pull only up."""

    pin_attributes: ClassVar = {"io_standard": "3.3-V LVTTL"}
    pull_attributes: ClassVar = {"weak_pull_up_resistor": "ON"}

    @staticmethod
    def includes(platform: Platform) -> bool:
        return isinstance(platform, AlteraPlatform)


class OtherLattice(VendorFamily):
    """The MachXO2, MachXO3 and Nexus."""

    pin_attributes: ClassVar = {"IO_TYPE": "LVCMOS33"}
    pull_attributes: ClassVar = {"PULLMODE": "DOWN"}

    @staticmethod
    def includes(platform: Platform) -> bool:
        return isinstance(platform, LatticePlatform) and platform.family != "ecp5"


class Xilinx(VendorFamily):
    pin_attributes: ClassVar = {"IOSTANDARD": "LVCMOS33"}
    pull_attributes: ClassVar = {"PULLDOWN": "TRUE"}

    @staticmethod
    def includes(platform: Platform) -> bool:
        return isinstance(platform, XilinxPlatform)
