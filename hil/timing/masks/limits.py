"""What a mask is."""

import math
from dataclasses import dataclass
from enum import Enum

import numpy as np
from numpy.typing import ArrayLike

from hil.common.arrays import Floats

# A multiple of the sample interval that misses a corner only by rounding counts as on it.
SLACK = 1e-9


class Quantity(Enum):
    """What a limit bounds, and against what. The value is its name in a mask file."""

    MTIE = "mtie"
    TDEV = "tdev"
    PHASE_ERROR = "phase-error"
    """The size of the change in time error since an event, against the time since then."""
    TIME_ERROR = "time-error"
    FREQUENCY_OFFSET = "frequency-offset"
    GAIN = "gain"
    """Jitter transfer in dB, against frequency."""
    TOLERANCE = "tolerance"
    """The least peak-to-peak sinusoidal time error to be tolerated, against frequency."""
    MIN_BANDWIDTH = "min-bandwidth"
    MAX_BANDWIDTH = "max-bandwidth"

    @property
    def title(self) -> str:
        return _TRAITS[self][0]

    @property
    def unit(self) -> str:
        """The unit of the limit: s, dB, Hz, or empty for a fractional frequency."""
        return _TRAITS[self][1]

    @property
    def axis_unit(self) -> str | None:
        """The unit of what the limit varies with: s, Hz, or None if it is a single number."""
        return _TRAITS[self][2]

    @property
    def is_minimum(self) -> bool:
        return self in (Quantity.TOLERANCE, Quantity.MIN_BANDWIDTH)


_TRAITS = {
    Quantity.MTIE: ("MTIE", "s", "s"),
    Quantity.TDEV: ("TDEV", "s", "s"),
    Quantity.PHASE_ERROR: ("phase error", "s", "s"),
    Quantity.TIME_ERROR: ("largest time error", "s", None),
    Quantity.FREQUENCY_OFFSET: ("frequency offset", "", None),
    Quantity.GAIN: ("gain", "dB", "Hz"),
    Quantity.TOLERANCE: ("tolerance", "s", "Hz"),
    Quantity.MIN_BANDWIDTH: ("least bandwidth", "Hz", None),
    Quantity.MAX_BANDWIDTH: ("greatest bandwidth", "Hz", None),
}


class Sourcing(Enum):
    """How well a limit is attested. No built-in limit was read from the text of the standard itself."""

    TWO_SOURCES = "two sources"
    ONE_SOURCE = "one source"
    UNCONFIRMED = "unconfirmed"
    USER = "user"


@dataclass(frozen=True)
class Piece:
    """The sum of c (x / reference)^p over the `terms` (c, p), up to and including x = `stop`."""

    stop: float
    terms: tuple[tuple[float, float], ...]
    reference: float = 1.0


@dataclass(frozen=True, kw_only=True)
class Limit:
    """One bound, in SI units. A range that starts at zero or stops at infinity is open at that end."""

    quantity: Quantity
    pieces: tuple[Piece, ...]
    """For gain they give the amplitude ratio, which `at` turns into dB."""
    start: float = 0.0
    includes_start: bool = False
    includes_stop: bool = True
    sourcing: Sourcing = Sourcing.USER
    source: str = ""

    @property
    def stop(self) -> float:
        return self.pieces[-1].stop

    @property
    def corners(self) -> tuple[float, ...]:
        """The ends of the pieces, without the open ends of the range."""
        return tuple(x for x in (self.start, *(piece.stop for piece in self.pieces)) if 0 < x < math.inf)

    @property
    def label(self) -> str:
        """The name to show, which says so if the limit is unconfirmed."""
        return self.quantity.title + (" (unconfirmed)" if self.sourcing is Sourcing.UNCONFIRMED else "")

    def at(self, x: ArrayLike = 1.0) -> Floats:
        """The limit at times in s or frequencies in Hz, NaN outside its range. A plain number needs no x."""
        x = np.asarray(x, dtype=np.float64)
        inside = x > self.start * (1 - SLACK if self.includes_start else 1 + SLACK)
        inside &= x < self.stop * (1 + SLACK if self.includes_stop else 1 - SLACK)
        which = np.searchsorted([piece.stop * (1 + SLACK) for piece in self.pieces], x)
        result = np.full(x.shape, np.nan)
        for index, piece in enumerate(self.pieces):
            here = inside & (which == index)
            result[here] = sum(c * (x[here] / piece.reference) ** p for c, p in piece.terms)
        return 20 * np.log10(result) if self.quantity is Quantity.GAIN else result


@dataclass(frozen=True, kw_only=True)
class Mask:
    """Limits that are judged together, and the conditions under which they are meant to be measured."""

    name: str
    title: str
    limits: tuple[Limit, ...]
    filter_hz: float | None = None
    """The corner of the first-order low-pass filter through which the time error is to be taken."""
    max_tau0_s: float | None = None

    def limit(self, quantity: Quantity | str) -> Limit | None:
        """The limit on a quantity, if the mask has one."""
        return next((limit for limit in self.limits if limit.quantity is Quantity(quantity)), None)
