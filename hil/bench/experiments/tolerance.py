"""Jitter tolerance: the largest tone at which the phase error stays inside the eye and lock holds."""

import math
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import ClassVar

import numpy as np

from hil.bench.benchfile import Bench
from hil.bench.errors import BenchError, require_range
from hil.bench.experiments.base import Experiment, Plan
from hil.bench.experiments.sweep import Sweep, check_sweep, plan_sweep
from hil.bench.experiments.tolerance_points import (
    BRACKET,
    TolerancePoint,
    Trial,
    against_mask,
    causes_of,
    check_of,
    expected_range_s,
    point_of,
    release_error_s,
)
from hil.bench.recorder import Recorder
from hil.bench.results import Result
from hil.bench.rig import Rig
from hil.bench.takes import ASTRAY, Take
from hil.bench.target import Target
from hil.common.units import listed, with_unit
from hil.timing import Quantity, Verdict
from rtl.host.registers import Status

_MOST_TRIALS = 14
_READINGS = 200  # enough to land near a crest
_PERIODS = 2  # of the bandwidth: in less, a tone cannot be told from the loop's own decaying modes
_GATES = 6  # that the frequency monitor is given to object in
_BEYOND_MASK = 1.1
_GENERATOR, _COUNTER, _MASK = _CEILINGS = "the generator's range", "the counter's rate", "the mask"


@dataclass(frozen=True, eq=False, kw_only=True)
class ToleranceResult(Result):
    experiment: ClassVar[str] = "tolerance"
    eye_s: float = math.nan
    points: tuple[TolerancePoint, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Tolerance(Experiment[ToleranceResult]):
    """Search, at each frequency, for the amplitude at which the eye closes or lock is lost."""

    range_hz: tuple[float, float] | None = None
    points_per_decade: float = 2
    eye_s: float | None = None
    """The peak phase error: by default half of what loses lock, or less if the counter cannot follow."""

    result_type = ToleranceResult
    _quantities = (Quantity.TOLERANCE,)
    _linear = True

    def __post_init__(self) -> None:
        check_sweep(self.range_hz, self.points_per_decade)
        require_range("The eye opening in seconds", self.eye_s, 1e-12, 1e3)

    def _eye_s(self, sweep: Sweep) -> float:
        target, release_s = sweep.target, release_error_s(sweep.target)
        if self.eye_s:
            return min(self.eye_s, release_s)
        seen_s = min(sweep.largest_seen_s(hz) * abs(1 - target.transfer(hz)) for hz in sweep.frequencies_hz)
        return min(release_s / 2, target.period_s / 4, max(0.7 * float(seen_s), 100 * target.noise_s))

    def _plan(self, target: Target, bench: Bench) -> Plan:
        limits = self._generator(bench)
        self._require_registers(target, "whose bypass gives the input's phase")
        sweep = plan_sweep(target, bench, limits, range_hz=self.range_hz, per_decade=self.points_per_decade)
        if (eye_s := self._eye_s(sweep)) < 4 * target.noise_s * math.sqrt(12):
            raise BenchError(
                f"An eye of {with_unit(eye_s, 's')} is too near the output's own jitter. "
                f"Give --eye of at least {4.1 * target.noise_s * math.sqrt(12):.2g}."
            )
        seconds = max(_GATES * target.gate_s, _PERIODS / target.bandwidth_hz)
        readings = max(_READINGS, math.ceil(seconds * sweep.rate_hz))
        corners = {} if self.range_hz else self._slower_corners(sweep)
        tones = corners | dict.fromkeys(sweep.frequencies_hz, math.inf)
        self._require_room(4 / min(tones), sweep.rate_hz, remedy="Give a --range that starts higher.")

        def run(rig: Rig) -> list[Take]:
            search = partial(_search, rig, sweep, eye_s, 1e-6 * rig.offset_ppm(), readings)
            return [take for n, tone in enumerate(tones.items(), 1) for take in search(f"tone-{n:02}", *tone)]

        trials = 8 if target.gate_s and not sweep.by_register else 3
        duration_s = sum(sweep.duration_s(hz, readings) * (1 if hz in corners else trials) for hz in tones)
        return Plan(sweep.rate_hz, duration_s, run, sweep.notes)

    def _slower_corners(self, sweep: Sweep) -> dict[float, float]:
        """The masks' corners below the sweep, each with a peak amplitude that is just enough.

        A search would take many hours there, so one trial shows that the mask is met.
        """
        limits = [limit for mask in self._masks if (limit := mask.limit(Quantity.TOLERANCE))]
        slowest_hz = 0 if sweep.by_register else sweep.limits.min_modulation_hz
        return {
            hz: _BEYOND_MASK * float(np.nanmax([0, *(limit.at(hz) for limit in limits)])) / 2
            for hz in sorted({corner for limit in limits for corner in limit.corners})
            if slowest_hz <= hz < sweep.frequencies_hz[0]
        }

    def _judge(self, target: Target, takes: list[Take]) -> ToleranceResult:
        eye_s = takes[0].facts["eye_s"]
        groups = groupby(takes, lambda take: take.facts["frequency_hz"])
        points = tuple(point_of(target, list(group), eye_s) for _, group in groups)
        beyond = [p for p in points if p.verdict is Verdict.INCONCLUSIVE and p.limited_by in _CEILINGS]
        notes = [
            f"At {listed(with_unit(p.frequency_hz, 'Hz') for p in these)} the limit is {limit}, and not the "
            "device. It tolerated all that could be applied, and is not judged there."
            for limit in (_GENERATOR, _COUNTER)
            if (these := [point for point in beyond if point.limited_by == limit])
        ]
        if slow := [with_unit(p.frequency_hz, "Hz") for p in beyond if p.limited_by == _MASK]:
            notes.append(f"At {listed(slow)} only a little more than the mask asks for was tried.")
        judged = [point for point in points if point not in beyond]
        return ToleranceResult(
            design=target.design,
            checks=tuple(map(check_of, judged or points)),
            masks=tuple(against_mask(mask, points) for mask in self._masks),
            causes=causes_of(points),
            notes=tuple(notes),
            claim=f"With an eye of {with_unit(eye_s, 's')}, every tone judged is as predicted.",
            eye_s=eye_s,
            points=points,
        )


def _search(
    rig: Rig, sweep: Sweep, eye_s: float, offset: float, readings: int, name: str, frequency_hz: float,
    enough_s: float,
) -> list[Take]:  # fmt: skip
    target, at_input = rig.target, not sweep.by_register
    takes: list[Take] = []
    ceiling_s, ceiling = min(
        (sweep.largest_made_s(frequency_hz), _GENERATOR),
        (sweep.largest_seen_s(frequency_hz), _COUNTER),
        (enough_s, _MASK),
    )
    ceiling_s = max(ceiling_s, sweep.least_s(frequency_hz))
    low_s, high_s = expected_range_s(target, frequency_hz, eye_s, offset=offset, at_input=at_input)
    good_s, bad_s, next_s = 0.0, math.inf, min(high_s / BRACKET**0.4, 2 * low_s or math.inf)

    def trial(recorder: Recorder, amplitude_s: float) -> None:
        recorder.note(eye_s=eye_s, offset=offset, ceiling=ceiling if amplitude_s >= ceiling_s else None)
        sweep.record(rig, recorder, frequency_hz, amplitude_s, readings)

    while len(takes) < _MOST_TRIALS and bad_s > BRACKET * good_s and good_s < ceiling_s:
        amplitude_s = min(sweep.made_s(frequency_hz, min(next_s, 2 * ceiling_s), above_s=good_s), ceiling_s)
        if not good_s < amplitude_s < bad_s:
            break
        takes.append(rig.take(f"{name}-{len(takes) + 1:02}", partial(trial, amplitude_s=amplitude_s)))
        result = Trial.of(target, takes[-1])
        good_s, bad_s = (amplitude_s, bad_s) if result.tolerated(eye_s) else (good_s, amplitude_s)
        # A linear loop's error says where the eye closes: try just short of there, then just past.
        closes_s = amplitude_s * min(eye_s / (result.error_s or math.nan), 4)
        next_s = closes_s * BRACKET ** (0.4 if good_s * BRACKET**0.6 > closes_s else -0.4)
        if result.seen & (ASTRAY | Status.SATURATED) or not good_s < next_s < bad_s:
            next_s = 2 * good_s if bad_s == math.inf else math.sqrt(good_s * bad_s) or bad_s / 2
    return takes
