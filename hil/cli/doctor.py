"""`pllbench doctor`: check a bench before trusting it."""

from pathlib import Path

import click

from hil.cli.capture import logging_traffic, traffic_option
from hil.cli.measure import bench_option, exit_status
from hil.cli.output import FILE, emit, json_option, open_design, table


@click.command("doctor")
@click.argument("design_path", metavar="[DESIGN]", type=FILE, required=False)
@bench_option
@traffic_option
@json_option
def command(
    design_path: Path | None, bench_path: Path | None, traffic_path: Path | None, as_json: bool
) -> int:
    """Check the identities, the external reference, the bitstream, the cables and lock.

    With a design, the generator is set up for it. Without one, the signals are checked as they are.
    """
    from hil.bench import BenchError, doctor, load_bench
    from hil.timing import Verdict

    bench = load_bench(bench_path) if bench_path else None
    design = open_design(design_path) if design_path else None
    with logging_traffic(traffic_path):
        result = doctor(bench, design)
    words = {Verdict.PASS: "pass", Verdict.FAIL: "fail", Verdict.INCONCLUSIVE: "not checked"}
    rows = [(check.name, words[check.verdict], check.detail) for check in result.checks]
    closing = f"{result.verdict.value.upper()}{' (simulated)' if result.simulated else ''}"
    emit(
        {"verdict": result.verdict, "simulated": result.simulated, "checks": list(map(vars, result.checks))},
        f"{table(('check', 'verdict', 'detail'), rows)}\n\n{closing}",
        as_json=as_json,
    )
    if result.unreachable:
        raise BenchError(result.unreachable[0].detail)
    return exit_status(result.verdict)
