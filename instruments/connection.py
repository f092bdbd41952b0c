"""Commands and replies for one instrument. Every wait is bounded, and a late reply is never used."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from instruments.errors import InstrumentError, LinkError, NoReplyError
from instruments.port import Port, SerialSettings
from instruments.traffic import current_host

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(E[+-]?\d+)?", re.IGNORECASE | re.ASCII)
_LONGEST_LINE = 65_536
_LONGEST_BLOCK = 64 << 20
_SERIAL_QUIET_S = 0.1


class Connection:
    """Writes and queries over pyvisa.

    After a timeout the rest of the reply may still come, and its tail would parse as a number. An exchange
    that fails or is interrupted therefore marks the connection as unusable, in `spoiled`, and the next
    exchange opens a new one.
    """

    def __init__(
        self, resource: str, *, timeout_s: float = 5.0, serial: SerialSettings | None = None
    ) -> None:
        if not 0 < timeout_s < math.inf:
            raise InstrumentError(f"a timeout of {timeout_s} s is no use: give a positive time")
        self.resource = resource
        self.timeout_s = timeout_s
        self.fence: tuple[str, str] | None = None
        """A query and its known answer. It is sent on reconnecting, and earlier replies are discarded."""
        self._serial = serial or SerialSettings()
        self._host = current_host()
        self._port: Port | None = self._open()
        self.spoiled = False
        self.closed = False

    @property
    def is_serial(self) -> bool:
        """Whether the instrument is on a serial port of its own."""
        return self.resource.strip().upper().startswith("ASRL")

    def now_s(self) -> float:
        """The host's clock, from an arbitrary origin. A traffic log keeps what it says, for the replay."""
        return self._host.now_s(self.resource)

    def sleep(self, duration_s: float) -> None:
        """Wait by the host's clock. A replay does not wait."""
        self._host.sleep(duration_s)

    def write(self, *messages: str) -> None:
        """Send commands that have no reply.

        Parameters
        ----------
        messages
            ASCII text. Each is sent on a line of its own.

        Raises
        ------
        InstrumentError
            If the link fails or has been closed.
        """
        with self.exchange() as port:
            for message in messages:
                port.write(message.encode("ascii") + b"\n")

    def query(self, message: str, *, wait_s: float = 0.0) -> str:
        """Send a message and read the line that answers it.

        Parameters
        ----------
        message
            ASCII text, without a line end.
        wait_s
            How long the instrument needs before it can answer. The timeout is added to this.

        Returns
        -------
        str
            The reply, without the white space at its ends.

        Raises
        ------
        InstrumentError
            If no whole line comes in time, or the link fails or has been closed.
        """
        with self.exchange() as port:
            port.write(message.encode("ascii") + b"\n")
            return self._line(port, wait_s + self.timeout_s)

    def query_number(self, message: str, *, wait_s: float = 0.0) -> float:
        """Like `query`, for a reply that is one number."""
        return self.number(self.query(message, wait_s=wait_s))

    def query_fields(self, message: str, count: int, *, wait_s: float = 0.0) -> list[str]:
        """Like `query`, for a message of `count` queries, whose answers come joined by semicolons."""
        reply = self.query(message, wait_s=wait_s)
        if len(fields := reply.split(";", count - 1)) != count:
            raise self.garbled(reply)
        return fields

    def query_block(self, message: str, *, wait_s: float = 0.0) -> bytes:
        """Like `query`, for an IEEE 488.2 definite-length block. A bare line end is an empty one."""
        with self.exchange() as port:
            port.write(message.encode("ascii") + b"\n")
            head = port.read(1, wait_s + self.timeout_s)
            if head == b"\n":
                return b""
            head += port.read(1, self.timeout_s)
            if not re.fullmatch(rb"#[1-9]", head):
                raise self.garbled(head)
            length = port.read(int(head[1:]), self.timeout_s)
            if not length.isdigit() or int(length) > _LONGEST_BLOCK:
                raise self.garbled(head + length)
            data = port.read(int(length) + 1, self.timeout_s)
            if data[-1:] != b"\n":
                raise self.garbled(data[-20:])
            return data[:-1]

    def read_line(self, *, wait_s: float) -> str | None:
        """The next line from an instrument that talks unasked, or None if none begins within `wait_s`."""
        with self.exchange() as port:
            try:
                first = port.read(1, wait_s)
            except NoReplyError:
                return None
            return "" if first == b"\n" else self._line(port, wait_s + self.timeout_s, first)

    def number(self, text: str) -> float:
        """Parse a reply, or a field of one, as a decimal number."""
        if not _NUMBER.fullmatch(text.strip()) or not math.isfinite(value := float(text)):
            raise self.garbled(text)
        return value

    def garbled(self, reply: str | bytes) -> LinkError:
        """Mark the connection as unusable, and return the error to raise for a reply that makes no sense."""
        self.spoil()
        return LinkError(f"{self.resource} sent a garbled reply, {reply[:40]!r}: check the cable")

    def drain(self, port: Port, quiet_s: float) -> None:
        """Discard the port's input until there has been none for `quiet_s`."""
        deadline_s = self.now_s() + self.timeout_s
        with suppress(NoReplyError):
            while self.now_s() < deadline_s:
                port.read(1, quiet_s)
            raise LinkError(f"{self.resource} does not stop sending: check that it is the right port")

    def spoil(self) -> None:
        """Mark the connection as unusable, so that the next exchange opens a new one."""
        self.spoiled = True

    def close(self) -> None:
        self.closed = True
        self._drop()

    @contextmanager
    def exchange(self) -> Iterator[Port]:
        """Lend out the port for one request and its reply. Any exception marks the connection as unusable."""
        if self.closed:
            raise InstrumentError(f"{self.resource} has been closed: open it again")
        try:
            yield self._port if self._port and not self.spoiled else self._reconnect()
        except BaseException:
            self.spoil()
            raise

    def _open(self) -> Port:
        """Open the port, and end any query that is still waiting, perhaps from an earlier program."""
        port = self._host.open(self.resource, self.timeout_s, self._serial)
        try:
            port.device_clear()
        except BaseException:
            port.close(failed=True)
            raise
        return port

    def _drop(self) -> None:
        port, self._port = self._port, None
        if port:
            port.close(failed=self.spoiled)

    def _reconnect(self) -> Port:
        """Open the port again, and discard the replies that were meant for the old connection."""
        self._drop()
        self._port = port = self._open()
        if self.fence:
            query, answer = self.fence
            deadline = self.now_s() + self.timeout_s
            port.write(query.encode("ascii") + b"\n")
            while not self._line(port, self.timeout_s).endswith(answer):
                if self.now_s() > deadline:
                    raise LinkError(f"{self.resource} no longer answers as {answer!r}")
            if self.is_serial:  # the same query from an earlier attempt may still be answered
                self.drain(port, _SERIAL_QUIET_S)
        self.spoiled = False
        return port

    def _line(self, port: Port, timeout_s: float, begun: bytes = b"") -> str:
        line = begun + port.read_line(_LONGEST_LINE, timeout_s)
        if not line.endswith(b"\n"):
            raise self.garbled(line)
        return line.decode("ascii", "replace").strip()
