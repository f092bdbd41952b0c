"""Register accesses as waves on a harness's bus or UART, and their answers."""

import binascii
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rtl.core.config import CoreConfig
from rtl.core.datapath import Datapath
from rtl.host.uart import FRAME_BYTES, REPLY, REQUEST
from rtl.simulation.harness import INPUTS, OUTPUTS
from rtl.simulation.waves import Integers, Wave, bit
from rtl.uart_core import bit_cycles

Toggles = tuple[ArrayLike, ArrayLike]
STROBE_LEAD_CYCLES = 2
"""An access goes before the updates of all edges first seen this long before its strobe, or later."""


@dataclass(frozen=True)
class Access:
    """A write, or with no value a read, whose strobe reaches the core's bus in `cycle`."""

    cycle: int
    address: int
    value: int | None = None


class BusHost:
    """An access may be on the wires from `lead_cycles` before its strobe to `trail_cycles` after."""

    def __init__(self, config: CoreConfig) -> None:
        self.lead_cycles, self.trail_cycles = 0, Datapath.of(config).busy_cycles + 12

    def toggles(self, access: Access) -> Toggles:
        held = access.address * bit(INPUTS, "address")
        if access.value is not None:
            held |= bit(INPUTS, "write") | access.value * bit(INPUTS, "write_data")
        strobe = bit(INPUTS, "strobe")
        return access.cycle + np.array([0, 1, self.trail_cycles - 1]), np.array([held | strobe, strobe, held])

    def answer(self, access: Access, outputs: Wave) -> int | None:
        outputs = outputs.between(access.cycle, access.cycle + self.trail_cycles)
        answers = outputs.field(OUTPUTS, "read_data")[outputs.field(OUTPUTS, "done") == 1]
        return int(answers[0]) if len(answers) == 1 else None


class UartHost:
    """As `BusHost`, through the UART."""

    def __init__(self, config: CoreConfig) -> None:
        self._bit_cycles = cycles = bit_cycles(config)
        self.lead_cycles = (10 * FRAME_BYTES - 1) * cycles + cycles // 2 + 7
        self.trail_cycles = Datapath.of(config).busy_cycles + FRAME_BYTES * (10 * cycles + 4) + 16

    def toggles(self, access: Access) -> Toggles:
        return self.sent(frame(REQUEST, access, access.value or 0), access.cycle - self.lead_cycles)

    def sent(self, data: bytes, cycle: int) -> Toggles:
        levels = [1]  # The line idles high. Each byte is a start bit, eight data bits and a stop bit.
        for byte in data:
            levels += [0, *(byte >> index & 1 for index in range(8)), 1]
        return cycle + np.flatnonzero(np.diff(levels)) * self._bit_cycles, bit(INPUTS, "uart_rx_low")

    def received(self, outputs: Wave) -> bytes:
        low, data, free = outputs.field(OUTPUTS, "uart_tx_low"), bytearray(), 0
        for start in outputs.cycles[low == 1].tolist():
            if start >= free:
                middles = start + self._bit_cycles // 2 + self._bit_cycles * np.arange(1, 10)
                levels = 1 - low[np.searchsorted(outputs.cycles, middles, side="right") - 1]
                data.append(int(levels[:8] @ (1 << np.arange(8))))
                free = middles[-1]
        return bytes(data)

    def answer(self, access: Access, outputs: Wave) -> int | None:
        reply = self.received(outputs.between(access.cycle, access.cycle + self.trail_cycles))
        value = int.from_bytes(reply[2:4])
        return value if reply == frame(REPLY, access, value) else None


def frame(start: int, access: Access, value: int) -> bytes:
    body = bytes([start, access.address | (access.value is not None) << 7]) + value.to_bytes(2)
    return body + binascii.crc_hqx(body, 0xFFFF).to_bytes(2)


def pulses(name: str, edge_cycles: Integers) -> Toggles:
    """One-clock pulses on a reference pin, first seen by these clock edges, which must be two apart."""
    return np.concatenate([edge_cycles - 1, edge_cycles]), bit(INPUTS, name)
