import pytest

from hil.bench import make_bench
from hil.fixed import preset_text
from hil.report import write_experiment_report
from hil.timing import Verdict


@pytest.fixture(scope="session")
def type2(preset):
    return preset("type2")


@pytest.fixture(scope="session")
def synce(preset):
    return preset("synce")


@pytest.fixture(scope="session")
def too_wide(type2):
    """The demo's loop with 5 % too much bandwidth."""
    return type2.changed(loop={"bandwidth_hz": 10.5})


@pytest.fixture(scope="session")
def slow(type2):
    """A design that every counter can follow."""
    return type2.changed(
        clock={"reference_hz": 20, "output_hz": 20}, loop={"bandwidth_hz": 0.3, "peaking_db": 1}
    )


@pytest.fixture(scope="session")
def virtual():
    """Makes a virtual bench of these models, whose faults show in a fraction of a second."""

    def make(counter="53230a", generator="33500b", board="pllbench", timeout_s=5.0, patience_s=10.0):
        return make_bench(
            {
                "counter": {
                    "model": counter,
                    "resource": "virtual",
                    "timeout_s": timeout_s,
                    "patience_s": patience_s,
                },
                "generator": {"model": generator, "resource": "virtual", "timeout_s": timeout_s},
                "board": {"model": board, "resource": "virtual", "timeout_s": min(timeout_s, 1.0)},
            }
        )

    return make


@pytest.fixture
def files(tmp_path, monkeypatch):
    """A working folder with type2.toml, synce.toml and wrong.toml in it."""
    monkeypatch.chdir(tmp_path)
    for name in ("type2", "synce"):
        (tmp_path / f"{name}.toml").write_text(preset_text(name))
    (tmp_path / "wrong.toml").write_text(
        preset_text("type2").replace("bandwidth_hz = 10 ", "bandwidth_hz = 10.5 ")
    )
    return tmp_path


@pytest.fixture(scope="session")
def failed():
    """Gives the names of a result's failed checks."""
    return lambda result: [check.name for check in result.all_checks if check.verdict is Verdict.FAIL]


@pytest.fixture
def reported(tmp_path):
    """Says whether a result's report has its verdict and a figure, and is marked as simulated."""

    def check(result):
        html = write_experiment_report(result, tmp_path / "report.html").read_text(encoding="utf-8")
        return (
            f'class="verdict {result.verdict.value}"' in html and "<figure>" in html and "simulated" in html
        )

    return check
