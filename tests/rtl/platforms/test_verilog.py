"""The Verilog that users take into their own tools."""

import re
import subprocess
import sysconfig
from pathlib import Path

import pytest

from hil.fixed import preset_names
from rtl import GatewareError, to_verilog

SCRIPTS = Path(sysconfig.get_path("scripts"))


@pytest.mark.parametrize(("name", "uart"), [*((name, False) for name in preset_names()), ("gpsdo", True)])
def test_the_verilog_passes_verilators_lint_and_documents_its_ports(preset, tmp_path, name, uart):
    text = to_verilog(preset(name).config, name="loop", uart=uart)
    (tmp_path / "loop.v").write_text(text)
    lint = subprocess.run(
        [SCRIPTS / "verilator-cli", "--lint-only", "-Wno-WIDTH", "loop.v"], cwd=tmp_path, capture_output=True
    )
    assert lint.returncode == 0 and b"%Warning" not in lint.stderr
    ports = re.search(r"^module loop\((.*?)\);", text, re.M | re.S)[1].replace(",", " ").split()
    assert sorted(ports) == sorted(re.findall(r"^//   (?:in|out) +\d+ (\w+)", text, re.M))


@pytest.mark.parametrize("name", ["a b", "x;endmodule", "", "1st", "wire"])
def test_a_module_name_stays_a_name(preset, name):
    try:
        assert f"module \\{name} (" in to_verilog(preset("first-order").config, name=name) and name == "wire"
    except GatewareError as refusal:
        assert "cannot name a Verilog module" in str(refusal)
