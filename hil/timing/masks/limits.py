"""What a mask is."""

import math
from dataclasses import dataclass
from enum import Enum
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from hil.common.arrays import Floats
from hil.common.reprs import short_repr

# A multiple of the sample interval that misses a corner only by rounding counts as on it.
SLACK = 1e-9


class Quantity(Enum):
    """What a limit bounds, and against what. The value is its name in a mask file."""

    MTIE = "mtie", "MTIE", "s", "s"
    TDEV = "tdev", "TDEV", "s", "s"
    PHASE_ERROR = "phase-error", "phase error", "s", "s"
    """The size of the change in time error since an event, against the time since then."""
    TIME_ERROR = "time-error", "largest time error", "s"
    FREQUENCY_OFFSET = "frequency-offset", "frequency offset", ""
    GAIN = "gain", "gain", "dB", "Hz"
    """Jitter transfer in dB, against frequency."""
    TOLERANCE = "tolerance", "tolerance", "s", "Hz"
    """The least peak-to-peak sinusoidal time error to be tolerated, against frequency."""
    MIN_BANDWIDTH = "min-bandwidth", "least bandwidth", "Hz"
    MAX_BANDWIDTH = "max-bandwidth", "greatest bandwidth", "Hz"

    _title: str
    _unit: str
    _axis_unit: str | None

    def __new__(cls, key: object, title: str = "", unit: str = "", axis_unit: str | None = None) -> Self:
        """Make the first item of each definition above its value, and keep the others for the properties."""
        member = object.__new__(cls)
        member._value_, member._title, member._unit, member._axis_unit = key, title, unit, axis_unit
        return member

    @property
    def title(self) -> str:
        """The name in words, for messages and axes."""
        return self._title

    @property
    def unit(self) -> str:
        """The unit of the limit: s, dB, Hz, or empty for a fractional frequency."""
        return self._unit

    @property
    def axis_unit(self) -> str | None:
        """The unit of what the limit varies with: s, Hz, or None if it is a single number."""
        return self._axis_unit

    @property
    def is_minimum(self) -> bool:
        """Whether a measurement must stay above the limit, and not below it."""
        return self in (Quantity.TOLERANCE, Quantity.MIN_BANDWIDTH)


class Sourcing(Enum):
    """How well a limit is attested. No built-in limit was read from the text of the standard itself."""

    TWO_SOURCES = "two sources"
    ONE_SOURCE = "one source"
    UNCONFIRMED = "unconfirmed"
    USER = "user"


@dataclass(frozen=True)
class Piece:
    """One part of a limit's curve, which starts where the piece before it stops::

        limit(x) = sum of c (x / reference)^p over the terms (c, p)

    Parameters
    ----------
    stop
        The time in s or frequency in Hz at which it ends. That point belongs to it.
    terms
        Pairs of a coefficient c, in SI units, and a power p.
    reference
        The x at which each term equals its coefficient.
    """

    stop: float
    terms: tuple[tuple[float, float], ...]
    reference: float = 1.0


@short_repr
@dataclass(frozen=True, kw_only=True)
class Limit:
    """A bound on one quantity, in SI units. Outside its range it sets no bound.

    Parameters
    ----------
    quantity
        What is bounded, and against what.
    pieces
        The curve, in rising order. For gain they give the amplitude ratio, which `at` turns into dB.
    start
        The time in s or frequency in Hz at which the range starts. Zero leaves that end open.
    includes_start
        Whether the limit holds at `start` itself.
    includes_stop
        Whether it holds at `stop` itself.
    sourcing
        How well the figures are attested.
    source
        Where they come from, such as a standard's edition and table.
    """

    quantity: Quantity
    pieces: tuple[Piece, ...]
    start: float = 0.0
    includes_start: bool = False
    includes_stop: bool = True
    sourcing: Sourcing = Sourcing.USER
    source: str = ""

    @property
    def stop(self) -> float:
        """The time in s or frequency in Hz at which the range ends, or infinity if it has no end."""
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
        """Evaluate the limit.

        Parameters
        ----------
        x
            Times in s or frequencies in Hz. A limit that is a single number needs none.

        Returns
        -------
        Floats
            The limit in its quantity's unit, or NaN outside its range.
        """
        x = np.asarray(x, dtype=np.float64)
        inside = x > self.start * (1 - SLACK if self.includes_start else 1 + SLACK)
        inside &= x < self.stop * (1 + SLACK if self.includes_stop else 1 - SLACK)
        which = np.searchsorted([piece.stop * (1 + SLACK) for piece in self.pieces], x)
        result = np.full(x.shape, np.nan)
        for index, piece in enumerate(self.pieces):
            here = inside & (which == index)
            result[here] = sum(c * (x[here] / piece.reference) ** p for c, p in piece.terms)
        return 20 * np.log10(result) if self.quantity is Quantity.GAIN else result


@short_repr
@dataclass(frozen=True, kw_only=True)
class Mask:
    """Limits that are judged together, and the conditions under which they are meant to be measured.

    Parameters
    ----------
    name
        A built-in mask's name, or the stem of its file's.
    title
        What it is, in words, for a report's heading.
    limits
        One limit for each quantity that it bounds.
    filter_hz
        The corner of the first-order low-pass filter through which the time error is to be taken, if any.
    max_tau0_s
        The longest sample interval that it is meant for, if any. `judge` notes a longer one.
    """

    name: str
    title: str
    limits: tuple[Limit, ...]
    filter_hz: float | None = None
    max_tau0_s: float | None = None

    def limit(self, quantity: Quantity | str) -> Limit | None:
        """Find the limit on a quantity.

        Parameters
        ----------
        quantity
            A `Quantity`, or its name in a mask file, such as `mtie`.

        Returns
        -------
        Limit or None
            The limit, or None if the mask has none on that quantity.

        Raises
        ------
        ValueError
            If no quantity has that name.
        """
        return next((limit for limit in self.limits if limit.quantity is Quantity(quantity)), None)
