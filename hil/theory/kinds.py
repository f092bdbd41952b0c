"""The ways to state a loop, and to exchange it with other libraries. `Loop` adds the analysis."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from hil.theory import polynomials
from hil.theory.all_pole import AllPoleFilter, Family
from hil.theory.errors import LoopError, coefficients, non_negative, positive, require_moderate, whole, within

_MAX_ORDER = 16
_NOT_CONVERTIBLE = "the open loop must be a continuous-time {} with one input and one output"


def _given(**arguments: object) -> set[str]:
    return {name for name, value in arguments.items() if value is not None}


def _peak_deficit(peaking_db: object) -> float:
    """x = √(1 − 1/M²) for a peak gain M. The damping of both second-order loops follows from it::

    lag:     ζ² = (1 − x)/2
    type 2:  ζ² = (1 − x)/(2x²)
    """
    return math.sqrt(-math.expm1(-within("peaking_db", peaking_db, 1e-6, 60) * math.log(10) / 10))


def _damping(damping: object) -> float:
    return within("damping", damping, 1e-6, 1e6)


def _margin_rad(phase_margin_deg: object) -> float:
    return math.radians(within("phase_margin_deg", phase_margin_deg, 0.1, 89.9))


def _from_state_space(system: Any) -> tuple[tuple[float, ...], tuple[float, ...]]:
    from scipy import signal

    numerator, denominator = map(np.ravel, signal.ss2tf(system.A, system.B, system.C, system.D))
    # ss2tf leaves rounding errors in coefficients that should be zero, which would hide the integrators.
    # Those that are tiny beside the closed loop's are cleared, and then the denominator's negligible tail.
    rounding = 1e-12 * abs(numerator + denominator)
    for polynomial in (numerator, denominator):
        polynomial[abs(polynomial) < rounding] = 0
    scaled = abs(polynomials.substitute(denominator, polynomials.root_scale(numerator + denominator)))
    denominator[np.cumsum(scaled[::-1])[::-1] < 1e-14 * scaled.max()] = 0
    return tuple(numerator), tuple(denominator)


def _control() -> Any:
    try:
        import control
    except ImportError:
        raise LoopError("this conversion needs python-control: pip install control") from None
    return control


@dataclass(frozen=True)
class OpenLoop:
    """G(s) in descending powers of s in rad/s, stored with a leading 1 in the denominator."""

    numerator: tuple[float, ...]
    denominator: tuple[float, ...]

    def __post_init__(self) -> None:
        top, bottom = coefficients("numerator", self.numerator), coefficients("denominator", self.denominator)
        while top[-1] == bottom[-1] == 0:
            top, bottom = top[:-1], bottom[:-1]
        if bottom[-1] or len(top) >= len(bottom):
            raise LoopError(
                "an open loop needs the oscillator's integrator: a pole at s = 0, and more poles than zeros"
            )
        whole("the loop's order", len(bottom) - 1, 1, _MAX_ORDER)
        object.__setattr__(self, "numerator", coefficients("numerator", (a / bottom[0] for a in top)))
        object.__setattr__(self, "denominator", coefficients("denominator", (a / bottom[0] for a in bottom)))
        for polynomial in (self.numerator, self.denominator, self.characteristic):
            require_moderate("the loop's polynomials", polynomial)

    @property
    def characteristic(self) -> tuple[float, ...]:
        """The closed loop's denominator, which is the sum of `numerator` and `denominator`."""
        padded = (0.0,) * (len(self.denominator) - len(self.numerator)) + self.numerator
        return tuple(a + b for a, b in zip(padded, self.denominator, strict=True))

    @classmethod
    def from_filter(
        cls, *, gain_per_s: float, numerator: Sequence[float], denominator: Sequence[float]
    ) -> Self:
        """Make the loop K·F(s)/s, for any loop filter F (Bregni 5.29 to 5.33).

        Parameters
        ----------
        gain_per_s
            The loop gain K: the detector's V/rad times the oscillator's rad/(s·V).
        numerator, denominator
            Those of F(s), without the oscillator's integrator, in descending powers of s in rad/s.

        Returns
        -------
        Loop
            The loop, which may be unstable.

        Raises
        ------
        LoopError
            If the gain is not positive, F has more zeros than poles, or the loop's order exceeds 16.
        """
        gain = positive("gain_per_s", gain_per_s)
        top = tuple(gain * a for a in coefficients("numerator", numerator))
        return cls(top, (*coefficients("denominator", denominator), 0))

    @classmethod
    def from_scipy(cls, open_loop: Any) -> Self:
        """Make a loop from a system of `scipy.signal`.

        Parameters
        ----------
        open_loop
            G(s), with the oscillator's integrator, as a `scipy.signal.lti` in any of its forms.

        Returns
        -------
        Loop
            The loop that closes around it with unity feedback.

        Raises
        ------
        LoopError
            If the system is not continuous with one input and one output, or is no open loop as `Loop`
            requires.
        """
        from scipy import signal

        if not isinstance(open_loop, signal.lti) or (open_loop.inputs, open_loop.outputs) != (1, 1):
            raise LoopError(_NOT_CONVERTIBLE.format("scipy.signal.lti"))
        if isinstance(open_loop, signal.StateSpace):
            return cls(*_from_state_space(open_loop))
        if isinstance(open_loop, signal.ZerosPolesGain):
            top, bottom = (np.atleast_1d(np.poly(roots)).real for roots in (open_loop.zeros, open_loop.poles))
            return cls(tuple(open_loop.gain * top), tuple(bottom))
        return cls(tuple(open_loop.num), tuple(open_loop.den))

    @classmethod
    def from_control(cls, open_loop: Any) -> Self:
        """Make a loop from a system of python-control.

        Parameters
        ----------
        open_loop
            G(s), with the oscillator's integrator, as a `TransferFunction` or a `StateSpace`.

        Returns
        -------
        Loop
            The loop that closes around it with unity feedback.

        Raises
        ------
        LoopError
            If python-control is not installed, or for the reasons that `from_scipy` gives.
        """
        control = _control()
        known = isinstance(open_loop, control.TransferFunction | control.StateSpace)
        if not (known and open_loop.issiso() and open_loop.isctime()):
            raise LoopError(_NOT_CONVERTIBLE.format("TransferFunction or StateSpace"))
        if isinstance(open_loop, control.StateSpace):
            return cls(*_from_state_space(open_loop))
        return cls(tuple(open_loop.num[0][0]), tuple(open_loop.den[0][0]))

    def to_scipy(self, *, closed: bool = False) -> Any:
        """Convert the loop for `scipy.signal`.

        Parameters
        ----------
        closed
            Give the jitter transfer H, and not the open-loop gain G.

        Returns
        -------
        scipy.signal.TransferFunction
            A continuous system, with s in rad/s.
        """
        from scipy import signal

        # The constructor would drop leading coefficients below 1e-14, which a slow loop needs.
        system = signal.TransferFunction([1], [1])
        system.num = np.array(self.numerator)
        system.den = np.array(self.characteristic if closed else self.denominator)
        return system

    def to_control(self, *, closed: bool = False) -> Any:
        """Convert the loop for python-control.

        Parameters
        ----------
        closed
            Give the jitter transfer H, and not the open-loop gain G.

        Returns
        -------
        control.TransferFunction
            A continuous system, with s in rad/s.

        Raises
        ------
        LoopError
            If python-control is not installed.
        """
        return _control().tf(
            list(self.numerator), list(self.characteristic if closed else self.denominator), dt=0
        )

    @classmethod
    def first_order(cls, *, gain_per_s: float) -> Self:
        """Make the loop K/s, which has no filter.

        Parameters
        ----------
        gain_per_s
            The loop gain K: the detector's V/rad times the oscillator's rad/(s·V).

        Returns
        -------
        Loop
            A type-1 loop with a bandwidth of K/2π and no peaking.

        Raises
        ------
        LoopError
            If an argument is not a number from 1e-15 to 1e15.
        """
        return cls((positive("gain_per_s", gain_per_s),), (1, 0))

    @classmethod
    def lag(
        cls,
        *,
        natural_hz: float | None = None,
        damping: float | None = None,
        bandwidth_hz: float | None = None,
        peaking_db: float | None = None,
    ) -> Self:
        """Make the loop ωn²/(s·(s + 2ζωn)), whose filter is one pole. Give either pair of arguments.

        Parameters
        ----------
        natural_hz, damping
            ωn/2π and ζ. The jitter transfer peaks if ζ is below 1/√2.
        bandwidth_hz, peaking_db
            The jitter transfer's half-power frequency, and its peak, from 1e-6 to 60 dB.

        Returns
        -------
        Loop
            A second-order loop of type 1.

        Raises
        ------
        LoopError
            If the arguments are not exactly one pair, or one is out of range.
        """
        given = _given(
            natural_hz=natural_hz, damping=damping, bandwidth_hz=bandwidth_hz, peaking_db=peaking_db
        )
        if given == {"bandwidth_hz", "peaking_db"}:
            x = _peak_deficit(peaking_db)
            damping = math.sqrt((1 - x) / 2)
            natural_hz = positive("bandwidth_hz", bandwidth_hz) / math.sqrt(x + math.hypot(x, 1))
        elif given != {"natural_hz", "damping"}:
            raise LoopError("a lag loop takes natural_hz with damping, or bandwidth_hz with peaking_db")
        omega = math.tau * positive("natural_hz", natural_hz)
        return cls((omega**2,), (1, 2 * _damping(damping) * omega, 0))

    @classmethod
    def lag_lead(
        cls,
        *,
        gain_per_s: float,
        t1_s: float | None = None,
        t2_s: float | None = None,
        natural_hz: float | None = None,
        damping: float | None = None,
    ) -> Self:
        """Make the loop K·(1 + s·T2)/(s·(1 + s·T1)) (Bregni, Table 5.1). Give the gain and either pair.

        Parameters
        ----------
        gain_per_s
            The loop gain K: the detector's V/rad times the oscillator's rad/(s·V).
        t1_s, t2_s
            The time constants of the filter's pole and of its zero. `t2_s` may be zero.
        natural_hz, damping
            ωn/2π and ζ. The damping must be at least ωn/(2K), at which T2 is zero.

        Returns
        -------
        Loop
            A second-order loop of type 1.

        Raises
        ------
        LoopError
            If the arguments after the gain are not exactly one pair, or one is out of range.
        """
        gain = positive("gain_per_s", gain_per_s)
        given = _given(t1_s=t1_s, t2_s=t2_s, natural_hz=natural_hz, damping=damping)
        if given == {"natural_hz", "damping"}:
            omega = math.tau * positive("natural_hz", natural_hz)
            least = omega / (2 * gain)
            if _damping(damping) < least:
                raise LoopError(f"at this gain and natural frequency, damping must be at least {least:g}")
            t1_s, t2_s = gain / omega**2, 2 * (_damping(damping) - least) / omega
        elif given != {"t1_s", "t2_s"}:
            raise LoopError(
                "a lag-lead loop takes gain_per_s with t1_s and t2_s, or with natural_hz and damping"
            )
        return cls((gain * non_negative("t2_s", t2_s), gain), (positive("t1_s", t1_s), 1, 0))

    @classmethod
    def type2(
        cls,
        *,
        bandwidth_hz: float | None = None,
        peaking_db: float | None = None,
        natural_hz: float | None = None,
        damping: float | None = None,
        crossover_hz: float | None = None,
        phase_margin_deg: float | None = None,
    ) -> Self:
        """Make the proportional-integral loop (2ζωn·s + ωn²)/s². Give any one pair of arguments.

        Parameters
        ----------
        bandwidth_hz, peaking_db
            The jitter transfer's half-power frequency, and its peak, from 1e-6 to 60 dB. This loop always
            peaks; 0.1 dB takes a damping of 4.32.
        natural_hz, damping
            ωn/2π and ζ.
        crossover_hz, phase_margin_deg
            Where the open loop's gain is 1, and the margin there, from 0.1° to 89.9°.

        Returns
        -------
        Loop
            A second-order loop of type 2, which follows a frequency offset with no steady error.

        Raises
        ------
        LoopError
            If the arguments are not exactly one pair, or one is out of range.
        """
        given = _given(
            bandwidth_hz=bandwidth_hz, peaking_db=peaking_db, natural_hz=natural_hz, damping=damping,
            crossover_hz=crossover_hz, phase_margin_deg=phase_margin_deg,
        )  # fmt: skip
        if given == {"bandwidth_hz", "peaking_db"}:
            x = _peak_deficit(peaking_db)
            damping = math.sqrt((1 - x) / 2) / x
            b = 1 + 2 * damping**2
            widening = math.sqrt(b + math.hypot(b, 1))  # Bregni (5.54)
            natural_hz = positive("bandwidth_hz", bandwidth_hz) / widening
        elif given == {"crossover_hz", "phase_margin_deg"}:
            margin = _margin_rad(phase_margin_deg)
            damping = math.sin(margin) / (2 * math.sqrt(math.cos(margin)))
            natural_hz = positive("crossover_hz", crossover_hz) * math.sqrt(math.cos(margin))
        elif given != {"natural_hz", "damping"}:
            raise LoopError(
                "a type-2 loop takes bandwidth_hz with peaking_db, natural_hz with damping, "
                "or crossover_hz with phase_margin_deg"
            )
        omega = math.tau * positive("natural_hz", natural_hz)
        return cls((2 * _damping(damping) * omega, omega**2), (1, 0, 0))

    @classmethod
    def type2_pole(cls, *, natural_hz: float, damping: float, pole_hz: float) -> Self:
        """Make a type-2 loop with a further pole, (2ζωn·s + ωn²)/(s²·(1 + s/ωp)).

        Parameters
        ----------
        natural_hz, damping
            ωn/2π and ζ of the loop without that pole.
        pole_hz
            ωp/2π. The loop is stable only if this is above the zero, at `natural_hz`/(2ζ).

        Returns
        -------
        Loop
            A third-order loop of type 2, like that of a charge pump.

        Raises
        ------
        LoopError
            If an argument is not positive, or is out of range.
        """
        numerator = cls.type2(natural_hz=natural_hz, damping=damping).numerator
        return cls(numerator, (1 / (math.tau * positive("pole_hz", pole_hz)), 1, 0, 0))

    @classmethod
    def type3(cls, *, crossover_hz: float, phase_margin_deg: float) -> Self:
        """Make the loop K·(s + ωz)²/s³ (Bregni 5.57, with equal zeros).

        Parameters
        ----------
        crossover_hz
            Where the open loop's gain is exactly 1. Bregni's ωc (5.59) is where its asymptote is.
        phase_margin_deg
            The margin there, from 0.1° to 89.9°.

        Returns
        -------
        Loop
            A third-order loop of type 3, which follows a frequency ramp with no steady error.

        Raises
        ------
        LoopError
            If an argument is out of range.
        """
        omega = math.tau * positive("crossover_hz", crossover_hz)
        alpha = math.tan(math.pi / 4 - _margin_rad(phase_margin_deg) / 2)
        return cls._double_zero(omega / (1 + alpha**2), alpha * omega)

    @classmethod
    def type3_like(cls, *, natural_hz: float, damping: float) -> Self:
        """Make the type-3 loop whose transients resemble those of a type-2 loop (Bregni 5.61, 5.62).

        Parameters
        ----------
        natural_hz, damping
            ωn/2π and ζ of the type-2 loop.

        Returns
        -------
        Loop
            ωc·(s + α·ωc)²/s³, where ωc = 2ζωn and α = √(16ζ⁴ + 1) − 4ζ².

        Raises
        ------
        LoopError
            If an argument is not positive, or is out of range.
        """
        zeta = _damping(damping)
        omega = 2 * zeta * math.tau * positive("natural_hz", natural_hz)
        return cls._double_zero(omega, omega / (math.hypot(4 * zeta**2, 1) + 4 * zeta**2))

    @classmethod
    def all_pole(
        cls,
        *,
        gain_per_s: float,
        family: Family | str | None = None,
        order: int | None = None,
        denominator: Sequence[float] | None = None,
        cutoff_hz: float | None = None,
        peaking_db: float = 0.1,
        ripple_db: float = 0.1,
    ) -> Self:
        """Make the loop K·a0/(s·P(s)), with an all-pole filter, as Pinheiro and Piqueira design it.

        Give `family` with `order`, or else `denominator`. `AllPoleFilter` has the steps of the design.

        Parameters
        ----------
        gain_per_s
            The loop gain K: the detector's V/rad times the oscillator's rad/(s·V).
        family
            The prototype: `"butterworth"`, `"chebyshev"`, `"bessel"` or `"gaussian"`.
        order
            The prototype's number of poles, from 1 to 10. The loop has one more.
        denominator
            P(s), in descending powers of s in rad/s. It is used as it stands, without scaling.
        cutoff_hz
            ω_d/2π, the frequency that the prototype's 1 rad/s is moved to. By default the prototype is scaled
            until its reference gain is K.
        peaking_db
            The most peaking that this default scaling allows.
        ripple_db
            The ripple of a Chebyshev prototype.

        Returns
        -------
        Loop
            A type-1 loop. With `denominator` or `cutoff_hz` it may be unstable.

        Raises
        ------
        LoopError
            If the filter is given in both ways or in neither, or an argument is out of range.
        """
        gain = positive("gain_per_s", gain_per_s)
        if denominator is not None and not _given(family=family, order=order, cutoff_hz=cutoff_hz):
            chosen = AllPoleFilter(coefficients("denominator", denominator))
        elif denominator is not None or family is None or order is None:
            raise LoopError(
                "an all-pole loop takes family with order (and perhaps cutoff_hz), or denominator alone"
            )
        else:
            prototype = AllPoleFilter.prototype(family, order, ripple_db=ripple_db)
            if cutoff_hz is None:
                chosen = prototype.scaled(prototype.scale_for(gain_per_s=gain, peaking_db=peaking_db))
            else:
                chosen = prototype.scaled(math.tau * positive("cutoff_hz", cutoff_hz))
        return cls((gain * chosen.denominator[-1],), (*chosen.denominator, 0))

    @classmethod
    def _double_zero(cls, gain_per_s: float, zero_per_s: float) -> Self:
        return cls((gain_per_s, 2 * gain_per_s * zero_per_s, gain_per_s * zero_per_s**2), (1, 0, 0, 0))
