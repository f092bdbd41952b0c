"""The model of `rtl.core.top`. It steps from one reference edge to the next."""

from typing import Any

from hil.fixed.model.kernel.arithmetic import at, compiled, inlined
from hil.fixed.model.kernel.clock import cycle_at, retune
from hil.fixed.model.kernel.nco import advanced, is_high, phase_after
from hil.fixed.model.kernel.program import update
from hil.fixed.model.kernel.records import STARTS_WITH_EDGE, UNMUTED, Constants, InputState, Row, State
from hil.fixed.model.kernel.reference import ignore_glitch, take_pulse
from rtl.core.config import SAMPLE_CYCLES
from rtl.host.registers import Control, Status

# Plain integers, since numba does not know flag sets.
_, FREEZE, FORCE_FREERUN, FORCE_HOLDOVER, PREFER_SECOND, REVERTIVE = map(int, Control)
LOCKED, ACQUIRED, NO_REFERENCE, SATURATED, FAST_LOCK, SECOND_SELECTED, FIRST_VALID, SECOND_VALID = map(
    int, Status
)


@compiled
def run(
    constants: Any, state: Any, inputs: Any, first_ps: Any, second_ps: Any, until_ps: int,
    wander: Any, rows: Any, states: Any,
) -> int:  # fmt: skip
    """Take every pulse before `until_ps`, or as many as fill `rows`; return the number of updates.

    `wander` is the system clock's fractional frequency error after each update, and `states` receives the
    filter's states. Either may be empty.
    """
    c: Constants = constants[0]
    s: State = state[0]
    count = 0
    while count < len(rows):
        which = 0
        cycle, real = _next_pulse(c, s, inputs[0], first_ps)
        if c.count == 2:
            other_cycle, other_real = _next_pulse(c, s, inputs[1], second_ps)
            # In a tie the standby goes first, so that the update sees its validity as of that clock.
            if other_cycle < cycle + (not s.second):
                which, cycle, real = 1, other_cycle, other_real
        if cycle >= cycle_at(s, until_ps):
            break
        r = at(inputs, which)
        r.next_edge += real
        if real and ignore_glitch(c, r, cycle):
            continue
        if take_pulse(c, r, cycle, real) and which == s.second and cycle >= s.free_at:
            _run_update(c, s, inputs, cycle, real, wander[count] if len(wander) else 0.0, at(rows, count))
            for index in range(states.shape[1]):
                states[count, index] = s.states[index]
            count += 1
    return count


@inlined
def _next_pulse(c: Constants, s: State, r: InputState, edges_ps: Any) -> tuple[int, bool]:
    """The system clock of an input's next pulse, and whether it is a real one and not an assumed one."""
    deadline = r.due + c.late_cycles
    cycle = cycle_at(s, at(edges_ps, r.next_edge)) if r.next_edge < len(edges_ps) else deadline + 1
    return min(cycle, deadline), cycle <= deadline


@inlined
def _run_update(c: Constants, s: State, inputs: Any, cycle: int, real: bool, wander: float, row: Row) -> None:
    own, other = at(inputs, s.second).valid != 0, at(inputs, 1 - s.second).valid != 0
    reverts = s.control & REVERTIVE != 0 and (s.control & PREFER_SECOND != 0) != s.second
    switch = other and (reverts or not own)
    following = (own or switch) and not s.control & (FORCE_FREERUN | FORCE_HOLDOVER)
    measured = real and following and not switch
    fall_back = not following or (switch and at(inputs, s.second).rejected != 0)
    s.second ^= switch
    s.free_at = cycle + c.busy_cycles

    sample = phase_after(c, s.turns - s.hidden_turns, s.position, s.step, cycle + SAMPLE_CYCLES - s.cycle)
    was_unmuted = not c.mute or s.was_locked != 0
    tuning, jump = update(
        c, s, sample, measured, following, switch, fall_back, s.control & FORCE_FREERUN != 0
    )

    if not s.control & FREEZE:
        s.shown_error, s.shown_tuning = s.error, tuning
    s.status = (
        LOCKED * s.locked
        | ACQUIRED * s.acquired
        | NO_REFERENCE * (not following)
        | SATURATED * s.saturated
        | FAST_LOCK * s.fast
        | SECOND_SELECTED * s.second
        | FIRST_VALID * inputs[0].valid
        | SECOND_VALID * inputs[1].valid
    )
    end = cycle + c.latency_cycles
    error = c.offset + wander + (c.steering_step * (tuning - c.tuning_centre) if c.divide else 0.0)
    row.time_ps, row.fraction_ps = retune(c, s, end, error)
    edge = _commit(c, s, end, tuning, jump, row.time_ps)
    row.marks = STARTS_WITH_EDGE * (edge and was_unmuted) | UNMUTED * (not c.mute or s.was_locked != 0)
    row.cycle, row.error, row.tuning, row.status = end, s.error, tuning, s.status
    row.turns, row.position, row.period_ps = s.turns, s.position, s.period_ps


@inlined
def _commit(c: Constants, s: State, cycle: int, tuning: int, jump: bool, time_ps: int) -> bool:
    """Begin a new stretch of phase. Return whether the output rises just then."""
    whole, position = advanced(c, s.position, s.step, cycle - s.cycle)
    edge = position < (1 if c.divide else s.step)
    if jump:
        was_high = is_high(c, advanced(c, s.position, s.step, cycle - s.cycle - 1)[1])
        whole, position = advanced(c, 0, c.centre, c.jump_cycles)
        edge = is_high(c, position) and not was_high
        # The jump loses the count of cycles, so number the output's edges afresh from the time.
        s.turns = s.hidden_turns = round((time_ps - c.latency_cycles * c.period_ps) * c.turns_per_ps)
    s.cycle, s.turns, s.position, s.step = cycle, s.turns + whole, position, tuning
    return edge
