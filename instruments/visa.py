"""Bytes to and from a pyvisa resource. This module works around the faults of pyvisa-py for the drivers."""

import itertools
import re
import socket
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from instruments.errors import InstrumentError, LinkError

_PROLOGIX_READ_S = 3.0  # the longest that the adapter waits for a reply to begin
_HOST_PAUSE_S = 1.0  # added to a deadline, so that a pause of a busy host is not taken for a fault
_EXAMPLES = (
    "TCPIP::host::5025::SOCKET, ASRL/dev/ttyUSB0::INSTR, ASRL3::INSTR or "
    "GPIB::3::INSTR via PRLGX-TCPIP::host::1234::INTFC"
)


@dataclass(frozen=True)
class SerialSettings:
    """How a serial port is set up, with 8 data bits and no parity. Other kinds of port ignore it.

    Parameters
    ----------
    baud
        The bit rate that the instrument is set to.
    stop_bits
        1 or 2.
    """

    baud: int = 9600
    stop_bits: int = 1


class NoReplyError(LinkError):
    """A read timed out."""


class _StrictSocket(socket.socket):
    """A socket that raises an error when its peer has closed, or is still sending at `deadline`.

    In both cases pyvisa-py would go on reading in a busy loop, in some places for ever.
    """

    deadline = float("inf")

    def recv(self, size: int, flags: int = 0, /) -> bytes:
        if time.monotonic() > self.deadline:
            raise TimeoutError("the reply does not end")
        if data := super().recv(size, flags):
            return data
        raise ConnectionResetError("the instrument closed the connection")


def _open(name: str, timeout_s: float) -> tuple[Any, _StrictSocket | None]:
    """Open a pyvisa resource. If pyvisa-py reaches it by a socket, replace that and return it too."""
    import pyvisa

    # Sockets, serial ports and Prologix need no vendor library; the rest use one if it is installed.
    plain = re.match(r"ASRL|PRLGX|TCPIP.*::SOCKET$", name, re.IGNORECASE)
    resource: Any = pyvisa.ResourceManager("@py" if plain else "").open_resource(
        name, open_timeout=round(timeout_s * 1e3)
    )
    session: Any = getattr(resource.visalib, "sessions", {}).get(resource.session)
    if not isinstance(getattr(session, "interface", None), socket.socket):
        return resource, None
    session.interface = strict = _StrictSocket(fileno=session.interface.detach())
    session.max_recv_size = 65_536
    with suppress(OSError):  # a refused connection shows at the first write
        strict.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # pyvisa-py cannot set this
    return resource, strict


class Port:
    """An open resource. Every failure comes out as a `LinkError`."""

    def __init__(self, name: str, timeout_s: float) -> None:
        self.name = name
        self.is_serial = name.upper().startswith("ASRL")
        self._timeout_s = timeout_s
        self._resource: Any = None
        self._timed: Any = None  # the resource whose timeout applies: this one, or its adapter
        self._socket: _StrictSocket | None = None

    def open(self, serial: SerialSettings) -> None:
        from pyvisa.constants import StopBits

        with self._guard(self._timeout_s):
            self._resource, self._socket = _open(self.name, self._timeout_s)
            self._timed = self._resource
            self._resource.read_termination = "\n"
            if self.is_serial:
                self._resource.baud_rate = serial.baud
                self._resource.stop_bits = StopBits.two if serial.stop_bits == 2 else StopBits.one

    def write(self, data: bytes) -> None:
        with self._guard(self._timeout_s):
            self._resource.write_raw(data)

    def read(self, count: int, timeout_s: float) -> bytes:
        """Exactly `count` bytes. Each 20 kB of them may take `timeout_s`."""
        with self._guard(timeout_s, chunks=1 + count // 20_480):
            return self._resource.read_bytes(count)

    def read_line(self, limit: int, timeout_s: float) -> bytes:
        """Bytes up to and with the next line feed, or `limit` of them."""
        with self._guard(timeout_s):
            return self._resource.read_bytes(limit, chunk_size=limit, break_on_termchar=True)

    def drain(self, quiet_s: float, timeout_s: float) -> None:
        """Discard input until there has been none for `quiet_s`."""
        deadline = time.monotonic() + timeout_s
        with suppress(NoReplyError):
            while time.monotonic() < deadline:
                self.read(1, quiet_s)
            raise LinkError(f"{self.name} does not stop sending: check that it is the right port")

    def device_clear(self) -> None:
        """Send a device clear, which ends a waiting query. Sockets and serial ports have none."""
        if not self.is_serial and not self.name.upper().endswith("::SOCKET"):
            with self._guard(self._timeout_s):
                self._resource.clear()

    def abandon(self) -> None:
        """After a failure, close any connection that this port shares, so that it is opened afresh."""

    def close(self) -> None:
        with suppress(Exception):  # nothing more can be done for a port that will not even close
            self._resource.close()

    @contextmanager
    def _guard(self, timeout_s: float, *, chunks: int = 1) -> Iterator[None]:
        """Set the timeout for a call to pyvisa, and turn whatever it raises into a `LinkError`."""
        from pyvisa.constants import StatusCode

        try:
            if self._timed is not None and self._timed.timeout != (timeout_ms := round(timeout_s * 1e3)):
                self._timed.timeout = timeout_ms
            if self._socket:
                self._socket.deadline = time.monotonic() + timeout_s * (chunks + 1) + _HOST_PAUSE_S
            yield
        except InstrumentError:
            raise
        except Exception as error:  # pyvisa-py raises anything from termios.error to a bare Exception
            if getattr(error, "error_code", None) == StatusCode.error_timeout:
                raise NoReplyError(f"{self.name} gave no whole reply within {timeout_s:.3g} s") from error
            cause = " ".join(str(getattr(error, "strerror", None) or error).split())
            raise LinkError(
                f"cannot reach {self.name} ({cause}): check the address, the cable and the power"
            ) from error


@dataclass
class _Adapter:
    """A Prologix adapter. It takes one connection, which the instruments on its bus share."""

    board: int
    resource: Any
    socket: _StrictSocket | None
    users: int = 0


_adapters: dict[str, _Adapter] = {}
_boards = itertools.count(100)  # pyvisa-py finds the adapter by board number; real boards start at 0


class _PrologixPort(Port):
    """One GPIB address behind a Prologix adapter."""

    def __init__(self, name: str, timeout_s: float, *, address: str, adapter: str) -> None:
        super().__init__(name, timeout_s)
        self._address, self._key = address, adapter
        self._adapter: _Adapter | None = None
        self._reply_due = False

    def open(self, serial: SerialSettings) -> None:
        import pyvisa

        with self._guard(self._timeout_s):
            if self._key not in _adapters:
                board = next(_boards)
                name = self._key.replace("::", f"{board}::", 1)
                _adapters[self._key] = _Adapter(board, *_open(name, self._timeout_s))
            self._adapter = adapter = _adapters[self._key]
            adapter.users += 1
            self._timed, self._socket = adapter.resource, adapter.socket
        self._rearm()
        with self._guard(self._timeout_s), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # pyvisa-py warns of GPIB libraries that this does not need
            name = f"GPIB{adapter.board}::{self._address}::INSTR"
            self._resource = pyvisa.ResourceManager("@py").open_resource(name)

    def write(self, data: bytes) -> None:
        super().write(data)
        self._reply_due = True

    def read(self, count: int, timeout_s: float) -> bytes:
        first = self._await_reply(timeout_s)
        return first + (super().read(count - len(first), timeout_s) if count > len(first) else b"")

    def read_line(self, limit: int, timeout_s: float) -> bytes:
        first = self._await_reply(timeout_s)
        return first if first == b"\n" else first + super().read_line(limit, timeout_s)

    def abandon(self) -> None:
        if self._adapter:
            self._release(self._adapter)

    def close(self) -> None:
        super().close()
        if adapter := self._adapter:
            adapter.users -= 1
            if not adapter.users:
                self._release(adapter)

    def _release(self, adapter: _Adapter) -> None:
        if _adapters.get(self._key) is adapter:
            del _adapters[self._key]
            with suppress(Exception):
                adapter.resource.close()

    def _rearm(self) -> None:
        """Set the adapter's read timeout. After this write, pyvisa-py asks the instrument to talk again."""
        with self._guard(self._timeout_s):
            self._timed.write_raw(b"++read_tmo_ms %d\n" % (_PROLOGIX_READ_S * 1e3))

    def _await_reply(self, timeout_s: float) -> bytes:
        """Wait for a reply that may take longer than the adapter waits, by asking for it repeatedly.

        It returns the reply's first byte, or no bytes if an ordinary read will wait long enough.
        """
        due, self._reply_due = self._reply_due, False
        if not due or timeout_s <= _PROLOGIX_READ_S:
            return b""
        deadline = time.monotonic() + timeout_s
        while (left_s := deadline - time.monotonic()) > 0:
            with suppress(NoReplyError):
                return super().read(1, min(left_s, _PROLOGIX_READ_S * 1.1))
            self._rearm()
        raise NoReplyError(f"{self.name} gave no whole reply within {timeout_s:.3g} s")


def open_port(resource: str, timeout_s: float, serial: SerialSettings) -> Port:
    """Open a VISA address, or `GPIB::n::INSTR via ADAPTER` for a Prologix adapter."""
    from pyvisa import rname

    name = resource.strip()
    via = re.fullmatch(r"GPIB\d*::(\d+)(?:::INSTR)?\s+via\s+(PRLGX-[A-Z]+)\d*(::.+)", name, re.IGNORECASE)
    try:
        parsed = rname.parse_resource_name(via[2].upper() + via[3] if via else name)
        port_number = int(getattr(parsed, "port", 1))
        if (not via and re.search(r"^PRLGX|\svia\s", name, re.IGNORECASE)) or not 0 < port_number < 65_536:
            raise ValueError(name)
    except (ValueError, IndexError):
        raise InstrumentError(f"{resource!r} is not an instrument's address: write {_EXAMPLES}") from None
    if via:
        port: Port = _PrologixPort(name, timeout_s, address=via[1], adapter=via[2].upper() + via[3])
    else:
        port = Port(name, timeout_s)
    try:
        port.open(serial)
    except BaseException:
        port.close()
        raise
    return port
