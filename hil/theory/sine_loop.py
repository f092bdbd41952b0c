"""The loop with a sine phase detector: its equilibria, phase plane, and hold-in and pull-in ranges."""

import math
from dataclasses import dataclass

import numpy as np

from hil.common.arrays import Floats
from hil.common.reprs import short_repr
from hil.theory import polynomials
from hil.theory.errors import LoopError, finite
from hil.theory.loop import Loop, characteristic_at, grid_hz
from hil.theory.transients import Transient

_FEWEST_POINTS, _MOST_POINTS = 32, 512  # samples of one beat
_BEAT_RATIO = 0.93  # of each beat frequency tried to the one before, at its coarsest


@dataclass(frozen=True)
class Equilibrium:
    """A phase error at which the loop can rest. It recurs every 2π.

    Attributes
    ----------
    phase_rad
        The error at which the detector's output just makes up the frequency offset.
    eigenvalues_per_s
        The poles of the loop when linearised there, in rad/s, by rising real part.
    is_stable
        Whether the loop returns there after a small disturbance.
    """

    phase_rad: float
    eigenvalues_per_s: tuple[complex, ...]
    is_stable: bool


@short_repr
@dataclass(frozen=True)
class Portrait:
    """Paths in the plane of phase error, from −2π to 2π, and frequency error.

    Attributes
    ----------
    trajectories
        Paths from starts that are spread over the plane.
    separatrices
        The paths that run into the saddles. They divide the starts that slip a cycle from those that do not.
    equilibria
        The point of lock and then the saddle. If the offset is too large for lock, there are none, and no
        separatrices.
    """

    trajectories: tuple[Transient, ...]
    separatrices: tuple[Transient, ...]
    equilibria: tuple[Equilibrium, ...]


@dataclass(frozen=True)
class SineLoop:
    """A loop whose phase detector gives sin φ in place of φ. `simulate_loop` gives its course in time.

    Parameters
    ----------
    loop
        The linear loop, which is how this one behaves near zero phase error.
    """

    loop: Loop

    def equilibria(self, *, offset_hz: float = 0.0) -> tuple[Equilibrium, ...]:
        """Find the phase errors at which the loop can rest.

        For type 1 they solve sin φ = Δω/K. For higher types they are 0 and π.

        Parameters
        ----------
        offset_hz
            The input's frequency less the oscillator's free-running frequency, Δω/2π.

        Returns
        -------
        tuple
            The `Equilibrium` of lock and then that of the saddle, or nothing if `|Δω|` is K or more in a
            type-1 loop.

        Raises
        ------
        LoopError
            If `offset_hz` is not finite.
        """
        offset = math.tau * finite("offset_hz", offset_hz)
        sine = offset / self.loop.error_constant if self.loop.type == 1 else 0.0
        if abs(sine) >= 1:
            return ()
        found = []
        for phase in (math.asin(sine), math.pi - math.asin(sine)):
            closed = characteristic_at(self.loop, math.cos(phase))  # the detector's slope there is cos φ
            eigenvalues = tuple(polynomials.roots(closed).tolist())
            found.append(Equilibrium(phase, eigenvalues, polynomials.is_hurwitz(closed)))
        return tuple(found)

    def linearised(self, *, offset_hz: float = 0.0) -> Loop:
        """Make the linear loop that small jitter and wander pass through, in lock at an offset.

        Parameters
        ----------
        offset_hz
            The input's frequency less the oscillator's free-running frequency.

        Returns
        -------
        Loop
            The loop with its gain multiplied by cos φ, the detector's slope at the steady phase error φ.

        Raises
        ------
        LoopError
            If the loop has no point of lock at this offset.
        """
        if not (points := self.equilibria(offset_hz=offset_hz)):
            raise LoopError(
                f"there is no lock: offset_hz must be within ±{self.loop.error_constant / math.tau:g}"
            )
        return self.loop.varied(gain=math.cos(points[0].phase_rad))

    def hold_in_hz(self) -> float:
        """Find the hold-in range: how far the input's frequency can creep before lock is lost.

        Returns
        -------
        float
            The largest offset either way. It is at most K/2π for type 1, infinite for higher types, and 0 for
            an unstable loop.
        """
        return self._hold_in_limit(1)

    def hold_in_drift_hz_per_s(self) -> float:
        """Find the steepest frequency ramp that the loop can follow for ever.

        Returns
        -------
        float
            At most ωn²/2π for type 2. It is infinite for higher types, and 0 for type 1 or an unstable loop.
        """
        return self._hold_in_limit(2)

    def pull_in_hz(self) -> float:
        """Find the pull-in range: the offset below which the loop cannot keep slipping cycles.

        For type 1 this is the least offset that sustains a steady beat, found to 0.1 % by harmonic balance.
        Beats that repeat only after several slips are not searched for.

        Returns
        -------
        float
            The largest offset either way. It is infinite for the usual type-2 loops, and 0 for an unstable
            loop.

        Raises
        ------
        LoopError
            If the range depends on the integrators' state, as it does for type 3, or the search fails.
        """
        if not self.loop.is_stable:
            return 0.0
        if self.loop.type == 1:
            return min(self.hold_in_hz(), _least_beating_offset_hz(self.loop))
        # If the filter lags by less than 90° at every frequency, any beat leaves a mean detector output
        # that charges the integrator towards lock.
        if self.loop.type == 2 and (self.loop.open_loop(grid_hz(self.loop)).imag < 0).all():
            return math.inf
        raise LoopError(
            "this loop's pull-in depends on its integrators' state; try starts with simulate_loop"
        )

    def portrait(self, *, offset_hz: float = 0.0) -> Portrait:
        """Trace the phase portrait of a second-order loop.

        Parameters
        ----------
        offset_hz
            The input's frequency less the oscillator's free-running frequency.

        Returns
        -------
        Portrait
            The paths and the equilibria. `hil.report.portrait_figure` draws them.

        Raises
        ------
        LoopError
            If the loop is not of second order, or `offset_hz` is not finite.
        """
        shape = self.loop.second_order()
        points = self.equilibria(offset_hz=offset_hz)
        omega = math.tau * shape.natural_hz
        leak, direct = self.loop.denominator[1] / omega, shape.direct_gain_per_s / omega
        plane = _PhasePlane(omega, leak, direct, offset_hz / shape.natural_hz)
        return Portrait(plane.trajectories(), plane.separatrices(points[1]) if points else (), points)

    def _hold_in_limit(self, derivative: int) -> float:
        """The largest frequency offset (`derivative` 1) or ramp (2) at which there is a stable lock.

        A loop of that same type rests where sin φ = input/error_constant, and its gain there is multiplied by
        cos φ. Lock is lost when cos φ falls to the least stable gain factor.
        """
        least_gain = next((low for low, high in self.loop.stable_gains() if low < 1 < high), None)
        if least_gain is None or self.loop.type < derivative:
            return 0.0
        if self.loop.type > derivative:
            return math.inf
        return self.loop.error_constant * math.sqrt(1 - least_gain**2) / math.tau


@dataclass(frozen=True)
class _PhasePlane:
    """The equation of a second-order loop, with time in units of 1/ωn (compare Piqueira 3)::

        φ'' + (leak + direct·cos φ)·φ' + sin φ = leak·offset

    `omega` is ωn. `leak` is the filter's pole, `direct` the gain of its proportional path, and `offset` the
    frequency offset, each divided by ωn.
    """

    omega: float
    leak: float
    direct: float
    offset: float

    @property
    def top_speed(self) -> float:
        """A value of φ' safely beyond the separatrices where they pass the point of lock."""
        return 1.3 * (2 + 2 * self.direct + math.pi * self.leak + abs(self.offset))

    def trajectories(self) -> tuple[Transient, ...]:
        """Paths from starts that fill the plane."""
        starts = [(-math.tau, self.top_speed * share) for share in np.linspace(0.1, 1, 7)]
        starts += [(phase, self.top_speed) for phase in np.arange(-5.5, 6, 2)]
        starts += [(phase, 0.04 * self.top_speed) for phase in (-2.8, -1.8)] + [(-1.5, 0.35 * self.top_speed)]
        return tuple(self._path(side * phase, side * speed) for phase, speed in starts for side in (1, -1))

    def separatrices(self, saddle: Equilibrium) -> tuple[Transient, ...]:
        """The paths into a saddle, and into the same saddle one cycle lower.

        Each is integrated backwards in time, from just beside the saddle along its stable eigenvector.
        """
        approach_per_s = saddle.eigenvalues_per_s[0].real
        return tuple(
            self._path(saddle.phase_rad + turn + nudge, nudge * approach_per_s / self.omega, backwards=True)
            for turn in (-math.tau, 0)
            for nudge in (-1e-6, 1e-6)
        )

    def _path(self, phase: float, speed: float, *, backwards: bool = False) -> Transient:
        from scipy.integrate import solve_ivp

        def slopes(_: float, state: Floats) -> tuple[float, float]:
            friction = self.leak + self.direct * math.cos(state[0])
            return state[1], self.leak * self.offset - math.sin(state[0]) - friction * state[1]

        def distance_to_edge(_: float, state: Floats) -> float:
            return min(1.001 * math.tau - abs(state[0]), 2 * self.top_speed - abs(state[1]))

        distance_to_edge.terminal = True  # type: ignore[attr-defined]
        # Long enough for the path to come to rest, but bounded for a loop with hardly any damping.
        loss = self.leak + self.direct
        span = 20 * (1 + loss) if backwards else min(8 / max(loss, 1e-9), 30) + 6 * loss
        solution = solve_ivp(
            slopes, (0, -span if backwards else span), (phase, speed),
            method="LSODA", rtol=1e-8, atol=1e-11, events=distance_to_edge,
        )  # fmt: skip
        time, (error, beat) = solution.t, solution.y
        if backwards:
            time, error, beat = time[::-1] - time[-1], error[::-1], beat[::-1]
        return Transient(time / self.omega, error, beat * self.omega / math.tau, self.offset * time - error)


def _balance(loop: Loop, beat_hz: float, guess: Floats) -> Floats | None:
    """The periodic part p of a steady beat φ = ωb·t + p(t), at even times over one cycle.

    The loop feeds back p = −G[sin φ], where G multiplies harmonic k by G(j·k·ωb) and drops the mean. On even
    samples G is a circulant matrix, and Newton's method solves::

        p + G·sin(ωb·t + p) = 0,    with the Jacobian I + G·diag(cos φ)

    It gives None unless it converges in short steps, and the caller then tries a nearer frequency. A general
    solver would go on to converge to some other beat.
    """
    from scipy.linalg import circulant

    n, ripple = len(guess), guess
    response = circulant(np.fft.irfft(np.append(0, loop.open_loop(beat_hz * np.arange(1, n // 2 + 1)))))
    for _ in range(12):
        phase = np.arange(n) * math.tau / n + ripple
        change = np.linalg.solve(np.eye(n) + response * np.cos(phase), ripple + response @ np.sin(phase))
        if abs(change).max() > 0.5:  # so long a step might converge to a different family of beats
            return None
        ripple = ripple - change
        if abs(change).max() < 1e-7:
            return ripple
    return None


def _offset_hz(loop: Loop, beat_hz: float, ripple: Floats) -> float:
    """The offset that sustains a beat: Δω = ωb + K·mean(sin φ)."""
    phase = np.arange(len(ripple)) * math.tau / len(ripple) + ripple
    return beat_hz + loop.error_constant / math.tau * float(np.sin(phase).mean())


def _least_beating_offset_hz(loop: Loop) -> float:
    """The least offset at which a type-1 loop can beat for ever, which is the edge of its pull-in range.

    Each beat frequency is sustained by one offset. This follows the beats from fast to slow, each solution
    being the first guess for the next, and takes the least offset on the way. Simulation finds the same edge,
    but needs very long runs near it.
    """
    from scipy.optimize import minimize_scalar

    # The mean of sin φ is at least −1, so a beat above twice the hold-in range needs an offset beyond that
    # range. The search starts there or higher, and works down.
    beat_hz = max(loop.error_constant / math.pi, 10 * loop.figures().crossover_hz)
    ripple, step = np.zeros(_FEWEST_POINTS), _BEAT_RATIO
    found: list[tuple[float, float, Floats]] = []
    while len(ripple) <= _MOST_POINTS:
        balanced = _balance(loop, beat_hz * step, ripple)
        if balanced is None:
            step = math.sqrt(step)
            if step > 0.9999:
                raise LoopError("the search for the pull-in range failed; try offsets with simulate_loop")
            continue
        beat_hz, ripple, step = beat_hz * step, balanced, max(step**2, _BEAT_RATIO)
        found.append((_offset_hz(loop, beat_hz, ripple), beat_hz, ripple))
        if len(found) > 3 and np.ptp([offset for offset, _, _ in found[-4:]]) < 1e-7 * found[-1][0]:
            break  # the offset has reached its limit for ever slower beats, whose path is the separatrix
        spectrum = np.fft.rfft(ripple)
        if abs(spectrum[-4:]).max() > 1e-7 * len(ripple):  # a slow beat has more harmonics to resolve
            ripple = 2 * np.fft.irfft(spectrum, 2 * len(ripple))

    index = min(range(len(found)), key=lambda i: found[i][0])
    least_hz, _, nearest = found[index]
    if 0 < index < len(found) - 1:

        def offset_hz(beat_hz: float) -> float:
            balanced = _balance(loop, beat_hz, nearest)
            return least_hz if balanced is None else _offset_hz(loop, beat_hz, balanced)

        span = found[index + 1][1], found[index - 1][1]
        refined = minimize_scalar(offset_hz, bounds=span, options={"xatol": 1e-4 * span[0]})
        least_hz = min(least_hz, refined.fun)
    return max(float(least_hz), 0.0)
