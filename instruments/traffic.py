"""Traffic logs: everything that drivers said to instruments and heard from them, recorded and replayed.

A log is a text file with one JSON object on each line. The first is the header. Each later one is a call to a
port, or says what was cut. The manual lists the keys.
"""

import base64
import json
import math
import operator
import re
import shutil
import threading
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import takewhile
from pathlib import Path
from typing import Any, TypeVar

from instruments.errors import InstrumentError, LinkError, NoReplyError, ReplayError
from instruments.port import Host, Port, SerialSettings
from instruments.visa import VisaHost

TRAFFIC_FORMAT_VERSION = 1
_FORMAT = "pllbench traffic"
_LARGEST_BYTES = 64_000_000  # enough for the whole of a transfer measurement of the synce preset
_LEAST_BYTES, _MOST_BYTES = 10_000, 1_000_000_000  # the range of the limit on a log's size
_CUT_BYTES = 200  # room for the line that says what was cut
_SHOWN_BYTES = 40
_TEXT = re.compile(rb"[ -~\r\n\t]*")
# The first that matches names a failure in the log. Anything else, such as Ctrl-C, is an "interrupt".
_ERRORS: dict[str, type[InstrumentError]] = {
    "timeout": NoReplyError,
    "link": LinkError,
    "other": InstrumentError,
}
_CALLS = ("open", "write", "read", "clear", "close")

_Result = TypeVar("_Result")
_host: ContextVar[Host | None] = ContextVar("host", default=None)


def current_host() -> Host:
    """What a connection that is opened now goes through."""
    return _host.get() or VisaHost()


@contextmanager
def _hosted(host: Host) -> Iterator[None]:
    token = _host.set(host)
    try:
        yield
    finally:
        _host.reset(token)


@contextmanager
def record_traffic(path: Path | str, *, limit_bytes: int = _LARGEST_BYTES) -> Iterator[None]:
    """Log the traffic of every instrument and board that this thread opens in the `with` block.

    Each line is handed to the operating system at once, so the log survives a crash or Ctrl-C. If the disk
    fills up, the log ends there and the run goes on.

    Parameters
    ----------
    path
        The file to write. An earlier traffic log is replaced, and no other file is.
    limit_bytes
        The most that the file may hold, from 10 kB to 1 GB. A longer run keeps its start, in half of this,
        and its end, in at least a quarter. A line between them says how much was cut.

    Yields
    ------
    None
        Recording lasts until the block ends.

    Raises
    ------
    InstrumentError
        If the limit is out of range, another kind of file is in the way, or the file cannot be made.
    """
    if not _LEAST_BYTES <= limit_bytes <= _MOST_BYTES:
        raise InstrumentError(f"a traffic log cannot be limited to {limit_bytes} bytes: use 10 kB to 1 GB")
    path = Path(path)
    try:
        if path.exists() and not is_traffic_log(path):
            raise InstrumentError(f"{path} exists, and is not a traffic log: choose another name")
        file = _BoundedFile(path, int(limit_bytes))
    except OSError as error:
        raise InstrumentError(f"cannot write {path} ({error.strerror}): choose another place") from error
    with closing(file), _hosted(_RecordingHost(current_host(), file)):
        yield


@contextmanager
def replay_traffic(path: Path | str) -> Iterator[None]:
    """Answer every instrument and board that this thread opens in the `with` block from a traffic log.

    No port is opened and nothing is waited for. A driver gets the logged replies, timeouts and lost links,
    and reads the same times from its clock, for as long as it sends what was logged for its address. A
    Ctrl-C that cut a call short is raised again, as `KeyboardInterrupt`.

    Parameters
    ----------
    path
        A log that `record_traffic` or `pllbench measure` wrote. It is held in memory.

    Yields
    ------
    None
        Once the block ends, addresses are opened as usual.

    Raises
    ------
    InstrumentError
        If the file is missing, damaged, over 1 GB or from a later release.
    ReplayError
        If a driver does something other than what was logged, or goes beyond a cut or the end.
    """
    host = _ReplayHost(Path(path))
    try:
        with _hosted(host):
            yield
    except InstrumentError as error:
        if host.failure and error is not host.failure:  # cleaning up must not hide the first difference
            raise host.failure from None
        raise


def is_traffic_log(path: Path) -> bool:
    return path.is_file() and _header(path) is not None


def holds_a_reply(path: Path) -> bool:
    """Whether any instrument in a log ever said anything."""
    return any(isinstance(entry, _Call) and entry.do == "read" and entry.data for entry in _entries(path))


def _line(entry: dict[str, Any]) -> bytes:
    return json.dumps(entry, separators=(",", ":")).encode() + b"\n"


class _BoundedFile:
    """Appends lines to a file, and cuts some from its middle whenever it would outgrow its limit."""

    def __init__(self, path: Path, limit_bytes: int) -> None:
        self._path, self._limit_bytes = path, limit_bytes
        self._file = path.open("wb")
        self._lock = threading.Lock()
        self._size = self._head_end = self._tail_start = 0  # the line about a cut lies between the last two
        self._cut_lines = self._cut_bytes = 0
        began = datetime.now(UTC).isoformat(timespec="seconds")
        self._write(_line({"format": _FORMAT, "format_version": TRAFFIC_FORMAT_VERSION, "began": began}))

    def append(self, line: bytes) -> None:
        with self._lock:
            if self._file.closed:
                return
            try:
                if self._size + len(line) <= self._limit_bytes:
                    self._write(line)
                else:
                    self._cut(line)
            except OSError:  # a full disk must not keep a driver from switching its modulation off
                self.close()

    def close(self) -> None:
        with suppress(OSError):
            self._file.close()

    def _write(self, line: bytes) -> None:
        self._file.write(line)
        self._file.flush()
        self._size += len(line)
        if self._size <= self._limit_bytes // 2 and not self._cut_lines:
            self._head_end = self._tail_start = self._size

    def _cut(self, line: bytes) -> None:
        """Add a line, and drop the oldest lines after the head until about a quarter of the limit is left.

        The shorter file is made beside the old one and then takes its place, so one of them is always whole.
        """
        with self._path.open("rb") as old:
            old.seek(self._tail_start)
            tail = deque([*old, line])
        size, wanted = sum(map(len, tail)), self._limit_bytes // 4
        while tail and (size - len(tail[0]) >= wanted or size > self._limit_bytes // 2 - _CUT_BYTES):
            size -= len(tail[0])
            self._cut_lines += 1
            self._cut_bytes += len(tail.popleft())
        note = _line({"cut": {"lines": self._cut_lines, "bytes": self._cut_bytes}})
        draft = self._path.with_name(self._path.name + ".part")
        try:
            shutil.copyfile(self._path, draft)
            with draft.open("r+b") as new:
                new.truncate(new.seek(self._head_end))
                new.writelines([note, *tail])
            self._file.close()  # Windows cannot replace a file that is open
            draft.replace(self._path)
        finally:
            draft.unlink(missing_ok=True)
        self._file = self._path.open("ab")
        self._tail_start = self._head_end + len(note)
        self._size = self._tail_start + size


class _RecordingHost(Host):
    def __init__(self, host: Host, file: _BoundedFile) -> None:
        self._host, self._file = host, file
        self._began_s = super().now_s("")
        self._origins_s: dict[str, float] = {}
        self._looks_s: dict[str, list[float]] = defaultdict(list)

    def open(self, resource: str, timeout_s: float, serial: SerialSettings) -> Port:
        port = self.logged(resource, "open", lambda: self._host.open(resource, timeout_s, serial))
        return _RecordingPort(self, resource, port)

    def now_s(self, resource: str) -> float:
        """The time in whole microseconds, which is short to log. The next line for this resource has it."""
        now_s = self._host.now_s(resource)
        origin_s = self._origins_s.setdefault(resource, now_s - self._elapsed_s())
        self._looks_s[resource].append(now_s := round(now_s - origin_s, 6))
        return now_s

    def sleep(self, duration_s: float) -> None:
        self._host.sleep(duration_s)

    def logged(self, resource: str, do: str, call: Callable[[], _Result], sent: bytes = b"") -> _Result:
        """Make a call to a port, and log it however it ends."""
        data, outcome = sent, {}
        try:
            result = call()
            data = result if isinstance(result, bytes) else sent
            return result
        except BaseException as error:
            kind = next((name for name, kind in _ERRORS.items() if isinstance(error, kind)), "interrupt")
            outcome = {"error": kind, "message": str(error)}
            raise
        finally:
            entry: dict[str, Any] = {"time_s": round(self._elapsed_s(), 6), "at": resource, "do": do}
            if not _TEXT.fullmatch(data):
                entry["base64"] = base64.b64encode(data).decode()
            elif data:
                entry["text"] = data.decode()
            if looks_s := self._looks_s.pop(resource, None):
                entry["clock_s"] = looks_s
            self._file.append(_line(entry | outcome))

    def _elapsed_s(self) -> float:
        return super().now_s("") - self._began_s


class _RecordingPort(Port):
    def __init__(self, host: _RecordingHost, resource: str, port: Port) -> None:
        self._host, self._resource, self._port = host, resource, port

    def write(self, data: bytes) -> None:
        self._host.logged(self._resource, "write", lambda: self._port.write(data), data)

    def read(self, count: int, timeout_s: float) -> bytes:
        return self._host.logged(self._resource, "read", lambda: self._port.read(count, timeout_s))

    def read_line(self, limit: int, timeout_s: float) -> bytes:
        return self._host.logged(self._resource, "read", lambda: self._port.read_line(limit, timeout_s))

    def device_clear(self) -> None:
        self._host.logged(self._resource, "clear", self._port.device_clear)

    def close(self, *, failed: bool = False) -> None:
        self._host.logged(self._resource, "close", lambda: self._port.close(failed=failed))


@dataclass(frozen=True)
class _Call:
    """One line of a log. `looks_s` has the times that the driver read from its clock before the call."""

    number: int
    resource: str
    do: str
    data: bytes
    error: BaseException | None
    time_s: float
    looks_s: deque[float]


def _header(path: Path) -> dict[str, Any] | None:
    with path.open("rb") as file, suppress(ValueError, RecursionError):
        header = json.loads(file.readline(1000))
        if isinstance(header, dict) and header.get("format") == _FORMAT:
            return header
    return None


def _entries(path: Path) -> Iterator[_Call | int]:
    """The calls in a log, and then the number of the line at which it was cut, if it was."""
    number = 1
    try:
        if (header := _header(path)) is None or path.stat().st_size > _MOST_BYTES:
            raise InstrumentError(f"{path} is not a traffic log: give a file that pllbench recorded")
        if header["format_version"] > TRAFFIC_FORMAT_VERSION:
            raise InstrumentError(f"{path} is from a later release: upgrade pllbench to read it")
        with path.open("rb") as file:
            for number, line in enumerate(file, 1):
                if number == 1 or not line.endswith(b"\n"):  # a crash may have left half a line
                    continue
                if "cut" in (entry := json.loads(line)):
                    yield number
                    return
                yield _parsed(number, entry)
    except OSError as error:
        raise InstrumentError(f"cannot read {path} ({error.strerror}): check its name") from error
    except (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError):
        raise InstrumentError(
            f"line {number} of {path} is damaged: use a copy of the log as it was"
        ) from None


def _parsed(number: int, entry: dict[str, Any]) -> _Call:
    data = base64.b64decode(entry.get("base64", ""), validate=True) + entry.get("text", "").encode("ascii")
    error: BaseException | None = None
    if kind := entry.get("error"):
        error = KeyboardInterrupt() if kind == "interrupt" else _ERRORS[kind](str(entry["message"]))
    time_s, *looks_s = times_s = [float(time_s) for time_s in (entry["time_s"], *entry.get("clock_s", ()))]
    if entry["do"] not in _CALLS or not all(map(math.isfinite, times_s)):
        raise ValueError(entry)
    return _Call(number, str(entry["at"]), entry["do"], data, error, time_s, deque(looks_s))


def _described(do: str, data: bytes, other: bytes) -> str:
    """A call in words. A long message is shown around its first difference from the `other`."""
    if do == "write":
        same = sum(1 for _ in takewhile(bool, map(operator.eq, data, other)))
        first = max(same - _SHOWN_BYTES, 0)
        return f"sends {'...' * bool(first)}{data[first : same + _SHOWN_BYTES]!r}"
    return {"read": "waits for a reply", "clear": "sends a device clear"}.get(do, f"{do}s the port")


class _ReplayHost(Host):
    """Keeps the calls of each address in order. How those of different addresses interleave is left free."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._calls: dict[str, deque[_Call]] = {}
        self._times_s: dict[str, float] = defaultdict(float)
        self._ending = "has ended"
        self.failure: ReplayError | None = None
        for entry in _entries(path):
            if isinstance(entry, int):
                self._ending = f"was cut at line {entry}"
            else:
                self._calls.setdefault(entry.resource, deque()).append(entry)

    def open(self, resource: str, timeout_s: float, serial: SerialSettings) -> Port:
        if resource not in self._calls:
            raise ReplayError(
                f"{self._path} has no {resource}: use {' or '.join(self._calls) or 'another log'}"
            )
        self.expect(resource, "open")
        return _ReplayPort(self, resource)

    def now_s(self, resource: str) -> float:
        """The time that the driver read at this point. If it read none, time has stood still since."""
        if (calls := self._calls[resource]) and calls[0].looks_s:
            self._times_s[resource] = calls[0].looks_s.popleft()
        return self._times_s[resource]

    def sleep(self, duration_s: float) -> None:
        """Do not wait."""

    def close(self, resource: str, *, failed: bool) -> None:
        """A test may stop early, but a driver must not give up a connection that the logged one kept."""
        calls = self._calls[resource]
        if failed and calls and not self.failure:
            self.expect(resource, "close")
        else:
            while calls and calls.popleft().do != "close":
                pass

    def expect(self, resource: str, do: str, sent: bytes = b"") -> bytes:
        """Take the next call from the log if it is this one, and return its data or raise its error."""
        calls = self._calls[resource]
        if not self.failure and calls and calls[0].do == do and (do != "write" or calls[0].data == sent):
            call = calls.popleft()
            self._times_s[resource] = call.time_s
            if call.error:
                raise call.error
            return call.data
        if calls:
            call = calls[0]
            logged = f"at line {call.number} of {self._path} it {_described(call.do, call.data, sent)}"
        else:
            logged = f"{self._path} {self._ending}"
        done = _described(do, sent, calls[0].data if calls else b"")
        self.failure = self.failure or ReplayError(f"the driver of {resource} {done}, but {logged}")
        raise self.failure


class _ReplayPort(Port):
    """Gives the logged bytes in whatever pieces they are asked for, since a mended driver may ask anew."""

    def __init__(self, host: _ReplayHost, resource: str) -> None:
        self._host, self._resource = host, resource
        self._held = b""

    def write(self, data: bytes) -> None:
        self._host.expect(self._resource, "write", data)

    def read(self, count: int, timeout_s: float) -> bytes:
        while len(self._held) < count:
            self._held += self._host.expect(self._resource, "read")
        data, self._held = self._held[:count], self._held[count:]
        return data

    def read_line(self, limit: int, timeout_s: float) -> bytes:
        while b"\n" not in self._held and len(self._held) < limit:
            self._held += self._host.expect(self._resource, "read")
        return self.read(self._held.find(b"\n", 0, limit) + 1 or limit, timeout_s)

    def device_clear(self) -> None:
        self._host.expect(self._resource, "clear")

    def close(self, *, failed: bool = False) -> None:
        self._host.close(self._resource, failed=failed)
