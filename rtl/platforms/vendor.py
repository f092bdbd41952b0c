"""Any FPGA that has no class of its own: its vendor's tools do the work, through Amaranth's scripts."""

import subprocess
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import ClassVar

from amaranth.build import Platform
from amaranth.build.run import BuildPlan

from rtl.errors import GatewareError
from rtl.platforms.family import BUILD_NAME, FpgaFamily, ToolReport


class VendorFamily(FpgaFamily):
    """It has no PLL and no pull resistors, and its timing and size stay in the vendor's own reports."""

    pin_attributes: ClassVar = {"IOSTANDARD": "LVCMOS33"}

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
