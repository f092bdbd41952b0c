"""The jitter transfer H, and the error function 1 - H."""

import math
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, TypeVar

import numpy as np

from hil.bench.benchfile import Bench
from hil.bench.errors import BenchError, require_range
from hil.bench.experiments.base import Experiment, Plan
from hil.bench.experiments.fitting import Fit, fit_transfer
from hil.bench.experiments.sweep import FEWEST_READINGS, Sweep, check_sweep, plan_sweep
from hil.bench.experiments.tones import fit_pair
from hil.bench.experiments.transfer_points import (
    DB_PER_NEPER,
    FLOOR,
    TransferPoint,
    causes_of,
    check_of,
    claim_of,
    point_of,
)
from hil.bench.results import Result
from hil.bench.rig import Rig
from hil.bench.takes import ASTRAY, OUTPUT, Take
from hil.bench.target import Target
from hil.common.units import with_unit
from hil.timing import Quantity, judge_transfer
from rtl.host.registers import Status

_TOLERANCE_DB, _EXTERNAL_TOLERANCE_DB = 0.05, 0.25
_AIM = 12  # the tolerance over the standard uncertainty that is planned for
_AMPLE = 2000  # times the noise: a larger tone would gain nothing


@dataclass(frozen=True, eq=False, kw_only=True)
class TransferResult(Result):
    experiment: ClassVar[str] = "transfer"
    points: tuple[TransferPoint, ...] = ()
    fit: Fit | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class ErrorFunctionResult(TransferResult):
    experiment: ClassVar[str] = "error"


T = TypeVar("T", bound=TransferResult)


@dataclass(frozen=True, kw_only=True)
class _Response(Experiment[T]):
    range_hz: tuple[float, float] | None = None
    """By default from a thirtieth of the bandwidth to thirty times it."""
    points_per_decade: float = 6
    amplitude_s: float | None = None
    """The input's peak time error. By default each tone is sized to keep the loop linear."""
    tolerance_db: float | None = None
    """By default 0.05, or 0.25 for an external PLL. The phase may be off by 10 degrees for each dB."""

    _linear = True

    def __post_init__(self) -> None:
        check_sweep(self.range_hz, self.points_per_decade)
        require_range("The amplitude in seconds", self.amplitude_s, 1e-12, 1e3)
        require_range("The tolerance in dB", self.tolerance_db, 1e-4, 6)

    @staticmethod
    def _response(transfer: complex) -> complex:
        return transfer

    def _tolerance_db(self, target: Target) -> float:
        return self.tolerance_db or (_EXTERNAL_TOLERANCE_DB if target.external else _TOLERANCE_DB)

    def _plan(self, target: Target, bench: Bench) -> Plan:
        sweep = plan_sweep(
            target,
            bench,
            self._generator(bench),
            range_hz=self.range_hz,
            per_decade=self.points_per_decade,
            response=lambda hz: np.vectorize(self._response)(target.transfer(hz)),
        )
        tones = [(hz, *self._size(sweep, hz)) for hz in sweep.frequencies_hz]
        self._require_room(4 / tones[0][0], sweep.rate_hz, remedy="Give a --range that starts higher.")

        def run(rig: Rig) -> list[Take]:
            return [self._take(rig, sweep, f"tone-{n:02}", *tone) for n, tone in enumerate(tones, start=1)]

        duration_s = sum(sweep.duration_s(hz, readings) for hz, _, readings in tones)
        return Plan(sweep.rate_hz, duration_s, run, sweep.notes)

    def _aim(self, target: Target, frequency_hz: float) -> float:
        """The standard uncertainty to plan for, as a share of the input."""
        gain = abs(self._response(complex(target.transfer(frequency_hz))))
        return max(gain, FLOOR) * self._tolerance_db(target) / DB_PER_NEPER / _AIM

    def _size(self, sweep: Sweep, frequency_hz: float) -> tuple[float, int]:
        """A tone's amplitude, and how many readings bring its uncertainty well inside the tolerance."""
        target, least_s, most_s = (
            sweep.target,
            sweep.least_s(frequency_hz),
            sweep.largest_made_s(frequency_hz),
        )
        gain = abs(self._response(complex(target.transfer(frequency_hz))))
        wanted_s = max(_AMPLE * target.noise_s / gain, 0.002 / float(target.reference_hz), least_s)
        wanted_s = math.inf if target.external else wanted_s  # its noise is unknown
        amplitude_s = self.amplitude_s or min(wanted_s, sweep.largest_linear_s(frequency_hz))
        if not least_s <= amplitude_s <= most_s:
            raise BenchError(
                f"At {with_unit(frequency_hz, 'Hz')} the tone is to be {with_unit(amplitude_s, 's')}, and "
                f"the generator makes from {with_unit(least_s, 's')} to {with_unit(most_s, 's')}. "
                "Give another --range or --amplitude."
            )
        fewest = min(sweep.most_readings // 200, math.ceil(5 * sweep.rate_hz / target.bandwidth_hz))
        if amplitude_s * gain < _AMPLE * target.noise_s / 4:  # the clock's steps make spurs, to be told apart
            fewest *= 4
        needed = math.ceil(2 * (target.noise_s / amplitude_s / self._aim(target, frequency_hz)) ** 2)
        return amplitude_s, min(max(needed, fewest, FEWEST_READINGS), sweep.most_readings)

    def _take(
        self, rig: Rig, sweep: Sweep, name: str, frequency_hz: float, amplitude_s: float, readings: int
    ) -> Take:
        """Record a tone, and record it for longer if the output proves much noisier than planned."""

        def take(name: str, readings: int) -> Take:
            procedure = partial(
                sweep.record, rig, frequency_hz=frequency_hz, amplitude_s=amplitude_s, readings=readings
            )
            return rig.take(name, procedure, spoilt=lambda take: bool(take.span(OUTPUT).seen & ASTRAY))

        first = take(name, readings)
        output = first.span(OUTPUT)
        excess = (
            fit_pair(rig.target, first).output.sigma_s / amplitude_s / self._aim(rig.target, frequency_hz)
        )
        taken = output.stop - output.start
        if excess > 2 and 4 * taken <= sweep.most_readings and not output.seen & (ASTRAY | Status.SATURATED):
            return take(f"{name}-longer", min(math.ceil(taken * min(excess, 8) ** 2), sweep.most_readings))
        return first

    def _judge(self, target: Target, takes: list[Take]) -> T:
        pairs = [fit_pair(target, take) for take in takes]
        frequency_hz = np.array([pair.frequency_hz for pair in pairs])
        with np.errstate(all="ignore"):
            measured = np.array([p.output.phasor for p in pairs]) / np.array([p.input.phasor for p in pairs])
        expected = np.array(
            [target.transfer(p.frequency_hz, after_edge_s=p.after_edge_s or 0.0) for p in pairs]
        )
        points = tuple(
            map(
                partial(point_of, target, self._response, self._tolerance_db(target)),
                pairs,
                measured.tolist(),
                expected.tolist(),
            )
        )
        known = np.isfinite(measured)
        scale = np.array([max(abs(self._response(gain)), FLOOR) for gain in expected.tolist()])
        fit = fit_transfer(
            target,
            frequency_hz[known],
            measured[known],
            expected[known],
            scale[known],
            phased=not target.external,
        )
        masks = tuple(
            judge_transfer(
                mask,
                frequency_hz,
                [point.gain_db for point in points],
                uncertainty_db=[point.uncertainty_db for point in points],
                bandwidth_hz=fit.bandwidth_hz if fit else None,
                bandwidth_uncertainty_hz=fit.bandwidth_uncertainty_hz if fit else 0.0,
            )
            for mask in self._masks
        )
        return self.result_type(  # type: ignore[return-value, call-arg]
            design=target.design,
            checks=tuple(map(check_of, points)),
            masks=masks,
            causes=causes_of(target, takes, pairs, points, fit),
            claim=claim_of(target, points),
            points=points,
            fit=fit,
        )


@dataclass(frozen=True, kw_only=True)
class Transfer(_Response[TransferResult]):
    """Sweep sinusoidal jitter, and judge the output's gain and phase against the design's."""

    result_type = TransferResult
    _quantities = (Quantity.GAIN, Quantity.MIN_BANDWIDTH, Quantity.MAX_BANDWIDTH)


@dataclass(frozen=True, kw_only=True)
class ErrorFunction(_Response[ErrorFunctionResult]):
    """Sweep sinusoidal jitter, and judge what the output fails to follow: 1 - H."""

    result_type = ErrorFunctionResult

    @staticmethod
    def _response(transfer: complex) -> complex:
        return 1 - transfer

    def _plan(self, target: Target, bench: Bench) -> Plan:
        self._require_registers(target, "whose bypass gives the input's phase")
        return super()._plan(target, bench)
