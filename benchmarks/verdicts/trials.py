"""The two trials of an experiment: wrong devices that it must catch, and correct ones that it must pass."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from hil.bench import BenchError, Experiment, Result, make_bench, measure
from hil.bench.experiments.base import AdvisedRefusal
from hil.fixed import Design
from hil.timing import Verdict

from .designs import random_design

Builder = Callable[[Design, float], Design]
"""Makes a device that differs from a design by a defect of this size."""


@dataclass(frozen=True)
class Ladder:
    """An experiment, a design, and a builder of wrong devices for each kind of defect that it states."""

    experiment: Experiment[Any]
    design: Design
    rungs: Mapping[str, Builder]
    external: bool = False
    each_seed: bool = False
    """Whether what a run would catch depends on its seed, so that each seed needs its own correct run."""

    @property
    def name(self) -> str:
        return f"{self.experiment.name} of {'an external ' * self.external}{self.design.name}"

    def run(self, seed: int, device: Design | None = None) -> Result:
        bench = make_bench({"board": {"model": "external"}} if self.external else None)
        return measure(self.experiment, self.design, bench=bench, device=device, seed=seed)


@dataclass
class Tally:
    """How many runs ended in each way, and a line on each that did not end as it should."""

    counts: Counter[str] = field(default_factory=Counter)
    remarks: list[str] = field(default_factory=list)


def climb(ladder: Ladder, seeds: Iterable[int], kinds: Iterable[str] = ()) -> dict[str, Tally]:
    """Give each seed's device twice the defect that a correct device's run says that it would catch.

    The correct device must pass. It is run once, with the first seed, unless the ladder says `each_seed`.
    """
    sizes: dict[str, float] = {}
    tallies: dict[str, Tally] = {}
    for seed in seeds:
        if ladder.each_seed or not sizes:
            correct = ladder.run(seed)
            assert correct.verdict is Verdict.PASS, f"{ladder.name}: {correct.reason}"
            sizes = {defect.kind: defect.size for defect in correct.sensitivity}
        for kind in kinds or ladder.rungs:
            assert math.isfinite(sizes[kind]), f"{ladder.name} would miss any {kind}"
            size = "twice each run's own" if ladder.each_seed else f"{2 * sizes[kind]:.3g}"
            tally = tallies.setdefault(f"{kind} of {size}", Tally())
            result = ladder.run(seed, ladder.rungs[kind](ladder.design, 2 * sizes[kind]))
            tally.counts[result.verdict.value] += 1
            if result.verdict is not Verdict.FAIL:
                tally.remarks.append(f"seed {seed}: {result.verdict.value}. {result.reason}")
    return tallies


def _attempt(experiment: Experiment[Any], design: Design, seed: int) -> tuple[str, str, Mapping[str, Any]]:
    """The verdict or "refused", the reason for it, and any advice."""
    try:
        result = measure(experiment, design, seed=seed)
    except BenchError as error:
        return "refused", str(error), error.advice if isinstance(error, AdvisedRefusal) else {}
    return result.verdict.value, result.reason, result.advice


def survey(
    experiment: Experiment[Any], seeds: Iterable[int], draw: Callable[[int], Design] = random_design
) -> Tally:
    """Measure a correct device of each seed's design. Follow any advice once, even a refusal's."""
    tally = Tally()
    for seed in seeds:
        design = draw(seed)
        outcome, reason, advice = _attempt(experiment, design, seed)
        tally.counts[outcome] += 1
        if outcome != "pass":
            tally.remarks.append(f"seed {seed}: {outcome}. {reason}")
        if advice:
            outcome, reason, _ = _attempt(replace(experiment, **advice), design, seed)
            tally.counts.update({"advised": 1, "advice worked": outcome == "pass"})
            if outcome != "pass":
                tally.remarks.append(f"seed {seed}, as advised: {outcome}. {reason}")
    return tally
