"""The integers of the inputs, the lock detector, holdover and fast lock, from a design file's terms."""

import math

from hil.common.units import PPM
from hil.fixed.errors import DesignError
from hil.fixed.schema import HoldoverTable
from hil.fixed.synthesis.discretise import discretise
from hil.fixed.synthesis.frequency_plan import Plan, bits
from hil.fixed.synthesis.loop_filter import Scales, coefficient
from rtl.core import config as rtl

_FAST_LOCK_DWELL = 8  # each gear lasts this many times 1 / gain: four time constants at a damping of 1
_LEAST_REJECT_CYCLES = 8


def inputs(plan: Plan, *, busy_cycles: int) -> rtl.Inputs:
    period, table = round(plan.system_hz / plan.reference_hz), plan.settings.references
    spare = max(plan.divider * period - busy_cycles, 1)
    if not table and plan.divider > 1:  # a divider must count every edge, however much it jitters
        return rtl.Inputs(period, period - 2, min(period - 2, spare), plan.divider)
    early = min(period // 2 - 1, spare)  # a glitch and the edge after it must not both count
    late = min(period - 1 - early, spare)
    if not table:
        return rtl.Inputs(period, early, late, plan.divider)
    usual_s = 2 * _tolerance(plan) / plan.reference_hz + max(4 * plan.clock_s, 2e-6)
    window = round((table.window_s or usual_s) / plan.clock_s)
    if table.window_s and not min(early, 2) <= window <= early:
        least_s, most_s = min(early, 2) * plan.clock_s, early * plan.clock_s
        raise DesignError(f"[references] window_s must be from {least_s:.3g} to {most_s:.3g}.")
    return rtl.Inputs(
        period_cycles=period,
        early_cycles=min(early, window, window if table.window_s else period // 4),
        late_cycles=min(late, 2 * window),  # so that a glitch just inside the window cannot shut out the next
        divider=plan.divider,
        count=table.count,
        monitor=_monitor(plan),
        prefer_second=table.preferred == 2,
        revertive=table.revertive,
    )


def steered_tolerance(plan: Plan) -> float:
    """The monitor's yardstick is the steered clock: at one rail, perhaps, with a reference at the other."""
    return 2 * plan.limit / 0.75 if plan.settings.steering else 0.0


def _tolerance(plan: Plan) -> float:
    table = plan.settings.references
    return (
        table.tolerance_ppm * PPM
        if table and table.tolerance_ppm
        else max(100 * PPM, steered_tolerance(plan))
    )


def _monitor(plan: Plan) -> rtl.Monitor | None:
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
    return rtl.Monitor(periods, cycles, reject * 3 // 4, reject, most_strays)


def lock(plan: Plan) -> rtl.Lock:
    table, dwell_s = plan.settings.lock, 1 / plan.figures.bandwidth_hz
    if plan.kind is rtl.DetectorKind.SINE:
        # A steady error can be up to a quarter cycle, but a slipping loop also lingers there.
        threshold_s, release_s, dwell_s = 0.2 / plan.output_hz, 1 / 3 / plan.output_hz, 2 * dwell_s
    elif plan.loop.type == 1 and plan.kind is rtl.DetectorKind.LINEAR:  # an offset leaves a steady error
        range_s = rtl.SLIP_LIMIT * plan.phase_unit_s
        threshold_s = max(min(plan.limit / plan.pull_per_s, 0.4 * range_s), 4 * plan.clock_s)
        release_s = 2 * threshold_s
    else:
        threshold_s = max(min(2e-6, plan.period_s / 8), 8 * plan.clock_s)
        release_s = max(min(plan.period_s / 2, 100e-6), 2 * threshold_s)
    if table.threshold_s:
        threshold_s, release_s = table.threshold_s, max(release_s, 2 * table.threshold_s)
    release_s = table.release_s or release_s
    if not plan.clock_s <= threshold_s <= release_s:
        raise DesignError(
            f"[lock] threshold_s ({threshold_s:.3g}) must lie between one system clock "
            f"({plan.clock_s:.3g}) and release_s ({release_s:.3g})."
        )
    dwell = plan.updates(table.dwell_s or dwell_s)
    return rtl.Lock(plan.phase(threshold_s), plan.phase(release_s), dwell, table.mute)


def holdover(plan: Plan) -> rtl.Holdover | None:
    if not (table := plan.settings.holdover):
        return None
    # A frequency fault may go unseen for two gates, and must not have reached the average by then.
    least = 2 * monitor.gate_periods if (monitor := _monitor(plan)) else 2
    usual = min(max(plan.updates(4 / plan.figures.bandwidth_hz), least), 1 << 30)
    updates = plan.updates(table.window_s) if table.window_s else usual
    if not least <= updates <= 1 << 30:
        raise DesignError(
            f"[holdover] window_s must be from {least * plan.period_s:.4g} (two validation times, or two "
            f"updates) to {plan.period_s * 2**30:.3g}."
        )
    return rtl.Holdover(bits(updates))


def phase_slope(table: HoldoverTable, *, frequency_limit: float) -> float:
    """The limit on a slewed recovery, in seconds per second."""
    stated_ppm = table.phase_slope_limit_ppm
    return stated_ppm * PPM if stated_ppm else min(7.5 * PPM, frequency_limit / 2)


def rejoin(plan: Plan) -> rtl.Rejoin | None:
    table, references = plan.settings.holdover, plan.settings.references
    if not table and not (references and references.count == 2):
        return None
    # The loop is open while it averages, so keep that short beside its time constant.
    average_bits = min(max(bits(0.04 / (plan.figures.bandwidth_hz * plan.period_s)), 0), 6)
    # An outage loses count of the edges, so the way back is known only if each is whole output cycles.
    whole = (plan.output_hz / plan.reference_hz).denominator == 1
    if not table or (table.recovery or ("slew" if whole else "build-out")) == "build-out":
        if table and (table.phase_slope_limit_ppm or table.jump_beyond_s):
            raise DesignError(
                "[holdover] recovers by build-out here, which never moves the phase. "
                "Leave out phase_slope_limit_ppm and jump_beyond_s."
            )
        return rtl.Rejoin(average_bits)
    if not whole:
        raise DesignError(
            '[holdover] can slew back only if output_hz is a whole multiple of reference_hz. Use "build-out".'
        )
    slope = min(phase_slope(table, frequency_limit=plan.limit), plan.limit)
    # The output follows a ramp's slope as it would a step, overshoot and all.
    period_s = max(plan.period_s, 1e-3 / plan.figures.bandwidth_hz)
    sampled = discretise(plan.loop, period_s=period_s, delay_s=0, lead_s=0)
    peak = float(sampled.step(1 << 15).max()) if sampled.is_stable else 2.0
    slew = plan.phase(slope * plan.period_s / peak)
    return rtl.Rejoin(average_bits, slew, plan.phase(table.jump_beyond_s) if table.jump_beyond_s else 0)


def gears(plan: Plan) -> int:
    if not (table := plan.settings.fast_lock):
        return 0
    # No faster than the sampling allows, nor so fast that the time stamps' steps reach the rails.
    most_per_s = min(0.5 / plan.period_s, plan.limit / (8 * plan.clock_s))
    start_per_s = math.tau * table.start_hz if table.start_hz else most_per_s
    if not 2 * plan.crossover_per_s <= start_per_s <= most_per_s:
        least_hz, most_hz = plan.crossover_per_s / math.pi, most_per_s / math.tau
        raise DesignError(
            f"[fast_lock] start_hz must be from {least_hz:.3g} to {most_hz:.3g}."
            if least_hz <= most_hz
            else f"[fast_lock] cannot start above {most_hz:.3g} Hz, too near the loop. Leave it out."
        )
    return math.floor(math.log2(start_per_s / plan.crossover_per_s))


def fast_lock(plan: Plan, scales: Scales) -> rtl.FastLock | None:
    if not (count := gears(plan)):
        return None
    gain_per_s, mantissa_bits = plan.crossover_per_s * 2**count, plan.settings.words.mantissa_bits
    direct, feed = (
        coefficient(gain / scales.gain_per_s, mantissa_bits=mantissa_bits, spare_shift=2 * count)
        for gain in (gain_per_s, gain_per_s**2 * plan.period_s / 4)
    )
    assert direct and feed
    return rtl.FastLock(direct, feed, plan.updates(_FAST_LOCK_DWELL / gain_per_s), count)
