"""Many runs of the model at once, with results that do not depend on how they are shared out."""

import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor, as_completed
from contextlib import nullcontext
from typing import Any, TypeVar

import numpy as np

from hil.fixed.errors import DesignError

T = TypeVar("T")
MOST_RUNS = 1_000_000


def sweep(
    run: Callable[..., T],
    cases: Iterable[Any],
    *,
    seed: int = 0,
    executor: Executor | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> list[T]:
    """Call `run(case, seed=seed)` for several cases side by side, as in `sweep(simulate, designs)`.

    Parameters
    ----------
    run
        The function to call.
    cases
        Its first argument in each call.
    seed
        The same for every case, so that results differ by the case and not by luck.
    executor
        Where the runs are made. By default, in a thread for each core. One that you pass is left open; with
        processes, `run` must be importable.
    progress
        Called after each run with the number done and the total.

    Returns
    -------
    list
        The results, in the order of the cases.

    Raises
    ------
    DesignError
        If the seed is negative. An error in a run is raised too, and ends the sweep.
    """
    check_seed(seed)
    return _gather(run, [(case, seed) for case in cases], executor, progress)


def monte_carlo(
    run: Callable[..., T],
    case: Any,
    *,
    runs: int,
    seed: int = 0,
    executor: Executor | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> list[T]:
    """Call `run(case, seed=...)` many times side by side, each time with an independent seed.

    Parameters
    ----------
    run
        The function to call.
    case
        Its first argument.
    runs
        How many calls, from 1 to a million. More runs extend the same list.
    seed
        From which the runs' seeds are derived.
    executor
        Where the runs are made. By default, in a thread for each core. One that you pass is left open; with
        processes, `run` must be importable.
    progress
        Called after each run with the number done and the total.

    Returns
    -------
    list
        The result of each run.

    Raises
    ------
    DesignError
        If `runs` is out of range or the seed is negative. An error in a run is raised too.
    """
    check_seed(seed)
    if not 1 <= runs <= MOST_RUNS:
        raise DesignError(f"A Monte Carlo study can have from 1 to {MOST_RUNS:,} runs, not {runs}.")
    seeds = np.random.SeedSequence(seed).generate_state(runs, np.uint64).tolist()
    return _gather(run, [(case, own_seed) for own_seed in seeds], executor, progress)


def check_seed(seed: int) -> None:
    if seed < 0:
        raise DesignError(f"A seed cannot be negative ({seed}).")


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _gather(
    run: Callable[..., T],
    jobs: Sequence[tuple[Any, int]],
    executor: Executor | None,
    progress: Callable[[int, int], None] | None,
) -> list[T]:
    # Threads will do, since the model's kernel releases the GIL. Unlike processes they need no main guard.
    with nullcontext(executor) if executor else ThreadPoolExecutor(_cores()) as pool:
        futures = [pool.submit(run, case, seed=seed) for case, seed in jobs]
        try:
            for done, future in enumerate(as_completed(futures), start=1):
                if future.exception():
                    break
                if progress:
                    progress(done, len(futures))
            # In order, so that of several errors the same one is raised each time.
            return [future.result() for future in futures]
        finally:
            for future in futures:
                future.cancel()
