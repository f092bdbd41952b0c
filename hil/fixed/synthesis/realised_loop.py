"""The sampled loop that a chain of integrators, a pipeline delay and an oscillator make."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hil.common.arrays import Complexes, Floats
from hil.theory import Figures, figures_of


@dataclass(frozen=True)
class StageGains:
    """As `rtl.core.config.Stage`. `feed_per_s` turns seconds of error into fractional frequency."""

    feed_per_s: float
    link: float
    leaky: bool


@dataclass(frozen=True, kw_only=True)
class RealisedLoop:
    """The z-domain loop that the hardware is. A measurement is judged against this.

    The oscillator's phase is piecewise linear: a new tuning word takes effect `delay_s` after the phase
    was sampled. Everything is evaluated in w = 1 - 1/z, which keeps its digits in a narrow loop.
    """

    period_s: float
    delay_s: float
    direct_per_s: float
    stages: tuple[StageGains, ...]
    lead_s: float = 0.0
    """How long before the sampling instant lies the phase that an aligned output edge shows."""

    def filter(self, frequency_hz: ArrayLike) -> Complexes:
        """Fractional frequency per second of phase error."""
        return self._filter(self._w(frequency_hz))

    def open_loop(self, frequency_hz: ArrayLike) -> Complexes:
        w = self._w(frequency_hz)
        return self._filter(w) * (self.period_s - self.delay_s * w) * (1 - w) / w

    def error(self, frequency_hz: ArrayLike) -> Complexes:
        """From the reference's time error to the detector's."""
        return 1 / (1 + self.open_loop(frequency_hz))

    def transfer(self, frequency_hz: ArrayLike, *, after_edge_s: float = 0.0) -> Complexes:
        """From the reference's time error to that of the output edges `after_edge_s` past each compare edge.

        The phase is referred to the times of those edges. `after_edge_s` runs from 0 to one period.
        """
        w, time_s = self._w(frequency_hz), after_edge_s - self.lead_s
        moved = self._filter(w) * (min(time_s, self.delay_s) * (1 - w) + max(time_s - self.delay_s, 0))
        gain = self.open_loop(frequency_hz)
        return (gain + moved) / (1 + gain) * np.exp(-2j * np.pi * after_edge_s * np.asarray(frequency_hz))

    def figures(self) -> Figures:
        slowest_hz = float(np.abs(self._poles()).min()) / (math.tau * self.period_s)
        return figures_of(self.open_loop, self.transfer, low_hz=slowest_hz / 100, high_hz=0.5 / self.period_s)

    @property
    def is_stable(self) -> bool:
        return math.isfinite(self.time_constant_s)

    @property
    def time_constant_s(self) -> float:
        """That of the slowest closed-loop pole; infinite if the loop is unstable."""
        poles = self._poles()
        growth = float((2 * poles.real + np.abs(poles) ** 2).max())  # |z|² - 1
        return -2 * self.period_s / math.log1p(max(growth, -0.5)) if growth < 0 else math.inf

    def step(self, updates: int) -> Floats:
        """The oscillator's time error at each compare edge, after a unit step of the reference at the first.

        Its running sum, times the period and one edge later, is the response to a unit frequency step.
        """
        change = self._change()
        # Measured from where it will come to rest, the state only decays; powers of two then fill the run.
        states, power = -np.eye(len(change), 1), np.eye(len(change)) + change
        while states.shape[1] < updates:
            states, power = np.hstack([states, power @ states]), power @ power
        return 1 + states[0, :updates]

    def _w(self, frequency_hz: ArrayLike) -> Complexes:
        return -np.expm1(-2j * np.pi * self.period_s * np.asarray(frequency_hz, dtype=np.float64))

    def _filter(self, w: Complexes) -> Complexes:
        fed, leaked = np.zeros_like(w), np.zeros_like(w)  # each state is fed x error - leaked x first state
        for stage in reversed(self.stages):
            fed = (stage.link * fed + stage.feed_per_s) / w
            leaked = stage.link * (leaked + stage.leaky * (1 - w)) / w
        return self.direct_per_s + fed / (1 + leaked)

    def _change(self) -> Floats:
        """The change in one update of (time error, last correction, states), with a perfect reference."""
        rows = np.eye(2 + len(self.stages))
        error, change = -rows[0], np.zeros_like(rows)
        following = np.zeros_like(error)
        for index, stage in reversed(list(enumerate(self.stages, start=2))):
            change[index] = stage.link * (following - stage.leaky * rows[2]) + stage.feed_per_s * error
            following = rows[index] + change[index]
        correction = following + self.direct_per_s * error
        change[0] = self.delay_s * rows[1] + (self.period_s - self.delay_s) * correction
        change[1] = correction - rows[1]
        return change

    def _poles(self) -> Complexes:
        """The closed-loop poles, as z - 1."""
        return np.linalg.eigvals(self._change()).astype(np.complex128)
