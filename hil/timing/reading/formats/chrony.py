"""chrony's `tracking.log`, `measurements.log` and `refclocks.log`."""

from hil.timing.reading.daemon_logs import DaemonLog
from hil.timing.reading.dates import Calendar
from hil.timing.reading.formats import CaptureFile, Options, Readings


def _log(name: str, fields: bytes, *, positive_is_slow: bool = True) -> DaemonLog:
    """A log whose lines hold the date and time, then these `fields`, then the offset in seconds."""
    pattern = rb"(?m)^(\d{4}-\d\d-\d\d \d\d:\d\d:\d\d(?:\.\d+)?) +" + fields + rb" +(-?\d\.\d+e[-+]\d+) "
    return DaemonLog(name, pattern, lambda texts: Calendar().seconds(texts), "s", positive_is_slow)


_LOGS = (
    _log("chrony tracking", rb"()\S+ +\d+ +-?\d+\.\d+ +\d+\.\d+", positive_is_slow=False),
    _log("chrony measurements", rb"(\S+) +[N+?-] +\d+ +[01]{3} +[01]{3} +[01]{4} +-?\d+ +-?\d+ +\S+"),
    _log("chrony refclocks", rb"(\S+) +\d+ +[N+?-] +[01] +\S+"),
)


def recognises(file: CaptureFile) -> bool:
    return any(log.recognises(file) for log in _LOGS)


def read(file: CaptureFile, options: Options) -> Readings:
    return next(log for log in _LOGS if log.recognises(file)).read(file, options)
