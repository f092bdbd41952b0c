from dataclasses import replace

import pytest

from hil.bench import (
    Tolerance,
    measure,
)
from hil.timing import Verdict
from instruments import GENERATORS


def test_tolerance_is_the_eye_over_the_error_function(type2, too_wide, failed, reported):
    search = Tolerance(range_hz=(1, 100), points_per_decade=1, eye_s=20e-6)
    result = measure(search, type2)
    assert result.verdict is Verdict.PASS
    for point in result.points:
        closes_s = 2 * 20e-6 / abs(type2.continuous.error(point.frequency_hz))
        assert point.tolerated_pp_s < point.refused_pp_s <= 1.021 * point.tolerated_pp_s
        assert point.tolerated_pp_s == pytest.approx(closes_s, rel=0.02)
    assert reported(result)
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


@pytest.mark.parametrize("seed", range(3))
def test_tolerance_tells_a_tone_from_the_ringing_of_a_high_order_loop(preset, seed):
    design = preset("all-pole").changed(loop={"gain_per_s": 30, "family": "chebyshev", "order": 4})
    result = measure(Tolerance(range_hz=(34.61, 300), points_per_decade=1), design, seed=seed)
    assert result.verdict is Verdict.PASS
    closes_s = 2 * result.eye_s / abs(design.continuous.error(34.61))
    assert result.points[0].tolerated_pp_s == pytest.approx(closes_s, rel=0.02)


def test_the_loop_is_judged_even_where_the_monitor_ends_every_search(type2, failed):
    design = type2.changed(references={"count": 1, "tolerance_ppm": 100, "validation_s": 0.05})
    result = measure(Tolerance(range_hz=(3, 3)), design, device=design.changed(loop={"bandwidth_hz": 9}))
    assert result.points[0].limited_by == "a rejected reference"
    assert failed(result) == ["the loop"] and "narrower than designed" in result.reason
