"""A small, seeded sample of benchmarks/bench_verdicts.py."""

from dataclasses import replace

import pytest

from benchmarks.verdicts.designs import KINDS, random_design
from benchmarks.verdicts.ladders import LADDERS
from benchmarks.verdicts.trials import climb, survey
from hil.bench import ErrorFunction, Step, Tolerance, Transfer, duration_s
from hil.bench.experiments.base import AdvisedRefusal
from hil.bench.results import OPTIONS
from hil.cli.measure import command


def test_the_random_designs_span_the_kinds_the_dividers_and_the_steering():
    designs = [random_design(seed).settings for seed in range(14)]
    assert {design.loop.kind for design in designs} == set(KINDS)
    assert {bool(design.steering) for design in designs} == {True, False}
    assert {design.clock.divider for design in designs} == {1, 2, 7}


def test_advice_is_worded_with_the_options_that_the_commands_take():
    flags = {option.name: option.opts[0] for each in command.commands.values() for option in each.params}
    assert {name: flags[name] for name in OPTIONS} == OPTIONS


@pytest.mark.parametrize(
    ("name", "settings", "kinds"),
    [
        ("transfer of type2", {"points_per_decade": 1}, ()),
        ("step of type2", {}, ()),
        ("tolerance of type2", {"range_hz": (1, 10), "points_per_decade": 1}, ("narrower frequency limit",)),
    ],
)
def test_twice_the_stated_defect_fails(name, settings, kinds):
    (ladder,) = (each for each in LADDERS if each.name == name)
    tallies = climb(replace(ladder, experiment=replace(ladder.experiment, **settings)), [7], kinds)
    assert [tally.counts for tally in tallies.values()] == [{"fail": 1}] * len(kinds or ladder.rungs)


@pytest.mark.parametrize(
    ("experiment", "seeds"),
    [
        (Transfer(points_per_decade=1), (25, 26)),
        (ErrorFunction(points_per_decade=1), (5,)),
        (Step(), (4, 5, 6)),
        (Tolerance(points_per_decade=0.5), (1,)),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_correct_devices_of_random_designs_pass(experiment, seeds):
    tally = survey(experiment, seeds)
    assert tally.counts == {"pass": len(seeds)}, tally.remarks


def test_the_tolerance_that_a_refusal_advises_is_not_refused_in_turn():
    design = random_design(119)
    with pytest.raises(AdvisedRefusal) as refusal:
        duration_s(Transfer(), design)
    assert duration_s(Transfer(**refusal.value.advice), design) > 0
