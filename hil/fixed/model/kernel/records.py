"""The records that the kernel works on: its constants, its state, and one row of its trace.

At run time each is a numpy record. The classes here define its fields, and let mypy check their use. The
kernel calls the constants `c`, the state `s`, and one reference input's state `r`.
"""

from typing import Any

import numpy as np

from hil.common.arrays import Integers
from rtl.core.config import CoreConfig, DetectorKind
from rtl.core.datapath import Datapath
from rtl.host.registers import COEFFICIENT_NAMES


class Constants:
    """The configuration, flattened. See `rtl.core.config`. A feature that is not built has zeros."""

    def __init__(
        self,
        config: CoreConfig,
        *,
        period_ps: float,
        turns_per_ps: float,
        offset: float,
        steering_step: float,
    ) -> None:
        inputs, nco, chain, lock = config.inputs, config.oscillator, config.filter, config.lock
        monitor, build_out, fast, datapath = (
            inputs.monitor,
            config.rejoin,
            config.fast_lock,
            Datapath.of(config),
        )
        self.period_ps, self.turns_per_ps = period_ps, turns_per_ps  # the system clock's; the output's
        self.offset, self.steering_step = offset, steering_step  # fractional frequencies of the oscillator
        self.latency_cycles, self.busy_cycles = datapath.latency_cycles, datapath.busy_cycles
        self.jump_cycles = datapath.jump_cycles

        self.count, self.divider, self.period_cycles = inputs.count, inputs.divider, inputs.period_cycles
        self.early_cycles, self.late_cycles = inputs.early_cycles, inputs.late_cycles
        self.gate_periods = monitor.gate_periods if monitor else 0
        self.gate_cycles = monitor.gate_cycles if monitor else 0
        self.accept_cycles = monitor.accept_cycles if monitor else 0
        self.reject_cycles = monitor.reject_cycles if monitor else 0
        self.most_strays = monitor.most_strays if monitor else 0

        self.detector, self.bang = list(DetectorKind).index(config.detector.kind), config.detector.bang
        self.phase_step, self.remainder, self.denominator = config.phase_step
        self.aligned_phase, self.fraction_bits = config.aligned_phase, nco.cycle.bit_length() - 1
        self.centre, self.tuning_centre, self.tuning_step_bits = (
            nco.centre,
            nco.tuning_centre,
            nco.tuning_step_bits,
        )
        self.divide = nco.steering.divide if nco.steering else 0

        self.order, self.limit, self.guard_bits = len(chain.stages), chain.limit, chain.guard_bits
        self.leaky_stages = sum(stage.leaky for stage in chain.stages)
        self.frequency_stages = chain.frequency_stages
        self.built = sum(1 << COEFFICIENT_NAMES.index(name) for name in chain.coefficients)  # a bit for each

        self.threshold, self.release, self.mute = lock.threshold, lock.release, lock.mute
        self.dwell_updates, self.locked_penalty = lock.dwell_updates, lock.locked_penalty
        self.builds_out = bool(build_out)
        self.average_bits = build_out.average_bits if build_out else 0
        self.slew = build_out.slew if build_out else 0
        self.jump_beyond = build_out.jump_beyond if build_out else 0
        self.window_bits = config.holdover.window_bits if config.holdover else 0
        self.gears, self.gear_dwell = (fast.gears, fast.dwell_updates) if fast else (0, 0)
        self.fast_direct, self.fast_feed = (fast.direct.word, fast.feed.word) if fast else (0, 0)

    def as_array(self) -> np.ndarray:
        """An array of one record, as the kernel takes it."""
        kinds = {name: float if isinstance(value, float) else int for name, value in vars(self).items()}
        return np.array([tuple(vars(self).values())], _dtype(kinds))


class InputState:
    """One reference input."""

    next_edge: int  # the index of the next edge among those given
    due: int  # the system clock in which the next pulse is due
    missed: int  # the last pulse was assumed, not real
    lost: int  # so was the one before: a loss of signal
    pulses: int  # the divider's count
    broken: int  # the signal was lost at some time since the last compare event
    valid: int
    rejected: int  # it was valid until the last gate found it off frequency
    strays: int  # glitches and missing pulses in this gate
    gate_running: int
    gate_start: int
    gate_periods: int


class State:
    """The core. The words and flags of the update have the same names in `rtl.core.program`."""

    # The registers and the selector.
    control: int
    status: int
    apply: int
    shown_error: int
    shown_tuning: int
    staged: Integers  # the coefficients as written; `apply` copies them to `coefficients`
    staged_offset: int
    second: int  # the second reference is selected
    free_at: int  # the first system clock in which another update can begin
    # The phase detector and the loop filter.
    offset: int
    expected: int
    carried: int
    error: int
    aligned: int
    coefficients: Integers
    states: Integers
    saturated: int
    residue: int
    # The lock detector and fast lock.
    bucket: int
    locked: int
    was_locked: int
    fast: int
    fast_direct: int
    fast_feed: int
    gear_dwell: int
    gear_age: int
    # Phase build-out and holdover.
    hitless: int
    smooth_error: int
    averaged_edges: int
    first_error: int
    mean_error: int
    to_slew: int
    same_reference: int
    acquired: int
    average: int
    newest_average: int
    average_waiting: int
    window_total: int
    window_count: int
    # The NCO at the end of the last update, in system clock `cycle`.
    cycle: int
    turns: int  # whole output cycles, numbered as a perfect clock would number them
    hidden_turns: int  # how many of those a jump left out of the accumulator's own count
    position: int
    step: int
    # The system clock: the time of one of its edges, and its rate after and before that.
    anchor_cycle: int
    anchor_ps: int
    anchor_fraction_ps: float
    clock_error: float
    period_ps: float
    rate_per_ps: float
    last_rate_per_ps: float


class Row:
    """One update: when it ended, its words, and the straight stretch of the NCO's phase that it begins."""

    cycle: int
    error: int
    tuning: int
    status: int
    turns: int
    position: int
    time_ps: int
    marks: int  # the bits STARTS_WITH_EDGE and UNMUTED
    fraction_ps: float
    period_ps: float


def _dtype(kinds: dict[str, Any]) -> np.dtype:
    formats = {int: np.int64, float: np.float64, Integers: (np.int64, (len(COEFFICIENT_NAMES),))}
    return np.dtype([(name, formats[kind]) for name, kind in kinds.items()], align=True)


INPUT, STATE, ROW = (_dtype(record.__annotations__) for record in (InputState, State, Row))
STARTS_WITH_EDGE, UNMUTED = 1, 2
