"""What the logs of time daemons share: lines that give a time, a series and an offset, among other lines."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np

from hil.common.arrays import Floats
from hil.common.text import decode
from hil.timing.reading.fields import Growing, numbers, plain_signs
from hil.timing.reading.readings import Kind, Options, ReadError, Readings, choose_source, merged_note
from hil.timing.reading.stream import CaptureFile
from hil.timing.reading.table.reader import read_table

_MOST_SERIES = 1000


@dataclass
class DaemonLog:
    """One kind of log.

    Attributes
    ----------
    pattern
        Matches a line with an offset. Its groups are the time, the name of the series (which may be empty)
        and the offset. It must ask for text after the offset, so that a cut line cannot match.
    seconds
        Turns the texts of the times into seconds.
    positive_is_slow
        Whether the daemon's sign is the opposite of time error's.
    column
        The number of the offset's field, from 1, if the lines are the rows of a table.
    is_one_clock
        Whether the series follow each other as references of one clock, so that they can be read together.
    """

    name: str
    pattern: bytes
    seconds: Callable[[Sequence[bytes]], Floats]
    unit: str = "s"
    positive_is_slow: bool = False
    column: int | None = None
    is_one_clock: bool = False

    def recognises(self, file: CaptureFile) -> bool:
        return bool(re.search(self.pattern, file.head[:20_000]))

    def columns(self, chunk: bytes) -> Sequence[Sequence[bytes]]:
        """The times, series and offsets in a chunk as three columns, or nothing if it has no offset."""
        return list(zip(*re.findall(self.pattern, chunk), strict=True))

    def remarks(self, series: bytes) -> list[str]:
        """What else the user should know about the series that was read."""
        negated = "The log counts a slow clock as positive, so its offsets are negated."
        return [negated] if self.positive_is_slow else []

    def read(self, file: CaptureFile, options: Options, if_empty: str = "holds no offsets.") -> Readings:
        """Read the series that the options choose. `if_empty` is the refusal of a log with no offsets."""
        if self.column and (options.time_columns or str(options.column or self.column) != str(self.column)):
            return read_table(file, options)
        times, offsets, labels = Growing(), Growing(), Growing(np.int32)
        codes = defaultdict[bytes, int](count().__next__)  # each name gets the next number when first seen
        for moments, names, texts in filter(None, map(self.columns, map(plain_signs, file.chunks))):
            times.append(self.seconds(moments))
            offsets.append(numbers(texts) * (-1 if self.positive_is_slow else 1))
            labels.append(np.fromiter(map(codes.__getitem__, names), np.int32))
            if len(codes) > _MOST_SERIES:
                raise ReadError(f"holds over {_MOST_SERIES} series. Keep only the lines of the one you want.")
        if not codes:
            raise ReadError(if_empty)
        values, times_s, series = offsets.array(), times.array(), labels.array()
        titles = [decode(name).strip() for name in codes]
        if options.source == "all" or (self.is_one_clock and options.source is None and len(codes) > 1):
            merged = {name: values[series == code] for code, name in enumerate(titles)}
            title, remarks = "", [merged_note(merged, self.unit), *self.remarks(b"")]
        else:
            title = choose_source(
                dict(zip(titles, np.bincount(series).tolist(), strict=True)), options.source
            )
            mine = series == titles.index(title)
            values, times_s, remarks = (
                values[mine],
                times_s[mine],
                self.remarks(list(codes)[titles.index(title)]),
            )
        notes = [
            f"Read as the {self.name} log{f' ({title})' if title else ''}. Its offsets are the servo's own "
            "estimates, not an independent measurement of the clock.",
            *remarks,
        ]
        used = {"source", "column"} if self.column else {"source"}
        return Readings(
            values=values,
            times_s=times_s,
            kind=Kind.TIME_ERROR,
            unit=self.unit,
            wrap_s=0,
            notes=notes,
            used=used,
        )


class DaemonLogs(list[DaemonLog]):
    """The kinds of log that one daemon writes. Its `recognises` and `read` can serve as a layout's."""

    def recognises(self, file: CaptureFile) -> bool:
        return any(log.recognises(file) for log in self)

    def read(self, file: CaptureFile, options: Options) -> Readings:
        return next(log for log in self if log.recognises(file)).read(file, options)
