"""Warnings about a design that can be built, but may not do what its author expects."""

import math
from collections.abc import Iterator

from hil.common.units import PPM
from hil.fixed.synthesis.detectors import DetectorDesign
from hil.fixed.synthesis.frequency_plan import FrequencyPlan
from hil.fixed.synthesis.loop_filter import Scales
from hil.fixed.synthesis.realised_loop import RealisedLoop
from hil.fixed.synthesis.supervision import steered_tolerance
from rtl.core.config import Inputs

BANDWIDTH_TOLERANCE, PEAKING_TOLERANCE_DB = 1e-3, 0.005


def design_warnings(
    plan: FrequencyPlan, detector: DetectorDesign, inputs: Inputs, scales: Scales, realised: RealisedLoop
) -> Iterator[str]:
    yield from _of_the_filter(plan, scales, realised)
    yield from detector.warnings(plan)
    yield from _of_the_inputs(plan, inputs)


def _of_the_filter(plan: FrequencyPlan, scales: Scales, realised: RealisedLoop) -> Iterator[str]:
    wanted, got = plan.figures, realised.figures()
    if plan.settings.loop.compensate and (
        abs(got.bandwidth_hz / wanted.bandwidth_hz - 1) > BANDWIDTH_TOLERANCE
        or abs(got.peaking_db - wanted.peaking_db) > PEAKING_TOLERANCE_DB
    ):
        yield (
            f"The hardware has a bandwidth of {got.bandwidth_hz:.5g} Hz with {got.peaking_db:.3f} dB of "
            f"peaking, not {wanted.bandwidth_hz:.5g} Hz with {wanted.peaking_db:.3f} dB. A narrower loop, "
            "more damping or wider words would bring it closer."
        )
    # A product below half a unit rounds to zero, which leaves an integrator a dead zone.
    feeds = [abs(stage.feed_per_s) for stage in realised.stages if stage.feed_per_s]
    if feeds and (dead_s := scales.frequency / min(feeds) / 2) > plan.input_resolution_s:
        yield (
            f"Rounding hides phase errors below {dead_s:.3g} s from an integrator. "
            "Use more [words] guard_bits, fewer cycle_bits or a larger [clock] divider."
        )


def _of_the_inputs(plan: FrequencyPlan, inputs: Inputs) -> Iterator[str]:
    jitter_s = plan.settings.noise.reference.jitter_s or 0
    # The interval between two edges has √2 times the jitter of one. With a window of five such deviations,
    # about one edge in two million is still lost.
    most_s = max(min(inputs.early_cycles, inputs.late_cycles) - 1, 0) * plan.clock_s / (5 * math.sqrt(2))
    if jitter_s > most_s:
        remedy = "a wider [references] window_s, " if inputs.monitor else ""
        yield (
            f"The input loses edges with more than {most_s:.2g} s rms of jitter, and the reference has "
            f"{jitter_s:.2g} s. Use {remedy}a faster system clock or a slower reference."
        )
    needed = steered_tolerance(plan)
    if inputs.monitor and inputs.monitor.reject_cycles + 1 < needed * inputs.monitor.gate_cycles:
        yield (
            "References are judged against the steered clock, so one that pulls it away can get a good one "
            f"rejected. Use a tolerance_ppm of {needed / PPM:.3g} or more, or a lower frequency_limit_ppm."
        )
