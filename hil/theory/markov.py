"""Crawford's model of a first-order bang-bang loop in noise, as a Markov chain."""

import math
import sys
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hil.common.arrays import Floats
from hil.theory.errors import whole
from hil.theory.noise import SnrScale, amplitude_ratio, log_tail


@dataclass(frozen=True, kw_only=True)
class MarkovLoop:
    """Crawford's model of a first-order bang-bang loop that tracks a sine in Gaussian noise.

    At each update the phase moves up or down by one step of 2π/(states + 1), by the sign of the noisy phase
    error. Probabilities are held as logarithms, so they do not underflow at high SNR.

    Parameters
    ----------
    states
        How many phases the loop can take within one cycle, from 2 to 100,000.
    snr_db
        The signal-to-noise power ratio, from −80 to 80 dB, or −40 to 40 on the worksheet's scale.
    scale
        `"power"` for ordinary decibels, or `"worksheet"` for Crawford's, which are half as many.

    Raises
    ------
    LoopError
        If a number is out of range, or the scale is unknown.
    """

    states: int
    snr_db: float
    scale: SnrScale | str = SnrScale.POWER

    def __post_init__(self) -> None:
        whole("states", self.states, 2, 100_000)
        amplitude_ratio(self.snr_db, self.scale)

    @property
    def phases_rad(self) -> Floats:
        """The phase of each state, rising and symmetrical about zero."""
        return (np.arange(self.states) - (self.states - 1) / 2) * math.tau / (self.states + 1)

    @cached_property
    def _log_up(self) -> Floats:
        return log_tail(self.phases_rad, amplitude_ratio(self.snr_db, self.scale))

    @cached_property
    def _log_weights(self) -> Floats:
        """The logarithms of the stationary probabilities from the centre upwards, relative to the centre's.

        In the steady state the flows between neighbours balance: w[k+1]·down[k+1] = w[k]·up[k].
        """
        centre = self.states // 2
        log_down = self._log_up[::-1]  # by symmetry; at high SNR, 1 − p would round to zero
        return np.append(0, np.cumsum(self._log_up[centre:-1] - log_down[centre + 1 :]))

    @property
    def _all_log_weights(self) -> Floats:
        return np.append(self._log_weights[::-1], self._log_weights[self.states % 2 :])

    def step_up_probabilities(self) -> Floats:
        """Find the chance, in each state, that the next step is upwards.

        Returns
        -------
        Floats
            `phase_tail` at each of `phases_rad`.
        """
        return np.exp(self._log_up)

    def probabilities(self) -> Floats:
        """Find the share of time that the loop spends in each state.

        Returns
        -------
        Floats
            One share for each of `phases_rad`. A step beyond either end is taken to leave the state
            unchanged.
        """
        weights = np.exp(self._all_log_weights)
        return weights / weights.sum()

    def rms_error_rad(self) -> float:
        """Find the tracking error.

        Returns
        -------
        float
            The standard deviation of the phase in the steady state.
        """
        return math.sqrt(self.probabilities() @ self.phases_rad**2)

    def tracking_deviation_deg(self) -> float:
        """Find the tracking error as Crawford's TrackVar gives it.

        Returns
        -------
        float
            `rms_error_rad` in degrees, times (states + 1)/states, since he takes a step as 360°/states.
        """
        return math.degrees(self.rms_error_rad()) * (self.states + 1) / self.states

    def loop_snr_db(self) -> float:
        """Find the signal-to-noise ratio within the loop, as Crawford defines it.

        Returns
        -------
        float
            10·log10(1/(2σ²)), where σ is `tracking_deviation_deg` in radians.
        """
        return -10 * math.log10(2 * math.radians(self.tracking_deviation_deg()) ** 2)

    def log10_slip_updates(self, *, one_sided: bool = False) -> float:
        """Find the mean time to a cycle slip as a logarithm, for when it is too long for a float.

        Parameters
        ----------
        one_sided
            As in `slip_updates`.

        Returns
        -------
        float
            log10 of the mean number of updates.
        """
        if one_sided:
            below = weights = self._all_log_weights
        else:  # By symmetry only the upper half matters. A state at the very centre counts half.
            weights = self._log_weights
            below = np.append(-math.log(2) * (self.states % 2), weights[1:])
        # With stationary weights w and chances p of a step up, the mean time from state k to k + 1 is
        # (w[0] + ... + w[k]) / (w[k]·p[k]). The time to slip is the sum of these over k.
        steps = np.logaddexp.accumulate(below) - weights - self._log_up[-len(weights) :]
        return float(np.logaddexp.reduce(steps)) / math.log(10)

    def slip_updates(self, *, one_sided: bool = False) -> float:
        """Find the mean time from lock to a cycle slip in either direction.

        Parameters
        ----------
        one_sided
            Give Crawford's SlipTime instead, which runs from the bottom state to beyond the top one. It
            counts slips in one direction only, so it is about twice as long.

        Returns
        -------
        float
            The mean number of updates; infinite beyond 1e308.
        """
        exponent = self.log10_slip_updates(one_sided=one_sided)
        return 10**exponent if exponent < sys.float_info.max_10_exp else math.inf
