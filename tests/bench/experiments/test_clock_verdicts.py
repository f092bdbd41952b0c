"""A small, seeded sample of what benchmarks/bench_verdicts.py does with `wander`, `holdover` and `switch`."""

import pytest

from benchmarks.verdicts import clocks
from benchmarks.verdicts.trials import climb, survey
from hil.bench.experiments import EXPERIMENTS


@pytest.mark.parametrize("index", [0, 4, 5], ids=["wander", "holdover", "switch"])
def test_twice_the_stated_defect_fails(index):
    tallies = climb(clocks.LADDERS[index], [1])
    assert [tally.remarks for tally in tallies.values()] == [[]] * len(clocks.LADDERS[index].rungs)


@pytest.mark.parametrize(
    ("name", "seeds"), [("wander", (15, 22, 30)), ("holdover", (11, 18)), ("switch", (9,))]
)
def test_correct_devices_of_random_designs_pass(name, seeds):
    tally = survey(EXPERIMENTS[name](), seeds, clocks.RANDOM_DESIGNS[name])
    assert tally.counts["pass"] == len(seeds), tally.remarks
