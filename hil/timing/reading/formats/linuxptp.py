"""The logs of linuxptp's ptp4l, phc2sys and ts2phc, as they print them or as the system's journal does."""

import operator
import re
from collections import Counter
from collections.abc import Sequence
from itertools import compress

from hil.common.units import counted
from hil.timing.reading.daemon_logs import DaemonLog
from hil.timing.reading.fields import numbers
from hil.timing.reading.formats import CaptureFile, Options, Readings

# The journal puts the process id between the program's name and the time.
_LINE = (
    rb"(ptp4l|phc2sys|ts2phc)(?:\[\d+\]: |: )?\[(\d+\.\d+)\]:?( .{0,200}?)offset +(-?\d+) (s\d|holdover).*"
)
_LOCKED = {b"s2", b"s3"}


class _PtpLog(DaemonLog):
    """Names a series by its program and the words before "offset", and counts its readings out of lock."""

    def __init__(self) -> None:
        super().__init__("linuxptp", _LINE, numbers, unit="ns")
        self._unlocked: Counter[bytes] = Counter()

    def columns(self, chunk: bytes) -> Sequence[Sequence[bytes]]:
        if not (found := super().columns(chunk)):
            return found
        programs, moments, tags, texts, states = found
        names = list(map(operator.add, programs, tags))
        if b"holdover" in chunk:  # ts2phc can print this after a state that says locked
            states = [b"" if b"holdover" in line[0] else line[5] for line in re.finditer(_LINE, chunk)]
        if not _LOCKED.issuperset(states):
            self._unlocked.update(compress(names, (state not in _LOCKED for state in states)))
        return moments, names, texts

    def remarks(self, series: bytes) -> list[str]:
        count = self._unlocked[series]
        return [f"The servo was not locked for {counted(count, 'reading')}, which are kept."] if count else []


def recognises(file: CaptureFile) -> bool:
    has_program = re.search(rb"(?:ptp4l|phc2sys|ts2phc)(?:\[[\d.]+\])?: ", file.head)
    return bool(has_program and re.search(rb"\[\d+\.\d+\]", file.head))


def read(file: CaptureFile, options: Options) -> Readings:
    if_empty = (
        "is a linuxptp log with no offset lines; rms summaries cannot give a time series. "
        "Log every offset: lower summary_interval to logSyncInterval, or run phc2sys without -u."
    )
    return _PtpLog().read(file, options, if_empty)
