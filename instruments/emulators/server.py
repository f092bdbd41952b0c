"""Serves an emulator on loopback or on a pty, and applies its injected faults."""

import os
import select
import socket
import struct
import sys
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress

from instruments.emulators.base import Emulator, Fault, MessageEmulator, Session, Transport
from instruments.emulators.prologix import AdapterSession, BusInstrument
from instruments.errors import InstrumentError

_LOOPBACK = "127.0.0.1"
_BUSY_POLL_S, _IDLE_POLL_S = 0.001, 0.05
_PTY_PATIENCE_S = 2.0  # output that nobody reads for this long is lost, as on a real port
_INPUT_FLUSHED = 1  # TIOCPKT_FLUSHREAD


class Server(AbstractContextManager["Server"]):
    """An emulator that is being served from background threads. Get one from `serve`, in a `with` block.

    Parameters
    ----------
    emulator
        The instrument to serve.
    transport
        The kind of link to offer.
    port
        The TCP port on loopback, or 0 for a free one. A pty ignores it.

    Attributes
    ----------
    resource
        The VISA address at which a driver reaches the emulator.
    adapter_boot_s
        For how long a Prologix adapter ignores each new connection. Set it to 1.5 for one that is built on an
        Arduino, which restarts when its port is opened.

    Raises
    ------
    InstrumentError
        If the port cannot be listened on.
    """

    resource: str

    def __init__(self, emulator: Emulator, transport: Transport, port: int) -> None:
        self._emulator, self._transport = emulator, transport
        self.adapter_boot_s = 0.0
        self._bus: dict[int, BusInstrument] = {}
        self._clients: set[socket.socket] = set()
        self._threads: list[threading.Thread] = []
        self._failure: Exception | None = None
        self._closing = threading.Event()
        pty = transport is Transport.SERIAL and hasattr(os, "openpty")
        listener = None if pty else _listen(port)
        self._wake, self._waker = socket.socketpair()
        if listener is None:
            self._open_pty()
            return
        self._address = f"TCPIP::{_LOOPBACK}::{listener.getsockname()[1]}"
        if transport is Transport.PROLOGIX:
            self.resource = self.attach(emulator, emulator.gpib_address)
        else:
            self.resource = f"{self._address}::SOCKET"
        self._spawn(lambda: self._accept(listener))

    def attach(self, emulator: Emulator, address: int) -> str:
        """Put a further emulator on the GPIB bus of a Prologix server.

        Parameters
        ----------
        emulator
            An instrument that has GPIB, and the same clock as the first.
        address
            Its GPIB address, which no other on the bus may have.

        Returns
        -------
        str
            The VISA address at which a driver reaches it.

        Raises
        ------
        InstrumentError
            If this is not a Prologix server, or the emulator or its address does not suit the bus.
        """
        if self._transport is not Transport.PROLOGIX or not isinstance(emulator, MessageEmulator):
            raise InstrumentError("only a Prologix server takes further emulators, and only GPIB ones")
        if address in self._bus or emulator.clock is not self._emulator.clock:
            raise InstrumentError("an emulator on a bus needs an address of its own and the bus's clock")
        self._bus[address] = BusInstrument(emulator.session(Transport.PROLOGIX))
        return f"GPIB::{address}::INSTR via PRLGX-{self._address}::INTFC"

    def close(self) -> None:
        """Disconnect the clients and stop serving. Closing twice is harmless.

        Raises
        ------
        Exception
            Whatever the emulator, its signal source or its registers raised while it was being served.
        """
        self._stop()
        while self._threads:
            self._threads.pop(0).join()
        self._wake.close()
        failure, self._failure = self._failure, None
        if failure:
            raise failure

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _stop(self) -> None:
        self._closing.set()
        self._waker.close()
        for client in list(self._clients):
            with suppress(OSError):
                client.shutdown(socket.SHUT_RDWR)

    def _stays_open(self, duration_s: float) -> bool:
        """Wait for this long, unless the server is closed first."""
        return not select.select([self._wake], [], [], duration_s)[0]

    def _spawn(self, work: Callable[[], None]) -> None:
        def run() -> None:
            try:
                work()
            except Exception as error:
                self._failure = self._failure or error
                self._stop()

        thread = threading.Thread(target=run, daemon=True, name=type(self._emulator).__name__)
        thread.start()
        self._threads.append(thread)

    def _accept(self, listener: socket.socket) -> None:
        with listener:
            while self._wake not in select.select([listener, self._wake], [], [])[0]:
                with suppress(ConnectionError):
                    self._add_client(listener.accept()[0])

    def _add_client(self, client: socket.socket) -> None:
        for finished in [thread for thread in self._threads if not thread.is_alive()]:
            with suppress(ValueError):
                self._threads.remove(finished)
        self._clients.add(client)
        self._spawn(lambda: self._serve_client(client))

    def _serve_client(self, client: socket.socket) -> None:
        def send(data: bytes) -> None:
            with suppress(OSError):  # the next read finds the connection closed
                client.sendall(data)

        with self._emulator.clock.lock:
            if self._bus:
                session: Session = AdapterSession(self._bus, self.adapter_boot_s)
            else:
                session = self._emulator.session(self._transport)
            session.opened()
        with client:
            with suppress(OSError):
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            data = b""
            while self._step(session, data, send) and not self._closing.is_set():
                data = b""
                if select.select([client, self._wake], [], [], _poll_s(session))[0]:
                    with suppress(OSError):
                        data = b"" if self._closing.is_set() else client.recv(65_536)
                    if not data:
                        break
        self._clients.discard(client)

    def _open_pty(self) -> None:
        assert sys.platform != "win32"
        import fcntl
        import termios
        import tty

        master, slave = os.openpty()
        tty.setraw(slave)
        os.set_blocking(master, False)
        # A client flushes the port on opening it. Packet mode reports that flush, and so the opening.
        fcntl.ioctl(master, termios.TIOCPKT, struct.pack("i", 1))
        self.resource = f"ASRL{os.ttyname(slave)}::INSTR"

        def send(data: bytes) -> None:
            while data and select.select([self._wake], [master], [], _PTY_PATIENCE_S)[1]:
                with suppress(BlockingIOError):
                    data = data[os.write(master, data) :]

        def serve_pty() -> None:
            session = self._emulator.session(Transport.SERIAL)
            try:
                while not self._closing.is_set():
                    packet = b"\0"
                    if master in select.select([master, self._wake.fileno()], [], [], _poll_s(session))[0]:
                        with suppress(BlockingIOError):
                            packet = os.read(master, 4096) or packet
                    if packet[0] & _INPUT_FLUSHED:
                        with self._emulator.clock.lock:
                            session.opened()
                    self._step(session, packet[1:], send)
            finally:
                os.close(master)
                os.close(slave)

        self._spawn(serve_pty)

    def _step(self, session: Session, data: bytes, send: Callable[[bytes], None]) -> bool:
        """Pass input to the emulator and its replies to the client. False drops the connection."""
        emulator = self._emulator
        with emulator.clock.lock:
            emulator.clock.sync()
            if data:
                session.feed(data)
            replies = session.poll()
            if isinstance(session, AdapterSession) and session.device:
                emulator = session.device.session.emulator
            injections = [emulator.fault_for(reply) for reply in replies]
        out = bytearray()
        for reply, injection in zip(replies, injections, strict=True):
            begin, half = len(out), len(reply.data) // 2
            out += reply.data
            if not injection:
                continue
            if injection.fault is Fault.CORRUPT:
                out[begin + injection.bit // 8 % len(reply.data)] ^= 1 << injection.bit % 8
                continue
            cut = begin + (half if injection.fault in (Fault.TRUNCATE, Fault.STALL) else 0)
            send(bytes(out[:cut]))
            if injection.fault is Fault.DROP:
                return False
            late = injection.fault in (Fault.LATE, Fault.STALL)
            out = out[cut:] if late and self._stays_open(injection.delay_s) else bytearray()
        if out:
            send(bytes(out))
        return True


def _poll_s(session: Session) -> float:
    return _BUSY_POLL_S if session.busy else _IDLE_POLL_S


def _listen(port: int) -> socket.socket:
    try:
        return socket.create_server((_LOOPBACK, port))
    except (OSError, OverflowError) as error:
        raise InstrumentError(f"cannot listen on port {port} ({error}): choose another") from error


def serve(emulator: Emulator, *, transport: Transport | None = None, port: int = 0) -> Server:
    """Serve an emulator from background threads, on loopback or a pty only.

    Parameters
    ----------
    emulator
        The instrument to serve.
    transport
        One of `emulator.transports`; by default the first, its usual link. Every built-in emulator has
        `Transport.SOCKET`.
    port
        The TCP port on loopback. By default, a free one.

    Returns
    -------
    Server
        The running server, for use in a `with` block. Its `resource` is the address to open.

    Raises
    ------
    InstrumentError
        If the instrument has no such link, or the port cannot be listened on.
    """
    transport = transport or emulator.transports[0]
    if transport not in emulator.transports:
        ways = " or ".join(way.value for way in emulator.transports)
        raise InstrumentError(f"{type(emulator).__name__} has no {transport.value} port: use {ways}")
    return Server(emulator, transport, port)
