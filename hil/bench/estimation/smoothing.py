"""Averages of readings."""

import numpy as np

from hil.common.arrays import Floats
from hil.timing import Record, low_pass

ITU_FILTER_HZ = 10.0
"""The corner of the low-pass filter through which the ITU-T recommendations measure wander."""


def filtered(record: Record, corner_hz: float | None) -> Record:
    """The record through a low-pass filter, or as it is if the corner is too near half its rate."""
    return low_pass(record, corner_hz) if corner_hz and corner_hz * record.tau0_s < 0.4 else record


def running_mean(values: Floats, count: int) -> Floats:
    """The mean of each `count` neighbours, which gives `count - 1` fewer values."""
    sums = np.cumsum(np.append(0, values - values[0]))
    return (sums[count:] - sums[:-count]) / count + values[0]
