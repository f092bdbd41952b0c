"""The wrong devices and the random designs of `wander`, `holdover` and `switch`."""

from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from hil.bench import Board, Holdover, Result, Switch, VirtualBench, Wander, measure
from hil.fixed import Design
from rtl import Status

from .designs import Tables, log_uniform, pick, preset, random_design
from .trials import Ladder

_WITH_INTEGRATOR = ("type2", "type2-pole", "type3")
_NOISES = ("adev_1s", "adev_floor", "adev_walk_1s", "jitter_s")


def _with_oscillator(design: Design, **keys: float) -> Design:
    noise = design.tables.get("noise", {})
    return design.changed(noise={"oscillator": {**noise.get("oscillator", {}), **keys}})


def noisier(design: Design, factor: float) -> Design:
    stated = design.tables["noise"]["oscillator"]
    return _with_oscillator(design, **{key: factor * stated[key] for key in _NOISES if key in stated})


def with_allan_deviation(design: Design, adev_1s: float) -> Design:
    return _with_oscillator(design, adev_1s=adev_1s)


def drifting(design: Design, ppm_per_day: float) -> Design:
    return _with_oscillator(design, drift_ppm_per_day=ppm_per_day)


def off_frequency(design: Design, ppm: float) -> Design:
    ratio = 1 + Fraction(1, int(1e6 / ppm))
    return design.changed(clock={"output_hz": str(design.hardware.output_hz * ratio)})


def slewing_at(design: Design, ppm: float) -> Design:
    return design.changed(holdover={"recovery": "slew", "phase_slope_limit_ppm": ppm})


def never_returning(design: Design, size: float) -> Design:
    keys = {"recovery": "build-out", "phase_slope_limit_ppm": None, "jump_beyond_s": None}
    return design.changed(holdover=keys)


def other_priority(design: Design, size: float) -> Design:
    return design.changed(references={"revertive": not design.config.inputs.revertive})


@dataclass(frozen=True)
class _Hit:
    """A device that no design describes: its phase moves by so much when it takes the second reference."""

    size_s: float


class _HitLadder(Ladder):
    """Makes the hit from outside, through the phase-offset register."""

    def run(self, seed: int, device: Any = None) -> Result:
        if not isinstance(device, _Hit):
            return super().run(seed, device)
        with VirtualBench(self.design, seed=seed) as virtual:
            assert virtual.bench.board and virtual.bench.board.resource
            with Board(virtual.bench.board.resource, self.design) as board:

                def hit(done: int, total: int) -> None:
                    second = bool(board.status() & Status.SECOND_SELECTED)
                    if second != bool(board.phase_offset_s()):
                        board.set_phase_offset(second * device.size_s * (-1) ** seed)

                return measure(self.experiment, self.design, bench=virtual.bench, progress=hit)


def hitting(design: Design, size_s: float) -> Any:
    return _Hit(size_s)


# A reference of 1 kHz leaves the preset's loop and noise as they are, at an eighth of the cost.
_SYNCE, _GPSDO = preset("synce", clock={"reference_hz": 1000, "output_hz": 1000}), preset("gpsdo")
_IN_HOLDOVER = {"drift": drifting, "noise": noisier, "slope": slewing_at}
_NOISELESS = {"allan deviation": with_allan_deviation, "output frequency": off_frequency}

LADDERS = [
    Ladder(Wander(), _SYNCE, {"noise": noisier, "output frequency": off_frequency}, each_seed=True),
    Ladder(Wander(), _GPSDO, {"noise": noisier}),
    Ladder(Wander(), preset("type2"), _NOISELESS, external=True),
    Ladder(Holdover(), _SYNCE, _IN_HOLDOVER),
    Ladder(Holdover(), _GPSDO, _IN_HOLDOVER | {"recovery": never_returning}),
    _HitLadder(Switch(), _SYNCE, {"hit": hitting, "priority": other_priority}),
]


def _add_noise(tables: Tables, random: np.random.Generator) -> None:
    """Half of the references jitter, by up to two system clocks, and half of the oscillators wander."""
    noise: Tables = {}
    if random.random() < 0.5:
        noise["reference"] = {"jitter_s": log_uniform(random, 0.02, 2) / tables["clock"]["system_hz"]}
    if random.random() < 0.5:
        adev = log_uniform(random, 1e-12, 1e-9)
        drift = pick(random, (-1, 1)) * log_uniform(random, 1e-4, 0.1)
        noise["oscillator"] = {"adev_1s": adev, "adev_floor": adev, "drift_ppm_per_day": drift}
    tables["noise"] = noise


def _add_holdover(tables: Tables, random: np.random.Generator) -> None:
    _add_noise(tables, random)
    slewing = {"recovery": "slew", "phase_slope_limit_ppm": log_uniform(random, 0.01, 10)}
    tables["holdover"] = pick(random, ({}, {"recovery": "build-out"}, slewing))
    if random.random() < 0.5:
        tables["references"] = {"count": pick(random, (1, 2))}


def _add_second_reference(tables: Tables, random: np.random.Generator) -> None:
    _add_noise(tables, random)
    tables["references"] = {"preferred": pick(random, (1, 2)), "revertive": pick(random, (True, False))}
    if random.random() < 0.5:
        tables["holdover"] = {}


RANDOM_DESIGNS = {
    "wander": partial(random_design, features=_add_noise),
    "holdover": partial(random_design, kinds=_WITH_INTEGRATOR, features=_add_holdover),
    "switch": partial(random_design, kinds=_WITH_INTEGRATOR, features=_add_second_reference),
}

TOO_SHORT = {
    "wander": (Wander(seconds=0.001), RANDOM_DESIGNS["wander"]),
    "holdover": (Holdover(seconds=5, masks=["g8262-opt1"]), lambda seed: _SYNCE),
    "switch": (Switch(seconds=1, masks=["g8262-opt1"]), lambda seed: _SYNCE),
}
"""Runs that must be inconclusive, and their designs by seed. The defaults hardly ever need advice."""
