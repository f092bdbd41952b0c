"""pllbench's own files: captures and exports."""

import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hil.timing import CaptureWriter, Record, TimingError, Verdict, export_columns, read_capture

FORMAT_1 = """\
# pllbench capture, format 1
# values = "interval"
# unit = "s"
# tau0_s = 0.5
# wrap_s = 1.0
# simulated = true
# setting counter = "53230a"
# end of header
4e-09
nan
# bypass on
0.999999997
"""


def test_format_1_stays_readable(read):
    record = read(FORMAT_1)
    assert record.time_error_s == pytest.approx([-4e-9, math.nan, 3e-9], abs=1e-16, nan_ok=True)
    assert (record.tau0_s, record.simulated, record.settings) == (0.5, True, {"counter": "53230a"})
    assert record.marks == ((2, "bypass on"),)


@given(
    values=st.lists(st.floats(-1e9, 1e9) | st.just(math.nan), max_size=20),
    settings=st.dictionaries(
        st.text(max_size=8), st.text(max_size=8) | st.integers() | st.booleans(), max_size=3
    ),
)
def test_a_capture_comes_back_exactly(tmp_path_factory, values, settings):
    path = tmp_path_factory.mktemp("round") / "capture.txt"
    with CaptureWriter(path, tau0_s=1 / 3, settings=settings) as writer:
        writer.append(values)
        writer.comment("tau0_s = 5\n12")
    record = read_capture(path)
    assert np.array_equal(record.time_error_s, values, equal_nan=True)
    assert (record.tau0_s, record.settings, record.missing) == (1 / 3, settings, writer.missing)
    assert record.marks == ((len(values), "tau0_s = 5"), (len(values), "12"))


def test_every_append_is_on_disk_and_a_cut_file_keeps_its_whole_lines(tmp_path, read):
    values = [1.25e-9, -3.5e-9, 7.75e-9]
    with CaptureWriter(tmp_path / "a", tau0_s=1, settings={"v": Verdict.PASS, "n": np.arange(2)}) as writer:
        header = len(writer.path.read_bytes())
        writer.append(values)
        data = writer.path.read_bytes()
    for size in range(header, len(data) + 1):
        record = read(data[:size])
        assert record.time_error_s.tolist() == values[: data[header:size].count(b"\n")]
        assert any("cut short" in note for note in record.notes) == (not data[:size].endswith(b"\n"))
    assert read(data + b"\0" * 4096).settings == {"v": "pass", "n": [0, 1]}


def test_intervals_unwrap_across_a_gap_at_a_large_frequency_offset(tmp_path):
    late_s = 30e-9 * np.arange(50) + 1e-9
    late_s[20:27] = np.nan
    with CaptureWriter(tmp_path / "a", tau0_s=1, intervals=True, wrap_s=100e-9) as writer:
        writer.append(late_s % 100e-9)
    assert read_capture(writer.path).time_error_s == pytest.approx(-late_s, abs=1e-18, nan_ok=True)


def test_nothing_is_overwritten_unasked(tmp_path):
    (tmp_path / "a").write_text("precious")
    with pytest.raises(TimingError, match="already exists"):
        CaptureWriter(tmp_path / "a", tau0_s=1)
    assert (tmp_path / "a").read_text() == "precious"


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk():
    with pytest.raises(TimingError, match="No space left"):
        CaptureWriter(Path("/dev/full"), tau0_s=1, overwrite=True)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (FORMAT_1.replace("format 1", "format 2"), "Upgrade"),
        (FORMAT_1.replace("0.5", "half"), "damaged header"),
        (FORMAT_1 * 2, "several captures"),
    ],
)
def test_bad_headers(read, text, cause):
    with pytest.raises(TimingError, match=cause):
        read(text)


def test_an_export_is_a_plain_column_and_reads_back(tmp_path):
    record = Record([1.234567890123e-3, 0, math.nan, -2e-12], 0.25, breaks=[3], simulated=True)
    export_columns(record, tmp_path / "a")
    assert np.loadtxt(tmp_path / "a").tolist() == [1.234567890123e-3, 1e-99, 0, -2e-12]
    back = read_capture(tmp_path / "a")
    assert np.array_equal(back.time_error_s, record.time_error_s, equal_nan=True)
    assert (back.tau0_s, back.breaks, back.simulated) == (0.25, (3,), True)
