"""Dates and times of day, as loggers write them."""

import contextlib
import datetime
import math
import re
from collections.abc import Callable, Sequence

import numpy as np

from hil.common.arrays import Floats
from hil.common.units import DAY_S
from hil.timing.reading.fields import UNREADABLE, numbers

_ISO_UTC = re.compile(rb"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d{1,9})?Z?")
_MOMENT = re.compile(
    rb"\[?(?:(\d{1,4})[-/.](\d\d?)[-/.](\d{1,4}))?[T_ ]*"
    rb"(?:(\d+):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([AP]M)? ?(?:Z|UTC|[A-Z]{2,3}T|([-+]\d\d):?(\d\d)?)?)?\]?:?",
    re.IGNORECASE,
)
_MONTHS = b"jan feb mar apr may jun jul aug sep oct nov dec".split()
_MONTH = rb"(?P<month>" + b"|".join(_MONTHS) + rb")[a-z]*"
_DAY = rb"(?P<day>\d\d?),?"
_CLOCK = rb"(?P<clock> [\d:.]{8,}|)(?: [A-Z]{2,3}[TC])?"
_COMPACT = rb"(?m)^(\W?(?:19|20)\d\d)([01]\d)([0-3]\d)[T_ -]?([0-2]\d)([0-5]\d)([0-5]\d)(?!\d)"
_WEEKDAY = rb"\b(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"


def _with_month_in_digits(date: re.Match[bytes]) -> bytes:
    month = _MONTHS.index(date["month"].lower()) + 1
    return b"%s-%02d-%02d%s" % (date["year"], month, int(date["day"]), date["clock"])


# Other ways to write a moment, each with what turns it into one that `Calendar` reads.
_RESPELLINGS: dict[bytes, bytes | Callable[[re.Match[bytes]], bytes]] = {
    _WEEKDAY + _DAY + rb"[- ]" + _MONTH + rb"[- ](?P<year>\d{4})(?P<clock>)": _with_month_in_digits,
    _WEEKDAY + _MONTH + rb" +" + _DAY + _CLOCK + rb" (?P<year>\d{4})\b(?!\.)": _with_month_in_digits,
    _WEEKDAY + _MONTH + rb" +\d\d? (?=\d\d:)": rb"",  # syslog gives no year, so the time of day must serve
    _COMPACT: rb"\1-\2-\3T\4:\5:\6",
    rb"(?<=\d\d:\d\d:\d\d),(?=\d{3,6}\]? +\S)": rb".",  # Python's logging
}


def spellings_in(lines: Sequence[bytes]) -> tuple[bytes, ...]:
    """The unusual ways of writing a moment that most of these lines share, for `respelt`."""
    return tuple(
        pattern
        for pattern in _RESPELLINGS
        if sum(bool(re.search(pattern, line, re.IGNORECASE)) for line in lines) > 0.6 * len(lines)
    )


def respelt(text: bytes, spellings: tuple[bytes, ...]) -> bytes:
    """Rewrite the moments that `spellings_in` found in the form that `Calendar` reads."""
    for pattern in spellings:
        text = re.sub(pattern, _RESPELLINGS[pattern], text, flags=re.IGNORECASE)
    return text


def match_moment(field: bytes) -> re.Match[bytes] | None:
    """The parts of a field that is a date, a time of day, or both."""
    found = _MOMENT.fullmatch(field)
    return found if found and (found[1] or found[4]) else None


class Calendar:
    """Turns dates and times of day into seconds, in the order in which they were logged."""

    def __init__(self) -> None:
        self._days: dict[tuple[bytes, ...], float] = {}
        self._last: tuple[list[int | None], float] | None = None

    def join(self, columns: Sequence[np.ndarray], are_numbers: bool) -> Floats:
        """The times in one column, or spread over several.

        Two columns of numbers are a day and a second in it, and six run from the year to the second. One
        column of numbers keeps its own unit.
        """
        if not are_numbers:
            return self.seconds(list(map(b" ".join, zip(*columns, strict=True))))
        parts = [numbers(column) for column in columns]
        if len(parts) == 1:
            return parts[0]
        parts = [np.where(np.abs(part) < 1e9, part, np.nan) for part in parts]
        if len(parts) == 2:
            return parts[0] * DAY_S + parts[1]
        year, month, day, hour, minute, second = parts
        days = ((year - 1970) * 12 + month - 1).astype("datetime64[M]") - np.datetime64(0, "D")
        return (days / np.timedelta64(1, "D") + day - 1) * DAY_S + 3600 * hour + 60 * minute + second

    def seconds(self, texts: Sequence[bytes]) -> Floats:
        if all(map(_ISO_UTC.fullmatch, texts)):  # numpy reads these many times faster
            with contextlib.suppress(ValueError):
                moments = np.array([text.rstrip(b"Z") for text in texts]).astype("datetime64[us]")
                return (moments - np.datetime64(0, "us")) / np.timedelta64(1, "s")
        return np.array([self._moment(text.strip()) for text in texts])

    def _moment(self, text: bytes) -> float:
        if not (found := match_moment(text)):
            return UNREADABLE
        hour, minute, second = (float(part or 0) for part in found.group(4, 5, 6))
        if found[7]:
            hour = hour % 12 + (12 if found[7].upper() == b"PM" else 0)
        if found[8]:
            hour -= float(found[8])
            minute -= math.copysign(float(found[9] or 0), float(found[8]))
        date = found.group(1, 2, 3)
        if found[1] and date not in self._days:
            self._days[date] = self._day(*date)
        return self._days.get(date, 0) * DAY_S + 3600 * hour + 60 * minute + second

    def _day(self, first: bytes, second: bytes, third: bytes) -> float:
        """The number of a date's day, from an origin that does not matter.

        01/02/2024 may be day-month or month-day. Only differences are used, so both orders are tried, and the
        one that gives the shorter step from the previous date is taken.
        """
        a, b, c = int(first), int(second), int(third)
        year = c + 2000 * (c < 100)
        orders = [_ordinal(a, b, c)] * 2 if len(first) == 4 else [_ordinal(year, b, a), _ordinal(year, a, b)]
        before, day = self._last or (orders, 0.0)
        steps = [new - old for new, old in zip(orders, before, strict=True) if new and old]
        if not steps:
            return UNREADABLE
        if self._last is None and len(first) == 4:  # count from 1970, to agree with numpy's fast path
            day = (orders[0] or 0) - datetime.date(1970, 1, 1).toordinal()
        self._last = (orders, day + min(steps, key=abs))
        return self._last[1]


def _ordinal(year: int, month: int, day: int) -> int | None:
    try:
        return datetime.date(year, month, day).toordinal()
    except ValueError:
        return None
