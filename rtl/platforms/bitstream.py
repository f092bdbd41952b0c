"""From a configuration to a bitstream."""

import subprocess
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

from amaranth.build import Platform
from amaranth.build.run import LocalBuildProducts

from rtl.core.config import CoreConfig
from rtl.errors import GatewareError
from rtl.platforms import find_family
from rtl.platforms.boards import Top, find_board
from rtl.platforms.family import BUILD_NAME

_DEFAULT_SEEDS = (1, 2, 3, 4)


@dataclass(frozen=True)
class Build:
    """What `build_bitstream` made.

    Where a vendor's tools did the work, `fmax_hz`, `logic_cells`, `timing_met` and `hold_slack_s` are None:
    see the reports that those tools leave beside the bitstream.

    Attributes
    ----------
    bitstream
        The file to load into the FPGA, or the build's folder if the tools gave that file an unknown name.
    fmax_hz
        The highest system clock that this placement allows, over every path between registers.
    logic_cells
        The size of the whole design: logic cells on an iCE40, and four-input look-up tables on an ECP5.
    timing_met
        Whether `fmax_hz` reaches the design's system clock, `hold_slack_s` is not negative, and no cell or
        clock went untimed. The bitstream is written either way.
    pins
        The package pin of each signal, by the signal's name.
    programmed
        Whether the bitstream was loaded into the board.
    hold_slack_s
        The least time by which a register's input outlasts its hold time.
    warnings
        What may keep the board from working, each with its remedy: a PLL at or beyond a limit of its data
        sheet, a pin that another chip shares, or a part of the design that could not be timed.
    """

    bitstream: Path
    fmax_hz: float | None
    logic_cells: int | None
    timing_met: bool | None
    pins: Mapping[str, str]
    programmed: bool
    hold_slack_s: float | None = None
    warnings: tuple[str, ...] = ()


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
    """Synthesise, place and route the core for a board, with its clock, its pins and a UART.

    Parameters
    ----------
    config
        The core to build, which is a design's `config`.
    board
        `icebreaker`, `ulx3s` (the 85F), `ulx3s-12f`, `ulx3s-25f` or `ulx3s-45f`; or any platform of
        amaranth-boards, as `module` or `module:Class`.
    out
        The folder for the sources, the tools' logs and the bitstream. It is made if need be, and an
        earlier build's files in it are replaced.
    pins
        Where signals go, in place of the board's defaults: a package pin, as in `{"ref_in": "B11"}`, or a
        connector's, as in `{"ref_in": "pmod_0:1"}`. Only the boards named above have defaults.
    seed
        The seed of nextpnr's placement. By default it is 1, and then up to 4 while timing is missed by
        less than 10 %.
    program
        Load the board with its usual programmer, unless timing is missed.
    announce
        Called with a line of text as each step begins, and with each warning as it arises.

    Returns
    -------
    Build
        The bitstream's path, timing, size and pins. Missed timing is reported there, and is no error.

    Raises
    ------
    GatewareError
        If the board is unknown; a pin is missing, unknown or taken; the board cannot make the system clock
        exactly, or that clock is too slow for the UART; or a tool or the programmer is missing or fails.
    """
    out = Path(out)
    platform, pins = find_board(board, pins or {})
    family = find_family(platform)(platform, config.system_hz)
    top = Top(config, family, pins)
    for warning in top.warnings:
        announce(f"Warning: {warning}")
    plan = platform.prepare(top, BUILD_NAME, **family.tool_options())
    report = family.run_tools(plan, out, _DEFAULT_SEEDS if seed is None else [seed], announce)
    warnings = list(top.warnings)
    if report.untimed:
        more = f", nor {len(report.untimed) - 1:,} more" if len(report.untimed) > 1 else ""
        warnings.append(
            f"Timing does not cover {report.untimed[0]}{more}. Build with the tools of the fpga extra."
        )
        announce(f"Warning: {warnings[-1]}")
    candidates = (out / (BUILD_NAME + suffix) for suffix in family.bitstream_suffixes)
    bitstream = next(filter(Path.exists, candidates), out)
    if programmed := program and report.timing_met is not False:
        _program(platform, out, bitstream)
    return Build(
        bitstream, report.fmax_hz, report.logic_cells, report.timing_met, top.used_pins, programmed,
        report.hold_slack_s, tuple(warnings),
    )  # fmt: skip


def _program(platform: Platform, out: Path, bitstream: Path) -> None:
    try:
        platform.toolchain_program(LocalBuildProducts(out), BUILD_NAME)
    except FileNotFoundError as error:
        cause = f"{error.filename or 'the programmer'} was not found. Install it"
    except subprocess.CalledProcessError as error:
        cause = f"{error.cmd[0]} failed. Check the board's cable and your access to it"
    except (NotImplementedError, TypeError):  # TypeError: the programmer needs options that we cannot know
        cause = "amaranth-boards has no ready programmer for this board. Load it with the maker's tool"
    else:
        return
    raise GatewareError(f"{bitstream} was built but not loaded: {cause}.")
