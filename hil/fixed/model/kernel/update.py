"""One update of the loop: the twin of `rtl.core.program`. `c` is the constants and `s` the state."""

from typing import Any

from hil.fixed.model.kernel.arithmetic import (
    add,
    at,
    inlined,
    multiply_add,
    saturate,
    shift_rounded,
    subtract,
)
from hil.fixed.model.kernel.layout import LINEAR, SINE
from rtl.core.config import LOCK_PENALTY, SINE_A, SINE_B, SINE_BITS, SLIP_LIMIT, SLIP_STEP
from rtl.words import LIMB_BITS


@inlined
def update(
    c: Any, s: Any, sample: int, measured: bool, live: bool, switched: bool, distrusted: bool, freerun: bool
) -> tuple[int, bool]:
    """Return the tuning word, and whether the oscillator jumps into alignment."""
    if s.apply:
        s.apply, s.offset = 0, s.staged_offset
        for index in range(len(s.staged)):
            s.coefficients[index] = s.staged[index] if c.built >> index & 1 else 0
    _advance_reference(c, s)
    if switched or not live:
        _interrupt(c, s, live, switched, distrusted, freerun)
    jump = measured and not s.aligned and not (c.rejoins and s.relied_on)
    if jump:
        s.expected = sample = c.aligned_phase
        s.aligned, s.fast, s.backlog = True, c.gears > 0, 0
        s.fast_direct, s.fast_feed, s.gear_dwell, s.gear_age = c.fast_direct, c.fast_feed, c.gear_dwell, 0
    lead = add(subtract(s.expected, sample), s.offset)
    tracking = measured and s.aligned != 0
    if tracking:
        _track(c, s, lead)
    elif measured:
        _rejoin(c, s, lead)
    correction = _filter(c, s, _drive(c, s))
    _judge_lock(c, s, tracking)
    if c.window_bits:
        _average(c, s, correction)
    total = s.residue + correction
    s.residue = total & ((1 << c.guard_bits) - 1)
    return c.tuning_centre + (total >> c.guard_bits << c.tuning_step_bits), jump


@inlined
def _advance_reference(c: Any, s: Any) -> None:
    s.carried += c.remainder
    carry = s.carried >= c.denominator
    s.carried -= c.denominator * carry
    s.expected = add(s.expected, c.phase_step + carry)


@inlined
def _interrupt(c: Any, s: Any, live: bool, switched: bool, distrusted: bool, freerun: bool) -> None:
    if distrusted:
        s.smooth_error = 0
        for index in range(c.order):
            if freerun or index >= c.frequency_stages:
                s.states[index] = 0
            elif s.acquired:
                s.states[index] = s.average
    if freerun:
        s.acquired = s.relied_on = False
    if not live:
        s.locked = s.bucket = 0
    if switched:
        s.same_reference = False
    s.aligned, s.joined, s.error = False, 0, s.smooth_error


@inlined
def _drop_whole_cycles(c: Any, phase: int) -> int:
    half = 1 << (c.fraction_bits - 1)
    return (add(phase, half) & (2 * half - 1)) - half


@inlined
def _track(c: Any, s: Any, lead: int) -> None:
    if c.rejoins:
        s.smooth_error = add(s.smooth_error, shift_rounded(subtract(lead, s.smooth_error), 1, c.average_bits))
    if c.slew:
        move = saturate(s.backlog, c.slew)
        s.backlog, s.expected, s.same_reference = s.backlog - move, add(s.expected, move), True
    s.error = _drop_whole_cycles(c, lead) if c.detector == SINE else lead
    if s.error > SLIP_LIMIT:
        s.expected = subtract(s.expected, SLIP_STEP)
    elif s.error < -SLIP_LIMIT:
        s.expected = add(s.expected, SLIP_STEP)


@inlined
def _rejoin(c: Any, s: Any, lead: int) -> None:
    if not s.joined:
        s.first_lead = s.mean_lead = lead
    s.mean_lead = add(s.mean_lead, shift_rounded(subtract(lead, s.first_lead), 1, c.average_bits))
    s.joined += 1
    if s.joined >> c.average_bits:
        step = subtract(s.mean_lead, s.error)
        s.expected, s.aligned = subtract(s.expected, step), True
        s.backlog = _drop_whole_cycles(c, add(s.backlog, step)) if s.same_reference else 0
        if 0 < c.jump_beyond < abs(s.backlog):
            s.aligned = s.relied_on = False


@inlined
def _drive(c: Any, s: Any) -> int:
    if c.detector == LINEAR:
        return s.error
    if c.detector != SINE:
        return (-c.bang if s.error < 0 else c.bang) if s.aligned else 0
    quarter_bits = c.fraction_bits - 2
    quarter, folded = 1 << quarter_bits, s.error
    if abs(folded) > quarter:
        folded = (2 * quarter if folded > 0 else -2 * quarter) - folded
    size = shift_rounded(abs(folded), 1, quarter_bits - SINE_BITS)
    square = shift_rounded(size, size, SINE_BITS)
    slope = SINE_A + shift_rounded(SINE_B, square, SINE_BITS)
    return shift_rounded(folded, (1 << SINE_BITS) + shift_rounded(slope, square, SINE_BITS), SINE_BITS)


@inlined
def _filter(c: Any, s: Any, drive: int) -> int:
    states = s.states
    if s.fast:
        if not s.saturated:
            states[0] = saturate(multiply_add(states[0], drive, s.fast_feed), c.limit)
        for index in range(1, c.frequency_stages):
            states[index] = states[0]
    else:
        for index in range((c.leaky_stages if s.saturated else c.order) - 1, -1, -1):
            state = multiply_add(at(states, index), drive, at(s.coefficients, 1 + 2 * index))
            link = at(s.coefficients, 2 + 2 * index)
            if link:
                state = multiply_add(state, states[index + 1] - states[0] * (index < c.leaky_stages), link)
            states[index] = saturate(state, c.limit)
    direct = s.fast_direct if s.fast else s.coefficients[0]
    correction = multiply_add(states[0], drive, direct)
    s.saturated = not -c.limit < correction < c.limit
    return saturate(correction, c.limit)


@inlined
def _judge_lock(c: Any, s: Any, tracking: bool) -> None:
    if tracking:
        error = add(s.error, s.backlog)
        if (subtract(0, error) if error < 0 else error) < (c.release if s.locked else c.threshold):
            s.bucket += 1
            if s.fast:
                _change_gear(c, s)
        else:
            s.bucket -= c.locked_penalty if s.locked else LOCK_PENALTY
    if s.bucket < 0:
        s.bucket = s.locked = 0
    elif s.bucket >= c.dwell_updates:
        s.bucket = c.dwell_updates
        if not s.fast:
            s.locked = s.was_locked = s.relied_on = True


@inlined
def _change_gear(c: Any, s: Any) -> None:
    s.gear_age += 1
    if s.gear_age > s.gear_dwell:
        s.gear_age, s.gear_dwell = 0, 2 * s.gear_dwell
        s.fast_direct += 1 << LIMB_BITS
        s.fast_feed += 2 << LIMB_BITS
        s.fast = s.gear_dwell < c.gear_dwell << c.gears


@inlined
def _average(c: Any, s: Any, correction: int) -> None:
    if not (s.locked and s.aligned):
        s.average_waiting = s.window_total = s.window_count = 0
        return
    s.window_total += correction
    s.window_count += 1
    if s.window_count >> c.window_bits:
        if s.average_waiting:
            s.average, s.acquired = s.newest_average, True
        s.newest_average, s.average_waiting = shift_rounded(s.window_total, 1, c.window_bits), True
        s.window_total = s.window_count = 0
