"""The rows of a table, and the damaged lines, repeated headings and messages among them."""

import re
from collections import defaultdict
from decimal import Decimal
from itertools import count

import numpy as np

from hil.common.arrays import Floats
from hil.common.text import decode
from hil.common.units import BASE_UNITS, SCALES, counted, unit_named
from hil.timing.reading import bulk, ends
from hil.timing.reading.dates import Calendar
from hil.timing.reading.fields import Growing, numbers, numbers_less, split_numbers
from hil.timing.reading.readings import MAX_READINGS, ReadError, Readings
from hil.timing.reading.table.columns import Columns
from hil.timing.reading.table.dialect import COMMENT, Excerpt, field_type
from hil.timing.reading.table.file_metadata import Metadata
from hil.timing.reading.table.series import LabelColumn, choose_rows

_SUMMARY = re.compile(rb"\s*(?:mean|average|avg|min|max|std|sigma|total|sum|count|n\s*[:=])", re.IGNORECASE)
_TAIL_BYTES = 8000  # enough rows to show how the last one should look
_MOST_LABELS = 5000  # a column with more different texts than this does not name series


class Rows:
    """Collects the wanted columns, chunk by chunk.

    `stamp_unit_s` is given only if the readings are time stamps, and is their unit. `origin` is subtracted
    from each value before it is rounded. `unit` becomes the unit of the values, if each row gives its own.
    """

    def __init__(
        self,
        excerpt: Excerpt,
        columns: Columns,
        metadata: Metadata,
        stamp_unit_s: float | None,
        origin: Decimal,
    ):
        self.unit: str | None = None
        self._excerpt, self._columns, self._stamp_unit_s, self._origin = (
            excerpt,
            columns,
            stamp_unit_s,
            origin,
        )
        self._notes, self._refused_line = metadata.notes, metadata.refused_line
        self._titles = {excerpt.dialect.clean(line).strip() for line in excerpt.preamble}
        self._calendar = Calendar()
        self._parts: dict[str | int, Growing] = defaultdict(
            Growing, {i: Growing(np.int32) for i in columns.labels}
        )
        # Each label gets the next number when it is first seen.
        self._codes = {index: defaultdict[bytes, int](count().__next__) for index in columns.labels}
        as_text = {*columns.labels, columns.value if stamp_unit_s or origin else None}
        self._numeric = [kind == "n" and index not in as_text for index, kind in enumerate(excerpt.types)]
        self._count = self._blanks = self._unreadable = 0
        self._example = self._tail = b""

    def add(self, chunk: bytes) -> None:
        if chunk.isspace():
            self._blanks += chunk.count(b"\n")
            return
        text = self._excerpt.dialect.clean(chunk)
        if not chunk.endswith(b"\n") and self._is_cut_end(text):
            self._notes.append(ends.cut_end(chunk))
            return
        if not self._count and self._is_cut_start(text[:_TAIL_BYTES]):
            self._notes.append(ends.CUT_START)
            text = text.partition(b"\n")[2]
        self._tail = (self._tail + text[-_TAIL_BYTES:])[-_TAIL_BYTES:]
        for piece in bulk.parse(text, self._excerpt.dialect.separator, self._numeric):
            if isinstance(piece, bytes):
                piece, blanks = self._split(piece)
                self._blanks += blanks
            self._keep(piece)

    def _keep(self, table: list[np.ndarray]) -> None:
        columns, texts = self._columns, table[self._columns.value]
        if not len(texts):
            return
        if self._stamp_unit_s:
            whole, values = split_numbers(texts, self._stamp_unit_s)
            self._parts["whole"].append(whole)
        else:
            values = numbers_less(texts, self._origin) if self._origin else numbers(texts)
            if columns.unit is not None:
                values *= self._scales(table[columns.unit])
            if columns.time:
                are_numbers = self._excerpt.types[columns.time[0]] == "n"
                self._parts["times"].append(
                    self._calendar.join([table[i] for i in columns.time], are_numbers)
                )
        for index, codes in self._codes.items():
            if len(codes) <= _MOST_LABELS:
                self._parts[index].append(np.fromiter(map(codes.__getitem__, table[index]), np.int32))
        bad = np.flatnonzero(np.isinf(values))
        self._parts["values"].append(values)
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

    def _split(self, text: bytes) -> tuple[list[np.ndarray], int]:
        """The columns of any text, found line by line, and the number of blank lines.

        Comments, summaries and repeated titles are skipped. A damaged line keeps its place, as an unreadable
        row.
        """
        width, value = len(self._excerpt.types), self._columns.value
        rows, blanks = [], 0
        for line in text.splitlines():
            fields = self._excerpt.dialect.fields(line)
            if not fields:
                blanks += 1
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
        return list(np.array(rows, dtype=object).reshape(-1, width).T), blanks

    def _is_title(self, line: bytes) -> bool:
        """Whether a line repeats one from above the table, perhaps with another date or count in it."""
        line = line.strip()
        key = line.partition(b":")[0] + b":"
        return line in self._titles or (
            line[:1].isalpha() and any(title.startswith(key) for title in self._titles)
        )

    def _last_values(self) -> list[bytes]:
        whole_lines = self._tail.partition(b"\n")[2] if len(self._tail) == _TAIL_BYTES else self._tail
        return self._split(whole_lines)[0][self._columns.value][-200:].tolist()

    def _is_cut_end(self, line: bytes) -> bool:
        table, _ = self._split(line)
        if self._columns.unit is not None:
            return any(not unit_named(decode(text)) for text in table[self._columns.unit])
        return any(ends.is_unfinished(text, self._last_values()) for text in table[self._columns.value])

    def _is_cut_start(self, text: bytes) -> bool:
        opening, *later = self._split(text.rpartition(b"\n")[0])[0][0][:50].tolist() or [b""]
        if self._columns.time == (0,) or (self._stamp_unit_s and self._columns.value == 0):
            return not self._excerpt.preamble and ends.is_cut_time(opening, later)
        return self._columns.value == 0 and ends.is_fragment(opening, later)

    def _scales(self, texts: np.ndarray) -> Floats:
        """The factor that takes each row's unit to the base unit, or NaN where it has none."""
        units = {text: unit_named(decode(text)) or "" for text in set(texts)}
        for base in {BASE_UNITS[unit] for unit in units.values() if unit}:
            if self.unit not in (None, base):
                raise ReadError("mixes times and frequencies. Split it where the counter's function changes.")
            self.unit = base
        return np.array([SCALES.get(units[text], np.nan) for text in texts])

    def _labels(self, index: int, codes: np.ndarray) -> LabelColumn:
        names = [decode(self._excerpt.label(index) + name) for name in self._codes[index]]
        return LabelColumn(self._columns.headings[index], names, codes)

    def finish(self, source: str | None) -> Readings:
        """The readings, or those of the series that `source` names."""
        values, last = self._parts["values"].array(), self._last_values()
        end = len(values) - int(np.argmin(np.isinf(values[::-1]))) if len(values) else 0
        if footer := len(values) - end:
            self._notes.append(f"Skipped: {counted(footer, 'unreadable line')} after the last reading.")
        elif last and self._columns.unit is None and ends.is_fragment(last[-1], last[:-1]):
            self._notes.append(ends.cut_end(last[-1]))  # something added a line end after the cut
            end -= 1
        arrays = {key: parts.array()[:end] for key, parts in self._parts.items()}
        readings = Readings(
            values=values[:end], whole=arrays.get("whole"), times_s=arrays.get("times"), notes=self._notes
        )
        labels = [self._labels(i, arrays[i]) for i in self._codes if 0 < len(self._codes[i]) <= _MOST_LABELS]
        choose_rows(readings, labels, source, self._columns.are_edges)
        unreadable = np.isinf(readings.values)
        if count := int(np.count_nonzero(unreadable)):
            readings.values[unreadable] = np.nan
            fate = "Skipped" if "times" in arrays or self._stamp_unit_s else "Counted as missed"
            example = decode(self._example[:40]).strip()
            self._notes.append(f"{fate}: {counted(count, 'unreadable line')}, the first being {example!r}.")
        if self._blanks and "times" not in arrays:
            self._notes.append(
                f"Skipped: {counted(self._blanks, 'blank line')}. To mark a missed reading, write nan."
            )
        return readings
