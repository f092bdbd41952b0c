"""What an experiment is."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any, ClassVar, Generic, TypeVar

from hil.bench.acquisition import Acquisition
from hil.bench.benchfile import Bench
from hil.bench.dut import Dut
from hil.bench.errors import BenchError
from hil.bench.estimation.smoothing import filtered
from hil.bench.results import Result, as_options
from hil.bench.session import BenchSession
from hil.timing import Mask, MaskResult, Quantity, Record, judge, load_mask
from hil.timing.masks.verdicts import limits_for

R = TypeVar("R", bound=Result)

MOST_READINGS = 20_000_000
"""The limit for one acquisition, since it is judged in memory."""


class AdvisedRefusal(BenchError):
    """A run that could not decide is refused before it begins, with the settings that would let it."""

    def __init__(self, reason: str, advice: Mapping[str, Any]) -> None:
        super().__init__(f"{reason} Run it {as_options(advice)}.")
        self.advice = advice


@dataclass(frozen=True)
class ExperimentPlan:
    """What an experiment will do, decided before any instrument is opened.

    Attributes
    ----------
    rate_hz
        The rate of the readings, from `start_rate`.
    duration_s
        About how long `run` takes on a real bench. It serves the forecast and the progress bar.
    run
        Is called once, with the signals on and the loop locked. It makes acquisitions with
        `BenchSession.acquire`, and returns those that are to be judged.
    notes
        Sentences for the result's notes, such as that a sweep had to be shortened.
    prelude
        Is called before `run`, while the bench has not yet written a board's priority of references. It may
        leave the start signal at any rate. Its acquisitions come first among those that are judged.
    """

    rate_hz: Fraction
    duration_s: float
    run: Callable[[BenchSession], list[Acquisition]]
    notes: tuple[str, ...] = ()
    prelude: Callable[[BenchSession], list[Acquisition]] | None = None


@dataclass(frozen=True, kw_only=True)
class Experiment(ABC, Generic[R]):
    """An experiment and its settings. Give it to `measure`.

    To write one, derive a frozen, keyword-only dataclass, set `result_type`, and provide `plan` and `judge`.
    Its fields are its settings. They are stored with the run, so they must be values that JSON can hold.

    Parameters
    ----------
    masks
        Names of built-in masks, or paths of mask files, to judge against as well.

    Attributes
    ----------
    result_type
        The subclass of `Result` that `judge` returns. Its `experiment` names the experiment.
    mask_quantities
        The limits in a mask that the experiment can judge. By default there are none, and a mask is refused.
    assumes_linear_loop
        Whether its prediction is that of a linear loop. If so, a bang-bang detector is refused.
    """

    masks: Sequence[str] = ()

    result_type: ClassVar[type[Result]]
    mask_quantities: ClassVar[tuple[Quantity, ...]] = ()
    assumes_linear_loop: ClassVar[bool] = False

    @property
    def name(self) -> str:
        """The name that reports and run.json give the experiment."""
        return self.result_type.experiment

    @abstractmethod
    def plan(self, dut: Dut, bench: Bench) -> ExperimentPlan:
        """Decide what to measure. No instrument is open yet.

        Parameters
        ----------
        dut
            What the design predicts, and how hard the device may be driven.
        bench
            Which instruments there are, and their declared limits.

        Returns
        -------
        ExperimentPlan
            The rate of the readings, the time needed, and the procedure.

        Raises
        ------
        BenchError
            If this bench or this design cannot take the experiment.
        """

    @abstractmethod
    def judge(self, dut: Dut, acquisitions: list[Acquisition]) -> R:
        """Give the verdict from the arguments and the settings alone, so that `compare` can repeat it.

        Parameters
        ----------
        dut
            What the design predicts.
        acquisitions
            What the plan's `run` returned, fresh or loaded from a folder.

        Returns
        -------
        Result
            Of the type `result_type`. Its `simulated` and `external`, and the run's notes, are filled in
            afterwards.

        Raises
        ------
        DutError
            If the readings show a device that cannot be judged. That becomes a failed result.
        """

    @cached_property
    def loaded_masks(self) -> list[Mask]:
        """The masks that `masks` names, each checked to limit one of the `mask_quantities`."""
        if self.masks and not self.mask_quantities:
            raise BenchError(f"No mask applies to the {self.name} experiment. Leave it out.")
        names = [self.masks] if isinstance(self.masks, str) else self.masks
        masks = [load_mask(name, purpose=self.name) for name in dict.fromkeys(map(str, names))]
        for mask in masks:
            limits_for(mask, self.mask_quantities, f"the {self.name} experiment")
        return masks

    def judge_masks(self, record: Record, *, filter_hz: float | None = None) -> tuple[MaskResult, ...]:
        """Judge a record against the `mask_quantities` of each mask.

        Parameters
        ----------
        record
            The time error, from `Acquisition.record`.
        filter_hz
            The corner of a low-pass filter, for masks that name none. A record that is too slow is not
            filtered.

        Returns
        -------
        tuple
            A result for each mask, for `Result.masks`.
        """
        results = []
        for mask in self.loaded_masks:
            limits = tuple(limit for limit in mask.limits if limit.quantity in self.mask_quantities)
            results.append(judge(filtered(record, mask.filter_hz or filter_hz), replace(mask, limits=limits)))
        return tuple(results)

    def _longest_corner_s(self, *quantities: Quantity) -> float:
        limits = (mask.limit(quantity) for mask in self.loaded_masks for quantity in quantities)
        return max((corner for limit in limits if limit for corner in limit.corners), default=0.0)

    def require_generator(self, bench: Bench) -> None:
        """Refuse a bench that cannot move the reference. Call it from `plan`.

        Parameters
        ----------
        bench
            As given to `plan`.

        Raises
        ------
        BenchError
            If the bench file has no `[generator]`, or no `[board]` to say what the generator drives.
        """
        if not bench.generator:
            raise BenchError(
                f"The {self.name} experiment needs a generator. Add [generator] to {bench.name}."
            )
        if not bench.board:
            raise BenchError(
                f'{bench.name} has no [board]. Add it, with the serial port or with model = "external".'
            )

    def _require_linear(self, dut: Dut) -> None:
        if self.assumes_linear_loop and dut.design.settings.loop.detector == "bang-bang":
            raise BenchError(
                f"A bang-bang detector's gain depends on the jitter, so {dut.design.name} has no one "
                f"response for the {self.name} experiment to judge. Use wander, or another detector."
            )

    def require_board(self, dut: Dut, why: str) -> None:
        """Refuse an external PLL. Call it from `plan`.

        Parameters
        ----------
        dut
            As given to `plan`.
        why
            The end of the message, such as "whose bypass gives the input's phase".

        Raises
        ------
        BenchError
            If the DUT is not a pllbench core.
        """
        if dut.external:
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
