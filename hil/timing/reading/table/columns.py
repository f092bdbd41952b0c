"""Which column of a table holds the readings, and which the times."""

import itertools
import re
from dataclasses import dataclass

import numpy as np

from hil.common.text import decode
from hil.common.units import listed
from hil.timing.reading.fields import numbers, plain_signs
from hil.timing.reading.readings import Kind, Options, ReadError
from hil.timing.reading.table.column_headings import Heading
from hil.timing.reading.table.dialect import Excerpt, field_type

# By their number of columns: from the year to the second, and a Modified Julian Date with the second in it.
_DATES_IN_NUMBERS = {6: rb"(19|20)\d\d( \d\d?){5}(\.\d*)?", 2: rb"[4-7]\d{4} \d{1,5}(\.\d*)?"}


@dataclass(frozen=True)
class Columns:
    """The part that each column plays, by its index from zero.

    Attributes
    ----------
    value
        The column of readings.
    time
        The columns that make up the time: one, a date and a time of day, or none. `Calendar.join` reads them.
    unit
        The column that gives each reading's unit.
    labels
        The columns that may tell several series apart.
    are_edges
        Whether the readings are the times at which a logic level changes. The level is then the only label.
    """

    headings: list[Heading]
    value: int
    time: tuple[int, ...]
    unit: int | None
    labels: tuple[int, ...]
    are_edges: bool = False


def choose_columns(excerpt: Excerpt, options: Options, notes: list[str]) -> Columns:
    headings, types = _headings(excerpt), excerpt.types
    numeric = [i for i, kind in enumerate(types) if kind == "n" and any(excerpt.column(i))]
    asked = None if options.column is None else _named(options.column, headings, numeric)
    others = [i for i in numeric if i != asked]
    rising = _rising(excerpt, headings, others) if len(numeric) > 1 else []
    if options.time_columns:
        dated = others + [i for i, kind in enumerate(types) if kind == "m"]
        time = tuple(_named(name, headings, sorted(dated)) for name in options.time_columns)
        if not re.fullmatch("m+|n|nn|n{6}", "".join(types[i] for i in time)):
            raise ReadError("has no time in those columns. Name one, a day and a second, or year to second.")
    else:
        time = _date_columns(excerpt, others) or tuple(rising[:1])
    # A ramp of time error rises as steadily as time does, so one column always stays for the readings.
    spare = [i for i in numeric if i not in (*rising, *time)] or [i for i in numeric if i not in time][-1:]
    value = _reading_column(excerpt, headings, spare, notes) if asked is None else asked
    if asked is None and value in rising and headings[value].is_count and time == (rising[0],):
        value, time = time[0], ()  # the rows are a count and a time stamp, which is the reading
    if options.time_columns == ():
        time = ()
    elif not time:
        notes += _unread_times(excerpt)
    elif time[0] in numeric and _are_levels(excerpt.column(value), headings[value], options):
        notes.append(
            f"Assumed: column {value + 1} is a logic level. --source 1 reads rising edges, 0 falling."
        )
        return Columns(headings, time[0], (), None, (value,), are_edges=True)
    unit = value + 1 if types[value + 1 :][:1] == "u" else None
    # Whole numbers may name series too, but are looked at only given a reason, since that slows the reading.
    times_repeat = time and len({tuple(row[i] for i in time) for row in excerpt.rows}) < 0.7 * len(
        excerpt.rows
    )
    numbered = [
        i for i in numeric if options.source or times_repeat or headings[i].is_source or excerpt.label(i)
    ]
    labels = [i for i, kind in enumerate(types) if kind == "t"]
    labels += [i for i in numbered if all(map(bytes.isdigit, excerpt.column(i)))]
    return Columns(headings, value, time, unit, tuple(i for i in labels if i not in (value, *time)))


def _date_columns(excerpt: Excerpt, numeric: list[int]) -> tuple[int, ...]:
    """The neighbouring columns that hold a date, a time of day or both, in text or as separate numbers."""
    if moment := re.search("m+", excerpt.types):
        meridian = b"".join(excerpt.rows[0][moment.end() :][:1]).upper() in (b"AM", b"PM")
        return tuple(range(moment.start(), moment.end() + meridian))
    for first, (width, pattern) in itertools.product(numeric, _DATES_IN_NUMBERS.items()):
        span = range(first, first + width)
        fits = (re.fullmatch(pattern, b" ".join(row[first : span.stop])) for row in excerpt.rows)
        # A count beside a reading can look like a day and a second, but no count stays the same.
        repeats = len(set(excerpt.column(first))) < len(excerpt.rows) / 2
        if repeats and set(span) <= set(numeric) and span.stop < len(excerpt.types) and all(fits):
            return tuple(span)
    return ()


def _are_levels(texts: list[bytes], heading: Heading, options: Options) -> bool:
    """Whether a column is a logic analyser's channel, which has a row for each change between 0 and 1."""
    if set(texts) != {b"0", b"1"} or heading.unit or heading.kind or options.unit or options.kind:
        return False
    return heading.is_source or all(a != b for a, b in itertools.pairwise(texts[:-1]))


def _unread_times(excerpt: Excerpt) -> list[str]:
    """A warning of text that changes from row to row as a time would."""
    for index in (i for i, kind in enumerate(excerpt.types) if kind == "t"):
        texts = excerpt.column(index)
        if len(set(texts)) > max(len(texts) / 2, 8) and re.search(rb"\d", texts[0]):
            return [
                f"Column {index + 1} ({decode(texts[0][:30])!r}) is not understood. If it holds times, write "
                "them as seconds or in ISO 8601, or a reading that was never logged cannot be seen."
            ]
    return []


def _headings(excerpt: Excerpt) -> list[Heading]:
    """The heading of each column: from a line above the table, or else from a label in the rows."""
    texts = {index: decode(excerpt.label(index)).strip(" :=") for index in range(len(excerpt.types))}
    for skipped in ("u", "um"):  # a logger may give no heading to the dates that it puts before each row
        named = [index for index, kind in enumerate(excerpt.types) if kind not in skipped]
        if (skipped == "u" or len(named) > 1) and (above := _texts_above(excerpt, len(named))):
            texts = dict(zip(named, above, strict=False))
            break
    return [Heading.of(texts.get(index, "")) for index in range(len(excerpt.types))]


def _texts_above(excerpt: Excerpt, count: int) -> list[str]:
    """The last line above the table that names `count` columns, joined with any row of units under it."""
    found: list[list[str]] = []
    for line in [line for line in excerpt.preamble if re.search(rb"[A-Za-z]", line)][:-6:-1]:
        names = _names(excerpt, plain_signs(line).strip().lstrip(b"#%").replace(b'"', b""), count)
        if names and not any(field_type(name) in "nm" and re.search(rb"\d", name) for name in names):
            found.append([decode(name).strip(" -") for name in names])
            if any(Heading.of(name).name for name in found[-1]):
                break
    texts = [" ".join(parts).strip() for parts in zip(*reversed(found), strict=False)]
    if count == len(excerpt.types.replace("u", "")) == 1 and any(Heading.of(text).kind for text in texts[1:]):
        raise ReadError(f"has no readings under {texts[-1][:40]!r}. Check how it was exported.")
    return texts


def _names(excerpt: Excerpt, text: bytes, count: int) -> list[bytes]:
    """Split a line into `count` headings, or more if the last columns are empty. Empty if it does not fit."""
    if separator := excerpt.dialect.separator:
        names = text.split(separator)
        if len(names) >= count and count + any(names[1:]) > 1:
            return names
    if count == 1:
        is_title = len(text.split()) > 5 or re.search(rb"\b\d(?! ?PPS)", text, re.IGNORECASE)
        ends_in_unit = text.endswith((b")", b"]")) and Heading.of(decode(text.split()[-1])).unit
        return [] if is_title and not ends_in_unit else [text.strip(b" \t,;")]
    patterns = (rb"\s+(?![\s(\[])", rb"\s{2,}|\s*[,;\t]\s*")[bool(separator) :]
    splits = (re.split(pattern, text.strip()) for pattern in patterns)
    return next((names for names in splits if len(names) == count), [])


def _described(headings: list[Heading], columns: list[int]) -> str:
    return listed(
        (f"{i + 1} ({headings[i].text[:30]})" if headings[i].text else f"{i + 1}" for i in columns), most=12
    )


def _named(column: int | str, headings: list[Heading], numeric: list[int]) -> int:
    wanted = str(column).strip().lower()
    fitting = [i for i in numeric if wanted in (str(i + 1), headings[i].text.lower())]
    fitting = fitting or [i for i in numeric if Heading.of(wanted).name == headings[i].name != ""]
    if len(fitting) != 1:
        raise ReadError(
            f"has no one column of numbers {column!r}. Choose from {_described(headings, numeric)}."
        )
    return fitting[0]


def _rising(excerpt: Excerpt, headings: list[Heading], columns: list[int]) -> list[int]:
    """The columns that may be times or counts, the likeliest time first."""
    ranks = {}
    for index in columns:
        heading = headings[index]
        values = numbers(excerpt.column(index))
        steps = np.diff(values[np.isfinite(values)])
        if heading.kind or not steps.any():
            continue
        forward = max(np.mean(steps >= 0), np.mean(steps <= 0) if index == 0 else 0)
        named = heading.is_time or heading.is_count
        is_unix_time = 5e8 < values[0] < 5e9 and "m" in excerpt.types and steps.min() > 0
        if forward >= (0.9 if len(steps) > 20 else 0.75) and (named or index < 2 or is_unix_time):
            counts = heading.is_count or (not named and values[0] in (0, 1) and np.median(steps) == 1)
            tiny = np.abs(steps).mean() < 1e-6 and not named
            ranks[index] = (tiny, not heading.is_time, counts and len(columns) > 2, index)
    return sorted(ranks, key=ranks.__getitem__)


def _reading_column(excerpt: Excerpt, headings: list[Heading], spare: list[int], notes: list[str]) -> int:
    """Which of the `spare` columns, those that are not times, holds the readings."""
    if len(spare) == 1:
        return spare[0]
    headed = [i for i in spare if headings[i].kind]
    bare = [i for i in spare if not excerpt.label(i)]
    varying = [
        i for i in spare if len(set(excerpt.column(i))) > 1 or headings[i].text or len(excerpt.rows) < 10
    ]
    likely = [i for i in headed if headings[i].kind is Kind.TIME_ERROR] or headed
    for chosen in [likely] if likely else [bare, varying]:
        if len(chosen) == 1:
            notes.append(
                f"Assumed: the readings are in column {_described(headings, chosen)}; --column sets it."
            )
            return chosen[0]
    if len(spare) == 5 and not headings[spare[0]].text:
        mean, _, jitter, highest, lowest = (numbers(excerpt.column(i)) for i in spare)
        if np.all((lowest <= mean) & (mean <= highest) & (jitter >= 0)):
            notes.append(
                "Assumed: the rows are an SR620's XALL? replies, of which the first number is the reading."
            )
            return spare[0]
    if not spare:
        raise ReadError("holds times but no readings. Give it a column of numbers.")
    raise ReadError(
        f"has several columns of readings. Choose with --column from {_described(headings, spare)}."
    )
