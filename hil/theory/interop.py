"""Conversion of transfer functions to and from scipy.signal and python-control."""

from typing import Any

import numpy as np

from hil.theory import polynomials
from hil.theory.errors import LoopError
from hil.theory.polynomials import Polynomial

Ratio = tuple[tuple[float, ...], tuple[float, ...]]

_WANTED = "the open loop must be a continuous-time {} with one input and one output"


def to_scipy(numerator: Polynomial, denominator: Polynomial) -> Any:
    from scipy import signal

    # The constructor drops leading coefficients below 1e-14, which a slow loop needs; assignment does not.
    system = signal.TransferFunction([1], [1])
    system.num, system.den = np.array(numerator), np.array(denominator)
    return system


def to_control(numerator: Polynomial, denominator: Polynomial) -> Any:
    return _control().tf(list(numerator), list(denominator), dt=0)


def from_scipy(system: Any) -> Ratio:
    from scipy import signal

    if not isinstance(system, signal.lti) or (system.inputs, system.outputs) != (1, 1):
        raise LoopError(_WANTED.format("scipy.signal.lti"))
    if isinstance(system, signal.StateSpace):
        return _from_state_space(system)
    if isinstance(system, signal.ZerosPolesGain):
        top, bottom = (np.atleast_1d(np.poly(roots)).real for roots in (system.zeros, system.poles))
        return tuple(system.gain * top), tuple(bottom)
    return tuple(system.num), tuple(system.den)


def from_control(system: Any) -> Ratio:
    control = _control()
    known = isinstance(system, control.TransferFunction | control.StateSpace)
    if not (known and system.issiso() and system.isctime()):
        raise LoopError(_WANTED.format("TransferFunction or StateSpace"))
    if isinstance(system, control.StateSpace):
        return _from_state_space(system)
    return tuple(system.num[0][0]), tuple(system.den[0][0])


def _from_state_space(system: Any) -> Ratio:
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
