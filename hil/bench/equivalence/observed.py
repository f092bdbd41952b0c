"""What the model and the gateware each did, as the same named streams of (cycle, value)."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hil.bench.equivalence.clocked import Action, ClockedModel
from hil.bench.equivalence.scenario import handover_cycles
from hil.bench.equivalence.script import Script
from hil.fixed import Hardware
from hil.fixed.model.pins import DacPins, NcoPulses, bypassed_edges_ps
from rtl.core.config import OUTPUT_CYCLES, REFERENCE_PINS, CoreConfig
from rtl.core.dac import DAC_PINS
from rtl.core.datapath import Datapath
from rtl.host.registers import Control, Status
from rtl.simulation.engines import Engine
from rtl.simulation.harness import OUTPUTS
from rtl.simulation.host import STROBE_LEAD_CYCLES, Access, Reset, WordAccess, pulses
from rtl.simulation.waves import Integers, Wave
from rtl.words import LIMB_BITS, LIMBS

Streams = dict[str, list[Integers]]
"""For each name, arrays of two rows: cycles and values."""
Pulses = list[tuple[Integers, Integers]]
"""For each reference, its edges and the widths of its pulses."""

OUTPUT_STREAMS = ("output_edge", "output_fall")
_NO_ANSWER = -1


def pin_streams(config: CoreConfig) -> tuple[str, ...]:
    """The streams that are changes of a pin."""
    steering = config.oscillator.steering
    return (*OUTPUT_STREAMS, "locked", *(DAC_PINS[steering.drive] if steering else ()))


def _add(streams: Streams, name: str, cycles: ArrayLike, values: ArrayLike) -> None:
    streams[name].append(np.array([cycles, values], np.int64))


class Unspecified(NamedTuple):
    """A span of cycles in which the model does not say what some pins do."""

    names: tuple[str, ...]
    start: int
    stop: int


class ModelSide:
    """With `after_reset`, cycle 0 follows a reset of unknown length, through which the NCO has run on."""

    def __init__(self, hardware: Hardware, script: Script, references: Pulses, *, after_reset: bool) -> None:
        self._model, self._config, self._references = ClockedModel(hardware), hardware.config, references
        self._datapath, self._actions = script.datapath, list(reversed(script.actions))
        self._updates = np.empty(0, np.int64)  # those that a change of `locked` may yet belong to
        self.unspecified: list[Unspecified] = []
        self._begin(0, phase_known=not after_reset)

    def _begin(self, reset_cycle: int, *, phase_known: bool) -> None:
        config, origin = self._config, self._model.origin
        self._dac = DacPins(config) if config.oscillator.steering else None
        self._levels = {"dac_cs_n": 1}
        self._nco, self._status = NcoPulses(config), self._model.status.value
        self._aligned_at = origin if phase_known or config.lock.mute else None
        # The output's pipeline fills in the first clocks, which makes an edge that is not the NCO's.
        self.unspecified.append(Unspecified(OUTPUT_STREAMS, reset_cycle, origin + OUTPUT_CYCLES + 1))
        self.unspecified.append(Unspecified(pin_streams(config), reset_cycle, origin + 1))

    def run(self, until_cycle: int) -> Streams:
        streams: Streams = defaultdict(list)
        self._updates = self._updates[-2:]
        while self._actions and self._actions[-1].cycle < until_cycle:
            action = self._actions.pop()
            self._advance(action.cycle - STROBE_LEAD_CYCLES, streams)
            self._perform(action, streams)
        self._advance(until_cycle - STROBE_LEAD_CYCLES, streams)
        return streams

    def update_at(self, cycles: Integers) -> Integers:
        """For each cycle, the end of the update that is under way. If there is none, the cycle itself."""
        ends = np.append(self._updates, 1 << 62)
        ends = ends[np.searchsorted(ends, cycles - self._datapath.trace_cycles)]
        return np.where(cycles > ends - self._datapath.latency_cycles, ends, cycles)

    def _perform(self, action: Action, streams: Streams) -> None:
        bypassed, value = self._bypassed, self._model.perform(action)
        if isinstance(action, Reset):
            self._begin(action.cycle - STROBE_LEAD_CYCLES, phase_known=False)
        elif isinstance(action, Access):
            _add(streams, "register", [action.cycle], [value])
            if self._bypassed != bypassed and not self._aligned(action.cycle):  # It waits on the NCO's phase.
                stop = action.cycle + self._datapath.busy_cycles + handover_cycles(self._config)
                self.unspecified.append(Unspecified(OUTPUT_STREAMS, action.cycle - STROBE_LEAD_CYCLES, stop))
        elif action.value is None:
            _add(streams, action.name, [action.cycle], [value])

    @property
    def _bypassed(self) -> bool:
        return bool(self._model.word("control") & Control.BYPASS)

    def _advance(self, until: int, streams: Streams) -> None:
        model, start = self._model, self._model.cycle
        if until <= start:
            return
        given = [edges[slice(*np.searchsorted(edges, [start, until]))] for edges, _ in self._references]
        trace = model.advance(given, until)
        ends, status = model.origin + trace.cycle, np.append(self._status, trace.status)
        self._status, self._updates = status[-1], np.append(self._updates, ends)
        words = {"phase_error": trace.phase_error, "tuning_word": trace.tuning_word, "status": trace.status}
        words |= {f"state{index}": column for index, column in enumerate(trace.states.T)}
        for name, values in words.items():
            _add(streams, name, ends, values)
        locked = status & Status.LOCKED.value
        _add(streams, "locked", ends[np.diff(locked) != 0], locked[1:][np.diff(locked) != 0])
        for name, levels in (self._dac.run(trace, until - model.origin) if self._dac else {}).items():
            changes = np.flatnonzero(np.diff(levels, prepend=self._levels.get(name, 0)))
            _add(streams, name, start + changes, levels[changes])
            self._levels[name] = levels[-1]

        # The NCO has jumped into alignment by the second update in a row that follows a reference.
        following = status & Status.NO_REFERENCE.value == 0
        if self._aligned_at is None and len(aligned := ends[following[1:] & following[:-1]]):
            self._aligned_at = int(aligned[0])
        if not self._bypassed and not self._aligned(start):
            self.unspecified.append(Unspecified(OUTPUT_STREAMS, start, min(until, self._aligned_at or until)))
        # A scenario keeps its pulses one clock long near a bypass, as the model takes them to be.
        passed = model.cycles_of(bypassed_edges_ps(trace))
        for name, own, width in zip(OUTPUT_STREAMS, self._nco.run(trace), (0, 1), strict=True):
            cycles = np.union1d(model.cycles_of(own), passed + width)
            _add(streams, name, cycles, cycles)

    def _aligned(self, cycle: int) -> bool:
        return self._aligned_at is not None and self._aligned_at <= cycle


class GatewareSide:
    def __init__(self, hardware: Hardware, script: Script, references: Pulses, engine: Engine) -> None:
        host = script.host
        self._engine, self._host, self._cycle = engine, host, 0
        self._datapath, self._pins = Datapath.of(hardware.config), pin_streams(hardware.config)
        toggles = [pulses(name, *train) for name, train in zip(REFERENCE_PINS, references, strict=False)]
        self._asked: list[Access | WordAccess] = []  # the last first
        for action in reversed(script.actions):
            if isinstance(action, Access):
                toggles.append(host.toggles(action))
                self._asked.append(action)
            elif isinstance(action, WordAccess):
                toggles.append(action.toggles(self._datapath))
                self._asked += [action] * (action.value is None)
            else:
                toggles.append(action.toggles())
        self._inputs = Wave.of_toggles([*toggles, *script.toggles])
        self._answer_spans = np.ravel(
            [(a.cycle, host.end(a)) for a in script.actions if isinstance(a, Access)]
        )
        self._limbs = np.array([*self._datapath.traced.values()], dtype="<i8").view("<u2").astype(np.int64)
        self._recent = Wave(np.array([-1]), np.array([0]))  # as far back as an unanswered access

    def run(self, until_cycle: int) -> Streams:
        new = self._engine.run(self._inputs.between(self._cycle, until_cycle), until_cycle)
        recent = Wave(np.append(self._recent.cycles, new.cycles), np.append(self._recent.values, new.values))
        streams: Streams = defaultdict(list)

        def changes(name: str) -> Integers:
            return np.diff(recent.field(OUTPUTS, name)[-len(new.cycles) - 1 :])

        for name, change in zip(OUTPUT_STREAMS, (1, -1), strict=True):
            cycles = new.cycles[changes("clock_out") == change]
            _add(streams, name, cycles, cycles)
        for name in self._pins[len(OUTPUT_STREAMS) :]:
            changed = changes(name) != 0
            _add(streams, name, new.cycles[changed], new.field(OUTPUTS, name)[changed])
        ends = changes("busy") == -1
        effective = new.cycles[ends] - self._datapath.trace_cycles
        for name, values in self._words(new, new.cycles[ends]):
            _add(streams, name, effective, values)
        status = new.field(OUTPUTS, "status") & ~Status.LOCKED.value | new.field(OUTPUTS, "locked")
        _add(streams, "status", effective, status[ends])

        answering = new.cycles[changes(self._host.answer_field) == 1]
        unasked = answering[np.searchsorted(self._answer_spans, answering, side="right") % 2 == 0]
        _add(streams, "unasked_answer", unasked, np.ones_like(unasked))
        while self._asked and self._end(self._asked[-1]) <= until_cycle:
            asked = self._asked.pop()
            if isinstance(asked, WordAccess):
                _add(streams, asked.name, [asked.cycle], [asked.answer(recent)])
            else:
                answer = self._host.answer(asked, recent)
                _add(streams, "register", [asked.cycle], [_NO_ANSWER if answer is None else answer])
        keep = max(int(np.searchsorted(recent.cycles, until_cycle - self._host.trail_cycles)) - 1, 0)
        self._recent, self._cycle = Wave(recent.cycles[keep:], recent.values[keep:]), until_cycle
        return streams

    def _end(self, asked: Access | WordAccess) -> int:
        return self._host.end(asked) if isinstance(asked, Access) else asked.cycle + LIMBS + 1

    @property
    def settled_cycle(self) -> int:
        """Both sides have reported all that happened before this cycle."""
        settled = self._cycle - self._datapath.trace_cycles - STROBE_LEAD_CYCLES - 1
        return min(self._asked[-1].cycle, settled) if self._asked else settled

    def _words(self, outputs: Wave, cycles: Integers) -> Iterator[tuple[str, Integers]]:
        """Each traced word as it stood at these cycles."""
        stored = outputs.field(OUTPUTS, "stored") == 1
        when, limb = outputs.cycles[stored], outputs.field(OUTPUTS, "stored_limb")[stored]
        data = outputs.field(OUTPUTS, "stored_data")[stored]
        for place, name in enumerate(self._datapath.traced):
            word = np.zeros(len(cycles), np.int64)
            for index in range(LIMBS * place, LIMBS * (place + 1)):
                history = np.append(self._limbs[index], data[limb == index])
                word |= history[np.searchsorted(when[limb == index], cycles)] << LIMB_BITS * (index % LIMBS)
                self._limbs[index] = history[-1]
            yield name, word
