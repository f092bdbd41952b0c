"""The time of each edge of the system clock.

Edge n falls at `anchor + (n - anchor_cycle) * period`. The anchor moves whenever the period changes.
"""

import math

from hil.fixed.model.kernel.arithmetic import inlined
from hil.fixed.model.kernel.records import Constants, State

_ANCHOR_CYCLES = 1 << 24  # or after this many clocks, so that a float keeps a thousandth of a picosecond


@inlined
def cycle_at(s: State, time_ps: int) -> int:
    """The first clock edge at or after a time, which may lie just before the anchor."""
    since_ps = time_ps - s.anchor_ps - s.anchor_fraction_ps
    return s.anchor_cycle + math.ceil(since_ps * (s.rate_per_ps if since_ps > 0 else s.last_rate_per_ps))


@inlined
def retune(c: Constants, s: State, cycle: int, error: float) -> tuple[int, float]:
    """From this clock edge on, run off frequency by `error`. Return its time, as whole and fraction."""
    since_ps = s.anchor_fraction_ps + (cycle - s.anchor_cycle) * s.period_ps
    whole_ps = math.floor(since_ps)
    time_ps, fraction_ps = s.anchor_ps + whole_ps, since_ps - whole_ps
    if error != s.clock_error or cycle - s.anchor_cycle > _ANCHOR_CYCLES:
        s.anchor_cycle, s.anchor_ps, s.anchor_fraction_ps = cycle, time_ps, fraction_ps
        s.clock_error, s.period_ps = error, c.period_ps / (1 + error)
        s.last_rate_per_ps, s.rate_per_ps = s.rate_per_ps, 1 / s.period_ps
    return time_ps, fraction_ps
