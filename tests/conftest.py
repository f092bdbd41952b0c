import json
import tomllib
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import settings

from hil.cli import main
from hil.fixed import make_design, preset_text

pytest_plugins = ["tests.host_clock"]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real captures, which is not part of the project."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the reference captures are not in ../shared/data")
    return folder


@dataclass
class Run:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def pllbench(capsys):
    """Run a command line in this process."""

    def run(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        return Run(status, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def preset():
    """A preset's design, with any tables changed as `Design.changed` does."""

    def load(name, **tables):
        return make_design(tomllib.loads(preset_text(name)), name=f"{name}.toml").changed(**tables)

    return load


@pytest.fixture
def preset_file(tmp_path):
    """A preset's design file, with `old` text replaced by `new`."""

    def write(name, old="", new=""):
        assert old in preset_text(name)
        path = tmp_path / f"{name}.toml"
        path.write_text(preset_text(name).replace(old, new, 1), encoding="utf-8")
        return path

    return write
