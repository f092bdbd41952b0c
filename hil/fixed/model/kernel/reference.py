"""The model of `rtl.core.reference`: glitch gate, flywheel, divider and frequency monitor."""

from hil.fixed.model.kernel.arithmetic import inlined
from hil.fixed.model.kernel.records import Constants, InputState


@inlined
def ignore_glitch(c: Constants, r: InputState, cycle: int) -> bool:
    glitch = not r.lost and cycle < r.due - c.early_cycles
    r.strays += glitch
    return glitch


@inlined
def take_pulse(c: Constants, r: InputState, cycle: int, real: bool) -> bool:
    """Count a real or an assumed pulse, and return whether it is a compare event."""
    r.due = (cycle if real else r.due) + c.period_cycles
    r.lost = r.missed and not real
    r.missed = not real
    r.strays += not real
    r.pulses += 1
    event = r.pulses == c.divider
    if event:
        r.pulses = 0
    if not c.gate_periods:
        r.broken |= r.lost
        if event:
            r.valid, r.broken = not r.broken, 0
    elif r.lost:
        r.valid = r.rejected = r.gate_running = 0
    elif event:
        _monitor(c, r, cycle, real)
    return event


@inlined
def _monitor(c: Constants, r: InputState, cycle: int, real: bool) -> None:
    if r.gate_running and r.gate_periods < c.gate_periods:
        r.gate_periods += 1
        return
    if r.gate_running and real:
        allowed = c.reject_cycles if r.valid else c.accept_cycles
        passes = abs(cycle - r.gate_start - c.gate_cycles) <= allowed and r.strays <= c.most_strays
        r.valid, r.rejected = passes, r.valid != 0 and not passes
    r.gate_running, r.gate_start, r.gate_periods, r.strays = real, cycle, 1, 0
