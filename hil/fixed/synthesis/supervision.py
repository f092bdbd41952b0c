"""What supervises the loop: inputs, lock detector, holdover, phase build-out and fast lock."""

import math

from hil.common.units import PPM
from hil.fixed.errors import DesignError
from hil.fixed.schema import HoldoverTable
from hil.fixed.synthesis.detectors import DetectorDesign
from hil.fixed.synthesis.frequency_plan import FrequencyPlan, bits
from hil.fixed.synthesis.loop_filter import Scales, coefficient, discretise
from rtl.core.config import FastLock, HoldoverAverage, Inputs, Lock, Monitor, PhaseBuildOut

_FAST_LOCK_DWELL = 8  # each gear lasts this many times 1 / gain: four time constants at a damping of 1
_UNSATURATED_STEPS = 8  # so many steps of the time stamps must not saturate fast lock's widest gear
_LEAST_REJECT_CYCLES = 8  # the monitor's count is uncertain by one clock, an eighth of this
_ACCEPTED_SHARE = 0.75  # of the tolerance, so that a reference on the border is not taken and dropped in turn


def inputs(plan: FrequencyPlan, *, busy_cycles: int) -> Inputs:
    """The window in which an edge counts. It is never so wide that one update could run into the next."""
    period, table = round(plan.system_hz / plan.reference_hz), plan.settings.references
    spare = max(plan.divider * period - busy_cycles, 1)
    if not table and plan.divider > 1:  # a divider must count every edge, however much it jitters
        return Inputs(period, period - 2, min(period - 2, spare), plan.divider)
    early = min(period // 2 - 1, spare)  # a glitch and the edge after it must not both count
    late = min(period - 1 - early, spare)
    if not table:
        return Inputs(period, early, late, plan.divider)
    usual_s = 2 * _tolerance(plan) / plan.reference_hz + max(4 * plan.clock_s, 2e-6)
    window = round((table.window_s or usual_s) / plan.clock_s)
    if table.window_s and not min(early, 2) <= window <= early:
        least_s, most_s = min(early, 2) * plan.clock_s, early * plan.clock_s
        raise DesignError(f"[references] window_s must be from {least_s:.3g} to {most_s:.3g}.")
    return Inputs(
        period_cycles=period,
        early_cycles=min(early, window, window if table.window_s else period // 4),
        # A glitch at the window's early end makes the next true edge look late by as much, so allow twice.
        late_cycles=min(late, 2 * window),
        divider=plan.divider,
        count=table.count,
        monitor=_monitor(plan),
        prefer_second=table.preferred == 2,
        revertive=table.revertive,
    )


def steered_tolerance(plan: FrequencyPlan) -> float:
    """The least tolerance that never rejects a usable reference of a steered design; 0 for any other.

    The monitor measures against the steered clock. That may be at one frequency limit while the reference
    is at the other.
    """
    return 2 * plan.limit / _ACCEPTED_SHARE if plan.settings.steering else 0.0


def _tolerance(plan: FrequencyPlan) -> float:
    stated_ppm = plan.settings.references.tolerance_ppm if plan.settings.references else None
    return stated_ppm * PPM if stated_ppm else max(100 * PPM, steered_tolerance(plan))


def _monitor(plan: FrequencyPlan) -> Monitor | None:
    if not (table := plan.settings.references):
        return None
    least_s = _LEAST_REJECT_CYCLES * plan.clock_s / _tolerance(plan)
    periods = plan.updates(table.validation_s or max(1.0, 4 * plan.period_s, 2 * least_s))
    cycles = round(periods * plan.divider * plan.system_hz / plan.reference_hz)
    reject = round(cycles * min(_tolerance(plan), 0.25))
    if reject < _LEAST_REJECT_CYCLES or cycles >> 36:
        raise DesignError(
            f"[references] validation_s must be from {least_s + plan.period_s:.3g} to "
            f"{2**36 * plan.clock_s:.3g} to resolve a tolerance of {_tolerance(plan) / PPM:g} ppm."
        )
    most_strays = min(max(periods * plan.divider // 8, 1), 255)
    return Monitor(periods, cycles, int(_ACCEPTED_SHARE * reject), reject, most_strays)


def lock(plan: FrequencyPlan, detector: DetectorDesign) -> Lock:
    table, (threshold_s, release_s, dwell_s) = plan.settings.lock, detector.lock_defaults_s(plan)
    if table.threshold_s:
        threshold_s, release_s = table.threshold_s, max(release_s, 2 * table.threshold_s)
    release_s = table.release_s or release_s
    if not plan.input_resolution_s <= threshold_s <= release_s:
        raise DesignError(
            f"[lock] threshold_s ({threshold_s:.3g}) must lie between one system clock "
            f"({plan.input_resolution_s:.3g}) and release_s ({release_s:.3g})."
        )
    dwell = plan.updates(table.dwell_s or dwell_s)
    return Lock(plan.phase(threshold_s), plan.phase(release_s), dwell, table.mute)


def holdover(plan: FrequencyPlan) -> HoldoverAverage | None:
    if not (table := plan.settings.holdover):
        return None
    # The monitor can take two gates to see a wrong frequency, and by then it must not be in the average.
    least = 2 * monitor.gate_periods if (monitor := _monitor(plan)) else 2
    usual = min(max(plan.updates(4 / plan.figures.bandwidth_hz), least), 1 << 30)
    updates = plan.updates(table.window_s) if table.window_s else usual
    if not least <= updates <= 1 << 30:
        raise DesignError(
            f"[holdover] window_s must be from {least * plan.period_s:.4g} (two validation times, or two "
            f"updates) to {plan.period_s * 2**30:.3g}."
        )
    return HoldoverAverage(bits(updates))


def phase_slope(table: HoldoverTable, *, frequency_limit: float) -> float:
    """The limit on a slewed recovery, in seconds per second."""
    stated_ppm = table.phase_slope_limit_ppm
    return stated_ppm * PPM if stated_ppm else min(7.5 * PPM, frequency_limit / 2)


def phase_build_out(plan: FrequencyPlan) -> PhaseBuildOut | None:
    table, references = plan.settings.holdover, plan.settings.references
    if not table and not (references and references.count == 2):
        return None
    # The loop is open while it averages the new phase, so keep that short beside its time constant.
    average_bits = min(max(bits(0.04 / (plan.figures.bandwidth_hz * plan.period_s)), 0), 6)
    # The core cannot count the edges that an outage hid. It can still find the old phase again if each
    # of them stands for a whole number of output cycles.
    whole = (plan.output_hz / plan.reference_hz).denominator == 1
    if not table or (table.recovery or ("slew" if whole else "build-out")) == "build-out":
        if table and (table.phase_slope_limit_ppm or table.jump_beyond_s):
            raise DesignError(
                "[holdover] recovers by build-out here, which never moves the phase. "
                "Leave out phase_slope_limit_ppm and jump_beyond_s."
            )
        return PhaseBuildOut(average_bits)
    if not whole:
        raise DesignError(
            '[holdover] can slew back only if output_hz is a whole multiple of reference_hz. Use "build-out".'
        )
    slope = min(phase_slope(table, frequency_limit=plan.limit), plan.limit)
    # A slew is a phase ramp, so the output's slope follows the loop's step response. Slew more slowly by
    # that response's overshoot, and the output itself keeps within the limit.
    period_s = max(plan.period_s, 1e-3 / plan.figures.bandwidth_hz)
    sampled = discretise(plan.loop, period_s=period_s, delay_s=0, lead_s=0)
    peak = float(sampled.step(1 << 15).max()) if sampled.is_stable else 2.0
    slew = plan.phase(slope * plan.period_s / peak)
    return PhaseBuildOut(average_bits, slew, plan.phase(table.jump_beyond_s) if table.jump_beyond_s else 0)


def least_limit_for_fast_lock(plan: FrequencyPlan) -> float:
    """The narrowest frequency limit that leaves room for the design's fast lock; 0 if it has none."""
    if not (table := plan.settings.fast_lock):
        return 0.0
    start_per_s = math.tau * table.start_hz if table.start_hz else 2 * plan.crossover_per_s
    return _UNSATURATED_STEPS * plan.input_resolution_s * start_per_s


def gears(plan: FrequencyPlan) -> int:
    """How many times fast lock halves its bandwidth on the way down to the designed loop."""
    if not (table := plan.settings.fast_lock):
        return 0
    # The widest gear must be stable when sampled.
    most_per_s = min(0.5 / plan.period_s, plan.limit / (_UNSATURATED_STEPS * plan.input_resolution_s))
    start_per_s = math.tau * table.start_hz if table.start_hz else most_per_s
    if not 2 * plan.crossover_per_s <= start_per_s <= most_per_s:
        least_hz, most_hz = plan.crossover_per_s / math.pi, most_per_s / math.tau
        raise DesignError(
            f"[fast_lock] start_hz must be from {least_hz:.3g} to {most_hz:.3g}."
            if least_hz <= most_hz
            else f"[fast_lock] cannot start above {most_hz:.3g} Hz, too near the loop. Leave it out."
        )
    return math.floor(math.log2(start_per_s / plan.crossover_per_s))


def fast_lock(plan: FrequencyPlan, scales: Scales) -> FastLock | None:
    """Each gear is critically damped: its integral gain is the square of half its proportional gain."""
    if not (count := gears(plan)):
        return None
    gain_per_s, mantissa_bits = plan.crossover_per_s * 2**count, plan.settings.words.mantissa_bits
    direct, feed = (
        coefficient(gain / scales.gain_per_s, mantissa_bits=mantissa_bits, spare_shift=2 * count)
        for gain in (gain_per_s, gain_per_s**2 * plan.period_s / 4)
    )
    assert direct and feed
    return FastLock(direct, feed, plan.updates(_FAST_LOCK_DWELL / gain_per_s), count)
