"""`pllbench build`: a bitstream for a board."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

import click

from hil.cli.output import (
    DIRECTORY,
    DONE,
    FAILED,
    design_argument,
    emit,
    json_option,
    note,
    open_design,
    table,
)

if TYPE_CHECKING:
    from rtl import Build


@click.command("build")
@design_argument
@click.option(
    "--board", default="icebreaker", metavar="NAME",
    help="icebreaker; ulx3s (85F), ulx3s-12f, -25f or -45f; or MODULE[:CLASS] of amaranth-boards.",
)  # fmt: skip
@click.option(
    "--out", type=DIRECTORY, metavar="DIR", required=True, help="For the bitstream and the tools' logs."
)
@click.option(
    "--pin", "pins", multiple=True, metavar="SIGNAL=PIN", help="Such as ref_in=pmod_0:1. Repeatable."
)
@click.option(
    "--seed", type=click.IntRange(1, 2**31 - 1), metavar="N", show_default="1, and up to 4 after a near miss",
    help="The placement seed.",
)  # fmt: skip
@click.option("--program", is_flag=True, help="Load the board, if timing is met.")
@json_option
def command(
    design_path: Path,
    board: str,
    out: Path,
    pins: tuple[str, ...],
    seed: int | None,
    program: bool,
    as_json: bool,
) -> int:
    """Build a bitstream. Missed timing is exit status 1."""
    from rtl import build_bitstream

    design = open_design(design_path)
    if unpaired := [pin for pin in pins if "=" not in pin]:
        raise click.UsageError(f"--pin takes SIGNAL=PIN, such as ref_in=pmod_0:1, not {unpaired[0]!r}.")
    result = build_bitstream(
        design.config, board=board, out=out, pins=dict(pin.split("=", 1) for pin in pins), seed=seed,
        program=program, announce=note,
    )  # fmt: skip
    lines = [table(("signal", "package pin"), result.pins.items()), "", f"Bitstream: {result.bitstream}"]
    lines += _timing_lines(result, float(design.config.system_hz))
    if program and result.timing_met is False:
        lines.append("The board was not loaded.")
    if result.programmed:
        lines.append("The board is loaded.")
    emit(asdict(result), "\n".join(lines), as_json=as_json)
    return FAILED if result.timing_met is False else DONE


def _timing_lines(result: "Build", system_hz: float) -> list[str]:
    if result.fmax_hz is None:
        return ["See the vendor's reports in that folder for timing and size."]
    hold = "" if result.hold_slack_s is None else f" The hold slack is {result.hold_slack_s * 1e9:.2f} ns."
    lines = [
        f"Timing {'met' if result.timing_met else 'MISSED'}: up to {result.fmax_hz / 1e6:.1f} MHz for a "
        f"{system_hz / 1e6:g} MHz clock, in {result.logic_cells:,} logic cells.{hold}"
    ]
    if (result.hold_slack_s or 0) < 0:
        lines.append("A hold time is missed, which no lower clock cures. Try another --seed.")
    elif result.fmax_hz < system_hz:
        lines.append("Lower system_hz or try another --seed.")
    elif not result.timing_met:
        lines.append("Those figures do not cover the whole design.")
    return lines
