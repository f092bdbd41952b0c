import tracemalloc

import numpy as np
import pytest

from hil.fixed import DesignError, Model, Stimulus, simulate
from hil.timing import Record, read_capture
from rtl import REGISTERS, Control

CLOCK_S, PERIOD_PS, PS = 1 / 48e6, 125_000_000, 10**12


def test_chunks_do_not_change_the_result(preset):
    design, random = preset("synce"), np.random.default_rng(0)
    references = [
        PERIOD_PS * np.arange(1, 16_000) + random.integers(0, 10**5, 15_999) + lag for lag in (0, 7 * 10**7)
    ]
    references[0] = references[0][:12_000]
    whole = Model(design.hardware).run(references, 2 * PS)
    model, parts = Model(design.hardware), []
    for until_ps in [*np.sort(random.integers(0, 2 * PS, 300)), 2 * PS]:
        parts.append(
            model.run([edges[(edges >= model.now_ps) & (edges < until_ps)] for edges in references], until_ps)
        )
    assert np.array_equal(np.concatenate([part.tuning_word for part in parts]), whole.tuning_word)
    assert np.array_equal(np.concatenate([part.output_edges_ps() for part in parts]), whole.output_edges_ps())


@pytest.mark.parametrize(
    "clock",
    [
        {"output_hz": "10e6/3"},
        {"output_hz": 1},
        {"reference_hz": 1.544e6, "output_hz": 2.048e6},
        {"reference_hz": 12e6, "output_hz": 19.2e6},
    ],
    ids=str,
)
def test_any_ratio_holds_its_phase(preset, clock):
    seconds = 5 if clock.get("reference_hz", 0) > 1e6 else 300
    design = preset("type2", clock=clock, loop={"peaking_db": 2}, noise={"oscillator": {"offset_ppm": 17.3}})
    run = simulate(design, seconds=seconds, keep_output=True)
    settled_s = run.output.time_error_s[run.output.samples // 2 :]
    assert run.locked and np.ptp(settled_s) <= 2 * CLOCK_S


def test_the_output_lines_up_with_the_reference(preset):
    run = simulate(preset("type2", noise={"oscillator": {"offset_ppm": 3.37}}), seconds=20, keep_output=True)
    assert run.output.time_error_s[-8000:].mean() == pytest.approx(0, abs=CLOCK_S / 20)


def test_the_linear_detector_pulls_in_across_whole_cycles(preset):
    run = simulate(
        preset("type2", clock={"output_hz": 10e6}), seconds=20, reference=Stimulus(offset_ppm=5000)
    )
    assert run.locked and run.history.phase_error_s.max() > 500 / 10e6


def test_narrow_words_leave_no_bias(preset):
    """Steps of 0.4 ppm in the tuning word would leave a type-1 loop nanoseconds out, but for the residue."""
    design = preset("first-order", loop={"compensate": False}, words={"phase_bits": 34, "guard_bits": 12})
    rounding = design.config.oscillator.centre / design.config.oscillator.cycle * 6000 - 1
    history = simulate(design, seconds=10, reference=Stimulus(offset_ppm=10.3), history_points=10**6).history
    assert history.phase_error_s[8000:].mean() == pytest.approx((10.3e-6 - rounding) / 60, abs=1e-11)


def test_the_phase_offset_and_bypass_registers(preset):
    design = preset("type2", loop={"peaking_db": 2})
    model, edges_ps = Model(design.hardware, offset_ppm=2.1), PERIOD_PS * np.arange(1, 16_001)
    for limb, address in enumerate(REGISTERS["phase_offset"].addresses):
        model.write(address, round(3e-6 / design.hardware.scales.phase_s) >> 16 * limb & 0xFFFF)
    model.write(REGISTERS["apply"].address, 1)
    early_ps = edges_ps[7000:7900] - model.run([edges_ps], PS).output_edges_ps(edges_ps[7000:7900] - 10**7)
    assert early_ps.mean() == pytest.approx(3e6, abs=CLOCK_S * PS / 10)
    model.write(REGISTERS["control"].address, Control.BYPASS)
    assert np.array_equal(model.run([], 2 * PS).output_edges_ps(), edges_ps[8000:-1])  # after the gap


def test_memory_does_not_grow_with_the_run(preset):
    def peak_bytes(seconds):
        tracemalloc.start()
        simulate(design, seconds=seconds, reference=Stimulus(jitter_rms_s=1e-8))
        return (tracemalloc.get_traced_memory()[1], tracemalloc.stop())[0]

    design = preset("type2")
    simulate(design, seconds=1)
    assert peak_bytes(1000) < 1.5 * peak_bytes(10)


def test_a_gap_in_a_capture_is_a_missing_edge(preset):
    values_s = np.full(4000, 1e-6)
    values_s[[1000, 2000]] = np.nan
    run = simulate(preset("type2"), reference=Stimulus(capture=Record(values_s, 1 / 8000)), keep_output=True)
    assert run.updates == 4000 and run.output.time_error_s[10:] == pytest.approx(1e-6, abs=CLOCK_S)


def test_jitter_in_the_design_file_is_that_of_each_edge(preset):
    design = preset("type2", clock={"reference_hz": 1e6}, noise={"reference": {"jitter_s": 50e-9}})
    error_s = simulate(design, seconds=0.2, history_points=10**6).history.phase_error_s[10_000:]
    assert error_s.std() == pytest.approx(
        np.hypot(50e-9, CLOCK_S / 12**0.5), rel=4 / (2 * len(error_s)) ** 0.5
    )


def test_the_real_capture_locks_a_pps_loop_and_can_be_analysed(preset_file, shared_data, pllbench, tmp_path):
    design = preset_file("type2")
    design.write_text(
        design.read_text().replace("8000", "1").replace("bandwidth_hz = 10", "bandwidth_hz = 0.01")
    )
    capture, out = shared_data / "cs5071a/5071A_phase.txt.gz", tmp_path / "output.txt"
    result = pllbench("simulate", design, "--reference", capture, "--out", out, "--json").json
    assert (result["updates"], result["locked"]) == (556_990, True)
    assert (
        np.abs(read_capture(out).time_error_s - read_capture(capture).time_error_s)[1000:].max() < 2 * CLOCK_S
    )
    assert pllbench("analyze", out, "--stats", "tdev", "--json").json["samples"] == 556_990


@pytest.mark.parametrize(
    "stimulus",
    [
        {"offset_ppm": 3e5},
        {"sine_hz": 1},
        {"jitter_rms_s": -1},
        {"phase_s": float("nan")},
        {"phase_step_s": 100},
    ],
)
def test_a_senseless_stimulus_is_refused(preset, stimulus):
    with pytest.raises(DesignError):
        simulate(preset("type2"), seconds=1, reference=Stimulus(**stimulus))
