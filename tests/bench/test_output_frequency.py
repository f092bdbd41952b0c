from dataclasses import replace
from fractions import Fraction
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from hil.bench import Acquisition, Holdover, Wander, compare, emulate, measure
from hil.bench.dut import make_dut
from hil.bench.output_frequency import _rates_hz, _readings, judge_frequency
from hil.fixed import load_design
from hil.timing import Verdict
from instruments.emulators import GENERATOR_EMULATORS, GeneratorQuirks

RELEASED = Path(__file__).parents[1] / "promises" / "version1"
SHORT = Wander(seconds=3)


def judged(design, bench, nominal_hz, true_hz, seed=0):
    """Judge the exact readings of a perfect clock, with no emulator."""
    random, nominal_hz = np.random.default_rng(seed), Fraction(nominal_hz)
    dut = make_dut(design, Fraction(8000), nominal_hz, 20e-12, external=True)
    acquisitions = []
    for rate_hz in _rates_hz(dut, bench):
        cycles = random.random() - np.arange(_readings(rate_hz)) * float(Fraction(true_hz) / rate_hz % 1)
        intervals_s = cycles % 1 / true_hz + random.normal(0, 20e-12, len(cycles))
        intervals_s[intervals_s > 1 / rate_hz] = np.nan
        clocks = {"rate_hz": rate_hz, "reference_hz": dut.reference_hz, "output_hz": nominal_hz}
        acquisitions.append(
            Acquisition(name="a", intervals_s=intervals_s, segments=(), facts={}, simulated=True, **clocks)
        )
    return judge_frequency(dut, acquisitions, generator=True)


@pytest.mark.parametrize("nominal_hz", [50, 8000, 2_048_000, 10_000_000, 156_250_000])
def test_no_multiple_of_a_rate_or_of_the_frequency_passes(type2, virtual, nominal_hz):
    design, bench = type2.changed(clock=None), virtual()
    right = judged(design, bench, nominal_hz, nominal_hz)
    assert not right.wrong and not right.notes and right.defect.size < 20
    own_hz = _rates_hz(make_dut(design, Fraction(8000), Fraction(nominal_hz), 0, external=True), bench)
    offsets_hz = [n * rate for rate in (1, 100, 1000, *map(float, own_hz[:2])) for n in (-3, -1, 1, 2, 55)]
    wrong_hz = [nominal_hz + offset for offset in offsets_hz if 1 > offset / nominal_hz > -0.5]
    wrong_hz = [hz for hz in wrong_hz if abs(hz / nominal_hz - 1) > 1.1e-6 * right.defect.size]
    for seed, true_hz in enumerate(wrong_hz + [nominal_hz * ratio for ratio in (1 / 4, 1 / 2, 2, 3, 256)]):
        assert judged(design, bench, nominal_hz, true_hz, seed).wrong, true_hz


def test_a_slow_counter_says_how_roughly_it_knows_a_fast_output(type2, virtual):
    design, bench = type2.changed(clock=None), virtual("sr620")
    finding = judged(design, bench, 10**7, 10**7)
    assert not finding.wrong and "established only within" in finding.notes[0]
    assert judged(design, bench, 10**7, 1e7 + 2 * 10 * finding.defect.size).wrong


def test_an_output_ten_per_cent_off_meets_no_mask_and_compare_agrees(synce, virtual, tmp_path):
    experiment, bench = Holdover(masks=["g8262-opt1"]), virtual(board="external")
    device = synce.changed(clock={"output_hz": 8800})
    result = measure(experiment, synce, bench=bench, device=device, out=tmp_path)
    assert (result.verdict, result.masks) == (Verdict.FAIL, ())
    assert (result.checks[0].measured, result.checks[0].predicted) == ("8.8 kHz (+10 %)", "8 kHz")
    assert compare(synce, tmp_path).as_data() == result.as_data()


def test_a_resumed_run_measures_the_frequency_again(type2, tmp_path):
    first = measure(SHORT, type2, out=tmp_path)
    capture = tmp_path / "captures" / "output-frequency-1.txt"
    capture.write_text(capture.read_text().replace('output_hz = "8000"', 'output_hz = "8001"'))
    assert compare(type2, tmp_path).verdict is Verdict.FAIL
    assert measure(SHORT, type2, out=tmp_path).checks[-1] == first.checks[-1]


def test_a_bench_with_no_generator_says_that_it_cannot_tell(type2):
    with emulate(type2) as virtual:
        result = measure(SHORT, type2, bench=replace(virtual.bench, generator=None))
    assert result.verdict is Verdict.PASS and "has no generator" in result.notes[-1]
    assert "output frequency" not in [check.name for check in result.checks]
    assert "multiple of the rate" in result.would_miss[-1]


def test_a_run_stored_by_the_first_release_passes_with_a_note():
    result = compare(load_design(RELEASED / "design.toml"), RELEASED / "run")
    assert result.verdict is Verdict.PASS and "frequency was not established" in result.notes[-1]


def test_a_generator_that_restarts_both_channels_does_not_leave_a_board_slewing(preset, virtual, monkeypatch):
    restarting = partial(GENERATOR_EMULATORS["sdg"], quirks=GeneratorQuirks(locking_resets_phase=True))
    monkeypatch.setitem(GENERATOR_EMULATORS, "sdg", restarting)
    design = preset("gpsdo").changed(holdover={"jump_beyond_s": 1})
    assert measure(Wander(seconds=300), design, bench=virtual(generator="sdg")).verdict is Verdict.PASS
