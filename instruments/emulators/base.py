"""What every emulator shares: sessions, message framing and injected faults."""

import re
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import Enum
from typing import ClassVar

from instruments.emulators.clock import Clock, Pace
from instruments.instrument import REAL_TIME, SIMULATED

Answer = str | bytes | None
Work = Iterator[None]
_LONGEST_MESSAGE = 1 << 20
_MOST_QUEUED = 1000


class Transport(Enum):
    """The kind of link over which an emulator is served.

    Attributes
    ----------
    SOCKET
        TCP on loopback, as for an instrument's LAN socket.
    SERIAL
        Through a pty, or a socket where the system has none.
    PROLOGIX
        GPIB, behind an emulated Prologix Ethernet adapter.
    """

    SOCKET = "socket"
    SERIAL = "serial"
    PROLOGIX = "prologix"


class Fault(Enum):
    """What happens to a reply on its way to the client. The request itself has been carried out.

    Attributes
    ----------
    DROP
        The connection closes. On a serial port the reply is just lost.
    SILENCE
        The reply is lost, and the connection stays open.
    TRUNCATE
        Only the first half arrives.
    STALL
        The first half arrives at once, and the second half late.
    LATE
        The whole reply arrives late.
    CORRUPT
        One bit is flipped.
    """

    DROP = "drop"
    SILENCE = "silence"
    TRUNCATE = "truncate"
    STALL = "stall"
    LATE = "late"
    CORRUPT = "corrupt"


@dataclass
class Injection:
    """One call of `Emulator.inject`, with what is left of its counts.

    Attributes
    ----------
    fault
        What happens to a reply.
    on
        Text that the request must contain.
    after
        How many matching replies are still to pass unharmed. It is negative once the fault has begun.
    count
        How many replies are still to be affected.
    delay_s
        How late a late reply is.
    bit
        Which bit of a corrupt reply is flipped.
    """

    fault: Fault
    on: str
    after: int
    count: float
    delay_s: float
    bit: int


@dataclass(frozen=True)
class Reply:
    """What an emulator has to send, before any fault is applied.

    Attributes
    ----------
    request
        The message that it answers, which `Emulator.inject` matches with `on`.
    data
        The bytes to send, with their line end.
    """

    request: str
    data: bytes


def _no_answer() -> None:
    """Give no answer, as for a command that only waits."""


@dataclass(frozen=True)
class Later:
    """An answer that is not ready yet. Later commands wait for it.

    Attributes
    ----------
    ready
        Called repeatedly, until it returns True.
    answer
        Called once after that, to get the answer.
    """

    ready: Callable[[], bool]
    answer: Callable[[], Answer] = _no_answer


class Session(ABC):
    """One client's conversation with an emulator. Its methods are called with the clock's lock held."""

    busy = False
    """Whether `poll` may soon have more, with no further input."""

    @abstractmethod
    def feed(self, data: bytes) -> None:
        """Take bytes from the client.

        Parameters
        ----------
        data
            Any part of the stream. It need not hold whole messages.
        """

    @abstractmethod
    def poll(self) -> list[Reply]:
        """Carry out whatever can be done at the present time.

        Returns
        -------
        list[Reply]
            The replies that have become ready since the last call, in order.
        """

    def opened(self) -> None:  # noqa: B027 (most instruments do not notice)
        """Notice that the client has opened the port. By default, half a line and a waiting query stay."""


class Emulator(ABC):
    """An emulated instrument. Give it to `serve`.

    Parameters
    ----------
    clock
        The time that it shares with the other emulators of its bench.

    Attributes
    ----------
    reference_present
        Whether 10 MHz reaches its reference input. Set it to False to disconnect the cable.
    """

    transports: ClassVar[tuple[Transport, ...]] = (Transport.SOCKET, Transport.PROLOGIX)
    """How it can be served. The first is the default."""
    gpib_address: ClassVar[int] = 3
    """Its address when it is served behind a Prologix adapter."""

    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self.reference_present = True
        self._injections: list[Injection] = []

    def inject(
        self,
        fault: Fault,
        *,
        on: str = "",
        after: int = 0,
        count: float = 1,
        delay_s: float = 1.0,
        bit: int = 6,
    ) -> None:
        """Arrange for a fault to affect some of the coming replies.

        Parameters
        ----------
        fault
            What happens to each of them.
        on
            Only replies to requests that contain this text are counted and affected. By default, all are.
        after
            How many such replies pass unharmed first.
        count
            How many are affected. It may be `math.inf`.
        delay_s
            For `LATE` and `STALL`: the delay, by the host's clock.
        bit
            For `CORRUPT`: the bit to flip. Bits 0 to 7 are in the first byte, and 0 is the least
            significant.
        """
        with self.clock.lock:
            self._injections.append(Injection(fault, on, after, count, delay_s, bit))

    def clear_faults(self) -> None:
        """Cancel the injected faults that are still to come."""
        with self.clock.lock:
            self._injections.clear()

    def fault_for(self, reply: Reply) -> Injection | None:
        """Count a reply against the injected faults. The server calls this once for each reply.

        Parameters
        ----------
        reply
            The reply that is about to be sent.

        Returns
        -------
        Injection or None
            The fault to apply to it, if any.
        """
        for injection in self._injections:
            if injection.on in reply.request and injection.count > 0:
                injection.after -= 1
                if injection.after < 0:
                    injection.count -= 1
                    return injection
        return None

    @abstractmethod
    def session(self, transport: Transport) -> Session:
        """Begin a conversation with a client. The server calls this for each connection.

        Parameters
        ----------
        transport
            The link that the client uses. Some instruments end their lines differently on each.

        Returns
        -------
        Session
            What takes the client's bytes and gives the replies.
        """

    @property
    def _mark(self) -> str:
        """What its identity says in place of a serial number."""
        return f"{SIMULATED}-{REAL_TIME}" if self.clock.pace is Pace.REAL_TIME else SIMULATED


class MessageEmulator(Emulator):
    """An instrument that takes lines of commands and answers each line with one line."""

    line_end: ClassVar[re.Pattern[bytes]] = re.compile(rb"\n")
    """What ends a message from the client."""
    gives_up_queries: ClassVar[bool] = False
    """Whether a new message ends a query that is still waiting."""

    def session(self, transport: Transport) -> "MessageSession":
        return MessageSession(self, transport)

    @abstractmethod
    def execute(self, message: str) -> Iterator[Answer | Later]:
        """Carry out the commands of a message one by one.

        Parameters
        ----------
        message
            One line from the client, without its line end.

        Yields
        ------
        str, bytes, Later or None
            What each command answers. None is no answer, and `Later` is one that must be waited for.
        """

    def frame(self, answers: list[bytes], transport: Transport) -> bytes:
        """Join the answers to one message into a reply.

        Parameters
        ----------
        answers
            One for each query of the message, in order.
        transport
            The link that the reply goes over.

        Returns
        -------
        bytes
            The reply with its line end, or no bytes to send nothing.
        """
        return b";".join(answers) + b"\n"

    def reply_unread(self) -> None:
        """Notice that a new message has come before the reply to the last one was read."""

    def talk(self) -> bytes:
        """Respond to being told to talk on GPIB when no reply is waiting.

        Returns
        -------
        bytes
            What the instrument sends, which for most is nothing.
        """
        return b""

    def trigger(self) -> str:
        """Say what a GPIB trigger does.

        Returns
        -------
        str
            The message to carry out for it, or an empty one.
        """
        return ""

    def device_clear(self) -> None:
        """Respond to a GPIB device clear. A counter stops measuring."""


class MessageSession(Session):
    """Splits a client's bytes into messages, and carries them out in order.

    Parameters
    ----------
    emulator
        The instrument that executes them.
    transport
        How the client is connected, which decides how replies end.
    """

    def __init__(self, emulator: MessageEmulator, transport: Transport) -> None:
        self.emulator = emulator
        self._transport = transport
        self._partial = b""
        self._messages: deque[str] = deque(maxlen=_MOST_QUEUED)
        self._work: Work | None = None
        self._replies: list[Reply] = []

    def clear(self) -> None:
        """Act on a device clear: drop the queued messages, and the one in progress."""
        self._partial, self._work, self.busy = b"", None, False
        self._messages.clear()
        self.emulator.device_clear()

    def feed(self, data: bytes) -> None:
        *lines, partial = self.emulator.line_end.split(self._partial + data)
        self._partial = partial if len(partial) <= _LONGEST_MESSAGE else b"?"  # an overlong line is refused
        for line in filter(None, map(bytes.strip, lines)):
            if self._work and self.emulator.gives_up_queries:
                self._work = None
                self.emulator.reply_unread()
            self._messages.append(line.decode("ascii", "replace"))
            self._proceed()

    def poll(self) -> list[Reply]:
        self._proceed()
        replies, self._replies = self._replies, []
        return replies

    def _proceed(self) -> None:
        while self._work or self._messages:
            self._work = self._work or self._run(self._messages.popleft())
            for _ in self._work:
                self.busy = True
                return
            self._work = None
        self.busy = False

    def _run(self, message: str) -> Work:
        answers = []
        for answer in self.emulator.execute(message):
            if isinstance(answer, Later):
                while not answer.ready():
                    yield
                answer = answer.answer()
            if answer is not None:
                answers.append(answer.encode("ascii", "replace") if isinstance(answer, str) else answer)
        if answers and (data := self.emulator.frame(answers, self._transport)):
            self._replies.append(Reply(message, data))
