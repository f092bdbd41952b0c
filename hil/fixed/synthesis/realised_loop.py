"""The sampled loop that a chain of integrators, a pipeline delay and an oscillator make."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hil.common.arrays import Complexes, Floats
from hil.common.reprs import short_repr
from hil.theory import Figures, figures_of


@dataclass(frozen=True)
class StageGains:
    """The gains of one integrator of the loop filter, as real numbers.

    Attributes
    ----------
    feed_per_s
        The fractional frequency added in each update for each second of phase error.
    link
        The share of the next stage's state that is added in each update.
    leaky
        Whether the first state is subtracted from the next one, which makes a pole away from DC.
    """

    feed_per_s: float
    link: float
    leaky: bool


@short_repr
@dataclass(frozen=True, kw_only=True)
class RealisedLoop:
    """The z-domain loop that the hardware is. A measurement is judged against this.

    The NCO's phase is piecewise linear, since a new tuning word takes effect a time d after the phase was
    sampled. With the compare period T, the loop filter F and w = 1 - 1/z, the open loop is::

        G = F (T - d w) (1 - w) / w

    Everything is evaluated in w, which keeps its precision in a narrow loop, where z is very near 1.

    Attributes
    ----------
    period_s
        The compare period, T.
    delay_s
        The delay d from the sampling of the phase to the new tuning word.
    direct_per_s
        The proportional gain: fractional frequency for each second of phase error.
    stages
        The filter's integrators, with the one that feeds the correction first.
    lead_s
        An aligned output edge shows the phase that the NCO had this long before it was sampled.
    """

    period_s: float
    delay_s: float
    direct_per_s: float
    stages: tuple[StageGains, ...]
    lead_s: float = 0.0

    def filter(self, frequency_hz: ArrayLike) -> Complexes:
        """Evaluate the loop filter, F.

        Parameters
        ----------
        frequency_hz
            The frequencies of the jitter, up to half the compare rate.

        Returns
        -------
        Complexes
            The fractional frequency for each second of phase error.
        """
        return self._filter(self._w(frequency_hz))

    def open_loop(self, frequency_hz: ArrayLike) -> Complexes:
        """Evaluate the open loop, G.

        Parameters
        ----------
        frequency_hz
            The frequencies of the jitter, up to half the compare rate.

        Returns
        -------
        Complexes
            The gain from the phase error to the NCO's sampled phase.
        """
        w = self._w(frequency_hz)
        return self._filter(w) * (self.period_s - self.delay_s * w) * (1 - w) / w

    def error(self, frequency_hz: ArrayLike) -> Complexes:
        """Evaluate the error function, 1 / (1 + G).

        Parameters
        ----------
        frequency_hz
            The frequencies of the jitter, up to half the compare rate.

        Returns
        -------
        Complexes
            The gain from the reference's time error to the phase detector's error.
        """
        return 1 / (1 + self.open_loop(frequency_hz))

    def transfer(self, frequency_hz: ArrayLike, *, after_edge_s: float = 0.0) -> Complexes:
        """Evaluate the jitter transfer to the output's edges.

        An edge at a time t after the sample has moved on from it, by the last correction for min(t, d) and
        by the new one for the rest::

            H = (G + F ((1 - w) min(t, d) + max(t - d, 0))) / (1 + G)

        Parameters
        ----------
        frequency_hz
            The frequencies of the jitter, up to half the compare rate.
        after_edge_s
            Which output edges: those this long after each compare edge, from 0 to one compare period.

        Returns
        -------
        Complexes
            The gain from the reference's time error to that of those edges. Its phase is referred to the
            times of those edges.
        """
        w, time_s = self._w(frequency_hz), after_edge_s - self.lead_s
        moved = self._filter(w) * (min(time_s, self.delay_s) * (1 - w) + max(time_s - self.delay_s, 0))
        gain = self.open_loop(frequency_hz)
        return (gain + moved) / (1 + gain) * np.exp(-2j * np.pi * after_edge_s * np.asarray(frequency_hz))

    def figures(self) -> Figures:
        """Find the bandwidth, the peaking and the stability margins.

        Returns
        -------
        Figures
            The figures of this sampled loop, to set beside the continuous one's.
        """
        slowest_hz = float(np.abs(self._poles()).min()) / (math.tau * self.period_s)
        return figures_of(self.open_loop, self.transfer, low_hz=slowest_hz / 100, high_hz=0.5 / self.period_s)

    @property
    def is_stable(self) -> bool:
        """Whether every closed-loop pole lies inside the unit circle."""
        return math.isfinite(self.time_constant_s)

    @property
    def time_constant_s(self) -> float:
        """The time constant of the slowest closed-loop pole; infinite if the loop is unstable."""
        poles = self._poles()
        growth = float((2 * poles.real + np.abs(poles) ** 2).max())  # |z|² - 1
        return -2 * self.period_s / math.log1p(max(growth, -0.5)) if growth < 0 else math.inf

    def step(self, updates: int) -> Floats:
        """Compute the response to a unit step in the reference's phase, at the first compare edge.

        Its running sum, times the period and one edge later, is the response to a unit frequency step.

        Parameters
        ----------
        updates
            How many compare edges to give.

        Returns
        -------
        Floats
            The NCO's time error at each of them, as a share of the step.
        """
        change = self._change()
        # Measured from its final value, the state at update k is (1 + A)^k times the first. Squaring the
        # matrix doubles the number of updates that are known in each pass.
        states, power = -np.eye(len(change), 1), np.eye(len(change)) + change
        while states.shape[1] < updates:
            states, power = np.hstack([states, power @ states]), power @ power
        return 1 + states[0, :updates]

    def state_gains(self, frequency_hz: ArrayLike) -> list[Complexes]:
        """The gain from the phase error to each of the filter's states, for the project's own use.

        :meta private:
        """
        w = self._w(frequency_hz)
        states = [self._filter(w) - self.direct_per_s]
        for stage in self.stages[:-1]:  # Each stage's own equation gives the state after it.
            states.append(
                (w * states[-1] - stage.feed_per_s) / stage.link + stage.leaky * (1 - w) * states[0]
            )
        return states

    def _w(self, frequency_hz: ArrayLike) -> Complexes:
        return -np.expm1(-2j * np.pi * self.period_s * np.asarray(frequency_hz, dtype=np.float64))

    def _filter(self, w: Complexes) -> Complexes:
        fed, leaked = np.zeros_like(w), np.zeros_like(w)  # each state is fed x error - leaked x first state
        for stage in reversed(self.stages):
            fed = (stage.link * fed + stage.feed_per_s) / w
            leaked = stage.link * (leaked + stage.leaky * (1 - w)) / w
        return self.direct_per_s + fed / (1 + leaked)

    def _change(self) -> Floats:
        """The matrix A in x[k+1] = x[k] + A x[k], where x is (time error, last correction, states)."""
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
