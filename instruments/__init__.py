"""Drivers for time-interval counters, function generators and the board's register link.

For example::

    with open_generator("33500b", address) as generator, open_counter("53230a", other) as counter:
        generator.reset()
        for channel in (1, 2):
            generator.set_square(channel, 8000)
            generator.set_output(channel, True)
        generator.modulate(1, frequency_hz=10, amplitude_s=1e-6)
        counter.start(8000)
        intervals_s = counter.read(80_000)

`instruments.emulators` has an emulator for each. No driver has been run on real hardware.
"""

from instruments.counters.base import Capabilities, Counter, CounterSetup
from instruments.counters.polled import PolledCounter
from instruments.errors import InstrumentError, NoReferenceError, ReplayError
from instruments.generators.base import Generator, GeneratorLimits, Modulation, ModulationKind, Square
from instruments.link import RegisterLink
from instruments.port import SerialSettings
from instruments.registry import (
    COUNTERS,
    GENERATORS,
    counter_class,
    generator_class,
    open_counter,
    open_generator,
)
from instruments.traffic import record_traffic, replay_traffic

__all__ = [
    "COUNTERS", "GENERATORS", "Capabilities", "Counter", "CounterSetup", "Generator",
    "GeneratorLimits", "InstrumentError", "Modulation", "ModulationKind", "NoReferenceError", "PolledCounter",
    "RegisterLink", "ReplayError", "SerialSettings", "Square", "counter_class", "generator_class",
    "open_counter", "open_generator", "record_traffic", "replay_traffic",
]  # fmt: skip
