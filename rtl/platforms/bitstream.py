"""From a configuration to a bitstream."""

import json
import subprocess
import tempfile
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

from amaranth.back import rtlil
from amaranth.build import Platform
from amaranth.build.run import BuildPlan, LocalBuildProducts

from rtl.core.config import CoreConfig
from rtl.device import Device
from rtl.errors import GatewareError
from rtl.platforms.boards import Top, find_board
from rtl.platforms.clocking import family
from rtl.tools import find_tool, run_tool

NAME = "pllbench"
ICE40_SYNTHESIS = "-dsp"
_NEAR_MISS = 0.9  # seeds differ by about this much
_REPORT = f"{NAME}.report.json"
_BITSTREAM_SUFFIXES = (".bit", ".bin", ".fs", ".sof", ".rbf")


@dataclass(frozen=True)
class Build:
    """The timing and size are None where a vendor's tools did the work; see their own reports."""

    bitstream: Path
    fmax_hz: float | None
    logic_cells: int | None
    timing_met: bool | None
    pins: Mapping[str, str]
    """The package pin of each signal."""
    programmed: bool


def build_bitstream(
    config: CoreConfig,
    *,
    board: str,
    out: Path,
    pins: Mapping[str, str] | None = None,
    seed: int | None = None,
    program: bool = False,
    announce: Callable[[str], None] = lambda text: None,
) -> Build:
    """Synthesise, place and route in `out`. With `program`, load the board too, unless timing is missed.

    `board` is `icebreaker`, `ulx3s`, or any platform of amaranth-boards as `module` or `module:Class`.
    With no `seed`, placement is tried again after a near miss. `announce` is told each step.
    """
    found, out = find_board(board, pins or {}), Path(out)
    platform = found.platform()
    top = Top(config, found, platform)
    has_dsp = family(platform) == "ice40" and platform.device.upper().startswith(("ICE40UP", "ICE5LP"))
    plan = platform.prepare(
        top,
        NAME,
        synth_opts=ICE40_SYNTHESIS if has_dsp else "",
        yosys_opts="-e Driver-driver",  # a warning to Yosys, but it means that logic was thrown away
        nextpnr_opts=f"--freq {float(config.system_hz) / 1e6} --timing-allow-fail --report {_REPORT}",
    )
    fmax_hz = logic_cells = None
    if family(platform):
        seeds = range(1, 5) if seed is None else [seed]
        fmax_hz, logic_cells = _run_open_tools(plan, out, seeds, float(config.system_hz), announce)
    else:
        _run_vendor_tools(plan, platform, out)
    timing_met = None if fmax_hz is None else fmax_hz >= config.system_hz
    bitstream = next(
        (path for suffix in _BITSTREAM_SUFFIXES if (path := out / (NAME + suffix)).exists()), out
    )
    if programmed := program and timing_met is not False:
        _program(platform, out, bitstream)
    return Build(bitstream, fmax_hz, logic_cells, timing_met, top.used_pins, programmed)


def _lay_out(plan: BuildPlan, out: Path) -> None:
    for suffix in _BITSTREAM_SUFFIXES:  # so that a failed build cannot leave an old one to be loaded
        (out / (NAME + suffix)).unlink(missing_ok=True)
    out.mkdir(parents=True, exist_ok=True)
    for name, content in plan.files.items():  # not `extract`, which changes every thread's working folder
        (out / name).write_bytes(content.encode() if isinstance(content, str) else content)


def _run_open_tools(
    plan: BuildPlan, out: Path, seeds: Iterable[int], system_hz: float, announce: Callable[[str], None]
) -> tuple[float, int]:
    synthesis, placement, packing = commands = json.loads(plan.files[f"build_{NAME}.json"])["commands"]
    if any("yowasp" in path for path in [find_tool(command[0]) for command in commands]):
        announce("The YoWASP tools compile themselves on first use, which takes a minute or two.")
    _lay_out(plan, out)
    # The ECP5's block RAM takes 5.8 ns to read, and only this placer always keeps its registers close enough.
    if placement[0] == "nextpnr-ecp5" and "static" in run_tool(placement[0], "--help", folder=out):
        placement += ["--placer", "static"]
    announce("Synthesising")
    run_tool(*synthesis, folder=out)
    for seed in seeds:
        announce(f"Placing and routing with seed {seed}")
        run_tool(*placement, "--seed", str(seed), folder=out)
        report = json.loads((out / _REPORT).read_text(encoding="utf-8"))
        fmax_hz = 1e6 * min(clock["achieved"] for clock in report["fmax"].values())
        if not _NEAR_MISS * system_hz < fmax_hz < system_hz:
            break
    run_tool(*packing, folder=out)
    return fmax_hz, _logic_cells(report)


def _logic_cells(report: dict) -> int:
    used = report["utilization"]
    return used["ICESTORM_LC" if "ICESTORM_LC" in used else "TRELLIS_COMB"]["used"]


def _run_vendor_tools(plan: BuildPlan, platform: Platform, out: Path) -> None:
    _lay_out(plan, out)
    try:
        plan.execute_local(out)
    except (subprocess.CalledProcessError, OSError):
        raise GatewareError(
            f"The build failed, or its tools ({', '.join(platform.required_tools)}) are not on PATH. "
            f"The sources are in {out}: run build_{NAME}.sh or build_{NAME}.bat there."
        ) from None


def _program(platform: Platform, out: Path, bitstream: Path) -> None:
    try:
        platform.toolchain_program(LocalBuildProducts(out), NAME)
    except FileNotFoundError as error:
        cause = f"{error.filename or 'the programmer'} was not found. Install it"
    except subprocess.CalledProcessError as error:
        cause = f"{error.cmd[0]} failed. Check the board's cable and your access to it"
    except (NotImplementedError, TypeError):
        cause = "amaranth-boards has no ready programmer for this board. Load it with the maker's tool"
    else:
        return
    raise GatewareError(f"{bitstream} was built but not loaded: {cause}.")


def count_logic_cells(config: CoreConfig) -> int:
    """The iCE40 logic cells of the device alone, packed but not placed."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "top.il").write_text(rtlil.convert(Device(config), emit_src=False), encoding="utf-8")
        run_tool(
            "yosys",
            "-q",
            "-p",
            f"read_rtlil top.il; synth_ice40 {ICE40_SYNTHESIS} -json top.json",
            folder=folder,
        )
        run_tool(
            "nextpnr-ice40", "--up5k", "--pack-only", "--json", "top.json", "--report", _REPORT, folder=folder
        )
        return _logic_cells(json.loads((folder / _REPORT).read_text(encoding="utf-8")))
