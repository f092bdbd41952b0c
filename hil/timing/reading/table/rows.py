"""The rows of a table, and the damaged lines, repeated headings and messages among them."""

import itertools
import re

import numpy as np

from hil.common.arrays import Floats
from hil.common.text import decode
from hil.common.units import HERTZ, SCALES, SECONDS, counted, unit_named
from hil.timing.reading import ends
from hil.timing.reading.dates import Calendar
from hil.timing.reading.fields import joined, numbers, split_numbers
from hil.timing.reading.readings import MAX_READINGS, ReadError, Readings
from hil.timing.reading.table.columns import Columns
from hil.timing.reading.table.dialect import COMMENT, Excerpt, field_type
from hil.timing.reading.table.file_metadata import Metadata

_DIGITS = frozenset(b"%d" % digit for digit in range(10))
_SUMMARY = re.compile(rb"\s*(?:mean|average|avg|min|max|std|sigma|total|sum|count|n\s*[:=])", re.IGNORECASE)
_BASE_UNITS = {unit: "s" if unit in SECONDS else "hz" if unit in HERTZ else "fractional" for unit in SCALES}


class Rows:
    """Collects the wanted columns, chunk by chunk.

    `stamp_unit_s` is given only if the readings are time stamps, and is their unit. `unit` becomes the unit
    of the values, if each row gives its own.
    """

    def __init__(self, excerpt: Excerpt, columns: Columns, metadata: Metadata, stamp_unit_s: float | None):
        self.unit: str | None = None
        self._excerpt, self._columns, self._stamp_unit_s = excerpt, columns, stamp_unit_s
        self._notes, self._refused_line = metadata.notes, metadata.refused_line
        self._titles = {excerpt.dialect.clean(line).strip() for line in excerpt.preamble}
        self._calendar = Calendar()
        self._values: list[Floats] = []
        self._wholes: list[Floats] = []
        self._times: list[Floats] = []
        self._recent: list[bytes] = []
        self._count = self._blanks = self._unreadable = 0
        self._example = b""

    def add(self, chunk: bytes) -> None:
        columns = self._columns
        if chunk.isspace():
            self._blanks += chunk.count(b"\n")
            return
        text = self._excerpt.dialect.clean(chunk)
        table = self._split_evenly(text) or self._split_by_line(text)
        if columns.label:
            wanted = [label.strip() == columns.label[1] for label in table[columns.label[0]]]
            table = [list(itertools.compress(column, wanted)) for column in table]
        texts = table[columns.value]
        if not texts:
            return
        if not chunk.endswith(b"\n") and self._is_cut_end(table):
            self._notes.append(ends.cut_end(chunk))
            return
        if not self._count and self._is_cut_start(table):
            self._notes.append(ends.CUT_START)
            table = [column[1:] for column in table]
            texts = table[columns.value]
        if self._stamp_unit_s:
            whole, values = split_numbers(texts, self._stamp_unit_s)
            self._wholes.append(whole)
        else:
            values = numbers(texts)
            if columns.unit is not None:
                values *= self._scales(table[columns.unit])
            if columns.time:
                self._times.append(self._seconds([table[index] for index in columns.time]))
        self._keep(values, texts)

    def _keep(self, values: Floats, texts: list[bytes]) -> None:
        bad = np.flatnonzero(np.isinf(values))
        self._values.append(values)
        self._recent = (self._recent + texts[-200:])[-200:]
        self._count += len(values)
        self._unreadable += len(bad)
        self._example = self._example or (texts[bad[0]] if len(bad) else b"")
        if self._unreadable > 0.5 * self._count + 20:
            raise ReadError(
                f"is mostly lines that are not readings, such as {decode(self._example[:40])!r}. "
                "Remove them, or start them with #."
            )
        if self._count > MAX_READINGS:
            raise ReadError(f"is too large: the limit is {MAX_READINGS:,} readings. Split it.")

    def _split_evenly(self, text: bytes) -> list[list[bytes]] | None:
        """Split a whole chunk into columns at once, or return None unless every line of it is a row.

        Each line end becomes a `#` field. If those fall in one column, every line has the right number of
        fields.
        """
        separator, width = self._excerpt.dialect.separator, len(self._excerpt.types)
        if b"#" in text or not text.endswith(b"\n"):
            return None
        mark = separator or b" "
        fields = text.replace(mark + b"\n", b"\n").replace(b"\n", mark + b"#" + mark).split(separator)
        lines = text.count(b"\n")
        size = lines * (width + 1)
        if (
            len(fields) != size + (separator is not None)
            or fields[width : size : width + 1].count(b"#") != lines
        ):
            return None
        table = [fields[index : size : width + 1] for index in range(width)]
        # Repeated headings, comments and empty rows have the right width too, but do not end in a digit.
        odd = {value for value in table[self._columns.value] if value[-1:] not in _DIGITS}
        return table if all(value.strip().lower() == b"nan" for value in odd) else None

    def _split_by_line(self, text: bytes) -> list[list[bytes]]:
        """The slow way to split a chunk, which copes with any line.

        Comments, summaries and repeated titles are skipped. A damaged line keeps its place, as an unreadable
        row.
        """
        width, value = len(self._excerpt.types), self._columns.value
        rows = []
        for line in text.removesuffix(b"\n").split(b"\n"):
            fields = self._excerpt.dialect.fields(line)
            if not fields:
                self._blanks += 1
            elif len(fields) == width and fields[value][-1:].isdigit() and fields[0][:1] not in b"#%/!;":
                rows.append(fields)
            elif self._refused_line and re.fullmatch(self._refused_line[0], line):
                raise ReadError(self._refused_line[1])
            elif not (COMMENT.match(line) or _SUMMARY.match(line) or self._is_title(line)):
                run_together = any(field_type(field) == "n" for field in fields[width:])
                rows.append(
                    [b"<" + line + b">"] * width if run_together else (fields + [b""] * width)[:width]
                )
                if not run_together and len(fields) <= value and field_type(fields[0]) == "t":
                    rows[-1][value] = line
        return [list(column) for column in zip(*rows, strict=True)] or [[] for _ in range(width)]

    def _is_title(self, line: bytes) -> bool:
        """Whether a line repeats one from above the table, perhaps with another date or count in it."""
        line = line.strip()
        key = line.partition(b":")[0] + b":"
        return line in self._titles or (
            line[:1].isalpha() and any(title.startswith(key) for title in self._titles)
        )

    def _is_cut_end(self, table: list[list[bytes]]) -> bool:
        if self._columns.unit is not None:
            return not unit_named(decode(table[self._columns.unit][-1]))
        return ends.is_unfinished(table[self._columns.value][-1], self._recent)

    def _is_cut_start(self, table: list[list[bytes]]) -> bool:
        opening, *later = table[0][:50]
        if self._columns.time == (0,) or (self._stamp_unit_s and self._columns.value == 0):
            return not self._excerpt.preamble and ends.is_cut_time(opening, later)
        return self._columns.value == 0 and ends.is_fragment(opening, later)

    def _scales(self, texts: list[bytes]) -> Floats:
        """The factor that takes each row's unit to the base unit, or NaN where it has none."""
        scales = {}
        for text in set(texts):
            unit = unit_named(decode(text))
            scales[text] = SCALES[unit] if unit else np.nan
            if unit:
                if self.unit not in (None, _BASE_UNITS[unit]):
                    raise ReadError(
                        "mixes times and frequencies. Split it where the counter's function changes."
                    )
                self.unit = _BASE_UNITS[unit]
        return np.array([scales[text] for text in texts])

    def _seconds(self, parts: list[list[bytes]]) -> Floats:
        if self._excerpt.types[self._columns.time[0]] == "n":
            return numbers(parts[0])
        return self._calendar.seconds(list(map(b" ".join, zip(*parts, strict=True))))

    def finish(self) -> Readings:
        values = joined(self._values)
        end = len(values) - int(np.argmin(np.isinf(values[::-1]))) if len(values) else 0
        if footer := len(values) - end:
            self._notes.append(f"Skipped: {counted(footer, 'unreadable line')} after the last reading.")
        elif end and self._columns.unit is None and ends.is_fragment(self._recent[-1], self._recent[:-1]):
            self._notes.append(ends.cut_end(self._recent[-1]))  # something added a line end after the cut
            end -= 1
        values = values[:end]
        times = joined(self._times)[:end] if self._times else None
        unreadable = np.isinf(values)
        if count := int(np.count_nonzero(unreadable)):
            values[unreadable] = np.nan
            fate = "Counted as missed" if times is None and not self._stamp_unit_s else "Skipped"
            example = decode(self._example[:40]).strip()
            self._notes.append(f"{fate}: {counted(count, 'unreadable line')}, the first being {example!r}.")
        if self._blanks and times is None:
            self._notes.append(
                f"Skipped: {counted(self._blanks, 'blank line')}. To mark a missed reading, write nan."
            )
        whole = joined(self._wholes)[:end] if self._stamp_unit_s else None
        return Readings(values=values, whole=whole, times_s=times, notes=self._notes)
