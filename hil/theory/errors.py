"""The package's error, and the checks of arguments that raise it."""

import math
from collections.abc import Iterable
from enum import StrEnum
from numbers import Integral, Real
from typing import TypeVar

Choice = TypeVar("Choice", bound=StrEnum)

# Wide enough for any clock, and narrow enough that a tenth-order polynomial cannot overflow.
SMALLEST, LARGEST = 1e-15, 1e15


class LoopError(ValueError):
    """An impossible loop, or a question that a loop cannot answer. The message says what would work."""


def _shown(value: object) -> str:
    return repr(value) if isinstance(value, str) else str(value)


def within(name: str, value: object, low: float, high: float) -> float:
    """`value` as a float, if it lies from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= value <= high:  # type: ignore[operator]
        raise LoopError(f"{name} must be a number from {low:g} to {high:g}, not {_shown(value)}")
    return float(value)


def positive(name: str, value: object) -> float:
    return within(name, value, SMALLEST, LARGEST)


def non_negative(name: str, value: object) -> float:
    return within(name, value, 0, LARGEST)


def finite(name: str, value: object) -> float:
    return within(name, value, -LARGEST, LARGEST)


def whole(name: str, value: object, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise LoopError(f"{name} must be a whole number from {low} to {high}, not {_shown(value)}")
    return int(value)


def member(name: str, choices: type[Choice], value: str) -> Choice:
    if value not in list(choices):
        raise LoopError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return choices(value)


def coefficients(name: str, values: Iterable[float]) -> tuple[float, ...]:
    """A polynomial as a tuple of floats with no leading zero."""
    try:
        result = () if isinstance(values, str) else tuple(float(value) for value in values)
    except (TypeError, ValueError, OverflowError):
        result = ()
    if not any(result) or not all(map(math.isfinite, result)):
        raise LoopError(f"{name} must be a list of finite numbers, not all zero, in descending powers of s")
    return result[next(index for index, value in enumerate(result) if value) :]


def require_moderate(name: str, polynomial: tuple[float, ...]) -> None:
    """Refuse a polynomial whose roots are so large or small that arithmetic on them would overflow.

    The roots need not be found. By Fujiwara's bound, none exceeds twice the largest `|a[k]/a[0]|^(1/k)`, and
    the reversed polynomial bounds them from below in the same way.
    """
    terms = [(power, math.log10(abs(value))) for power, value in enumerate(polynomial) if value]
    for end_power, end_size in (terms[0], terms[-1]):
        if any(size - end_size > 18 * abs(power - end_power) for power, size in terms):
            raise LoopError(f"the nonzero roots of {name} must lie from about 1e-18 to 1e18 rad/s")
