"""`pllbench characterise`: measure a PLL for which there is no design."""

import math
from datetime import datetime
from pathlib import Path
from typing import Any

import click

from hil.cli.measure import bench_option, number_option, seed_option, sweep_options
from hil.cli.output import DIRECTORY, DONE, FILE, emit, json_option, progress, table

_RANGE, _PER_DECADE = sweep_options(6, usual_range="found by a search")


@click.command("characterise")
@bench_option
@click.option("--device", type=FILE, metavar="DESIGN", help="What stands in for the PLL on a virtual bench.")
@number_option("--pull", "pull_ppm", "PPM", "50", "How far the PLL can be tuned either way.")
@number_option("--lock-time", "lock_s", "S", "10, or 1000 reference periods", "How long it takes to lock.")
@_RANGE
@_PER_DECADE
@click.option(
    "--out", type=DIRECTORY, metavar="DIR", help="Keep the captures and a report here; resume here."
)
@click.option("--overwrite", is_flag=True, help="Replace a run that is already in that folder.")
@seed_option
@json_option
def command(
    bench_path: Path | None, device: Path | None, out: Path | None, as_json: bool, **options: Any
) -> int:
    """Measure any PLL's response, bandwidth and peaking, and fit a loop. It needs no design.

    The bench file has [board] model = "external", with the PLL's reference_hz and output_hz. There is no
    verdict.
    """
    from hil.bench import characterise, load_bench
    from hil.common.units import with_unit
    from hil.fixed import load_design
    from hil.fixed.schema import DESIGN_FORMAT_VERSION

    bench = load_bench(bench_path) if bench_path else None
    if not out and bench and not bench.virtual:  # readings that took real time are never thrown away
        out = Path(f"characterise-{datetime.now():%Y%m%d-%H%M%S}")
    given = {key: value for key, value in options.items() if value is not None}
    with progress("characterise", unit="readings") as draw:
        found = characterise(
            bench, device=load_design(device) if device else None, out=out, progress=draw, **given
        )
    rows = [
        (
            with_unit(point.frequency_hz, "Hz"),
            with_unit(point.amplitude_s, "s"),
            f"{point.gain_db:z8.3f} ± {point.uncertainty_db:.3f} dB",
            "" if math.isnan(point.fitted_db) else f"{point.fitted_db:z8.3f} dB",
        )
        for point in found.points
    ]
    lines = [table(("frequency", "tone", "measured gain", "fitted gain"), rows), "", *found.notes]
    simulated = "Simulated. " * found.simulated
    if out:
        from hil.report.experiment import write_experiment_report

        lines += [f"Captures: {out}", f"Report: {write_experiment_report(found, out / 'report.html')}"]
        (path := out / "fitted.toml").unlink(missing_ok=True)
        if found.table:
            text = f"# {simulated}{found.summary}\nformat_version = {DESIGN_FORMAT_VERSION}\n\n{found.toml}"
            path.write_text(text, encoding="utf-8")
            lines.append(f"Design file: {path}")
    lines += [f"{simulated}{found.summary}", *([f"\n{found.toml.rstrip()}"] if found.table else [])]
    emit(found.as_data() | {"out": out}, "\n".join(lines), as_json=as_json)
    return DONE
