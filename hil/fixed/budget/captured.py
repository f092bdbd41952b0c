"""A design's warnings and lock prediction, with the captures in its `[noise]` tables taken into account.

Loading a design reads no captures, since its gateware does not depend on them.
"""

import math
from dataclasses import replace

import numpy as np

from hil.common.arrays import Floats
from hil.fixed.budget.bins import FrequencyBins
from hil.fixed.budget.terms import capture_power
from hil.fixed.design import Design
from hil.fixed.model.sources import Source
from hil.fixed.synthesis.conditions import Conditions
from hil.fixed.synthesis.hardware import synthesise
from hil.timing import Record


def with_captures(design: Design) -> Design:
    """The same design, judged on its captures as well as its figures."""
    noise = design.settings.noise
    if not (design.has_hardware and (noise.reference.capture or noise.oscillator.capture)):
        return design
    reference, oscillator = Source.of(design, "reference"), Source.of(design, "oscillator")
    captures = [source.capture for source in (reference, oscillator) if source.capture]
    stated = Conditions.stated(
        noise, reference_hz=design.hardware.reference_hz, divider=design.config.inputs.divider
    )

    def power(edges_hz: Floats) -> Floats:
        bins = FrequencyBins(edges_hz[0], design.realised.period_s)
        captured = sum(capture_power(capture, bins)[0] for capture in captures)
        above = np.append(np.cumsum(np.flip(captured))[::-1], 0)
        return stated.power(edges_hz) - np.diff(np.interp(edges_hz, bins.edges_hz, above))

    def interval_rms_s(seconds: float) -> float:
        return math.hypot(stated.interval_rms_s(seconds), *(_interval_rms_s(c, seconds) for c in captures))

    offset = (1 + reference.offset_at(0)) / (1 + oscillator.offset_at(0)) - 1
    conditions = Conditions(offset, stated.drift_per_s, power, interval_rms_s)
    return replace(design, _hardware=synthesise(design.settings, design.continuous, conditions))


def _interval_rms_s(capture: Record, seconds: float) -> float:
    """The spread of a capture's change over so long. The model joins its readings by straight lines."""
    lag = min(max(round(seconds / capture.tau0_s), 1), capture.samples // 2)
    changes_s = capture.time_error_s[lag:] - capture.time_error_s[:-lag]
    changes_s = changes_s[~np.isnan(changes_s)]
    return float(changes_s.std()) * min(seconds / capture.tau0_s, 1) if len(changes_s) else 0.0
