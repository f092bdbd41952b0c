"""`pllbench verilog`: the core for another toolchain."""

from pathlib import Path

import click

from hil.cli.output import DONE, FILE, design_argument, emit, is_replaceable, json_option, open_design


@click.command("verilog")
@design_argument
@click.option("--out", type=FILE, required=True, help="The Verilog file to write.")
@click.option("--name", default="pllbench", help="The module's name.")
@click.option("--uart", is_flag=True, help="Put the registers on a UART instead of a bus.")
@click.option("--overwrite", is_flag=True, help="Replace that file even if pllbench did not write it.")
@json_option
def command(design_path: Path, out: Path, name: str, uart: bool, overwrite: bool, as_json: bool) -> int:
    """Write the core as Verilog. Its header explains the ports and registers."""
    from rtl import to_verilog

    design = open_design(design_path)
    if out.exists() and out.samefile(design_path):
        raise click.UsageError("--out would overwrite the design file. Choose another name.")
    if out.is_file() and not (overwrite or is_replaceable(out, b"// Made by pllbench (Verilog format ")):
        raise click.UsageError(f"pllbench did not write {out}. Choose another name, or use --overwrite.")
    text = to_verilog(design.config, name=name, uart=uart)
    out.parent.mkdir(parents=True, exist_ok=True)
    out.write_text(text, encoding="utf-8")
    emit({"verilog": out, "module": name}, f"Verilog: {out}", as_json=as_json)
    return DONE
