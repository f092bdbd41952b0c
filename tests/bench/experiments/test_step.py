import math

import pytest

from hil.bench import (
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
