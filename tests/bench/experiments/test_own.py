"""The manual's experiment, run as it is printed there."""

import re
import runpy
from dataclasses import replace
from pathlib import Path

import pytest

from hil.bench import BenchError, DutError, Transfer, compare, duration_s, measure
from hil.bench.store import RunFolder
from hil.report import write_experiment_report
from hil.timing import Verdict

PAGE = Path(__file__).resolve().parents[3] / "docs" / "experiments.md"


@pytest.fixture
def example(files):
    """The names that the example leaves, after it has run in a folder with a design.toml."""
    section = PAGE.read_text(encoding="utf-8").partition("## An experiment of your own")[2]
    Path("hold_in.py").write_text(re.search(r"```python\n(.*?)```", section, re.S)[1], encoding="utf-8")
    Path("type2.toml").rename("design.toml")
    return runpy.run_path("hold_in.py")


def test_it_passes_the_right_device_and_is_stored_judged_again_and_reported(example):
    result, again = example["result"], example["again"]
    assert (result.verdict, result.simulated) == (Verdict.PASS, True)
    assert result.followed_ppm == pytest.approx(100, abs=0.1)
    assert again.as_data() == result.as_data()
    assert result.checks[0].detail in Path("hold-in/report.html").read_text(encoding="utf-8")
    assert repr(result).startswith("HoldInResult(") and len(repr(result)) < 400
    assert duration_s(example["HoldIn"](), example["design"]) > 5


def test_it_fails_a_device_that_cannot_be_tuned_so_far(example, type2):
    narrow = type2.changed(loop={"frequency_limit_ppm": 50}, noise={"oscillator": {"offset_ppm": 3}})
    result = measure(example["HoldIn"](), type2, device=narrow)
    assert result.verdict is Verdict.FAIL
    assert result.followed_ppm == pytest.approx(50 + 3, abs=0.1)
    assert 'class="verdict fail"' in write_experiment_report(result, "r.html").read_text(encoding="utf-8")


def test_it_takes_an_external_pll_too(example, type2, virtual):
    result = measure(example["HoldIn"](offset_ppm=30), type2, bench=virtual(board="external"))
    assert (result.verdict, result.external) == (Verdict.PASS, True)


def test_it_resumes_from_its_finished_acquisitions(example, type2, monkeypatch):
    def interrupt(*arguments, names, notes):
        if names:
            raise KeyboardInterrupt
        write(*arguments, names=names, notes=notes)

    write, experiment = RunFolder.write, example["HoldIn"]()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(RunFolder, "write", interrupt)
        measure(experiment, type2, out=Path("run"))
    with pytest.raises(BenchError, match="unfinished"):
        compare(type2, "run", experiment_type=example["HoldIn"])
    result = measure(experiment, type2, out=Path("run"))
    assert result.verdict is Verdict.PASS and "1 capture" in result.notes[-1]


@pytest.mark.parametrize("given", [None, Transfer])
def test_its_run_is_not_judged_as_another_experiment(example, type2, given):
    with pytest.raises(BenchError, match=r"'hold-in'.*experiment_type"):
        compare(type2, "hold-in", experiment_type=given)


def test_a_dut_error_becomes_a_failed_result_of_its_own_type(example, type2):
    class Unjudgeable(example["HoldIn"]):
        def judge(self, dut, acquisitions):
            raise DutError("No edges.")

    result = measure(Unjudgeable(), type2)
    assert (result.experiment, result.verdict, result.causes[0], result.simulated) == (
        "hold-in",
        Verdict.FAIL,
        "No edges.",
        True,
    )


def test_an_acquisition_cannot_be_named_out_of_its_folder(example, type2):
    class Escaping(example["HoldIn"]):
        def plan(self, dut, bench):
            return replace(super().plan(dut, bench), run=lambda session: [session.acquire("../x", print)])

    with pytest.raises(BenchError, match="cannot name a capture"):
        measure(Escaping(), type2, out=Path("run"))
