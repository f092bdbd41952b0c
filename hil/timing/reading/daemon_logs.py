"""What the logs of time daemons share: lines that give a time, a series and an offset, among other lines."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hil.common.arrays import Floats
from hil.common.text import decode
from hil.timing.reading.fields import joined, numbers, plain_signs
from hil.timing.reading.readings import Kind, Options, ReadError, Readings, choose_source
from hil.timing.reading.stream import CaptureFile

_MOST_SERIES = 1000


@dataclass
class DaemonLog:
    """One kind of log. Its `recognises` and `read` can serve as a layout's.

    Attributes
    ----------
    pattern
        Matches a line with an offset. Its groups are the time, the name of the series (which may be empty)
        and the offset. It must ask for text after the offset, so that a cut line cannot match.
    seconds
        Turns the texts of the times into seconds.
    positive_is_slow
        Whether the daemon's sign is the opposite of time error's.
    """

    name: str
    pattern: bytes
    seconds: Callable[[Sequence[bytes]], Floats]
    unit: str = "s"
    positive_is_slow: bool = False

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
        times: dict[bytes, list[Floats]] = defaultdict(list)
        offsets: dict[bytes, list[Floats]] = defaultdict(list)
        for moments, names, texts in filter(None, map(self.columns, map(plain_signs, file.chunks))):
            seconds, values = self.seconds(moments), numbers(texts)
            distinct = dict.fromkeys(names)
            labels = np.array(names if len(distinct) > 1 else [])
            for name in distinct:
                mine = labels == name if len(labels) else slice(None)
                times[name].append(seconds[mine])
                offsets[name].append(values[mine])
            if len(times) > _MOST_SERIES:
                raise ReadError(f"holds over {_MOST_SERIES} series. Keep only the lines of the one you want.")
        if not times:
            raise ReadError(if_empty)
        titles = {decode(name).strip(): name for name in times}
        counts = {title: sum(map(len, times[name])) for title, name in titles.items()}
        title = choose_source(counts, options.source)
        name = titles[title]
        notes = [
            f"Read as a {self.name} log{f' ({title})' if title else ''}. Its offsets are the servo's own "
            "estimates, not an independent measurement of the clock.",
            *self.remarks(name),
        ]
        values, times_s = joined(offsets[name]) * (-1 if self.positive_is_slow else 1), joined(times[name])
        return Readings(
            values=values, times_s=times_s, kind=Kind.TIME_ERROR, unit=self.unit, wrap_s=0, notes=notes
        )
