import codecs
import re
from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hil.fixed import DesignError, Stimulus, load_design, make_design, preset_names, preset_text, simulate
from hil.fixed.schema import Settings

CLOCK = {"system_hz": 48e6, "reference_hz": 8000}
TYPE2 = {"kind": "type2", "bandwidth_hz": 10, "peaking_db": 0.1}
RINGING = {"kind": "type2", "natural_hz": 400, "damping": 0.01, "compensate": False}
SLOW_TYPE1 = {"kind": "first-order", "gain_per_s": 0.01}
SLOW_SINE = TYPE2 | {"bandwidth_hz": 0.03, "detector": "sine"}
STEERING = {"drive": "spi", "oscillator_hz": 12e6, "slope_ppm_per_v": 10, "span_v": 3}


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"loop": {"kind": "type2", "bandwith_hz": 10}}, "Did you mean bandwidth_hz"),
        ({"clocks": {}}, "Did you mean clock"),
        ({"noise": {"oscillator": {"offset": 1}}}, r"\[noise.oscillator\] 'offset'"),
        ({"loop": TYPE2 | {"bandwidth_hz": "10"}}, "must be a number, not '10'"),
        ({"loop": TYPE2 | {"bandwidth_hz": True}}, "must be a number"),
        ({"loop": TYPE2 | {"bandwidth_hz": float("nan")}}, "bandwidth_hz"),
        ({"loop": TYPE2 | {"bandwidth_hz": -1}}, "greater than 0"),
        ({"loop": TYPE2 | {"kind": "type4"}}, "'type3' or 'all-pole'"),
        ({"loop": TYPE2 | {"pole_hz": 3}}, "does not take pole_hz"),
        ({"loop": {"kind": "type3", "crossover_hz": 3}}, "needs phase_margin_deg"),
        ({"loop": TYPE2 | {"damping": 1}}, "damping"),
        ({"loop": 3}, "must be a table"),
        ({"loop": TYPE2 | {"bandwidth_hz": 3000}}, "from 0.0008 to 800 Hz"),
        ({"loop": TYPE2 | {"bandwidth_hz": 1e-9}}, "too narrow"),
        ({"loop": {"kind": "all-pole", "gain_per_s": 5, "denominator": [1, 2, 3]}}, "must be below 2"),
        ({"loop": {"kind": "type2-pole", "natural_hz": 10, "damping": 1, "pole_hz": 4}}, "above .* 5 Hz"),
        ({"loop": RINGING, "clock": CLOCK | {"system_hz": 4e6}}, "unstable when sampled"),
        ({"clock": CLOCK | {"reference_hz": 13e6}}, "a quarter of system_hz"),
        ({"clock": CLOCK | {"output_hz": 24e6}}, "two fifths"),
        ({"clock": CLOCK | {"output_hz": "1/0"}}, "ratio like"),
        ({"clock": CLOCK | {"reference_hz": 1e6, "divider": 2}}, "divider to 9 or more"),
        ({"clock": {"system_hz": 48e6}}, "needs reference_hz"),
        ({"words": {"phase_bits": 14}}, "need from"),
        ({"words": {"guard_bits": 60}}, "overflow"),
        ({"loop": {"kind": "first-order", "gain_per_s": 5}, "holdover": {}}, "needs an integrator"),
        ({"references": {"validation_s": 0.001, "tolerance_ppm": 1}}, "validation_s must be from"),
        ({"references": {}, "holdover": {"window_s": 0.1}}, "two validation times"),
        ({"holdover": {"recovery": "slew"}, "clock": CLOCK | {"output_hz": 1}}, "whole multiple"),
        ({"fast_lock": {"start_hz": 11}}, "start_hz must be from"),
        ({"steering": STEERING, "clock": CLOCK | {"output_hz": 7e6}}, "6857142.857 or 8000000"),
        ({"steering": STEERING | {"spi_frame": "01dd"}}, "16 letters d"),
        ({"format_version": 2}, "Upgrade pllbench"),
    ],
)  # fmt: skip
def test_a_refusal_names_the_cause_and_the_remedy(tables, words):
    with pytest.raises(DesignError, match=words) as refusal:
        make_design({"clock": CLOCK, "loop": TYPE2} | tables)
    assert "\n" not in str(refusal.value)


numbers = st.one_of(st.floats(), st.integers(-3, 70), st.floats(-13, 10).map(lambda power: 10**power))
keys = [
    (table, key)
    for table in ("clock", "loop", "words", "lock", "references", "holdover", "fast_lock", "steering")
    for kind in [Settings.model_fields[table].annotation]
    for key in getattr(kind, "__args__", [kind])[0].model_fields
]


@pytest.mark.parametrize("name", preset_names())
@given(changes=st.lists(st.tuples(st.sampled_from(keys), numbers), min_size=1, max_size=2))
def test_any_numbers_give_a_stable_loop_or_a_refusal(preset, name, changes):
    try:
        design = preset(name, **{table: {key: value} for (table, key), value in changes})
    except DesignError as refusal:
        assert "\n" not in str(refusal)
    else:
        assert design.realised.is_stable


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows_is_the_same_design(tmp_path, preset, encoding):
    path = tmp_path / "design.toml"
    path.write_bytes(codecs.encode("# 10 µs\r\n" + preset_text("type2").replace("\n", "\r\n"), encoding))
    assert load_design(path).config == preset("type2").config


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        (
            {"clock": CLOCK | {"reference_hz": 10e6}, "noise": {"reference": {"jitter_s": 2e-8}}},
            "loses edges",
        ),
        ({"steering": STEERING, "references": {"tolerance_ppm": 14}}, "tolerance_ppm of 40 or more"),
        ({"clock": CLOCK | {"reference_hz": 1, "output_hz": 1e5}, "loop": SLOW_SINE}, "every 10 ppm"),
        (
            {"loop": {"kind": "first-order", "gain_per_s": 0.1}, "words": {"cycle_bits": 3}},
            "beyond .* 25 ppm",
        ),
        ({"words": {"mantissa_bits": 4}}, "not 10 Hz"),
    ],
)
def test_a_doubtful_design_draws_a_warning(tables, words):
    (warning,) = make_design({"clock": CLOCK, "loop": TYPE2} | tables).hardware.warnings
    assert re.search(words, warning)


@pytest.mark.parametrize(
    "tables",
    [
        {"clock": CLOCK | {"output_hz": 2.048e6}, "holdover": {"window_s": 600}},
        {"clock": CLOCK | {"reference_hz": 1, "output_hz": 10e6}, "loop": SLOW_TYPE1},
        {"loop": {"kind": "first-order", "gain_per_s": 300}, "steering": STEERING},
    ],
)  # fmt: skip
def test_the_default_words_and_thresholds_suit_unusual_designs(tables):
    design = make_design({"clock": CLOCK, "loop": TYPE2} | tables)
    assert not design.hardware.warnings and simulate(design, reference=Stimulus(offset_ppm=12.3)).locked


def test_ratios_are_exact(preset):
    design = preset("type2", clock={"reference_hz": 1.544e6, "output_hz": "10e6/3"})
    assert design.config.detector.ratio == Fraction(10**7, 3 * 1_544_000) * design.config.inputs.divider


def test_without_a_clock_there_is_only_theory():
    design = make_design({"loop": TYPE2 | {"bandwidth_hz": 2e6}})
    assert design.continuous.figures().bandwidth_hz == pytest.approx(2e6)
    with pytest.raises(DesignError, match=r"no \[clock\] table"):
        _ = design.config


def test_the_identity_tells_designs_apart(preset):
    assert preset("type2").config.identity == preset("type2", loop={"detector": None}).config.identity
    assert preset("type2").config.identity != preset("type2", loop={"bandwidth_hz": 10.001}).config.identity
