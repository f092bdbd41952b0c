"""From a capture file of any layout to a record."""

import math
from pathlib import Path

import numpy as np

from hil.common.arrays import Floats
from hil.common.units import FRACTIONS, SCALES, SECONDS, unit_named, with_unit
from hil.timing.errors import TimingError, require_positive
from hil.timing.reading import frequency
from hil.timing.reading.logs import read_log, recognise_log
from hil.timing.reading.native import is_native, read_binary, read_native
from hil.timing.reading.readings import Kind, Options, Readings
from hil.timing.reading.source import Source
from hil.timing.reading.stamps import from_stamps
from hil.timing.reading.table import read_table
from hil.timing.reading.ticc import is_ticc, read_ticc
from hil.timing.reading.timebase import NOMINAL_TOLERANCE, nominal, place, typical_step
from hil.timing.reading.wraps import unwrapped
from hil.timing.record import Record

_UNIT_NAMES = ", ".join([*SECONDS, "Hz", "kHz", "MHz", "GHz", *FRACTIONS])


def read_capture(
    path: Path | str,
    *,
    tau0_s: float | None = None,
    unit: str | None = None,
    kind: str | None = None,
    column: int | str | None = None,
    source: str | None = None,
    nominal_hz: float | None = None,
    wrap_s: float | None = None,
    decimal_comma: bool | None = None,
) -> Record:
    """Read a capture, recognising its layout by content. `Record.notes` says what was assumed.

    Each option overrides the file:

    - `unit`: s, ms, us, ns, ps, fs; Hz, kHz, MHz, GHz; fractional, ppm, ppb, ppt.
    - `kind`: `time-error`, `interval` (start to stop), `frequency`, `period` or `timestamp`.
    - `column`: a number from 1, or a heading. `source`: a channel, program or server.
    - `nominal_hz`: what frequency readings are compared with, or the carrier of phase in degrees or UI.
    - `wrap_s`: the period at which readings wrap around, or 0 if they never do.
    """
    path = Path(path)
    if unit is not None and unit_named(unit) is None:
        raise TimingError(f"The unit {unit!r} is unknown; choose from {_UNIT_NAMES}.")
    if kind is not None and kind not in [member.value for member in Kind]:
        raise TimingError(f"The kind {kind!r} is unknown; choose from {', '.join(k.value for k in Kind)}.")
    options = Options(
        tau0_s=None if tau0_s is None else require_positive("The sample interval", tau0_s),
        unit=None if unit is None else unit_named(unit),
        kind=None if kind is None else Kind(kind),
        column=column,
        source=source,
        nominal_hz=None if nominal_hz is None else require_positive("The nominal frequency", nominal_hz),
        wrap_s=wrap_s and require_positive("The wrap period", wrap_s),
        decimal_comma=decimal_comma,
    )
    try:
        with path.open("rb") as file:
            return _record(_readings(Source(path, file), options), options, path.name)
    except OSError as error:
        raise TimingError(f"Cannot read the capture {path}: {error.strerror}. Check the path.") from None
    except TimingError as error:
        # The readers word a fault of the file as the rest of a sentence that starts with its name.
        raise TimingError(f"{path} {error}" if str(error)[0].islower() else str(error)) from None


def _readings(source: Source, options: Options) -> Readings:
    if not source.head.strip():
        raise TimingError("is empty. Check that the capture ran.")
    if is_native(source.head):
        readings = read_native(source)
    elif source.is_binary:
        readings = read_binary(source)
    elif log := recognise_log(source.head):
        readings = read_log(source, log, options)
    elif is_ticc(source.head):
        readings = read_ticc(source, options)
    else:
        readings = read_table(source, options)
    readings.notes += source.notes
    return readings


def _record(readings: Readings, options: Options, name: str) -> Record:
    notes = readings.notes
    if readings.kind is not Kind.TIME_ERROR or options.kind is not Kind.TIMESTAMP:
        readings.kind = options.kind or readings.kind
    kind, unit = _meaning(readings, options)
    if kind is Kind.TIMESTAMP:
        readings, kind, unit = from_stamps(readings, SECONDS[unit], options.tau0_s), Kind.TIME_ERROR, "s"
    if readings.times_s is not None:
        _regrid(readings, readings.times_s, options.tau0_s)
    values = readings.values
    values *= SCALES[unit]
    if kind is Kind.PERIOD and not (options.tau0_s or readings.tau0_s):
        readings.tau0_s = nominal(frequency.typical(values, "periods"), NOMINAL_TOLERANCE)
    tau0_s = _sample_interval(options.tau0_s, readings.tau0_s, notes)
    if kind is Kind.PERIOD:
        values = frequency.from_periods(readings, options.nominal_hz)
    elif kind is Kind.FREQUENCY and unit not in FRACTIONS:
        values = frequency.from_hertz(readings, options.nominal_hz)
    if kind in (Kind.FREQUENCY, Kind.PERIOD):
        values = frequency.integrated(readings, values, tau0_s)
    else:
        wrap_s = readings.wrap_s if options.wrap_s is None else options.wrap_s
        values = unwrapped(values, wrap_s, tau0_s, notes)
    if kind is Kind.INTERVAL:
        values = 0.0 - values
        notes.append(
            "The start-to-stop intervals are negated, since time error is positive for an early clock."
        )
    return Record(
        values,
        tau0_s,
        settings=readings.settings,
        simulated=readings.simulated,
        notes=tuple(notes),
        name=name,
        marks=tuple(readings.marks),
        breaks=readings.breaks,
        from_frequency=readings.from_frequency,
        is_relative=readings.is_relative,
    )


def _sample_interval(asked_s: float | None, found_s: float | None, notes: list[str]) -> float:
    if not (asked_s or found_s):
        notes.append("Assumed: the readings are 1 s apart; --tau0 sets it.")
    if asked_s and found_s and not math.isclose(asked_s, found_s, rel_tol=1e-6):
        notes.append(f"The file gives a sample interval of {found_s:g} s; {asked_s:g} s is used, as asked.")
    return asked_s or found_s or 1.0


def _meaning(readings: Readings, options: Options) -> tuple[Kind, str]:
    """What the numbers are and their unit, from the options, the file, or an assumption that is noted."""
    kind, unit = readings.kind, readings.unit if readings.is_scaled else options.unit or readings.unit
    if unit is not None and kind is not None and (unit in SECONDS) == (kind is Kind.FREQUENCY):
        if options.kind and options.unit:
            raise TimingError(
                f"The unit {unit} does not suit readings of {kind.value}. Change --unit or --kind."
            )
        kind, unit = (kind, None) if options.kind else (None, unit)
    if unit is not None and unit not in SECONDS:
        return Kind.FREQUENCY, unit
    opening = readings.values[:10_000][np.isfinite(readings.values[:10_000])]
    size = float(np.median(np.abs(opening))) if len(opening) else 0.0
    steady = size > 0 and float(np.median(np.abs(opening - size))) < 1e-4 * size
    if unit is None and kind is Kind.FREQUENCY:
        unit = "hz" if options.nominal_hz or (steady and size > 0.5) else "fractional"
        meaning = "frequencies in Hz" if unit == "hz" else "fractional frequencies"
        readings.notes.append(f"Assumed: the values are {meaning}; --unit sets it.")
    elif unit is None and kind is None and options.nominal_hz:
        return Kind.FREQUENCY, "hz"
    elif unit is None:
        if kind is None and steady and size >= 1000:
            raise TimingError(
                f"holds values near {size:.6g} with no unit. Give --unit: Hz, or a time such as ns."
            )
        unit = "s"
        doubt = " They are large for that." if size > 1 and kind is not Kind.TIMESTAMP else ""
        readings.notes.append(f"Assumed: the values are in seconds; --unit sets it.{doubt}")
    if kind is None:
        readings.notes.append(
            "Assumed: the values are time error, positive for an early clock; for a counter's start-to-stop "
            "intervals, --kind interval turns the sign."
        )
    return kind or Kind.TIME_ERROR, unit


def _regrid(readings: Readings, times: Floats, asked_s: float | None) -> None:
    """Put readings that have times in their places on an even grid."""
    values, readings.times_s = readings.values, None
    keep = np.isfinite(times)
    keep[1:] &= (times[1:] != times[:-1]) | ~np.isnan(values[1:])  # a message logged beside a reading
    if not keep.all():
        times, values = times[keep], values[keep]
    if len(times) < 2:
        return
    if np.count_nonzero(times[1:] < times[:-1]) > 9 * np.count_nonzero(times[1:] > times[:-1]):
        times, values = times[::-1], values[::-1]
        readings.notes.append("The file runs from newest to oldest, and is reversed.")
    ties = np.append(False, times[1:] == times[:-1])
    repeats = ties & np.append(False, values[1:] == values[:-1])
    # Where the times are coarse, equal readings can share one. A line logged twice repeats at every tie.
    doubled = np.array_equal(ties, repeats) and not (values == values[0]).all()
    if not readings.time_resolution_s and repeats.any() and (doubled or typical_step(times) > 0):
        times, values = times[~repeats], values[~repeats]
        readings.notes.append(f"Rows that repeat the one before are dropped: {np.count_nonzero(repeats):,}.")
    grid = place(times, resolution_s=readings.time_resolution_s)
    readings.values, readings.breaks = grid.spread(values), grid.breaks
    readings.notes += grid.notes
    if readings.times_are_counts:
        return
    stated_s = asked_s or readings.tau0_s
    if stated_s and math.isclose(stated_s, grid.interval_s, rel_tol=1e-3):
        return
    if readings.tau0_s:
        readings.notes.append(
            f"The header gives a sample interval of {readings.tau0_s:g} s, unlike the times."
        )
    readings.tau0_s = grid.interval_s
    if not asked_s:
        readings.notes.append(
            f"The sample interval, {with_unit(grid.interval_s, 's')}, comes from the times."
        )
