"""What the model and the gateware each did, as the same named streams of (cycle, value)."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from hil.bench.equivalence.scenario import Scenario
from hil.common.units import PS_PER_S
from hil.fixed import Hardware, Model
from rtl.core.config import OUTPUT_CYCLES, REFERENCE_PINS
from rtl.core.datapath import Datapath
from rtl.host.registers import Status
from rtl.simulation.engines import Engine
from rtl.simulation.harness import OUTPUTS
from rtl.simulation.host import STROBE_LEAD_CYCLES, BusHost, UartHost, pulses
from rtl.simulation.waves import Integers, Wave
from rtl.words import LIMB_BITS, LIMBS

Streams = dict[str, list[Integers]]
"""For each name, arrays of two rows: cycles and values."""

_NO_ANSWER = -1


class ModelSide:
    def __init__(self, hardware: Hardware, scenario: Scenario) -> None:
        self._model = Model(hardware, keep_states=True, steers=False)
        self._period_ps = float(PS_PER_S / hardware.config.system_hz)
        self._edges_ps = [np.rint(edges * self._period_ps).astype(np.int64) for edges in scenario.edges]
        self._accesses = list(reversed(scenario.accesses))

    def run(self, until_cycle: int) -> Streams:
        streams: Streams = defaultdict(list)
        while self._accesses and self._accesses[-1].cycle < until_cycle:
            access = self._accesses.pop()
            self._advance(access.cycle - STROBE_LEAD_CYCLES, streams)
            if access.value is None:
                streams["register"].append(np.array([[access.cycle], [self._model.read(access.address)]]))
            else:
                self._model.write(access.address, access.value)
        self._advance(until_cycle - STROBE_LEAD_CYCLES, streams)
        return streams

    def _advance(self, cycle: int, streams: Streams) -> None:
        start_ps, until_ps = self._model.now_ps, round(cycle * self._period_ps)
        edges_ps = [edges[slice(*np.searchsorted(edges, [start_ps, until_ps]))] for edges in self._edges_ps]
        trace = self._model.run(edges_ps, until_ps)
        words = {"phase_error": trace.phase_error, "tuning_word": trace.tuning_word, "status": trace.status}
        words |= {f"state{index}": column for index, column in enumerate(trace.states.T)}
        for name, values in words.items():
            streams[name].append(np.array([trace.cycle, values]))
        rises = np.rint(trace.output_edges_ps() / self._period_ps - 0.5).astype(np.int64)
        streams["output_edge"].append(np.array([rises, rises]))


class GatewareSide:
    def __init__(
        self, hardware: Hardware, scenario: Scenario, engine: Engine, host: BusHost | UartHost
    ) -> None:
        self._engine, self._host, self._cycle = engine, host, 0
        references = map(pulses, REFERENCE_PINS, scenario.edges)
        self._inputs = Wave.of_toggles([*references, *map(host.toggles, scenario.accesses)])
        self._reads = [access for access in reversed(scenario.accesses) if access.value is None]
        self._datapath = Datapath.of(hardware.config)
        self._limbs = np.array([*self._datapath.traced.values()], dtype="<i8").view("<u2").astype(np.int64)
        self._recent = Wave(np.array([-1]), np.array([0]))  # as far back as an unanswered read

    def run(self, until_cycle: int) -> Streams:
        new = self._engine.run(self._inputs.between(self._cycle, until_cycle), until_cycle)
        recent = Wave(np.append(self._recent.cycles, new.cycles), np.append(self._recent.values, new.values))
        streams: Streams = defaultdict(list)

        def changes(name: str) -> Integers:
            return np.diff(recent.field(OUTPUTS, name)[-len(new.cycles) - 1 :])

        rises = new.cycles[(changes("clock_out") == 1) & (new.cycles > OUTPUT_CYCLES)]  # not that of power-up
        streams["output_edge"].append(np.array([rises, rises]))
        ends = changes("busy") == -1
        effective = new.cycles[ends] - self._datapath.trace_cycles
        for name, values in self._words(new, new.cycles[ends]):
            streams[name].append(np.array([effective, values]))
        status = new.field(OUTPUTS, "status") & ~Status.LOCKED.value | new.field(OUTPUTS, "locked")
        streams["status"].append(np.array([effective, status[ends]]))

        while self._reads and self._reads[-1].cycle + self._host.trail_cycles <= until_cycle:
            access = self._reads.pop()
            answer = self._host.answer(access, recent)
            streams["register"].append(np.array([[access.cycle], [_NO_ANSWER if answer is None else answer]]))
        first_needed = int(np.searchsorted(recent.cycles, until_cycle - self._host.trail_cycles))
        keep = min(first_needed, len(recent.cycles) - 1)
        self._recent, self._cycle = Wave(recent.cycles[keep:], recent.values[keep:]), until_cycle
        return streams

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
