"""`pllbench demo`: the whole chain on a shipped design."""

from pathlib import Path

import click

from hil.cli.measure import exit_status
from hil.cli.output import DIRECTORY, emit, json_option, note, progress

_OFFSET_PPM, _TRANSIENT_S = 20.3, 5.0


@click.command("demo")
@click.option("--out", type=DIRECTORY, metavar="DIR", default="pllbench-demo", help="Where everything goes.")
@json_option
def command(out: Path, as_json: bool) -> int:
    """Design, simulate, verify and measure a loop, with no hardware."""
    note("1/5 design: 48 MHz system clock, 8 kHz reference, 10 Hz bandwidth, 0.1 dB peaking")
    from hil.bench import Transfer, measure
    from hil.bench.equivalence import verify
    from hil.fixed import Stimulus, load_design, preset_text, simulate
    from hil.report.demo import write_demo_report
    from hil.timing import Verdict
    from rtl import to_verilog

    path, text = out / "design.toml", preset_text("type2")
    if path.exists() and path.read_text(encoding="utf-8", errors="replace") != text:
        raise click.UsageError(f"{path} is not the demo's design, and would be lost. Give another --out.")
    out.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    design = load_design(path)

    note("2/5 simulate: the bit-accurate model locks (its first run compiles it)")
    simulation = simulate(design, seconds=_TRANSIENT_S, reference=Stimulus(offset_ppm=_OFFSET_PPM))
    note("3/5 verify: the gateware against the model")
    with progress("verify", unit="clocks") as advance:
        verification = verify(design, progress=advance)
    note("4/5 verilog")
    (verilog := out / "pllbench.v").write_text(to_verilog(design.config), encoding="utf-8")
    note("5/5 measure transfer: an emulated generator and counter, through pyvisa")
    with progress("transfer", unit="readings") as advance:
        transfer = measure(Transfer(), design, out=out / "captures", overwrite=True, progress=advance)

    trouble = (
        verification.summary
        if verification.mismatches
        else "The model did not lock." * (not simulation.locked)
    )
    verdict = Verdict.FAIL if trouble else transfer.verdict
    report = write_demo_report(
        out / "report.html", transfer=transfer, simulation=simulation, offset_ppm=_OFFSET_PPM,
        verification=verification, trouble=trouble,
    )  # fmt: skip
    files = {"design": path, "verilog": verilog, "captures": out / "captures", "report": report}
    lines = [verification.summary, f"{verdict.upper()} (simulated): {trouble or transfer.reason}", ""]
    lines += [f"{name.capitalize() + ':':10}{file}" for name, file in files.items()]
    emit({"verdict": verdict, "simulated": True, **files}, "\n".join(lines), as_json=as_json)
    return exit_status(verdict)
