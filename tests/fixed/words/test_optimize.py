import tomllib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict

import numpy as np
import pytest

import rtl.platforms.ice40
from hil.fixed import DesignError, Words, load_design, make_design, optimize, simulate, write_words
from hil.fixed.words import search
from hil.timing import CaptureWriter
from rtl import GatewareError

TEXT = """\
# My loop, at 20 °C
[clock]
system_hz = 48e6  # the crystal
reference_hz = 8000
[loop]
kind = "type2"
bandwidth_hz = 200
peaking_db = 1
"""
DESIGN = make_design(tomllib.loads(TEXT))
QUICK = DESIGN.changed(loop={"compensate": False})  # each candidate is realised much sooner
WORDS = Words(phase_bits=36, guard_bits=9, mantissa_bits=12)
LOOSE = {"jitter_s": 30e-9, "response_error_db": 0.2, "free_run_error_ppm": 500}


@pytest.fixture
def path(tmp_path):
    (tmp_path / "loop.toml").write_text(TEXT, encoding="utf-8")
    return tmp_path / "loop.toml"


@pytest.fixture(scope="module")
def usual():
    return optimize(DESIGN)


def jitter_s(design):
    """At an offset and a length that the search did not use."""
    design = design.changed(noise={"oscillator": {"offset_ppm": 27.1}})
    return np.std(simulate(design, seconds=5, keep_output=True).output.time_error_s[8000:])


def test_the_usual_limits_leave_the_loop_as_it_was(usual):
    assert all(bits < getattr(usual.before, key) for key, bits in asdict(usual.after).items())
    assert jitter_s(usual.design) < 1.01 * jitter_s(DESIGN)
    assert usual.design.realised.figures().bandwidth_hz == pytest.approx(200, rel=1e-3)
    assert not usual.design.hardware.warnings
    assert "commensurate" in usual.notes[0]


def test_the_result_has_a_short_repr_that_shows_the_words(usual):
    assert len(repr(usual)) < 500
    assert f"after={usual.after}" in repr(usual)


def test_looser_limits_give_narrower_words_that_still_keep_them(usual):
    found = optimize(DESIGN, **LOOSE)
    assert found.after.phase_bits < usual.after.phase_bits
    assert found.after.mantissa_bits < usual.after.mantissa_bits
    assert jitter_s(found.design) <= 30e-9
    hz = np.geomspace(1, 2000)
    error_db = 20 * np.log10(abs(found.design.realised.transfer(hz) / DESIGN.realised.transfer(hz)))
    assert 0.005 < abs(error_db).max() <= 0.2
    assert (
        0.005 < found.simulated.response_error_db <= found.predicted.response_error_db + found.uncertainty_db
    )
    # A bound is at most 1.73 times its sawtooth's rms, so two bits fewer must be too few.
    fewer = {"phase_bits": found.after.phase_bits - 2, "guard_bits": found.after.guard_bits + 2}
    assert jitter_s(found.design.changed(words=fewer)) > 30e-9


def test_the_model_overrules_a_hopeful_budget(monkeypatch):
    honest = search._added_jitter_s
    monkeypatch.setattr(search, "_added_jitter_s", lambda *arguments: honest(*arguments) / 8)
    found = optimize(QUICK, **LOOSE)
    assert found.simulated.jitter_s <= 30e-9
    assert found.predicted.jitter_s < found.simulated.jitter_s


def test_the_model_overrules_a_hopeful_response(monkeypatch):
    honest = search._response_error_db
    monkeypatch.setattr(search, "_response_error_db", lambda *arguments: honest(*arguments) / 8)
    found = optimize(QUICK, response_error_db=0.05)
    assert found.predicted.response_error_db < found.simulated.response_error_db <= 0.05


def test_neither_the_workers_nor_the_old_words_matter(usual):
    with ThreadPoolExecutor(1) as executor:
        again = optimize(usual.design, executor=executor)
    assert (again.before, again.after, again.simulated) == (usual.after, usual.after, usual.simulated)


def test_a_steered_oscillator_keeps_its_dac():
    steering = {"drive": "spi", "oscillator_hz": 48e6, "slope_ppm_per_v": 100, "span_v": 3}
    design = QUICK.changed(steering=steering, noise={"reference": {"jitter_s": 20e-9}})
    found = optimize(design)
    assert found.after.phase_bits < found.before.phase_bits
    assert found.design.hardware.scales.tuning_step == design.hardware.scales.tuning_step
    assert jitter_s(found.design) < 1.01 * jitter_s(design)


@pytest.mark.parametrize(
    ("changes", "limits", "message"),
    [
        ({}, {"jitter_s": 1e-9}, r"alone give 6\.0\d* ns"),
        ({}, {"jitter_s": float("nan")}, "above zero"),
        ({}, {"response_error_db": 0}, "above zero"),
        ({}, {"free_run_error_ppm": 1e-12}, "already run"),
        ({"loop": {"detector": "bang-bang"}}, {}, "bang-bang"),
        ({"loop": {"bandwidth_hz": 0.001}}, {}, r"divider to \d+"),
        ({"noise": {"reference": {"jitter_s": 10e-6}}}, {}, "does not stay locked"),
    ],
)
def test_what_cannot_be_done_is_refused(changes, limits, message):
    with pytest.raises(DesignError, match=message):
        optimize(DESIGN.changed(**changes), **limits)


@pytest.mark.parametrize(
    "data",
    [
        TEXT.encode(),
        TEXT.rstrip().encode("utf-8-sig"),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        TEXT.replace(" = ", "\xa0= ").encode("cp1252") + b"\x1a",
        f"{TEXT}[words]  # by hand\nphase_bits = 50\n[lock]\n".encode(),
        f"words = {{ phase_bits = 50 }}\n{TEXT}".encode(),
        f"format_version = 1\nwords.phase_bits = 50\n{TEXT}".encode(),
    ],
    ids=["plain", "marked", "windows", "legacy", "table", "inline", "dotted"],
)
def test_a_rewritten_file_keeps_its_comments(path, data):
    path.write_bytes(data)
    write_words(WORDS, source=path, out=path, overwrite=True)
    design, text = load_design(path), path.read_text(encoding="utf-8")
    assert design.config == DESIGN.changed(words=asdict(WORDS)).config
    assert design.tables["format_version"] == 1
    assert "# My loop, at 20 °C" in text
    assert "# the crystal" in text
    assert [file.name for file in path.parent.iterdir()] == ["loop.toml"]


def test_a_capture_is_still_found_from_another_folder(path):
    with CaptureWriter(path.with_name("ref.txt"), tau0_s=1 / 8000) as writer:
        writer.append(np.zeros(100))
    path.write_text(f'{TEXT}[noise.reference]\ncapture = "ref.txt"\n', encoding="utf-8")
    write_words(WORDS, source=path, out=(out := path.parent / "new" / "loop.toml"))
    assert simulate(load_design(out)).updates == 100
    with pytest.raises(DesignError, match="longer capture"):
        optimize(load_design(out))


def test_the_command_writes_the_file_and_counts_the_logic(pllbench, path, usual, monkeypatch):
    monkeypatch.setattr(
        rtl.platforms.ice40, "count_logic_cells", lambda config: 10 * config.oscillator.phase_bits
    )
    result = pllbench("optimize", path, "--json").json
    assert load_design(result["design"]).config == usual.design.config
    assert result["logic_cells"]["saved"] == 10 * (48 - usual.after.phase_bits)
    assert path.read_text(encoding="utf-8") == TEXT


def test_the_command_says_why_there_is_no_count(pllbench, path, monkeypatch):
    def missing(config):
        raise GatewareError("yosys is not installed.")

    monkeypatch.setattr(rtl.platforms.ice40, "count_logic_cells", missing)
    path.write_text(f"{TEXT}compensate = false\n", encoding="utf-8")
    run = pllbench("optimize", path, "--out", path, "--overwrite", "--jitter", "10e-9")
    assert run.status == 0
    assert "no figure for the logic saved. yosys is not installed" in run.err
    assert "10 ns" in run.out
    assert load_design(path).config.oscillator.phase_bits < 48


def test_nothing_is_overwritten_unasked(pllbench, path):
    run = pllbench("optimize", path, "--out", path)
    assert (run.status, "already exists" in run.err) == (2, True)
    with pytest.raises(DesignError, match="already exists"):
        write_words(WORDS, source=path, out=path)
    assert path.read_text(encoding="utf-8") == TEXT
