"""The model as a logic simulator would have it: timed in system clocks, with a reset and with probes."""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np

from hil.common.units import PS_PER_S
from hil.fixed import Hardware, Model
from hil.fixed.model.core import Trace
from rtl.host.registers import COEFFICIENT_NAMES
from rtl.simulation.host import RESET_CYCLES, Access, Reset, WordAccess
from rtl.simulation.waves import Integers

Action = Access | WordAccess | Reset

# A reset clears the flip-flops but not the memory. These are the words that the next update does not clear.
_KEPT_IN_RESET = (
    "staged", "staged_offset", "coefficients", "offset", "shown_error", "shown_tuning", "expected", "carried",
    "residue", "to_slew",
)  # fmt: skip


class ClockedModel(Model):
    """It has taken every reference edge before `cycle`. A trace counts from `origin`, the end of a reset."""

    def __init__(self, hardware: Hardware, origin: int = 0) -> None:
        super().__init__(hardware, keep_states=True, steers=False)
        self._hardware, self._clock_ps = hardware, float(PS_PER_S / hardware.config.system_hz)
        self.cycle = self.origin = origin
        self._unused_switch = copy.deepcopy(self._switch)

    def advance(self, edges: Sequence[Integers], cycle: int) -> Trace:
        """Run up to a cycle, given for each input the clocks that first see its edges on the way."""
        self.cycle = cycle
        edges_ps = [np.rint((cycles - self.origin) * self._clock_ps).astype(np.int64) for cycles in edges]
        return self.run(edges_ps, round((cycle - self.origin) * self._clock_ps))

    def cycles_of(self, times_ps: Integers) -> Integers:
        """The cycles in which these times fall. Each begins with its clock edge, half a period in."""
        return self.origin + np.floor(times_ps / self._clock_ps - 0.25).astype(np.int64)

    def perform(self, action: Action) -> int:
        """Take an action, and return the value that it read or wrote."""
        if isinstance(action, Reset):
            state, registers = self._state, self._registers
            ClockedModel.__init__(self, self._hardware, action.cycle + RESET_CYCLES)
            self._registers = registers
            for name in _KEPT_IN_RESET:
                self._state[name] = state[name]
            return 0
        if action.value is None:
            return self.read(action.address) if isinstance(action, Access) else self.word(action.name)
        if isinstance(action, Access):
            self.write(action.address, action.value)
        else:
            self._place(action.name)[0] = action.value
        return action.value

    def word(self, name: str) -> int:
        """A word or a flag of the core, by the name that the gateware and the model both give it."""
        return int(self._place(name)[0])

    def first_input(self, name: str) -> int:
        """A field of the first reference input's state."""
        return int(self._inputs[name][0])

    def fork(self) -> Self:
        """A copy, to see what the next update would do. It knows nothing of bypass."""
        other = copy.copy(self)
        other._switch = self._unused_switch
        for name in ("_state", "_inputs", "_registers"):
            setattr(other, name, getattr(self, name).copy())
        return other

    def _place(self, name: str) -> Integers:
        if name in COEFFICIENT_NAMES:
            return self._state["coefficients"][:, COEFFICIENT_NAMES.index(name)]
        if name.startswith("state"):
            return self._state["states"][:, int(name.removeprefix("state"))]
        return self._state[name]
