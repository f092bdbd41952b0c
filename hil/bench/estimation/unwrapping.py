"""Follows an output that moves by more than half its period from one reading to the next.

The counter gives the time error only modulo the output's period, and plain unwrapping takes the smallest
movement that agrees with each reading. If the course that the output takes is known roughly, it is enough to
unwrap what is left once that course is taken out. The readings themselves say which course is right: only for
that one does the rest stay still, which the coherence `mean(cos(2π rest / period))` measures.
"""

import math

import numpy as np

from hil.common.arrays import Complexes, Floats

_READINGS = 256  # a wrong tone's coherence is at most 0.3 of the right one's, and these add a scatter of 0.04
_GRID = 0.2  # of a period, so that one candidate is within 0.14 of the truth and keeps 80 % of its coherence
_FINER = 8  # the second grid is so many times finer
# Rounding alone moves an NCO's edges by up to 0.4 of a period. About a wrong course the movements take every
# size, so 6 % of them lie beyond this share of a period.
_NEAR_SLIP, _MOST_NEAR_SLIPS = 0.47, 0.005
_WIDEST = 2.0  # the search covers tones up to this many times the predicted one


def unwrapped_about(values_s: Floats, course_s: Floats, period_s: float) -> Floats:
    """The values, moved by whole periods so that they follow the course as closely as they can."""
    return course_s + np.unwrap(values_s - course_s, period=period_s)


def coherence(rest_s: Floats, period_s: float) -> Floats:
    """Along the last axis: 1 if every value is a whole number of periods, and about 0 if they are random."""
    return np.cos(math.tau / period_s * rest_s).mean(axis=-1)


def stays_on(rest_s: Floats, period_s: float) -> bool:
    """Whether what is left after unwrapping keeps clear of the half period at which unwrapping slips."""
    return bool(np.mean(abs(np.diff(rest_s)) > _NEAR_SLIP * period_s) <= _MOST_NEAR_SLIPS)


def unwrapped_tone(
    time_s: Floats, values_s: Floats, frequency_hz: float, predicted: complex, period_s: float
) -> Floats | None:
    """Unwrap a tone about its predicted phasor, or else about the one that fits; None if none does."""
    turns = np.exp(1j * math.tau * frequency_hz * time_s)
    some = slice(None, None, len(turns) // _READINGS + 1)
    moves, read_s = np.diff(turns)[some], np.diff(values_s)[some]

    def about(phasor: complex) -> Floats | None:
        unwrapped_s = unwrapped_about(values_s, course_s := (phasor * turns).real, period_s)
        return unwrapped_s if stays_on(unwrapped_s - course_s, period_s) else None

    def best_of(phasors: Complexes) -> complex:
        return complex(phasors[coherence(read_s - np.outer(phasors, moves).real, period_s).argmax()])

    def best_near(centre: complex, spacing_s: float, count: int) -> complex:
        axis = spacing_s * np.arange(-count, count + 1)
        return best_of(np.array([best_of(centre + axis + 1j * height) for height in axis]))

    if (unwrapped_s := about(predicted)) is not None:
        return unwrapped_s
    spacing_s = _GRID * period_s / float(abs(moves).max())
    count = min(math.ceil(_WIDEST * abs(predicted) / spacing_s), 200)  # more than any planned tone needs
    return about(best_near(best_near(0, spacing_s, count), spacing_s / _FINER, _FINER))
