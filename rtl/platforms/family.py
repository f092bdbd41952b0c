"""What an FPGA family must provide, and the flow that those with Yosys and nextpnr share."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import ClassVar

from amaranth import Instance, Module, Value
from amaranth.build import Platform
from amaranth.build.run import BuildPlan
from amaranth.lib import io

from rtl.platforms.clocking import PllSettings
from rtl.tools import is_yowasp, run_tool

BUILD_NAME = "pllbench"  # of the top module, and of the files that a build writes
REPORT_FILE = f"{BUILD_NAME}.report.json"
_NEAR_MISS = 0.9  # Seeds differ in Fmax by about a tenth, so another cannot make up for a greater miss.


@dataclass(frozen=True)
class ToolReport:
    """The timing and size of a build. Each is None if the family does not read it from its tools."""

    fmax_hz: float | None = None
    logic_cells: int | None = None
    timing_met: bool | None = None


class FpgaFamily(ABC):
    """The PLL, pins and tools of one family of FPGAs. An instance is for one board and one system clock."""

    pin_attributes: ClassVar[Mapping[str, str | int]]
    """The constraints that make a pin 3.3 V CMOS."""
    pull_attributes: ClassVar[Mapping[str, str | int]] = {}
    """The further constraints that give an input a weak pull resistor."""
    bitstream_suffixes: ClassVar[tuple[str, ...]] = (".bit", ".bin", ".fs", ".sof", ".rbf")
    """What the bitstream's file name may end in, in order of preference."""

    def __init__(self, platform: Platform, system_hz: Fraction) -> None:
        self.platform, self.system_hz = platform, system_hz

    @staticmethod
    @abstractmethod
    def includes(platform: Platform) -> bool:
        """Whether this platform's FPGA is of the family."""

    def pll_settings(self, input_hz: Fraction) -> Iterable[PllSettings]:
        """Every setting that the PLL allows at this input, best first. By default there is no PLL."""
        return ()

    def pll_cell(self, m: Module, port: io.PortLike, pll: PllSettings, locked: Value) -> Instance:
        """The PLL, which takes the oscillator at `port` and drives `ClockSignal()` and `locked`."""
        raise NotImplementedError

    def tool_options(self) -> dict[str, str]:
        """Overrides for Amaranth's build scripts, which ignore those for tools that they do not call."""
        placement = f"--freq {float(self.system_hz) / 1e6} --timing-allow-fail --report {REPORT_FILE}"
        # Yosys only warns of two drivers on one net, but that means that logic was thrown away.
        return {"yosys_opts": "-e Driver-driver", "nextpnr_opts": placement}

    @abstractmethod
    def run_tools(self, plan: BuildPlan, out: Path, seeds: Iterable[int], announce: Callable) -> ToolReport:
        """Make the bitstream in `out`, with the placement `seeds` to try, and `announce` each step."""

    def write_sources(self, plan: BuildPlan, out: Path) -> None:
        """Put the plan's files in `out`, and remove any old bitstream, lest a failed build leave it there."""
        for suffix in self.bitstream_suffixes:
            (out / (BUILD_NAME + suffix)).unlink(missing_ok=True)
        out.mkdir(parents=True, exist_ok=True)
        # `plan.extract` would do this too, but it changes the working folder of every thread.
        for name, content in plan.files.items():
            (out / name).write_bytes(content.encode() if isinstance(content, str) else content)


class NextpnrFamily(FpgaFamily):
    """A family that is built by three commands: Yosys, nextpnr and a bitstream packer."""

    logic_cell: ClassVar[str]
    """What nextpnr's report calls a logic cell."""

    def placement_options(self, out: Path) -> list[str]:
        """Further arguments for nextpnr, which may depend on the version that is installed."""
        return []

    def read_report(self, out: Path) -> ToolReport:
        """The timing and size of the placement that nextpnr has just made in `out`."""
        report = json.loads((out / REPORT_FILE).read_text(encoding="utf-8"))
        fmax_hz = 1e6 * min(clock["achieved"] for clock in report["fmax"].values())
        return ToolReport(fmax_hz, report["utilization"][self.logic_cell]["used"], fmax_hz >= self.system_hz)

    def run_tools(self, plan: BuildPlan, out: Path, seeds: Iterable[int], announce: Callable) -> ToolReport:
        commands = json.loads(plan.files[f"build_{BUILD_NAME}.json"])["commands"]
        # Every tool is looked for here, so that a missing one is reported before any work is done.
        if [command for command in commands if is_yowasp(command[0])]:
            announce("The YoWASP tools compile themselves on first use, which takes a minute or two.")
        self.write_sources(plan, out)
        synthesis, placement, packing = commands
        placement += self.placement_options(out)
        announce("Synthesising")
        run_tool(*synthesis, folder=out)
        for seed in seeds:
            announce(f"Placing and routing with seed {seed}")
            run_tool(*placement, "--seed", str(seed), folder=out)
            report = self.read_report(out)
            if report.timing_met or (report.fmax_hz or 0) <= _NEAR_MISS * self.system_hz:
                break
        run_tool(*packing, folder=out)
        return report
