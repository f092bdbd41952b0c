"""Runs the gateware and the model on the same scenario, and compares all that they do."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hil.bench.equivalence.observed import GatewareSide, ModelSide, Streams
from hil.bench.equivalence.scenario import Scenario
from hil.bench.equivalence.shorten import shorten
from hil.fixed import Design, DesignError, Hardware
from rtl.core.config import SLIP_LIMIT, CoreConfig
from rtl.host.registers import LockState, Status
from rtl.simulation.engines import open_engine
from rtl.simulation.host import BusHost, UartHost
from rtl.simulation.waves import Integers

USUAL_CYCLES = {"amaranth": 30_000, "cxxrtl": 100_000_000, "netlist": 1_000_000}
MOST_CYCLES = 1_000_000_000
_CHUNKS = 200  # for progress, and to stop soon after a mismatch
_SEEN_AT_PINS = ("output_edge", "register")


@dataclass(frozen=True)
class Mismatch:
    """A difference between the gateware and the model.

    Attributes
    ----------
    run
        `"own"` for the design as it is, or `"short"` for its shortened copy.
    cycle
        The system clock, counted from that run's power-up.
    word
        What differs, such as `"tuning_word"`, `"state0"`, `"output_edge"` or `"register"`.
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
    """

    engine: str
    cycles: int
    updates: int
    mismatches: int
    first_mismatch: Mismatch | None
    compared: Mapping[str, int]
    covered: Mapping[str, int]

    @property
    def summary(self) -> str:
        """The outcome in one sentence."""
        extent = f"{self.updates:,} updates and {self.cycles:,} simulated clocks ({self.engine} engine)"
        if self.first_mismatch:
            return f"The gateware differs from the model, first at {self.first_mismatch}."
        return f"The gateware equals the model in {extent}: 0 mismatches."


def verify(
    design: Design,
    *,
    engine: str = "amaranth",
    cycles: float | None = None,
    seed: int = 0,
    vcd: Path | None = None,
    gateware: CoreConfig | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Verification:
    """Run the gateware and the model on the same seeded scenario, until they first differ.

    Half the clocks run the design as it is. The rest run a copy whose waits are cut short, which goes on
    until it has visited every state.

    Parameters
    ----------
    design
        The design to check.
    engine
        `"amaranth"` needs no other tools. `"cxxrtl"` compiles the core, and `"netlist"` the synthesised iCE40
        netlist; both need Yosys and a C++ compiler.
    cycles
        The least number of system clocks, up to 1e9. By default 30,000, 1e8 and 1e6 for the three engines.
    seed
        Fixes the scenario.
    vcd
        A file for the waveform of the last run, which is the one with the mismatch if there is one.
    gateware
        A configuration to build in place of the design's own, to see that a fault would be found.
    progress
        Called now and then with the clocks done and the total.

    Returns
    -------
    Verification
        What was compared, and the first mismatch.

    Raises
    ------
    hil.fixed.DesignError
        If the design has no `[clock]` table, or `cycles` is out of range.
    rtl.GatewareError
        If the engine is unknown, or its tools are missing.
    """
    cycles = USUAL_CYCLES.get(engine, 0) if cycles is None else cycles
    if not 0 <= cycles <= MOST_CYCLES:
        raise DesignError(
            f"One run can take from 0 to {MOST_CYCLES:,} cycles. For more, repeat it with other seeds."
        )
    modelled, cycles = design.hardware, math.ceil(cycles)
    built = replace(modelled, config=gateware or modelled.config)
    own_cycles = max((cycles + 1) // 2, 4 * modelled.latency_cycles)
    runs = [
        _Run("own", modelled, built, engine, cycles=own_cycles, seed=seed),
        _Run("short", shorten(modelled), shorten(built), engine, cycles=cycles // 2, seed=seed),
    ]
    tally, done, total = _Tally(), 0, sum(run.scenario.cycles for run in runs)
    for run in runs:
        start = done
        with open_engine(engine, run.built.config, vcd=vcd) as simulator:
            model_side = ModelSide(run.modelled, run.scenario)
            gateware_side = GatewareSide(run.built, run.scenario, simulator, run.host)
            tally.begin(run.name, only=_SEEN_AT_PINS if engine == "netlist" else None)
            for cycle in np.linspace(0, run.scenario.cycles, _CHUNKS + 1)[1:].astype(int).tolist():
                # By this cycle, both sides have reported every event.
                settled = cycle - run.host.trail_cycles - run.modelled.latency_cycles
                tally.add(model_side.run(cycle), gateware_side.run(cycle), settled=settled)
                done = start + cycle
                if progress:
                    progress(done, total)
                if tally.first:
                    break
        if tally.first:
            break
    return Verification(
        engine, done, tally.updates, tally.mismatches, tally.first, dict(tally.compared), dict(+tally.covered)
    )


class _Run:
    def __init__(
        self, name: str, modelled: Hardware, built: Hardware, engine: str, *, cycles: int, seed: int
    ) -> None:
        self.name, self.modelled, self.built = name, modelled, built
        self.host = (UartHost if engine == "netlist" else BusHost)(built.config)
        self.scenario = Scenario(modelled, self.host, cycles=cycles, whole=name == "short", seed=seed)


class _Tally:
    def __init__(self) -> None:
        self.updates = self.mismatches = 0
        self.first: Mismatch | None = None
        self.compared: Counter[str] = Counter()
        self.covered: Counter[str] = Counter()

    def begin(self, run: str, *, only: tuple[str, ...] | None) -> None:
        self._run, self._only = run, only
        self._waiting: tuple[dict[str, Integers], ...] = ({}, {})

    def add(self, model: Streams, gateware: Streams, *, settled: int) -> None:
        found = []
        for name in dict.fromkeys([*model, *gateware, *self._waiting[0]]):
            pair = []
            for streams, waiting in zip((model, gateware), self._waiting, strict=True):
                rows = np.hstack([waiting.get(name, np.empty((2, 0), np.int64)), *streams.get(name, [])])
                ready, waiting[name] = np.hsplit(rows, [np.searchsorted(rows[0], settled)])
                pair.append(ready)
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
        differing = sorted(cycle for cycle in ours | theirs if ours.get(cycle) != theirs.get(cycle))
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
