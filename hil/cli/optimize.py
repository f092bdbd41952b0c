"""`pllbench optimize`: the narrowest words that keep a design's jitter and response."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from hil.cli.output import DONE, FILE, design_argument, emit, json_option, note, open_design, table

if TYPE_CHECKING:
    from hil.fixed import Design, Optimum


@click.command("optimize")
@design_argument
@click.option(
    "--jitter",
    "jitter_s",
    type=float,
    metavar="S",
    show_default="1 % over that of the automatic words",
    help="Most rms jitter of the output, in seconds.",
)
@click.option(
    "--response-error",
    "response_error_db",
    type=float,
    metavar="DB",
    show_default="0.005",
    help="Most change in the jitter transfer, in dB.",
)
@click.option(
    "--free-run-error",
    "free_run_error_ppm",
    type=float,
    default=0.1,
    metavar="PPM",
    help="Most error of the nominal tuning word, in ppm.",
)
@click.option(
    "--out", type=FILE, show_default="NAME-optimized.toml beside DESIGN", help="The design file to write."
)
@click.option("--overwrite", is_flag=True, help="Replace that file if it exists.")
@click.option(
    "--logic/--no-logic", default=True, help="Synthesise both designs to count the iCE40 cells saved."
)
@click.option("--seed", type=click.IntRange(min=0), default=0, metavar="N", help="For the model's noise.")
@json_option
def command(
    design_path: Path, out: Path | None, overwrite: bool, logic: bool, as_json: bool, **options: Any
) -> int:
    """Find the narrowest words for a design.

    They keep its jitter and response within limits, and are confirmed on the bit-accurate model. The design
    file is written again with them in its [words] table.
    """
    from hil.fixed import optimize, write_words
    from hil.fixed.words.rewrite import check_free

    design = open_design(design_path)
    out = out or design_path.with_name(f"{design_path.stem}-optimized.toml")
    if not overwrite:
        check_free(out)
    found = optimize(design, **options)
    write_words(found.after, source=design_path, out=out, overwrite=overwrite)
    cells, why_not = _count_cells(design, found.design) if logic else (None, ())
    notes = (*found.notes, *why_not)
    for text in notes:
        if text not in design.hardware.warnings:  # those were shown as it was loaded
            note(text)
    result = {
        "design": out,
        "words": {"before": asdict(found.before), "after": asdict(found.after)},
        **{key: asdict(getattr(found, key)) for key in ("limits", "predicted", "simulated")},
        "uncertainty_db": found.uncertainty_db,
        "low_hz": found.low_hz,
        "logic_cells": cells,
        "notes": notes,
    }
    emit(result, f"{_summary(found, cells)}\n\nWrote {out}", as_json=as_json)
    return DONE


def _count_cells(before: "Design", after: "Design") -> tuple[dict[str, int] | None, tuple[str, ...]]:
    from concurrent.futures import ThreadPoolExecutor

    from rtl import GatewareError
    from rtl.platforms.ice40 import count_logic_cells

    note("Synthesising both designs to count their logic.")
    try:
        with ThreadPoolExecutor(2) as pool:
            old, new = pool.map(count_logic_cells, (before.config, after.config))
    except GatewareError as error:
        return None, (f"There is no figure for the logic saved. {error}",)
    return {"before": old, "after": new, "saved": old - new}, ()


def _summary(found: "Optimum", cells: dict[str, int] | None) -> str:
    from hil.common.units import with_unit

    sizes = [
        (key, str(bits), str(getattr(found.after, key)), "") for key, bits in asdict(found.before).items()
    ]
    if cells:
        change = f"{abs(cells['saved'])} {'more' if cells['saved'] < 0 else 'saved'}"
        change += f" ({abs(cells['saved']) / cells['before']:.1%})"
        sizes.append(("iCE40 logic cells", str(cells["before"]), str(cells["after"]), change))
    columns = (found.limits, found.predicted, found.simulated)
    *limit_and_predicted, simulated = (f"{column.response_error_db:.2g} dB" for column in columns)
    figures = [
        (f"rms jitter above {with_unit(found.low_hz, 'Hz')}", *(with_unit(c.jitter_s, "s") for c in columns)),
        ("response error", *limit_and_predicted, f"{simulated} ± {found.uncertainty_db:.1g}"),
        ("free-run error", *(f"{column.free_run_error_ppm:.2g} ppm" for column in columns[:2]), ""),
    ]
    return "\n\n".join(
        [table(("", "before", "after", ""), sizes), table(("", "limit", "predicted", "simulated"), figures)]
    )
