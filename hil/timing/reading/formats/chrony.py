"""chrony's `tracking.log`, `measurements.log` and `refclocks.log`."""

from hil.timing.reading.daemon_logs import DaemonLog, DaemonLogs
from hil.timing.reading.dates import Calendar


def _log(name: str, column: int, fields: bytes, *, is_tracking: bool = False) -> DaemonLog:
    """A log whose lines hold the date and time, then these `fields`, then the offset in seconds."""
    pattern = rb"(?m)^(\d{4}-\d\d-\d\d \d\d:\d\d:\d\d(?:\.\d+)?) +" + fields + rb" +(-?\d\.\d+e[-+]\d+) "
    return DaemonLog(
        name, pattern, lambda texts: Calendar().seconds(texts), "s", not is_tracking, column, is_tracking
    )


_KINDS = (
    # At stratum 0 chrony is not synchronised, and the offset of zero that it logs is no reading.
    _log("chrony tracking", 7, rb"(\S+) +[1-9]\d* +-?\d+\.\d+ +\d+\.\d+", is_tracking=True),
    _log("chrony measurements", 12, rb"(\S+) +[N+?-] +\d+ +[01]{3} +[01]{3} +[01]{4} +-?\d+ +-?\d+ +\S+"),
    _log("chrony refclocks", 8, rb"(\S+) +\d+ +[N+?-] +[01] +\S+"),
)
_LOGS = DaemonLogs(_KINDS)
recognises, read = _LOGS.recognises, _LOGS.read
