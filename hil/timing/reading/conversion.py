"""From readings of any kind (intervals, frequencies, periods or time stamps) to a record of time error."""

import math

import numpy as np

from hil.common.arrays import Floats
from hil.common.units import FRACTIONS, SCALES, SECONDS
from hil.timing.errors import TimingError
from hil.timing.reading.readings import MAX_READINGS, Kind, Options, ReadError, Readings
from hil.timing.reading.stamps import from_stamps
from hil.timing.reading.timebase import NOMINAL_TOLERANCE, nominal, put_on_grid
from hil.timing.reading.wraps import unwrapped
from hil.timing.record import Record, bridged, runs

_KEPT_FIELDS = ("settings", "simulated", "marks", "breaks", "from_frequency", "is_relative")
# Telecom, Ethernet, GPS, serial-port, audio and video clocks; their multiples by powers of two count too.
# Rounding alone would mistake them: 622.1 MHz is only 32 ppm from 622.08 MHz, within a crystal's tolerance.
_STANDARD_HZ = (
    1.544e6, 2.048e6, 8.448e6, 19.44e6, 34.368e6, 44.736e6, 139.264e6, 30.72e6, 156.25e6, 161.1328125e6,
    10.23e6, 1575.42e6, 1.8432e6, 11.0592e6, 11.2896e6, 12.288e6, 315e6 / 88, 74.25e6, 74.25e6 / 1.001,
)  # fmt: skip


def to_record(readings: Readings, options: Options, name: str) -> Record:
    """Settle what the readings are, space them evenly, and convert them to time error in seconds."""
    notes = readings.notes
    if readings.kind is not Kind.TIME_ERROR or options.kind is not Kind.TIMESTAMP:
        readings.kind = options.kind or readings.kind
    kind, unit = _meaning(readings, options)
    if kind is Kind.TIMESTAMP:
        readings, kind, unit = from_stamps(readings, SECONDS[unit], options.tau0_s), Kind.TIME_ERROR, "s"
    put_on_grid(readings, options.tau0_s)
    values = readings.values
    values *= SCALES[unit]
    if kind is Kind.PERIOD and not (options.tau0_s or readings.tau0_s):
        readings.tau0_s = nominal(_typical(values, "periods"), NOMINAL_TOLERANCE)
    tau0_s = _sample_interval(options.tau0_s, readings.tau0_s, notes)
    if kind is Kind.PERIOD:
        values = _from_periods(readings, options.nominal_hz)
    elif kind is Kind.FREQUENCY and unit not in FRACTIONS:
        values = _from_hertz(readings, options.nominal_hz)
    if kind in (Kind.FREQUENCY, Kind.PERIOD):
        values = _integrated(readings, values, tau0_s)
    else:
        wrap_s = readings.wrap_s if options.wrap_s is None else options.wrap_s
        values = unwrapped(values, wrap_s, tau0_s, notes)
    if kind is Kind.INTERVAL:
        values = 0.0 - values
        notes.append(
            "The start-to-stop intervals are negated, since time error is positive for an early clock."
        )
    kept = {field: getattr(readings, field) for field in _KEPT_FIELDS}
    return Record(values, tau0_s, name=name, notes=tuple(notes), **kept)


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


def _assumed_nominal_hz(typical_hz: float, notes: list[str]) -> float:
    """The nearest round or standard frequency."""
    choices = [nominal(typical_hz, NOMINAL_TOLERANCE)]
    if typical_hz > 1e6 and float(f"{choices[0]:.2e}") != choices[0]:
        octaves = (hz * 2.0 ** round(math.log2(typical_hz / hz)) for hz in _STANDARD_HZ)
        choices = [hz for hz in octaves if abs(hz / typical_hz - 1) < NOMINAL_TOLERANCE] or choices
    nominal_hz = min(choices, key=lambda hz: abs(hz - typical_hz))
    notes.append(f"Assumed: the nominal frequency is {nominal_hz:.12g} Hz; --nominal sets it.")
    return nominal_hz


def _from_hertz(readings: Readings, nominal_hz: float | None) -> Floats:
    """Fractional frequency from readings in Hz, or from their offsets."""
    values = readings.values
    if nominal_hz and np.nanmax(np.abs(values), initial=0) < 0.01 * nominal_hz:
        readings.notes.append(f"Assumed: the values are offsets from {nominal_hz:.12g} Hz.")
        return values / nominal_hz
    if not nominal_hz and (readings.are_offsets or (values < 0).any()):
        raise ReadError(
            "holds frequency offsets in Hz. Give the frequency they are offsets from with --nominal."
        )
    typical_hz = _typical(values, "frequencies")
    nominal_hz = nominal_hz or _assumed_nominal_hz(typical_hz, readings.notes)
    return np.where(values > 0, values - nominal_hz, np.nan) / nominal_hz  # a counter shows 0 for no signal


def _from_periods(readings: Readings, nominal_hz: float | None) -> Floats:
    """Fractional frequency from periods in seconds."""
    values = readings.values
    typical_hz = 1 / _typical(values, "periods")
    nominal_hz = nominal_hz or _assumed_nominal_hz(typical_hz, readings.notes)
    # Where edges were missed, a period is N times the nominal one. It then counts as N missed readings.
    cycles = np.nan_to_num(np.rint(values * nominal_hz), nan=1)
    if not (cycles == 1).all():
        if not np.median(cycles) == 1 or np.abs(cycles).sum() > min(100 * len(cycles), MAX_READINGS):
            raise ReadError(f"holds periods that do not fit {nominal_hz:g} Hz. Check --nominal and --unit.")
        values = np.repeat(np.where(cycles == 1, values, np.nan), np.maximum(cycles, 1).astype(np.int64))
    return (1 / nominal_hz - values) * nominal_hz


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
