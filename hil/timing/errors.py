"""The one error that this package raises, and the check that most of its arguments share."""

import math


class TimingError(ValueError):
    """A file, setting or request that the user can put right. The message is one line."""


class UnusedOptionError(TimingError):
    """A capture was given an option that does not apply to it. `option` is the keyword of `read_capture`."""

    option: str = ""


def require_positive(name: str, value: float) -> float:
    """Return `value` as a float, or refuse it unless it is above zero and safe to square."""
    if not 0 < value < math.inf:
        raise TimingError(f"{name} must be a finite number above zero, not {value:g}.")
    if not 1e-100 < value < 1e100:
        raise TimingError(f"{name} must lie between 1e-100 and 1e100, not {value:g}.")
    return float(value)
