"""What an FPGA family must provide, and the flow that those with Yosys and nextpnr share."""

import json
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import ClassVar

from amaranth import Module, Value
from amaranth.build import Platform
from amaranth.build.run import BuildPlan
from amaranth.lib import io

from rtl.platforms.clocking import PllLimits, PllSettings
from rtl.platforms.timing import Pin, RegisterTimes, analyse_timing
from rtl.tools import is_yowasp, run_tool

BUILD_NAME = "pllbench"  # of the top module, and of the files that a build writes
REPORT_FILE = f"{BUILD_NAME}.report.json"
_DELAYS_FILE = f"{BUILD_NAME}.sdf"
_NEAR_MISS = 0.9  # Seeds differ in Fmax by about a tenth, so another cannot make up for a greater miss.


@dataclass(frozen=True)
class ToolReport:
    """The timing and size of a build. Each is None if the family does not read it from its tools."""

    fmax_hz: float | None = None
    logic_cells: int | None = None
    timing_met: bool | None = None
    hold_slack_s: float | None = None
    untimed: tuple[str, ...] = ()


class FpgaFamily(ABC):
    """The PLL, pins and tools of one family of FPGAs. An instance is for one board and one system clock."""

    pin_attributes: ClassVar[Mapping[str, str | int]] = {}
    """The constraints that make a pin 3.3 V CMOS."""
    pull_attributes: ClassVar[Mapping[str, str | int]] = {}
    """The further constraints that give an input a weak pull resistor."""
    pll_limits: ClassVar[PllLimits | None] = None
    """What the PLL allows. By default there is no PLL."""
    bitstream_suffixes: ClassVar[tuple[str, ...]] = (".bit", ".bin", ".fs", ".sof", ".rbf")
    """What the bitstream's file name may end in, in order of preference."""

    def __init__(self, platform: Platform, system_hz: Fraction) -> None:
        self.platform, self.system_hz = platform, system_hz
        self.clocks_hz = [system_hz]  # The top level adds any other clock that it uses.

    @staticmethod
    @abstractmethod
    def includes(platform: Platform) -> bool:
        """Whether this platform's FPGA is of the family."""

    def add_plls(self, m: Module, port: io.PortLike, plls: Sequence[PllSettings]) -> Value:
        """Put `plls` in series from the oscillator at `port` to `ClockSignal()`. Returns their lock."""
        raise NotImplementedError

    def tool_options(self) -> dict[str, str]:
        """Overrides for Amaranth's build scripts, which ignore those for tools that they do not call."""
        # Yosys only warns of two drivers on one net, but that means that logic was thrown away.
        return {"yosys_opts": "-e Driver-driver"}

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
    boundary_cells: ClassVar[tuple[str, ...]]
    """What it calls the pins and the PLLs, at which paths begin and end without a register."""
    vendor_times: ClassVar[Mapping[str, RegisterTimes]] = {}
    """The vendor's figures where nextpnr has only placeholders, by the kind of cell or by KIND/PORT."""

    def tool_options(self) -> dict[str, str]:
        reports = f"--report {REPORT_FILE} --sdf {_DELAYS_FILE}"
        placement = f"--freq {float(self.system_hz) / 1e6} --timing-allow-fail {reports}"
        return super().tool_options() | {"nextpnr_opts": placement}

    def swapped_inputs(self, out: Path) -> Mapping[Pin, str]:
        """The inputs of look-up tables that the router has swapped for others whose delays differ."""
        return {}

    def placement_options(self, out: Path) -> list[str]:
        """Further arguments for nextpnr, which may depend on the version that is installed."""
        return []

    def read_report(self, out: Path) -> ToolReport:
        """The timing and size of the placement that nextpnr has just made in `out`."""
        report = json.loads((out / REPORT_FILE).read_text(encoding="utf-8"))
        timing = analyse_timing(
            (out / _DELAYS_FILE).read_text(encoding="utf-8"),
            clocks=len(self.clocks_hz),
            vendor_times=self.vendor_times,
            swaps=self.swapped_inputs(out),
            sources=(*self.boundary_cells, self.logic_cell),
        )
        fast_enough = all(fmax >= hz for fmax, hz in zip(timing.fmax_hz, self.clocks_hz, strict=False))
        return ToolReport(
            fmax_hz=timing.fmax_hz[0] if timing.fmax_hz else 0.0,
            logic_cells=report["utilization"][self.logic_cell]["used"],
            timing_met=fast_enough and timing.hold_slack_s >= 0 and not timing.untimed,
            hold_slack_s=timing.hold_slack_s if math.isfinite(timing.hold_slack_s) else None,
            untimed=timing.untimed,
        )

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
            if report.timing_met or report.untimed or (report.fmax_hz or 0) <= _NEAR_MISS * self.system_hz:
                break
        run_tool(*packing, folder=out)
        return report
