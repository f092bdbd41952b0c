"""`pllbench emulate`: serve the virtual bench for other programs."""

import time
from contextlib import suppress
from pathlib import Path

import click

from hil.cli.measure import seed_option
from hil.cli.output import DONE, FILE, design_argument, emit, json_option, note, open_design


@click.command("emulate")
@design_argument
@click.option(
    "--bench",
    "bench_path",
    type=FILE,
    show_default="53230a and 33500b",
    help="A virtual bench file, for other models.",
)
@click.option("--real-time", is_flag=True, help="Make readings take as long as on a real bench.")
@click.option(
    "--seconds",
    type=click.FloatRange(0, 1e9),
    metavar="S",
    show_default="until Ctrl-C",
    help="Serve this long.",
)
@seed_option
@json_option
def command(
    design_path: Path,
    bench_path: Path | None,
    real_time: bool,
    seconds: float | None,
    seed: int,
    as_json: bool,
) -> int:
    """Serve emulated instruments and a simulated board on loopback, and print their bench file."""
    from hil.bench import emulate, load_bench

    design, bench = open_design(design_path), load_bench(bench_path) if bench_path else None
    with emulate(design, bench=bench, seed=seed, real_time=real_time) as virtual, suppress(KeyboardInterrupt):
        text = f"# Simulated. The addresses last while `pllbench emulate` runs.\n{virtual.bench.as_toml()}"
        emit({"simulated": True, "bench": text}, text, as_json=as_json)
        note("Serving on loopback. Press Ctrl-C to stop.")
        began_s = time.monotonic()
        while seconds is None or time.monotonic() - began_s < seconds:
            time.sleep(0.1)
            virtual.keep_up()
    return DONE
