import json
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path

import pytest

from hil.bench import BenchError, Provenance, Wander, compare, measure
from hil.fixed import load_design
from rtl.host.registers import REVISION

RELEASED = Path(__file__).parents[1] / "promises" / "version1"
SHORT = Wander(seconds=1)


def edit(folder, **values):
    run = json.loads((folder / "run.json").read_text())
    run["provenance"] |= values
    (folder / "run.json").write_text(json.dumps(run))


def test_a_result_says_what_was_measured_and_keeps_it_when_judged_again(type2, too_wide, tmp_path):
    before = datetime.now(UTC).replace(microsecond=0)
    made = measure(SHORT, type2, device=too_wide, out=tmp_path).provenance
    assert (made.reference_hz, made.output_hz, made.system_hz, made.compare_hz) == (8e3, 8e3, 48e6, 8e3)
    assert made.loop == "type2, bandwidth 10 Hz, peaking 0.1 dB"
    assert "53230A" in made.counter and "33522B" in made.generator
    assert (made.identity, made.revision) == (f"{too_wide.config.identity:08x}", REVISION)
    assert before <= datetime.fromisoformat(made.date) <= datetime.now(UTC)
    assert made.version == metadata.version("pllbench")
    assert compare(too_wide, tmp_path).provenance == made

    edit(tmp_path, date="2001-02-03T04:05:06+00:00", from_a_later_release=1)
    assert compare(type2, tmp_path).as_data()["provenance"]["date"].startswith("2001")
    assert measure(SHORT, type2, device=too_wide, out=tmp_path).provenance.date.startswith("2001")
    edit(tmp_path, output_hz="fast")
    with pytest.raises(BenchError, match="damaged"):
        compare(type2, tmp_path)


def test_a_run_stored_by_the_first_release_gives_what_it_has():
    assert compare(load_design(RELEASED / "design.toml"), RELEASED / "run").provenance == Provenance(
        reference_hz=100,
        output_hz=100,
        counter="PENDULUM, CNT-91, SIMULATED, V1.14 28 Jun 2006",
        generator="Agilent Technologies,33522B,SIMULATED,4.00-1.19-2.00-58-00",
        identity="10c447c7",
    )
