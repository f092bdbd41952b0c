"""ntpd's `loopstats` and `peerstats`, whose lines start with a Modified Julian Date and a second."""

from collections.abc import Sequence

from hil.common.arrays import Floats
from hil.common.units import DAY_S
from hil.timing.reading.daemon_logs import DaemonLog, DaemonLogs
from hil.timing.reading.fields import numbers


def _day_and_second(texts: Sequence[bytes]) -> Floats:
    parts = numbers(b" ".join(texts).split())
    return parts[::2] * DAY_S + parts[1::2]


def _log(name: str, column: int, fields: bytes) -> DaemonLog:
    pattern = rb"(?m)^([4-7]\d{4} +\d{1,5}\.\d+) +" + fields + rb" *$"
    return DaemonLog(name, pattern, _day_and_second, positive_is_slow=True, column=column)


_KINDS = (
    _log("ntpd loopstats", 3, rb"()(-?\d+\.\d+) +-?\d+\.\d+ +\d+\.\d+ +\d+\.\d+ +\d+"),
    _log("ntpd peerstats", 5, rb"(\S+) +[0-9a-f]{3,4} +(-?\d+\.\d+)(?: +-?\d+\.\d+){3}"),
)
_LOGS = DaemonLogs(_KINDS)
recognises, read = _LOGS.recognises, _LOGS.read
