"""The records that the kernel works on: its constants, its state, and one row of its trace."""

from typing import Any

import numpy as np

from rtl.core.config import CoreConfig, DetectorKind
from rtl.core.datapath import Datapath
from rtl.host.registers import COEFFICIENT_NAMES, MAX_ORDER

LINEAR, SINE, BANG_BANG = range(3)


def _record(integers: str, reals: str = "", **arrays: int) -> np.dtype:
    fields: list[Any] = [(name, np.int64) for name in integers.split()]
    fields += [(name, np.float64) for name in reals.split()]
    return np.dtype(fields + [(name, np.int64, (length,)) for name, length in arrays.items()], align=True)


INPUT = _record(
    "next_edge due missed lost pulses broken valid rejected strays gate_running gate_start gate_periods"
)

STATE = _record(
    # the registers, the selector and the sequencer
    "control apply status shown_error shown_tuning staged_offset offset second free_at "
    # the program's words and flags
    "expected carried error residue bucket aligned locked was_locked relied_on saturated "
    "smooth_error joined first_lead mean_lead backlog same_reference "
    "fast fast_direct fast_feed gear_dwell gear_age "
    "acquired average newest_average average_waiting window_total window_count "
    # the accumulator since the last update's end, and when that was
    "cycle turns hidden_turns position step "
    # the system clock
    "anchor_cycle anchor_ps",
    "anchor_fraction_ps clock_error period_ps rate_per_ps last_rate_per_ps",
    states=MAX_ORDER + 1,
    staged=len(COEFFICIENT_NAMES),
    coefficients=len(COEFFICIENT_NAMES),
)

ROW = _record("cycle error tuning status turns position time_ps marks", "fraction_ps period_ps")
"""One update: when it ended, its words, and the straight stretch of phase that it begins."""
STARTS_WITH_EDGE, AUDIBLE = 1, 2


def constants(
    config: CoreConfig, *, period_ps: float, turns_per_ps: float, offset: float, steering_step: float
) -> np.ndarray:
    """The configuration as one record. A feature that is not built has zeros."""
    inputs, oscillator, design, times = config.inputs, config.oscillator, config.filter, Datapath.of(config)
    monitor, rejoin, fast, steering = inputs.monitor, config.rejoin, config.fast_lock, oscillator.steering
    integers = {
        "latency_cycles": times.latency_cycles,
        "busy_cycles": times.busy_cycles,
        "jump_cycles": times.jump_cycles,
        "count": inputs.count,
        "period_cycles": inputs.period_cycles,
        "early_cycles": inputs.early_cycles,
        "late_cycles": inputs.late_cycles,
        "divider": inputs.divider,
        "gate_periods": monitor.gate_periods if monitor else 0,
        "gate_cycles": monitor.gate_cycles if monitor else 0,
        "accept_cycles": monitor.accept_cycles if monitor else 0,
        "reject_cycles": monitor.reject_cycles if monitor else 0,
        "most_strays": monitor.most_strays if monitor else 0,
        "detector": list(DetectorKind).index(config.detector.kind),
        "bang": config.detector.bang,
        **dict(zip(("phase_step", "remainder", "denominator"), config.phase_step, strict=True)),
        "aligned_phase": config.aligned_phase,
        "fraction_bits": oscillator.cycle.bit_length() - 1,
        "centre": oscillator.centre,
        "tuning_centre": oscillator.tuning_centre,
        "tuning_step_bits": oscillator.tuning_step_bits,
        "divide": steering.divide if steering else 0,
        "order": len(design.stages),
        "leaky_stages": sum(stage.leaky for stage in design.stages),
        "frequency_stages": design.frequency_stages,
        "built": sum(1 << COEFFICIENT_NAMES.index(name) for name in design.coefficients),
        "limit": design.limit,
        "guard_bits": design.guard_bits,
        "threshold": config.lock.threshold,
        "release": config.lock.release,
        "dwell_updates": config.lock.dwell_updates,
        "locked_penalty": config.lock.locked_penalty,
        "mute": config.lock.mute,
        "rejoins": bool(rejoin),
        "average_bits": rejoin.average_bits if rejoin else 0,
        "slew": rejoin.slew if rejoin else 0,
        "jump_beyond": rejoin.jump_beyond if rejoin else 0,
        "window_bits": config.holdover.window_bits if config.holdover else 0,
        "gears": fast.gears if fast else 0,
        "fast_direct": fast.direct.word if fast else 0,
        "fast_feed": fast.feed.word if fast else 0,
        "gear_dwell": fast.dwell_updates if fast else 0,
    }
    reals = {
        "period_ps": period_ps,
        "offset": offset,
        "steering_step": steering_step,
        "turns_per_ps": turns_per_ps,
    }
    return np.array([(*integers.values(), *reals.values())], _record(" ".join(integers), " ".join(reals)))
