"""The model of one update. `rtl.core.program` is the gateware's, and says what each word and flag means."""

from collections.abc import Callable

from hil.fixed.model.kernel.arithmetic import (
    add,
    at,
    inlined,
    multiply_add,
    saturate,
    shift_rounded,
    subtract,
)
from hil.fixed.model.kernel.detectors import DETECTOR_MODELS
from hil.fixed.model.kernel.records import Constants, State
from rtl.core.config import LOCK_PENALTY, SLIP_LIMIT, SLIP_STEP, DetectorKind
from rtl.words import LIMB_BITS

_DETECTORS = [DETECTOR_MODELS[kind] for kind in DetectorKind]
_WRAPPING = sum(detector.wraps << index for index, detector in enumerate(_DETECTORS))


def _choice(index: int) -> Callable[[Constants, State], int]:
    """The detectors from this one on, as a chain of ifs on `c.detector`. numba cannot index functions."""
    this = inlined(_DETECTORS[index].output)
    if index == len(_DETECTORS) - 1:
        return this
    others = _choice(index + 1)
    return inlined(lambda c, s: this(c, s) if c.detector == index else others(c, s))


_detect = _choice(0)


@inlined
def update(
    c: Constants,
    s: State,
    sample: int,
    measured: bool,
    following: bool,
    switched: bool,
    fall_back: bool,
    freerun: bool,
) -> tuple[int, bool]:
    """Return the tuning word, and whether the NCO jumps into alignment."""
    if s.apply:
        s.apply, s.offset = 0, s.staged_offset
        for index in range(len(s.staged)):
            s.coefficients[index] = s.staged[index] if c.built >> index & 1 else 0
    _advance_reference(c, s)
    if switched or not following:
        _interrupt(c, s, following, switched, fall_back, freerun)
    jump = measured and not s.aligned and not (c.builds_out and s.hitless)
    if jump:
        s.expected = sample = c.aligned_phase
        s.aligned, s.fast, s.to_slew = True, c.gears > 0, 0
        s.fast_direct, s.fast_feed, s.gear_dwell, s.gear_age = c.fast_direct, c.fast_feed, c.gear_dwell, 0
    raw_error = add(subtract(s.expected, sample), s.offset)
    tracking = measured and s.aligned != 0
    if tracking:
        _track(c, s, raw_error)
    elif measured:
        _build_out(c, s, raw_error)
    correction = _filter(c, s, _detect(c, s))
    _judge_lock(c, s, tracking)
    if c.window_bits:
        _average(c, s, correction)
    total = s.residue + correction
    s.residue = total & ((1 << c.guard_bits) - 1)
    return c.tuning_centre + (total >> c.guard_bits << c.tuning_step_bits), jump


@inlined
def _advance_reference(c: Constants, s: State) -> None:
    s.carried += c.remainder
    carry = s.carried >= c.denominator
    s.carried -= c.denominator * carry
    s.expected = add(s.expected, c.phase_step + carry)


@inlined
def _interrupt(
    c: Constants, s: State, following: bool, switched: bool, fall_back: bool, freerun: bool
) -> None:
    if fall_back:
        s.smooth_error = 0
        for index in range(c.order):
            if freerun or index >= c.frequency_stages:
                s.states[index] = 0
            elif s.acquired:
                s.states[index] = s.average
    if freerun:
        s.acquired = s.hitless = False
    if not following:
        s.locked = s.bucket = 0
    if switched:
        s.same_reference = False
    s.aligned, s.averaged_edges, s.error = False, 0, s.smooth_error


@inlined
def _drop_whole_cycles(c: Constants, phase: int) -> int:
    half = 1 << (c.fraction_bits - 1)
    return (add(phase, half) & (2 * half - 1)) - half


@inlined
def _track(c: Constants, s: State, raw_error: int) -> None:
    if c.builds_out:
        s.smooth_error = add(
            s.smooth_error, shift_rounded(subtract(raw_error, s.smooth_error), 1, c.average_bits)
        )
    if c.slew:
        move = saturate(s.to_slew, c.slew)
        s.to_slew, s.expected, s.same_reference = s.to_slew - move, add(s.expected, move), True
    s.error = _drop_whole_cycles(c, raw_error) if _WRAPPING >> c.detector & 1 else raw_error
    if s.error > SLIP_LIMIT:
        s.expected = subtract(s.expected, SLIP_STEP)
    elif s.error < -SLIP_LIMIT:
        s.expected = add(s.expected, SLIP_STEP)


@inlined
def _build_out(c: Constants, s: State, raw_error: int) -> None:
    if not s.averaged_edges:
        s.first_error = s.mean_error = raw_error
    s.mean_error = add(s.mean_error, shift_rounded(subtract(raw_error, s.first_error), 1, c.average_bits))
    s.averaged_edges += 1
    if s.averaged_edges >> c.average_bits:
        step = subtract(s.mean_error, s.error)
        s.expected, s.aligned = subtract(s.expected, step), True
        s.to_slew = _drop_whole_cycles(c, add(s.to_slew, step)) if s.same_reference else 0
        if 0 < c.jump_beyond < abs(s.to_slew):
            s.aligned = s.hitless = False


@inlined
def _filter(c: Constants, s: State, detected: int) -> int:
    states = s.states
    if s.fast:
        if not s.saturated:
            states[0] = saturate(multiply_add(states[0], detected, s.fast_feed), c.limit)
        for index in range(1, c.frequency_stages):
            states[index] = states[0]
    else:
        for index in range((c.leaky_stages if s.saturated else c.order) - 1, -1, -1):
            state = multiply_add(at(states, index), detected, at(s.coefficients, 1 + 2 * index))
            link = at(s.coefficients, 2 + 2 * index)
            if link:
                state = multiply_add(state, states[index + 1] - states[0] * (index < c.leaky_stages), link)
            states[index] = saturate(state, c.limit)
    direct = s.fast_direct if s.fast else s.coefficients[0]
    correction = multiply_add(states[0], detected, direct)
    s.saturated = not -c.limit < correction < c.limit
    return saturate(correction, c.limit)


@inlined
def _judge_lock(c: Constants, s: State, tracking: bool) -> None:
    if tracking:
        error = add(s.error, s.to_slew)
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
            s.locked = s.was_locked = s.hitless = True


@inlined
def _change_gear(c: Constants, s: State) -> None:
    s.gear_age += 1
    if s.gear_age > s.gear_dwell:
        s.gear_age, s.gear_dwell = 0, 2 * s.gear_dwell
        s.fast_direct += 1 << LIMB_BITS
        s.fast_feed += 2 << LIMB_BITS
        s.fast = s.gear_dwell < c.gear_dwell << c.gears


@inlined
def _average(c: Constants, s: State, correction: int) -> None:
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
