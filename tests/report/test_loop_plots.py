"""What the figures of loops show, for each kind of argument."""

import math
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from hil.fixed import RealisedLoop
from hil.report import (
    bode_figure,
    loop_plots,
    portrait_figure,
    root_locus_figure,
    step_figure,
    tolerance_figure,
)
from hil.report.page import Page
from hil.theory import Loop, LoopError, SampledLoop

LAG = Loop.lag(natural_hz=1, damping=0.5)
# G(z) = 0.25/(z − 1), so the error after a step is 0.75ⁿ, and G is −0.125 at half the compare rate.
SAMPLED = RealisedLoop(period_s=1e-3, delay_s=0, direct_per_s=250, stages=())
OVERLAID = [bode_figure, step_figure, tolerance_figure]


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def names(figure):
    return [text.partition(":")[0] for text in legend(figure.axes[0])]


def points(axes, label):
    (line,) = (line for line in axes.lines if line.get_label() == label)
    return line.get_xydata()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("loop", "sine_detector", "plots"),
    [
        (Loop.first_order(gain_per_s=1e-3), True, 4),
        (Loop.type2(bandwidth_hz=10, peaking_db=0.1), False, 5),
        (Loop.lag_lead(gain_per_s=1e7, t1_s=1e-6, t2_s=1e-7), True, 5),
        (Loop.all_pole(gain_per_s=1, family="chebyshev", order=10), False, 4),
        (Loop.all_pole(gain_per_s=4, denominator=[1, 3, 1]), False, 3),
    ],
)
def test_the_report_has_the_plots_that_suit_the_loop(loop, sine_detector, plots, tmp_path):
    page = Page("Loop")
    loop_plots.add_loop_plots(page, loop, sine_detector=sine_detector)
    html = page.write(tmp_path / "report.html").read_text(encoding="utf-8")
    assert html.count("<img") == plots
    assert ("Phase portrait" in html) == (loop.order == 2)
    assert ("The loop is unstable" in html) == (not loop.is_stable)


def test_the_gain_margin_is_drawn_where_the_phase_is_minus_180():
    gain, _ = bode_figure(Loop.all_pole(gain_per_s=0.3, denominator=[1, 3, 1])).axes
    assert points(gain, "gain margin 20.0 dB")[1] == approx([1 / (2 * np.pi), -20])


@pytest.mark.parametrize("draw", OVERLAID)
def test_every_curve_is_named_as_continuous_or_realised(draw, preset):
    design = preset("type2")
    assert names(draw(design)) == ["type2.toml (realised)", "type2.toml (continuous)"]
    assert names(draw(iter([LAG, SAMPLED]))) == ["loop 1 (continuous)", "loop 2 (realised)"]
    assert names(draw({"a": SAMPLED, 2: LAG})) == ["a (realised)", "2 (continuous)"]
    assert "type2.toml (continuous)" in names(draw(design.changed(clock=None)))


def test_a_realised_loop_has_its_closed_form_margins_and_ends_at_half_the_compare_rate():
    gain, phase = bode_figure(SAMPLED).axes
    half_angle = math.asin(0.125)  # at the crossover, where |z − 1| = 0.25
    assert points(gain, "realised")[-1] == approx([500, 20 * math.log10(0.125)])
    assert points(gain, "gain margin 18.1 dB")[1] == approx([500, 20 * math.log10(0.125)])
    assert f"crossover {1e3 * half_angle / math.pi:.4g} Hz" in legend(gain)
    assert f"phase margin {90 - math.degrees(half_angle):.1f}°" in legend(phase)


def test_a_realised_type_3_loop_starts_from_minus_270_degrees(preset):
    _, phase = bode_figure(preset("type3").realised).axes
    assert round(points(phase, "realised")[0, 1] / 90) == -3


def test_a_gain_that_never_falls_to_1_has_no_crossover():
    gain, phase = bode_figure(replace(SAMPLED, direct_per_s=4000)).axes
    assert legend(gain) == ["realised, unstable", "gain margin 6.0 dB downwards"]
    assert legend(phase) == ["realised, unstable"]


def test_a_realised_step_and_tolerance_match_their_closed_forms():
    (axes,) = step_figure(SAMPLED).axes
    time_s, output = points(axes, "realised").T
    assert output == approx(1 - 0.75 ** (time_s / 1e-3))
    assert legend(axes) == ["realised", "within 5 % from 11 ms"]  # 0.75¹⁰ > 0.05 > 0.75¹¹
    (axes,) = tolerance_figure(SAMPLED).axes
    assert points(axes, "dip of 1.16 dB at 500 Hz")[0, 1] == approx(1 - 0.125)


def test_a_step_too_long_to_finish_claims_no_settling(monkeypatch):
    monkeypatch.setattr(loop_plots, "_MOST_UPDATES", 8)
    (axes,) = step_figure(SAMPLED).axes
    assert (legend(axes), len(points(axes, "realised"))) == (["realised"], 8)


def test_plots_of_the_continuous_loop_have_a_named_panel_for_each(preset):
    loops = [preset("lag"), LAG]
    titles = [axes.get_legend().get_title().get_text() for axes in root_locus_figure(loops).axes]
    assert titles == ["lag.toml (continuous)", "loop 2 (continuous)"]
    entries = [legend(axes)[-1] for axes in portrait_figure(loops, sine_detector=False).axes]
    assert entries == [f"{title}, linear detector" for title in titles]


def test_labels_stay_text_and_many_loops_keep_distinct_colours():
    figure = tolerance_figure({f"_{n} $\\oops$": LAG.varied(gain=n) for n in range(1, 9)})
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert len({tuple(line.get_color()) for line in figure.axes[0].get_legend().get_lines()}) == 8


@pytest.mark.parametrize(
    ("draw", "given", "remedy"),
    [
        (bode_figure, [], "at least one loop"),
        (bode_figure, "design.toml", "cannot plot a str; give a Loop"),
        (step_figure, SampledLoop(LAG, sample_hz=100), "cannot plot a SampledLoop"),
        (tolerance_figure, {"a": [LAG]}, "cannot plot a list"),
        (root_locus_figure, SAMPLED, "give the Design"),
        (portrait_figure, [LAG, SAMPLED], "give the Design"),
        (portrait_figure, Loop.first_order(gain_per_s=1), "order 2, not 1"),
    ],
)
def test_what_cannot_be_drawn_is_refused_with_a_remedy(draw, given, remedy):
    with pytest.raises(LoopError, match=remedy):
        draw(given)
