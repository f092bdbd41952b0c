"""The model of `rtl.core.nco`. It advances a whole stretch, from one update to the next, at a time.

Within a stretch, the NCO's `position` in the output cycle grows by `step` in each system clock. A tuned NCO
counts its position in phase words. One that divides a steered clock counts it in clocks.
"""

import math
from typing import Any

import numpy as np

from hil.fixed.model.kernel.arithmetic import at, compiled, inlined, multiply_shift
from hil.fixed.model.kernel.records import STARTS_WITH_EDGE, UNMUTED, Constants
from rtl.core.config import OUTPUT_CYCLES


@inlined
def advanced(c: Constants, position: int, step: int, cycles: int) -> tuple[int, int]:
    """The whole output cycles completed in so many clocks, and the position after them."""
    if c.divide:
        return divmod(position + cycles, c.divide)
    fraction = multiply_shift(step, cycles, position, 0) & ((1 << c.fraction_bits) - 1)
    return multiply_shift(step, cycles, position, c.fraction_bits), fraction


@inlined
def phase_after(c: Constants, turns: int, position: int, step: int, cycles: int) -> int:
    """The accumulator's word, so many clocks on."""
    if c.divide:
        whole, position = divmod(position + cycles, c.divide)
        return (turns + whole) << c.fraction_bits | position * c.centre
    return multiply_shift(step, cycles, turns << c.fraction_bits | position, 0)


@inlined
def is_high(c: Constants, position: int) -> bool:
    return not (position * c.centre if c.divide else position) >> (c.fraction_bits - 1)


@inlined
def next_edge(c: Constants, rows: Any, index: int, time_ps: int, until_ps: int) -> tuple[int, int, int]:
    """The pin's first rising edge at or after a time, or else `until_ps`, searching from row `index`.

    Also returns the count of output cycles that the edge completes, and the row to search from next.
    """
    last, pin_delay_ps = len(rows) - 1, OUTPUT_CYCLES * c.period_ps
    while index < last and time_ps - at(rows, index + 1).time_ps > pin_delay_ps + 2:
        index += 1
    for place in range(index, last + 1):
        row = at(rows, place)
        start_ps = row.fraction_ps + pin_delay_ps + 0.5  # the half rounds each edge to a picosecond
        cycles, turns = max(math.ceil((time_ps - row.time_ps - start_ps) / row.period_ps), 0), row.turns
        if cycles or not row.marks & STARTS_WITH_EDGE:
            if not row.marks & UNMUTED:
                continue
            cycles = max(cycles - 1, 0)
            whole, position = advanced(c, row.position, row.tuning, cycles)
            left = np.uint64((1 << c.fraction_bits) - position - 1)
            cycles += c.divide - position if c.divide else np.int64(left // np.uint64(row.tuning)) + 1
            turns += whole + 1
        if place == last or row.cycle + cycles < at(rows, place + 1).cycle:
            return min(row.time_ps + math.floor(start_ps + cycles * row.period_ps), until_ps), turns, place
    return until_ps, 0, index


@compiled
def find_edges(constants: Any, rows: Any, after_ps: Any, until_ps: int, edges_ps: Any) -> None:
    """The first edge at or after each rising time. If there are fewer times, the next edges fill the rest."""
    c, index = constants[0], 0
    for query in range(len(edges_ps)):
        time_ps = after_ps[query] if query < len(after_ps) else edges_ps[query - 1] + 1
        edge_ps, _, index = next_edge(c, rows, index, time_ps, until_ps)
        if edge_ps == until_ps:
            break
        edges_ps[query] = edge_ps
