"""Makes a reference's edges, and reads the output's as a perfect counter would."""

import math
from typing import Any

import numpy as np

from hil.fixed.model.kernel.arithmetic import compiled
from hil.fixed.model.kernel.nco import next_edge


@compiled
def make_edges(
    first_ps: int, polynomial_ps: Any, sine: float, cosine: float, phasors_ps: Any, noise_ps: Any,
    edges_ps: Any,
) -> bool:  # fmt: skip
    """Edge k lies at `first_ps`, plus a quadratic in k, less a tone and noise. Return whether they rise."""
    constant, slope, curve = polynomial_ps
    for k in range(len(edges_ps)):
        early_ps = sine * phasors_ps[0, k] + cosine * phasors_ps[1, k] + noise_ps[k]
        edges_ps[k] = first_ps + np.int64(np.rint(constant + k * (slope + k * curve) - early_ps))
    falls = 0
    for k in range(len(edges_ps) - 1):
        falls += edges_ps[k + 1] < edges_ps[k]
    return not falls


@compiled
def add_jitter(random: Any, rms: float, values: Any) -> None:
    """Three times as fast as numpy's own draw, with the same numbers."""
    for k in range(len(values)):
        values[k] += rms * random.standard_normal()


@compiled
def read_edges(
    constants: Any, rows: Any, span_ps: tuple[int, int], first_ps: int, tick_ps: float, cycle_ps: float,
    turn: int, early_ps: float, errors_s: Any,
) -> int:  # fmt: skip
    """The time error of the first edge after each tick, as far as it is known; return how many there are.

    Were it on time, the edge that completes `turn` cycles would come `early_ps` after `first_ps`.
    """
    c, index, patience_ps = constants[0], 0, 2 * cycle_ps
    for k in range(len(errors_s)):
        tick = first_ps + math.floor(k * tick_ps)
        edge_ps, turns, index = next_edge(c, rows, index, max(tick, span_ps[0]), span_ps[1])
        if edge_ps - tick > patience_ps:  # the output is muted
            errors_s[k] = math.nan
        elif edge_ps == span_ps[1]:
            return k
        else:
            errors_s[k] = 1e-12 * ((turns - turn) * cycle_ps + early_ps - (edge_ps - first_ps))
    return len(errors_s)
