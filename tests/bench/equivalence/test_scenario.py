"""What a scenario brings about depends only on the model, so these need no simulator."""

from collections import defaultdict

import pytest

from benchmarks.bench_faults import FAULTS, planted
from hil.bench.equivalence.check import USUAL_CYCLES, USUAL_UPDATES, _plan
from hil.bench.equivalence.goals import Goal, goals_of
from hil.fixed import preset_names
from rtl.simulation.engines import ENGINES


def missed_goals(hardware, engine, cycles, seed=0):
    runs = _plan(ENGINES[engine], hardware, hardware, cycles=cycles, updates=USUAL_UPDATES, seed=seed)
    assert sum(run.script.updates for run in runs) >= USUAL_UPDATES
    cases = defaultdict(set)
    for _, goal, case in (entry for run in runs for entry in run.script.reached):
        cases[goal].add(case)
    return {goal for goal in goals_of(hardware.config) if len(cases[goal]) != goal.cases}


@pytest.mark.parametrize("name", preset_names())
def test_the_default_run_reaches_every_goal_that_fits(preset, name):
    for seed in range(2):
        assert missed_goals(preset(name).hardware, "amaranth", USUAL_CYCLES["amaranth"], seed) <= {
            Goal.WHOLE_WINDOW
        }


def test_a_longer_run_has_room_for_the_whole_holdover_window(preset):
    assert missed_goals(preset("gpsdo").hardware, "amaranth", 2_000_000) == set()


def test_every_planted_fault_still_has_its_place():
    for file, faults in FAULTS.items():
        for fault in faults:
            compile(planted(file, fault), file, "exec")
