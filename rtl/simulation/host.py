"""What a test bench does to a harness, as waves on its inputs, and the answers in its outputs."""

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
from rtl.words import LIMB_BITS, LIMBS, limb_of, wrap

Toggles = tuple[ArrayLike, ArrayLike]
STROBE_LEAD_CYCLES = 2
"""An access goes before the updates of all edges first seen this long before its strobe, or later."""
IDLE_ACCESS_CYCLES = 6
"""How long an access takes on the bus if no update is in its way."""
RESET_CYCLES = 6


@dataclass(frozen=True)
class Access:
    """A write, or with no value a read, whose strobe reaches the core's bus in `cycle`."""

    cycle: int
    address: int
    value: int | None = None
    idle: bool = False
    """No update is in its way, so it need not be held for the length of one."""


@dataclass(frozen=True)
class WordAccess:
    """Preloads one of `Datapath.words`, or with no value inspects it, a limb in each clock from `cycle`."""

    cycle: int
    name: str
    value: int | None = None

    def toggles(self, datapath: Datapath) -> Toggles:
        held = np.array([LIMBS * datapath.words[self.name] + limb for limb in range(LIMBS)])
        held = held * bit(INPUTS, "limb") | bit(INPUTS, "inspect" if self.value is None else "preload")
        held |= np.array([limb_of(self.value or 0, limb) for limb in range(LIMBS)]) * bit(
            INPUTS, "write_data"
        )
        return self.cycle + np.arange(LIMBS + 1), np.append(held, 0) ^ np.append(0, held)

    def answer(self, outputs: Wave) -> int:
        limbs = outputs.at(self.cycle + 1 + np.arange(LIMBS)).field(OUTPUTS, "read_data").tolist()
        return wrap(sum(limb << LIMB_BITS * index for index, limb in enumerate(limbs)))


@dataclass(frozen=True)
class Reset:
    """Holds the core in reset for `RESET_CYCLES` clocks from `cycle`."""

    cycle: int

    def toggles(self) -> Toggles:
        return [self.cycle, self.cycle + RESET_CYCLES], bit(INPUTS, "reset")


class BusHost:
    """An access may be on the wires from `lead_cycles` before its strobe to `trail_cycles` after."""

    answer_field = "done"
    """The output that must stay low unless an access is being answered."""

    def __init__(self, config: CoreConfig) -> None:
        self.lead_cycles, self.trail_cycles = 0, Datapath.of(config).busy_cycles + 12

    def end(self, access: Access) -> int:
        """The cycle by which the access has been answered."""
        return access.cycle + (IDLE_ACCESS_CYCLES if access.idle else self.trail_cycles)

    def toggles(self, access: Access) -> Toggles:
        held = access.address * bit(INPUTS, "address")
        if access.value is not None:
            held |= bit(INPUTS, "write") | access.value * bit(INPUTS, "write_data")
        strobe = bit(INPUTS, "strobe")
        cycles = np.array([access.cycle, access.cycle + 1, self.end(access) - 1])
        return cycles, np.array([held | strobe, strobe, held])

    def answer(self, access: Access, outputs: Wave) -> int | None:
        """The value that was read or written, or None unless there was exactly one answer."""
        outputs = outputs.between(access.cycle, self.end(access))
        answers = outputs.field(OUTPUTS, "read_data")[outputs.field(OUTPUTS, "done") == 1]
        if len(answers) != 1:
            return None
        return int(answers[0]) if access.value is None else access.value


class UartHost:
    """As `BusHost`, through the UART."""

    answer_field = "uart_tx_low"

    def __init__(self, config: CoreConfig) -> None:
        self.bit_cycles = cycles = bit_cycles(config)
        self.lead_cycles = (10 * FRAME_BYTES - 1) * cycles + cycles // 2 + 7
        self.trail_cycles = Datapath.of(config).busy_cycles + FRAME_BYTES * (10 * cycles + 4) + 16

    def end(self, access: Access) -> int:
        return access.cycle + self.trail_cycles

    def toggles(self, access: Access) -> Toggles:
        """A request whose edges, but for the start bits', are a third of a bit early or late at random.

        Only a receiver that samples near the middle of each bit reads it correctly.
        """
        start = access.cycle - self.lead_cycles
        cycles, line = self.sent(frame(REQUEST, access, access.value or 0), start)
        skew = np.random.default_rng(access.cycle).choice([-1, 1], len(cycles)) * (self.bit_cycles // 3)
        return cycles + skew * ((cycles - start) % (10 * self.bit_cycles) != 0), line

    def sent(self, data: bytes, cycle: int) -> tuple[Integers, int]:
        levels = [1]  # The line idles high. Each byte is a start bit, eight data bits and a stop bit.
        for byte in data:
            levels += [0, *(byte >> index & 1 for index in range(8)), 1]
        return cycle + np.flatnonzero(np.diff(levels)) * self.bit_cycles, bit(INPUTS, "uart_rx_low")

    def received(self, outputs: Wave) -> bytes:
        """The bytes on the line. One with a bit of the wrong length, or with no stop bit, is left out."""
        low, data, free = outputs.field(OUTPUTS, "uart_tx_low"), bytearray(), 0
        edges = outputs.cycles[np.diff(low, prepend=0) != 0]
        for start in edges[::2].tolist():
            if start >= free:
                middles = start + self.bit_cycles // 2 + self.bit_cycles * np.arange(1, 10)
                levels, free = (
                    1 - outputs.at(middles).field(OUTPUTS, "uart_tx_low"),
                    start + 10 * self.bit_cycles,
                )
                if (
                    levels[8]
                    and not ((edges[(start <= edges) & (edges < free)] - start) % self.bit_cycles).any()
                ):
                    data.append(int(levels[:8] @ (1 << np.arange(8))))
        return bytes(data)

    def answer(self, access: Access, outputs: Wave) -> int | None:
        reply = self.received(outputs.between(access.cycle, self.end(access)))
        value = int.from_bytes(reply[2:4])
        return value if reply == frame(REPLY, access, value) else None


def frame(start: int, access: Access, value: int) -> bytes:
    body = bytes([start, access.address | (access.value is not None) << 7]) + value.to_bytes(2)
    return body + binascii.crc_hqx(body, 0xFFFF).to_bytes(2)


def pulses(name: str, edge_cycles: Integers, widths: ArrayLike = 1) -> Toggles:
    """Pulses on a reference pin, first seen by these clock edges. Each must end before the next."""
    return np.concatenate([edge_cycles - 1, edge_cycles - 1 + np.asarray(widths)]), bit(INPUTS, name)
