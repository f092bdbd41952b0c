"""The example scripts and the manual page."""

import doctest
import re
import runpy
import sys
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
from bs4 import BeautifulSoup

from hil import theory
from hil.theory import Loop

ROOT = Path(__file__).resolve().parents[2]
MANUAL = ROOT / "docs" / "theory.md"

# Reference values that each page must show, to its six digits.
EXPECTED = {
    "bregni": ["0.55", "8.12497", "7.1707", "7.08993"],
    "pinheiro_piqueira": [
        "0.561335",
        "8.13313e+06",
        "3.80871e+06",
        "3.84082e+06",
        "2.61797",
        "461765",
        "1.21e-09",
    ],
    "wikibooks_cdr": ["-0.195028", "107.524", "7.40115", "2e-06"],
    "piqueira": ["0.523599", "-0.933013+0.928191j", "1.25079", "0.0882964"],
    "crawford": ["47123.9", "9147.07", "7.04801", "13.079", "14.6937", "1.0154e+65"],
}


@pytest.mark.parametrize("name", EXPECTED)
def test_examples_reproduce_their_papers(name, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr(sys, "argv", [name, str(tmp_path / "new")])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    html = (tmp_path / "new" / f"{name}.html").read_text(encoding="utf-8")
    assert set(EXPECTED[name]) <= {cell.get_text() for cell in BeautifulSoup(html, "html.parser")("td")}
    assert html.count("<img") >= 4


def test_the_manuals_code_runs():
    failed, attempted = doctest.testfile(str(MANUAL), module_relative=False, encoding="utf-8")
    assert (failed, attempted > 0) == (0, True)


def test_the_manual_names_every_method_and_only_real_ones():
    named = set(re.findall(r"`([A-Z]\w+\.\w+)`", MANUAL.read_text(encoding="utf-8")))
    assert all(reduce(getattr, name.split("."), theory) for name in named)
    classes = (Loop, theory.AllPoleFilter, theory.SampledLoop, theory.SineLoop, theory.MarkovLoop)
    methods = {
        f"{c.__name__}.{n}" for c in classes for n in dir(c) if n[0] != "_" and callable(getattr(c, n))
    }
    assert methods <= named


def test_results_that_hold_arrays_print_briefly():
    loop, many = Loop.lag(natural_hz=1, damping=0.5), np.linspace(0.1, 1, 500)
    assert "phase_error_rad=<array of 500>" in repr(loop.transient(many, offset_hz=1))
    for result in (loop.phasors(many), loop.root_locus(many), theory.SineLoop(loop).portrait()):
        assert len(repr(result)) < 200
