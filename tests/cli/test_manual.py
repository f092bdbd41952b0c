"""The manual's commands run, and its tables are those of the code."""

import re
import shlex
from pathlib import Path

import pytest

from hil.fixed.schema import Settings, SourceTable
from rtl import Control, Status
from rtl.host.registers import BIT_MEANINGS, register_rows
from rtl.verilog import PORT_MEANINGS

PROJECT = Path(__file__).resolve().parents[2]


def page(name):
    return (PROJECT / "docs" / name).read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["tutorial.md", "model.md", "gateware.md", "clock-states.md"])
def test_the_commands_run(pllbench, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    lines = re.findall(r"^\$ pllbench (.*)", page(name), re.MULTILINE)
    assert lines
    for line in lines:
        command, _, remark = line.partition("  # ")
        command, _, target = command.partition(" > ")
        run = pllbench(*shlex.split(command))
        assert run.status == (1 if "fails" in remark else 0), (line, run.out, run.err)
        if target:
            Path(target).write_text(run.out, encoding="utf-8")
    for block in re.findall(r"```python\n(.*?)```", page(name), re.DOTALL):
        exec(block, {})


def test_the_register_and_port_tables_are_the_codes(preset):
    rows = [
        f"| {at} | `{name}` | {access} | {meaning} |"
        for at, name, access, meaning in register_rows(preset("type2").config.filter.coefficients)
    ]
    rows += [
        f"| {bit.bit_length() - 1} | `{bit.name}` | {BIT_MEANINGS[bit.name]} |" for bit in (*Control, *Status)
    ]
    rows += [f"| `{port}` | {meaning} |" for port, meaning in PORT_MEANINGS.items()]
    assert [row for row in rows if row not in page("gateware.md")] == []


def test_every_key_of_the_design_file_is_described():
    kinds = [
        getattr(field.annotation, "__args__", [field.annotation])[0]
        for field in Settings.model_fields.values()
    ]
    keys = {key for kind in (*kinds, SourceTable) for key in getattr(kind, "model_fields", ())}
    assert {key for key in keys if not re.search(rf"[`.]{key}[`\]]", page("design-file.md"))} == set()
