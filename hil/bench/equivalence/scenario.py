"""Seeded episodes that take a core through all that it can do, by its pins and its registers."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from hil.bench.equivalence.directed import DIRECTED, directed_update
from hil.bench.equivalence.goals import Goal, goals_of
from hil.bench.equivalence.script import OutOfClocksError, Script
from hil.fixed import Hardware
from rtl.core.config import SLIP_LIMIT, CoreConfig
from rtl.host.registers import ADDRESS_BITS, REGISTERS, Control
from rtl.host.uart import FRAME_BYTES, REQUEST
from rtl.simulation.host import STROBE_LEAD_CYCLES, Access, BusHost, UartHost, frame
from rtl.words import LIMBS, Coefficient, limb_of

Episode = Callable[[Script], None]

_DIRECTED_ROUNDS = 4  # Later rounds are the quicker to write for having only the random episodes.
_COLLISION_LAGS = range(STROBE_LEAD_CYCLES - 1, STROBE_LEAD_CYCLES + 3)  # from an edge to a strobe
_MOST_DRIFT_UPDATES = 64
_SILENT_BITS = 66  # The UART drops a part frame after 64.


def handover_cycles(config: CoreConfig) -> int:
    """The longest that the output pin may take to change between the NCO and a reference.

    A reference is waited for for up to two periods, and the pause is up to half of one. The NCO's pulse
    may be slow, and lengthened by a jump.
    """
    nco = config.oscillator
    return math.ceil(2.5 * config.inputs.period_cycles + 1.25 * nco.cycle / nco.centre) + 16


def from_power_up(hardware: Hardware, host: BusHost | UartHost, *, cycles: int, seed: int) -> Script:
    """As much as fits in so many clocks, beginning with what needs no lock. The references start high."""
    s = Script(hardware, host, seed=seed)
    s.end = cycles
    s.hold_references_high(0, 0)
    with suppress(OutOfClocksError):
        s.wait(1)
        s.reach(Goal.RESET_HIGH)
        s.read("status")
        s.wait(1)
        if isinstance(host, UartHost):
            s.read("identity")  # The UART is so slow that the run may end before the first round reads it.
            _corrupt_frames(s)
        for episode in (_bypass, _rewrite_coefficients, _saturate_and_wrap, _stray_edges):
            episode(s)
        _play_rounds(s, 0, cycles)
    return s


def every_episode(
    hardware: Hardware, host: BusHost | UartHost, *, cycles: int, updates: int, seed: int
) -> Script:
    """Each episode once, and then more until there have been so many clocks and so many updates."""
    s = Script(hardware, host, seed=seed)
    s.reach(Goal.RESET_LOW)
    with suppress(OutOfClocksError):
        if isinstance(host, UartHost):
            _corrupt_frames(s)
        _play_round(s, 0, cycles)
        # The last update may end too late to be compared.
        s.end, s.least_updates = max(cycles, s.now + _tail_cycles(s)), updates + 1
        _play_rounds(s, 1, cycles)
    return s


def frames_only(hardware: Hardware, host: UartHost, *, seed: int) -> Script:
    """Good and corrupt frames, with the loop running."""
    s = Script(hardware, host, seed=seed)
    _corrupt_frames(s)
    s.advance(s.now + _tail_cycles(s))
    return s


def _tail_cycles(s: Script) -> int:
    """What must follow an episode for all of it to be compared."""
    return s.datapath.busy_cycles


def _play_rounds(s: Script, first: int, cycles: int) -> None:
    """Play on until the clocks run out."""
    for number in range(first, cycles + _DIRECTED_ROUNDS):
        s.uses_pauses &= number < _DIRECTED_ROUNDS
        _play_round(s, number, cycles)


def _play_round(s: Script, number: int, cycles: int) -> None:
    config, goals = s.config, goals_of(s.config)
    _lock(s)
    s.read("identity", "status", "phase_error", "tuning_word")
    if s.uses_pauses:
        for episode in dict.fromkeys(episode for goal, episode in DIRECTED.items() if goal in goals):
            _lock(s)
            if s.model.word("locked") and s.model.word("aligned"):
                episode(s)
            if episode is DIRECTED[Goal.WINDOW_END]:
                _lose_references(s)
    episodes: list[Episode] = [_lose_references] * (not s.uses_pauses or not config.holdover)
    if config.holdover:
        # Two windows may take two thirds of the clocks that are left, and any number if they are very short.
        window = 1 << config.holdover.window_bits
        if window == 2 or (number == 0 and 3 * window * s.compare < cycles - s.now):
            episodes = [_whole_window]
    episodes += [_switch] * (config.inputs.count == 2)
    episodes += [_force_modes, _bypass, _stray_edges, _rewrite_coefficients, _saturate_and_wrap]
    episodes += [_collide, _reset] * s.uses_pauses
    episodes += [_monitor_limits] * bool(config.inputs.monitor)
    episodes += [_read_back, _change_in_mid_pulse] * s.uses_pauses
    if number:
        s.random.shuffle(episodes)
    for episode in episodes:
        episode(s)


def _validation_updates(config: CoreConfig) -> int:
    return 2 + (2 * config.inputs.monitor.gate_periods if config.inputs.monitor else 0)


def _restart(s: Script) -> None:
    s.control(Control.FORCE_FREERUN)
    s.wait(1)
    s.control()


def _lock(s: Script) -> None:
    """Wait for lock. An earlier episode may have left the loop far off, so it starts again if need be."""
    config = s.config
    most = _validation_updates(config) + 2 * config.lock.dwell_updates + 4
    if fast := config.fast_lock:
        most += (fast.dwell_updates << fast.gears) + fast.gears
    if not s.model.word("locked") and s.updates > most // 2:
        _restart(s)
    s.wait_for("locked", most)
    s.wait_for("aligned", most)


def _whole_window(s: Script) -> None:
    """Two windows in lock make an average. The references keep still, since a steered clock cannot follow."""
    assert s.config.holdover
    for reference in s.references:
        reference.retune(s.period, s.now)
    _restart(s)
    _lock(s)
    s.wait((2 << s.config.holdover.window_bits) + 1)
    acquired = s.model.word("acquired")
    _lose_references(s)
    s.reach(Goal.WHOLE_WINDOW, confirmed=acquired)
    for reference in s.references:
        reference.retune(s.usual_period, s.now)


def _lose_references(s: Script) -> None:
    for reference in s.references:
        reference.silent_until = math.inf
    s.wait(3)
    s.read("status")
    for reference in s.references:
        reference.anchor, reference.silent_until = s.now + s.random.random() * s.period, 0
    s.wait(_validation_updates(s.config) + 1)


def _switch(s: Script) -> None:
    """Lose the first reference and regain it, which the core follows only if it is revertive."""
    s.control(Control.REVERTIVE)
    s.references[0].silent_until = s.now + 4 * s.compare
    s.wait(4 + _validation_updates(s.config))
    s.control()
    s.wait(4)


def _force_modes(s: Script) -> None:
    for mode in (Control.FORCE_HOLDOVER, Control.FORCE_FREERUN, Control.FREEZE):
        if mode & s.config.control_bits:
            s.control(mode)
            s.wait(2)
            s.read("control", "status")
            s.access(REGISTERS["phase_error"].address + 2)
    s.control()


def _bypass(s: Script) -> None:
    """Put each reference on the pin in turn, and leave the last when it has stopped."""
    start, handover = s.now - s.period, s.datapath.busy_cycles + handover_cycles(s.config)
    s.narrow.append((start, math.inf))
    for choice in (0, Control.PREFER_SECOND)[: s.config.inputs.count]:
        s.control(Control.BYPASS | choice)
        s.advance(s.now + handover + s.period)
        s.reach(Goal.SECOND_BYPASS if s.model.word("second") else Goal.BYPASS)
    for reference in s.references:
        reference.silent_until = s.now + s.host.lead_cycles + 2.5 * s.period
    s.control()
    s.narrow[-1] = (start, s.now + handover)
    s.advance(s.now + 3 * s.period)


def _after_edge(s: Script) -> int:
    """Go to just after the first reference's next edge, and return that."""
    reference, start = s.references[0], s.model.cycle
    edge = int(
        reference.between(start, int(max(start, reference.anchor, reference.silent_until) + 2 * s.period))[0]
    )
    s.advance(edge + 1 + STROBE_LEAD_CYCLES)
    return edge


def _stray_edges(s: Script) -> None:
    """A missing edge, glitches, and then edges just inside and just outside each end of the window."""
    reference, inputs = s.references[0], s.config.inputs
    reference.silent_until = _after_edge(s) + 1.5 * s.period
    for share in (0.02, s.random.random(), 0.98):
        reference.glitches.append(_after_edge(s) + max(round(share * s.period), 2))
    early, late = inputs.early_cycles, inputs.late_cycles
    for shift in (-early - 1, -early, late + 1, late):
        for _ in range(4):  # The input is timing from its last edge, unless that was ignored.
            last = _after_edge(s)
            if in_step := s.model.origin + s.model.first_input("due") == last + inputs.period_cycles:
                break
        edge = last + inputs.period_cycles + shift
        reference.glitches.append(edge)
        reference.anchor = (edge if -early <= shift <= late else last + s.period) + s.period
        s.advance(edge + 1 + STROBE_LEAD_CYCLES)
        s.reach(Goal.EDGE_WINDOW, shift, confirmed=in_step)


def _monitor_limits(s: Script) -> None:
    """Gates that are exactly so many clocks too long, or that hold exactly so many glitches."""
    inputs, reference, model = s.config.inputs, s.references[0], s.model
    monitor, jitter = inputs.monitor, reference.jitter
    assert monitor
    reference.jitter, pulses = np.zeros(1), monitor.gate_periods * inputs.divider
    for _ in range(_validation_updates(s.config)):
        if model.first_input("valid") and model.first_input("gate_running"):
            break
        s.wait(1)
    start = _after_edge(s)
    left = (monitor.gate_periods + 1 - model.first_input("gate_periods")) * inputs.divider
    if left := (left - model.first_input("pulses")) % pulses:
        s.advance(start + (left - 0.5) * reference.period)
        start = _after_edge(s)
    reject, accept, most = monitor.reject_cycles, monitor.accept_cycles, monitor.most_strays
    for case in (
        (True, reject, 0), (True, -reject, 0), (True, reject + 1, 0), (False, accept + 1, 0),
        (False, accept, 0), (True, -reject - 1, 0), (False, -accept - 1, 0), (False, -accept, 0),
        (True, 0, most), (True, 0, most + 1),
    ):  # fmt: skip
        valid, excess, glitches = case
        as_meant = (
            model.first_input("valid") == valid and model.origin + model.first_input("gate_start") == start
        )
        reference.period = (monitor.gate_cycles + excess) / pulses
        reference.anchor = start + reference.period
        reference.glitches += [
            round(start + (n + 0.25) * reference.period) for n in range(min(glitches, pulses))
        ]
        start += monitor.gate_cycles + excess
        s.advance(start + 1 + STROBE_LEAD_CYCLES)
        on_time = model.origin + model.first_input("gate_start") == start
        s.reach(Goal.MONITOR_LIMITS, case, confirmed=as_meant and on_time and glitches <= pulses)
    reference.retune(s.usual_period, s.now)
    reference.jitter = jitter
    s.wait(1)


def _rewrite_coefficients(s: Script) -> None:
    built, draw = s.config.filter.coefficients, s.random
    names = draw.sample(sorted(built), min(len(built), 2))
    for name in names:
        mantissa = draw.choice([draw.randint(-0xFFFF, 0xFFFF), 0xFFFF])
        shift = draw.choice([draw.randrange(64), max(built[name].shift - 2, 0)])
        s.write(name, Coefficient(mantissa, shift).word)
    # Neither a read-only register nor a gap in the map may take a write.
    for address in (REGISTERS["identity"].address, draw.randrange(REGISTERS["phase_error"].address, 32)):
        s.access(address, draw.randrange(1, 1 << 16))
        s.access(address)
    s.access(draw.randrange(1 << ADDRESS_BITS))
    _apply(s, 2)
    for name in names:
        s.write(name, built[name].word)
    s.read(names[0])
    _apply(s, 1)


def _saturate_and_wrap(s: Script) -> None:
    """Offsets too large for the tuning range, and then for the detector's word itself."""
    for offset in (SLIP_LIMIT // 2 * 3, -SLIP_LIMIT // 2 * 3, 0):
        s.access(REGISTERS["phase_offset"].addresses[-1], limb_of(offset, LIMBS - 1))
        _apply(s, 2)
    s.read("phase_error")


def _apply(s: Script, updates: int) -> None:
    s.write("apply", 1)
    if s.uses_pauses:  # It reads as 1 until an update takes it.
        s.read("apply")
    s.wait(updates)


def _collide(s: Script) -> None:
    """Accesses as an update starts. The phase error shows which update took up each new offset."""
    for lag in _COLLISION_LAGS:
        s.access(REGISTERS["phase_offset"].address, s.random.randrange(1 << 16))
        _access_at_edge(s, lag, REGISTERS["apply"].address, 1)
    s.wait(1)


def _access_at_edge(s: Script, lag: int, address: int, value: int | None = None) -> None:
    s.find_pause(0)
    ahead = s.next_update()
    access = Access(ahead.origin + ahead.word("free_at") - s.datapath.busy_cycles + lag, address, value)
    s.act(access, s.host.end(access))
    s.reach(Goal.COLLISIONS, (lag, value))


def _read_back(s: Script) -> None:
    """Reads as an update starts, and while frozen. A new offset makes each update's error differ."""
    _lock(s)
    for lag in _COLLISION_LAGS:
        s.access(REGISTERS["phase_offset"].address, s.random.randrange(1 << 16))
        s.write("apply", 1)
        _access_at_edge(s, lag, REGISTERS["phase_error"].address)
    s.control(0xFFFF - s.config.control_bits + Control.FREEZE)  # The bits that are not built stay zero.
    s.write("phase_offset", 0)
    _apply(s, 1)
    s.read("control", "phase_error", "tuning_word")
    s.control()


def _change_in_mid_pulse(s: Script) -> None:
    """End muting, and begin bypass, while the NCO is high. Both happen as an update ends.

    The references are slowed, with the error held at zero, until updates end early in the NCO's pulse.
    """
    inputs, nco, lock = s.config.inputs, s.config.oscillator, s.config.lock
    if lock.mute:
        s.reset(high=False)
        s.wait(_validation_updates(s.config))
    monitor, cycle = inputs.monitor, nco.steering.divide if nco.steering else nco.cycle
    drift_cycles = (monitor.accept_cycles - 2) / monitor.gate_periods if monitor else inputs.late_cycles / 4
    for reference in s.references:
        reference.retune(s.period + drift_cycles / inputs.divider, s.now)
    for _ in range(_MOST_DRIFT_UPDATES):
        directed_update(s, 0, bucket=0)
        if early := s.model.word("position") < cycle / 4 and not s.model.word("fast"):
            break
    muted = not s.model.word("was_locked")
    directed_update(s, 0, bucket=lock.dwell_updates)
    for reference in s.references:
        reference.retune(s.usual_period, s.now)
    as_meant = early and s.model.word("was_locked") and (muted or not lock.mute)
    if lock.mute:
        s.finish_update()
    _bypass(s)
    s.reach(Goal.MID_PULSE, confirmed=as_meant)


def _reset(s: Script) -> None:
    """The core is left in a forced mode, which the reset must also clear."""
    high = sum(goal is Goal.RESET_RUNNING for _, goal, _ in s.reached) % 2 == 0
    s.control(Control.FREEZE)
    s.reset(high=high)
    s.read("control", "status", "tuning_word")
    s.wait(_validation_updates(s.config) + 1)
    s.reach(Goal.RESET_RUNNING)
    s.reach(Goal.RESET_HIGH if high else Goal.RESET_LOW)


def _corrupt_frames(s: Script) -> None:
    """Write a register, try to change it with frames that must be ignored, and read it back."""
    host, address = s.host, REGISTERS["phase_offset"].address
    assert isinstance(host, UartHost)
    s.access(address, s.random.randrange(1 << 15, 1 << 16))
    attempt = Access(0, address, 0)
    good, bit_cycles = frame(REQUEST, attempt, 0x1234), host.bit_cycles
    frames = {
        "data": good[:3] + bytes([good[3] ^ 1 << s.random.randrange(8)]) + good[4:],
        "checksum": good[:5] + bytes([good[5] ^ 1 << s.random.randrange(8)]),
        "start byte": frame(REQUEST ^ 1, attempt, 0x1234),
        "stop bit": good,
    }
    for data in frames.values():
        cycles, line = host.sent(data, s.now)
        s.toggles.append((cycles, line))
        end = s.now + 10 * FRAME_BYTES * bit_cycles
        if data == good:  # The last stop bit is low, which leaves a part frame for the silence to drop.
            s.toggles.append(([end - bit_cycles, end], line))
            end += _SILENT_BITS * bit_cycles
        s.advance(end)
    # A spike is no start bit. If it were taken for one, its byte would swallow the start of the next frame.
    s.toggles.append(([s.now, s.now + bit_cycles // 4], line))
    s.advance(s.now + bit_cycles)
    s.access(address)
    for case in (*frames, "spike"):
        s.reach(Goal.CORRUPT_FRAMES, case)
