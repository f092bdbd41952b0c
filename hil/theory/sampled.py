"""A continuous filter and oscillator behind a detector that samples, as in Crawford's worksheet."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from hil.common.arrays import Complexes, Floats
from hil.theory import polynomials, search
from hil.theory.errors import positive, whole
from hil.theory.figures import Figures, Level, figures_on, gain_margin_on
from hil.theory.loop import Loop, grid_hz
from hil.theory.state_space import StateSpace


@dataclass(frozen=True)
class SampledLoop:
    """A continuous loop behind a phase detector that samples, as in Crawford's worksheet.

    Parameters
    ----------
    loop
        The continuous loop, whose filter and oscillator stay continuous.
    sample_hz
        The compare rate, 1/T.
    hold
        Hold each sample until the next. By default the detector gives an impulse for each, as a charge pump
        nearly does, and the phase is sampled just before that impulse acts.

    Raises
    ------
    LoopError
        If `sample_hz` is not positive.
    """

    loop: Loop
    _: KW_ONLY
    sample_hz: float
    hold: bool = False

    def __post_init__(self) -> None:
        positive("sample_hz", self.sample_hz)

    @cached_property
    def _delta(self) -> StateSpace:
        """The sampled loop in δ = (z − 1)/T, which unlike z keeps its digits when sampling is fast.

        For the continuous x' = A·x + b·u, let M be the mean of exp(A·t) over one period. Then::

            δ·x = M·A·x + M·b·u          with a hold
            δ·x = M·A·x + exp(A·T)·b·u   with impulses of area T·u

        Both matrices are blocks of one exponential: the top row of exp([[A·T, I], [0, 0]]) is [exp(A·T), M].
        """
        from scipy.linalg import expm

        scale = polynomials.root_scale(self.loop.characteristic)
        plant = StateSpace.of(self.loop.numerator, self.loop.denominator, scale_per_s=scale)
        n = len(plant.b)
        block = np.eye(2 * n, k=n)
        block[:n, :n] = plant.a / self.sample_hz
        advance, mean_advance = np.hsplit(expm(block)[:n], 2)
        return StateSpace(
            mean_advance @ plant.a, (mean_advance if self.hold else advance) @ plant.b, plant.c, 0
        )

    @property
    def is_stable(self) -> bool:
        """Whether every pole of the sampled closed loop is inside the unit circle."""
        poles = np.linalg.eigvals(self._delta.a - np.outer(self._delta.b, self._delta.c))
        return bool((2 * poles.real + abs(poles) ** 2 / self.sample_hz < 0).all())  # |1 + δT| < 1

    def open_loop(self, frequency_hz: ArrayLike) -> Complexes:
        """Evaluate the exact loop gain, which repeats at the sampling rate.

        Parameters
        ----------
        frequency_hz
            The jitter frequency, as a scalar or an array.

        Returns
        -------
        Complexes
            G(z) at z = exp(j·2πf·T). This is Crawford's T·G_OL(z) or, with a hold, his Golz.
        """
        cycles = np.asarray(frequency_hz, dtype=float) / self.sample_hz
        delta = np.expm1(1j * math.tau * (cycles - np.round(cycles))) * self.sample_hz
        system, at_pole = self._delta, delta == 0
        matrices = np.multiply.outer(np.where(at_pole, 1j, delta), np.eye(len(system.b))) - system.a
        return np.where(at_pole, np.inf, np.linalg.solve(matrices, system.b) @ system.c)[()]

    def continuous_open_loop(self, frequency_hz: ArrayLike) -> Complexes:
        """Evaluate the loop gain without its aliases.

        Parameters
        ----------
        frequency_hz
            The jitter frequency, as a scalar or an array.

        Returns
        -------
        Complexes
            G(s), times (1 − exp(−sT))/(sT) if there is a hold. With a hold this is Crawford's Gols.
        """
        cycles = np.asarray(frequency_hz, dtype=float) / self.sample_hz
        gain = self.loop.open_loop(frequency_hz)
        return gain * np.sinc(cycles) * np.exp(-1j * np.pi * cycles) if self.hold else gain

    def poisson_sum(self, frequency_hz: ArrayLike, *, aliases: int) -> Complexes:
        """Approximate the loop gain by adding aliases to `continuous_open_loop`.

        Parameters
        ----------
        frequency_hz
            The jitter frequency, as a scalar or an array.
        aliases
            How many multiples of the sampling rate to add on either side, from 0 to 100,000.

        Returns
        -------
        Complexes
            The sum, which tends to `open_loop` as `aliases` grows.

        Raises
        ------
        LoopError
            If `aliases` is not a whole number in that range.
        """
        shifts_hz = self.sample_hz * np.arange(-whole("aliases", aliases, 0, 100_000), aliases + 1)
        images_hz = np.add.outer(np.asarray(frequency_hz, dtype=float), shifts_hz)
        total = self.continuous_open_loop(images_hz).sum(axis=-1)
        # If G has only one more pole than zeros, its impulse response jumps at t = 0. Poisson's sum converges
        # to the middle of that jump, but the detector samples just before it, so half of it is taken off.
        jumps = not self.hold and len(self.loop.numerator) == self.loop.order
        return total - jumps * self.loop.numerator[0] / (2 * self.sample_hz)

    def transfer(self, frequency_hz: ArrayLike) -> Complexes:
        """Evaluate the jitter transfer, to the part of the continuous output at the input's frequency.

        Parameters
        ----------
        frequency_hz
            The jitter frequency, as a scalar or an array.

        Returns
        -------
        Complexes
            `continuous_open_loop` divided by 1 + G(z), in the shape of `frequency_hz`.
        """
        with np.errstate(invalid="ignore"):
            gain = self.continuous_open_loop(frequency_hz) * self.error(frequency_hz)
        return np.where(np.asarray(frequency_hz) == 0, 1, gain)[()]

    def error(self, frequency_hz: ArrayLike) -> Complexes:
        """Evaluate the transfer from the input's phase to the phase error at the sampling instants.

        Parameters
        ----------
        frequency_hz
            The jitter frequency, as a scalar or an array.

        Returns
        -------
        Complexes
            1/(1 + G(z)), in the shape of `frequency_hz`.
        """
        return 1 / (1 + self.open_loop(frequency_hz))

    def figures(self) -> Figures:
        """Find the bandwidth, peaking, crossover and margins.

        Returns
        -------
        Figures
            Those up to half the sampling rate. A bandwidth or crossover beyond it is given as that frequency.
        """
        return figures_on(self._grid_hz(0.5), self.open_loop, self.transfer, closed_end=True)

    def gain_margin(self) -> Level | None:
        """Find the exact gain margin, which is Crawford's Gmarz.

        Returns
        -------
        Level or None
            The margin nearest to 0 dB, and its frequency. None if the phase never reaches −180°, or if the
            loop is unstable and that change of gain would not make it stable.
        """
        margin = gain_margin_on(self._grid_hz(0.5), self.open_loop, closed_end=True)
        if margin is None or self.is_stable:
            return margin
        # An unstable loop has a margin only if it is stable on one side of the gain that the margin names.
        gains = 10 ** (margin.level_db / 20) * np.array([0.9999, 1.0001])
        return margin if any(replace(self, loop=self.loop.varied(gain=g)).is_stable for g in gains) else None

    def estimated_gain_margin(self) -> Level | None:
        """Find the gain margin of `continuous_open_loop`, which is Crawford's Gmars.

        Returns
        -------
        Level or None
            The margin, often several dB above the true one, and its frequency. None if the phase does not
            cross −180° below the sampling rate.
        """
        return gain_margin_on(self._grid_hz(0.999), self.continuous_open_loop)

    def _grid_hz(self, fraction: float) -> Floats:
        grid, high_hz = grid_hz(self.loop), fraction * self.sample_hz
        if grid[0] > high_hz / 1e3 or grid[-1] < high_hz:
            below = search.log_grid(min(grid[0], high_hz / 1e3) / 1.01, high_hz)
            grid = np.union1d(grid, below)
        return np.append(grid[grid < 0.999 * high_hz], high_hz)
