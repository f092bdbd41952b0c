"""Bytes to and from a pyvisa resource. This module works around the faults of pyvisa-py for the drivers."""

import itertools
import math
import re
import socket
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from instruments import usbtmc
from instruments.errors import InstrumentError, LinkError, NoReplyError
from instruments.port import Host, Port, SerialSettings

_CHUNK = 20_480  # pyvisa's own, to which it applies the timeout
_SERIAL_TICK_S = 0.05  # the one timeout that a serial port is given; longer waits are made of several
_HOST_PAUSE_S = 1.0  # added to a deadline, so that a pause of a busy host is not taken for a fault
_PROLOGIX_READ_S = 3.0  # the longest that the adapter waits for a reply to begin
_PROLOGIX_SET_UP = b"++mode 1\n++auto 0\n++eos 3\n++eoi 1\n++eot_enable 0\n"  # as pyvisa-py sets it up
_ADAPTER_BOOT_S = 3.0  # twice the 1.5 s for which an Arduino is deaf after opening (pyserial issue 329)
_ADAPTER_ANSWER_S = 0.25
_EXAMPLES = (
    "TCPIP::host::5025::SOCKET, ASRL/dev/ttyUSB0::INSTR, ASRL3::INSTR or "
    "GPIB::3::INSTR via PRLGX-TCPIP::host::1234::INTFC"
)


class _StrictSocket(socket.socket):
    """A socket that raises an error when its peer has closed, or is still sending at `deadline`.

    In both cases pyvisa-py would go on reading in a busy loop, in some places for ever.
    """

    deadline = math.inf

    def recv(self, size: int, flags: int = 0, /) -> bytes:
        if time.monotonic() > self.deadline:
            raise TimeoutError("the reply does not end")
        if data := super().recv(size, flags):
            return data
        raise ConnectionResetError("the instrument closed the connection")


class _Channel:
    """An open pyvisa resource, with what lies under it if the library is pyvisa-py."""

    def __init__(self, name: str, timeout_s: float, serial: SerialSettings | None = None) -> None:
        import pyvisa
        from pyvisa.constants import StopBits

        usbtmc.import_pyvisa_py()
        # Sockets, serial ports and Prologix need no vendor library; the rest use one if it is installed.
        plain = re.match(r"ASRL|PRLGX|TCPIP.*::SOCKET$", name, re.IGNORECASE)
        manager: Any = pyvisa.ResourceManager("@py" if plain else "")
        sessions: Any = getattr(manager.visalib, "sessions", None)
        self.is_serial = bool(re.match(r"(PRLGX-)?ASRL", name, re.IGNORECASE))
        self.lacks_clear = sessions is not None and name.upper().startswith("USB")
        if self.lacks_clear:
            usbtmc.require_pyusb(name)
        self.resource: Any = manager.open_resource(name, open_timeout=round(timeout_s * 1e3))
        self.session: Any = sessions and sessions.get(self.resource.session)
        self.users = 0
        self._timeout_ms = -1
        try:
            self.socket = self._strict_socket()
            if self.is_serial:
                if serial:
                    self.resource.baud_rate = serial.baud
                    self.resource.stop_bits = StopBits.two if serial.stop_bits == 2 else StopBits.one
                self.session.interface.timeout = _SERIAL_TICK_S
                self.session.interface.write_timeout = timeout_s
        except BaseException:
            self.resource.close()
            raise

    def _strict_socket(self) -> _StrictSocket | None:
        """Replace the socket of a raw connection or of VXI-11's remote procedure calls."""
        interface = getattr(self.session, "interface", None)
        for owner, attribute in ((self.session, "interface"), (interface, "sock")):
            if isinstance(found := getattr(owner, attribute, None), socket.socket):
                setattr(owner, attribute, strict := _StrictSocket(fileno=found.detach()))
                if owner is self.session:
                    owner.max_recv_size = 65_536
                with suppress(OSError):  # a refused connection shows at the first write
                    strict.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # pyvisa-py cannot set this
                return strict
        return None

    def set_timeout(self, timeout_s: float, chunks: int) -> None:
        if self.is_serial:
            # Only pyvisa-py's own countdown is changed. On Windows, changing the port's timeout configures
            # the port again, and corrupts the data that is arriving (pyserial issues 394, 504 and 698).
            self.session.timeout = timeout_s
        elif self._timeout_ms != (timeout_ms := math.ceil(timeout_s * 1e3)):
            self.resource.timeout = self._timeout_ms = timeout_ms
        if self.socket:
            self.socket.deadline = time.monotonic() + timeout_s * (chunks + 1) + _HOST_PAUSE_S

    def close(self, *, failed: bool = False) -> None:
        if self.socket:
            self.socket.deadline = math.inf
            if failed:  # or VXI-11 would wait for an answer to its farewell, behind the call that failed
                with suppress(OSError):
                    self.socket.shutdown(socket.SHUT_RDWR)
        with suppress(Exception):  # nothing more can be done for a port that will not even close
            self.resource.close()


class _VisaPort(Port):
    """A socket, a serial port or a GPIB card, from which bytes are read as they are wanted."""

    def __init__(self, name: str, timeout_s: float) -> None:
        self._name, self._timeout_s = name, timeout_s
        self._channel: _Channel | None = None  # its timeout applies: this resource's own, or its adapter's
        self._resource: Any = None

    def open(self, serial: SerialSettings) -> None:
        with self._guard(self._timeout_s):
            self._channel = _Channel(self._name, self._timeout_s, serial)
            self._resource = self._channel.resource
            self._resource.read_termination = "\n"

    def write(self, data: bytes) -> None:
        with self._guard(self._timeout_s):
            self._resource.write_raw(data)

    def read(self, count: int, timeout_s: float) -> bytes:
        with self._guard(timeout_s, chunks=1 + count // _CHUNK):
            if timeout_s < _SERIAL_TICK_S and self._channel and self._channel.is_serial:
                self._await_input(self._channel.session.interface, timeout_s)
            return bytes(self._resource.read_bytes(count))

    def read_line(self, limit: int, timeout_s: float) -> bytes:
        with self._guard(timeout_s):
            return bytes(self._resource.read_bytes(limit, chunk_size=limit, break_on_termchar=True))

    def device_clear(self) -> None:
        from pyvisa import VisaIOError
        from pyvisa.constants import StatusCode

        if re.match(r"ASRL|.*::SOCKET$", self._name, re.IGNORECASE):
            return
        with self._guard(self._timeout_s):
            if self._channel and self._channel.lacks_clear:
                return usbtmc.clear(self._channel.session.interface, self._timeout_s)
            try:
                self._resource.clear()
            except VisaIOError as error:
                if error.error_code != StatusCode.error_nonsupported_operation:
                    raise

    def close(self, *, failed: bool = False) -> None:
        if self._channel:
            self._channel.close(failed=failed)

    def _await_input(self, serial_port: Any, timeout_s: float) -> None:
        """Make a wait that is shorter than the serial port's own timeout."""
        if not serial_port.in_waiting:
            time.sleep(timeout_s)
            if not serial_port.in_waiting:
                raise self._no_reply(timeout_s)

    def _no_reply(self, timeout_s: float) -> NoReplyError:
        return NoReplyError(f"{self._name} gave no whole reply within {timeout_s:.3g} s")

    @contextmanager
    def _guard(self, timeout_s: float, *, chunks: int = 1) -> Iterator[None]:
        """Set the timeout for a call to pyvisa, and turn whatever it raises into a `LinkError`."""
        from pyvisa.constants import StatusCode

        try:
            if self._channel:
                self._channel.set_timeout(timeout_s, chunks)
            yield
        except InstrumentError:
            raise
        except Exception as error:  # pyvisa-py raises anything from termios.error to a bare Exception
            if getattr(error, "error_code", None) == StatusCode.error_timeout:
                raise self._no_reply(timeout_s) from error
            cause = " ".join(str(getattr(error, "strerror", None) or error).split())
            raise LinkError(
                f"cannot reach {self._name} ({cause}): check the address, the cable and the power"
            ) from error


class _MessagePort(_VisaPort):
    """USBTMC, VXI-11 or HiSLIP, which mark the end of each reply. A reply is fetched whole, and kept here.

    Reading it piecemeal would cost a round trip for each piece, and for each line feed in binary data. And
    pyvisa-py's HiSLIP, when asked for more than a reply holds, loops for ever.
    """

    def open(self, serial: SerialSettings) -> None:
        super().open(serial)
        with self._guard(self._timeout_s):
            self._resource.read_termination = None
        self._held = bytearray()

    def write(self, data: bytes) -> None:
        self._held.clear()  # a new message discards an unread reply, as it would in the instrument
        super().write(data)

    def read(self, count: int, timeout_s: float) -> bytes:
        while len(self._held) < count:
            self._fetch(timeout_s)
        return self._take(count)

    def read_line(self, limit: int, timeout_s: float) -> bytes:
        while b"\n" not in self._held and len(self._held) < limit:
            self._fetch(timeout_s)
        return self._take(self._held.find(b"\n", 0, limit) + 1 or limit)

    def _fetch(self, timeout_s: float) -> None:
        with self._guard(timeout_s):
            if not (data := self._resource.read_bytes(_CHUNK, break_on_termchar=True)):
                raise self._no_reply(timeout_s)
        self._held += data

    def _take(self, count: int) -> bytes:
        data = bytes(self._held[:count])
        del self._held[:count]
        return data


_adapters: dict[str, _Channel] = {}  # a Prologix adapter takes one connection, which its instruments share
_boards = itertools.count(100)  # pyvisa-py finds the adapter by board number; real boards start at 0


class _PrologixPort(_VisaPort):
    """One GPIB address behind a Prologix adapter."""

    def __init__(self, name: str, timeout_s: float, *, address: str, adapter: str) -> None:
        super().__init__(name, timeout_s)
        self._address, self._key = address, adapter
        self._reply_due = False

    def open(self, serial: SerialSettings) -> None:
        import pyvisa

        with self._guard(self._timeout_s):
            if self._key not in _adapters:
                name = self._key.replace("::", f"{next(_boards)}::", 1)
                _adapters[self._key] = _Channel(name, self._timeout_s)
        self._channel = self._adapter = _adapters[self._key]
        self._adapter.users += 1
        if self._adapter.is_serial and self._adapter.users == 1:
            self._await_adapter()
        self._rearm()
        with self._guard(self._timeout_s), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # pyvisa-py warns of GPIB libraries that this does not need
            name = f"GPIB{self._adapter.session.parsed.board}::{self._address}::INSTR"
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

    def close(self, *, failed: bool = False) -> None:
        with suppress(Exception):
            self._resource.close()
        if adapter := self._channel:
            adapter.users -= 1
            if (failed or not adapter.users) and _adapters.get(self._key) is adapter:
                _adapters.pop(self._key).close()

    def _await_input(self, serial_port: Any, timeout_s: float) -> None:
        """Do not wait, since the adapter sends nothing until the read asks for it."""

    def _await_adapter(self) -> None:
        """Wait until a USB adapter listens, and set it up again.

        Opening the port restarts an adapter that is built on an Arduino, so pyvisa-py's set-up is lost.
        """
        deadline_s = time.monotonic() + _ADAPTER_BOOT_S + self._timeout_s
        while not self._adapter_says(b"\n++ver\n"):
            if time.monotonic() > deadline_s:
                raise NoReplyError(f"{self._key} does not answer ++ver as a Prologix adapter does")
        while self._adapter_says(b"") and time.monotonic() < deadline_s:  # earlier tries may be answered too
            pass
        with self._guard(self._timeout_s):
            self._adapter.resource.write_raw(_PROLOGIX_SET_UP)

    def _adapter_says(self, command: bytes) -> bytes:
        """Send a command to the adapter itself, and return its next line, if there is one."""
        with suppress(NoReplyError), self._guard(_ADAPTER_ANSWER_S):
            self._adapter.session.write_oob(command)
            self._adapter.session.plus_plus_read = False  # or pyvisa-py would tell an instrument to talk
            return bytes(self._adapter.resource.read_bytes(_CHUNK, break_on_termchar=True))
        return b""

    def _rearm(self) -> None:
        """Set the adapter's read timeout. After this write, pyvisa-py asks the instrument to talk again."""
        with self._guard(self._timeout_s):
            self._adapter.resource.write_raw(b"++read_tmo_ms %d\n" % (_PROLOGIX_READ_S * 1e3))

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
        raise self._no_reply(timeout_s)


class VisaHost(Host):
    """This computer: its ports through pyvisa, and its clock."""

    def open(self, resource: str, timeout_s: float, serial: SerialSettings) -> Port:
        """Open a VISA address, or `GPIB::n::INSTR via ADAPTER` for a Prologix adapter."""
        from pyvisa import rname

        name = resource.strip()
        via = re.fullmatch(r"GPIB\d*::(\d+)(?:::INSTR)?\s+via\s+(PRLGX-[A-Z]+)\d*(::.+)", name, re.IGNORECASE)
        try:
            parsed = rname.parse_resource_name(via[2].upper() + via[3] if via else name)
            port_number = int(getattr(parsed, "port", 1))
            if (
                not via and re.search(r"^PRLGX|\svia\s", name, re.IGNORECASE)
            ) or not 0 < port_number < 65_536:
                raise ValueError(name)
        except (ValueError, IndexError):
            raise InstrumentError(f"{resource!r} is not an instrument's address: write {_EXAMPLES}") from None
        if via:
            port: _VisaPort = _PrologixPort(name, timeout_s, address=via[1], adapter=via[2].upper() + via[3])
        elif isinstance(parsed, rname.USBInstr | rname.TCPIPInstr):
            port = _MessagePort(name, timeout_s)
        else:
            port = _VisaPort(name, timeout_s)
        try:
            port.open(serial)
        except BaseException:
            port.close()
            raise
        return port
