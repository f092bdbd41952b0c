"""From readings of any kind (intervals, frequencies, periods or time stamps) to a record of time error."""

import math
from decimal import Decimal
from pathlib import Path

import numpy as np

from hil.common.arrays import Floats
from hil.common.units import CYCLES, FRACTIONS, HERTZ, SCALES, SECONDS
from hil.timing.errors import TimingError, UnusedOptionError
from hil.timing.reading.readings import MAX_READINGS, Kind, Options, ReadError, Readings
from hil.timing.reading.stamps import from_stamps
from hil.timing.reading.timebase import NOMINAL_TOLERANCE, moved_to_grid, nominal, put_on_grid
from hil.timing.reading.wraps import unwrapped
from hil.timing.record import Record, bridged, runs

_OF_FREQUENCY = HERTZ | FRACTIONS
_KEPT_FIELDS = ("settings", "simulated", "marks", "breaks", "from_frequency", "is_relative")
# Telecom, Ethernet, GPS, serial-port, audio and video clocks; their multiples by powers of two count too.
# Rounding alone would mistake them: 622.1 MHz is only 32 ppm from 622.08 MHz, within a crystal's tolerance.
_STANDARD_HZ = (
    1.544e6, 2.048e6, 8.448e6, 19.44e6, 34.368e6, 44.736e6, 139.264e6, 30.72e6, 156.25e6, 161.1328125e6,
    10.23e6, 1575.42e6, 1.8432e6, 11.0592e6, 11.2896e6, 12.288e6, 315e6 / 88, 74.25e6, 74.25e6 / 1.001,
)  # fmt: skip
# The options that not every file can use, as the command spells them.
_FLAGS = {
    "column": "--column", "source": "--source", "time_columns": "--time-column", "time_unit_s": "--time-unit",
    "decimal_comma": "--decimal-comma", "nominal_hz": "--nominal", "wrap_s": "--wrap", "scale": "--scale",
    "unit": "--unit",
}  # fmt: skip


def to_record(readings: Readings, options: Options, path: Path) -> Record:
    """Settle what the readings are, space them evenly, and convert them to time error in seconds."""
    notes = readings.notes
    if "kind" not in readings.used:
        readings.kind = options.kind or readings.kind
    kind, unit = _meaning(readings, options)
    _refuse_unused(path, options, readings, kind, unit)
    scale = SCALES[unit] * (options.scale or 1)
    if unit in CYCLES:
        if not options.nominal_hz:
            raise ReadError(f"has phase in {unit}. Give the clock's frequency with --nominal.")
        scale /= float(options.nominal_hz)
    if kind is Kind.TIMESTAMP:
        period_s = options.tau0_s or (float(1 / options.nominal_hz) if options.nominal_hz else None)
        readings, kind, scale = from_stamps(readings, scale, period_s), Kind.TIME_ERROR, 1
    if options.time_columns == ():
        readings.times_s = None
    late = put_on_grid(readings, options.tau0_s)
    values = readings.values
    values *= scale
    origin = readings.origin * Decimal(f"{scale:.15g}")
    if kind is Kind.PERIOD and not (options.tau0_s or readings.tau0_s):
        readings.tau0_s = nominal(_typical(values + float(origin), "periods"), NOMINAL_TOLERANCE)
    tau0_s = _sample_interval(options.tau0_s, readings.tau0_s, notes)
    if kind is Kind.PERIOD:
        values = _integrated(readings, _from_periods(readings, origin, options.nominal_hz), tau0_s)
    elif unit in HERTZ:
        values = _integrated(readings, _from_hertz(readings, origin, options.nominal_hz), tau0_s)
    elif kind is Kind.FREQUENCY:
        values = _integrated(readings, values + float(origin), tau0_s)
    else:
        stated_s = readings.wrap_s and readings.wrap_s * abs(options.scale or 1)
        wrap_s = stated_s if options.wrap_s is None else options.wrap_s
        cycle_s = 1 / float(options.nominal_hz) if options.nominal_hz else 0.0
        values = moved_to_grid(unwrapped(values, wrap_s, tau0_s, cycle_s, notes), late, notes)
    if kind is Kind.INTERVAL:
        values = 0.0 - values
        notes.append(
            "The start-to-stop intervals are negated, since time error is positive for an early clock."
        )
    kept = {field: getattr(readings, field) for field in _KEPT_FIELDS}
    return Record(values, tau0_s, name=path.name, notes=tuple(notes), **kept)


def _refuse_unused(path: Path, options: Options, readings: Readings, kind: Kind, unit: str) -> None:
    """Refuse any option that neither the layout nor the conversion acts on, since the user relies on it."""
    used = readings.used | ({"scale", "unit"} if readings.whole is None else set())
    if (
        unit in HERTZ
        or unit in CYCLES
        or kind is Kind.PERIOD
        or (kind is Kind.TIMESTAMP and not options.tau0_s)
    ):
        used.add("nominal_hz")
    if kind in (Kind.TIME_ERROR, Kind.INTERVAL):
        used.add("wrap_s")
    for name, flag in _FLAGS.items():
        if getattr(options, name) and name not in used:
            error = UnusedOptionError(
                f"{path} has no use for {flag}, being read as {kind.value} in {unit}. Leave it out."
            )
            error.option = name
            raise error


def _sample_interval(asked_s: float | None, found_s: float | None, notes: list[str]) -> float:
    if not (asked_s or found_s):
        notes.append("Assumed: the readings are 1 s apart; --tau0 sets it.")
    if asked_s and found_s and not math.isclose(asked_s, found_s, rel_tol=1e-6):
        notes.append(
            f"The file gives a sample interval of {found_s:g} s; {asked_s:g} s is used, as asked, so each "
            f"tau is {asked_s / found_s:.6g} times the file's."
        )
    return asked_s or found_s or 1.0


def _meaning(readings: Readings, options: Options) -> tuple[Kind, str]:
    """What the numbers are and their unit, from the options, the file, or an assumption that is noted."""
    kind, unit = readings.kind, readings.unit if readings.is_scaled else options.unit or readings.unit
    if (
        unit is not None
        and kind is not None
        and (
            unit not in SECONDS
            if kind in (Kind.PERIOD, Kind.TIMESTAMP)
            else (unit in _OF_FREQUENCY) != (kind is Kind.FREQUENCY)
        )
    ):
        if options.kind and options.unit:
            raise TimingError(
                f"The unit {unit} does not suit readings of {kind.value}. Change --unit or --kind."
            )
        kind, unit = (kind, None) if options.kind else (None, unit)
    if unit in _OF_FREQUENCY:
        return Kind.FREQUENCY, unit
    opening = readings.values[:10_000][np.isfinite(readings.values[:10_000])]
    opening = (opening + float(readings.origin)) * (options.scale or 1)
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
            raise ReadError(
                f"holds values near {size:.6g} with no unit. Give --unit: Hz, or a time such as ns."
            )
        unit = "s"
        warning = " They are large for that." if size > 1 and kind is not Kind.TIMESTAMP else ""
        readings.notes.append(f"Assumed: the values are in seconds; --unit sets it.{warning}")
    if kind is None:
        readings.notes.append(
            "Assumed: the values are time error, positive for an early clock; for a counter's start-to-stop "
            "intervals, --kind interval turns the sign."
        )
    return kind or Kind.TIME_ERROR, unit


def _typical(values: Floats, what: str) -> float:
    """The median of values that must be above zero. `what` names them in the refusal."""
    known = values[~np.isnan(values)]
    if not len(known) or not (middle := float(np.median(known))) > 1e-30:
        raise ReadError(f"does not hold {what}: the values are not above zero. Check --kind and --unit.")
    return middle


def _assumed_nominal_hz(typical_hz: float, notes: list[str]) -> Decimal:
    """The nearest round or standard frequency."""
    choices = [nominal(typical_hz, NOMINAL_TOLERANCE)]
    if typical_hz > 1e6 and float(f"{choices[0]:.2e}") != choices[0]:
        octaves = (hz * 2.0 ** round(math.log2(typical_hz / hz)) for hz in _STANDARD_HZ)
        choices = [hz for hz in octaves if abs(hz / typical_hz - 1) < NOMINAL_TOLERANCE] or choices
    nominal_hz = min(choices, key=lambda hz: abs(hz - typical_hz))
    notes.append(f"Assumed: the nominal frequency is {nominal_hz:.12g} Hz; --nominal sets it.")
    return Decimal(repr(nominal_hz))


def _from_hertz(readings: Readings, origin: Decimal, nominal_hz: Decimal | None) -> Floats:
    """Fractional frequency from readings in Hz above `origin`, or from their offsets."""
    rounded = readings.values + float(origin)
    if nominal_hz and np.nanmax(np.abs(rounded), initial=0) < 0.01 * float(nominal_hz):
        readings.notes.append(f"Assumed: the values are offsets from {float(nominal_hz):.12g} Hz.")
        return rounded / float(nominal_hz)
    if not nominal_hz and (readings.are_offsets or (rounded < 0).any()):
        raise ReadError(
            "holds frequency offsets in Hz. Give the frequency they are offsets from with --nominal."
        )
    typical_hz = _typical(rounded, "frequencies")
    nominal_hz = nominal_hz or _assumed_nominal_hz(typical_hz, readings.notes)
    offsets = readings.values - float(nominal_hz - origin)
    return np.where(rounded > 0, offsets, np.nan) / float(nominal_hz)  # a counter shows 0 for no signal


def _from_periods(readings: Readings, origin: Decimal, nominal_hz: Decimal | None) -> Floats:
    """Fractional frequency from periods in seconds above `origin`."""
    values, rounded = readings.values, readings.values + float(origin)
    typical_hz = 1 / _typical(rounded, "periods")
    nominal_hz = nominal_hz or _assumed_nominal_hz(typical_hz, readings.notes)
    # Where edges were missed, a period is N times the nominal one. It then counts as N missed readings.
    cycles = np.nan_to_num(np.rint(rounded * float(nominal_hz)), nan=1)
    if not (cycles == 1).all():
        if not np.median(cycles) == 1 or np.abs(cycles).sum() > min(100 * len(cycles), MAX_READINGS):
            raise ReadError(f"holds periods that do not fit {nominal_hz:g} Hz. Check --nominal and --unit.")
        values = np.repeat(np.where(cycles == 1, values, np.nan), np.maximum(cycles, 1).astype(np.int64))
    return (float(1 / nominal_hz - origin) - values) * float(nominal_hz)


def _integrated(readings: Readings, fractional: Floats, tau0_s: float) -> Floats:
    """Sum fractional frequency y into time error x::

        x[0] = 0,    x[n + 1] = x[n] + tau0 y[n]

    The phase across a missed reading is unknown, so a break follows each gap.
    """
    gaps = np.isnan(fractional)
    phase = np.zeros(len(fractional) + 1)
    # A plain running sum of a large mean would round away the noise, so the mean goes back in afterwards.
    mean = float(np.mean(fractional, where=~gaps)) if not gaps.all() else 0.0
    np.cumsum(bridged(fractional) - mean, out=phase[1:])
    phase += mean * np.arange(len(phase))
    phase *= tau0_s
    phase[1:-1][gaps[1:] & gaps[:-1]] = np.nan
    readings.breaks = (*readings.breaks, *runs(gaps)[1].tolist())
    readings.from_frequency = True
    readings.notes.append(
        "The readings are summed into time error, from zero. That is the true phase only if the counter has "
        "no dead time between them."
    )
    return phase
