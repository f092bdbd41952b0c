"""What a layout's reader is given, what it returns, and how it refuses a file."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from enum import Enum
from typing import Any

import numpy as np

from hil.common.arrays import Floats
from hil.common.units import listed
from hil.timing.errors import TimingError

MAX_READINGS = 50_000_000


class ReadError(TimingError):
    """A fault in a capture, worded as the rest of a sentence: "is empty. Check that the capture ran."

    `read_capture` puts the file's path in front, so no reader needs to know it.
    """


class Kind(Enum):
    """What the numbers in a file are."""

    TIME_ERROR = "time-error"
    INTERVAL = "interval"
    """From a counter's start to its stop, which grows when the clock is late."""
    FREQUENCY = "frequency"
    PERIOD = "period"
    TIMESTAMP = "timestamp"


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of `read_capture`. Each overrides what the file says."""

    tau0_s: float | None = None
    unit: str | None = None
    kind: Kind | None = None
    column: int | str | None = None
    source: str | None = None
    time_columns: tuple[str, ...] | None = None
    """Numbers or headings. An empty tuple says that no column holds times."""
    time_unit_s: float | None = None
    scale: float | None = None
    nominal_hz: Decimal | None = None
    wrap_s: float | None = None
    decimal_comma: bool | None = None


@dataclass(kw_only=True)
class Description:
    """What a file says about its numbers. None means that it does not say.

    Attributes
    ----------
    unit
        A key of `hil.common.units.SCALES`.
    wrap_s
        The period at which the values wrap around. Zero says that they do not, and None has it looked for.
    notes
        What was assumed or repaired. Each step of the reading adds its own sentences.
    """

    kind: Kind | None = None
    unit: str | None = None
    tau0_s: float | None = None
    wrap_s: float | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


@dataclass(kw_only=True)
class Readings(Description):
    """A file's numbers, with their description.

    Only `values` is required. The fields from `breaks` on go into the `Record` under the same names.

    Attributes
    ----------
    values
        The readings in `unit`, with NaN for each one missed. The array is changed in place later.
    whole
        The whole seconds of time stamps, of which `values` then holds the fractions.
    times_s
        When each reading was logged. These times reveal gaps and the sample interval, and are never phase.
    times_are_counts
        Whether `times_s` only numbers the readings, so that it shows gaps but no sample interval.
    time_resolution_s
        The step in which the times were written, if the sample interval need not be a multiple of it.
    is_scaled
        Whether each line gave its own unit and the values were converted to `unit`. No option then changes
        it.
    are_offsets
        Whether frequencies in Hz are differences from the nominal frequency.
    origin
        What was subtracted from frequencies or periods before they were rounded to floats, in `unit`.
    used
        The fields of `Options` that the layout acted on. Any other that the user gave, and that the
        conversion does not act on either, is refused.
    """

    values: Floats
    whole: Floats | None = None
    times_s: Floats | None = None
    times_are_counts: bool = False
    time_resolution_s: float = 0.0
    is_scaled: bool = False
    are_offsets: bool = False
    origin: Decimal = Decimal(0)
    used: set[str] = field(default_factory=set)
    breaks: tuple[int, ...] = ()
    from_frequency: bool = False
    is_relative: bool = False
    simulated: bool = False
    marks: tuple[tuple[int, str], ...] = ()


def names_fitting(names: Iterable[str], wanted: str | None) -> list[str]:
    """The name that is `wanted`, or else those that contain each of its words."""
    words = (wanted or "").lower().split()
    partly = [name for name in names if all(word in name.lower() for word in words)]
    return [name for name in partly if words and name.lower().split() == words] or partly


def choose_source(counts: Mapping[str, int], wanted: str | None, hint: str = "") -> str:
    """The one series that `wanted` names, in whole or in part. `counts` gives the length of each."""
    fitting = names_fitting(counts, wanted)
    if len(fitting) == 1:
        return fitting[0]
    choices = listed((f"{name!r} ({counts[name]:,} readings)" for name in fitting or counts), most=8)
    cause = "holds several series" if fitting else f"has no series {wanted!r}"
    raise ReadError(f"{cause}. Choose with --source from {choices}{hint}.")


def merged_note(series: Mapping[str, Floats], unit: str) -> str:
    """The warning that differently labelled readings are taken as one series."""
    medians = {name: np.median(values) for name, values in series.items() if len(values)}
    return (
        f"Assumed: the rows labelled {listed(map(repr, medians))} are one series, though their medians "
        f"differ by up to {np.ptp(list(medians.values())):.3g} {unit}; --source chooses among them."
    )
