"""A new layout needs one file in `formats`, and its name in the registry."""

import pkgutil
import sys

import numpy as np
import pytest

from hil.timing import TimingError
from hil.timing.reading import formats

ACME = """
import numpy as np

from hil.timing.reading.readings import Kind, ReadError, Readings


def recognises(file):
    return file.head.startswith(b"ACME ")


def read(file, options):
    _, rate_hz, *words = b"".join(file.chunks).split()
    if not words:
        raise ReadError("is an ACME file with no readings. Capture for longer.")
    values = np.array([int(word, 16) for word in words], dtype=float)
    return Readings(values=values, kind=Kind.INTERVAL, unit="ps", tau0_s=1 / float(rate_hz))
"""


@pytest.fixture
def acme(tmp_path, monkeypatch):
    """Install a made-up layout: a rate, and then intervals as hexadecimal picoseconds."""
    (tmp_path / "acme.py").write_text(ACME)
    monkeypatch.setattr(formats, "__path__", [*formats.__path__, str(tmp_path)])
    monkeypatch.setattr(formats, "LAYOUTS", [*formats.LAYOUTS, "acme"])
    yield
    sys.modules.pop(f"{formats.__name__}.acme", None)


def test_a_new_layout_gets_decoding_options_and_conversion(acme, read):
    record = read("ACME 4\r\n0a ff\r\n10\r\n".encode("utf-16"))
    assert record.time_error_s * 1e12 == pytest.approx([-10, -255, -16]) and record.tau0_s == 0.25
    record = read("ACME 4\n0a ff 10\n", unit="ns", kind="time-error", tau0_s=2)
    assert record.time_error_s * 1e9 == pytest.approx([10, 255, 16]) and record.tau0_s == 2
    assert np.array_equal(read("1\n2\n4\n").time_error_s, [1, 2, 4])


def test_the_command_reads_a_new_layout(acme, pllbench, tmp_path):
    (tmp_path / "a.txt").write_text("ACME 4\n01 02 04 03 01 07\n")
    result = pllbench("analyze", tmp_path / "a.txt", "--json").json
    assert (result["samples"], result["mean_s"] * 1e12) == (6, pytest.approx(-3))


def test_a_new_layouts_refusal_names_the_file(acme, read):
    with pytest.raises(TimingError, match=r"capture\.txt is an ACME file with no readings"):
        read("ACME 4\n")


def test_every_layout_is_registered_once():
    assert sorted(formats.LAYOUTS) == sorted(module.name for module in pkgutil.iter_modules(formats.__path__))
