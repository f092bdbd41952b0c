"""Units in headings, and quantities in messages."""

import itertools

import pytest

from hil.common.units import counted, listed, seconds_in, unit_named, with_unit


@pytest.mark.parametrize(
    ("text", "unit"), [(" µs", "us"), ("Nanoseconds", "ns"), ("msec", "ms"), ("MHz", "mhz"), ("mHz", None)]
)
def test_the_spellings_of_a_unit(text, unit):
    assert unit_named(text) == unit


def test_the_units_of_a_loggers_time():
    assert [seconds_in(text) for text in ("ms", "min", "Hours", "MJD", "Hz")] == [1e-3, 60, 3600, 86400, None]


@pytest.mark.parametrize(
    ("value", "unit", "text"),
    [
        (19.66e-9, "s", "19.66 ns"),
        (86400, "s", "86400 s"),
        (-1e7, "Hz", "-10 MHz"),
        (0.001, "dB", "0.001 dB"),
    ],
)
def test_a_quantity_for_a_sentence(value, unit, text):
    assert with_unit(value, unit) == text


def test_counts_and_endless_lists():
    assert (counted(1, "gap"), counted(1200, "gap")) == ("1 gap", "1,200 gaps")
    assert listed(map(str, itertools.count()), most=2) == "0, 1 and more"
