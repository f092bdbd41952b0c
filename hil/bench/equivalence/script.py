"""A record of what a test bench does to the core, written with the model running alongside.

The model lets an episode wait for a state, find the pauses between updates, and see the next update coming.
"""

import math
import random
from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from hil.bench.equivalence.clocked import Action, ClockedModel
from hil.bench.equivalence.goals import Goal
from hil.bench.equivalence.shorten import preload_cycles
from hil.common.arrays import Floats
from hil.fixed import Hardware
from rtl.core.config import REFERENCE_PINS
from rtl.core.datapath import Datapath
from rtl.host.registers import REGISTERS, Control
from rtl.simulation.harness import INPUTS
from rtl.simulation.host import (
    IDLE_ACCESS_CYCLES,
    RESET_CYCLES,
    STROBE_LEAD_CYCLES,
    Access,
    BusHost,
    Reset,
    Toggles,
    UartHost,
    WordAccess,
)
from rtl.simulation.waves import Integers, bit
from rtl.words import LIMBS, limb_of, wrap

_JITTER_CYCLES = 1.5
_HIGH_AFTER_RESET_CYCLES = 10  # This ends before the first edge, which comes 20 to 60 clocks after a reset.


class OutOfClocksError(Exception):
    """The script has reached its length, wherever in an episode that is."""


@dataclass
class ReferenceTrain:
    """A reference whose edges are due at `anchor` and then `period` clocks apart. Episodes change it."""

    anchor: float
    period: float
    jitter: Floats
    """The displacements of its edges, which repeat."""
    silent_until: float = 0
    glitches: list[int] = field(default_factory=list)
    played: list[Integers] = field(default_factory=list)
    last: int = -2

    def between(self, start: int, stop: int) -> Integers:
        first = max(math.floor((start - 2 - self.anchor) / self.period), 0)
        index = np.arange(first, max(math.ceil((stop + 2 - self.anchor) / self.period), first))
        due = self.anchor + self.period * index + self.jitter[index % len(self.jitter)]
        edges = np.union1d(np.rint(due[due >= self.silent_until]), self.glitches).astype(np.int64)
        edges = edges[(start <= edges) & (edges < stop)]
        return edges[np.diff(edges, prepend=self.last) >= 2]  # Closer pulses would merge on the pin.

    def play(self, start: int, stop: int) -> Integers:
        if len(edges := self.between(start, stop)):
            self.played.append(edges)
            self.last = int(edges[-1])
        self.glitches = [cycle for cycle in self.glitches if cycle >= stop]
        return edges

    def retune(self, period: float, cycle: int) -> None:
        """Change the period, from the last edge that was due before this cycle."""
        self.anchor += self.period * max((cycle - self.anchor) // self.period, 0)
        self.period = period


class Script:
    """Reference edges, actions and other changes of the harness's inputs, from power-up to `now`."""

    def __init__(self, hardware: Hardware, host: BusHost | UartHost, *, seed: int) -> None:
        self.config = config = hardware.config
        self.host, self.random, self.model = host, random.Random(seed), ClockedModel(hardware)
        self.datapath, self._generator = Datapath.of(config), np.random.default_rng(abs(seed))
        self.period = float(config.system_hz / hardware.reference_hz)
        self.compare = self.period * config.inputs.divider
        offset = min(hardware.frequency_limit / 8, 0.3 / self.compare) * self.random.uniform(-1, 1)
        self.usual_period = self.period * (1 + offset)
        jitter = min(config.inputs.early_cycles / 4, _JITTER_CYCLES)
        self.references = [
            ReferenceTrain(
                self.random.uniform(20, 60), self.usual_period, self._generator.uniform(-jitter, jitter, 997)
            )
            for _ in range(config.inputs.count)
        ]
        self.uses_pauses = isinstance(host, BusHost) and (
            self.compare - self.datapath.busy_cycles >= preload_cycles(config)
        )
        """Whether actions go in the pauses between updates. Only then can words be preloaded."""
        self.now, self.end, self.updates = STROBE_LEAD_CYCLES, math.inf, 0
        self.least_updates = 0
        """Until there have been so many, `end` is put off."""
        self.actions: list[Action] = []
        self.toggles: list[Toggles] = []
        self.narrow: list[tuple[float, float]] = []
        """The spans in which each pulse lasts one clock. Elsewhere their widths are random."""
        self.reached: list[tuple[int, Goal, Hashable]] = []

    def reach(self, goal: Goal, case: Hashable = None, *, confirmed: object = True) -> None:
        """Note a case of a goal, if the model confirms that it came about."""
        if confirmed:
            self.reached.append((self.now, goal, case))

    def pulses(self) -> list[tuple[Integers, Integers]]:
        """For each reference, the clocks that first see its edges, and the width of each pulse."""
        resets = [action.cycle for action in self.actions if isinstance(action, Reset)]
        found = []
        for reference in self.references:
            edges = np.concatenate([np.empty(0, np.int64), *reference.played])
            stops = np.union1d(edges, [*resets, 1 << 62])
            room = stops[np.searchsorted(stops, edges, side="right")] - edges - 1
            widths = self._generator.integers(1, max(int(self.period) // 2, 2), len(edges))
            for span in self.narrow:
                widths[slice(*np.searchsorted(edges, span))] = 1
            found.append((edges, np.minimum(widths, room)))
        return found

    # Time.

    def advance(self, cycle: float) -> None:
        self.now = int(max(self.now, min(cycle, self.end)))
        if (until := self.now - STROBE_LEAD_CYCLES) > self.model.cycle:
            edges = [reference.play(self.model.cycle, until) for reference in self.references]
            self.updates += len(self.model.advance(edges, until))
        if self.now >= self.end:
            if self.updates >= self.least_updates:
                raise OutOfClocksError
            self.end += round(self.compare)
            self.advance(cycle)

    def wait(self, updates: float) -> None:
        self.advance(self.now + round(updates * self.compare))

    def wait_for(self, flag: str, most_updates: int) -> None:
        """Wait until one of the model's flags is set, if that happens in so many updates."""
        step = most_updates // 64 + 1
        for _ in range(0, most_updates, step):
            if self.model.word(flag):
                return
            self.wait(step)

    def next_update(self, **words: int) -> ClockedModel:
        """A copy of the model after the next update, as that would be with these words preloaded."""
        ahead, busy = self.model.fork(), self.datapath.busy_cycles
        for name, value in words.items():
            ahead.perform(WordAccess(self.now, name, value))
        while not self._starts_update(ahead, ahead.cycle + int(max(busy, self.compare // 4))):
            pass
        return ahead

    def finish_update(self) -> None:
        """Go to the pause after the next update."""
        self.advance(self._free_at(self.next_update()))

    def find_pause(self, cycles: int) -> None:
        """Go on until no update will be under way for so many clocks."""
        while True:
            if self.now < self._free_at(self.model):
                self.advance(self._free_at(self.model))
            elif self._starts_update(self.model.fork(), self.now + cycles):
                self.finish_update()
            else:
                return

    def _starts_update(self, ahead: ClockedModel, until: int) -> bool:
        edges = [reference.between(ahead.cycle, until) for reference in self.references]
        return len(ahead.advance(edges, until)) > 0

    def _free_at(self, model: ClockedModel) -> int:
        return model.origin + model.word("free_at") + self.datapath.trace_cycles

    # Actions.

    def act(self, action: Action, end: int) -> None:
        """Take an action that lasts until the cycle `end`."""
        self.advance(action.cycle)
        self.actions.append(action)
        self.model.perform(action)
        self.advance(end)

    def access(self, address: int, value: int | None = None) -> None:
        if self.uses_pauses:
            self.find_pause(IDLE_ACCESS_CYCLES)
            access = Access(self.now, address, value, idle=True)
        else:
            access = Access(self.now + self.host.lead_cycles + self.random.randrange(8, 40), address, value)
        self.act(access, self.host.end(access))

    def write(self, name: str, value: int) -> None:
        for limb, address in enumerate(REGISTERS[name].addresses):
            self.access(address, limb_of(value, limb))

    def read(self, *names: str) -> None:
        for name in names:
            for address in REGISTERS[name].addresses:
                self.access(address)

    def control(self, bits: Control | int = 0) -> None:
        """Give these bits of the control register the opposite of their value at power-up."""
        self.write("control", self.config.power_up_values["control"] ^ int(bits))

    def preload(self, **words: int) -> None:
        """Change words on both sides, all in one pause."""
        self.find_pause(LIMBS * len(words))
        for name, value in words.items():
            self.act(WordAccess(self.now, name, wrap(value)), self.now + LIMBS)

    def inspect(self, *names: str) -> None:
        """Have words compared that the trace leaves out."""
        self.find_pause(LIMBS * len(names) + 1)
        for name in names:
            self.act(WordAccess(self.now, name), self.now + LIMBS)
        self.advance(self.now + 1)

    def hold_references_high(self, start: int, reset_end: int) -> None:
        pins = sum(bit(INPUTS, name) for name in REFERENCE_PINS[: len(self.references)])
        self.toggles.append(([start, reset_end + _HIGH_AFTER_RESET_CYCLES], pins))

    def reset(self, *, high: bool) -> None:
        """Reset the core between updates, and start the references afresh."""
        self.find_pause(RESET_CYCLES)
        start, end = self.now, self.now + RESET_CYCLES
        if high:
            self.hold_references_high(start, end)
        for reference in self.references:
            reference.anchor, reference.glitches = end + self.random.uniform(20, 60), []
        self.act(Reset(start), end + STROBE_LEAD_CYCLES)
