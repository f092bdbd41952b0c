"""The reference's and the oscillator's own noise, as the loop samples it."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from hil.common.arrays import Floats
from hil.common.units import with_unit
from hil.fixed.budget.grid import Grid
from hil.fixed.design import Design
from hil.fixed.model.sources import Source
from hil.timing import Record, spectrum


@dataclass(frozen=True, eq=False)
class Input:
    power: Floats
    offset: float
    """The mean fractional frequency, a capture's included."""
    notes: tuple[str, ...]


def read_input(design: Design, which: Literal["reference", "oscillator"], grid: Grid) -> Input:
    source = Source.of(design, which)
    clock, offset = source.clock, source.offset_ppm * 1e-6
    if which == "reference":  # a divider keeps each edge's jitter, in a narrower band
        clock = replace(clock, white_phase=clock.white_phase * design.config.inputs.divider)
    power = clock.density_s2_per_hz(grid.hz, tau0_s=grid.tau0_s) * grid.width_hz
    if not (capture := source.capture):
        return Input(power, offset, ())
    captured, first_hz = _captured(capture, grid)
    ends = np.flatnonzero(~np.isnan(capture.time_error_s))[[0, -1]]
    offset += float(np.diff(capture.time_error_s[ends])[0] / np.diff(ends)[0]) / capture.tau0_s
    note = f"The {which}'s capture is extrapolated below {with_unit(first_hz, 'Hz')}."
    if capture.tau0_s > 1.001 * grid.tau0_s:
        note += f" It misses any jitter above {with_unit(0.5 / capture.tau0_s, 'Hz')}: give that as jitter_s."
    return Input(power + captured, offset, (note,))


def _captured(capture: Record, grid: Grid) -> tuple[Floats, float]:
    """A capture's power in each bin, and the lowest frequency that it shows."""
    measured = spectrum(capture).smoothed(20)
    hz, density, first_hz = measured.frequency_hz, measured.density_s2_per_hz, float(measured.edges_hz[0])
    power = grid.take(measured.edges_hz, density * np.diff(measured.edges_hz))

    # The lowest decade's power law goes on below it, between white phase and random-walk frequency.
    low = (hz < 10 * hz[0]) & (density > 0)
    if np.count_nonzero(low) > 1:
        slope = np.clip(np.polyfit(np.log(hz[low]), np.log(density[low]), 1)[0], -4, 0)
        level = np.mean(density[low] / (hz[low] / first_hz) ** slope)
        power += level * (grid.hz / first_hz) ** slope * grid.width_hz * (1 - grid.share_above(first_hz))

    if capture.tau0_s > grid.tau0_s and not math.isclose(capture.tau0_s, grid.tau0_s):
        # The model joins the readings by straight lines, which droop and leave images.
        cycles = grid.hz * capture.tau0_s
        images = np.interp(np.abs(cycles - np.rint(cycles)) / capture.tau0_s, hz, density) * grid.width_hz
        droop = np.sinc(cycles) / np.sinc(grid.hz * grid.tau0_s)
        power = np.where(cycles < 0.5, power, images) * droop**4
    return power, first_hz
