"""The noise budget against closed forms, and its table, JSON and report."""

import json
import math
import subprocess
import sys
import tomllib
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hil.fixed import Character, DesignError, make_design, noise_budget, preset_names, preset_text
from hil.fixed.budget.bins import FrequencyBins
from hil.fixed.budget.predict import Predictor
from hil.fixed.budget.quantiser import _covariance, sawtooth_error
from hil.report.budget import add_budget
from hil.report.page import Page
from hil.timing import tdev_from_density
from rtl import CoreConfig

CLOCK_S = 1 / 48e6


def preset(name, **changes):
    return make_design(tomllib.loads(preset_text(name)), name=name).changed(**changes)


@given(st.floats(-3, 3), st.floats(0.002, 1))
def test_a_sawtooths_covariance_is_its_fourier_series(shift, spread):
    m = np.arange(1, 2000)
    series = (
        np.cos(math.tau * m * shift) * np.exp(-2 * (math.pi * m * spread) ** 2) / (2 * (math.pi * m) ** 2)
    )
    assert _covariance(np.array([shift]), np.array([spread]))[0] == pytest.approx(series.sum(), abs=1e-6)


@pytest.mark.parametrize("dither", [0, 0.1, 0.2])
def test_dither_moves_a_tones_power_into_the_floor(dither):
    bins = FrequencyBins(1e-6, 1.0)
    error = sawtooth_error(
        bins, 1.0, ramp=Fraction(2.0381966), noise=bins.white(dither**2), bandwidth_hz=1e-3, fed_back=False
    )
    tone = math.exp(-((math.tau * dither) ** 2)) / (2 * math.pi**2)
    assert error.power.sum() == pytest.approx(1 / 12, rel=1e-3)
    assert error.power[np.abs(bins.hz - 0.0382) < 0.001].sum() == pytest.approx(tone, rel=0.025)
    assert error.beat_hz == pytest.approx(0.0381966)


def test_a_first_order_loop_gives_the_textbook_variances():
    """Of x += g (r - x) + v: g / (2 - g) of r's variance, and 1 / (g (2 - g)) of v's."""
    design = preset("first-order", noise={"reference": {"jitter_s": 2e-6}, "oscillator": {"adev_1s": 1e-7}})
    budget, loop = noise_budget(design, low_hz=1e-4), design.realised
    g = loop.direct_per_s * loop.period_s
    for name, variance in (
        ("reference", 2e-6**2 * g / (2 - g)),
        ("time stamps", CLOCK_S**2 / 12 * g / (2 - g)),
        ("oscillator", 1e-7**2 * loop.period_s / (g * (2 - g))),
        ("output edges", CLOCK_S**2 / 12),
    ):
        left_out = 2 * loop.direct_per_s * loop.delay_s
        assert budget.source(name).jitter_s ** 2 == pytest.approx(variance, rel=left_out, abs=0)


def test_the_best_first_order_gain_is_where_the_two_noises_cross():
    noise = {"reference": {"jitter_s": 2e-6}, "oscillator": {"adev_1s": 1e-6}}
    best = noise_budget(preset("first-order", noise=noise), low_hz=1e-4).recommendations[0]
    assert math.tau * best.bandwidth_hz == pytest.approx(1e-6 / 2e-6 * 8000**0.5, rel=0.02)


def test_tdev_is_that_of_the_spectrum():
    design = preset("gpsdo")
    budget = noise_budget(design)
    hz, density = budget.total.spectrum.frequency_hz, budget.total.spectrum.density_s2_per_hz
    expected_s = tdev_from_density(lambda f: np.interp(f, hz, density), budget.tau_s, tau0_s=1.0)
    assert budget.total.tdev_s == pytest.approx(expected_s, rel=0.005, abs=0)


@pytest.mark.parametrize("name", ["all-pole", "type3", "type2-pole", "lag-lead"])
def test_each_roundings_path_is_that_of_the_state_equations(name):
    design = preset(name)
    loop, terms = design.realised, {t.name: t for t in Predictor(design).terms(design.hardware)}
    checked = 0
    for index in range(len(loop.stages)):
        # With a feed of one more at this stage, the state matrix changes by the injection's own column.
        more = tuple(replace(s, feed_per_s=s.feed_per_s + (at == index)) for at, s in enumerate(loop.stages))
        column = (loop._change() - replace(loop, stages=more)._change())[:, 0]
        for term in filter(None, (terms.get(f"{kind}{index} rounding") for kind in ("feed", "link"))):
            for at in np.searchsorted(term.bins.hz, [0.3, 3, 30]):
                z_less_1 = np.expm1(2j * np.pi * term.bins.hz[at] * loop.period_s)
                gain = np.linalg.solve(z_less_1 * np.eye(len(column)) - loop._change(), column)[0]
                assert term.gain[at] == pytest.approx(abs(gain) ** 2, rel=1e-3)
            checked += 1
    assert checked >= len(loop.stages)


def test_a_recommendation_is_compared_with_the_budgets_own_total():
    budget = noise_budget(preset("gpsdo"))
    totals_s = [budget.total.jitter_s, np.exp(np.log(budget.total.tdev_s).mean())]
    assert [best.now_s for best in budget.recommendations] == pytest.approx(totals_s, rel=1e-6, abs=0)


def test_tdev_at_one_tau_follows_the_better_clock():
    short, long = (noise_budget(preset("gpsdo"), tau_s=tau_s).recommendations[1] for tau_s in (1, 1e4))
    assert short.at_limit
    assert short.bandwidth_hz < 0.001 < long.bandwidth_hz
    assert "TDEV at 1 s" in str(short)


@pytest.mark.parametrize("name", preset_names())
def test_the_budget_prints_and_is_json(name):
    budget = noise_budget(preset(name))
    header, rows = budget.table()
    assert {len(row) for row in rows} == {len(header)}
    assert rows[-1][0] == "total"
    plain = json.loads(json.dumps(budget.as_dict(), allow_nan=False))
    parts_s = [source["jitter_s"] for source in plain["sources"].values()]
    assert math.hypot(*parts_s) == pytest.approx(plain["total"]["jitter_s"], rel=1e-12, abs=0)
    assert ("output edges" in plain["sources"]) == (name != "gpsdo")
    assert bool(plain["recommendations"]) == (name in ("gpsdo", "synce"))


def test_a_budget_and_its_parts_have_short_reprs():
    budget = noise_budget(preset("synce"))
    assert all(len(repr(part)) < 500 for part in (budget, budget.total, *budget.sources))
    assert f"jitter_s={budget.total.jitter_s:.6g}" in repr(budget.total)


@pytest.mark.parametrize(("rate", "finer"), [("stamp_hz", "time stamps"), ("edge_hz", "output edges")])
def test_each_resolution_sets_only_its_own_source(monkeypatch, rate, finer):
    """With enough dither each error is white, and its rms is in proportion to its step."""
    design = preset("first-order", loop={"gain_per_s": 600}, noise={"reference": {"jitter_s": 2e-6}})
    before = noise_budget(design)
    monkeypatch.setattr(CoreConfig, rate, property(lambda config: 4 * config.system_hz))
    after = noise_budget(design)
    for name in ("time stamps", "output edges"):
        assert before.source(name).character is Character.NOISE
        ratio = before.source(name).jitter_s / after.source(name).jitter_s
        assert ratio == pytest.approx(4 if name == finer else 1)


def test_the_report_has_the_table_the_advice_and_two_plots(tmp_path):
    page, budget = Page("design"), noise_budget(preset("gpsdo"))
    add_budget(page, budget)
    html = page.write(tmp_path / "report.html").read_text(encoding="utf-8")
    assert html.count("<img") == 2
    assert "time stamps" in html
    assert str(budget.recommendations[0]) in html


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"loop": {"detector": "bang-bang"}}, {}, "bang-bang"),
        ({"clock": None}, {}, r"no \[clock\]"),
        ({}, {"low_hz": 4000}, "below 4000 Hz"),
        ({}, {"low_hz": math.nan}, "not nan"),
        ({}, {"tau_s": 0}, "from 0.000125"),
    ],
)
def test_what_has_no_budget_is_refused(changes, options, message):
    with pytest.raises(DesignError, match=message):
        noise_budget(preset("type2", **changes), **options)


def test_a_budget_imports_nothing_slow():
    script = (
        "import sys, tomllib; from hil.fixed import *;"
        "noise_budget(make_design(tomllib.loads(preset_text('synce'))));"
        "print(*{'numba', 'matplotlib', 'scipy'} & sys.modules.keys())"
    )
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout.strip() == b""
    )
