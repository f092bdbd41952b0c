import multiprocessing
import os
import threading
import tomllib
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

from hil.fixed import DesignError, make_design, monte_carlo, preset_text, simulate, sweep

DESIGN = make_design(tomllib.loads(preset_text("type2"))).changed(noise={"reference": {"jitter_s": 1e-7}})
DESIGNS = [DESIGN.changed(loop={"bandwidth_hz": hz}) for hz in (5, 10, 20)]
run = partial(simulate, seconds=0.2, keep_output=True)


def outputs(executor, seed=7):
    results = sweep(run, DESIGNS, seed=seed, executor=executor)
    results += monte_carlo(run, DESIGN, runs=4, seed=seed, executor=executor)
    return [result.output.time_error_s.tobytes() for result in results]


@pytest.mark.parametrize(
    "make",
    [
        partial(ThreadPoolExecutor, 1),
        partial(ThreadPoolExecutor, 5),
        partial(ProcessPoolExecutor, 2, mp_context=multiprocessing.get_context("spawn")),
    ],
    ids=["one thread", "five threads", "spawned processes"],
)
def test_any_executor_gives_the_same_result(make):
    with make() as executor:
        assert outputs(executor) == outputs(None)
        assert executor.submit(abs, -1).result() == 1


def test_a_sweep_is_the_runs_made_one_by_one():
    assert outputs(None)[:3] == [run(design, seed=7).output.time_error_s.tobytes() for design in DESIGNS]


def test_runs_and_seeds_all_differ():
    assert len({*outputs(None), *outputs(None, seed=8)}) == 14


def test_more_runs_extend_the_same_study():
    def seeds(runs):
        return monte_carlo(lambda _, seed: seed, None, runs=runs)

    assert seeds(9)[:4] == seeds(4)


def test_every_core_works_at_once():
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    meeting = threading.Barrier(cores, timeout=600)  # only a failure waits for this
    assert sorted(sweep(lambda _, seed: meeting.wait(), range(cores))) == list(range(cores))


def test_progress_counts_the_runs():
    calls = []
    sweep(lambda case, seed: case, np.arange(3), progress=lambda *call: calls.append(call))
    assert calls == [(1, 3), (2, 3), (3, 3)]
    assert sweep(run, []) == []


def test_a_failed_run_raises_its_own_error():
    with pytest.raises(DesignError, match=r"no \[clock\]"):
        sweep(run, [DESIGN, DESIGN.changed(clock=None), DESIGN])


@pytest.mark.parametrize("options", [{"runs": 0}, {"runs": 10**9}, {"runs": 1, "seed": -1}])
def test_impossible_studies_are_refused(options):
    with pytest.raises(DesignError):
        monte_carlo(run, DESIGN, **options)
