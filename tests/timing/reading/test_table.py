"""Columns of numbers, as people really save them."""

import bz2
import gzip
import io
import lzma
import zipfile
from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hil.timing import TimingError, read_capture
from hil.timing.reading import stream


def comma(number):
    return str(number).replace(".", ",")


def moment(second):
    return datetime(2024, 3, 1) + timedelta(seconds=second - 20)  # crosses midnight at the end of February


def said(record, text):
    return any(text in note for note in record.notes)


def zipped(data):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("capture.csv", data)
    return file.getvalue()


# A heading, and how a row is written from its time in seconds and its value in ns.
LAYOUTS = {
    "one column": ("TIE (ns)", lambda t, v: v),
    "counter style": ("", lambda t, v: f"{v * 1e-9:+.14E}".replace("E-", "E-0")),
    "decimal comma": ("TIE [ns]", lambda t, v: comma(v)),
    "quoted decimal comma": ('"TIE / ns"', lambda t, v: f'"{comma(v)}"'),
    "unit in a comment": ("# units: µs", lambda t, v: f"{v / 1000:.6f}"),
    "unit on each line": ("", lambda t, v: f"{v} ns" if t % 4 else f"{v / 1000:.6f}μs"),
    "typographic minus": ("te_ns", lambda t, v: str(v).replace("-", "−")),
    "csv": ("time_s,tie_ns", lambda t, v: f"{t},{v}"),
    "titles": ("53230A log\nRun 7, 2024-03-01\n\nTime (s),TIE (ns)", lambda t, v: f"{t}, {v},"),
    "row of units": ("Time\tPhase\ns\tns", lambda t, v: f"{t}\t{v}"),
    "blanks": ("# Time (ms)  Time error (ns)", lambda t, v: f"  {t * 1000:6}  {v:9}"),
    "semicolons": ("sep=;\nZeit (s);Phase (ns);", lambda t, v: f"{comma(float(t))};{comma(v)};"),
    "quoted csv": ('"t","TIE (ns)"', lambda t, v: f'"{comma(float(t))}","{comma(v)}"'),
    "value first": ("", lambda t, v: f"{v * 1e-9},{t}"),
    "index and more": ("n,time,temperature,offset (ns)", lambda t, v: f"{t // 2},{t},{20 + v % 1:.1f},{v}"),
    "unix": ("", lambda t, v: f"{1_700_000_000.25 + t:.6f},{v * 1e-9:+017.12f}"),
    "unix ms": ("", lambda t, v: f"{1_700_000_000_000 + t * 1000} {v * 1e-9}"),
    "mjd": ("", lambda t, v: f"{60_000.5 + t / 86400:.8f} {v * 1e-9}"),
    "iso": ("when,TE (ns)", lambda t, v: f"{moment(t).isoformat()}Z,{v}"),
    "iso with zone": ("", lambda t, v: f"{moment(t).isoformat()}+02:00 {v * 1e-9}"),
    "date and time": ("", lambda t, v: f"{moment(t)} {v * 1e-9}"),
    "day first": ("Date;TE (ns)", lambda t, v: f"{moment(t):%d.%m.%Y %H:%M:%S};{comma(v)}"),
    "month first": ("", lambda t, v: f"{moment(t):%m/%d/%Y %I:%M:%S %p} {v * 1e-9}"),
    "month by name": ("", lambda t, v: f"{moment(t):%d-%b-%Y %H:%M:%S},{v * 1e-9}"),
    "ctime": ("", lambda t, v: f"{moment(t).ctime()} {v * 1e-9}"),
    "unit in the time's cell": ("t,tie_ns", lambda t, v: f"{t * 1000} ms,{v}"),
    "empty last column": ("t,TE（ns）,remark\ns,-,-", lambda t, v: f"{t},{v},"),
    "spaced thousands": (
        "t;TE (ps)",
        lambda t, v: f"{t};{v * 1000:_.1f}".replace("_", " ").replace(".", ","),
    ),
    "accountant's minus": ("t,TE (ns)\n#VALUE!,1", lambda t, v: f"{t},({-v})" if v < 0 else f"{t},{v}"),
    "time of day": ("", lambda t, v: f"{moment(t):%H:%M:%S},{v * 1e-9}"),
}
UNTIMED = list(LAYOUTS)[:7]
SAVED = {
    "utf-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-le"),
    "code page": lambda text: f"# 25 °C\n{text}".encode("cp1252"),
    "carriage returns": lambda text: text.replace("\n", "\r").encode(),
    "no last line feed": lambda text: text.rstrip().encode(),
    "title": lambda text: f'A report\n""\n-\n{text}'.encode(),
    "blank rows": lambda text: text.replace("\n", "\n\n,\n").encode(),
    "footer": lambda text: f"{text}Mean,3.2\nEnd of data\n".encode(),
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
    "zip": zipped,
}


def lines_of(layout, values):
    heading, row = LAYOUTS[layout]
    return heading.splitlines(), [str(row(2 * index, value)) for index, value in enumerate(values.tolist())]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_with_a_gap_and_a_repeated_heading(read, noise_ns, layout):
    heading, rows = lines_of(layout, noise_ns)
    rows[20:23] = ["nan", "9.91E37", "timeout"] if layout in UNTIMED else []
    record = read([*heading, *rows[:30], *heading, "# a remark", *rows[30:]])
    noise_ns[20:23] = np.nan
    assert record.time_error_s * 1e9 == pytest.approx(noise_ns, abs=1e-9, nan_ok=True)
    assert record.tau0_s == (1 if layout in UNTIMED else 2)


@pytest.mark.parametrize("layout", ["one column", "csv"])
@pytest.mark.parametrize("way", SAVED)
def test_ways_of_saving(read, noise_ns, layout, way):
    heading, rows = lines_of(layout, noise_ns)
    record = read(SAVED[way]("\n".join([*heading, *rows, ""])))
    assert record.time_error_s * 1e9 == pytest.approx(noise_ns, abs=1e-9)


@pytest.mark.parametrize("layout", ["one column", "titles", "blanks", "iso", "day first"])
def test_the_size_of_a_chunk_does_not_matter(read, noise_ns, layout, monkeypatch):
    values = np.tile(noise_ns, 20)
    heading, rows = lines_of(layout, values)
    monkeypatch.setattr(stream, "_BLOCK_BYTES", 301)
    assert read("\r\n".join([*heading, *rows, ""])).time_error_s * 1e9 == pytest.approx(values, abs=1e-9)


def test_assumptions_are_stated_and_options_replace_them(read, noise_ns):
    record = read(noise_ns.tolist())
    assert said(record, "in seconds; --unit") and said(record, "1 s apart; --tau0")
    record = read(noise_ns.tolist(), unit="ns", tau0_s=0.1, kind="interval")
    assert not said(record, "Assumed")
    assert (record.tau0_s, record.time_error_s[0]) == (0.1, pytest.approx(-noise_ns[0] * 1e-9))


@pytest.mark.parametrize(
    ("comment", "tau0_s"),
    [
        ("tau0 = 0.25", 0.25),
        ("Sample interval: 100 ms", 0.1),
        ("sample rate 8 kHz", 125e-6),
        ("tau0: 1/30 s", 1 / 30),
        ("Sampling period (ms);20", 0.02),
        ("cable delay 12 ns, time interval 5 s", 1),
    ],
)
def test_the_sample_interval_from_a_comment(read, noise_ns, comment, tau0_s):
    assert read([f"# {comment}", *noise_ns.tolist()]).tau0_s == pytest.approx(tau0_s)


def test_ambiguity_names_the_option_that_settles_it(read, noise_ns):
    several = ["t,a (ns),b (ns)", *(f"{t},{v},{-v}" for t, v in enumerate(noise_ns))]
    labelled = [f"{t // 2},{'AB'[t % 2]},{v}" for t, v in enumerate(noise_ns)]
    hertz = [1e7 + v for v in noise_ns]
    stamps = [f"{100 + t},{123456789012 + t}" for t in range(9)]
    for lines, option in (
        (several, "--column"),
        (labelled, "--source"),
        (hertz, "--unit"),
        (stamps, "--decimal-c"),
    ):
        with pytest.raises(TimingError, match=option):
            read(lines)
    for column in (3, "b", "B (ns)"):
        assert read(several, column=column).time_error_s * 1e9 == pytest.approx(-noise_ns)
    assert read(labelled, source="B").time_error_s == pytest.approx(noise_ns[1::2])
    assert read(stamps, decimal_comma=True).time_error_s * 1e12 == pytest.approx(-np.arange(9), abs=1e-3)


def test_a_ramp_of_time_error_is_not_taken_for_time(read):
    ramp = 1e-6 * np.arange(50)
    assert read(f"{x:.12f}" for x in ramp).time_error_s == pytest.approx(ramp)
    assert read(f"{t / 4} {x}" for t, x in enumerate(ramp)).time_error_s == pytest.approx(ramp)
    assert read(f"{t},{t * 3}" for t in range(50)).time_error_s[-1] == 147


def test_a_column_of_counts_shows_gaps_but_not_the_interval(read, noise_ns):
    record = read(["Sample,TE (ns)", *(f"{n},{v}" for n, v in enumerate(noise_ns) if n != 7)], tau0_s=0.1)
    assert (record.samples, record.missing, record.tau0_s) == (40, 1, 0.1)


@pytest.mark.parametrize("form", ["{:.11e}", "{:.14f}", "{!r}"])
def test_cut_ends_are_dropped(read, noise_ns, form):
    values = (780 + noise_ns) * 1e-9
    rows = [form.format(value) for value in values.tolist()]
    record = read("\n".join([rows[0][5:], *rows[1:-1], rows[-1][:-4]]))
    assert record.time_error_s == pytest.approx(values[1:-1], abs=1e-14)
    assert said(record, "first line") and said(record, "last line")


def test_a_cut_first_time_makes_no_gap(read, noise_ns):
    record = read("".join(f"{86_400 + t} {v}\n" for t, v in enumerate(noise_ns))[2:])
    assert record.time_error_s == pytest.approx(noise_ns[1:]) and said(record, "first line")


def test_whole_ends_are_kept(read, noise_ns):
    assert read("\n".join(["0", *map(str, noise_ns), "3"])).samples == 42
    assert read("1e-9\n2.5e-9\n1.5e-9\n3.5e-9\n2e-9").samples == 5


def test_a_cut_gzip_file_is_read_as_far_as_it_goes(read):
    values = np.random.default_rng(0).normal(size=3000) * 1e-9
    record = read(gzip.compress("\n".join(map(repr, values.tolist())).encode())[:15_000])
    assert 1000 < record.samples < 3000 and said(record, "cut short")
    assert np.array_equal(record.time_error_s, values[: record.samples])


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_READINGS"])
def test_the_size_limit_counts_what_a_file_unpacks_to(read, monkeypatch, pack, limit):
    monkeypatch.setattr(stream, limit, 100_000)
    with pytest.raises(TimingError, match="too large"):
        read(pack(b"1\n" * 1_000_000))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"# only a comment\n", "no readings"),
        (b"Dear reader,\nthis is a letter.\n", "no readings"),
        (bytes(range(256)) * 8, "neither text"),
        (b"x" * 600_000, "too long"),
        (b"\x1f\x8b\x08" + bytes(range(99)), "cannot be read"),
        (b"1\n2\n3\n" + b"bad\n" * 99, "mostly lines"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_files_that_are_not_captures(read, content, cause):
    with pytest.raises(TimingError, match=f"capture.txt .*{cause}"):
        read(content)


def test_a_missing_file_and_bad_options(tmp_path, read):
    with pytest.raises(TimingError, match="Check the path"):
        read_capture(tmp_path / "absent")
    for options in (
        {"unit": "furlong"},
        {"tau0_s": 0},
        {"kind": "volts"},
        {"column": 2},
        {"wrap_s": -1},
        {"unit": "ns", "kind": "frequency"},
    ):
        with pytest.raises(TimingError):
            read([1, 2, 3], **options)


@given(
    st.sampled_from(list(LAYOUTS)),
    st.lists(st.tuples(st.integers(0, 400), st.binary(max_size=3)), max_size=5),
)
def test_damage_gives_a_record_or_a_one_line_error(tmp_path_factory, layout, edits):
    heading, rows = lines_of(layout, np.round(np.sin(np.arange(12)), 3))
    data = bytearray("\n".join([*heading, *rows]).encode())
    for place, replacement in edits:
        data[place : place + 2] = replacement
    path = tmp_path_factory.mktemp("damaged") / "a"
    path.write_bytes(data)
    try:
        assert read_capture(path).tau0_s > 0
    except TimingError as error:
        assert "\n" not in str(error)
