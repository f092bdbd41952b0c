"""`make docs` refuses a docstring that leaves something out, and a broken link."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from docs.reference import class_gaps, function_gaps

DOCS = Path(__file__).resolve().parents[1] / "docs"
WHOLE = """Scale a time.

Parameters
----------
time_s
    The time.
factor
    The factor.

Returns
-------
float
    The product.

Raises
------
ValueError
    If the factor is zero.
"""


@pytest.mark.parametrize(
    ("old", "new", "gaps"),
    [
        ("", "", []),
        (WHOLE, "", ["has no docstring"]),
        ("    The factor.\n", "", ["does not describe factor"]),
        ("time_s", "time", ["does not describe time_s", "describes time, which it does not take"]),
        ("Returns\n-------", "Notes\n-----", ["does not say what it returns"]),
        ("Raises\n------", "Notes\n-----", ["does not say what it raises"]),
    ],
)
def test_what_a_docstring_leaves_out_is_found(old, new, gaps):
    def scale(time_s: float, *, factor: float) -> float:
        if not factor:
            raise ValueError
        return time_s * factor

    scale.__doc__ = WHOLE.replace(old, new)
    assert list(function_gaps(scale)) == gaps


def test_a_class_must_describe_its_constructor_and_its_members():
    class Timer:
        """A timer."""

        __module__ = "hil.example"

        def __init__(self, rate_hz):
            self._rate_hz = rate_hz

        @property
        def period_s(self):
            return 1 / self._rate_hz

    assert list(class_gaps(Timer)) == ["does not describe rate_hz", ".period_s has no docstring"]


def test_sphinx_fails_on_a_broken_link_and_on_a_missing_parameter(tmp_path):
    shutil.copy(DOCS / "conf.py", tmp_path)
    with (tmp_path / "conf.py").open("a") as settings:
        settings.write(
            f"sys.path.insert(0, {str(DOCS.parent)!r})\n"
            "import docs.reference, rtl\n"
            "docs.reference.PACKAGES = ('rtl',)\n"
            "rtl.to_verilog.__doc__ = rtl.to_verilog.__doc__.replace('uart\\n', 'serial\\n')\n"
        )
    (tmp_path / "index.md").write_text(
        "# Title\n\n[a](nowhere.md) [b](index.md#nothing) [c](index.md#title)\n"
    )
    command = [sys.executable, "-m", "sphinx", "--quiet", "--fail-on-warning", "-b", "dummy", ".", "out"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert run.returncode == 1
    assert [text in run.stderr for text in ("nowhere", "nothing", "does not describe uart", "'title'")] == [
        1,
        1,
        1,
        0,
    ]
