"""Runs the gateware and the model on the same scenario, and compares all that they do."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hil.bench.equivalence import scenario
from hil.bench.equivalence.goals import Goal, goals_of, states_of
from hil.bench.equivalence.observed import GatewareSide, ModelSide, Streams, Unspecified, pin_streams
from hil.bench.equivalence.script import Script
from hil.bench.equivalence.shorten import shorten
from hil.fixed import Design, DesignError, Hardware
from rtl.core.config import SLIP_LIMIT, CoreConfig
from rtl.host.registers import LockState, Status
from rtl.simulation.engines import Engine, EngineKind, find_engine, open_engine
from rtl.simulation.host import BusHost, UartHost
from rtl.simulation.waves import Integers

USUAL_CYCLES = {"amaranth": 30_000, "cxxrtl": 100_000_000, "netlist": 1_000_000, "bitstream": 3_000_000}
USUAL_UPDATES = 200
MOST_CYCLES = 1_000_000_000
_CHUNKS = 200  # for progress, and to stop soon after a mismatch
_LEAST_CHUNK_CYCLES = 500


@dataclass(frozen=True)
class Mismatch:
    """A difference between the gateware and the model.

    Attributes
    ----------
    run
        `"own"` for the design as it is, `"short"` for its shortened copy, or `"uart"` for that copy behind
        its serial port.
    cycle
        The system clock, counted from that run's power-up.
    word
        What differs, such as `"tuning_word"`, `"state0"`, `"output_edge"`, `"dac_mosi"` or `"register"`.
    model, gateware
        The value on each side, or None where that side did nothing in this cycle.
    """

    run: str
    cycle: int
    word: str
    model: int | None
    gateware: int | None

    def __str__(self) -> str:
        model, gateware = (
            "nothing" if value is None else str(value) for value in (self.model, self.gateware)
        )
        return (
            f"{self.word} in cycle {self.cycle} of the {self.run} run: "
            f"the model has {model}, the gateware {gateware}"
        )


@dataclass(frozen=True)
class Verification:
    """The result of `verify`.

    Attributes
    ----------
    engine
        The simulator that ran the gateware.
    cycles, updates
        How many system clocks were simulated, and how many updates they held.
    mismatches
        How many values differed before the check stopped. 0 is a pass.
    first_mismatch
        The earliest of them, or None.
    compared
        How many values of each word were compared.
    covered
        How many updates were made in each state and condition.
    directed
        The exact values and rare events that were brought about, each in every one of its cases.
    not_covered
        What the design has, but this run did not compare or did not bring about.
    replaced
        The parts of a bitstream that were not simulated from its bits, and what stood in for them.
    """

    engine: str
    cycles: int
    updates: int
    mismatches: int
    first_mismatch: Mismatch | None
    compared: Mapping[str, int]
    covered: Mapping[str, int]
    directed: tuple[str, ...] = ()
    not_covered: tuple[str, ...] = ()
    replaced: tuple[str, ...] = ()

    @property
    def summary(self) -> str:
        """The outcome in one sentence. After a pass, more say what was replaced and what was not covered."""
        extent = f"{self.updates:,} updates and {self.cycles:,} simulated clocks ({self.engine} engine)"
        if self.first_mismatch:
            return f"The gateware differs from the model, first at {self.first_mismatch}."
        lists = {"Replaced": self.replaced, "Not covered": self.not_covered}
        remarks = (f" {heading}: {'; '.join(items)}." for heading, items in lists.items() if items)
        return f"The gateware equals the model in {extent}: 0 mismatches." + "".join(remarks)


def verify(
    design: Design,
    *,
    engine: str = "amaranth",
    cycles: float | None = None,
    seed: int = 0,
    vcd: Path | None = None,
    gateware: CoreConfig | None = None,
    progress: Callable[[int, int], None] | None = None,
    bitstream: Path | None = None,
) -> Verification:
    """Run the gateware and the model on the same seeded scenario, until they first differ.

    Half the clocks run the design as it is. The rest run a copy whose waits are cut short, which goes on
    until it has played every episode of the scenario. A bitstream is only ever the design as it is.

    Parameters
    ----------
    design
        The design to check.
    engine
        `"amaranth"` needs no other tools. `"cxxrtl"` compiles the core, and `"netlist"` the synthesised iCE40
        netlist; both need Yosys and a C++ compiler. `"bitstream"` builds for the iCEBreaker and decompiles
        the result, for which it also needs nextpnr and IceStorm's `icebox_vlog`.
    cycles
        The least number of system clocks, up to 1e9. By default 30,000, 1e8, 1e6 and 3e6 for the four
        engines, and then the shortened copy also goes on until there have been 200 updates.
    seed
        Fixes the scenario.
    vcd
        A file for the waveform of the last run, which is the one with the mismatch if there is one.
    gateware
        A configuration to build in place of the design's own, to see that a fault would be found.
    progress
        Called now and then with the clocks done and the total.
    bitstream
        For the `"bitstream"` engine, a file to check in place of a fresh build. It must be for the
        iCEBreaker, with the default pins.

    Returns
    -------
    Verification
        What was compared, what was not, and the first mismatch.

    Raises
    ------
    hil.fixed.DesignError
        If the design has no `[clock]` table, or `cycles` is out of range.
    rtl.GatewareError
        If the engine is unknown, its tools are missing, or the bitstream cannot be built or read.
    """
    kind, updates = find_engine(engine), USUAL_UPDATES if cycles is None else 0
    cycles = USUAL_CYCLES[engine] if cycles is None else cycles
    if not 0 <= cycles <= MOST_CYCLES:
        raise DesignError(
            f"One run can take from 0 to {MOST_CYCLES:,} cycles. For more, repeat it with other seeds."
        )
    modelled = design.hardware
    built = replace(modelled, config=gateware or modelled.config)
    runs = _plan(kind, modelled, built, cycles=math.ceil(cycles), updates=updates, seed=seed)
    tally, total = _Tally(modelled.config, probes=kind.probes), sum(run.script.now for run in runs)
    for run in runs:
        uart = isinstance(run.script.host, UartHost)
        with open_engine(engine, run.built.config, uart=uart, vcd=vcd, bitstream=bitstream) as simulator:
            for done in tally.follow(run, simulator, after_reset=kind.on_board):
                if progress:
                    progress(done, total)
        if tally.first:
            break
    return Verification(
        engine, tally.cycles, tally.updates, tally.mismatches, tally.first, dict(+tally.compared),
        dict(+tally.covered), tally.directed(), tuple(tally.not_covered()), simulator.replaced,
    )  # fmt: skip


@dataclass(frozen=True)
class _Run:
    name: str
    modelled: Hardware
    built: Hardware
    script: Script


def _plan(
    kind: EngineKind, modelled: Hardware, built: Hardware, *, cycles: int, updates: int, seed: int
) -> list[_Run]:
    """The runs, with the longest last."""
    host = BusHost if kind.probes else UartHost
    own_cycles = max(cycles if kind.on_board else (cycles + 1) // 2, 4 * modelled.latency_cycles)
    script = scenario.from_power_up(modelled, host(built.config), cycles=own_cycles, seed=seed)
    runs = [_Run("own", modelled, built, script)]
    if kind.on_board:
        return runs
    modelled, built = (shorten(hardware, keep_window=kind.probes) for hardware in (modelled, built))
    # The other engines either have the UART throughout, or would need another compilation for it.
    if kind.probes and not kind.compiled:
        script = scenario.frames_only(modelled, UartHost(built.config), seed=seed)
        runs.append(_Run("uart", modelled, built, script))
    # The last update of each run may end too late to be compared.
    updates -= sum(max(run.script.updates - 1, 0) for run in runs)
    script = scenario.every_episode(
        modelled, host(built.config), cycles=cycles // 2, updates=updates, seed=seed
    )
    return [*runs, _Run("short", modelled, built, script)]


class _Tally:
    """Compares the two sides of each run, and keeps count of what that has shown."""

    def __init__(self, config: CoreConfig, *, probes: bool) -> None:
        self._config, self._pins = config, pin_streams(config)
        self._only = None if probes else (*self._pins, "register", "unasked_answer")
        self.cycles = self.updates = self.mismatches = self._unspecified_edges = 0
        self.first: Mismatch | None = None
        self.compared: Counter[str] = Counter()
        self.covered: Counter[str] = Counter()
        self._covered_as_designed: set[str] = set()
        self._cases: dict[Goal, set[Hashable]] = defaultdict(set)

    def follow(self, run: _Run, simulator: Engine, *, after_reset: bool) -> Iterator[int]:
        """Take a run to its end or its first mismatch, and yield the clocks done in all runs so far."""
        script, start, references = run.script, self.cycles, run.script.pulses()
        model_side = ModelSide(run.modelled, script, references, after_reset=after_reset)
        gateware_side = GatewareSide(run.built, script, references, simulator)
        self._run = run.name
        self._waiting: tuple[dict[str, Integers], ...] = ({}, {})
        chunks = min(script.now // _LEAST_CHUNK_CYCLES + 1, _CHUNKS)
        for cycle in np.linspace(0, script.now, chunks + 1)[1:].astype(int).tolist():
            model, gateware = model_side.run(cycle), gateware_side.run(cycle)
            for changes in gateware["locked"]:  # The model does not say when in an update the pin moves.
                changes[0] = model_side.update_at(changes[0])
            settled = gateware_side.settled_cycle
            self._add(model, gateware, model_side.unspecified, settled)
            model_side.unspecified = [span for span in model_side.unspecified if span.stop > settled]
            self.cycles = start + cycle
            yield self.cycles
            if self.first:
                break
        if run.name == "own":
            self._covered_as_designed = set(+self.covered)
        shortened = (Goal.WINDOW_END, Goal.WHOLE_WINDOW) * (
            run.modelled.config.holdover != self._config.holdover
        )
        for cycle, goal, case in script.reached:
            if cycle <= settled and goal not in shortened:
                self._cases[goal].add(case)

    def directed(self) -> tuple[str, ...]:
        return tuple(goal.text for goal in goals_of(self._config) if len(self._cases[goal]) >= goal.cases)

    def not_covered(self) -> Iterator[str]:
        states = states_of(self._config)
        if not self.compared["status"]:
            yield "the words inside the core, except as pins and registers show them"
        if unseen := [name for name in (*self._pins, "register") if not self.compared[name]]:
            yield f"any {' or '.join(unseen)} event"
        if self._unspecified_edges:
            yield f"output edges between a reset and alignment ({self._unspecified_edges:,})"
        if missed := [name for name in states if not self.covered[name]]:
            yield f"updates that are {' or '.join(missed)}"
        if copied := [
            name for name in states if self.covered[name] and name not in self._covered_as_designed
        ]:
            yield f"at the design's own rates and waits, updates that are {' or '.join(copied)}"
        directed = self.directed()
        yield from (goal.text for goal in goals_of(self._config) if goal.text not in directed)

    def _add(self, model: Streams, gateware: Streams, unspecified: list[Unspecified], settled: int) -> None:
        """Compare what both sides did before the cycle `settled`, and keep the rest for later."""
        found = []
        for name in dict.fromkeys([*model, *gateware, *self._waiting[0]]):
            pair = []
            for streams, waiting in zip((model, gateware), self._waiting, strict=True):
                rows = np.hstack([waiting.get(name, np.empty((2, 0), np.int64)), *streams.get(name, [])])
                ready, waiting[name] = np.hsplit(rows, [np.searchsorted(rows[0], settled)])
                specified = np.ones(ready.shape[1], bool)
                for span in unspecified:
                    if name in span.names:
                        specified[slice(*np.searchsorted(ready[0], [span.start, span.stop]))] = False
                pair.append(ready[:, specified])
                if name == "output_edge" and streams is model:
                    self._unspecified_edges += int(np.count_nonzero(~specified))
            self._note_coverage(name, pair[0][1])
            if not self._only or name in self._only:
                found += self._compare(name, *pair)
        self.mismatches += len(found)
        self.first = min(found, key=lambda mismatch: mismatch.cycle, default=None)

    def _compare(self, name: str, model: Integers, gateware: Integers) -> list[Mismatch]:
        self.compared[name] += model.shape[1]
        if np.array_equal(model, gateware):
            return []
        ours, theirs = (dict(zip(*rows.tolist(), strict=True)) for rows in (model, gateware))
        differing = {cycle for cycle in ours | theirs if ours.get(cycle) != theirs.get(cycle)}
        differing |= set(gateware[0, 1:][np.diff(gateware[0]) == 0].tolist())  # `locked` moved twice
        return [Mismatch(self._run, cycle, name, ours.get(cycle), theirs.get(cycle)) for cycle in differing]

    def _note_coverage(self, name: str, values: Integers) -> None:
        if name == "phase_error":
            self.covered["wrap-around"] += int(np.count_nonzero(np.abs(values) > SLIP_LIMIT))
        if name == "status":
            self.updates += len(values)
            for status, count in Counter(values.tolist()).items():
                self.covered[LockState.of(status).value] += count
                for flag in (Status.NO_REFERENCE, Status.SATURATED, Status.FAST_LOCK, Status.SECOND_SELECTED):
                    self.covered[str(flag.name).lower().replace("_", "-")] += count * bool(status & flag)
