"""Finds the narrowest words that meet a set of limits, by prediction alone."""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hil.fixed.budget.predict import Predictor
from hil.fixed.budget.terms import DAC, EDGES, OSCILLATOR, REFERENCE, STAMPS
from hil.fixed.design import Design
from hil.fixed.errors import DesignError
from rtl.words import MANTISSA_BITS

_FIXED_SOURCES = (REFERENCE, OSCILLATOR, STAMPS, DAC, EDGES)


@dataclass(frozen=True)
class Words:
    """The widths that decide a design's noise and response. Each is a key of `[words]`."""

    phase_bits: int
    guard_bits: int
    mantissa_bits: int

    @classmethod
    def of(cls, design: Design) -> "Words":
        config = design.config
        return cls(
            config.oscillator.phase_bits, config.filter.guard_bits, design.settings.words.mantissa_bits
        )


def response_error_db(design: Design, widest: Design) -> float:
    """The greatest difference in jitter transfer, up to ten times the bandwidth."""
    top_hz = min(10 * widest.continuous.figures().bandwidth_hz, 0.5 / widest.realised.period_s)
    hz = np.geomspace(top_hz / 1e4, top_hz, 800)
    return float(
        np.abs(20 * np.log10(np.abs(design.realised.transfer(hz) / widest.realised.transfer(hz)))).max()
    )


def free_run_error_ppm(design: Design) -> float:
    """How far the tuning word's centre is from the nominal frequency."""
    config = design.config
    if config.oscillator.steering:
        return 0.0
    exact = design.hardware.output_hz / config.system_hz * config.oscillator.cycle
    return 1e6 * abs(float(config.oscillator.centre / exact - 1))


def added_jitter_s(design: Design, predictor: Predictor) -> float:
    """What the words add. A source that is not noise counts at its bound, and in amplitude."""
    parts = [
        predictor.contribution(t) for t in predictor.terms(design.hardware) if t.name not in _FIXED_SOURCES
    ]
    bounds_s = sum(part.jitter_bound_s or 0 for part in parts)
    if steering := design.config.oscillator.steering:
        # The phase is a count of clocks times a truncated word, and so jumps where the count starts again.
        bounds_s += (
            steering.divide / 2**design.config.oscillator.phase_bits / float(design.hardware.output_hz)
        )
    return math.hypot(bounds_s, *(part.jitter_s for part in parts if not part.jitter_bound_s))


def narrowest(widest: Design, meets: Callable[[Design], bool]) -> Design:
    """Narrow the mantissa, then the accumulator, which costs logic, then the guard bits, which do not."""

    def fits(**words: int) -> bool:
        try:
            return meets(widest.changed(words=words))
        except DesignError:
            return False

    # A shorter mantissa can happen to fall nearer, so try each. The other two only gain by more bits.
    words = {
        "mantissa_bits": next((n for n in range(2, MANTISSA_BITS) if fits(mantissa_bits=n)), MANTISSA_BITS)
    }
    for key in ("phase_bits", "guard_bits"):
        most = getattr(Words.of(widest.changed(words=words)), key)
        words[key] = bisect_left(range(most), True, key=lambda bits: fits(**words, **{key: bits}))
    return widest.changed(words=words)
