"""Random legal designs with noise, and what `design` says of each beside what the model then does."""

import math
import re
import tomllib
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from hil.common.units import PPM
from hil.fixed import Design, DesignError, Simulation, Stimulus, make_design, simulate
from rtl import Status

from .designs import KINDS, log_uniform, pick, random_loop

_MOST_EDGES = 3e6  # designs that would take longer to settle are drawn again
_STRETCHES = 200  # of a drifting run, in each of which the output's frequency is measured

LOCK_TIME_TOLERANCE = 0.2
"""The quickest loops here lock in some twenty updates, and one error outside the threshold costs four."""
HOLD_IN_TOLERANCE = 0.04
"""The sum of the monitor's or the loop's lag, the readings' steps, and a stretch or two of the drift."""


def _noise(random: np.random.Generator, period_s: float) -> dict[str, Any]:
    """Offsets from an OCXO's to a poor crystal's, and jitter from none to a twentieth of a period."""
    oscillator = {"offset_ppm": pick(random, (-1, 1)) * log_uniform(random, 0.03, 200)}
    if random.random() < 0.5:
        oscillator[pick(random, ("adev_1s", "adev_floor", "adev_walk_1s"))] = log_uniform(random, 1e-12, 1e-7)
    if random.random() < 0.2:
        oscillator["drift_ppm_per_day"] = log_uniform(random, 1e-3, 10)
    reference = {"jitter_s": log_uniform(random, 1e-9, min(period_s / 20, 3e-5))}
    return {"oscillator": oscillator, "reference": reference if random.random() < 0.8 else {}}


def noisy_design(seed: int) -> Design:
    """A design that can be built, of any kind, detector and features, with or without warnings."""
    random = np.random.default_rng([seed, 2])
    kind, detector = KINDS[seed % len(KINDS)], pick(random, ("linear", "linear", "sine", "bang-bang"))
    while True:
        system_hz = pick(random, (12_000_000, 25_000_000, 48_000_000, 100_000_000))
        reference_hz, divider = pick(random, (1, 50, 1000, 8000, 44_100, 64_000)), pick(random, (1, 1, 2, 7))
        output_hz = reference_hz * Fraction(pick(random, ("1", "1", "2", "40", "1/4", "160/147", "256")))
        loop = random_loop(random, kind, log_uniform(random, 2e-4, 0.05) * reference_hz / divider)
        clock = {"system_hz": system_hz, "reference_hz": reference_hz, "output_hz": str(output_hz)}
        tables = {"clock": clock | {"divider": divider}, "loop": loop | {"detector": detector}}
        tables["noise"] = _noise(random, 1 / reference_hz)
        steering = {
            "drive": "spi",
            "oscillator_hz": system_hz,
            "span_v": 3.3,
            "dac_bits": pick(random, (12, 16)),
        }
        options = [
            (0.2, "steering", steering | {"slope_ppm_per_v": log_uniform(random, 0.3, 100)}),
            (0.15, "loop", {"frequency_limit_ppm": log_uniform(random, 1, 1000)}),
            (0.15, "lock", {"threshold_s": log_uniform(random, 3e-8, 1e-5)}),
            (0.1, "words", {"cycle_bits": int(random.integers(3, 12))}),
            (0.25, "references", {"count": 1, "tolerance_ppm": log_uniform(random, 5, 500)}),
        ]
        if kind.startswith("type") and detector == "linear":
            options += [(0.3, "fast_lock", {}), (0.3, "holdover", {})]
        for chance, name, keys in options:
            if random.random() < chance:
                tables[name] = tables.get(name, {}) | keys
        try:
            design = make_design(tables, name=f"noisy design {seed}")
        except DesignError:
            continue
        if 8 * design.realised.time_constant_s + design.hardware.waiting_s < min(
            _MOST_EDGES / reference_hz, 2e5
        ):
            return design


def remedied(design: Design) -> Design | None:
    """The design with the settings that its warnings spell out, until there are no more. None if none."""
    original = design
    for _ in range(5):
        changes: dict[str, dict[str, Any]] = {}
        text = " ".join(reversed(design.hardware.warnings))  # where two disagree, the first one wins
        for table, setting in re.findall(r'\[(\w+)\] (\w+ = (?:"[^"]*"|[-+.\de]*\d))', text):
            changes.setdefault(table, {}).update(tomllib.loads(setting))
        if not changes:
            break
        design = design.changed(**changes)
    return None if design is original else design


def hold_in_ratio(design: Design) -> float | None:
    """How far the model's locked output follows a slow drift, over the predicted hold-in range.

    None if the drift would take too long, or the design has a warning even without its noise.
    """
    design = design.changed(noise=None)
    hardware, loop = design.hardware, design.realised
    hold_in_ppm = hardware.lock_prediction.hold_in_ppm
    # The loop and the monitor lag by under 1 % of the run, and the drift leaves an integrator a small error.
    seconds = 100 * max(hardware.waiting_s, 3 * loop.time_constant_s)
    # The two ends of a stretch are read to one step each, which must be under 1 % of what it gains.
    seconds = max(seconds, _STRETCHES * 200 * hardware.output_resolution_s / (PPM * hold_in_ppm))
    lock, unit_s, gain = design.config.lock, hardware.scales.phase_s, design.continuous.error_constant
    small_s = min(lock.threshold, design.config.detector.bang or math.inf) * unit_s / 4
    if design.continuous.type == 2:
        seconds = max(seconds, PPM * hold_in_ppm / gain / small_s)
    elif design.continuous.type == 3:  # the error as the drift starts must not pass the detector's peak
        seconds = max(seconds, PPM * hold_in_ppm * loop.time_constant_s**2 / hardware.detector.peak_error_s)
    else:  # it must lock before its steady error has left the threshold
        seconds = max(seconds, 2 * PPM * hold_in_ppm * hardware.waiting_s / gain / (lock.threshold * unit_s))
    if hardware.warnings or hold_in_ppm > 2e4 or seconds > min(_MOST_EDGES / hardware.reference_hz, 1e6):
        return None
    drift = Stimulus(drift_ppm_per_s=1.3 * hold_in_ppm / seconds)
    run = simulate(design, seconds=seconds, reference=drift, keep_output=True, history_points=_STRETCHES)
    assert run.output
    time_s, locked = run.history.time_s, run.history.status & Status.LOCKED > 0
    readings = np.minimum(time_s / run.output.tau0_s, run.output.samples - 1).astype(int)
    frequency = np.diff(run.output.time_error_s[readings]) / (np.diff(readings) * run.output.tau0_s)
    return frequency[locked[1:] & locked[:-1]].max(initial=0) / (PPM * hold_in_ppm)


@dataclass(frozen=True)
class LockTrial:
    """One design, and a run of `simulate` with its defaults."""

    design: Design
    run: Simulation

    @classmethod
    def of(cls, design: Design, seed: int) -> "LockTrial":
        return cls(design, simulate(design, seed=seed))

    @property
    def fails_in_silence(self) -> bool:
        return not (self.run.locked or self.design.hardware.warnings)

    @property
    def lock_time_ratio(self) -> float | None:
        """The model's lock time over the predicted one, for a design that locks with no warning."""
        predicted_s = self.design.hardware.lock_prediction.lock_time_s
        if self.design.hardware.warnings or not (predicted_s and self.run.lock_time_s):
            return None
        return self.run.lock_time_s / predicted_s
