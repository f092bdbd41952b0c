"""`pllbench verify`: gateware against model."""

from dataclasses import asdict
from pathlib import Path

import click

from hil.cli.output import DONE, FAILED, FILE, design_argument, emit, json_option, note, open_design, progress


@click.command("verify")
@design_argument
@click.option(
    "--engine", type=click.Choice(["amaranth", "cxxrtl", "netlist", "bitstream"]), default="amaranth",
    help="Amaranth's netlist; compiled C++; or, by pins and UART, the iCE40 netlist or the bitstream.",
)  # fmt: skip
@click.option(
    "--cycles",
    type=float,
    metavar="N",
    show_default="3e4, 1e8, 1e6 or 3e6 by engine",
    help="Clocks to run, at least.",
)
@click.option("--seed", default=0, metavar="N", help="Chooses the scenario.")
@click.option("--vcd", type=FILE, help="Write the waveform of the run that differs, or else of the last.")
@click.option("--bitstream", type=FILE, help="For that engine: check this file instead of building one.")
@json_option
def command(
    design_path: Path, engine: str, cycles: float | None, seed: int, vcd: Path | None,
    bitstream: Path | None, as_json: bool,
) -> int:  # fmt: skip
    """Check that the gateware equals the model, bit for bit."""
    from hil.bench.equivalence import verify

    design = open_design(design_path)
    if engine != "amaranth":
        note("Compiling the gateware; the first time for a design can take a minute or two.")
    with progress("verify", unit="clocks") as advance:
        result = verify(
            design, engine=engine, cycles=cycles, seed=seed, vcd=vcd, progress=advance, bitstream=bitstream
        )
    lines = [
        "Compared: " + ", ".join(f"{name} {count:,}" for name, count in result.compared.items()),
        "Updates by state: " + ", ".join(f"{name} {count:,}" for name, count in result.covered.items()),
        *["Directed: " + "; ".join(result.directed)] * bool(result.directed),
        *[f"Waveform: {vcd}"] * bool(vcd),
        result.summary,
    ]
    emit(asdict(result) | {"summary": result.summary, "simulated": True}, "\n".join(lines), as_json=as_json)
    return FAILED if result.mismatches else DONE
