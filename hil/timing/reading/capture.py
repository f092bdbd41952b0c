"""From a capture file of any layout to a record."""

from decimal import Decimal
from pathlib import Path

from hil.common.units import CYCLES, FRACTIONS, SECONDS, seconds_in, unit_named
from hil.timing.errors import TimingError, require_positive
from hil.timing.reading.conversion import to_record
from hil.timing.reading.formats import read_layout
from hil.timing.reading.readings import Kind, Options, ReadError
from hil.timing.reading.stream import CaptureFile
from hil.timing.record import Record

_UNIT_NAMES = ", ".join([*SECONDS, "Hz", "kHz", "MHz", "GHz", *FRACTIONS, *CYCLES])


def read_capture(
    path: Path | str,
    *,
    tau0_s: float | None = None,
    unit: str | None = None,
    kind: str | None = None,
    column: int | str | None = None,
    source: str | None = None,
    time_column: int | str | None = None,
    time_unit: str | None = None,
    scale: float | None = None,
    nominal_hz: float | Decimal | None = None,
    wrap_s: float | None = None,
    decimal_comma: bool | None = None,
) -> Record:
    """Read a capture file as evenly spaced time error, recognising its layout by content.

    Each option overrides what the file says, or is refused if it cannot apply. Where neither says,
    `Record.notes` tells what was assumed.
    Messages name the options as `pllbench analyze` spells them: `--tau0` is `tau0_s`, `--nominal` is
    `nominal_hz` and `--wrap` is `wrap_s`.

    Parameters
    ----------
    path
        The file, which may be compressed. The limit is 50 million lines and 2 GiB after decompression.
    tau0_s
        The sample interval. By default it comes from the header or the times, or else is 1 s.
    unit
        The unit of the readings: s, ms, us, ns, ps or fs for times, and Hz, kHz, MHz, GHz, fractional, ppm,
        ppb or ppt for frequencies; cycles, UI, degrees or radians for phase.
        If the file gives none, times are taken as seconds.
    kind
        What the readings are: `time-error`; `interval`, from a counter's start to its stop, which is negated;
        `frequency` or `period`, which are summed into time error; or `timestamp`, the times of the edges.
    column
        The column of a table that holds the readings: a number from 1, or a heading. It is needed where
        several columns could.
    source
        The channel, program or server to read, where the file holds several. Part of its name is enough.
        `all` reads a table or log as one series, whatever its labels.
    time_column
        The column of a table that says when each reading was taken: a number from 1, a heading, or `none`.
        Several, with commas between, are a date and a time, a day and a second, or year to second.
    time_unit
        The unit of a column of times, from fs to s, or min, h or d.
    scale
        A factor by which to multiply the values, after which they are in `unit`. -1 turns their sign.
    nominal_hz
        The frequency with which frequencies, periods or time stamps are compared; by default, a round or
        standard one within 120 ppm of them. It is needed for offsets in Hz, and for phase in cycles, UI,
        degrees or radians. A `Decimal` keeps more digits than a float.
    wrap_s
        The period at which the readings wrap around, or 0 if they never do. By default a wrap at 1 s, at the
        sample interval or at 100 ns is undone if the readings plainly show it.
    decimal_comma
        True if `1,5` is one and a half. False if commas separate fields or group digits. By default the rows
        decide.

    Returns
    -------
    Record
        Time error in seconds, positive when the clock is early, with NaN for each missed reading.

    Raises
    ------
    TimingError
        If an option is invalid, or the file is unreadable, too large, holds no readings, or is ambiguous. The
        message names the option that settles an ambiguity.
    """
    path = Path(path)
    if unit is not None and unit_named(unit) is None:
        raise TimingError(f"The unit {unit!r} is unknown; choose from {_UNIT_NAMES}.")
    if kind is not None and kind not in [member.value for member in Kind]:
        raise TimingError(f"The kind {kind!r} is unknown; choose from {', '.join(k.value for k in Kind)}.")
    if time_unit is not None and seconds_in(time_unit) is None:
        raise TimingError(
            f"The time unit {time_unit!r} is unknown; choose from {', '.join(SECONDS)}, min, h, d."
        )
    for name, size in (
        ("The size of the scale", scale and abs(scale)),
        ("The nominal frequency", nominal_hz),
    ):
        if size is not None:
            require_positive(name, float(size))
    times = None if time_column is None else tuple(str(time_column).lower().split(","))
    options = Options(
        tau0_s=None if tau0_s is None else require_positive("The sample interval", tau0_s),
        unit=None if unit is None else unit_named(unit),
        kind=None if kind is None else Kind(kind),
        column=column,
        source=source,
        time_columns=() if times == ("none",) else times,
        time_unit_s=seconds_in(time_unit or ""),
        scale=scale,
        nominal_hz=None if nominal_hz is None else Decimal(str(nominal_hz)),
        wrap_s=wrap_s and require_positive("The wrap period", wrap_s),
        decimal_comma=decimal_comma,
    )
    try:
        with path.open("rb") as file:
            return to_record(read_layout(CaptureFile(path, file), options), options, path)
    except OSError as error:
        raise TimingError(f"Cannot read the capture {path}: {error.strerror}. Check the path.") from None
    except ReadError as error:
        raise TimingError(f"{path} {error}") from None
