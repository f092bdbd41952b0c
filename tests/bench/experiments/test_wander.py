import math
import re
from dataclasses import replace

import pytest

from hil.bench import (
    Board,
    VirtualBench,
    Wander,
    measure,
)
from hil.fixed import make_design
from hil.timing import Verdict


def test_wander_fails_a_noisier_oscillator_and_a_coarser_clock(type2, reported):
    result = measure(Wander(), type2)
    assert result.verdict is Verdict.PASS
    assert reported(result)
    noisy = measure(Wander(), type2, device=type2.changed(noise={"oscillator": {"adev_1s": 1e-7}}))
    assert noisy.verdict is Verdict.FAIL and "oscillator is noisier" in noisy.reason
    assert measure(Wander(), type2, device=type2.changed(clock={"system_hz": 6e6})).verdict is Verdict.FAIL


@pytest.mark.parametrize("board", ["pllbench", "external"])
def test_wander_expects_the_noise_that_the_design_states(type2, virtual, board):
    """White frequency noise h0 through a first-order high-pass of gain K has a variance of h0 / 4K."""
    design = type2.changed(noise={"oscillator": {"adev_1s": 1e-6}})
    result = measure(Wander(), design, bench=virtual(board=board))
    assert result.verdict is Verdict.PASS
    top = max(
        (point for point in result.points if point.statistic == "tdev"), key=lambda point: point.value_s
    )
    assert top.value_s == pytest.approx(top.expected_s, rel=0.25)
    # The 10 Hz filter, at the loop's own corner, passes half of that.
    assert result.record.time_error_s.std() == pytest.approx(math.sqrt(2e-12 / (4 * 62) / 2), rel=0.15)


def test_a_short_capture_cannot_pass_a_long_mask(synce):
    result = measure(Wander(seconds=20, masks=["g8262-opt1"]), synce)
    assert result.verdict is Verdict.INCONCLUSIVE
    assert "not judged" in result.reason and "--seconds 13000" in result.reason


def test_wander_sees_a_hit_that_comes_after_the_model_has_stopped(type2, monkeypatch, failed):
    monkeypatch.setattr("hil.bench.experiments.wander._MODEL_UPDATES", 80_000)  # ten seconds
    assert measure(Wander(seconds=100), type2).verdict is Verdict.PASS
    with VirtualBench(type2) as bench, Board(bench.bench.board.resource, type2) as board:

        def hit_late(done, total):
            if done > 0.7 * total:
                board.set_phase_offset(100e-9)

        result = measure(Wander(seconds=100), type2, bench=bench.bench, progress=hit_late)
    assert "MTIE against the model" in failed(result)


def test_the_advice_after_too_few_readings_works(type2):
    short = Wander(seconds=0.01)
    result = measure(short, type2)
    assert result.verdict is Verdict.INCONCLUSIVE and "noisy oscillator" in result.would_miss[0]
    assert measure(replace(short, **result.advice), type2).verdict is Verdict.PASS


def test_wander_states_its_ratio_to_the_model_and_fails_fifty_times_the_noise(synce):
    result = measure(Wander(), synce)
    top = max(result.points, key=lambda point: point.value_s / point.expected_s)
    ratio, allowed = map(
        float, re.search(r"is (\S+) times the model's, with (\S+) times", result.reason).groups()
    )
    assert (ratio, allowed) == pytest.approx(
        (top.value_s / top.expected_s, top.allowed_s / top.expected_s), rel=0.05
    )
    noisy = synce.changed(noise={"oscillator": {"offset_ppm": 2.3, "adev_1s": 5e-9, "adev_floor": 5e-9}})
    assert measure(Wander(), synce, device=noisy).verdict is Verdict.FAIL


@pytest.mark.parametrize("seed", range(3))
def test_a_steered_loop_may_hunt_otherwise_than_the_model(seed):
    clock = {"system_hz": 12e6, "reference_hz": 1000, "output_hz": 1000, "divider": 7}
    loop = {"kind": "all-pole", "gain_per_s": 1.47, "family": "chebyshev", "order": 9}
    steering = {
        "drive": "spi",
        "oscillator_hz": 12e6,
        "slope_ppm_per_v": 54.63,
        "span_v": 3.3,
        "dac_bits": 24,
    }
    result = measure(Wander(), make_design({"clock": clock, "loop": loop, "steering": steering}), seed=seed)
    assert result.verdict is Verdict.PASS, result.reason
