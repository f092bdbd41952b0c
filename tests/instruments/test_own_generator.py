"""A generator driver that a user writes: the manual's example, and drivers written for the first release."""

import re
from pathlib import Path

import pytest

from hil.bench import BenchError, Step, Transfer, capture, doctor, load_bench, measure
from hil.timing import Verdict
from instruments import GENERATORS, Generator, InstrumentError, generator_class, open_generator
from instruments.emulators import GENERATOR_EMULATORS, Clock, serve

MANUAL = (Path(__file__).parents[2] / "docs" / "instruments.md").read_text(encoding="utf-8")
[CODE] = [block for block in re.findall(r"```python\n(.*?)```", MANUAL, re.S) if "MyGenerator" in block]
[TABLE] = [block for block in re.findall(r"```toml\n(.*?)```", MANUAL, re.S) if "MyGenerator" in block]
RELEASED_NAMES = {
    "apply_reset": "_reset", "apply_square": "_set_square", "apply_output": "_set_output",
    "read_frequency": "_frequency", "apply_frequency": "_set_frequency", "read_phase": "_phase",
    "apply_phase": "_set_phase", "apply_modulation_off": "_modulation_off", "apply_modulation": "_modulate",
}  # fmt: skip


def bench_with(folder, code):
    """The manual's bench file, with the emulator's address in place of the example's."""
    (folder / "my_generator.py").write_text(code)
    (folder / "bench.toml").write_text(re.sub("TCPIP.*SOCKET", "virtual", TABLE))
    return load_bench(folder / "bench.toml")


@pytest.fixture
def address(stack):
    return stack.enter_context(serve(GENERATOR_EMULATORS["33500b"](Clock()))).resource


@pytest.mark.parametrize("experiment", [Transfer(range_hz=(10, 100), points_per_decade=1), Step()])
def test_the_manuals_generator_measures(tmp_path, preset, experiment):
    result = measure(experiment, preset("type2"), bench=bench_with(tmp_path, CODE))
    assert result.verdict is Verdict.PASS, result.reason


def test_the_manuals_generator_serves_doctor_and_capture(tmp_path, preset):
    bench, design = bench_with(tmp_path, CODE), preset("type2")
    unproven = [check.name for check in doctor(bench, design).checks if check.verdict is not Verdict.PASS]
    assert unproven == ["generator's external reference"]  # the example has no `reference_locked`
    result = capture(tmp_path / "c.txt", 100, bench=bench, design=design)
    assert (result.samples, result.missing) == (100, 0)


def test_a_hook_that_is_optional_is_named_when_it_is_needed(tmp_path, address):
    (tmp_path / "mine.py").write_text(CODE)
    with open_generator("mine.py:MyGenerator", address, folder=tmp_path) as generator:
        with pytest.raises(InstrumentError, match="give its driver an apply_alignment"):
            generator.align()


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("def (", r"\[generator\] cannot load the generator .*SyntaxError"),
        ("from instruments import PolledCounter as MyGenerator", "derive it from instruments.Generator"),
        (CODE.replace("def read_phase", "def phase"), "incomplete: give it read_phase\\."),
        (CODE.replace("limits =", "ranges ="), "incomplete: give it limits"),
        (CODE.replace("33522B", "DG1022Z"), "no emulator for the generator my_generator.py"),
    ],
    ids=["syntax", "base", "hook", "limits", "emulator"],
)
def test_a_bad_generator_class_is_explained(tmp_path, preset, code, cause):
    with pytest.raises(BenchError, match=cause):
        doctor(bench_with(tmp_path, code), preset("type2"))


def test_a_driver_with_the_released_hook_names_works(tmp_path, address):
    (tmp_path / "mine.py").write_text(re.sub("|".join(RELEASED_NAMES), lambda m: RELEASED_NAMES[m[0]], CODE))
    with generator_class("mine.py:MyGenerator", folder=tmp_path)(address) as generator:
        generator.reset()
        assert generator.set_square(1, 8000).high_v == 3.3 and generator.set_output(1, True)
        assert generator.set_frequency(1, 9000) == generator.frequency(1) == 9000
        assert generator.step_phase(1, 30) == 30
        assert generator.set_pm(1, frequency_hz=10, deviation_deg=5).deviation == 5


def test_a_released_hook_name_still_extends_a_built_in_driver(address):
    class Doubling:
        def _set_frequency(self, channel, frequency_hz):
            return super()._set_frequency(channel, 2 * frequency_hz) / 2

    class Mine(Doubling, GENERATORS["33500b"]):
        pass

    with Mine(address) as generator:
        assert isinstance(generator, Generator)
        assert (generator.set_frequency(1, 100), generator.frequency(1)) == (100, 200)
