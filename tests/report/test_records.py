"""Reports as records: their order, what they say was measured, and what their plots show."""

import math
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote
from xml.etree import ElementTree

import numpy as np
import pytest
from bs4 import BeautifulSoup

from hil.bench import (
    Characterisation,
    Check,
    ErrorFunction,
    GainPoint,
    HoldoverResult,
    Provenance,
    Result,
    Step,
    Transfer,
    compare,
    measure,
)
from hil.fixed import load_design, make_design, noise_budget
from hil.report import write_analysis_report, write_design_report, write_experiment_report
from hil.report.page import Page
from hil.report.style import COLOURS, new_figure
from hil.timing import Record, Verdict, analyze, load_mask

RELEASED = Path(__file__).parents[1] / "promises" / "version1"
MARKUP = '<i class="x">&amp;</i> 1e-9'
SWEEP = {"range_hz": (2, 60), "points_per_decade": 2}
OPENING = ["What was measured", "What it would have caught"]


class OwnResult(Result):
    experiment = "own"


@pytest.fixture
def figures(monkeypatch):
    """Collects the figures of reports, and saves the time that drawing them would take."""
    collected = []
    monkeypatch.setattr(Page, "figure", lambda _, figure, caption: collected.append(figure))
    return collected


@pytest.fixture
def read(tmp_path, figures):
    def write_and_read(subject, write=write_experiment_report, **options):
        path = write(subject, tmp_path / "report.html", **options)
        page = BeautifulSoup(path.read_text(encoding="utf-8"), "html.parser")
        assert "verdict" in page.h1.find_next_sibling()["class"]
        return page

    return write_and_read


def headings(page):
    return [heading.text for heading in page("h2")]


def facts(page):
    return {name.text: name.find_next_sibling().text for name in page("dt")}


def fitted_line(axes):
    (line,) = (line for line in axes.lines if line.get_label() == "fitted loop")
    return line.get_data()


def test_a_report_gives_the_record_and_then_the_checks(preset, read, figures):
    design = preset("type2")
    result = measure(Transfer(**SWEEP), design)
    page = read(result)
    assert headings(page)[:5] == [*OPENING, "Jitter transfer", "Residuals", "Checks"]
    record = facts(page)
    assert (record["reference"], record["system clock"]) == ("8 kHz", "48 MHz")
    assert record["bitstream identity"] == f"{design.config.identity:08x}" and "53230A" in record["counter"]
    assert record["date"].startswith(result.provenance.date[:10]) and "simulated" in record["bench"]
    assert "not recorded" not in record.values()
    assert [item.text for item in page("li")][: len(result.would_catch)] == list(result.would_catch)
    header, first = ([cell.text for cell in row(["th", "td"])] for row in page.select(".checks tr")[:2])
    check = result.checks[0]
    assert header == ["Check", "Measured", "Predicted", "Allowed", "Verdict"]
    assert first == [check.name, check.measured, check.predicted, check.allowed, "pass"]
    assert all(line.get_label() != "fitted loop" for line in figures[0].axes[0].lines)


def test_a_run_stored_by_the_first_release_says_what_it_lacks(read):
    record = facts(read(compare(load_design(RELEASED / "design.toml"), RELEASED / "run")))
    assert [name for name, value in record.items() if value == "not recorded"] == [
        "system clock", "compare rate", "gateware revision", "loop planned for", "date", "pllbench version",
    ]  # fmt: skip
    assert record["bitstream identity"] == "10c447c7"


def test_users_text_stays_text(read):
    design = make_design({"loop": {"kind": "first-order", "gain_per_s": 10}}, name=MARKUP)
    texts = dict.fromkeys(("loop", "counter", "generator", "identity", "date", "version"), MARKUP)
    checks = (Check(MARKUP, Verdict.FAIL, MARKUP), Check(MARKUP, Verdict.PASS, *[MARKUP] * 4))
    own = read(OwnResult(design=design, checks=checks, notes=(MARKUP,), provenance=Provenance(**texts)))
    assert headings(own) == [*OPENING, "Checks", "Notes"] and "bench" not in facts(own)
    record = Record(np.zeros(10), 1, name=MARKUP, settings={"counter": MARKUP, MARKUP: MARKUP})
    analysis = read([analyze(record)], write_analysis_report)
    assert facts(own)["counter"] == facts(analysis)["counter"] == MARKUP
    for page in (own, analysis, read(design, write_design_report)):
        assert MARKUP in page.h1.text and not page("i")


@pytest.mark.parametrize("experiment", [Transfer, ErrorFunction])
def test_a_failed_sweep_draws_the_devices_own_loop(experiment, preset, read, figures):
    design = preset("type2")
    device = design.changed(loop={"bandwidth_hz": 12, "peaking_db": 0.5})
    read(measure(experiment(**SWEEP), design, device=device))
    at_hz, gain_db = fitted_line(figures[0].axes[0])
    transfer = device.realised.transfer(at_hz)
    response = transfer if experiment is Transfer else 1 - transfer
    assert gain_db == pytest.approx(20 * np.log10(abs(response)), abs=0.05)  # the experiment's own tolerance


def test_a_failed_step_draws_a_loop_that_would_have_passed(preset, read, figures):
    design = preset("type2")
    result = measure(Step(), design, device=design.changed(loop={"bandwidth_hz": 12, "peaking_db": 0.5}))
    read(result)
    step, course = result.responses[0], figures[0].axes[0]
    time_s, fitted_us = fitted_line(course)
    assert "µs" in course.get_ylabel() and step.deviation_s > 5 * step.tolerance_s
    assert 1e-6 * fitted_us == pytest.approx(
        np.interp(time_s, step.time_s, step.error_s), abs=step.tolerance_s
    )


@pytest.mark.parametrize(("bound_ns", "top_ns"), [(1000, 10), (20, 20), (1, 10), (math.inf, None)])
def test_a_band_is_shown_whole_only_if_it_does_not_flatten_the_trace(bound_ns, top_ns, preset, read, figures):
    time_s = np.linspace(0, 10, 11)
    traces = {"time_s": time_s, "time_error_s": 1e-9 * time_s, "allowed_s": np.full(11, 1e-9 * bound_ns)}
    read(HoldoverResult(design=preset("type2"), checks=(), seconds=10, **traces))
    assert figures[0].axes[0].get_ylim()[1] == pytest.approx(1.1 * (top_ns or 10), rel=0.05)


def test_a_characterisation_has_a_record_and_no_verdict(read):
    table = {"kind": "first-order", "gain_per_s": math.tau}
    found = Characterisation(
        points=(GainPoint(1, 1e-6, -3, 0.02, -3.01),),
        table=table,
        loop=make_design({"loop": table}).continuous,
        bandwidth_hz=1,
        bandwidth_uncertainty_hz=0.01,
        peaking_db=0,
        peaking_uncertainty_db=0.02,
        misfit_db=0.01,
    )
    page = read(found)
    assert page.select_one(".no-verdict").text.endswith(found.summary) and not page.select(".checks")
    assert headings(page)[:3] == ["What was measured", "Jitter transfer", "Fitted loop"]
    assert "Fitted loop" not in headings(read(replace(found, table=None, loop=None)))


def test_a_design_with_warnings_passes_with_them_and_gives_noise_before_the_root_locus(preset, read):
    design = preset("type2").changed(clock={"output_hz": 2666.667})
    page = read(design, write_design_report, budget=noise_budget(design))
    assert page.select_one(".pass-with-warnings") and page.li.text == design.hardware.warnings[0]
    order = ["What was designed", "lock time", "Noise budget", "Root locus"]
    assert sorted(order, key=page.text.index) == order


def test_a_capture_keeps_its_colour(read, figures):
    noise = 1e-9 * np.random.default_rng(0).standard_normal(400)
    # The first is too short for a spectrum and has no mask, so the second is alone in those plots.
    analyses = [
        analyze(Record(noise[:4], 0.1, name="short")),
        analyze(Record(noise, 0.1, name="long"), masks=[load_mask("g8262-opt1")]),
    ]
    assert headings(read(analyses, write_analysis_report))[:3] == [*OPENING, "Checks"]
    lines = [line for figure in figures for line in figure.axes[0].lines]
    for name, colour in (("short", COLOURS[0]), ("long", COLOURS[1])):
        assert {line.get_color() for line in lines if line.get_label().endswith(name)} == {colour}


def test_two_captures_of_one_name_are_both_in_the_legend(read, figures):
    read([analyze(Record(np.arange(4.0), 1, name="run.txt"))] * 2, write_analysis_report)
    assert [text.get_text() for text in figures[0].legends[0].get_texts()] == ["run.txt"] * 2


def test_a_phone_gets_a_narrow_plot_and_no_wide_table(tmp_path):
    page, (figure, (axes,)) = Page("title"), new_figure()
    axes.plot([1, 2], label="a trace")
    axes.legend()
    page.figure(figure, "caption")
    for columns in (3, 6):
        page.table(["heading"] * columns, [["1.2345e-06"] * columns])
    html = BeautifulSoup(page.write(tmp_path / "page.html").read_text(encoding="utf-8"), "html.parser")
    assert [table.get("class") for table in html("table")] == [None, ["stacked"]]
    svg = ElementTree.fromstring(unquote(html.source["srcset"].partition(",")[2]))
    # It is shown 358 px wide, and is not shrunk to get there.
    assert float(svg.get("viewBox").split()[2]) <= 358 and "a trace" in "".join(svg.itertext())
