import re
import tomllib
from pathlib import Path

import pytest

from hil.bench import BenchError, Transfer, Wander, load_bench, make_bench, measure
from hil.timing import Verdict

DOCS = Path(__file__).resolve().parents[2] / "docs"
REAL = '[counter]\nmodel = "53230a"\nresource = "TCPIP::counter.example::5025::SOCKET"\n'


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "bench.toml").write_bytes(text.encode(encoding))
    return load_bench(tmp_path / "bench.toml")


def test_a_table_left_out_is_virtual_if_the_others_are_and_absent_otherwise(tmp_path):
    bench = load(tmp_path, '[counter]\nmodel = "ticc"\nresource = "virtual"\n')
    assert (bench.virtual, bench.generator.model, bench.board.resource) == (True, "33500b", "virtual")
    bench = load(tmp_path, REAL)
    assert (bench.virtual, bench.generator, bench.board) == (False, None, None)
    assert load(tmp_path, "").virtual


def test_a_file_as_people_type_and_save_it(tmp_path):
    bench = load(
        tmp_path, '[counter]\r\nmodel = " 53230A"\r\nresource = "Virtual"\r\nimpedance_ohm = 50\r\n', "utf-16"
    )
    assert (bench.counter.model, bench.virtual, bench.counter.impedance_ohm) == ("53230a", True, 50)


def test_a_bench_survives_being_written_out():
    tables = {
        "counter": {"model": "sr620", "resource": 'ASRL"odd\\name::INSTR', "external_reference": False},
        "board": {"model": "external", "reference_hz": "10e6/3"},
    }
    bench = make_bench(tables)
    again = make_bench(tomllib.loads(bench.as_toml()))
    assert (again.counter, again.generator, again.board) == (bench.counter, None, bench.board)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (REAL + '[generator]\nmodel = "sdg"\nresource = "virtual"', "is virtual but .counter. is real"),
        (REAL.replace("53230a", "53230b"), "unknown counter model"),
        (REAL.replace("resource", "resorce"), "Did you mean resource"),
        (REAL + "impedance_ohm = 75", "must be 50 or 1e6"),
        ("format_version = 2\n" + REAL, "Upgrade pllbench"),
        ('[generator]\nmodel = "33500b"\nresource = "ASRL1::INSTR"', r"\[counter\] is missing"),
        ('[generator]\nmodel = "dg1000"\nresource = "virtual"', "unknown generator model .* use 33500b"),
        ('[board]\nmodel = "pllbench"', "needs resource"),
        (REAL + '[board]\nmodel = "gateware"\nresource = "ASRL1::INSTR"', "is simulated"),
        ('[counter]\nmodel = "gone.py:Mine"\nresource = "virtual"', "cannot load the counter"),
        ("[counter\n", "Line 1 of the bench file"),
    ],
)
def test_a_bad_file_gets_its_cause(tmp_path, text, message):
    with pytest.raises(BenchError, match=message):
        load(tmp_path, text)


def test_an_absent_instrument_is_named_before_anything_is_contacted(tmp_path, type2):
    with pytest.raises(BenchError, match=r"Add \[generator\]"):
        measure(Transfer(), type2, bench=load(tmp_path, REAL))
    with pytest.raises(BenchError, match="rate_hz"):
        measure(Wander(), type2, bench=load(tmp_path, REAL))
    with pytest.raises(BenchError, match="needs the virtual bench"):
        measure(Wander(), type2, bench=load(tmp_path, REAL), device=type2)


def test_the_manuals_own_counter_class_measures(tmp_path, slow):
    blocks = re.findall(r"```python\n(.*?)```", (DOCS / "instruments.md").read_text(encoding="utf-8"), re.S)
    (tmp_path / "my_counter.py").write_text(next(block for block in blocks if "class MyCounter" in block))
    bench = load(tmp_path, '[counter]\nmodel = "my_counter.py:MyCounter"\nresource = "virtual"\n')
    assert measure(Transfer(range_hz=(0.9, 0.9)), slow, bench=bench).verdict is Verdict.PASS


def test_the_manuals_bench_files_load(tmp_path):
    blocks = re.findall(r"```toml\n(.*?)```", (DOCS / "bench.md").read_text(encoding="utf-8"), re.S)
    assert [load(tmp_path, block).virtual for block in blocks] == [False, True]


def levels(counter, generator):
    return make_bench(
        {
            "counter": {"model": "53230a", "resource": "virtual", **counter},
            "generator": {"model": "33500b", "resource": "virtual", **generator},
        }
    )


def test_the_trigger_level_is_half_of_what_reaches_the_counter():
    assert levels({}, {}).level_v == 1.65
    assert levels({}, {"high_v": 1.2}).level_v == 0.6
    assert levels({"impedance_ohm": 50}, {"high_v": 2}).level_v == 0.5  # the source has 50 Ω too
    assert levels({"level_v": 1}, {}).level_v == 1


@pytest.mark.parametrize(
    ("counter", "generator"),
    [({"level_v": 0}, {}), ({"level_v": 2, "impedance_ohm": 50}, {}), ({"model": "ticc"}, {"high_v": 1.8})],
)
def test_a_level_that_the_start_signal_does_not_cross_is_refused(counter, generator):
    with pytest.raises(BenchError, match="triggers at"):
        levels(counter, generator)
