"""Which Yosys and nextpnr are used, where there are several."""

import os

import pytest

from rtl import GatewareError, tools


@pytest.fixture
def old_tools(tmp_path, monkeypatch):
    """A distribution's tools, first on PATH, with no CXXRTL headers beside them."""
    folder = tmp_path / "bin"
    folder.mkdir()
    for name in ("yosys", "nextpnr-ice40", "icepack"):
        (folder / name).write_text("#!/bin/sh\necho Yosys 0.23\n")
        (folder / name).chmod(0o755)
        monkeypatch.delenv(name.upper().replace("-", "_"), raising=False)
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
    return folder


def test_a_distributions_tools_do_not_displace_those_from_pip(old_tools):
    assert all(tools.is_yowasp(tool.name) for tool in old_tools.iterdir())
    assert (tools.cxxrtl_headers() / "cxxrtl/cxxrtl.h").exists()


def test_a_variable_chooses_a_native_tool(old_tools, monkeypatch):
    monkeypatch.setenv("YOSYS", "yosys")
    assert tools.find_tool("yosys") == str(old_tools / "yosys")
    with pytest.raises(GatewareError, match=r"without the CXXRTL headers.*leave YOSYS unset"):
        tools.cxxrtl_headers()


def test_native_tools_serve_without_the_extra(old_tools, monkeypatch):
    monkeypatch.setenv("PATH", str(old_tools))
    monkeypatch.setattr(tools.sysconfig, "get_path", lambda name: str(old_tools))
    assert tools.find_tool("nextpnr-ice40") == str(old_tools / "nextpnr-ice40")
