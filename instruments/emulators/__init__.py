"""Emulators that speak each instrument's protocol on loopback. All of them say that they are simulated.

For example::

    clock = Clock()  # Clock(Pace.EAGER) to serve other people's scripts
    generator = GENERATOR_EMULATORS["33500b"](clock, seed=1)
    counter = COUNTER_EMULATORS["53230a"](clock, source, seed=2)  # source: a SignalSource
    board = BoardEmulator(clock, registers)  # registers: has read(address) and write(address, value)
    with serve(counter) as server:  # or serve(counter, transport=Transport.SOCKET, port=5025)
        open_counter("53230a", server.resource)

A source is built from the generator's `edges(channel, after_ps, until_ps)`, which gives the rising
edges in (after_ps, until_ps], and `next_edges(channel, after_ps, count)`. Neither changes anything, and both
assume that no further command comes. A command applies at `clock.now_ps`, the end of the latest reading.

To test a script against faults: `emulator.inject(Fault.DROP)` loses a reply,
`emulator.reference_present = False` disconnects the 10 MHz reference, and `clock.advance(seconds)` lets a
counter's memory fill up unread.
"""

from collections.abc import Callable, Mapping

from instruments.emulators.base import Emulator, Fault, Transport
from instruments.emulators.board import BoardEmulator, Registers
from instruments.emulators.clock import NO_EDGE, Clock, Pace, SignalSource
from instruments.emulators.generator import GeneratorEmulator, GeneratorQuirks
from instruments.emulators.hp53132 import HP53131Emulator, HP53132Emulator
from instruments.emulators.keysight33500 import Keysight33500Emulator, Keysight33600Emulator
from instruments.emulators.keysight53230 import Keysight53220Emulator, Keysight53230Emulator
from instruments.emulators.meter import CounterQuirks
from instruments.emulators.pendulum import CNT90Emulator, CNT91Emulator, FCA3000Emulator, FCA3100Emulator
from instruments.emulators.server import Server, serve
from instruments.emulators.siglent import SiglentEmulator
from instruments.emulators.sr620 import SR620Emulator
from instruments.emulators.ticc import TICCEmulator

COUNTER_EMULATORS: Mapping[str, Callable[..., Emulator]] = {
    "53230a": Keysight53230Emulator,
    "53220a": Keysight53220Emulator,
    "53132a": HP53132Emulator,
    "53131a": HP53131Emulator,
    "sr620": SR620Emulator,
    "cnt91": CNT91Emulator,
    "cnt90": CNT90Emulator,
    "fca3100": FCA3100Emulator,
    "fca3000": FCA3000Emulator,
    "ticc": TICCEmulator,
}
"""An emulator for each name in `instruments.COUNTERS`.

Each is called as `(clock, source, *, seed=0, quirks=CounterQuirks())`, where `source` is the `SignalSource`
at its inputs and `seed` fixes its noise.
"""

GENERATOR_EMULATORS: Mapping[str, type[GeneratorEmulator]] = {
    "33500b": Keysight33500Emulator,
    "33600a": Keysight33600Emulator,
    "sdg": SiglentEmulator,
}
"""An emulator for each name in `instruments.GENERATORS`. `GeneratorEmulator` describes their arguments."""

__all__ = [
    "COUNTER_EMULATORS", "GENERATOR_EMULATORS", "NO_EDGE", "BoardEmulator", "Clock", "CounterQuirks",
    "Emulator", "Fault", "GeneratorEmulator", "GeneratorQuirks", "Pace", "Registers", "Server",
    "SignalSource", "Transport", "serve",
]  # fmt: skip
