"""A run on addresses keeps its traffic, and the manual's test replays it."""

import re
from pathlib import Path

import pytest

from hil.bench import Transfer, doctor, emulate, load_bench, measure
from instruments import replay_traffic

FEW = ("--range", "10,100", "--per-decade", 1)


def logs(folder):
    return sorted(path.name for path in Path(folder).glob("traffic*"))


@pytest.fixture
def served(files, type2):
    with emulate(type2) as virtual:
        Path("bench.toml").write_text(virtual.bench.as_toml())
        yield virtual


def test_the_manuals_test_repeats_a_run_with_the_instruments_gone(pllbench, files, served):
    manual = (Path(__file__).parents[2] / "docs" / "instruments.md").read_text(encoding="utf-8")
    [code] = [
        block for block in re.findall(r"```python\n(.*?)```", manual, re.S) if "replay_traffic" in block
    ]
    Path("type2.toml").rename("design.toml")
    command = re.search(r"those of `pllbench (.*?)`", manual, re.S)[1].split()
    assert pllbench(*command).status == 0
    assert pllbench(*command).status == 2 and logs("transfer") == ["traffic-1.jsonl"]  # it is finished
    served.close()
    exec(code, names := {})
    names["test_the_run_from_the_lab"]()
    assert len(code.splitlines()) == 10


def test_each_try_has_its_own_log_and_few_are_kept(served, type2):
    def interrupt(done, total):
        raise KeyboardInterrupt

    def begin(**options):
        with pytest.raises(KeyboardInterrupt):
            measure(Transfer(), type2, out=Path("run"), progress=interrupt, **options)
        return logs("run")

    assert begin() == []  # the bench is virtual
    Path("run/traffic-99.jsonl").write_text("the user's own")
    for _ in range(6):
        kept = begin(bench=served.bench)
    assert kept == [f"traffic-{number}.jsonl" for number in (1, 4, 5, 6, 99)]
    assert begin(bench=served.bench, overwrite=True) == ["traffic-7.jsonl", "traffic-99.jsonl"]


def test_doctor_and_capture_log_when_asked(pllbench, served):
    run = pllbench("doctor", "--bench", "bench.toml", "--traffic", "doctor.jsonl", "--json")
    capture = ("capture", "--bench", "bench.toml", "--count", 50, "--out", "c.txt")
    assert pllbench(*capture, "--traffic", "c.txt").status == 2
    assert pllbench(*capture, "--traffic", "type2.toml").status == 2
    assert pllbench(*capture, "--traffic", "c.jsonl").status == 0
    served.close()
    with replay_traffic("doctor.jsonl"):
        checks = doctor(load_bench("bench.toml")).checks
    assert [check.detail for check in checks] == [check["detail"] for check in run.json["checks"]]
    readings = Path("c.txt").read_text().splitlines()[-50:]
    with replay_traffic("c.jsonl"):
        assert pllbench(*capture, "--overwrite").status == 0
    assert Path("c.txt").read_text().splitlines()[-50:] == readings
