"""polars reads the clean body of a file, and must give what our own code gives."""

import multiprocessing
import subprocess
import sys

import numpy as np
import pytest

from hil.timing import CaptureWriter, read_capture
from hil.timing.reading import bulk

# Halfway cases, the ends of the range, and more digits than a float holds.
HARD = [
    "9007199254740993", "1.00000000000000011102230246251565404236316680908203125", "4.9e-324", "2.4e-324",
    "1.00000000000000011102230246251565404236316680908203126", "2.2250738585072011e-308", "-0.0", "+.5", "5.",
    "+2.50000000000000E-007", "1e23", "8.41e21", "0009999999.999834400", "1e999", "nan", "-inf",
]  # fmt: skip


@pytest.fixture
def parsed_rows(monkeypatch):
    """Let polars have even short pieces, and count the rows that it reads."""
    counts, columns = [], bulk._columns

    def counting(*arguments):
        found = columns(*arguments)
        counts.append(len(found[0]) if found else 0)
        return found

    monkeypatch.setattr(bulk, "_columns", counting)
    monkeypatch.setattr(bulk, "_FEWEST_BYTES", 200)
    return counts


def test_values_are_those_of_pythons_float_to_the_bit():
    random = np.random.default_rng(0)
    values = (random.normal(size=5000) * 10.0 ** random.integers(-300, 300, 5000)).tolist()
    texts = HARD + [form.format(v) for v in values for form in ("{!r}", "{:.15e}", "{:+.24E}")]
    [[column]] = bulk.parse("".join(f"{text}\n" for text in texts).encode(), None, [True])
    expected = np.array([float(text) for text in texts])
    assert np.array_equal(column, expected, equal_nan=True)
    assert np.array_equal(np.signbit(column), np.signbit(expected))


@pytest.mark.parametrize(
    "row",
    [
        "{v}",
        "{t},{v}",
        "{t}, {v} ,",
        " {t:6}\t {v}  ",
        "{t};ok;{v}",
        "{t},,{v}",
        "[{t}, 3, {v}]",
        "{t} {v} ns",
    ],
)
def test_odd_lines_are_read_the_same_by_either(read, monkeypatch, parsed_rows, row):
    values = np.round(np.random.default_rng(1).normal(0, 9, 900), 3).tolist()
    lines = [row.format(t=t, v=v) for t, v in enumerate(values)]
    odd = ["", "# 1", "% " + lines[0], "timeout", "5", lines[9] * 2, "1,2,3,4", "1 2 3 4", ",", "Mean,3"]
    odd += [
        row.format(t=(len(odd) + n) * 50 + 49, v=v) for n, v in enumerate(["9.91E37", "", "1D-2", "1_0", "°"])
    ]
    for place, line in enumerate(odd):
        lines[50 * place + 49] = line
    fast = read(lines)
    assert sum(parsed_rows) > 200
    monkeypatch.setattr(bulk, "_FEWEST_BYTES", 1 << 30)
    slow = read(lines)
    assert np.array_equal(fast.time_error_s, slow.time_error_s, equal_nan=True) and fast.notes == slow.notes


def test_marks_keep_their_places_in_a_long_capture(tmp_path, parsed_rows):
    values = np.random.default_rng(2).normal(size=3000)
    with CaptureWriter(tmp_path / "a", tau0_s=1) as writer:
        writer.append(values[:1234])
        writer.comment("here")
        writer.append([*values[1234:], np.nan])
    record = read_capture(tmp_path / "a")
    assert np.array_equal(record.time_error_s[:-1], values) and sum(parsed_rows) > 2900
    assert (record.marks, record.missing) == (((1234, "here"),), 1)


@pytest.mark.skipif(sys.platform != "linux", reason="forking is usual only on Linux")
def test_a_forked_process_can_still_read(tmp_path):
    np.savetxt(tmp_path / "a", np.sin(np.arange(3000)))
    expected = read_capture(tmp_path / "a").time_error_s
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert np.array_equal(
            pool.apply_async(read_capture, [tmp_path / "a"]).get(300).time_error_s, expected
        )


def test_help_and_short_files_do_not_load_polars(tmp_path):
    (tmp_path / "a").write_text("1\n2\n3\n")
    code = "import sys, hil.cli, hil.timing as t; hil.cli.main(['analyze', '--help']); t.read_capture('{}')"
    code = code.format((tmp_path / "a").as_posix()) + "; sys.exit('polars' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0
