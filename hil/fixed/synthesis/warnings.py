"""Warnings about a design that can be built, but may not do what its author expects."""

import math
from collections.abc import Iterator
from fractions import Fraction

from hil.common.units import PPM, rounded_up
from hil.fixed.synthesis.detectors import DetectorDesign
from hil.fixed.synthesis.frequency_plan import FrequencyPlan
from hil.fixed.synthesis.loop_filter import Scales
from hil.fixed.synthesis.realised_loop import RealisedLoop
from hil.fixed.synthesis.supervision import least_limit_for_fast_lock, steered_tolerance
from hil.theory import Figures
from rtl.core.config import Inputs

BANDWIDTH_TOLERANCE, PEAKING_TOLERANCE_DB = 1e-3, 0.005
_MOST_PULL_TOLERANCES = 2  # A limit within so many times the monitor's tolerance is in keeping with it.
_LIMIT_TOLERANCES = 1.05  # The limit that is advised still lets the loop follow whatever the monitor keeps.
_COINCIDENCE = 0.01  # The chance that a frequency which is meant as written is taken for a rounded one.
_COARSEST_ROUNDING = 1e-4  # A frequency of three or four digits is a round number, and not a rounded one.


def design_warnings(
    plan: FrequencyPlan, detector: DetectorDesign, inputs: Inputs, scales: Scales, realised: RealisedLoop
) -> Iterator[str]:
    yield from _of_the_filter(plan, scales, realised)
    yield from detector.warnings(plan)
    yield from _of_the_monitor(plan, inputs)
    yield from _of_the_ratio(plan)


def meets_request(wanted: Figures, got: Figures) -> bool:
    return (
        abs(got.bandwidth_hz / wanted.bandwidth_hz - 1) <= BANDWIDTH_TOLERANCE
        and abs(got.peaking_db - wanted.peaking_db) <= PEAKING_TOLERANCE_DB
    )


def _of_the_filter(plan: FrequencyPlan, scales: Scales, realised: RealisedLoop) -> Iterator[str]:
    wanted, got = plan.figures, realised.figures()
    if plan.settings.loop.compensate and not meets_request(wanted, got):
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


def _of_the_monitor(plan: FrequencyPlan, inputs: Inputs) -> Iterator[str]:
    if not ((monitor := inputs.monitor) and (table := plan.settings.references)):
        return
    needed = steered_tolerance(plan)
    if monitor.reject_cycles + 1 < needed * monitor.gate_cycles:
        yield (
            "References are judged against the steered clock, so one that pulls it away can get a good one "
            f"rejected. Use a tolerance_ppm of {needed / PPM:.3g} or more, or a lower frequency_limit_ppm."
        )
    # A stated tolerance shows that the output's frequency matters, and a stated limit that this was weighed.
    if table.tolerance_ppm and not plan.settings.loop.frequency_limit_ppm:
        # The monitor can take two gates to reject a reference, if its edges stay in their window.
        followed = min(1.0, 2 * monitor.gate_periods * plan.period_s * plan.crossover_per_s)
        pull = min(plan.limit, followed * inputs.late_cycles / inputs.period_cycles)
        least = max(table.tolerance_ppm * PPM, least_limit_for_fast_lock(plan))
        if pull > _MOST_PULL_TOLERANCES * least:
            yield (
                f"Until the monitor rejects it, a bad reference can pull the output by {pull / PPM:.0f} ppm, "
                f"against a tolerance of {table.tolerance_ppm:g} ppm. To prevent it, set "
                f"[loop] frequency_limit_ppm = {rounded_up(_LIMIT_TOLERANCES * least / PPM):g}."
            )


def _of_the_ratio(plan: FrequencyPlan) -> Iterator[str]:
    """Warn if a frequency looks like the rounded form of one that makes a simple ratio with the other.

    Fractions with denominators up to q lie about 3 q² / π² to a unit. So a span of ±u holds one by chance
    with a probability of 6 q² u / π², and only those for which that is small count as simple.
    """
    clocks = {"reference_hz": plan.reference_hz, "output_hz": plan.output_hz}
    for (key, hz), other_hz in zip(clocks.items(), reversed(clocks.values()), strict=True):
        rounding = _last_digit(hz) / 2 / hz
        if not 0 < rounding < _COARSEST_ROUNDING or (key == "output_hz" and plan.settings.steering):
            continue
        ratio = max(hz, other_hz) / min(hz, other_hz)
        if largest := math.isqrt(int(_COINCIDENCE * math.pi**2 / 6 / (rounding * ratio))):
            simple = ratio.limit_denominator(largest)
            if 0 < abs(simple / ratio - 1) <= rounding:
                exact_hz = other_hz * simple if hz > other_hz else other_hz / simple
                meant = simple if plan.output_hz > plan.reference_hz else 1 / simple
                yield (
                    f"The output is {float(plan.output_hz / plan.reference_hz):.10g} times the reference, "
                    f"{float(abs(simple / ratio - 1)) / PPM:.2g} ppm from {meant}, so its phase will slide "
                    f'against the reference\'s. If you meant {meant}, set [clock] {key} = "{exact_hz}".'
                )
                return


def _last_digit(hz: Fraction) -> Fraction:
    """The place of a decimal's last digit that is not zero, or 0 for a ratio that no decimal gives."""
    places = (Fraction(10) ** power for power in range(9, -13, -1))
    return next((place for place in places if hz % place == 0), Fraction(0))
