"""What users have stored keeps opening, and what they have programmed against keeps existing.

The files beside this one are never regenerated. A new format version gets a new folder, and a new public
name or option is added to `names.json`.
"""

import importlib
import json
from pathlib import Path

import click
import pytest

from hil.bench import compare, load_bench
from hil.cli.app import pllbench as group
from hil.fixed import Source, load_design
from hil.timing import read_capture

HERE = Path(__file__).parent
VERSION1 = HERE / "version1"
PACKAGES = (
    "hil.theory", "hil.timing", "hil.fixed", "hil.bench", "hil.bench.equivalence", "hil.report",
    "instruments", "instruments.emulators", "rtl",
)  # fmt: skip


def public_names():
    names = {package: sorted(importlib.import_module(package).__all__) for package in PACKAGES}

    def walk(command, line):
        names[line] = sorted(flag for option in command.params for flag in option.opts if flag[0] == "-")
        if isinstance(command, click.Group):
            context = click.Context(command)
            for verb in command.list_commands(context):
                walk(command.get_command(context, verb), f"{line} {verb}")

    walk(group, "pllbench")
    return names


def test_the_public_names_and_options_are_the_promised_ones():
    assert public_names() == json.loads((HERE / "names.json").read_text())


@pytest.mark.parametrize(
    ("name", "identity"), [("design", 0x10C447C7), ("synce", 0xAEDB1B49), ("gpsdo", 0x2EDEAD53)]
)
def test_a_stored_design_still_matches_the_boards_built_from_it(name, identity):
    assert load_design(VERSION1 / f"{name}.toml").config.identity == identity


def test_a_stored_design_opens_with_a_capture_key_that_has_no_use():
    reference = {"capture": "output.txt", "capture_nominal_hz": 8000}
    design = load_design(VERSION1 / "design.toml").changed(noise={"reference": reference})
    assert Source.of(design, "reference").capture.time_error_s[2] == 1.14583e-07


def test_a_stored_bench_file_opens():
    assert load_bench(VERSION1 / "bench.toml").counter.model == "cnt91"


def test_a_stored_capture_opens():
    record = read_capture(VERSION1 / "output.txt")
    assert (record.samples, record.tau0_s, record.simulated) == (20, 0.01, True)
    assert record.time_error_s[2] == 1.14583e-07 and record.settings["design"] == "design.toml"


def test_a_stored_run_is_judged_as_it_was():
    result = compare(load_design(VERSION1 / "design.toml"), VERSION1 / "run")
    assert result.verdict == "pass" and result.simulated
    assert [point.gain_db for point in result.points] == pytest.approx([-3.009, -7.897], abs=0.001)
