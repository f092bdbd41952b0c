"""The logs of linuxptp, chrony and ntpd."""

import operator
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from hil.common.arrays import Floats
from hil.common.text import decode
from hil.common.units import DAY_S, counted
from hil.timing.errors import TimingError
from hil.timing.reading.dates import Calendar
from hil.timing.reading.fields import joined, numbers, plain_signs
from hil.timing.reading.readings import Kind, Options, Readings, choose_source
from hil.timing.reading.source import Source

_MOST_SERIES = 1000
_LOCKED = {b"s2", b"s3"}


@dataclass(frozen=True)
class Log:
    name: str
    pattern: re.Pattern[bytes]
    """Its groups are the time, the series and the offset, to which linuxptp adds the program before and the
    servo's state after. It needs text after the offset, so that a cut line cannot match."""
    seconds: Callable[[Sequence[bytes]], Floats]
    unit: str = "s"
    positive_is_slow: bool = False


def _dated(texts: Sequence[bytes]) -> Floats:
    return Calendar().seconds(texts)


def _day_and_second(texts: Sequence[bytes]) -> Floats:
    parts = numbers(b" ".join(texts).split())
    return parts[::2] * DAY_S + parts[1::2]


def _chrony(fields: bytes) -> re.Pattern[bytes]:
    pattern = rb"(?m)^(\d{4}-\d\d-\d\d \d\d:\d\d:\d\d(?:\.\d+)?) +" + fields + rb" +(-?\d\.\d+e[-+]\d+) "
    return re.compile(pattern)


_LINUXPTP = Log(
    "linuxptp",
    # In the journal's form the process id comes between the program's name and the time.
    re.compile(
        rb"(ptp4l|phc2sys|ts2phc)(?:\[\d+\]: |: )?\[(\d+\.\d+)\]:?"
        rb"( .{0,200}?)offset +(-?\d+) (s\d|holdover).*"
    ),
    numbers,
    unit="ns",
)
_LOGS = (
    Log("chrony tracking", _chrony(rb"()\S+ +\d+ +-?\d+\.\d+ +\d+\.\d+"), _dated),
    Log(
        "chrony measurements",
        _chrony(rb"(\S+) +[N+?-] +\d+ +[01]{3} +[01]{3} +[01]{4} +-?\d+ +-?\d+ +\S+"),
        _dated,
        positive_is_slow=True,
    ),
    Log("chrony refclocks", _chrony(rb"(\S+) +\d+ +[N+?-] +[01] +\S+"), _dated, positive_is_slow=True),
    Log(
        "ntpd loopstats",
        re.compile(
            rb"(?m)^([4-7]\d{4} +\d{1,5}\.\d+) +()(-?\d+\.\d+) +-?\d+\.\d+ +\d+\.\d+ +\d+\.\d+ +\d+ *$"
        ),
        _day_and_second,
        positive_is_slow=True,
    ),
)


def recognise_log(head: bytes) -> Log | None:
    if re.search(rb"(?:ptp4l|phc2sys|ts2phc)(?:\[[\d.]+\])?: ", head) and re.search(rb"\[\d+\.\d+\]", head):
        return _LINUXPTP
    return next((log for log in _LOGS if log.pattern.search(head, 0, 20_000)), None)


def read_log(source: Source, log: Log, options: Options) -> Readings:
    times: dict[bytes, list[Floats]] = defaultdict(list)
    offsets: dict[bytes, list[Floats]] = defaultdict(list)
    unlocked: Counter[bytes] = Counter()
    for chunk in map(plain_signs, source):
        if not (rows := log.pattern.findall(chunk)):
            continue
        if log is _LINUXPTP:
            programs, moments, tags, texts, states = zip(*rows, strict=True)
            names = list(map(operator.add, programs, tags))
            if b"holdover" in chunk:
                states = tuple(
                    b"" if b"holdover" in line[0] else line[5] for line in log.pattern.finditer(chunk)
                )
            if not _LOCKED.issuperset(states):
                unlocked.update(compress(names, (state not in _LOCKED for state in states)))
        else:
            moments, series, texts = zip(*rows, strict=True)
            names = list(series)
        seconds, values = log.seconds(moments), numbers(texts)
        distinct = dict.fromkeys(names)
        labels = np.array(names if len(distinct) > 1 else [])
        for name in distinct:
            mine = labels == name if len(labels) else slice(None)
            times[name].append(seconds[mine])
            offsets[name].append(values[mine])
        if len(times) > _MOST_SERIES:
            raise TimingError(f"holds over {_MOST_SERIES} series. Keep only the lines of the one you want.")
    if not times:
        raise TimingError(
            "is a linuxptp log with no offset lines; rms summaries cannot give a time series. "
            "Log every offset: lower summary_interval to logSyncInterval, or run phc2sys without -u."
        )
    titles = {decode(name).strip(): name for name in times}
    title = choose_source(
        {title: sum(map(len, times[name])) for title, name in titles.items()}, options.source
    )
    name = titles[title]
    notes = [
        f"Read as a {log.name} log{f' ({title})' if title else ''}. Its offsets are the servo's own "
        "estimates, not an independent measurement of the clock."
    ]
    if log.positive_is_slow:
        notes.append("The log counts a slow clock as positive, so its offsets are negated.")
    if unlocked[name]:
        notes.append(f"The servo was not locked for {counted(unlocked[name], 'reading')}, which are kept.")
    return Readings(
        values=joined(offsets[name]) * (-1 if log.positive_is_slow else 1),
        times_s=joined(times[name]),
        kind=Kind.TIME_ERROR,
        unit=log.unit,
        wrap_s=0,
        notes=notes,
    )
