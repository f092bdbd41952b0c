from pathlib import Path

import pytest

from hil.bench import capture, emulate
from hil.timing import read_capture
from instruments.emulators import Fault


@pytest.mark.parametrize("counter", ["53230a", "53132a", "sr620", "cnt91", "ticc"])
def test_capture_from_each_counter_is_read_by_analyze(pllbench, files, counter):
    Path("bench.toml").write_text(f'[counter]\nmodel = "{counter}"\nresource = "virtual"\n')
    run = pllbench("capture", "--bench", "bench.toml", "--count", 60, "--out", "c.txt", "--json")
    assert (run.status, run.json["samples"], run.json["missing"], run.json["simulated"]) == (0, 60, 0, True)
    record = read_capture("c.txt")
    assert (record.samples, record.tau0_s, record.simulated) == (60, run.json["tau0_s"], True)
    assert 0 < record.time_error_s.std() < 2e-6


def test_capture_without_a_design_finds_the_rate_and_leaves_the_generator_alone(pllbench, files, type2):
    with emulate(type2) as virtual:
        Path("bench.toml").write_text(virtual.bench.as_toml().replace("rate_hz = 1000.0", ""))
        virtual.generator.inject(Fault.DROP, on="*OPC", count=9)  # any setting would fail
        run = pllbench("capture", "--bench", "bench.toml", "--count", 100, "--out", "c.txt", "--json")
    assert (run.status, run.json["tau0_s"], run.err) == (0, 1e-3, "")


@pytest.mark.parametrize("counter", ["53230a", "cnt91", "ticc"])
def test_reading_every_edge_parks_the_interval_wherever_it_began(slow, virtual, counter, tmp_path):
    for seed in range(4):
        result = capture(tmp_path / f"{seed}.txt", 20, bench=virtual(counter), design=slow, seed=seed)
        intervals_s = -read_capture(result.path, wrap_s=0).time_error_s
        assert (result.tau0_s, result.missing) == (0.05, 0)
        assert intervals_s == pytest.approx(0.35 * 0.05, abs=0.1 * 0.05)
