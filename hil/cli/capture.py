"""`pllbench capture`: stream a counter's readings to a file."""

from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import click

from hil.cli.measure import bench_option, note_over_bar, seed_option
from hil.cli.output import DONE, FILE, emit, json_option, open_design, progress

traffic_option = click.option(
    "--traffic",
    "traffic_path",
    type=FILE,
    help="Log what is said to the instruments, and their replies, here.",
)


def logging_traffic(path: Path | None) -> AbstractContextManager[None]:
    from instruments import record_traffic

    return record_traffic(path) if path else nullcontext()


@click.command("capture")
@bench_option
@click.option(
    "--count", type=int, required=True, metavar="N", help="How many readings, missed ones included."
)
@click.option("--out", type=FILE, required=True, help="The capture to write.")
@click.option(
    "--design",
    "design_path",
    type=FILE,
    help="Set the generator up for this design, and wait for lock first.",
)
@click.option(
    "--rate", "rate_hz", type=float, metavar="HZ", show_default="from the bench", help="Start edges a second."
)
@click.option(
    "--stop-rate",
    "stop_hz",
    type=float,
    metavar="HZ",
    show_default="from the design, else the same",
    help="Stop edges a second; readings wrap around at their period.",
)
@click.option("--overwrite", is_flag=True, help="Replace the file if it exists.")
@traffic_option
@seed_option
@json_option
def command(
    bench_path: Path | None,
    out: Path,
    design_path: Path | None,
    traffic_path: Path | None,
    as_json: bool,
    **options: Any,
) -> int:
    """Capture time intervals, for `pllbench analyze`.

    The file is never more than a second behind, and opens however the run ends.
    """
    from hil.bench import BenchError, capture, load_bench

    if traffic_path and traffic_path.resolve() == out.resolve():
        raise BenchError(f"--traffic and --out both name {out}. Give them a file each.")
    with progress("capture", unit="readings") as advance:
        bench = load_bench(bench_path) if bench_path else None
        design = open_design(design_path) if design_path else None
        with logging_traffic(traffic_path):
            result = capture(out, bench=bench, design=design, progress=advance, tell=note_over_bar, **options)
    text = (
        f"Wrote {result.samples:,} {'simulated ' if result.simulated else ''}readings, "
        f"{result.tau0_s:g} s apart, to {out}; {result.missing:,} were missed."
    )
    emit(vars(result), text, as_json=as_json)
    return DONE
