"""The bandwidth at which a loop of the same shape gives the least noise."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from hil.common.arrays import Floats
from hil.fixed.budget.grid import Grid
from hil.fixed.budget.result import Recommendation
from hil.fixed.budget.terms import DAC, OSCILLATOR, REFERENCE, STAMPS, TUNING, Term, tuning_path
from hil.fixed.design import Design
from hil.fixed.synthesis.hardware import NARROWEST, WIDEST
from hil.fixed.synthesis.loop_filter import discretise
from hil.fixed.synthesis.realised_loop import RealisedLoop

_PER_DECADE, _HALVINGS = 4, 5  # which end within 1 % of the best bandwidth
_ABOVE_BAND = 3  # a loop nearer than this to the band's low end would only push its noise out of sight


def recommend(
    design: Design,
    terms: Sequence[Term],
    *,
    readings: Grid,
    bandwidth_hz: float,
    low_hz: float,
    taus_s: Floats,
) -> tuple[Recommendation, Recommendation]:
    """For the least jitter above `low_hz`, and for the least geometric mean of TDEV at `taus_s`.

    Each quantiser keeps the spectrum that it has now, and the filter's roundings their share of the output.
    """
    now, grid = design.realised, terms[0].grid
    weights = np.vstack([readings.share_above(low_hz), readings.tvar_weights(taus_s)])

    @cache
    def loop_at(octaves: float) -> RealisedLoop:
        return discretise(
            design.continuous, period_s=now.period_s, delay_s=now.delay_s, lead_s=now.lead_s,
            gain=2**octaves, speed=2**octaves,
        )  # fmt: skip

    @cache
    def variances(loop: RealisedLoop) -> Floats:
        if not loop.is_stable:
            return np.full(2, math.inf)
        transfer, tuning = loop.transfer(grid.hz), tuning_path(loop, grid)
        paths = {REFERENCE: transfer, STAMPS: transfer, OSCILLATOR: 1 - transfer, TUNING: tuning, DAC: tuning}
        powers = (t.power * np.abs(paths[t.name]) ** 2 if t.name in paths else t.output for t in terms)
        found = weights @ sum(readings.take(t.grid.edges_hz, p) for t, p in zip(terms, powers, strict=True))
        return np.array([found[0], np.exp(np.log(found[1:]).mean())])

    most = math.log2(WIDEST / now.period_s / bandwidth_hz)
    least = min(math.log2(max(_ABOVE_BAND * low_hz, NARROWEST / now.period_s) / bandwidth_hz), 0.0)
    coarse = np.linspace(least, most, math.ceil((most - least) * math.log10(2) * _PER_DECADE) + 2).tolist()

    def best(which: int) -> Recommendation:
        octaves, step = (
            min([0.0, *coarse], key=lambda at: variances(loop_at(at))[which]),
            coarse[1] - coarse[0],
        )
        for _ in range(_HALVINGS):
            step /= 2
            near = (octaves, max(octaves - step, least), min(octaves + step, most))
            octaves = min(near, key=lambda at: variances(loop_at(at))[which])
        best_hz = min(loop_at(octaves).figures().bandwidth_hz, WIDEST / now.period_s)
        span_s = (float(taus_s[0]), float(taus_s[-1])) if which else None
        least_s, now_s = (math.sqrt(variances(loop)[which]) for loop in (loop_at(octaves), now))
        return Recommendation(best_hz, least_s, now_s, span_s, at_limit=not least < octaves < most)

    return best(0), best(1)
