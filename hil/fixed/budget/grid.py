"""Logarithmic frequency bins. A signal is the power in each, in which a tone and a floor both add up."""

import math
from functools import cached_property

import numpy as np

from hil.common.arrays import Floats
from hil.timing import Spectrum

_BINS_PER_DECADE = 100


class Grid:
    """The bins from `low_hz` to half the rate of readings that are `tau0_s` apart."""

    def __init__(self, low_hz: float, tau0_s: float) -> None:
        self.tau0_s, self.top_hz = tau0_s, 0.5 / tau0_s
        first, last = (math.floor(math.log10(hz) * _BINS_PER_DECADE - 0.5) for hz in (low_hz, self.top_hz))
        self.edges_hz = np.append(10 ** (np.arange(first, last + 1) / _BINS_PER_DECADE), self.top_hz)
        self.width_hz = np.diff(self.edges_hz)
        self.hz = self.edges_hz[:-1] + self.width_hz / 2

    def white(self, variance: float) -> Floats:
        return variance * self.width_hz / self.top_hz

    def take(self, edges_hz: Floats, power: Floats) -> Floats:
        """Move power from other bins into these. Any above the top is aliased, and taken to land evenly."""
        # Summed from the top, so that a steep spectrum's weak end keeps its digits.
        above = np.interp(self.edges_hz, edges_hz, np.append(np.cumsum(power[::-1])[::-1], 0))
        return np.maximum(-np.diff(above), 0) + self.white(above[-1])

    def spectrum(self, power: Floats) -> Spectrum:
        return Spectrum(self.hz, power / self.width_hz, self.edges_hz, averages=0, spurs=())

    def share_above(self, low_hz: float) -> Floats:
        """How much of each bin lies above a frequency."""
        return np.diff(np.maximum(self.edges_hz, low_hz)) / self.width_hz

    def by_decade(self, power: Floats) -> Floats:
        return np.add.reduceat(power[::-1], np.arange(0, len(power), _BINS_PER_DECADE))

    def change(self, power: Floats, lags: Floats) -> Floats:
        """The mean square change of a signal over so many readings."""
        known, weights = self._change_weights
        return np.interp(lags, known, np.sqrt(np.maximum(weights @ power, 0))) ** 2

    @cached_property
    def _change_weights(self) -> tuple[Floats, Floats]:
        lags = np.unique(np.rint(np.append(0, np.geomspace(1, 2**17, 160))))
        time_s = lags[:, None] * self.tau0_s
        blur = np.sinc(self.width_hz * time_s)
        return lags, 4 * np.sin(np.pi * self.hz * time_s) ** 2 * blur + 2 * (1 - blur)

    def tvar_weights(self, taus_s: Floats, *, worst: bool = False) -> Floats:
        """What unit power in each bin adds to TDEV² at each tau: spread over it, or as the `worst` tone."""
        turns, width = taus_s[:, None] * self.hz, taus_s[:, None] * self.width_hz
        if worst:
            lobes = np.sin(np.pi * np.minimum(turns + width / 2, 0.5)) ** 6
        else:  # sin⁶ as cosines, each averaged over the bin
            terms = (
                c * np.cos(math.tau * k * turns) * np.sinc(k * width) for k, c in enumerate((10, -15, 6, -1))
            )
            lobes = np.where(turns < 1, np.sin(np.pi * turns) ** 6, np.maximum(sum(terms) / 32, 0))
        return 8 / 3 * lobes / (taus_s[:, None] / self.tau0_s * np.sin(np.pi * self.hz * self.tau0_s)) ** 2
