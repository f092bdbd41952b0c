"""What a connection needs from its surroundings: ports and a clock. A traffic log can stand in for both."""

import time
from abc import ABC, abstractmethod
from dataclasses import dataclass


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


class Port(ABC):
    """An open resource. A timeout comes out as a `NoReplyError`, and any other failure as a `LinkError`."""

    @abstractmethod
    def write(self, data: bytes) -> None: ...

    @abstractmethod
    def read(self, count: int, timeout_s: float) -> bytes:
        """Exactly `count` bytes. Each 20 kB of them may take `timeout_s`."""

    @abstractmethod
    def read_line(self, limit: int, timeout_s: float) -> bytes:
        """Bytes up to and with the next line feed, or `limit` of them."""

    @abstractmethod
    def device_clear(self) -> None:
        """Send a device clear, which ends a waiting query. Sockets and serial ports have none."""

    @abstractmethod
    def close(self, *, failed: bool = False) -> None:
        """Close the port. If it has `failed`, nothing is waited for, and a shared connection closes too."""


class Host(ABC):
    """Opens ports and tells the time. Drivers do both only through this, so a replay can repeat a run."""

    @abstractmethod
    def open(self, resource: str, timeout_s: float, serial: SerialSettings) -> Port: ...

    def now_s(self, resource: str) -> float:
        """The time, from an arbitrary origin, as the driver of this resource sees it."""
        return time.perf_counter()  # on Windows, time.monotonic may have steps of 16 ms

    def sleep(self, duration_s: float) -> None:
        time.sleep(duration_s)
