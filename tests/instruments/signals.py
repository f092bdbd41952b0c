"""Signals for a counter's inputs that the tests of the drivers and of the bench share."""

import numpy as np


class NearlyAligned:
    """Two 1 PPS signals. Stop edge k comes `late_ps[k]` after start edge k, which is at k seconds."""

    def __init__(self, *, offset_s=0.0, jitter_s=10e-9, count=5000):
        self.late_ps = np.rint(np.random.default_rng(12).normal(offset_s, jitter_s, count) * 1e12).astype(int)
        self.stops_ps = np.arange(count) * 10**12 + self.late_ps

    def start_edges(self, after_ps, count):
        return (after_ps // 10**12 + 1 + np.arange(count)) * 10**12

    def stop_edges(self, times_ps):
        return self.stops_ps[np.searchsorted(self.stops_ps, times_ps)]
