"""What an experiment is."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import ClassVar, Generic, TypeVar

import numpy as np

from hil.bench.benchfile import Bench
from hil.bench.errors import BenchError
from hil.bench.results import Result
from hil.bench.rig import Rig
from hil.bench.takes import Take
from hil.bench.target import Target
from hil.common.arrays import Floats
from hil.timing import Mask, MaskResult, Quantity, Record, judge, load_mask, low_pass
from hil.timing.masks.verdicts import limits_for
from instruments import GeneratorLimits

R = TypeVar("R", bound=Result)

MOST_READINGS = 20_000_000
"""In one capture, which is judged in memory."""


def filtered(record: Record, corner_hz: float | None) -> Record:
    return low_pass(record, corner_hz) if corner_hz and corner_hz * record.tau0_s < 0.4 else record


def running_mean(values: Floats, count: int) -> Floats:
    """The mean of each `count` neighbours, so `count - 1` fewer values."""
    sums = np.cumsum(np.append(0, values - values[0]))
    return (sums[count:] - sums[:-count]) / count + values[0]


@dataclass(frozen=True)
class Plan:
    rate_hz: Fraction
    duration_s: float
    """On a real bench, once the loop is locked."""
    run: Callable[[Rig], list[Take]]
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Experiment(ABC, Generic[R]):
    """An experiment's settings. Give it to `measure`."""

    masks: Sequence[str] = ()
    """Built-in masks' names, or paths of mask files."""

    result_type: ClassVar[type[Result]]
    _quantities: ClassVar[tuple[Quantity, ...]] = ()
    _linear: ClassVar[bool] = False
    """Whether its prediction is that of a linear loop."""

    @property
    def name(self) -> str:
        return self.result_type.experiment

    @abstractmethod
    def _plan(self, target: Target, bench: Bench) -> Plan:
        """Decide what to measure, or refuse with the reason. No instrument is open yet."""

    @abstractmethod
    def _judge(self, target: Target, takes: list[Take]) -> R:
        """Judge from the takes alone, so that it can be done again offline."""

    @cached_property
    def _masks(self) -> list[Mask]:
        if self.masks and not self._quantities:
            raise BenchError(f"No mask applies to the {self.name} experiment. Leave it out.")
        names = [self.masks] if isinstance(self.masks, str) else self.masks
        masks = [load_mask(name, purpose=self.name) for name in dict.fromkeys(map(str, names))]
        for mask in masks:
            limits_for(mask, self._quantities, f"the {self.name} experiment")
        return masks

    def _against_masks(self, record: Record, *, filter_hz: float | None = None) -> tuple[MaskResult, ...]:
        """Judge a record through each mask's own filter, or else this one, where its rate allows."""
        results = []
        for mask in self._masks:
            limits = tuple(limit for limit in mask.limits if limit.quantity in self._quantities)
            results.append(judge(filtered(record, mask.filter_hz or filter_hz), replace(mask, limits=limits)))
        return tuple(results)

    def _longest_corner_s(self, *quantities: Quantity) -> float:
        limits = (mask.limit(quantity) for mask in self._masks for quantity in quantities)
        return max((corner for limit in limits if limit for corner in limit.corners), default=0.0)

    def _generator(self, bench: Bench) -> GeneratorLimits:
        if not bench.generator:
            raise BenchError(
                f"The {self.name} experiment needs a generator. Add [generator] to {bench.name}."
            )
        if not bench.board:
            raise BenchError(
                f'{bench.name} has no [board]. Add it, with the serial port or with model = "external".'
            )
        return bench.generator.limits

    def _require_linear(self, target: Target) -> None:
        if self._linear and target.design.settings.loop.detector == "bang-bang":
            raise BenchError(
                f"A bang-bang detector's gain depends on the jitter, so {target.design.name} has no one "
                f"response for the {self.name} experiment to judge. Use wander, or another detector."
            )

    def _require_registers(self, target: Target, why: str) -> None:
        if target.external:
            raise BenchError(
                f"The {self.name} experiment needs a pllbench board, {why}. "
                "An external PLL can take transfer, step, wander and holdover."
            )

    def _require_room(self, seconds: float, rate_hz: Fraction, *, remedy: str = "") -> None:
        if seconds * rate_hz > MOST_READINGS:
            raise BenchError(
                f"{seconds:.4g} s at {float(rate_hz):g} readings a second is over the limit of "
                f"{MOST_READINGS:,} in one capture. "
                + (remedy or f"Keep --seconds under {MOST_READINGS / float(rate_hz):.3g}.")
            )
