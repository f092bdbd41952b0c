import math
import tomllib
from pathlib import Path

import numpy as np
import pytest

from hil.bench import BenchError, DutError, characterise, make_bench
from hil.bench.estimation.loop_choice import choose_loop
from hil.fixed import make_design
from hil.theory import Loop

LOOPS = [
    {"kind": "first-order", "gain_per_s": 40},
    {"kind": "lag", "natural_hz": 7, "damping": 0.35},
    {"kind": "lag-lead", "gain_per_s": 200, "t1_s": 0.1, "t2_s": 0.015},
    {"kind": "type2", "natural_hz": 1.5, "damping": 2.5},
    {"kind": "type2-pole", "natural_hz": 3, "damping": 0.9, "pole_hz": 25},
    {"kind": "type3", "crossover_hz": 5, "phase_margin_deg": 55},
    {"kind": "all-pole", "gain_per_s": 20, "family": "butterworth", "order": 3},
]


@pytest.mark.parametrize("table", LOOPS, ids=lambda table: table["kind"])
def test_noisy_gains_give_back_the_kind_of_loop_that_made_them(table):
    loop, at_hz = make_design({"loop": table}).continuous, np.geomspace(0.2, 60, 16)
    sigma = np.full(16, 3e-4)
    gain = abs(loop.transfer(at_hz)) + sigma * np.random.default_rng(2).normal(size=16)
    choice = choose_loop(at_hz, gain, sigma, 1.2 * loop.figures().bandwidth_hz)
    assert choice.table["kind"] == table["kind"]
    assert abs(make_design({"loop": choice.table}).continuous.transfer(at_hz)) == pytest.approx(
        gain, abs=4e-3
    )


def test_the_command_finds_a_loop_whose_table_can_be_pasted_and_compared(pllbench, files):
    clock = "[clock]\nsystem_hz = 100e6\nreference_hz = 8000\noutput_hz = 64000\n"
    (files / "chip.toml").write_text(f'{clock}[loop]\nkind = "lag"\nnatural_hz = 20\ndamping = 0.4\n')
    options = ("--device", "chip.toml", "--pull", 1000, "--lock-time", 1, "--per-decade", 4, "--out", "run")
    run = pllbench("characterize", *options, "--json")
    found, true = run.json, Loop.lag(natural_hz=20, damping=0.4).figures()
    assert (run.status, found["simulated"], found["loop"]["kind"]) == (
        0,
        True,
        "lag",
    ) and "verdict" not in found
    assert (
        abs(found["bandwidth_hz"] - true.bandwidth_hz)
        < found["bandwidth_uncertainty_hz"]
        < 0.01 * true.bandwidth_hz
    )
    assert abs(found["peaking_db"] - true.peaking_db) < found["peaking_uncertainty_db"] < 0.1
    text = pllbench("characterise", *options).out  # from the stored captures
    assert tomllib.loads(text[text.index("[loop]") :]) == {"loop": found["loop"]}
    assert "Characterisation of a PLL" in Path("run/report.html").read_text()
    assert pllbench("compare", "run/fitted.toml", "run").status == 0
    assert pllbench("compare", "type2.toml", "run").status == 1


def test_a_response_that_no_kind_fits_gets_no_loop(type2):
    """A resonance well above the bandwidth is beyond every family of filter."""
    denominator = np.polymul([1 / 400**2, 0.2 / 400, 1], [1 / 900, 1]).tolist()
    loop = {
        "kind": "all-pole",
        "gain_per_s": 40,
        "denominator": denominator,
        "bandwidth_hz": None,
        "peaking_db": None,
    }
    device = type2.changed(loop=loop)
    found = characterise(device=device, pull_ppm=1000, lock_s=1, range_hz=(2, 100), points_per_decade=7)
    assert (found.table, found.loop, found.toml) == (None, None, "") and "No kind of loop" in found.summary
    assert found.misfit_db > 0.25 and all(math.isnan(point.fitted_db) for point in found.points)
    assert abs(found.bandwidth_hz - device.continuous.figures().bandwidth_hz) < found.bandwidth_uncertainty_hz


def test_a_pll_that_saturates_is_called_not_linear(type2):
    device = type2.changed(loop={"frequency_limit_ppm": 60})
    found = characterise(device=device, pull_ppm=200, lock_s=2, range_hz=(5, 10), points_per_decade=1)
    assert any("not linear" in note for note in found.notes)


def test_a_pll_at_another_frequency_than_the_bench_file_says_is_an_error(type2):
    bench = make_bench({"board": {"model": "external", "reference_hz": 8000, "output_hz": 8800}})
    with pytest.raises(DutError, match="Check the cables and"):
        characterise(bench, device=type2, lock_s=1)


@pytest.mark.parametrize(
    ("bench", "message"), [(None, "Give --device"), (make_bench(), 'with model = "external"')]
)
def test_a_bench_with_no_pll_to_characterise_is_refused(bench, message):
    with pytest.raises(BenchError, match=message):
        characterise(bench)
