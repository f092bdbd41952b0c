"""A shortened copy of a design, which goes through every state in few clocks."""

import math
from dataclasses import replace
from fractions import Fraction

from hil.fixed import Hardware
from rtl.core.config import CoreConfig, Inputs, Monitor
from rtl.core.datapath import Datapath
from rtl.uart_core import LEAST_SYSTEM_HZ
from rtl.words import LIMBS

_LONGEST_RATIO = 12


def preload_cycles(config: CoreConfig) -> int:
    """The pause between updates in which a scenario can inspect a few words and preload the loop filter."""
    return 44 + 2 * LIMBS * len(config.filter.stages)


def shorten(hardware: Hardware, *, keep_window: bool = False) -> Hardware:
    """The same program and coefficients, with just enough clocks in each update and every wait cut short.

    With `keep_window` the holdover average keeps its length, for a scenario that can skip to its end.
    """
    config = hardware.config
    divider = min(config.inputs.divider, 3)
    period = math.ceil((Datapath.of(config).busy_cycles + preload_cycles(config)) / divider)
    cycles, ratio, steering = period * divider, config.detector.ratio, config.oscillator.steering
    if steering:
        ratio, steering = Fraction(1), replace(steering, divide=cycles)
    elif not 1 / 4 <= ratio <= _LONGEST_RATIO:
        ratio = 2 + ratio % 1
    unused = config.oscillator.unused_bits
    centre = max(math.floor(ratio * config.oscillator.cycle / cycles) >> unused, 4) << unused

    # Larger tuning steps make up for the shorter period, so that the loop moves as far in each update.
    speedup = config.inputs.period_cycles * config.inputs.divider / cycles
    speedup_bits = 0 if steering else round(math.log2(speedup))
    guard_bits = max(config.filter.guard_bits - max(speedup_bits, 0), 0)
    steps = config.filter.limit >> guard_bits
    limit = (steps if steering else min(steps, centre >> unused + 2)) << guard_bits

    rejoin, holdover, fast = config.rejoin, config.holdover, config.fast_lock
    short = replace(
        config,
        system_hz=Fraction(LEAST_SYSTEM_HZ),
        inputs=_inputs(config, period, divider),
        detector=replace(config.detector, ratio=ratio),
        filter=replace(config.filter, guard_bits=guard_bits, limit=limit),
        oscillator=replace(config.oscillator, centre=centre, steering=steering),
        lock=replace(config.lock, threshold=8 * centre, release=16 * centre, dwell_updates=5),
        rejoin=rejoin
        and replace(
            rejoin,
            average_bits=min(rejoin.average_bits, 1),
            slew=rejoin.slew and 3 * centre,
            jump_beyond=rejoin.jump_beyond and config.oscillator.cycle // 4,
        ),
        holdover=holdover if keep_window or not holdover else replace(holdover, window_bits=1),
        fast_lock=fast and replace(fast, dwell_updates=1, gears=min(fast.gears, 2)),
    )
    return replace(
        hardware,
        config=short,
        reference_hz=short.system_hz / period,
        output_hz=short.system_hz * ratio / cycles,
        realised=replace(hardware.realised, period_s=float(cycles / short.system_hz)),
        latency_cycles=Datapath.of(short).latency_cycles,
    )


def _inputs(config: CoreConfig, period: int, divider: int) -> Inputs:
    inputs = replace(config.inputs, period_cycles=period, divider=divider)
    if inputs.monitor:
        monitor = Monitor(2, 2 * period * divider, accept_cycles=6, reject_cycles=8, most_strays=1)
        return replace(inputs, early_cycles=12, late_cycles=24, monitor=monitor)
    if inputs.early_cycles == config.inputs.period_cycles - 2 and divider > 1:
        return replace(inputs, early_cycles=period - 2, late_cycles=period - 2)
    window = min(period // 2 - 1, period * divider - Datapath.of(config).busy_cycles)
    return replace(inputs, early_cycles=window, late_cycles=window)
