"""Logarithmic frequency bins, and the statistics of a signal that is given as its power in each.

Power per bin, unlike a density, holds a tone and a noise floor alike, and both simply add. Below, P is the
power in a bin, f the bin's centre, Δf its width and τ0 the time between readings.
"""

import math
from functools import cached_property

import numpy as np

from hil.common.arrays import Floats
from hil.timing import Spectrum

_BINS_PER_DECADE = 100
_TABULATED_LAGS = np.unique(np.rint(np.append(0, np.geomspace(1, 2**17, 160))))  # others are interpolated
_SINE4_COSINES = (3, -4, 1)  # 8 sin⁴ x = 3 - 4 cos 2x + cos 4x
_SINE6_COSINES = (10, -15, 6, -1)  # 32 sin⁶ x = 10 - 15 cos 2x + 6 cos 4x - cos 6x


class FrequencyBins:
    """The bins from `low_hz` to half the rate of readings that are `tau0_s` apart."""

    def __init__(self, low_hz: float, tau0_s: float) -> None:
        self.tau0_s, self.top_hz = tau0_s, 0.5 / tau0_s
        first, last = (math.floor(math.log10(hz) * _BINS_PER_DECADE - 0.5) for hz in (low_hz, self.top_hz))
        self.edges_hz = np.append(10 ** (np.arange(first, last + 1) / _BINS_PER_DECADE), self.top_hz)
        self.width_hz = np.diff(self.edges_hz)
        self.hz = self.edges_hz[:-1] + self.width_hz / 2

    def white(self, variance: float) -> Floats:
        """The power in each bin of white noise with this variance."""
        return variance * self.width_hz / self.top_hz

    def rebin(self, edges_hz: Floats, power: Floats) -> Floats:
        """Share out among these bins the `power` of other bins, whose edges are `edges_hz`.

        Power above the top bin is aliased by the slower readings, and is taken to land evenly.
        """
        # The running sum starts at the top, so that the weak end of a steep spectrum keeps its digits.
        above = np.interp(self.edges_hz, edges_hz, np.append(np.cumsum(power[::-1])[::-1], 0))
        return np.maximum(-np.diff(above), 0) + self.white(above[-1])

    def spectrum(self, power: Floats) -> Spectrum:
        return Spectrum(self.hz, power / self.width_hz, self.edges_hz, averages=0, spurs=())

    def share_above(self, low_hz: float) -> Floats:
        """The fraction of each bin that lies above a frequency."""
        return np.diff(np.maximum(self.edges_hz, low_hz)) / self.width_hz

    def by_decade(self, power: Floats) -> Floats:
        """The power in each decade, from the top one down."""
        return np.add.reduceat(power[::-1], np.arange(0, len(power), _BINS_PER_DECADE))

    def mean_square_change(self, power: Floats, lags: Floats) -> Floats:
        """The mean square difference between two readings that are k apart, for each k in `lags`.

        With t = k τ0, and each bin's power spread evenly across it, that is::

            D(k) = Σ 2 P (1 - cos(2π f t) sinc(Δf t))
        """
        return np.interp(lags, _TABULATED_LAGS, np.sqrt(np.maximum(self._change_weights @ power, 0))) ** 2

    @cached_property
    def _change_weights(self) -> Floats:
        time_s = _TABULATED_LAGS[:, None] * self.tau0_s
        coherence = np.sinc(self.width_hz * time_s)
        # The cosine is written as 1 - 2 sin², which keeps its digits where f t is small.
        return 4 * np.sin(np.pi * self.hz * time_s) ** 2 * coherence + 2 * (1 - coherence)

    def avar_weights(self, taus_s: Floats, *, worst: bool = False) -> Floats:
        """What unit power in each bin (a column) adds to the Allan variance at each tau (a row)::

            ADEV²(τ) = 8 Σ P sin⁴(π f τ) / τ²

        The lobes and `worst` are as in `tvar_weights`.
        """
        return 8 * self._lobes(taus_s, _SINE4_COSINES, worst=worst) / taus_s[:, None] ** 2

    def tvar_weights(self, taus_s: Floats, *, worst: bool = False) -> Floats:
        """What unit power in each bin (a column) adds to TDEV² at each tau (a row).

        With m = τ / τ0::

            TDEV²(τ) = 8/3 Σ P sin⁶(π f τ) / (m sin(π f τ0))²

        At long taus sin⁶ goes through many lobes within one bin, so its mean over the bin is taken. With
        `worst`, the power is a tone and the result a bound: sin⁶ rises to its first peak and stays there.
        """
        lobes = self._lobes(taus_s, _SINE6_COSINES, worst=worst)
        return 8 / 3 * lobes / (taus_s[:, None] / self.tau0_s * np.sin(np.pi * self.hz * self.tau0_s)) ** 2

    def _lobes(self, taus_s: Floats, cosines: tuple[int, ...], *, worst: bool) -> Floats:
        """The even power of sin(π f τ) that has these cosines, for each tau and bin."""
        cycles, width = taus_s[:, None] * self.hz, taus_s[:, None] * self.width_hz
        power = 2 * (len(cosines) - 1)
        if worst:
            return np.sin(np.pi * np.minimum(cycles + width / 2, 0.5)) ** power
        means = (c * np.cos(math.tau * k * cycles) * np.sinc(k * width) for k, c in enumerate(cosines))
        return np.where(
            cycles < 1, np.sin(np.pi * cycles) ** power, np.maximum(sum(means) / 2 ** (power - 1), 0)
        )
