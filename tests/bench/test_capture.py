from contextlib import ExitStack
from pathlib import Path

import allantools
import pytest

from hil.bench import BenchError, Wander, capture, doctor, emulate, load_bench, measure
from hil.timing import read_capture
from instruments.emulators import COUNTER_EMULATORS, Clock, Fault, Transport, serve
from tests.instruments.signals import NearlyAligned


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


@pytest.fixture
def two_pulses(files):
    """Serves a counter with two 1 PPS signals and no generator, and writes its bench file."""
    with ExitStack() as stack:

        def connect(model, **signal):
            emulator = COUNTER_EMULATORS[model](Clock(), source := NearlyAligned(**signal))
            resource = stack.enter_context(serve(emulator, transport=Transport.SOCKET)).resource
            Path("bench.toml").write_text(
                f'[counter]\nmodel = "{model}"\nresource = "{resource}"\nrate_hz = 1\n'
            )
            return source

        yield connect


@pytest.mark.parametrize(("model", "offset_s"), [("ticc", 0), ("53230a", 1e-6)])
def test_two_pulses_with_10_ns_of_jitter_have_their_true_allan_deviation(
    pllbench, two_pulses, model, offset_s
):
    two_pulses(model, offset_s=offset_s)
    assert pllbench("doctor", "--bench", "bench.toml").status == 0
    run = pllbench("capture", "--bench", "bench.toml", "--count", 3000, "--out", "c.txt", "--json")
    assert (run.status, run.json["missing"], run.err) == (0, 0, "")
    _, [adev], *_ = allantools.oadev(read_capture("c.txt").time_error_s, taus=[1])
    # White phase noise has sqrt(3) * jitter / tau. The estimate has N / 2 degrees of freedom, and so a
    # relative error of 1 / sqrt(N). Three times that is 5.5 %, and losing the early pulses costs 21 %.
    assert adev == pytest.approx(1.732e-8, rel=3 / 3000**0.5)


@pytest.mark.parametrize("model", ["53230a", "53132a", "sr620", "cnt91", "cnt90"])
@pytest.mark.parametrize("offset_s", [0, -1e-6])
def test_a_start_stop_counter_is_refused_two_aligned_pulses(pllbench, two_pulses, model, offset_s):
    two_pulses(model, offset_s=offset_s)
    run = pllbench("doctor", "--bench", "bench.toml", "--json")
    [failed] = [check for check in run.json["checks"] if check["verdict"] == "fail"]
    assert run.status == 1 and "Delay the stop signal" in failed["detail"]
    run = pllbench("capture", "--bench", "bench.toml", "--count", 100, "--out", "c.txt")
    assert run.status == 2 and "Delay the stop" in run.err


def test_jitter_that_will_soon_reach_the_start_edge_is_refused_if_the_stop_rate_is_known(two_pulses):
    source = two_pulses("53230a", offset_s=25e-9)
    assert source.late_ps[:45].min() > 0
    with pytest.raises(BenchError, match="follow start edges by only"):
        capture("c.txt", 20, bench=load_bench("bench.toml"), stop_hz=1)
    remarks = []
    result = capture("d.txt", 2000, bench=load_bench("bench.toml"), tell=remarks.append)
    assert result.missing and ["may be wrong. Delay" in remark for remark in remarks] == [True]


def test_the_short_intervals_of_a_fast_stop_signal_are_not_refused(two_pulses):
    source = two_pulses("53230a")
    source.stop_edges = lambda times_ps: -(-times_ps // 100_003) * 100_003
    assert not capture("c.txt", 30, bench=load_bench("bench.toml")).missing


def test_doctor_and_measure_refuse_an_aligned_external_pll(two_pulses, preset):
    two_pulses("53230a")
    bench, design = (
        load_bench("bench.toml"),
        preset("type2").changed(clock={"reference_hz": 1, "output_hz": 1}, loop={"bandwidth_hz": 0.03}),
    )
    assert "Delay the stop signal" in doctor(bench, design).checks[-1].detail
    with pytest.raises(BenchError, match="Delay the stop signal"):
        measure(Wander(), design, bench=bench)
