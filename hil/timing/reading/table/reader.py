"""Reading a table from start to end, and settling what its values and times mean."""

import math
import re
from collections.abc import Iterable, Iterator
from decimal import Decimal

import numpy as np

from hil.common.arrays import Floats
from hil.common.text import decode
from hil.common.units import DAY_S, HERTZ, SECONDS, seconds_in, unit_named
from hil.timing.reading.fields import digits, exactly, numbers
from hil.timing.reading.readings import Kind, Options, ReadError, Readings
from hil.timing.reading.stream import CaptureFile
from hil.timing.reading.table.column_headings import Heading
from hil.timing.reading.table.columns import Columns, choose_columns
from hil.timing.reading.table.dialect import Excerpt, find_table
from hil.timing.reading.table.file_metadata import Metadata, add_comments
from hil.timing.reading.table.rows import Rows
from hil.timing.reading.timebase import typical_step

# Usual intervals for slow logging. Times that could be seconds or days are days if they step by one of these.
_SLOW_INTERVALS_S = (
    10, 15, 16, 20, 30, 32, 60, 64, 100, 120, 128, 180, 256, 300, 512, 600, 900, 960, 1000, 1024, 1200, 1800,
    3600, 7200,
)  # fmt: skip


def read_table(file: CaptureFile, options: Options, metadata: Metadata | None = None) -> Readings:
    """Read a table. `metadata` is what a layout found in the header, if the file has one."""
    metadata = metadata or Metadata.from_name(file.path.name)
    excerpt = find_table(file.head, metadata.first_line, options.decimal_comma)
    add_comments(metadata, excerpt.preamble)
    notes = metadata.notes
    notes += excerpt.notes
    columns = choose_columns(excerpt, options, notes)
    heading = columns.headings[columns.value]
    kind = options.kind or metadata.kind or heading.kind or _kind_shown(excerpt, columns, metadata, options)
    kind = Kind.TIMESTAMP if columns.are_edges else kind
    unit = _unit_beside(excerpt, columns.value) or options.unit or heading.unit or metadata.unit
    _check_time_series(excerpt, columns, metadata, options)
    stamp_unit_s = SECONDS.get(unit or "s", 1) * (options.scale or 1) if kind is Kind.TIMESTAMP else None
    has_nominal = kind in (Kind.FREQUENCY, Kind.PERIOD) or unit in HERTZ or (options.nominal_hz and not unit)
    origin = Decimal(0)
    if not stamp_unit_s and (rounding := _rounding(texts := excerpt.column(columns.value))):
        if has_nominal and columns.unit is None and not metadata.zero_is_gap:
            origin = sorted(filter(Decimal.is_finite, map(exactly, texts)))[len(texts) // 4]
        else:
            notes.append(
                f"The values have more digits than a float holds, and each moves by up to {rounding:.2g} in "
                "the file's unit. Subtract their common part in the file to keep those digits."
            )
    rows = Rows(excerpt, columns, metadata, stamp_unit_s, origin)
    for chunk in _after(file.chunks, len(excerpt.preamble)):
        rows.add(chunk)
    readings = rows.finish(options.source or ("1" if columns.are_edges else None))
    readings.origin, readings.used = origin, {"column", "source", "time_columns", "decimal_comma"}
    if stamp_unit_s:
        readings.used |= {"scale", "unit"}
    readings.kind, readings.unit, readings.is_scaled = kind, rows.unit or unit, rows.unit is not None
    readings.are_offsets = bool(re.search("offset|error|deviation|delta", heading.name))
    if rows.unit and options.unit not in (None, unit, rows.unit):
        raise ReadError("gives the unit on every line. Leave out --unit.")
    readings.tau0_s, readings.wrap_s, readings.settings = metadata.tau0_s, metadata.wrap_s, metadata.settings
    readings.values *= metadata.scale
    if metadata.zero_is_gap:
        readings.values[readings.values == 0] = np.nan
    elif metadata.zeros_note and (zeros := np.count_nonzero(readings.values[1:-1] == 0)):
        notes.append(metadata.zeros_note.format(f"{zeros:,}"))
    if metadata.points not in (None, len(readings.values)):
        notes.append(
            f"The header promises {metadata.points:,} readings, and the file holds {len(readings.values):,}."
        )
    _scale_times(readings, excerpt, columns, metadata, options)
    return readings


def _unit_beside(excerpt: Excerpt, column: int) -> str | None:
    """The unit that follows a column's number in the first row."""
    return unit_named(decode(excerpt.rows[0][column + 1])) if excerpt.types[column + 1 :][:1] == "u" else None


def _check_time_series(excerpt: Excerpt, columns: Columns, metadata: Metadata, options: Options) -> None:
    """Refuse a table against something other than time, such as a spectrum, or one in an unknown unit."""
    axis = columns.time[0] if columns.time else excerpt.types.index("n")
    if excerpt.types[axis] == "n" and excerpt.types.count("n") > 1 and options.time_columns is None:
        heading, places = columns.headings[axis], numbers(excerpt.column(axis))
        steps = np.diff(places[np.isfinite(places)])
        rises = len(steps) > 3 and steps.min() > 0 and steps.sum() > places[0] >= 0
        is_logarithmic = (
            axis != columns.value
            and rises
            and steps[-1] > 30 * steps[0]
            and np.mean(np.diff(steps) > 0) > 0.9
        )
        if is_logarithmic or (
            rises and (heading.unit in HERTZ or heading.name in ("tau", "freq", "frequency"))
        ):
            raise ReadError(
                f"is not a time series: column {axis + 1} looks like the axis of a spectrum or a "
                "deviation. Export phase or frequency against time, or give --time-column."
            )
    heading = columns.headings[columns.value]
    foreign = "" if heading.unit else heading.symbol or metadata.foreign_unit
    if foreign and not (options.unit or options.scale or columns.unit is not None):
        raise ReadError(
            f"has values in {foreign!r}, which is no unit of time, phase or frequency that pllbench knows. "
            "If they are such readings, give --unit, with --scale to convert them."
        )


def _rounding(texts: list[bytes]) -> float:
    """How far a float may lie from one of these numbers, or zero if that is lost in their noise.

    Errors under a thousandth of the noise change a deviation by less than a millionth.
    """
    values = numbers(texts)
    figures = max(len(re.sub(rb"[eE].*|\D", b"", text).strip(b"0")) for text in texts)
    if figures <= 15 or len(values) < 3 or np.mean(np.isfinite(values)) < 0.5:
        return 0.0
    values = values[np.isfinite(values)]
    rounding = float(np.spacing(np.median(np.abs(values)))) / 2
    return rounding if len(values) > 2 and rounding > 1e-3 * np.median(np.abs(np.diff(values, 2))) else 0.0


def _kind_shown(excerpt: Excerpt, columns: Columns, metadata: Metadata, options: Options) -> Kind | None:
    """The kind of the readings where their form leaves only one, or else None.

    A TICC's `TI(A->B)` label and an HP counter's grouped seconds mean intervals. Steady values under a
    comment about frequency are frequencies. Values that grow evenly are time stamps, if they have six or
    more decimals or a heading that says time.
    """
    texts = excerpt.column(columns.value)
    values = numbers(texts)
    values = values[np.isfinite(values)]
    label = excerpt.rows[0][-1]
    is_hp_interval = excerpt.dialect.grouped and excerpt.types == "nu" and not excerpt.dialect.separator
    if label.startswith(b"TI(") or (is_hp_interval and label.endswith(b"s")):
        metadata.unit = metadata.unit or "s"
        return Kind.INTERVAL
    unit = options.unit or columns.headings[columns.value].unit or metadata.unit
    if len(values) < 3 or columns.unit is not None or unit not in (None, "s"):
        return None
    mentions_frequency = "freq" in metadata.comments or columns.headings[columns.value].name == "f"
    if unit is None and mentions_frequency and np.ptp(values) < 1e-3 * values.min() > 0.1:
        return Kind.FREQUENCY
    step = typical_step(values)
    steady = step > 0 and np.mean(np.abs(np.diff(values) / step - 1) < 1e-3) > 0.7
    fits = math.isclose(step, options.tau0_s, rel_tol=1e-3) if options.tau0_s else step >= 0.005
    are_fine = all(re.fullmatch(rb"-?\d+\.\d{6,}", text) for text in texts[1:-1])
    if steady and fits and (are_fine or (columns.headings[columns.value].is_time and not columns.time)):
        metadata.notes.append(
            "Assumed: the values are time stamps of edges, as they grow steadily; --kind sets it."
        )
        metadata.unit = "s"
        return Kind.TIMESTAMP
    return None


def _after(chunks: Iterable[bytes], lines: int) -> Iterator[bytes]:
    """The chunks without their first `lines` lines."""
    for chunk in chunks:
        if lines:
            *skipped, chunk = chunk.split(b"\n", lines)
            lines -= len(skipped)
        if chunk and not lines:
            yield chunk


def _scale_times(
    readings: Readings, excerpt: Excerpt, columns: Columns, metadata: Metadata, options: Options
) -> None:
    """Turn a column of times into seconds."""
    if (times := readings.times_s) is None:
        return
    index, known = columns.time[0], np.isfinite(times)
    if excerpt.types[index] == "m" or len(columns.time) > 1:
        if not re.search(rb"[-/]|\..*\.|^\d+$", excerpt.rows[0][index]):  # a time of day restarts at midnight
            times[known] = np.unwrap(times[known], period=DAY_S)
        return
    readings.used.add("time_unit_s")
    heading, opening = columns.headings[index], times[np.argmax(known) :][:1000]
    opening = opening[np.isfinite(opening)]
    if (heading.is_count and not options.time_unit_s) or len(opening) < 2:
        readings.times_are_counts = True
        return
    texts = excerpt.column(index)
    scale = options.time_unit_s or seconds_in(_unit_beside(excerpt, index) or heading.symbol)
    if not scale:
        scale, meaning = _time_scale(heading, opening, texts, options.tau0_s or metadata.tau0_s, metadata)
        if meaning:
            readings.notes.append(f"Assumed: column {index + 1} holds {meaning}; --time-unit sets it.")
    if scale == DAY_S:
        decimals = max(digits(text)[0] for text in texts)
        readings.time_resolution_s = 0 if typical_step(opening) >= 1 else DAY_S * 10.0**-decimals
    times -= opening[0]
    times *= scale


def _time_scale(
    heading: Heading, times: Floats, texts: list[bytes], tau0_s: float | None, metadata: Metadata
) -> tuple[float, str]:
    """The unit, in seconds, of times that come without one, and what is assumed in saying so."""
    if "mjd" in heading.name:
        return DAY_S, ""
    for unit in ("ms", "us", "ns"):
        if 5e8 < times[1] * SECONDS[unit] < 5e9:
            return SECONDS[unit], f"Unix time in {unit}"
    # Daily values are dated at noon or midnight, to the five decimals that give about a second.
    are_daily = "mjd" in metadata.comments or all(re.search(rb"\.(5|50{4,}|0{5})$", text) for text in texts)
    for first, last, name in ((40_000, 80_000, "Modified Julian Dates"), (2.44e6, 2.48e6, "Julian Dates")):
        if first < times[1] < last:
            if _count_days(times, tau0_s) or (are_daily and not tau0_s):
                return DAY_S, f"{name}. If it holds seconds, each tau is 86,400 times too long"
            return 1.0, f"the time in seconds. If it holds {name}, each tau is 86,400 times too short"
    return 1.0, "" if 5e8 < times[
        1
    ] < 5e9 else "the time in seconds. Each tau is wrong by the ratio of any other unit"


def _count_days(times: Floats, tau0_s: float | None) -> bool:
    """Whether times that could be days or seconds move as days would."""
    mean = abs(times[-1] - times[0]) / (len(times) - 1)
    step = typical_step(np.sort(times)) or mean
    if tau0_s:
        return 0 < 300 * step < tau0_s
    usual = any(math.isclose(step * DAY_S, interval_s, rel_tol=0.02) for interval_s in _SLOW_INTERVALS_S)
    return usual or 0 < min(mean, step) < 1e-4
