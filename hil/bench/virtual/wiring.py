"""The virtual bench's cables: from the generator through the core to the counter."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from hil.common.arrays import Floats, Integers
from hil.common.units import PS_PER_S
from hil.fixed import Hardware
from instruments.emulators import NO_EDGE, Clock, GeneratorEmulator, Pace

_EDGES_PER_RUN = 32_768
_PATIENCE = 3  # periods with no edge, after which the output counts as silent


class CoreRun(Protocol):
    """What one run of the core leaves: enough to find the output's edges within it."""

    def output_edges_ps(self, after_ps: ArrayLike) -> Integers: ...


class SimulatedCore(Protocol):
    """The model, or the compiled gateware."""

    now_ps: int

    def run(self, references_ps: Sequence[ArrayLike], until_ps: int) -> CoreRun: ...

    def read(self, address: int) -> int: ...

    def write(self, address: int, value: int) -> None: ...


class Wiring:
    """Channel 1 feeds the first reference; channel 2 the counter's start and any second reference.

    `wander` gives the time error to add to the next edges of the first reference.
    """

    def __init__(
        self, clock: Clock, generator: GeneratorEmulator, core: SimulatedCore, hardware: Hardware,
        wander: Callable[[int], Floats] | None,
    ) -> None:  # fmt: skip
        self._clock, self._generator, self._core, self._wander = clock, generator, core, wander
        self._inputs = hardware.config.inputs.count
        self._reference_ps = int(PS_PER_S / hardware.reference_hz)
        self._short_ps, self._long_ps = sorted((self._reference_ps, int(PS_PER_S / hardware.output_hz)))
        self._recent: deque[tuple[CoreRun, int]] = deque(maxlen=64)
        self._drawn_ps = self._early_ps = self._lag_ps = 0
        self.unplugged: set[str] = set()
        """The cables that are pulled out: any of "reference", "start" and "stop"."""
        if hasattr(core, "wait_until"):  # Its register accesses take time.
            core.wait_until = self._wait_until

    def start_edges(self, after_ps: int, count: int) -> Integers:
        return self._generator.next_edges(2, after_ps, 0 if "start" in self.unplugged else count)

    def stop_edges(self, times_ps: Integers) -> Integers:
        stops_ps = np.full(len(times_ps), NO_EDGE, np.int64)
        if "stop" in self.unplugged or not len(times_ps):
            return stops_ps
        done, last_ps = 0, int(times_ps[-1])

        def search(run: CoreRun, until_ps: int) -> int:
            asked_ps = times_ps[done : np.searchsorted(times_ps, until_ps)]
            edges_ps = run.output_edges_ps(asked_ps) if len(asked_ps) else asked_ps
            found = int(np.count_nonzero(edges_ps >= 0))
            stops_ps[done : done + found] = edges_ps[:found]
            return done + found

        for run, until_ps in self._recent:
            if until_ps > times_ps[0]:
                done = search(run, until_ps)
        # The host's next command must still be able to affect the edges after this one. So the core is run
        # only just past the expected edge, and then on in growing steps until it is found.
        step_ps = self._short_ps // 64 + 1
        goal_ps = last_ps + self._lag_ps + step_ps
        slowest_hz = min(map(self._generator.frequency_hz, (1, 2)))
        patience_ps = _PATIENCE * max(self._long_ps, int(PS_PER_S / slowest_hz))
        while done < len(times_ps) and self._core.now_ps < last_ps + patience_ps:
            if self._core.now_ps >= goal_ps:
                step_ps = min(4 * step_ps, max(self._long_ps, self._core.now_ps - last_ps) // 16)
                goal_ps = self._core.now_ps + step_ps
            done = search(*self._run_towards(goal_ps))
        if done == len(times_ps):
            self._lag_ps = min(int(stops_ps[-1]) - last_ps, self._long_ps)
            in_step = int(stops_ps[0] - times_ps[0]) < _PATIENCE * self._long_ps
            if in_step and self._clock.pace is Pace.ON_DEMAND:  # no reading is known before its stop edge
                self._clock.now_ps = max(self._clock.now_ps, self._core.now_ps)
        return stops_ps

    def read(self, address: int) -> int:
        self.catch_up()
        return self._core.read(address)

    def write(self, address: int, value: int) -> None:
        self.catch_up()
        self._core.write(address, value)

    def catch_up(self) -> None:
        while self._core.now_ps < self._clock.now_ps:
            self._run_towards(self._clock.now_ps)

    def _wait_until(self, time_ps: int) -> None:
        self._clock.now_ps = max(self._clock.now_ps, time_ps)
        self.catch_up()

    def _run_towards(self, goal_ps: int) -> tuple[CoreRun, int]:
        now_ps = self._core.now_ps
        until_ps = min(goal_ps, now_ps + _EDGES_PER_RUN * self._reference_ps)
        references_ps = [self._first_reference(now_ps, until_ps)]
        if self._inputs == 2:
            references_ps.append(self._generator.edges(2, now_ps, until_ps))
        self._recent.append((self._core.run(references_ps, until_ps), until_ps))
        return self._recent[-1]

    def _first_reference(self, now_ps: int, until_ps: int) -> Integers:
        if self._wander:  # an edge that the wander makes early must be drawn before its time
            until_ps += self._early_ps + self._reference_ps // 64
        after_ps, self._drawn_ps = self._drawn_ps, max(self._drawn_ps, until_ps)
        edges_ps = self._generator.edges(1, after_ps, self._drawn_ps)
        if self._wander and len(edges_ps):
            early_ps = np.rint(self._wander(len(edges_ps)) * PS_PER_S).astype(np.int64)
            self._early_ps = max(int(early_ps[-1]), 0)
            edges_ps = np.sort(np.maximum(edges_ps - early_ps, now_ps))
        return edges_ps[:0] if "reference" in self.unplugged else edges_ps
