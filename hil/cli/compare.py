"""`pllbench compare`: judge a finished run again, with no instrument."""

from pathlib import Path

import click

from hil.cli.measure import conclude, junit_option
from hil.cli.output import DIRECTORY, design_argument, json_option, open_design


@click.command("compare")
@design_argument
@click.argument("folder", metavar="DIR", type=DIRECTORY)
@click.option(
    "--mask",
    "masks",
    multiple=True,
    metavar="NAME|FILE",
    help="Judge against this, not the run's masks. Repeatable.",
)
@click.option("--out", type=DIRECTORY, metavar="DIR", help="Write an HTML report into this folder.")
@junit_option
@json_option
def command(
    design_path: Path,
    folder: Path,
    masks: tuple[str, ...],
    out: Path | None,
    junit: Path | None,
    as_json: bool,
) -> int:
    """Judge the captures that `measure --out DIR` kept, against this design or another."""
    from hil.bench import compare

    result = compare(open_design(design_path), folder, masks=masks or None)
    return conclude(result, out and out / "report.html", junit, as_json=as_json)
