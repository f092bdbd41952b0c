"""The noise budget against the bit-accurate model."""

import tomllib

import numpy as np
import pytest

from hil.fixed import Character, make_design, noise_budget, preset_names, preset_text, simulate
from hil.timing import CaptureWriter, Clock, Noise, Record, spectrum, statistic

CLOCK_S = 1 / 48e6
OFF = {"offset_ppm": 3.37}


def preset(name, **changes):
    return make_design(tomllib.loads(preset_text(name)), name=name).changed(**changes)


def settled(design, samples):
    settle_s = (
        12 * design.realised.time_constant_s + 8 * design.config.lock.dwell_updates * design.realised.period_s
    )
    tau0_s = max(design.realised.period_s, float(1 / design.hardware.output_hz))
    output = simulate(design, seconds=settle_s + (samples + 8) * tau0_s, keep_output=True).output
    return Record(output.time_error_s[-samples:], output.tau0_s)


def decades(budget, count=4):
    return [(budget.band_hz[1] / 10 ** (n + 1), budget.band_hz[1] / 10**n) for n in range(count)]


def misses_db(budget, output, count=4):
    """Of 2**20 readings the fourth decade holds 470 values, so its standard error is about 0.25 dB."""
    found, predicted = spectrum(output, segments=4), budget.total.spectrum
    return np.array(
        [
            20 * np.log10(found.rms_jitter_s(*band) / predicted.rms_jitter_s(*band))
            for band in decades(budget, count)
        ]
    )


def share(budget, name):
    """A source's greatest share of a decade's power."""
    own, total = budget.source(name).spectrum, budget.total.spectrum
    return max((own.rms_jitter_s(*band) / total.rms_jitter_s(*band)) ** 2 for band in decades(budget))


def tdev_s(budget, output):
    """At the taus of which the record holds 1,000, for a standard error near 0.2 dB."""
    usable = budget.tau_s <= output.duration_s / 1000
    return usable, statistic(output, "tdev", taus=budget.tau_s[usable]).value


def capture(path, values_s, tau0_s):
    with CaptureWriter(path, tau0_s=tau0_s) as writer:
        writer.append(values_s)
    return {"capture": str(path)}


@pytest.mark.parametrize("name", preset_names())
def test_every_preset_agrees_within_1_db_in_each_decade(name):
    noise = {"reference": {"jitter_s": 20e-9}, "oscillator": {**OFF, "adev_1s": 1e-9}}
    design = preset(name) if name == "gpsdo" else preset(name, noise=noise)
    budget, output = noise_budget(design), settled(design, 2**20)
    assert budget.total.character is not Character.BOUNDED
    assert np.abs(misses_db(budget, output)).max() < 1
    usable, found_s = tdev_s(budget, output)
    assert found_s == pytest.approx(budget.total.tdev_s[usable], rel=0.12, abs=0)
    found_s = spectrum(output, segments=2).rms_jitter_s(budget.band_hz[0])
    assert found_s == pytest.approx(budget.total.jitter_s, rel=0.03, abs=0)


def noisy(jitter_s, **oscillator):
    return {"noise": {"reference": {"jitter_s": jitter_s}, "oscillator": {**OFF, **oscillator}}}


@pytest.mark.parametrize(
    ("source", "name", "changes"),
    [
        ("reference", "type2", noisy(2e-6)),
        ("oscillator", "type2", noisy(20e-9, adev_1s=3e-8)),
        ("oscillator", "gpsdo", {"noise": {"oscillator": {"adev_floor": 1e-10, "adev_walk_1s": 1e-11}}}),
        ("time stamps", "type2", noisy(0.3e-9)),
        ("time stamps", "type3", noisy(2e-9)),
        ("output edges", "type2", noisy(20e-9, offset_ppm=0.05)),
        ("tuning word", "type2", {**noisy(200e-9), "words": {"phase_bits": 24}}),
        ("DAC", "gpsdo", {"steering": {"dac_bits": 8}}),
        ("reference", "type2", {**noisy(20e-9), "loop": {"bandwidth_hz": 700, "peaking_db": 1}}),
        ("reference", "type2", {**noisy(20e-9), "loop": {"detector": "sine"}}),
        ("reference", "type2", {**noisy(20e-9), "clock": {"divider": 4}}),
        ("output edges", "type2", {**noisy(20e-9), "clock": {"output_hz": 2.048e6}}),
        ("output edges", "type2", {**noisy(20e-9), "clock": {"output_hz": 2000}}),
    ],
)
def test_it_agrees_where_a_source_dominates(source, name, changes):
    design = preset(name, **changes)
    budget = noise_budget(design)
    assert share(budget, source) > 0.7
    assert budget.total.character is not Character.BOUNDED
    assert np.abs(misses_db(budget, settled(design, 2**20))).max() < 1


@pytest.fixture(scope="module")
def fast_jitter(tmp_path_factory):
    """Jitter above the loop's band, since white jitter that dithers a product drowns its rounding."""
    values = np.diff(np.random.default_rng(5).standard_normal(2**18 + 2**13), 3)
    return capture(tmp_path_factory.mktemp("noise") / "fast.txt", values * 400e-9 / values.std(), 1 / 8000)


@pytest.mark.parametrize(
    ("name", "loop", "phase_bits", "shares"),
    [
        ("first-order", {"gain_per_s": 600}, 25, {"direct": 0.9}),
        ("type2", {"bandwidth_hz": 100, "peaking_db": 2}, 30, {"feed0": 0.9}),
        ("type3", {"crossover_hz": 200}, 34, {"feed1": 0.8}),
        # A stage's two products enter at the same place, so neither can have more than half.
        ("lag", {"natural_hz": 200}, 29, {"feed0": 0.4, "link0": 0.4}),
    ],
)
def test_it_agrees_where_a_rounding_dominates(fast_jitter, name, loop, phase_bits, shares):
    words = {"cycle_bits": 14, "phase_bits": phase_bits, "guard_bits": 0}
    design = preset(name, loop=loop, words=words, noise={"reference": fast_jitter, "oscillator": OFF})
    budget = noise_budget(design)
    for product, least in shares.items():
        assert share(budget, f"{product} rounding") > least
        assert budget.source(f"{product} rounding").character is Character.NOISE
    assert np.abs(misses_db(budget, settled(design, 2**18), count=3)).max() < 1


@pytest.mark.parametrize(("which", "tau0_s"), [("reference", 1.0), ("oscillator", 1.0), ("oscillator", 8.0)])
def test_it_agrees_for_captures(tmp_path, which, tau0_s):
    clock = Clock.from_adev(2e-9) + Clock.from_adev(1e-10, noise=Noise.FLICKER_FREQUENCY)
    values_s = clock.record(round(80_000 / tau0_s), tau0_s=tau0_s, seed=3).time_error_s
    table = {"jitter_s": 10e-9} if which == "reference" else {}
    design = preset("gpsdo", lock=None, noise={which: table | capture(tmp_path / "x.txt", values_s, tau0_s)})
    budget = noise_budget(design)
    assert share(budget, which) > 0.7
    assert np.abs(misses_db(budget, settled(design, 2**16), count=3)).max() < 1
    assert any("extrapolated" in note for note in budget.notes)


COARSE = {"cycle_bits": 14, "guard_bits": 0}


@pytest.mark.parametrize(
    ("source", "said", "name", "changes", "reaches"),
    [
        ("time stamps", "commensurate", "type2", {}, 0),
        ("time stamps", "commensurate", "type2", {"noise": {"oscillator": {"offset_ppm": 0.01}}}, 0.25),
        ("time stamps", "commensurate", "type2", {"noise": {"oscillator": {"offset_ppm": 1e6 / 12000}}}, 0.2),
        ("output edges", "commensurate", "type2", noisy(20e-9, offset_ppm=0), 0.85),
        ("output edges", "pattern", "type2", {**noisy(20e-9), "clock": {"output_hz": "10e6/3"}}, 0.5),
        ("time stamps", "pattern", "synce", {"noise": {"reference": None}}, 0.25),
        ("time stamps", "hunts", "gpsdo", {"noise": {"reference": {"jitter_s": 1e-9}}}, 0.04),
        ("tuning word", "stick or cycle", "type2", {**noisy(20e-9), "words": {"phase_bits": 22}}, 0.4),
        ("DAC", "stick or cycle", "gpsdo", {"steering": {"dac_bits": 6}}, 0.4),
        (
            "direct rounding",
            "stick",
            "first-order",
            {**noisy(20e-9), "words": {**COARSE, "phase_bits": 26}},
            0,
        ),
        ("feed0 rounding", "stick", "type2", {**noisy(20e-9), "words": {**COARSE, "phase_bits": 42}}, 0),
        ("link0 rounding", "stick", "lag", {**noisy(20e-9), "words": {**COARSE, "phase_bits": 33}}, 0.1),
        ("feed1 rounding", "stick", "type3", {**noisy(20e-9), "words": {**COARSE, "phase_bits": 44}}, 0.1),
    ],
)
def test_what_is_not_noise_is_named_and_bounded(source, said, name, changes, reaches):
    design = preset(name, **changes)
    budget, output = noise_budget(design), settled(design, 2**17)
    assert budget.source(source).character is budget.total.character is Character.BOUNDED
    assert any(source in note and said in note for note in budget.notes)
    assert reaches <= np.std(output.time_error_s) / budget.total.jitter_bound_s <= 1
    usable = budget.tau_s < output.duration_s / 20
    found_s = statistic(output, "tdev", taus=budget.tau_s[usable]).value
    assert (found_s <= budget.total.tdev_bound_s[usable]).all()


@pytest.mark.parametrize("offset_ppm", [0, 0.001, 0.3, 1e6 / 18000])
def test_the_bound_on_tones_holds_at_other_offsets(offset_ppm):
    budget = noise_budget(preset("type2", **noisy(20e-9)))
    assert budget.total.character is Character.TONES
    output = settled(preset("type2", **noisy(20e-9, offset_ppm=offset_ppm)), 2**17)
    assert np.std(output.time_error_s) <= budget.total.jitter_bound_s


def test_synce_agrees_as_it_is_shipped():
    design = preset("synce")
    assert np.abs(misses_db(noise_budget(design), settled(design, 2**20))).max() < 1


def test_undithered_stamps_and_edges_still_agree_above_the_loops_band():
    design = preset("synce", noise={"reference": None})
    budget, output = noise_budget(design), settled(design, 2**19)
    assert np.abs(misses_db(budget, output, count=3)).max() < 1
    assert np.std(output.time_error_s) == pytest.approx(CLOCK_S / 12**0.5, rel=0.01)


def test_the_recommended_bandwidth_is_the_models_best():
    design = preset("gpsdo", noise={"oscillator": {"adev_1s": 2e-10, "adev_floor": 2e-11}})
    budget = noise_budget(design)

    def figure(bandwidth_hz, taus_s):
        output = settled(design.changed(loop={"bandwidth_hz": bandwidth_hz}), 2**17)
        if taus_s is None:
            return spectrum(output).rms_jitter_s(budget.band_hz[0])
        return np.exp(np.log(statistic(output, "tdev", taus=budget.tau_s).value).mean())

    for best in budget.recommendations:
        narrow, chosen, wide = (figure(best.bandwidth_hz * scale, best.taus_s) for scale in (0.4, 1, 2.5))
        assert not best.at_limit
        assert best.least_s < best.now_s
        assert chosen < min(narrow, wide)
        assert chosen == pytest.approx(best.least_s, rel=0.05, abs=0)


COARSE_DAC = {
    "loop": {"bandwidth_hz": 3e-4}, "steering": {"dac_bits": 12}, "fast_lock": None, "holdover": None,
    # The drift takes the DAC through many codes. Its pattern at any one of them is only bounded.
    "lock": None, "noise": {"oscillator": {"adev_floor": 1e-11, "drift_ppm_per_day": 0.002}},
}  # fmt: skip
DRIFTING = {
    "clock": {"reference_hz": 10, "output_hz": 10}, "loop": {"bandwidth_hz": 0.5},
    "noise": {"reference": {"jitter_s": 3e-8, "drift_ppm_per_day": 2}, "oscillator": OFF},
}  # fmt: skip


@pytest.mark.parametrize(
    ("name", "changes", "leading"),
    [("gpsdo", {}, "reference"), ("gpsdo", COARSE_DAC, "DAC"), ("type2", DRIFTING, "reference")],
)
def test_the_allan_deviation_agrees_at_each_tau(name, changes, leading):
    design = preset(name, **changes)
    budget, output = noise_budget(design), settled(design, 2**19)
    assert budget.adev_tau_s == pytest.approx([1, 10, 100])
    assert max(budget.sources, key=lambda source: source.adev[0]).name == leading
    # Each two taus of the record give at least one degree of freedom, and a deviation from n of them has a
    # standard error of 1 / √(2 n). Allow three, and the 2.3 % that one of the budget's bins is wide.
    allowed = 3 / np.sqrt(output.duration_s / budget.adev_tau_s) + 0.023
    found = statistic(output, "oadev", taus=budget.adev_tau_s).value
    assert (np.abs(found / budget.total.adev - 1) < allowed).all()


def test_a_dac_that_adds_no_jitter_can_set_the_allan_deviation():
    budget = noise_budget(preset("gpsdo", **COARSE_DAC))
    dac, step = budget.source("DAC"), 0.4e-6 * 4.096 / 2**12
    assert (dac.jitter_s / budget.total.jitter_s) ** 2 < 0.0005
    # A step held for a second is white phase noise of step / √12, whose Allan deviation is √3 times that.
    assert dac.adev[0] == pytest.approx(step / 2, rel=0.023) and dac.adev[0] > 0.95 * budget.total.adev[0]


def test_far_above_the_bandwidth_the_allan_deviation_is_the_oscillators_own():
    budget = noise_budget(preset("gpsdo", loop={"bandwidth_hz": 1e-5}, fast_lock=None, holdover=None))
    clock = Clock.from_adev(5e-12, noise=Noise.WHITE_FREQUENCY) + Clock.from_adev(
        5e-12, noise=Noise.FLICKER_FREQUENCY
    )
    assert budget.source("oscillator").adev == pytest.approx(
        clock.adev([1, 10, 100], tau0_s=1), rel=0.023, abs=0
    )
