"""The command and its report."""

import base64
import re

import numpy as np
import pytest

from hil.report.timing_plots import time_error_figure
from hil.timing import STATISTICS, Clock, Record, export_columns, read_capture


@pytest.fixture
def capture(tmp_path):
    x = Clock.from_jitter(1e-9, tau0_s=1).record(2000, tau0_s=1).time_error_s * 1e9
    x[100], x[500] = np.nan, 90
    np.savetxt(tmp_path / "clock.txt", x)
    return tmp_path / "clock.txt"


def test_the_real_caesium_capture(pllbench, shared_data):
    folder = shared_data / "cs5071a"
    taus = "1,10,100,1000,10000"
    run = pllbench(
        "analyze", folder / "5071A_phase.txt.gz", "--taus", taus, "--mask", "g8272-prtc-a", "--json"
    )
    assert (run.json["samples"], run.json["missing"], run.json["tau0_s"]) == (556_990, 0, 1)
    for name, column in (("oadev", 5), ("tdev", 5), ("mtie", 3)):
        expected = np.loadtxt(folder / f"{name}_decade.txt")[:13:3, column]
        assert run.json["stats"][name]["value"] == pytest.approx(expected, rel=1e-4, abs=0)
    assert (run.status, run.json["masks"]["g8272-prtc-a"]["verdict"]) == (1, "inconclusive")
    assert "1 outlier, at 0 s" in run.err


def test_json_and_notes(pllbench, capture):
    run = pllbench(
        "analyze", capture, "--unit", "ns", "--tau0", "1/30", "--stats", "all", "--carrier", 1e7, "--json"
    )
    assert (run.status, run.json["missing"], run.json["tau0_s"], run.json["masks"]) == (0, 1, 1 / 30, {})
    assert tuple(run.json["stats"]) == STATISTICS
    assert run.json["outliers"]["time_s"] == pytest.approx([500 / 30])
    assert run.json["spectrum"]["band_hz"][1] == pytest.approx(15)
    assert "1 reading in 1 gap" in run.err


def test_exit_status_follows_the_verdict(pllbench, capture):
    command = ("analyze", capture, "--unit", "ns", "--mask", "g8262-opt1", "--mask-range", "1,100")
    failed, passed = pllbench(*command), pllbench(*command, "--remove-outliers")
    assert failed.status == 1 and "g8262-opt1: FAIL" in failed.out
    assert passed.status == 0 and "g8262-opt1: PASS" in passed.out


def test_export_after_conditioning(pllbench, capture, tmp_path):
    command = ("analyze", capture, "--unit", "ns", "--tau0", 0.01, "--export", tmp_path / "out.txt")
    assert pllbench(*command, "--detrend", "offset", "--filter", 10, "--average", 5).status == 0
    record = read_capture(tmp_path / "out.txt")
    assert (record.samples, record.missing, record.tau0_s) == (1996, 1, 0.01)
    assert pllbench(*command).status == 2


def test_a_report_overlays_captures_and_keeps_names_as_text(pllbench, capture, tmp_path):
    other = tmp_path / "_a$x^$&b.txt"
    export_columns(Record(np.zeros(10), 1, simulated=True), other)
    run = pllbench(
        "analyze", capture, other, "--mask", "g8262-opt1-interruption", "--out", tmp_path, "--json"
    )
    assert [each["simulated"] for each in run.json["captures"]] == [False, True]
    html = (tmp_path / "report.html").read_text(encoding="utf-8")
    plots = [base64.b64decode(data).decode() for data in re.findall(r"base64,([^\"]+)", html)]
    assert len(plots) == 7
    assert "_a$x^$&amp;b.txt (simulated)" in html and "_a$x^$&amp;b.txt" in plots[0]
    assert "MTIE (unconfirmed)" in html and "MTIE (unconfirmed)" in plots[3]


def test_a_long_plot_keeps_its_peaks():
    x = np.zeros(1_000_000)
    x[[123_457, 765_431]] = 5e-9, -7e-9
    shown = time_error_figure([Record(x, 1)]).axes[0].lines[0].get_ydata()
    assert (shown.max(), shown.min()) == pytest.approx((5, -7)) and len(shown) < 3000


def test_the_list_of_masks_labels_unconfirmed_limits(pllbench):
    assert re.search(r"g8251-odcp .*gain \(unconfirmed\)", pllbench("analyze", "--list-masks").out)


@pytest.mark.parametrize(
    "options",
    [
        "--tau0 0",
        "--tau0 fast",
        "--taus 1e9",
        "--taus 1,x",
        "--stats avar",
        "--unit V",
        "--mask nope",
        "--filter 10",
        "--mask gr253-oc3",
        "--band 1,2",
        "--carrier -1",
        "--mask g811-prc --mask-range 5,1",
        "--confidence 95",
        "--from 1e9",
        "--from 9 --to 3",
        "--scale 0",
        "--time-unit weeks",
        "--time-column 2",
        "--nominal fast",
        "--nominal nan",
        "--frequency 1e9",
        "--histogram 0",
        "--hat",
    ],
)
def test_bad_options_get_one_line(pllbench, capture, options):
    run = pllbench("analyze", capture, *options.split())
    assert (run.status, run.out, run.err.count("\n")) == (2, "", 1)


@pytest.mark.parametrize("text", ["1\n2\n", "nan\nnan\nnan\n1\n"])
def test_too_few_readings(pllbench, tmp_path, text):
    (tmp_path / "a").write_text(text)
    assert "at least 3" in pllbench("analyze", tmp_path / "a").err


def test_nine_statistics_are_shared_among_tables_that_fit(pllbench, tmp_path, noise_ns):
    (tmp_path / "a.txt").write_text("\n".join(map(str, noise_ns)))
    lines = pllbench("analyze", tmp_path / "a.txt", "--unit", "ns", "--stats", "all").out.splitlines()
    headers = [line for line in lines if line.startswith("tau (s)")]
    assert [sum(word.isupper() for word in header.split()) for header in headers] == [3, 3, 3]
    assert max(map(len, lines)) < 100
