import math
from dataclasses import replace

import pytest

from hil.bench import (
    BenchError,
    Board,
    Holdover,
    Step,
    Switch,
    Tolerance,
    Transfer,
    VirtualBench,
    Wander,
    duration_s,
    measure,
)
from hil.report.experiment import write_experiment_report
from hil.timing import Verdict
from instruments import GENERATORS
from instruments.emulators import GeneratorQuirks
from rtl.host.registers import Status


def failed(result):
    return [check.name for check in result.all_checks if check.verdict is Verdict.FAIL]


def reported(result, tmp_path):
    html = write_experiment_report(result, tmp_path / "report.html").read_text(encoding="utf-8")
    return f'class="verdict {result.verdict.value}"' in html and "<figure>" in html and "simulated" in html


def test_a_first_order_step_has_the_textbook_figures(preset, tmp_path):
    result = measure(Step(), preset("first-order"))
    assert result.verdict is Verdict.PASS
    for response in result.responses:  # a gain of 60 a second
        assert response.rise_s == pytest.approx(math.log(9) / 60, rel=0.02)
        assert response.settling_s == pytest.approx(math.log(20) / 60, rel=0.02)
        assert response.overshoot <= response.overshoot_uncertainty
    assert reported(result, tmp_path)


def test_a_lag_loop_overshoots_as_its_damping_says(preset):
    phase, frequency = measure(Step(), preset("lag")).responses
    overshoot = math.exp(-math.pi * 0.7 / math.sqrt(1 - 0.7**2))
    assert [phase.overshoot, frequency.overshoot] == pytest.approx([overshoot] * 2, abs=0.002)


def test_step_fails_a_wrong_device_and_fits_it(type2, too_wide):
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


def test_tolerance_is_the_eye_over_the_error_function(type2, too_wide, tmp_path):
    search = Tolerance(range_hz=(1, 100), points_per_decade=1, eye_s=20e-6)
    result = measure(search, type2)
    assert result.verdict is Verdict.PASS
    for point in result.points:
        closes_s = 2 * 20e-6 / abs(type2.continuous.error(point.frequency_hz))
        assert point.tolerated_pp_s < point.refused_pp_s <= 1.021 * point.tolerated_pp_s
        assert point.tolerated_pp_s == pytest.approx(closes_s, rel=0.02)
    assert reported(result, tmp_path)
    wrong = measure(search, type2, device=too_wide)
    assert "1 Hz" in failed(wrong) and "wider than designed" in wrong.reason


def test_tolerance_ends_at_the_tuning_range_or_at_a_rejected_reference(type2, synce):
    narrow = type2.changed(loop={"frequency_limit_ppm": 100})
    for design, hz, limit in ((narrow, 1, "the tuning range"), (synce, 3, "a rejected reference")):
        result = measure(Tolerance(range_hz=(hz, hz)), design)
        assert (result.verdict, result.points[0].limited_by) == (Verdict.PASS, limit)
    assert measure(Tolerance(range_hz=(1, 1)), type2, device=narrow).causes[0].startswith("Saturation")


def test_tolerance_says_where_the_generator_is_the_limit(type2, monkeypatch):
    driver = GENERATORS["33500b"]
    monkeypatch.setattr(driver, "limits", replace(driver.limits, max_fm_ratio=1e-4))
    result = measure(Tolerance(range_hz=(1, 10), points_per_decade=1), type2)
    assert [point.limited_by for point in result.points] == ["the generator's range", "the eye"]
    assert result.points[0].tolerated_pp_s == pytest.approx(2 / 8000, rel=1e-3)  # all that PM gives
    assert result.points[0].verdict is Verdict.INCONCLUSIVE
    assert "the limit is the generator's range" in result.notes[-1]


@pytest.mark.parametrize(("asked_us", "verdict"), [(50, Verdict.PASS), (100, Verdict.FAIL)])
def test_tolerance_against_a_mask_reaches_down_to_its_corners(type2, tmp_path, asked_us, verdict):
    mask = tmp_path / "mask.toml"
    mask.write_text(f'[tolerance]\nunit = "us"\nfrom = 0.2\npieces = [[100, {asked_us}]]\n')
    result = measure(Tolerance(points_per_decade=0.7, masks=[str(mask)]), type2)
    assert (result.points[0].frequency_hz, result.points[0].limited_by) == (0.2, "the mask")
    assert result.verdict is result.masks[0].verdict is verdict


def test_wander_fails_a_noisier_oscillator_and_a_coarser_clock(type2, tmp_path):
    result = measure(Wander(), type2)
    assert result.verdict is Verdict.PASS
    assert reported(result, tmp_path)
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
    assert "not judged" in result.reason


@pytest.mark.parametrize(
    "experiment",
    [
        Wander(masks=["g8262-opt1"], rate_hz=125),
        Transfer(masks=["g8262-opt1-transfer"], points_per_decade=3),
        Holdover(masks=["g8262-opt1-holdover"]),
        Switch(masks=["g8262-opt1-switch"]),
    ],
    ids=lambda experiment: experiment.name,
)
def test_synce_meets_g8262_option_1(synce, experiment, tmp_path):
    result = measure(experiment, synce)
    assert result.verdict is result.masks[0].verdict is Verdict.PASS, result.reason
    assert ("unconfirmed" in result.reason) == (experiment.name == "transfer")
    assert reported(result, tmp_path)


def test_holdover_measures_a_drifting_oscillator_and_fails_it(synce):
    drifting = synce.changed(noise={"oscillator": {"drift_ppm_per_day": 864}})  # 1e-8 a second
    result = measure(Holdover(seconds=30, masks=["g8262-opt1"]), synce, device=drifting)
    assert failed(result) == ["drift", "mask g8262-opt1-holdover"]
    # The average that is held is from 1.5 to 2.5 windows of 2.048 s old.
    assert 1e-8 * (450 + 30 * 3.0) < result.drift_s < 1e-8 * (450 + 30 * 5.2)


def test_holdover_judges_the_recovery(synce):
    noise = {"oscillator": {"drift_ppm_per_day": 864}}
    keeps = synce.changed(noise=noise)
    slews = keeps.changed(holdover={"recovery": "slew", "phase_slope_limit_ppm": 2})
    assert measure(Holdover(seconds=20), slews).verdict is Verdict.PASS
    assert failed(measure(Holdover(seconds=20), keeps, device=slews)) == ["recovery"]


def test_gpsdo_holds_over(preset):
    result = measure(Holdover(), preset("gpsdo"))
    assert result.verdict is Verdict.PASS
    assert result.seconds > 1000


def test_a_device_without_the_feature_fails(synce):
    plain = synce.changed(holdover=None, references={"count": 1})
    for experiment, cause in ((Holdover(), "holdover frequency"), (Switch(), "no second reference")):
        result = measure(experiment, synce, device=plain)
        assert result.verdict is Verdict.FAIL and cause in result.reason


def test_switch_tries_several_phases_and_fails_a_hit(synce):
    with VirtualBench(synce) as bench, Board(bench.bench.board.resource, synce) as board:

        def hit_once_switched(done, total):
            if board.status() & Status.SECOND_SELECTED and not board.phase_offset_s():
                board.set_phase_offset(60e-9)  # three clocks

        result = measure(Switch(), synce, bench=bench.bench, progress=hit_once_switched)
    assert len({round(event.phase_deg / 10) for event in result.events}) == 4
    assert all(event.switched for event in result.events)
    assert failed(result) == [result.checks[0].name]
    assert result.events[0].movement_s == pytest.approx(60e-9, abs=5e-9)


@pytest.mark.parametrize(
    ("experiment", "counter", "board", "message"),
    [
        (Holdover(), "53230a", "external", "Give a --mask"),
        (Switch(), "53230a", "external", "needs a pllbench board"),
        (Switch(), "sr620", "pllbench", "takes at most 10"),
        (Tolerance(eye_s=1e-9), "53230a", "pllbench", "too near the output's own jitter"),
        (Wander(seconds=1e6), "53230a", "pllbench", "over the limit"),
        (Transfer(range_hz=(1e3, 1e4)), "53230a", "pllbench", "modulates this reference only"),
        (Step(masks=["g8262-opt1"]), "53230a", "pllbench", "No mask applies"),
    ],
)
def test_what_cannot_be_done_is_refused(synce, virtual, experiment, counter, board, message):
    with pytest.raises(BenchError, match=message):
        measure(experiment, synce, bench=virtual(counter, board=board))


@pytest.mark.parametrize(("experiment", "table"), [(Holdover(), "holdover"), (Switch(), "references")])
def test_a_design_without_the_feature_is_refused(type2, experiment, table):
    with pytest.raises(BenchError, match=rf"\[{table}\]"):
        measure(experiment, type2)


def test_a_slewing_board_is_not_thrown_off_by_the_next_run(preset):
    gpsdo = preset("gpsdo")
    with VirtualBench(gpsdo) as bench:
        for experiment in (Step(), Wander(seconds=300)):
            assert measure(experiment, gpsdo, bench=bench.bench).verdict is Verdict.PASS


def test_a_slow_counter_can_measure_a_slow_switch(type2, virtual):
    design = type2.changed(
        clock={"reference_hz": 10, "output_hz": 10},
        loop={"bandwidth_hz": 0.1, "peaking_db": 0.5},
        references={"count": 2, "tolerance_ppm": 20},
        holdover={"recovery": "build-out"},
    )
    assert measure(Switch(), design, bench=virtual("ticc")).verdict is Verdict.PASS


@pytest.mark.parametrize("seed", range(3))
def test_tolerance_tells_a_tone_from_the_ringing_of_a_high_order_loop(preset, seed):
    design = preset("all-pole").changed(loop={"gain_per_s": 30, "family": "chebyshev", "order": 4})
    result = measure(Tolerance(range_hz=(34.61, 300), points_per_decade=1), design, seed=seed)
    assert result.verdict is Verdict.PASS
    closes_s = 2 * result.eye_s / abs(design.continuous.error(34.61))
    assert result.points[0].tolerated_pp_s == pytest.approx(closes_s, rel=0.02)


@pytest.fixture
def one_pps(type2):
    return type2.changed(clock={"reference_hz": 1, "output_hz": 1}, loop={"bandwidth_hz": 0.01})


def test_tolerance_climbs_the_steps_of_a_coarse_generator(one_pps):
    (point,) = measure(Tolerance(range_hz=(0.002472, 0.002472)), one_pps).points
    assert (point.verdict, point.limited_by) == (Verdict.PASS, "the eye")


def test_a_fast_output_from_one_pps_is_driven_through_the_register(one_pps):
    """The generator's least tone would wrap the readings of 10 MHz many times from one to the next."""
    design = one_pps.changed(clock={"output_hz": 10e6})
    result = measure(Transfer(range_hz=(0.01, 0.01), tolerance_db=0.5), design)
    assert result.verdict is Verdict.PASS and "phase-offset register" in result.notes[0]


@pytest.mark.parametrize("experiment", [Transfer(), Step(), Tolerance()], ids=lambda each: each.name)
def test_a_bang_bang_loop_is_not_judged_as_a_linear_one(type2, experiment):
    with pytest.raises(BenchError, match="bang-bang"):
        measure(experiment, type2.changed(loop={"detector": "bang-bang"}))


def test_wander_sees_a_hit_that_comes_after_the_model_has_stopped(type2, monkeypatch):
    monkeypatch.setattr("hil.bench.experiments.wander._MODEL_UPDATES", 80_000)  # ten seconds
    assert measure(Wander(seconds=100), type2).verdict is Verdict.PASS
    with VirtualBench(type2) as bench, Board(bench.bench.board.resource, type2) as board:

        def hit_late(done, total):
            if done > 0.7 * total:
                board.set_phase_offset(100e-9)

        result = measure(Wander(seconds=100), type2, bench=bench.bench, progress=hit_late)
    assert "MTIE against the model" in failed(result)


def test_a_switch_need_not_wait_for_the_holdover_average(synce):
    slow_average = synce.changed(holdover={"window_s": 500})
    assert duration_s(Switch(), slow_average) == duration_s(Switch(), synce)
    assert measure(Switch(), slow_average).verdict is Verdict.PASS
