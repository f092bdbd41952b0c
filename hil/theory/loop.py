"""The linear phase-locked loop: one type that answers for every filter."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum
from fractions import Fraction
from itertools import pairwise, product
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from hil.common.arrays import Complexes, Floats
from hil.common.reprs import short_repr
from hil.theory import polynomials
from hil.theory.errors import LoopError, finite, member, non_negative, positive, within
from hil.theory.figures import Figures, Level, decibels, figures_on, grid_around, highest
from hil.theory.kinds import OpenLoop
from hil.theory.transients import StepFigures, Transient, input_terms, integrated, measure_step, times


class Node(StrEnum):
    """Where noise enters the loop.

    Attributes
    ----------
    REFERENCE
        As phase on the input.
    DETECTOR
        As a voltage at the phase detector's output.
    FILTER
        As a voltage at the loop filter's output, which tunes the oscillator.
    OSCILLATOR
        As phase on the oscillator's output.
    """

    REFERENCE = "reference"
    DETECTOR = "detector"
    FILTER = "filter"
    OSCILLATOR = "oscillator"


@short_repr
@dataclass(frozen=True, eq=False)
class Phasors:
    """Sinusoidal jitter at the limit of tolerance, as complex amplitudes in radians.

    Attributes
    ----------
    input
        The largest jitter that is tolerated. It is real, so the other phases are relative to it.
    output
        The jitter that it causes at the output.
    error
        Input minus output. Its magnitude is the eye opening.
    """

    input: Complexes
    output: Complexes
    error: Complexes


@dataclass(frozen=True)
class SecondOrder:
    """The parameters of H = (E·s + ωn²)/(s² + 2ζωn·s + ωn²) (Bregni 5.52).

    Attributes
    ----------
    natural_hz
        ωn/2π.
    damping
        ζ, which is 1 for critical damping.
    direct_gain_per_s
        The gain E of the filter's proportional path: 0 for a lag loop, and 2ζωn for type 2.
    """

    natural_hz: float
    damping: float
    direct_gain_per_s: float

    def time_constants_s(self, *, gain_per_s: float) -> tuple[float, float]:
        """Find the filter that gives these parameters (Bregni, Table 5.1).

        Parameters
        ----------
        gain_per_s
            The loop gain K: the detector's V/rad times the oscillator's rad/(s·V).

        Returns
        -------
        tuple
            T1 = K/ωn² and T2 = E/ωn², the time constants of the filter's pole or integrator, and its zero.

        Raises
        ------
        LoopError
            If an argument is not a number from 1e-15 to 1e15.
        """
        square = (math.tau * self.natural_hz) ** 2
        return positive("gain_per_s", gain_per_s) / square, self.direct_gain_per_s / square


@dataclass(frozen=True)
class Estimates:
    """Bregni's rules of thumb, to set beside the exact figures.

    Attributes
    ----------
    crossover_hz
        Where the open loop's high-frequency asymptote crosses 0 dB (5.55, 5.59).
    settling_s
        3/ωc at the true crossover, for settling to 5 % (5.46).
    damping
        The phase margin in degrees, divided by 100 (5.56). It is meant for dampings below 0.7.
    """

    crossover_hz: float
    settling_s: float
    damping: float


@dataclass(frozen=True)
class PartialFraction:
    """The term residue/(s − pole)^power.

    Attributes
    ----------
    residue
        The term's coefficient, in (rad/s)^power.
    pole_per_s
        A pole of the open loop, in rad/s.
    power
        1 for a simple pole. A repeated pole has a term for each power up to its multiplicity.
    """

    residue: complex
    pole_per_s: complex
    power: int


@short_repr
@dataclass(frozen=True, eq=False)
class RootLocus:
    """Where the closed loop's poles go as its gain changes.

    Attributes
    ----------
    factors
        What the loop's gain was multiplied by.
    poles_per_s
        The poles in rad/s, with a row for each factor and a column for each branch.
    centre_per_s
        Where the asymptotes meet the real axis. Branches that end at no zero approach them.
    asymptotes_deg
        The angle of each asymptote from the positive real axis.
    """

    factors: Floats
    poles_per_s: Complexes
    centre_per_s: float
    asymptotes_deg: tuple[float, ...]


@dataclass(frozen=True)
class Loop(OpenLoop):
    """A continuous, linear phase-locked loop, held as its open-loop gain G(s).

    Most loops are made by a class method such as `type2` or `from_filter`. Phase error is input minus output.

    Parameters
    ----------
    numerator, denominator
        Those of G(s), with the oscillator's integrator, in descending powers of s in rad/s. They are stored
        with a leading 1 in the denominator.

    Raises
    ------
    LoopError
        If G lacks a pole at s = 0 or more poles than zeros, if its order exceeds 16, or if a nonzero root
        lies outside about 1e-18 to 1e18 rad/s.
    """

    @property
    def order(self) -> int:
        """The number of closed-loop poles."""
        return len(self.denominator) - 1

    @property
    def type(self) -> int:
        """The number of integrators, the oscillator's among them."""
        return polynomials.roots_at_origin(self.denominator)

    @property
    def is_stable(self) -> bool:
        """Whether every closed-loop pole is in the left half plane, by Routh's test in exact arithmetic."""
        return polynomials.is_hurwitz(self.characteristic)

    @property
    def error_constant(self) -> float:
        """The limit of s^type·G(s) at DC, in 1/s^type: the loop gain K for type 1, and ωn² for type 2."""
        return self.numerator[-1] / self.denominator[-1 - self.type]

    def open_loop(self, frequency_hz: ArrayLike) -> Complexes:
        """Evaluate the open-loop gain, from the phase error to the output's phase.

        Parameters
        ----------
        frequency_hz
            The jitter frequency, as a scalar or an array.

        Returns
        -------
        Complexes
            G(j·2πf), in the shape of `frequency_hz`.
        """
        return polynomials.ratio(self.numerator, self.denominator, frequency_hz)

    def transfer(self, frequency_hz: ArrayLike) -> Complexes:
        """Evaluate the jitter transfer, from the input's phase to the output's (Bregni 5.29 to 5.33).

        Parameters
        ----------
        frequency_hz
            The jitter frequency, as a scalar or an array.

        Returns
        -------
        Complexes
            H = G/(1 + G), in the shape of `frequency_hz`.
        """
        return polynomials.ratio(self.numerator, self.characteristic, frequency_hz)

    def error(self, frequency_hz: ArrayLike) -> Complexes:
        """Evaluate the error transfer, from the input's phase to the phase error.

        Parameters
        ----------
        frequency_hz
            The jitter frequency, as a scalar or an array.

        Returns
        -------
        Complexes
            1 − H = 1/(1 + G), in the shape of `frequency_hz`.
        """
        return polynomials.ratio(self.denominator, self.characteristic, frequency_hz)

    def figures(self) -> Figures:
        """Find the bandwidth, peaking, crossover and margins.

        Returns
        -------
        Figures
            Those of the frequency response. An unstable loop has them too, so check `is_stable`.
        """
        return figures_on(grid_hz(self), self.open_loop, self.transfer)

    def peak(self) -> Level:
        """Find the highest point of the jitter transfer.

        Returns
        -------
        Level
            Its frequency and gain; 0 dB at 0 Hz if there is no peaking.
        """
        return chain_peak([self])

    def open_loop_phase_deg(self, frequency_hz: ArrayLike) -> Floats:
        """Evaluate the open loop's phase, without jumps of 360°.

        Parameters
        ----------
        frequency_hz
            The jitter frequency, as a scalar or an array.

        Returns
        -------
        Floats
            The phase of G, which starts at DC from −90° for each integrator.
        """
        s = 1j * math.tau * np.asarray(frequency_hz, dtype=float)[..., None]
        zeros, poles = self.zeros_per_s(), polynomials.roots(self.denominator[: -self.type])
        turned = np.angle(1 - s / zeros).sum(axis=-1) - np.angle(1 - s / poles).sum(axis=-1)
        return np.degrees(turned) - 90 * self.type - 180 * (self.error_constant < 0)

    def asymptotes_db(self, frequency_hz: ArrayLike) -> Floats:
        """Evaluate Bode's straight-line construction of the open loop's gain.

        Parameters
        ----------
        frequency_hz
            The jitter frequency, as a scalar or an array.

        Returns
        -------
        Floats
            The level of lines whose slope changes by 20 dB a decade at each pole and zero.
        """
        omega = math.tau * np.asarray(frequency_hz, dtype=float)[..., None]
        zeros, poles = (
            np.log10(np.maximum(omega, abs(polynomials.roots(p)))).sum(axis=-1)
            for p in (self.numerator, self.denominator)
        )
        return 20 * (math.log10(abs(self.numerator[0])) + zeros - poles)

    def group_delay_s(self, frequency_hz: ArrayLike) -> Floats:
        """Evaluate how long the output's jitter lags behind the input's.

        Parameters
        ----------
        frequency_hz
            The jitter frequency, as a scalar or an array.

        Returns
        -------
        Floats
            −d(arg H)/dω. For a type-1 loop it is 1/K at DC.
        """
        poles, zeros = (
            polynomials.ratio(np.polyder(p), p, frequency_hz) for p in (self.characteristic, self.numerator)
        )
        return (poles - zeros).real  # for any polynomial p, d(arg p(jω))/dω = Re(p'/p)

    def second_order(self) -> SecondOrder:
        """Find the natural frequency and damping of a second-order loop (Bregni 5.52).

        Returns
        -------
        SecondOrder
            Those two, and the gain of the proportional path.

        Raises
        ------
        LoopError
            If the loop's order is not 2, or its gain is negative.
        """
        if self.order != 2 or self.numerator[-1] < 0:
            raise LoopError("a natural frequency and damping need a second-order loop with a positive gain")
        _, middle, square = self.characteristic
        omega = math.sqrt(square)
        direct_per_s = self.numerator[0] if len(self.numerator) == 2 else 0.0
        return SecondOrder(omega / math.tau, middle / (2 * omega), direct_per_s)

    def estimates(self) -> Estimates:
        """Apply Bregni's rules of thumb (5.46, 5.55, 5.56).

        Returns
        -------
        Estimates
            A rough crossover, settling time and damping. `figures` and `step_figures` are exact.
        """
        exact = self.figures()
        asymptotic = abs(self.numerator[0]) ** (1 / (len(self.denominator) - len(self.numerator)))
        return Estimates(
            asymptotic / math.tau, 3 / (math.tau * exact.crossover_hz), exact.phase_margin_deg / 100
        )

    def partial_fractions(self) -> tuple[PartialFraction, ...]:
        """Expand the open-loop gain in partial fractions.

        Returns
        -------
        tuple
            The `PartialFraction` terms whose sum is G(s).
        """
        from scipy import signal

        # scipy merges poles that are close in absolute terms, so s is scaled to put the slowest at 1.
        sizes = abs(polynomials.roots(self.denominator))
        scale = min(sizes[sizes > 0], default=1.0)
        top, bottom = (polynomials.substitute(p, scale) for p in (self.numerator, self.denominator))
        residues, poles, _ = signal.residue(top / bottom[0], bottom / bottom[0], tol=1e-4)
        terms = []
        for index, (residue, pole) in enumerate(zip(residues, poles, strict=True)):
            power = int(np.count_nonzero(poles[: index + 1] == pole))
            terms.append(PartialFraction(complex(residue * scale**power), complex(pole * scale), power))
        return tuple(terms)

    def tolerance_rad(
        self, frequency_hz: ArrayLike, *, eye_opening_rad: float = 1.0, detector_range_rad: float = math.inf
    ) -> Floats:
        """Evaluate the jitter tolerance: how much sinusoidal jitter brings the error to its limit.

        Parameters
        ----------
        frequency_hz
            The jitter frequency, as a scalar or an array.
        eye_opening_rad
            The largest phase error at which data is still sampled correctly.
        detector_range_rad
            The largest phase error that the phase detector can report. The smaller limit applies.

        Returns
        -------
        Floats
            The peak amplitude of the input's jitter, `limit/|1 − H|`.

        Raises
        ------
        LoopError
            If either limit is not positive.
        """
        limit = min(positive("eye_opening_rad", eye_opening_rad), detector_range_rad)
        with np.errstate(divide="ignore"):
            return positive("detector_range_rad", limit) / np.abs(self.error(frequency_hz))

    def tolerance_dip(self) -> Level:
        """Find where the jitter tolerance is lowest. The oscillator's noise peaks there by as much.

        Returns
        -------
        Level
            The tolerance relative to the eye opening; 0 dB at infinite frequency if it never dips below.
        """
        top = highest(lambda f: decibels(self.error(f)), grid_hz(self), limit_hz=math.inf)
        return Level(top.frequency_hz, 0.0 - top.level_db)

    def phasors(self, frequency_hz: ArrayLike, *, eye_opening_rad: float = 1.0) -> Phasors:
        """Find the input, output and error when sinusoidal jitter is at the limit of tolerance.

        Parameters
        ----------
        frequency_hz
            The jitter frequency, as a scalar or an array.
        eye_opening_rad
            The largest phase error at which data is still sampled correctly.

        Returns
        -------
        Phasors
            The three complex amplitudes, each in the shape of `frequency_hz`.

        Raises
        ------
        LoopError
            If `eye_opening_rad` is not positive.
        """
        size = self.tolerance_rad(frequency_hz, eye_opening_rad=eye_opening_rad).astype(complex)
        return Phasors(size, size * self.transfer(frequency_hz), size * self.error(frequency_hz))

    def noise_transfer(self, frequency_hz: ArrayLike, *, node: Node | str, gain: float = 1.0) -> Complexes:
        """Evaluate how noise that enters at one node reaches the output's phase.

        Parameters
        ----------
        frequency_hz
            The offset from the carrier, as a scalar or an array.
        node
            `"reference"`, `"detector"`, `"filter"` or `"oscillator"`.
        gain
            What converts a noise voltage. For the detector's node it is the detector's V/rad, and for the
            filter's node the oscillator's rad/(s·V). The other nodes do not use it.

        Returns
        -------
        Complexes
            H, H/gain, gain·(1 − H)/s or 1 − H, for those nodes in turn, in rad/rad or rad/V.

        Raises
        ------
        LoopError
            If the node is unknown, or a gain that is used is not positive.
        """
        match member("node", Node, node):
            case Node.REFERENCE:
                return self.transfer(frequency_hz)
            case Node.DETECTOR:
                return self.transfer(frequency_hz) / positive("gain", gain)
            case Node.FILTER:
                error_over_s = polynomials.ratio(self.denominator[:-1], self.characteristic, frequency_hz)
                return error_over_s * positive("gain", gain)
            case Node.OSCILLATOR:
                return self.error(frequency_hz)

    def noise_bandwidth_hz(self, *, low_hz: float = 0.0, high_hz: float = math.inf) -> float:
        """Find the one-sided noise bandwidth, `∫|H|² df`.

        Parameters
        ----------
        low_hz, high_hz
            The band to integrate over. By default, all frequencies.

        Returns
        -------
        float
            What the density of flat input jitter in that band, in rad²/Hz, is multiplied by to give the
            output's variance.

        Raises
        ------
        LoopError
            If the loop is unstable, or the limits are negative or reversed.
        """
        self._require_stable("noise bandwidth")
        within("high_hz", high_hz, non_negative("low_hz", low_hz), math.inf)
        if (low_hz, high_hz) == (0, math.inf):
            return self._whole_noise_bandwidth_hz()
        return self._band_noise_bandwidth_hz(low_hz, high_hz)

    def phase_noise_rad(self, *, carrier_to_noise_db_hz: float, if_bandwidth_hz: float = math.inf) -> float:
        """Find the output's jitter due to weak additive noise on the input (Bregni 5.63 to 5.66).

        Parameters
        ----------
        carrier_to_noise_db_hz
            C/N0, the carrier's power over the noise's one-sided density.
        if_bandwidth_hz
            The whole width of the flat noise, centred on the carrier. By default it is unlimited.

        Returns
        -------
        float
            The RMS phase, √(B·N0/C), where B is the noise bandwidth up to half of `if_bandwidth_hz`.

        Raises
        ------
        LoopError
            If the loop is unstable, or an argument is out of range.
        """
        density = 10 ** (-within("carrier_to_noise_db_hz", carrier_to_noise_db_hz, -300, 300) / 10)
        half_hz = within("if_bandwidth_hz", if_bandwidth_hz, 0, math.inf) / 2
        return math.sqrt(density * self.noise_bandwidth_hz(high_hz=half_hz))

    def steady_error_rad(self, *, offset_hz: float = 0.0, drift_hz_per_s: float = 0.0) -> float:
        """Find the phase error that remains once transients have died away (Bregni 5.34 to 5.41).

        Parameters
        ----------
        offset_hz
            The input's frequency less the oscillator's free-running frequency.
        drift_hz_per_s
            The rate at which that offset grows.

        Returns
        -------
        float
            The final error, which is infinite for a type-1 loop under a drift.

        Raises
        ------
        LoopError
            If the loop is unstable, or an argument is not finite.
        """
        self._require_stable("steady error")
        terms = input_terms(0, offset_hz, drift_hz_per_s)
        if self.type == 1 and terms[2]:
            return math.inf * terms[2]
        return terms[self.type] / self.error_constant if self.type < 3 else 0.0

    def transient(
        self,
        time_s: ArrayLike,
        *,
        phase_step_rad: float = 0.0,
        offset_hz: float = 0.0,
        drift_hz_per_s: float = 0.0,
    ) -> Transient:
        """Find the exact response, from rest, to changes of the input that all begin at t = 0.

        Parameters
        ----------
        time_s
            Times from the start, zero or later, as a scalar or an array.
        phase_step_rad
            A step in the input's phase.
        offset_hz
            A step in its frequency.
        drift_hz_per_s
            The slope of a ramp in its frequency.

        Returns
        -------
        Transient
            The errors and the output at those times, with a linear phase detector.

        Raises
        ------
        LoopError
            If a time is negative, or an argument is not finite.
        """
        terms, t = input_terms(phase_step_rad, offset_hz, drift_hz_per_s), times(time_s)
        error, slope = np.zeros(t.shape), np.zeros(t.shape)
        for count, size in enumerate(terms, start=1):
            if size:
                system = integrated(self, self.denominator, self.characteristic, count)
                states = size * system.impulse_states(t)
                error, slope = error + states @ system.c, slope + states @ (system.c @ system.a)
        return Transient(t, error, slope / math.tau, terms[0] + terms[1] * t + terms[2] * t**2 / 2 - error)

    def step(self, time_s: ArrayLike) -> Floats:
        """Find the response to a unit step in the input's phase.

        Parameters
        ----------
        time_s
            Times from the start, zero or later, as a scalar or an array.

        Returns
        -------
        Floats
            The output's phase as a fraction of the step, in the shape of `time_s`.

        Raises
        ------
        LoopError
            If a time is negative or not finite.
        """
        return self.transient(time_s, phase_step_rad=1).output_rad

    def step_figures(self, *, band: float = 0.05) -> StepFigures:
        """Find the rise time, overshoot and settling time after a phase step (Bregni 5.44 to 5.46).

        Parameters
        ----------
        band
            How near its final value the output must stay to count as settled, as a fraction of the step.

        Returns
        -------
        StepFigures
            The times, solved on the exact response.

        Raises
        ------
        LoopError
            If the loop is unstable, a pole's damping is below about 1e-4, or `band` is outside 1e-6 to 0.999.
        """
        self._require_stable("settling time")
        return measure_step(self, band)

    def respond(self, input_rad: ArrayLike, *, step_s: float) -> Floats:
        """Find the response, from rest, to any input phase.

        Parameters
        ----------
        input_rad
            Evenly spaced samples of the input's phase, which are joined by straight lines.
        step_s
            The time between samples.

        Returns
        -------
        Floats
            The output's phase in radians, at the same times.

        Raises
        ------
        LoopError
            If the input is not a row of two or more finite phases, or `step_s` is not positive.
        """
        from scipy import signal

        phase = np.asarray(input_rad, dtype=float)
        if phase.ndim != 1 or len(phase) < 2 or not np.isfinite(phase).all():
            raise LoopError("input_rad must be a row of two or more finite phases")
        system = integrated(self, self.numerator, self.characteristic, 0)
        step = positive("step_s", step_s)
        matrices = (system.a * step, system.b[:, None] * step, system.c[None, :], 0)
        return signal.lsim(matrices, phase, np.arange(len(phase)))[1]

    def free_running_drift_rad(self, time_s: ArrayLike, *, offset_hz: float) -> Floats:
        """Find the phase that a locked loop loses once its phase detector's output drops to zero.

        That happens in clock recovery during a run of bits with no transition.

        Parameters
        ----------
        time_s
            Times since the output dropped, as a scalar or an array.
        offset_hz
            The input's frequency less the oscillator's free-running frequency.

        Returns
        -------
        Floats
            The phase lost by each time. It is zero above type 1, where an integrator holds the frequency.

        Raises
        ------
        LoopError
            If a time is negative, or an argument is not finite.
        """
        t, offset = times(time_s), math.tau * finite("offset_hz", offset_hz)
        if self.type > 1:
            return np.zeros(t.shape)
        # With the detector at zero, the frequency error is the offset times the step response of F(s)/F(0).
        # Its integral, the phase, is therefore the offset times the impulse response of G(s)/(K·s).
        return offset / self.error_constant * integrated(self, self.numerator, self.denominator, 1).impulse(t)

    def poles_per_s(self) -> Complexes:
        """Find the poles of the closed loop.

        Returns
        -------
        Complexes
            The poles in rad/s, by rising real part.
        """
        return polynomials.roots(self.characteristic)

    def zeros_per_s(self) -> Complexes:
        """Find the zeros, which the open and the closed loop share.

        Returns
        -------
        Complexes
            The zeros in rad/s, by rising real part.
        """
        return polynomials.roots(self.numerator)

    def dominant_pole_per_s(self) -> complex | None:
        """Find the closed-loop pole that governs the transients, by Bregni's rule.

        A pole is left out if a zero lies within a tenth of its real part of it. The slowest of the rest
        dominates if all the others are at least ten times further left.

        Returns
        -------
        complex or None
            That pole in rad/s (of a complex pair, the upper one), or None if no pole dominates.

        Raises
        ------
        LoopError
            If the loop is unstable.
        """
        self._require_stable("dominant pole")
        poles = list(self.poles_per_s())
        for zero in self.zeros_per_s():
            nearest = poles[abs(np.array(poles) - zero).argmin()]
            if abs(nearest - zero) <= 0.1 * abs(nearest.real):
                poles.remove(nearest)
        slowest, *others = sorted((pole for pole in poles if pole.imag >= 0), key=lambda pole: -pole.real)
        return complex(slowest) if all(pole.real <= 10 * slowest.real for pole in others) else None

    def root_locus(self, factors: ArrayLike) -> RootLocus:
        """Follow the closed loop's poles as its gain changes.

        Parameters
        ----------
        factors
            What to multiply the gain by. Keep neighbours close, so that each branch can be followed.

        Returns
        -------
        RootLocus
            The poles at each factor, and the asymptotes.

        Raises
        ------
        LoopError
            If `factors` is not a row of finite numbers.
        """
        from scipy.optimize import linear_sum_assignment

        gains = np.asarray(factors, dtype=float)
        if gains.ndim != 1 or not gains.size or not np.isfinite(gains).all():
            raise LoopError("factors must be a row of finite numbers")
        rows = [polynomials.roots(characteristic_at(self, gain)) for gain in gains]
        # Each pole is matched to the nearest of the row before, so that a column follows one branch.
        for index in range(1, len(rows)):
            rows[index] = rows[index][linear_sum_assignment(abs(rows[index - 1][:, None] - rows[index]))[1]]
        excess = len(self.denominator) - len(self.numerator)
        centre = (polynomials.roots(self.denominator).sum() - self.zeros_per_s().sum()).real / excess
        angles = tuple((360 * k + 180 * (self.numerator[0] > 0)) / excess for k in range(excess))
        return RootLocus(gains, np.array(rows), float(centre), angles)

    def stable_gains(self) -> tuple[tuple[float, float], ...]:
        """Find how far the gain can change with the loop stable.

        Returns
        -------
        tuple
            A (lowest, highest) pair of gain factors for each stable range, ends excluded. The present gain is
            1. It is empty if no gain is stable.
        """
        # Stability changes only where a pole crosses the imaginary axis, so one gain tests each range.
        edges = [gain for gain, _ in polynomials.axis_gains(self.numerator, self.denominator)]
        return tuple(
            (low, high)
            for low, high in pairwise([0.0, *edges, math.inf])
            if polynomials.is_hurwitz(characteristic_at(self, min((low + high) / 2, 2 * low + 1)))
        )

    def varied(self, *, gain: float = 1.0, time_constants: float = 1.0) -> Self:
        """Make the loop that results when components are off their nominal values.

        Parameters
        ----------
        gain
            What the loop gain is multiplied by.
        time_constants
            What every time constant of the filter is multiplied by, an integrator's too.

        Returns
        -------
        Loop
            gain·K·F(time_constants·s)/s.

        Raises
        ------
        LoopError
            If an argument is not a number from 1e-15 to 1e15.
        """
        stretch = positive("time_constants", time_constants)
        top = positive("gain", gain) * stretch * polynomials.substitute(self.numerator, stretch)
        return self.__class__(tuple(top), tuple(polynomials.substitute(self.denominator, stretch)))

    def corners(
        self, *, spread: float = 0.0, transition_density: tuple[float, float] = (1, 1)
    ) -> tuple[Self, ...]:
        """Make the four worst cases of component tolerance and transition density.

        Parameters
        ----------
        spread
            The relative tolerance of the gain and of the time constants, from 0 to 0.99: 0.2 means ±20 %.
        transition_density
            The lowest and the highest share of bits that have a transition. The gain is proportional to it,
            and this loop is taken to be the one at a density of 1.

        Returns
        -------
        tuple
            The loops at the lowest gain with short and with long time constants, then at the highest.

        Raises
        ------
        LoopError
            If an argument is out of range, or the densities are reversed.
        """
        spread = within("spread", spread, 0, 0.99)
        low, high = (within("transition_density", density, 1e-6, 1) for density in transition_density)
        if low > high:
            raise LoopError("transition_density must be (lowest, highest)")
        extremes = product((low * (1 - spread), high * (1 + spread)), (1 - spread, 1 + spread))
        return tuple(self.varied(gain=gain, time_constants=stretch) for gain, stretch in extremes)

    def _require_stable(self, wanted: str) -> None:
        if not self.is_stable:
            raise LoopError(f"the loop is unstable, so it has no {wanted}; change its gain or its filter")

    def _whole_noise_bandwidth_hz(self) -> float:
        """`∫|H|² df` from zero to infinity, exactly, by Åström's recursion on Routh's table.

        With H = B/A, let a[k] and a[k+1] be the leading entries of two successive rows of A's table. Each
        step removes B's leading term b by subtracting a multiple of the lower row, and adds to the integral::

            β = b/a[k+1],    integral += β²·a[k+1]/(4·a[k])
        """
        rows = polynomials.routh_rows(self.characteristic)
        padding = len(self.denominator) - 1 - len(self.numerator)
        rest = [Fraction(value) for value in (0,) * padding + self.numerator]
        total = Fraction(0)
        for above, row in pairwise(rows):
            beta = rest[0] / row[0]
            total += beta**2 * row[0] / (4 * above[0])
            rest[0::2] = [a - beta * b for a, b in zip(rest[0::2], row, strict=True)]
            del rest[0]
        return float(total)

    def _band_noise_bandwidth_hz(self, low_hz: float, high_hz: float) -> float:
        """`∫|H|² df` over a band, by an eight-point Gauss-Legendre rule on each of many panels."""
        grid = grid_hz(self)
        grid = np.union1d(grid, max(grid[-1], low_hz) * np.geomspace(1, 1e9, 200))
        # A resonance is as wide as its pole's real part. Panels start that narrow, and double on either side.
        poles = self.poles_per_s() / math.tau
        skirts = abs(poles.imag)[:, None] + np.outer(poles.real, np.outer([-1, 1], 2.0 ** np.arange(24)))
        edges = np.unique(np.clip(np.concatenate([[0], grid, skirts.ravel()]), low_hz, high_hz))
        nodes, weights = np.polynomial.legendre.leggauss(8)
        halves = np.diff(edges)[:, None] / 2
        gain = self.transfer(edges[:-1, None] + halves * (1 + nodes))
        return float(np.nansum(abs(gain) ** 2 * weights * halves))


def chain_peak(loops: Iterable[Loop]) -> Level:
    """Find the highest jitter gain of loops in cascade, as in a chain of slave clocks.

    Parameters
    ----------
    loops
        The loops, in any order. Equal loops add their peaking in dB.

    Returns
    -------
    Level
        The top of the product of their jitter transfers; 0 dB at 0 Hz if it never exceeds 1.

    Raises
    ------
    LoopError
        If there are no loops.
    """
    counts = Counter(loops)
    if not counts:
        raise LoopError("a chain needs at least one loop")

    def level_db(frequency_hz: Floats) -> Floats:
        gains = [abs(loop.transfer(frequency_hz)) for loop in counts]
        return 20 * np.array(list(counts.values())) @ np.log10(gains)

    return highest(level_db, grid_hz(*counts), limit_hz=0.0)


def grid_hz(*loops: Loop) -> Floats:
    """Frequencies that resolve every feature of these loops, open or closed."""
    parts = [p for loop in loops for p in (loop.numerator, loop.denominator, loop.characteristic)]
    return grid_around(np.concatenate([polynomials.roots(p) for p in parts]))


def characteristic_at(loop: Loop, factor: float) -> Floats:
    """The closed loop's denominator when the gain is multiplied by `factor`."""
    return np.polyadd(loop.denominator, factor * np.array(loop.numerator))
