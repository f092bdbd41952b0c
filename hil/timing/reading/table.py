"""Tables of numbers: plain columns, spreadsheets' exports, and most counters' files."""

import math
import re
from collections.abc import Iterable, Iterator

import numpy as np

from hil.common.arrays import Floats
from hil.common.text import decode
from hil.common.units import CYCLES, DAY_S, SECONDS, seconds_in, unit_named
from hil.timing.errors import TimingError
from hil.timing.reading.columns import Columns, choose_columns
from hil.timing.reading.dialect import Sample, sample_table
from hil.timing.reading.fields import digits, numbers
from hil.timing.reading.headers import Header, add_free_text, known_header
from hil.timing.reading.headings import Heading
from hil.timing.reading.lists import as_rows, list_layout
from hil.timing.reading.readings import Kind, Options, Readings
from hil.timing.reading.rows import Rows
from hil.timing.reading.source import Source
from hil.timing.reading.timebase import typical_step

# Steps this long could be fractions of a second or of a day. These are the ones at which people log.
_SLOW_INTERVALS_S = (
    10, 15, 16, 20, 30, 32, 60, 64, 100, 120, 128, 180, 256, 300, 512, 600, 900, 960, 1000, 1024, 1200, 1800,
    3600, 7200,
)  # fmt: skip


def read_table(source: Source, options: Options) -> Readings:
    chunks: Iterable[bytes] = source
    head = source.head
    if per_reading := list_layout(head):
        chunks, head = as_rows(source, per_reading), b"".join(as_rows([head], per_reading))
    header = known_header(head, source.path.name)
    sample = sample_table(head, header.first_line, options.decimal_comma)
    add_free_text(header, sample.preamble)
    notes = [*header.notes, *sample.notes]
    columns = choose_columns(sample, options, notes)
    heading = columns.headings[columns.value]
    kind = options.kind or header.kind or heading.kind or _kind_shown(sample, columns, header, options, notes)
    _convert_angles(heading, header, options)
    unit = _unit_beside(sample, columns.value) or options.unit or heading.unit or header.unit
    stamp_unit_s = SECONDS.get(unit or "s") if kind is Kind.TIMESTAMP else None
    rows = Rows(sample, columns, notes, stamp_unit_s=stamp_unit_s)
    for chunk in _after(chunks, len(sample.preamble)):
        rows.add(chunk)
    readings = rows.finish()
    readings.kind, readings.wrap_s, readings.settings = kind, header.wrap_s, dict(header.settings)
    readings.unit, readings.is_scaled = rows.unit or unit, rows.unit is not None
    readings.are_offsets = bool(re.search("offset|error|deviation|delta", heading.name))
    if rows.unit and options.unit not in (None, unit, rows.unit):
        raise TimingError("gives the unit on every line. Leave out --unit.")
    readings.tau0_s = header.tau0_s
    readings.values *= header.scale
    if header.zero_is_gap:
        readings.values[readings.values == 0] = np.nan
    elif "Type" in header.settings and (zeros := np.count_nonzero(readings.values[1:-1] == 0)):
        notes.append(f"Stable32 takes a phase of exactly 0 for a gap; here it is kept ({zeros:,} in all).")
    if header.points not in (None, len(readings.values)):
        notes.append(
            f"The header promises {header.points:,} readings, and the file holds {len(readings.values):,}."
        )
    if readings.times_s is not None:
        _scale_times(readings, sample, columns, options.tau0_s or header.tau0_s)
    return readings


def _unit_beside(sample: Sample, column: int) -> str | None:
    """The unit that follows a column's number in the first row."""
    return unit_named(decode(sample.rows[0][column + 1])) if sample.types[column + 1 :][:1] == "u" else None


def _convert_angles(heading: Heading, header: Header, options: Options) -> None:
    """Have phase in degrees, radians or unit intervals scaled to seconds, and refuse any other odd unit."""
    cycles = CYCLES.get(heading.symbol.lower())
    if options.unit or heading.unit or not (cycles or heading.symbol == "mHz"):
        return
    if not cycles:
        raise TimingError(f"has readings in {heading.symbol}. Convert them to Hz, or give --unit.")
    if not options.nominal_hz:
        raise TimingError(f"has phase in {heading.symbol}. Give the clock's frequency with --nominal.")
    header.unit, header.scale = "s", cycles / options.nominal_hz


def _kind_shown(
    sample: Sample, columns: Columns, header: Header, options: Options, notes: list[str]
) -> Kind | None:
    """What the first values and their labels show themselves to be, where nothing else could look so."""
    texts = sample.column(columns.value)
    values = numbers(texts)
    values = values[np.isfinite(values)]
    label = sample.rows[0][-1]
    is_hp_interval = sample.dialect.grouped and sample.types == "nu" and not sample.dialect.separator
    if label.startswith(b"TI(") or (is_hp_interval and label.endswith(b"s")):
        header.unit = header.unit or "s"
        return Kind.INTERVAL
    unit = options.unit or columns.headings[columns.value].unit or header.unit
    if len(values) < 3 or columns.unit is not None or unit not in (None, "s"):
        return None
    if unit is None and header.mentions_frequency and np.ptp(values) < 1e-3 * values.min() > 0.1:
        return Kind.FREQUENCY
    step = typical_step(values)
    steady = step > 0 and np.mean(np.abs(np.diff(values) / step - 1) < 1e-3) > 0.7
    fits = math.isclose(step, options.tau0_s, rel_tol=1e-3) if options.tau0_s else step >= 0.005
    if steady and fits and all(re.fullmatch(rb"-?\d+\.\d{6,}", text) for text in texts[1:-1]):
        notes.append("Assumed: the values are time stamps of edges, as they grow steadily; --kind sets it.")
        header.unit = "s"
        return Kind.TIMESTAMP
    return None


def _after(chunks: Iterable[bytes], lines: int) -> Iterator[bytes]:
    for chunk in chunks:
        if lines:
            *skipped, chunk = chunk.split(b"\n", lines)
            lines -= len(skipped)
        if chunk and not lines:
            yield chunk


def _scale_times(readings: Readings, sample: Sample, columns: Columns, tau0_s: float | None) -> None:
    """Turn a column of times into seconds."""
    times, index = readings.times_s, columns.time[0]
    assert times is not None
    known = np.isfinite(times)
    if sample.types[index] == "m":
        if not re.search(rb"[-/]|\..*\.", sample.rows[0][index]):  # a time of day starts again at midnight
            times[known] = np.unwrap(times[known], period=DAY_S)
        return
    heading, opening = columns.headings[index], times[known][:1000]
    if heading.is_count or len(opening) < 2:
        readings.times_are_counts = True
        return
    scale, meaning = seconds_in(_unit_beside(sample, index) or heading.symbol), ""
    if not scale:
        scale, meaning = _time_scale(heading, opening, tau0_s)
    if scale == DAY_S:
        readings.time_resolution_s = DAY_S * 10.0 ** -max(digits(text)[0] for text in sample.column(index))
    if meaning:
        readings.notes.append(f"Assumed: column {index + 1} holds {meaning}.")
    times -= opening[0]
    times *= scale


def _time_scale(heading: Heading, times: Floats, tau0_s: float | None) -> tuple[float, str]:
    """The unit, in seconds, of times that come without one, and what is assumed in saying so."""
    if "mjd" in heading.name:
        return DAY_S, ""
    for unit in ("ms", "us", "ns"):
        if 5e8 < times[1] * SECONDS[unit] < 5e9:
            return SECONDS[unit], f"Unix time in {unit}"
    for first, last, name in ((40_000, 80_000, "Modified Julian Dates"), (2.44e6, 2.48e6, "Julian Dates")):
        if first < times[1] < last and _count_days(times, tau0_s):
            return DAY_S, name
    return 1.0, "" if 5e8 < times[1] < 5e9 else "the time in seconds"


def _count_days(times: Floats, tau0_s: float | None) -> bool:
    """Whether times that could be days or seconds move as days would."""
    mean = abs(times[-1] - times[0]) / (len(times) - 1)
    step = typical_step(np.sort(times)) or mean
    if tau0_s:
        return 0 < 300 * step < tau0_s
    usual = any(math.isclose(step * DAY_S, interval_s, rel_tol=0.02) for interval_s in _SLOW_INTERVALS_S)
    return usual or 0 < min(mean, step) < 1e-4
