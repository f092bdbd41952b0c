"""Warnings, lock times and hold-in ranges against the model. benchmarks/bench_designs.py has many more."""

import math
import re
from dataclasses import asdict

import numpy as np
import pytest

from benchmarks.verdicts.locking import (
    HOLD_IN_TOLERANCE,
    LOCK_TIME_TOLERANCE,
    LockTrial,
    hold_in_ratio,
    noisy_design,
    remedied,
)
from hil.fixed import Stimulus, Words, make_design, noise_budget, preset_names, simulate
from hil.timing import Record, spectrum

CLOCK = {"system_hz": 48e6, "reference_hz": 8000}
MAINS = {"system_hz": 60e6, "reference_hz": 50, "output_hz": 2000}
PPS = {"system_hz": 48e6, "reference_hz": 1, "output_hz": 10e6}
TYPE2 = {"kind": "type2", "bandwidth_hz": 10, "peaking_db": 1}
TYPE1 = {"kind": "first-order", "gain_per_s": 20}
OCXO = {"drive": "spi", "oscillator_hz": 12e6, "slope_ppm_per_v": 0.4, "span_v": 4}


def design_of(offset_ppm=0.0, jitter_s=None, **tables):
    noise = {"oscillator": {"offset_ppm": offset_ppm}, "reference": {"jitter_s": jitter_s}}
    return make_design({"clock": CLOCK, "loop": TYPE2, "noise": noise} | tables)


CANNOT_LOCK = {
    "dac": ({"offset_ppm": 1.5, "steering": OCXO}, "limit of 0.8 ppm", "held at the frequency limit"),
    "limit": ({"offset_ppm": -21, "loop": TYPE2 | {"frequency_limit_ppm": 20}}, "limit of 20 ppm", "held at"),
    "jitter": (
        {"jitter_s": 20e-6, "clock": MAINS, "loop": TYPE2 | {"bandwidth_hz": 1}},
        "20.6 µs rms of jitter", "jitter, too much for the lock threshold of 2 µs",
    ),
    "sine": (
        {"offset_ppm": 2.3, "clock": CLOCK | {"output_hz": 2.048e6}, "loop": TYPE1 | {"detector": "sine"}},
        "hold-in range of 1.55 ppm", "beyond the hold-in range",
    ),
    "bang-bang": ({"offset_ppm": 90, "loop": TYPE1 | {"detector": "bang-bang"}}, "hold-in", "hold-in"),
    "steady error": (
        {"offset_ppm": 30, "loop": TYPE1, "lock": {"threshold_s": 1e-6}}, "error of 1.5", "1.5.* remains",
    ),
    "monitor": ({"offset_ppm": 80, "references": {"count": 1}}, "be rejected", "rejected: it is 79.99 ppm"),
    "window": ({"jitter_s": 1e-6, "references": {"count": 1}}, "loses edges", "rejected"),
    "slips": (
        {"offset_ppm": 100, "clock": CLOCK | {"output_hz": 2.048e6}, "loop": TYPE2 | {"detector": "sine"}},
        "slips cycles", "slips cycles",
    ),
    "false lock": (
        {"offset_ppm": 20, "clock": PPS, "loop": TYPE2 | {"bandwidth_hz": 0.02}, "words": {"phase_bits": 58}},
        "false lock, a multiple of 6.4 ppm", "lock is false.* 19.2 ppm faster",
    ),
}  # fmt: skip


@pytest.mark.parametrize(("tables", "warning", "cause"), CANNOT_LOCK.values(), ids=CANNOT_LOCK)
def test_what_cannot_lock_is_warned_of_explained_and_cured(tables, warning, cause):
    design = design_of(**tables)
    run = simulate(design)
    assert re.search(warning, " ".join(design.hardware.warnings))
    assert not run.locked and re.search(cause, run.cause)
    cured = remedied(design)
    assert not cured.hardware.warnings and simulate(cured).cause is None


@pytest.mark.parametrize(
    "tables",
    [
        {"offset_ppm": 0.75, "steering": OCXO, "loop": TYPE2 | {"bandwidth_hz": 0.5}},
        {"offset_ppm": 72, "references": {"count": 1}},
        {"jitter_s": 1.4e-6},
    ],
)
def test_a_design_just_inside_its_limits_locks_with_no_warning(tables):
    design = design_of(**tables)
    assert not design.hardware.warnings and simulate(design).locked


def test_a_sample_of_random_designs_has_no_silent_failure_and_locks_on_time():
    trials = [LockTrial.of(noisy_design(seed), seed) for seed in range(28)]
    assert not [trial.design.name for trial in trials if trial.fails_in_silence]
    assert 5 < sum(trial.run.locked for trial in trials) < 23
    ratios = [trial.lock_time_ratio for trial in trials if trial.lock_time_ratio]
    assert len(ratios) > 10 and ratios == pytest.approx([1] * len(ratios), abs=LOCK_TIME_TOLERANCE)


@pytest.mark.parametrize("name", preset_names())
def test_a_preset_locks_when_it_is_predicted_to(preset, name):
    design = preset(name)
    # The first usable edge can come an update or two later, with the phase of the reference at power-up.
    expected_s = pytest.approx(
        design.hardware.lock_prediction.lock_time_s, abs=2 * design.realised.period_s, rel=0.01
    )
    assert simulate(design).lock_time_s == expected_s


@pytest.mark.parametrize(
    "tables",
    [
        {"offset_ppm": 150, "loop": TYPE2 | {"bandwidth_hz": 1, "peaking_db": 0.1}},
        {"offset_ppm": 150, "loop": TYPE2 | {"bandwidth_hz": 1}, "fast_lock": {}},
        {"offset_ppm": 150, "loop": TYPE2 | {"bandwidth_hz": 1, "frequency_limit_ppm": 155}},
        {"offset_ppm": 150, "jitter_s": 5e-8, "loop": TYPE2 | {"bandwidth_hz": 1, "detector": "bang-bang"}},
    ],
    ids=["long tail", "fast lock", "saturated", "bang-bang"],
)
def test_the_lock_time_includes_the_pull_in(tables):
    design = design_of(**tables)
    # A step of the prediction may be 3 % from the true update.
    assert simulate(design).lock_time_s == pytest.approx(
        design.hardware.lock_prediction.lock_time_s, rel=0.03
    )


@pytest.mark.parametrize(
    ("tables", "set_by"),
    [
        ({"loop": TYPE2 | {"frequency_limit_ppm": 50}}, "frequency limit"),
        ({"steering": OCXO | {"slope_ppm_per_v": 10}}, "DAC"),
        ({"references": {"count": 1, "validation_s": 0.1}}, "monitor"),
        ({"loop": TYPE1 | {"detector": "sine"}}, "detector's range"),
        ({"loop": TYPE1 | {"detector": "bang-bang"}}, "detector's range"),
        ({"loop": TYPE1, "lock": {"threshold_s": 2e-6, "release_s": 4e-6}}, "release"),
    ],
)
def test_the_model_holds_lock_to_the_end_of_the_hold_in_range(tables, set_by):
    design = design_of(**tables)
    assert set_by in design.hardware.lock_prediction.hold_in_set_by
    assert hold_in_ratio(design) == pytest.approx(1, abs=HOLD_IN_TOLERANCE)


def test_a_sine_loop_holds_in_up_to_its_gain():
    design = design_of(loop=TYPE1 | {"detector": "sine", "compensate": False})
    assert design.hardware.lock_prediction.hold_in_ppm == pytest.approx(1e6 * 20 / math.tau / 8000, rel=1e-4)


def test_a_filter_that_noise_saturates_is_warned_of_and_its_remedy_restores_the_budget():
    def jitter_over_budget(design):
        budget, output = (
            noise_budget(design),
            simulate(design, seconds=2, from_s=0.1, keep_output=True).output,
        )
        found_s = spectrum(Record(output.time_error_s, output.tau0_s)).rms_jitter_s(budget.band_hz[0])
        return found_s / budget.total.jitter_s

    design = design_of(
        -4.181, 1.66e-8, clock={"system_hz": 25e6, "reference_hz": 64000, "output_hz": 1e5},
        loop={"kind": "all-pole", "gain_per_s": 5344, "family": "gaussian", "order": 2},
        steering=OCXO | {"oscillator_hz": 25e6, "slope_ppm_per_v": -11.77, "span_v": 3.3},
    )  # fmt: skip
    (warning,) = design.hardware.warnings
    assert "will saturate" in warning and jitter_over_budget(design) < 0.5
    assert jitter_over_budget(remedied(design)) == pytest.approx(1, abs=0.12)  # the budget promises 1 dB


def test_a_bad_reference_pulls_the_output_no_further_than_the_limit_that_is_advised(preset):
    def pulled_ppm(design):
        step = Stimulus(frequency_step_ppm=1000, step_at_s=2.1)
        return np.abs(simulate(design, seconds=4, reference=step).history.correction_ppm).max()

    unlimited = preset("synce", loop={"frequency_limit_ppm": None})
    (warning,) = unlimited.hardware.warnings
    assert "frequency_limit_ppm = 15" in warning and pulled_ppm(unlimited) > 1000
    assert remedied(unlimited).config == preset("synce").config and pulled_ppm(preset("synce")) <= 15


@pytest.mark.parametrize("offset_ppm", [-4.6, 4.6])
def test_synce_pulls_in_the_standards_range_with_its_oscillator_at_the_other_end(preset, offset_ppm):
    design = preset("synce", noise={"oscillator": {"offset_ppm": -offset_ppm}})
    assert simulate(design, seconds=3, reference=Stimulus(offset_ppm=offset_ppm)).locked


@pytest.mark.parametrize(
    ("reference_hz", "output_hz", "meant"),
    [
        (15734.27, 27e6, "1716"), (10e6, 3579545, "63/176"), (8000, 33333.33, "25/6"),
        (1.544e6, 2.048e6, None), (10e6, 10_000_001, None), (60, 10e6, None), (44100, 48000, None),
        (1, 32768, None), ("2250000/143", 27e6, None), (8000, 1234567, None),
    ],
)  # fmt: skip
def test_a_rounded_frequency_is_warned_of(reference_hz, output_hz, meant):
    clock = {"system_hz": 108e6, "reference_hz": reference_hz, "output_hz": output_hz}
    design = design_of(clock=clock, loop=TYPE2 | {"bandwidth_hz": 0.05})
    assert len(design.hardware.warnings) == bool(meant)
    if meant:
        exact = remedied(design).hardware
        assert str(exact.output_hz / exact.reference_hz) == meant and not exact.warnings


def test_the_automatic_words_can_always_be_written_out():
    wide = [design_of(loop=TYPE2 | {"bandwidth_hz": hz, "peaking_db": 0.1}) for hz in (250, 500)]
    for design in (*wide, *(noisy_design(seed).changed(noise=None) for seed in range(7))):
        assert design.changed(words=asdict(Words.of(design))).config == design.config
