"""Averages of readings."""

import numpy as np

from hil.common.arrays import Floats
from hil.timing import Record, low_pass

ITU_FILTER_HZ = 10.0
"""The corner of the low-pass filter through which the ITU-T recommendations measure wander."""
_HIGHEST = 0.4  # a filter's corner, as a share of the rate of the readings; it must stay below a half


def filtered(record: Record, corner_hz: float | None) -> Record:
    """The record through a low-pass filter, or as it is if the corner is too near half its rate."""
    return low_pass(record, corner_hz) if corner_hz and corner_hz * record.tau0_s < _HIGHEST else record


def filter_gain(frequency_hz: Floats, corner_hz: float, tau0_s: float) -> Floats:
    """The magnitude of the response of `filtered`."""
    if corner_hz * tau0_s >= _HIGHEST:
        return np.ones_like(frequency_hz)
    return 1 / np.hypot(1, np.sin(np.pi * frequency_hz * tau0_s) / np.sin(np.pi * corner_hz * tau0_s))


def running_mean(values: Floats, count: int) -> Floats:
    """The mean of each `count` neighbours, which gives `count - 1` fewer values."""
    sums = np.cumsum(np.append(0, values - values[0]))
    return (sums[count:] - sums[:-count]) / count + values[0]
