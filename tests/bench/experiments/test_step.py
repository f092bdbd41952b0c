import math
from dataclasses import replace

import pytest

from hil.bench import (
    BenchError,
    Step,
    VirtualBench,
    measure,
)
from hil.timing import Verdict
from instruments.emulators import GeneratorQuirks


def test_a_first_order_step_has_the_textbook_figures(preset, reported):
    result = measure(Step(), preset("first-order"))
    assert result.verdict is Verdict.PASS
    for response in result.responses:  # a gain of 60 a second
        assert response.rise_s == pytest.approx(math.log(9) / 60, rel=0.02)
        assert response.settling_s == pytest.approx(math.log(20) / 60, rel=0.02)
        assert response.overshoot <= response.overshoot_uncertainty
    assert reported(result)


def test_a_lag_loop_overshoots_as_its_damping_says(preset):
    phase, frequency = measure(Step(), preset("lag")).responses
    overshoot = math.exp(-math.pi * 0.7 / math.sqrt(1 - 0.7**2))
    assert [phase.overshoot, frequency.overshoot] == pytest.approx([overshoot] * 2, abs=0.002)


def test_step_fails_a_wrong_device_and_fits_it(type2, too_wide, failed):
    result = measure(Step(), type2, device=too_wide)
    assert failed(result) == ["phase step", "frequency step"]
    assert result.fit.bandwidth_hz == pytest.approx(10.5, rel=0.005)


@pytest.mark.parametrize("board", ["pllbench", "external"])
def test_step_measures_which_way_the_generator_goes(type2, virtual, board):
    with VirtualBench(type2, bench=virtual(board=board)) as bench:
        bench.generator.quirks = GeneratorQuirks(positive_phase_is_earlier=False)
        result = measure(Step(), type2, bench=bench.bench)
        assert bench.generator.frequency_hz(1) == 8000
    assert result.verdict is Verdict.PASS
    assert result.responses[0].phase_step_s < 0


@pytest.mark.parametrize("name", ["synce", "gpsdo"])
def test_step_suits_a_monitored_reference_and_a_narrow_tuning_range(preset, name):
    assert measure(Step(), preset(name)).verdict is Verdict.PASS


def test_a_step_that_moves_by_periods_between_readings_is_followed_or_refused(type2):
    design = type2.changed(
        clock={"reference_hz": 1, "output_hz": 10e6}, loop={"bandwidth_hz": 0.02, "peaking_db": 1}
    )
    steps = Step(phase_step_s=1e-6, frequency_step_ppm=0.1)
    assert measure(steps, design).verdict is Verdict.PASS
    assert measure(steps, design, device=design.changed(loop={"bandwidth_hz": 0.04})).verdict is Verdict.FAIL
    with pytest.raises(BenchError, match="Keep --phase-step under"):
        measure(Step(phase_step_s=1e-4), design)


def test_small_steps_have_no_power_and_the_advised_ones_do(type2):
    steps = Step(phase_step_s=35e-9, frequency_step_ppm=0.5)
    with VirtualBench(type2) as bench:
        bench.generator.quirks = GeneratorQuirks(jump_ui=0)  # or its jump would be a large step in itself
        result = measure(steps, type2, bench=bench.bench)
        assert result.verdict is Verdict.INCONCLUSIVE and "No power" in result.reason
        assert measure(replace(steps, **result.advice), type2, bench=bench.bench).verdict is Verdict.PASS


def test_a_pass_of_an_external_pll_says_how_little_its_small_steps_could_see(synce, virtual):
    result = measure(
        Step(), synce.changed(loop={"frequency_limit_ppm": None}), bench=virtual(board="external")
    )
    assert result.verdict is Verdict.PASS
    assert result.sensitivity[0].size > 0.1 and result.would_catch[0].startswith("A bandwidth")
    assert any("delay" in sentence for sentence in result.would_miss)


def test_a_sine_detector_on_a_coarse_clock_gets_steps_large_enough_to_judge(preset):
    clock = {"system_hz": 12e6, "reference_hz": 44_100, "output_hz": 48_000}
    result = measure(Step(), preset("first-order", clock=clock, loop={"gain_per_s": 133, "detector": "sine"}))
    assert result.verdict is Verdict.PASS, result.reason
