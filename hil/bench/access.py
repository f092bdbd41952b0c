"""Opens a bench's instruments as its file describes them."""

import math

import numpy as np

from hil.bench.benchfile import Bench, GeneratorTable
from instruments import Counter, Generator

REFERENCE, START = 1, 2  # the generator's channels
LATENCY_S = 0.05
"""How long a reading may be on its way, unseen by the host, as a command goes to another instrument."""
_GUARD_SLOTS = 2  # the reading in progress, and one for the command to take effect


def open_counter(bench: Bench) -> Counter:
    return bench.counter_class(bench.counter.resource, timeout_s=bench.counter.timeout_s)


def open_generator(table: GeneratorTable) -> Generator:
    return table.driver(table.resource, timeout_s=table.timeout_s)


def start_counter(counter: Counter, bench: Bench, rate_hz: float, *, patience_s: float = 0.0) -> None:
    table = bench.counter
    counter.start(
        rate_hz,
        level_v=bench.level_v,
        impedance_ohm=table.impedance_ohm,
        external_reference=table.external_reference,
        patience_s=max(table.patience_s, patience_s),
    )


def rate_as_found(bench: Bench) -> float | None:
    """The start signal's rate on a bench that is left as it is, if anything says."""
    if not bench.generator:
        return bench.counter.rate_hz
    with open_generator(bench.generator) as generator:
        return generator.frequency(START)


def guard_slots(rate_hz: float) -> int:
    """How many slots, beyond those pending, may still be from before the last command."""
    return _GUARD_SLOTS + math.floor(LATENCY_S * rate_hz)


def middle_interval_s(counter: Counter) -> float:
    """The middle one of the next few readings."""
    counter.skip()
    counter.read(guard_slots(counter.setup.rate_hz))
    readings_s = np.empty(0)
    while len(readings_s) < 3:  # the counter ends this with an error if none comes
        block = counter.read(3)
        readings_s = np.append(readings_s, block[~np.isnan(block)])
    return float(np.sort(readings_s)[len(readings_s) // 2])
