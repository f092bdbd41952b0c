"""Files that still give numbers when they are misread, and records that could pass a mask unearned."""

import gzip
from datetime import datetime, timedelta
from decimal import Decimal

import numpy as np
import pytest

from hil.timing import (
    CaptureWriter,
    Record,
    TimingError,
    Verdict,
    detrend,
    export_columns,
    judge,
    load_mask,
    read_capture,
    trend,
)
from hil.timing.reading import stream
from hil.timing.record import unwrap

NS = np.round(np.random.default_rng(5).normal(0, 2, 400), 3)
KEPT = [index for index in range(len(NS)) if index not in (50, 51, 52, 200, 202, 390)]
GAPPED = np.where(np.isin(np.arange(len(NS)), KEPT), NS, np.nan)


def check(record, expected_ns, tau0_s=1):
    assert record.time_error_s * 1e9 == pytest.approx(expected_ns, abs=2e-4, nan_ok=True)
    assert record.tau0_s == pytest.approx(tau0_s, rel=1e-9)


def said(record, text):
    return any(text in note for note in record.notes)


@pytest.mark.parametrize(
    "heading", ["offsetNs", "TIE (ns) ch1", "ns_offset", "TIE(ns):", "1PPS TE [ns]", "min TE (ns)"]
)
def test_a_unit_anywhere_in_a_heading(read, heading):
    check(read([heading, *NS]), NS)


@pytest.mark.parametrize(("heading", "unit_s"), [("Time (min)", 60), ("t [h]", 3600), ("days", 86400)])
def test_times_in_long_units(read, heading, unit_s):
    check(read([f"{heading},TIE (ns)", *(f"{36 * i / unit_s:.9f},{NS[i]}" for i in KEPT)]), GAPPED, 36)


@pytest.mark.parametrize("heading", ["Time,Reading", "Reading #,Reading", "t,Phase 10 MHz", "t,10 MHz phase"])
def test_headings_that_only_look_like_a_count_or_a_unit(read, heading):
    check(read([heading, *(f"{i},{NS[i]}e-9" for i in KEPT)]), GAPPED)


def test_comments_about_time(read):
    assert read(["# sample interval: 5 min", *NS]).tau0_s == 300
    assert read(["# loop time constant tau = 100 s", *NS]).tau0_s == 1


@pytest.mark.parametrize(("unit", "per_cycle"), [("UI", 1), ("deg", 360), ("rad", 2 * np.pi)])
def test_an_angle_is_not_taken_for_seconds(read, unit, per_cycle):
    lines = [f"Phase ({unit})", *(NS / 100 * per_cycle)]
    check(read(lines, nominal_hz=10e6), NS)
    with pytest.raises(TimingError, match="--nominal"):
        read(lines)


@pytest.mark.parametrize("separator", [",", " "])
@pytest.mark.parametrize(
    "form",
    ["%Y%m%d %H%M%S", "%Y%m%d%H%M%S", "%Y%m%dT%H%M%SZ", "%b %d %H:%M:%S", "[%Y-%m-%d %H:%M:%S]",
     "%Y-%m-%d %H:%M:%S CET", "%a %b %d %H:%M:%S UTC %Y"],
)  # fmt: skip
def test_a_gap_shows_however_the_date_is_spelt(read, form, separator):
    start = datetime(2024, 2, 29, 23, 57)
    lines = (f"{start + timedelta(seconds=2 * i):{form}}{separator}{NS[i]}" for i in KEPT)
    check(read(lines, unit="ns"), GAPPED, 2)


def test_times_that_are_not_understood_are_reported(read):
    assert said(read(f"T+{i},{NS[i]}" for i in KEPT), "Column 1 ('T+0') is not understood")


@pytest.mark.parametrize(
    ("time", "tau0_s"),
    [
        (lambda i: f"{50_000 + i / 30:.5f}", 1 / 30),  # the second of the day, where MJDs lie
        (lambda i: f"{60_000 + i / 96:.6f}", 900),
        (lambda i: f"{2_460_000.5 + i / 86400:.8f}", 1),
        (lambda i: f"{i / 30:.2f}", 1 / 30),
    ],
)
def test_days_or_seconds(read, time, tau0_s):
    check(read((f"{time(i)} {NS[i]}" for i in KEPT), unit="ns"), GAPPED, tau0_s)


def test_readings_that_share_a_whole_second_are_all_kept(read):
    check(read((f"{1_700_000_000 + 2 * i // 3} {v}" for i, v in enumerate(NS)), unit="ns"), NS, 2 / 3)


def test_a_log_that_holds_every_line_twice(read):
    line = "Mar 04 10:00:00 host ptp4l[383]: {}[{}.125]{} master offset {:.0f} s2 freq +21 path delay 540"
    lines = [line.format(a, 100 + i, b, NS[i]) for i in KEPT for a, b in (("ptp4l", ":"), ("", ""))]
    check(read(lines), np.rint(GAPPED))


@pytest.mark.parametrize("error", ["#VALUE!", "#DIV/0!", "#NAME?"])
def test_a_spreadsheets_error_is_a_gap_and_not_a_comment(read, error):
    check(read((error if np.isnan(v) else v for v in GAPPED), unit="ns"), GAPPED)


def test_a_long_opening_of_zeros_or_gaps(read):
    check(read(["0"] * 400 + [str(v).replace(".", ",") for v in NS], unit="ns"), np.r_[np.zeros(400), NS])
    check(read(["nan"] * 400 + NS.tolist(), unit="ns"), np.r_[np.full(400, np.nan), NS])


def test_lost_lines_at_the_end_are_reported(read):
    assert said(read([*NS, *["timeout"] * 50]), "50 unreadable lines after the last reading")


@pytest.mark.parametrize("row", ["{};{:,.0f}", '{},"{:,.0f}"', "{}\t{:,.1f}"])
def test_commas_that_group_thousands(read, row):
    check(read((row.format(i, NS[i] * 1000) for i in KEPT), unit="ps"), GAPPED)


def test_commas_that_may_group_thousands(read):
    lines = [
        f"12:{i // 60:02}:{i % 60:02}.5;{780 + v:.3f}".replace(".", ",").replace(",", ".", 1)
        for i, v in enumerate(NS)
    ]
    record = read(lines, unit="ns")
    check(record, 780 + NS)
    assert said(record, "--decimal-point")
    check(read(lines, unit="ps", decimal_comma=False), 780 + NS)
    check(read((f'"{700 + i:,}",{NS[i]}' for i in KEPT), unit="ns"), GAPPED)


def test_a_unit_in_its_own_cell_keeps_the_sign(read):
    check(read(f"{v},ns" for v in NS), NS)
    check(read((f"{v} ns" for v in NS), unit="ns"), NS)


@pytest.mark.parametrize("outlier_s", [0.3, 0.5, 2.0])
def test_an_outlier_neither_hides_a_wrap_nor_shifts_the_rest(read, outlier_s):
    values_s = NS * 1e-9
    values_s[76:79] = 1e-9, 0, -1e-9
    lines = [f"{v % 1:.12f}" for v in values_s]
    lines[77] = outlier_s
    assert np.delete(read(lines).time_error_s - values_s, 77) == pytest.approx(0, abs=1e-13)


def test_a_true_step_of_one_second_is_no_wrap(read):
    for values_ns in (NS, 100 + NS):
        stepped_ns = values_ns + 1e9 * (np.arange(len(NS)) > 200)
        check(read(stepped_ns, unit="ns"), stepped_ns)


def test_other_wraps(read):
    check(read((f"{v * 1e-9 % 0.1:.12f}" for v in NS), tau0_s=0.1), NS, 0.1)
    fast = 10 + NS / 10 + 31 * np.arange(len(NS))
    check(read(fast % 100, unit="ns"), fast)
    assert said(read(NS % 125_000, unit="ns"), "about 125 µs")
    assert not said(read(NS, unit="ns"), "wrap")


@pytest.mark.parametrize("nominal_hz", [10e6, 622.08e6, 44.736e6, 34.368e6, 22.5792e6, 1575.42e6, 32768])
def test_the_nominal_value_of_a_standard_frequency(read, nominal_hz):
    record = read(nominal_hz * (1 + 3e-6 + NS * 1e-12), unit="Hz")
    assert trend(record).frequency_offset == pytest.approx(3e-6, rel=1e-6)


def test_positive_offsets_in_hertz_are_not_frequencies(read):
    with pytest.raises(TimingError, match="--nominal"):
        read(["Frequency offset (Hz)", *(30 + NS / 1e4)])


@pytest.mark.parametrize(("unit", "places"), [("s", 0), ("ms", 3), ("ns", 9), ("ps", 12)])
def test_time_stamps_keep_their_picoseconds_in_any_unit(read, unit, places):
    stamps = [(1_700_000_000 + i - Decimal(f"{NS[i]}e-9")).scaleb(places) for i in KEPT]
    check(read((f"{stamp:f}" for stamp in stamps), kind="timestamp", unit=unit), GAPPED - NS[0])


def test_numbered_time_stamps(read):
    lines = ["n,timestamp", *(f"{i},{1000 + i - Decimal(f'{NS[i]}e-9'):.12f}" for i in KEPT)]
    check(read(lines), GAPPED - NS[0])


def test_noise_is_not_taken_for_time_stamps(read):
    with pytest.raises(TimingError, match="backwards"):
        read(NS, kind="timestamp")


def test_cut_ends_behind_a_banner_and_before_a_line_end(read):
    lines = [f"{(780 + v) * 1e-9:.8e}" for v in NS]
    check(read(["# terminal log", lines[0][3:], *lines[1:-1], lines[-1][:-4]]), 780 + NS[1:-1])
    hertz = [f"{1e7 + 30 + v / 100:.6f}" for v in NS]
    check(read([hertz[0][3:], *hertz[1:]], unit="Hz"), np.cumsum([0, *(3000 + NS[1:])]))


@pytest.mark.parametrize("form", ["{:.6e}", "{:g}", "{!r}", "{:.12f}"])
def test_an_outlier_at_either_end_is_no_cut_line(read, form):
    values_s = [5e-6, *(NS * 1e-9).tolist(), 1e-6]
    check(read(map(form.format, values_s)), np.array(values_s) * 1e9)


def test_size_is_judged_before_a_file_is_unpacked_whole(read, monkeypatch):
    monkeypatch.setattr(stream, "_MOST_BLANK_BYTES", 1 << 20)
    with pytest.raises(TimingError, match="zero bytes in a row"):
        read(gzip.compress(bytes(1 << 20)) * 3)
    monkeypatch.setattr(stream, "MAX_BYTES", 8 << 20)
    monkeypatch.setattr(stream, "_ESTIMATE_BYTES", 1 << 20)
    member = gzip.compress(np.random.default_rng(0).bytes(1 << 17).hex(",", 8).encode())
    # Were it unpacked as far as the limit, the damage after 6 MiB would be the complaint.
    with pytest.raises(TimingError, match="too large"):
        read(member * 22 + b"damage" + member * 30)


def test_a_restart_does_not_bend_the_trend():
    t = np.arange(200.0)
    x = 1e-5 * t + 1e-9 * t**2 / 2
    x[100:] -= x[100]
    record = Record(x, 1, breaks=(100,))
    assert trend(record).frequency_offset == pytest.approx(1e-5 + 1e-9 * t.mean(), rel=1e-9)
    assert trend(record).drift_per_s == pytest.approx(1e-9, rel=1e-6)
    assert trend(record).mean_s == pytest.approx(x.mean())
    assert judge(record, load_mask("g8262-free-run")).verdict is Verdict.FAIL


def test_holdover_cannot_pass_across_a_break():
    x, mask = np.zeros(200), load_mask("g8262-opt2-holdover")
    assert judge(Record(x, 1), mask).verdict is Verdict.PASS
    assert judge(Record(x, 1, breaks=(100,)), mask).verdict is Verdict.INCONCLUSIVE


def test_time_error_cannot_pass_from_an_arbitrary_zero(read, tmp_path):
    mask, late = load_mask("g8272-prtc-b-time-error"), Record(NS * 1e-9 - 1e-6, 1)
    stamps = read(f"{i}.25000000000 chA" for i in range(50))
    export_columns(stamps, tmp_path / "export.txt")
    assert judge(late, mask).verdict is Verdict.FAIL
    for record in (stamps, read_capture(tmp_path / "export.txt"), detrend(late, "offset")):
        assert judge(record, mask).verdict is Verdict.INCONCLUSIVE


@pytest.mark.parametrize("option", [("--tau0", "1e300"), ("--tau0", "1e-300"), ("--mask-range", "1,10")])
def test_options_that_make_no_sense(pllbench, tmp_path, option):
    np.savetxt(tmp_path / "a.txt", NS)
    run = pllbench("analyze", tmp_path / "a.txt", *option)
    assert (run.status, run.err.count("\n")) == (2, 1)


@pytest.mark.parametrize("step", [0.3, -0.4])
def test_two_true_steps_in_a_row_are_no_outlier(step):
    values = np.repeat([0, step, 2 * step], [50, 1, 50])
    assert unwrap(values % 1, 1.0) == pytest.approx(values)


def test_a_full_disk_says_how_many_readings_were_kept(tmp_path):
    resource, path = pytest.importorskip("resource"), tmp_path / "full.txt"
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with CaptureWriter(path, tau0_s=1) as writer, pytest.raises(TimingError) as refusal:
        resource.setrlimit(resource.RLIMIT_FSIZE, (5000, limits[1]))
        try:
            writer.append(np.arange(5000) * 1e-9)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert writer.samples > 100 and f"The {read_capture(path).samples} readings" in str(refusal.value)
