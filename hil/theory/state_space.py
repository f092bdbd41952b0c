"""A ratio of polynomials as x' = A·x + b·u, y = c·x + d·u, well conditioned at any scale."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hil.common.arrays import Floats
from hil.theory import polynomials
from hil.theory.polynomials import Polynomial


@dataclass(frozen=True)
class StateSpace:
    a: Floats
    b: Floats
    c: Floats
    d: float

    @classmethod
    def of(cls, numerator: Polynomial, denominator: Polynomial, *, scale_per_s: float) -> "StateSpace":
        """A companion form whose states are all about as large as the input at `scale_per_s`."""
        top, bottom = (polynomials.substitute(p, scale_per_s) for p in (numerator, denominator))
        top, bottom = np.pad(top, (len(bottom) - len(top), 0)) / bottom[0], bottom / bottom[0]
        n = len(bottom) - 1
        a = np.eye(n, k=-1)
        a[:1] = -bottom[1:]
        size = abs(bottom).max()
        b = np.eye(1, n)[0] * size
        return cls(a * scale_per_s, b * scale_per_s, (top[1:] - top[0] * bottom[1:]) / size, float(top[0]))

    def impulse_states(self, time_s: ArrayLike) -> Floats:
        """The state after a unit impulse, exp(A·t)·b. Unlike partial fractions, it suits repeated poles."""
        from scipy.linalg import expm

        with np.errstate(over="ignore", invalid="ignore"):
            return expm(np.multiply.outer(np.asarray(time_s, dtype=float), self.a)) @ self.b

    def impulse(self, time_s: ArrayLike) -> Floats:
        return self.impulse_states(time_s) @ self.c

    def impulse_slope(self, time_s: ArrayLike) -> Floats:
        return self.impulse_states(time_s) @ (self.c @ self.a)

    def impulse_samples(self, step_s: float, count: int) -> Floats:
        """The impulse response at `count` even steps from zero, far faster than one time after another."""
        from scipy.linalg import expm

        states, advance = self.b[None, :], expm(self.a * step_s).T
        while len(states) < count:
            states, advance = np.vstack([states, states[: count - len(states)] @ advance]), advance @ advance
        return states @ self.c
