import pytest

from hil.bench.equivalence import check, verify

EVERY_STATE = {"unlocked", "locked", "locked-ho-acq", "holdover", "fast-lock", "saturated", "wrap-around"}


@pytest.mark.parametrize("name", ["synce", "gpsdo"])
def test_every_change_of_state(preset, name, tmp_path):
    result = verify(preset(name), engine="cxxrtl", cycles=4e6)
    assert result.mismatches == 0 and result.cycles >= 4e6
    assert set(result.covered) >= EVERY_STATE | ({"second-selected"} if name == "synce" else set())
    # Two of synce's windows would take 25 million clocks, and two of gpsdo's half a million.
    assert ("the real holdover window from end to end" in result.not_covered) == (name == "synce")
    assert "the end of the real holdover window" in result.directed
    assert name == "synce" or result.compared["dac_mosi"] > 1000


def test_the_synthesised_netlist_through_its_pins(preset_file, pllbench, tmp_path, monkeypatch):
    """Of the presets, synce has most in block RAM, which is where synthesis has gone wrong."""
    # Each run takes a minute to compile, and in so few clocks only the short copy's shows anything.
    plan, vcd = check._plan, tmp_path / "pins.vcd"
    monkeypatch.setattr(check, "_plan", lambda *given, **named: plan(*given, **named)[-1:])
    run = pllbench(
        "verify", preset_file("synce"), "--engine", "netlist", "--cycles", 1e4, "--vcd", vcd, "--json"
    )
    assert (run.status, run.json["engine"], run.json["mismatches"]) == (0, "netlist", 0)
    assert run.json["compared"]["output_edge"] > 200 and run.json["compared"]["register"] > 20
    assert "uart_tx_low" in vcd.read_text()
