"""What a layout's reader is told, and what it hands back."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

from hil.common.arrays import Floats
from hil.common.units import listed
from hil.timing.errors import TimingError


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
    nominal_hz: float | None = None
    wrap_s: float | None = None
    decimal_comma: bool | None = None


@dataclass(kw_only=True)
class Readings:
    """A file's numbers, and what it says about them. None means that it does not say."""

    values: Floats
    whole: Floats | None = None
    """The whole seconds of time stamps, of which `values` then holds the fraction."""
    times_s: Floats | None = None
    """When each reading was logged."""
    times_are_counts: bool = False
    time_resolution_s: float = 0.0
    """The step of the logged times, if the sample interval need not be a multiple of it."""
    kind: Kind | None = None
    unit: str | None = None
    is_scaled: bool = False
    """Whether the values were brought to `unit` from a unit on each line, so that no option changes it."""
    tau0_s: float | None = None
    wrap_s: float | None = None
    """Zero if the values are known not to wrap."""
    breaks: tuple[int, ...] = ()
    from_frequency: bool = False
    is_relative: bool = False
    are_offsets: bool = False
    """Whether frequencies in Hz are differences from the nominal one."""
    simulated: bool = False
    settings: dict[str, Any] = field(default_factory=dict)
    marks: list[tuple[int, str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def choose_source(counts: Mapping[str, int], wanted: str | None) -> str:
    """The one series of a file that `wanted` names, in whole or in part."""
    words = (wanted or "").lower().split()
    exact = [name for name in counts if name.lower().split() == words]
    fitting = exact or [name for name in counts if all(word in name.lower() for word in words)]
    if len(fitting) == 1:
        return fitting[0]
    choices = listed((f"{name!r} ({counts[name]:,} readings)" for name in fitting or counts), most=8)
    cause = "holds several series" if fitting else f"has no series {wanted!r}"
    raise TimingError(f"{cause}. Choose with --source from {choices}.")
