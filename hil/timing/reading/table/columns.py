"""Which column of a table holds the readings, and which the times."""

import re
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hil.common.text import decode
from hil.common.units import listed
from hil.timing.reading.fields import numbers, plain_signs
from hil.timing.reading.readings import Kind, Options, ReadError, choose_source
from hil.timing.reading.table.column_headings import Heading
from hil.timing.reading.table.dialect import Excerpt, field_type


@dataclass(frozen=True)
class Columns:
    """The part that each column plays, by its index from zero.

    Attributes
    ----------
    value
        The column of readings.
    time
        The columns that make up the time: one, a date and a time of day, or none.
    unit
        The column that gives each reading's unit.
    label
        The column that tells interleaved series apart, and the label of the wanted one.
    """

    headings: list[Heading]
    value: int
    time: tuple[int, ...]
    unit: int | None
    label: tuple[int, bytes] | None


def choose_columns(excerpt: Excerpt, options: Options, notes: list[str]) -> Columns:
    headings = _headings(excerpt)
    types = excerpt.types
    numeric = [i for i, kind in enumerate(types) if kind == "n" and any(excerpt.column(i))]
    asked = None if options.column is None else _named(options.column, headings, numeric)
    rising = _rising(excerpt, headings, [i for i in numeric if i != asked]) if len(numeric) > 1 else []
    if moment := re.search("m+", types):
        meridian = types[moment.end() :][:1] == "t" and excerpt.rows[0][moment.end()].upper() in (
            b"AM",
            b"PM",
        )
        time = tuple(range(moment.start(), moment.end() + meridian))
    else:
        time = tuple(rising[:1])
    # A ramp of time error rises as steadily as time does, so one column always stays for the readings.
    spare = [i for i in numeric if i not in rising] or [i for i in numeric if i not in time][-1:]
    value = _reading_column(excerpt, headings, spare, notes) if asked is None else asked
    if asked is None and value in rising and headings[value].is_count and time == (rising[0],):
        value, time = time[0], ()  # the rows are a count and a time stamp, which is the reading
    if not time:
        notes += _unread_times(excerpt)
    unit = value + 1 if types[value + 1 :][:1] == "u" else None
    return Columns(headings, value, time, unit, _label(excerpt, options))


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
    """The last line above the table that names each column, joined with any row of units under it."""
    named = [index for index, kind in enumerate(excerpt.types) if kind != "u"]
    found: list[list[str]] = []
    for line in [line for line in excerpt.preamble if re.search(rb"[A-Za-z]", line)][:-6:-1]:
        names = _names(excerpt, plain_signs(line).strip().lstrip(b"#%").replace(b'"', b""), len(named))
        if names and not any(field_type(name) in "nm" and re.search(rb"\d", name) for name in names):
            found.append([decode(name).strip(" -") for name in names])
            if any(Heading.of(name).name for name in found[-1]):
                break
    columns = zip(*reversed(found), strict=False)
    texts = [" ".join(parts).strip() for parts in columns]
    if any(Heading.of(text).kind for text in texts[len(named) :]) and len(named) == 1:
        raise ReadError(f"has no readings under {texts[-1][:40]!r}. Check how it was exported.")
    by_column = dict(zip(named, texts, strict=False))
    return [Heading.of(by_column.get(index, "")) for index in range(len(excerpt.types))]


def _names(excerpt: Excerpt, text: bytes, count: int) -> list[bytes]:
    """Split a line into `count` headings, or more if the last columns are empty. Empty if it does not fit."""
    if separator := excerpt.dialect.separator:
        names = text.split(separator)
        if len(names) >= count and count + any(names[1:]) > 1:
            return names
    if count == 1:
        is_title = len(text.split()) > 5 or re.search(rb"\b\d(?! ?PPS)", text, re.IGNORECASE)
        return [] if is_title else [text.strip(b" \t,;")]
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
        if forward >= (0.9 if len(steps) > 20 else 0.75) and (named or index < 2):
            counts = heading.is_count or (not named and values[0] in (0, 1) and np.median(steps) == 1)
            tiny = np.abs(steps).mean() < 1e-6 and not named
            ranks[index] = (tiny, not heading.is_time, counts and len(columns) > 2, index)
    return sorted(ranks, key=ranks.__getitem__)


def _reading_column(excerpt: Excerpt, headings: list[Heading], spare: list[int], notes: list[str]) -> int:
    """Which of the `spare` columns, those that are not times, holds the readings."""
    if len(spare) == 1:
        return spare[0]
    labelled = [i for i in spare if headings[i].kind]
    named = [i for i in labelled if headings[i].kind is Kind.TIME_ERROR] or labelled
    if len(named) == 1:
        notes.append(f"Assumed: the readings are in column {_described(headings, named)}; --column sets it.")
        return named[0]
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


def _label(excerpt: Excerpt, options: Options) -> tuple[int, bytes] | None:
    """The column of labels and the wanted label, if the rows interleave several series."""
    for index in (i for i, kind in enumerate(excerpt.types) if kind == "t"):
        labels = excerpt.column(index)
        names = {decode(label): label for label in labels}
        interleaved = 1 < len(names) <= 8 and sum(a != b for a, b in pairwise(labels)) > 0.6 * len(labels)
        if interleaved or options.source is not None:
            counts = {name: labels.count(label) for name, label in names.items()}
            return index, names[choose_source(counts, options.source)]
    if options.source is not None:
        raise ReadError("names no series, so --source does not apply. Use --column to choose a column.")
    return None
