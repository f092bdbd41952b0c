"""ntpd's `loopstats`: the Modified Julian Date, the second of the day, the offset, and four more figures."""

from collections.abc import Sequence

from hil.common.arrays import Floats
from hil.common.units import DAY_S
from hil.timing.reading.daemon_logs import DaemonLog
from hil.timing.reading.fields import numbers

_LINE = rb"(?m)^([4-7]\d{4} +\d{1,5}\.\d+) +()(-?\d+\.\d+) +-?\d+\.\d+ +\d+\.\d+ +\d+\.\d+ +\d+ *$"


def _day_and_second(texts: Sequence[bytes]) -> Floats:
    parts = numbers(b" ".join(texts).split())
    return parts[::2] * DAY_S + parts[1::2]


_LOG = DaemonLog("ntpd loopstats", _LINE, _day_and_second, positive_is_slow=True)
recognises, read = _LOG.recognises, _LOG.read
