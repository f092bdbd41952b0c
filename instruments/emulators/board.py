"""The board's end of the register link."""

import binascii
import time
from typing import Protocol

from instruments.emulators.base import Emulator, Reply, Session, Transport
from instruments.emulators.clock import Clock

_IDLE_S = 64 / 115_200  # after 64 idle bit times the board drops a part frame


class Registers(Protocol):
    """The register file behind a `BoardEmulator`. It is called with the clock's lock held."""

    def read(self, address: int) -> int:
        """Answer a read request.

        Parameters
        ----------
        address
            0 to 127.

        Returns
        -------
        int
            The register's value, 0 to 65535.
        """

    def write(self, address: int, value: int) -> None:
        """Carry out a write request.

        Parameters
        ----------
        address
            0 to 127.
        value
            0 to 65535.
        """


class BoardEmulator(Emulator):
    """Answers the frames of `RegisterLink`. For `inject`, a request reads like `read 5` or `write 5`.

    Parameters
    ----------
    clock
        The time that it shares with the other emulators of its bench.
    registers
        What the frames read and write.
    """

    transports = (Transport.SERIAL, Transport.SOCKET)

    def __init__(self, clock: Clock, registers: Registers) -> None:
        super().__init__(clock)
        self.registers = registers

    def session(self, transport: Transport) -> Session:
        return _BoardSession(self.registers)


class _BoardSession(Session):
    def __init__(self, registers: Registers) -> None:
        self._registers = registers
        self._frame = bytearray()
        self._heard_s = 0.0
        self._replies: list[Reply] = []

    def opened(self) -> None:
        self._frame.clear()

    def feed(self, data: bytes) -> None:
        if time.monotonic() - self._heard_s > _IDLE_S:
            self._frame.clear()
        for byte in data:
            if self._frame or byte == 0xA5:
                self._frame.append(byte)
            if len(self._frame) == 6:
                if binascii.crc_hqx(self._frame, 0xFFFF) == 0:  # true of any frame with a good CRC
                    self._answer(self._frame[1], int.from_bytes(self._frame[2:4], "big"))
                self._frame.clear()
        self._heard_s = time.monotonic()

    def poll(self) -> list[Reply]:
        replies, self._replies = self._replies, []
        return replies

    def _answer(self, command: int, value: int) -> None:
        writing, address = divmod(command, 128)
        if writing:
            self._registers.write(address, value)
        else:
            value = int(self._registers.read(address))
        body = bytes([0x5A, command]) + value.to_bytes(2, "big")
        request = f"{'write' if writing else 'read'} {address}"
        self._replies.append(Reply(request, body + binascii.crc_hqx(body, 0xFFFF).to_bytes(2, "big")))
