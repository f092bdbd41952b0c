"""From readings of frequency or period to time error."""

import math

import numpy as np

from hil.common.arrays import Floats
from hil.timing.errors import TimingError
from hil.timing.reading.readings import Readings
from hil.timing.reading.source import MAX_READINGS
from hil.timing.reading.timebase import NOMINAL_TOLERANCE, nominal
from hil.timing.record import bridged, runs

# Telecom, Ethernet, GPS, serial-port, audio and video clocks, each standing for its octaves too. A rounder
# number lies within a crystal's tolerance of many: 622.1 MHz is 32 ppm from 622.08 MHz.
_STANDARD_HZ = (
    1.544e6, 2.048e6, 8.448e6, 19.44e6, 34.368e6, 44.736e6, 139.264e6, 30.72e6, 156.25e6, 161.1328125e6,
    10.23e6, 1575.42e6, 1.8432e6, 11.0592e6, 11.2896e6, 12.288e6, 315e6 / 88, 74.25e6, 74.25e6 / 1.001,
)  # fmt: skip


def typical(values: Floats, what: str) -> float:
    known = values[~np.isnan(values)]
    if not len(known) or not (middle := float(np.median(known))) > 1e-30:
        raise TimingError(f"does not hold {what}: the values are not above zero. Check --kind and --unit.")
    return middle


def _assumed_nominal_hz(typical_hz: float, notes: list[str]) -> float:
    """The nearest round or standard frequency."""
    choices = [nominal(typical_hz, NOMINAL_TOLERANCE)]
    if typical_hz > 1e6 and float(f"{choices[0]:.2e}") != choices[0]:
        octaves = (hz * 2.0 ** round(math.log2(typical_hz / hz)) for hz in _STANDARD_HZ)
        choices = [hz for hz in octaves if abs(hz / typical_hz - 1) < NOMINAL_TOLERANCE] or choices
    nominal_hz = min(choices, key=lambda hz: abs(hz - typical_hz))
    notes.append(f"Assumed: the nominal frequency is {nominal_hz:.12g} Hz; --nominal sets it.")
    return nominal_hz


def from_hertz(readings: Readings, nominal_hz: float | None) -> Floats:
    """Fractional frequency from readings in Hz, or from their offsets."""
    values = readings.values
    if nominal_hz and np.nanmax(np.abs(values), initial=0) < 0.01 * nominal_hz:
        readings.notes.append(f"Assumed: the values are offsets from {nominal_hz:.12g} Hz.")
        return values / nominal_hz
    if not nominal_hz and (readings.are_offsets or (values < 0).any()):
        raise TimingError(
            "holds frequency offsets in Hz. Give the frequency they are offsets from with --nominal."
        )
    typical_hz = typical(values, "frequencies")
    nominal_hz = nominal_hz or _assumed_nominal_hz(typical_hz, readings.notes)
    return np.where(values > 0, values - nominal_hz, np.nan) / nominal_hz  # a counter shows 0 for no signal


def from_periods(readings: Readings, nominal_hz: float | None) -> Floats:
    """Fractional frequency from periods in seconds."""
    values = readings.values
    typical_hz = 1 / typical(values, "periods")
    nominal_hz = nominal_hz or _assumed_nominal_hz(typical_hz, readings.notes)
    # A period that spans missed edges is a multiple of the nominal one, and stands for so many readings.
    cycles = np.nan_to_num(np.rint(values * nominal_hz), nan=1)
    if not (cycles == 1).all():
        if not np.median(cycles) == 1 or np.abs(cycles).sum() > min(100 * len(cycles), MAX_READINGS):
            raise TimingError(f"holds periods that do not fit {nominal_hz:g} Hz. Check --nominal and --unit.")
        values = np.repeat(np.where(cycles == 1, values, np.nan), np.maximum(cycles, 1).astype(np.int64))
    return (1 / nominal_hz - values) * nominal_hz


def integrated(readings: Readings, fractional: Floats, tau0_s: float) -> Floats:
    """Sum frequency into phase. A missed reading loses the phase across it, so a break follows it."""
    gaps = np.isnan(fractional)
    phase = np.zeros(len(fractional) + 1)
    # A plain running sum of a large mean would round away the noise, so the mean goes back in afterwards.
    mean = float(np.mean(fractional, where=~gaps)) if not gaps.all() else 0.0
    np.cumsum(bridged(fractional) - mean, out=phase[1:])
    phase += mean * np.arange(len(phase))
    phase *= tau0_s
    phase[1:-1][gaps[1:] & gaps[:-1]] = np.nan
    readings.breaks = (*readings.breaks, *runs(gaps)[1].tolist())
    readings.from_frequency = True
    readings.notes.append(
        "The readings are summed into time error, from zero. That is the true phase only if the counter has "
        "no dead time between them."
    )
    return phase
