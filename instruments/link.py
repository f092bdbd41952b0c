"""The board's registers, over its UART."""

import binascii
import struct
from contextlib import AbstractContextManager, suppress

from instruments.connection import Connection
from instruments.errors import InstrumentError, LinkError
from instruments.port import SerialSettings

_REQUEST, _REPLY, _WRITE = 0xA5, 0x5A, 0x80
_FRAME_BYTES = 6
_ATTEMPTS = 4
_QUIET_S = 0.02  # far more than the 64 bit times after which the board drops a part frame


class RegisterLink(AbstractContextManager["RegisterLink"]):
    """The board's 128 registers of 16 bits, over its UART at 115200 baud 8N1. Use it in a `with` block.

    Each frame holds a start byte, the command (bit 7 for a write, then the address), the data and a
    CRC-16/CCITT-FALSE, high bytes first. A request whose frame is lost or corrupt is sent again, four times
    in all, so reading or writing a register twice must be harmless.

    Parameters
    ----------
    resource
        The VISA address of the board's serial port, such as `ASRL/dev/ttyUSB1::INSTR`.
    timeout_s
        How long to wait for the reply to each try.

    Attributes
    ----------
    retries
        How many requests have been sent again since the link was opened.

    Raises
    ------
    InstrumentError
        If the address is malformed or the port cannot be opened.
    """

    def __init__(self, resource: str, *, timeout_s: float = 1.0) -> None:
        self._connection = Connection(resource, timeout_s=timeout_s, serial=SerialSettings(baud=115_200))
        self._replies_outstanding = False  # whether replies to earlier requests may still come
        self.retries = 0

    def read(self, address: int) -> int:
        """Read one register.

        Parameters
        ----------
        address
            0 to 127.

        Returns
        -------
        int
            Its value, 0 to 65535.

        Raises
        ------
        InstrumentError
            If the address is out of range, or four tries get no valid reply.
        """
        return self._transact(_checked("address", address, 0x7F), 0)

    def write(self, address: int, value: int) -> None:
        """Write one register, and return once the board has echoed the value.

        Parameters
        ----------
        address
            0 to 127.
        value
            0 to 65535.

        Raises
        ------
        InstrumentError
            If the address or the value is out of range, or four tries get no valid reply.
        """
        self._transact(_WRITE | _checked("address", address, 0x7F), _checked("value", value, 0xFFFF))

    def close(self) -> None:
        """Close the port. Closing twice is harmless."""
        self._connection.close()

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _transact(self, command: int, value: int) -> int:
        for attempt in range(_ATTEMPTS):
            self.retries += attempt > 0
            try:
                if self._replies_outstanding:
                    self._fence(command)
                self._replies_outstanding = True
                answer = self._exchange(command, value)
                self._replies_outstanding = False
                return answer
            except LinkError as error:
                failure = error
        raise LinkError(
            f"the board does not answer after {_ATTEMPTS} tries: {failure}. Is the bitstream loaded?"
        ) from failure

    def _fence(self, command: int) -> None:
        """Get rid of late replies to earlier requests, by reading a register other than that of `command`.

        Replies keep their order, so once this read is answered no older reply can follow.
        """
        with self._connection.exchange() as port, suppress(LinkError):
            self._connection.drain(port, _QUIET_S)
        self._exchange(0 if command else 1, 0, stale=4 * _ATTEMPTS * _FRAME_BYTES)

    def _exchange(self, command: int, value: int, *, stale: int = 0) -> int:
        """Send one request and find its reply, behind at most `stale` other bytes."""
        with self._connection.exchange() as port:
            port.write(_frame(_REQUEST, command, value))
            reply = port.read(_FRAME_BYTES, self._connection.timeout_s)
            while True:
                answer = value if command & _WRITE else int.from_bytes(reply[2:4], "big")
                if reply == _frame(_REPLY, command, answer):
                    return answer
                if (stale := stale - 1) < 0:
                    raise self._connection.garbled(reply.hex(" "))
                reply = reply[1:] + port.read(1, self._connection.timeout_s)


def _frame(start: int, command: int, value: int) -> bytes:
    body = struct.pack(">BBH", start, command, value)
    return body + struct.pack(">H", binascii.crc_hqx(body, 0xFFFF))


def _checked(name: str, value: int, largest: int) -> int:
    if not 0 <= value <= largest or value != int(value):
        raise InstrumentError(f"register {name} {value} is out of range: use 0 to {largest}")
    return int(value)
