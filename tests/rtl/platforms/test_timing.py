"""The timing analysis: on delays that can be added by hand, and on small designs that are really placed."""

import json
import re
from fractions import Fraction
from pathlib import Path

import pytest
from amaranth import Module, Signal
from amaranth.lib import io

from rtl.dsp_block import DspBlock
from rtl.platforms.boards import find_board
from rtl.platforms.family import BUILD_NAME, REPORT_FILE
from rtl.platforms.ice40 import Ice40
from rtl.platforms.timing import RegisterTimes, analyse_timing

ICESTORM_TABLE = Path("/usr/share/fpga-icestorm/chipdb/timings_up5k.txt")


def delays(least, most=None):
    return " ".join([f"({least}:{least}:{most or least})"] * 2)


def register(name, *, kind="FF", edge="posedge", hold=50):
    check = f"(SETUPHOLD (posedge D) ({edge} CLK) (100:100:100) ({hold}:{hold}:{hold}))"
    return kind, name, f"(IOPATH CLK Q {delays(400, 500)}) {check}"


def sdf(cells, routes):
    wires = "\n".join(f"(INTERCONNECT {route} {delays(ps)})" for route, ps in routes.items())
    cells = [("top", "", wires), ("PAD", "pad", ""), ("PAD", "pad2", ""), *cells]
    return "\n".join(f'(CELL (CELLTYPE "{kind}") (INSTANCE {name}) {text})' for kind, name, text in cells)


LUT = ("LUT", "lut", f"(IOPATH I0 O {delays(1200)}) (IOPATH I3 O {delays(800)})")
ROUTES = {"pad/O a/CLK": 300, "pad/O b/CLK": 300, "a/Q lut/I3": 1000, "lut/O b/D": 600}
PATH_PS = 500 + 1000 + 800 + 600 + 100


def timing(cells=(), routes=(), *, b=None, **options):
    options = {"clocks": 1, "vendor_times": {}, "swaps": {}, "sources": ["PAD"], **options}
    return analyse_timing(
        sdf([register("a"), b or register("b"), LUT, *cells], ROUTES | dict(routes)), **options
    )


@pytest.mark.parametrize(
    ("change", "period_ps"),
    [
        ({}, PATH_PS),
        ({"routes": {"pad/O b/CLK": 100}}, PATH_PS + 200),
        ({"routes": {"a/Q lut/I0": 700}}, PATH_PS + 100),
        ({"swaps": {("lut", "I3"): "I0"}}, PATH_PS + 400),
        ({"b": register("b", edge="negedge")}, 2 * PATH_PS),
        ({"vendor_times": {"FF": RegisterTimes(2000)}}, PATH_PS + 1500),
        ({"vendor_times": {"FF/D": RegisterTimes(setup_ps=350)}}, PATH_PS + 250),
        ({"vendor_times": {"FF": RegisterTimes(10, setup_ps=10)}}, PATH_PS),
        ({"vendor_times": {"FF": RegisterTimes(period_ps=9000)}}, 9000),
    ],
)
def test_the_period_is_that_of_the_longest_path(change, period_ps):
    result = timing(**change)
    assert result.fmax_hz == pytest.approx([1e12 / period_ps]) and not result.untimed


def test_hold_takes_the_shortest_path_and_the_skew():
    result = timing(routes={"a/Q lut/I0": 100, "pad/O b/CLK": 700})
    assert result.hold_slack_s == pytest.approx(1e-12 * (300 + 400 + 100 + 1200 + 600 - 50 - 700), abs=1e-15)


SECOND_CLOCK = {"pad2/O c/CLK": 0, "b/Q c/D": 0}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (
            {"cells": [("BOX", "box", "")], "routes": {"b/Q box/I": 0, "box/O a/D": 0}},
            "box, which has no delays",
        ),
        ({"cells": [register("c")], "routes": SECOND_CLOCK}, "FF c, which is not on the system clock"),
        ({"cells": [register("c")], "routes": {"b/Q c/D": 0}}, "FF c, which is not on the system clock"),
        (
            {"cells": [register("c")], "routes": SECOND_CLOCK | {"c/Q a/D": 0}, "clocks": 2},
            "from another clock",
        ),
        ({"routes": {"lut/O lut/I0": 0}}, "a loop of logic through lut"),
    ],
)
def test_what_cannot_be_timed_is_named(change, words):
    assert words in timing(**change).untimed[0]


def test_a_file_that_is_not_understood_times_nothing():
    assert analyse_timing("(DELAYFILE)", clocks=1, vendor_times={}, swaps={}, sources=()).untimed


@pytest.mark.parametrize(("hold_ps", "met"), [(2800, True), (2801, False)])
def test_a_missed_hold_time_is_missed_timing(tmp_path, monkeypatch, hold_ps, met):
    (tmp_path / f"{BUILD_NAME}.sdf").write_text(
        sdf([register("a"), register("b", hold=hold_ps), LUT], ROUTES)
    )
    (tmp_path / REPORT_FILE).write_text('{"utilization": {"ICESTORM_LC": {"used": 3}}}')
    monkeypatch.setattr(Ice40, "swapped_inputs", lambda self, out: {})
    report = Ice40(find_board("icebreaker", {})[0], Fraction(48e6)).read_report(tmp_path)
    assert report.timing_met is met and report.fmax_hz > 48e6


@pytest.mark.skipif(not ICESTORM_TABLE.exists(), reason="needs Debian's fpga-icestorm-chipdb")
def test_the_ice40s_figures_are_the_worst_in_icestorms_table():
    cells = dict(cell.split("\n", 1) for cell in ICESTORM_TABLE.read_text().split("CELL ")[1:])

    def worst(cell, line):
        rows = re.findall(rf"^{line}\s.*", cells[cell], re.MULTILINE)
        return pytest.approx(
            max(float(ps) for row in rows for ps in re.findall(r":([\d.]+)(?:\s|$)", row)), abs=1
        )

    dsp, ram, reset = Ice40.vendor_times.values()
    mode, used = "SB_MAC16_MUL_U_16X16_ALL_PIPELINE", r"\s+\w+:[AB](?:\[\d+\]|HOLD)"
    assert dsp.clock_to_output_ps == worst(mode, r"IOPATH\s+posedge:CLK\s+O\[\d+\]")
    assert (dsp.setup_ps, dsp.hold_ps) == (worst(mode, f"SETUP{used}"), worst(mode, f"HOLD{used}"))
    through_ps = dsp.period_ps - dsp.clock_to_output_ps - dsp.setup_ps
    assert through_ps == worst("SB_MAC16_MUL_U_16X16_BYPASS", "IOPATH")
    assert (ram.setup_ps, ram.hold_ps) == (worst("SB_RAM40_4K", "SETUP"), worst("SB_RAM40_4K", "HOLD"))
    assert reset.setup_ps == worst("LogicCell40", r"SETUP\s+\w+:sr")


def place_multiplier(out, *, inferred):
    """A product feeds an adder and then the next factor, so the longest path leaves the DSP block."""
    platform, _ = find_board("icebreaker", {})
    family = Ice40(platform, Fraction(12e6))
    m, total = Module(), Signal(32, init=3)
    m.submodules.dsp = dsp = DspBlock()
    m.submodules.led = led = io.Buffer("o", platform.request("led_g", dir="-"))
    m.d.comb += [dsp.factor.eq(total), dsp.mantissa.eq(total[16:]), dsp.load.eq(1), led.o.eq(total[-1])]
    m.d.sync += total.eq(dsp.product + ~dsp.product.rotate_left(7))
    options = family.tool_options()
    if inferred:
        del platform.get_dsp_block
        options["synth_opts"] += " -dsp"
    return family, family.run_tools(platform.prepare(m, BUILD_NAME, **options), out, [1], lambda text: None)


def test_a_design_that_misses_only_through_the_dsp_block_is_missed(tmp_path):
    family, report = place_multiplier(tmp_path, inferred=False)
    assert report.timing_met
    (nextpnrs,) = json.loads((tmp_path / REPORT_FILE).read_text())["fmax"].values()
    family.vendor_times = {kind: times for kind, times in Ice40.vendor_times.items() if "DSP" not in kind}
    family.clocks_hz = [1.01 * report.fmax_hz]
    assert family.read_report(tmp_path).timing_met and family.clocks_hz[0] < 1e6 * nextpnrs["achieved"]
    del family.vendor_times
    assert not family.read_report(tmp_path).timing_met


def test_a_dsp_block_without_registers_is_not_passed_over(tmp_path):
    _, report = place_multiplier(tmp_path, inferred=True)
    assert report.fmax_hz > 12e6 and not report.timing_met and "ICESTORM_DSP" in report.untimed[0]
