"""The compiled gateware, with the model's interface."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hil.common.units import PS_PER_S
from hil.fixed import DesignError, Hardware
from hil.fixed.model.core import first_at_or_after
from rtl.core.config import REFERENCE_PINS, CoreConfig
from rtl.errors import GatewareError
from rtl.simulation.engines import BitstreamEngine, CompiledEngine
from rtl.simulation.harness import OUTPUTS
from rtl.simulation.host import Access, BusHost, Toggles, UartHost, pulses
from rtl.simulation.waves import Integers, Wave


@dataclass(frozen=True, eq=False)
class PinTrace:
    """What the output pin did in one call of `CompiledCore.run`.

    Attributes
    ----------
    start_ps, until_ps
        The span of time that it covers, since power-up.
    """

    start_ps: int
    until_ps: int
    _edges_ps: Integers

    def output_edges_ps(self, after_ps: ArrayLike | None = None) -> Integers:
        """Find rising edges of the output pin.

        Parameters
        ----------
        after_ps
            Times in rising order. By default every edge in the trace is given.

        Returns
        -------
        Integers
            The time of the first edge at or after each. It is -1 where the trace has none, so ask the next
            trace for those.
        """
        return self._edges_ps if after_ps is None else first_at_or_after(self._edges_ps, after_ps)


class CompiledCore:
    """The gateware, compiled and simulated clock by clock, with the interface of `hil.fixed.Model`.

    A register access runs the clocks that it needs at once, so the gateware may get a little ahead of
    `now_ps`. Reference edges that then lie in its past are taken late, by at most the length of an update.

    Parameters
    ----------
    hardware
        The core to simulate, from `Design.hardware`.
    offset_ppm
        The frequency error of its system clock, which has no noise.

    Raises
    ------
    hil.fixed.DesignError
        If the design steers an oscillator, which a logic simulator's clock cannot be.
    rtl.GatewareError
        If Yosys or a C++ compiler is missing.
    """

    def __init__(self, hardware: Hardware, *, offset_ppm: float = 0.0) -> None:
        config = hardware.config
        if config.oscillator.steering:
            raise DesignError(
                "The compiled gateware has no oscillator to steer. Use the model as the virtual board."
            )
        self._engine, self._host = self._open(config), BusHost(config)
        self._period_ps = float(PS_PER_S / config.system_hz) / (1 + offset_ppm * 1e-6)
        self._names = REFERENCE_PINS[: config.inputs.count]
        self._waiting = [np.empty(0, np.int64) for _ in self._names]
        self._edges_ps = np.empty(0, np.int64)
        self._cycle = self._level = self.now_ps = 0

    def _open(self, config: CoreConfig) -> CompiledEngine:
        return CompiledEngine(config)

    def run(self, references_ps: Sequence[ArrayLike], until_ps: int) -> PinTrace:
        """Advance in time.

        Parameters
        ----------
        references_ps
            For each reference input, its rising edges from `now_ps` on, in order. Times are whole picoseconds
            since power-up. Edges past `until_ps` are kept for the next call.
        until_ps
            Where to stop.

        Returns
        -------
        PinTrace
            The output's edges on the way.
        """
        for index, edges_ps in enumerate(references_ps[: len(self._names)]):
            cycles = np.ceil(np.asarray(edges_ps) / self._period_ps - 0.5).astype(np.int64)
            self._waiting[index] = np.concatenate([self._waiting[index], cycles])
        # Two clocks short, since a pulse must be driven before the clock edge that sees it.
        self._advance(int(until_ps / self._period_ps) - 2)
        count = np.searchsorted(self._edges_ps, until_ps)
        trace = PinTrace(self.now_ps, until_ps, self._edges_ps[:count])
        self._edges_ps, self.now_ps = self._edges_ps[count:], until_ps
        return trace

    def read(self, address: int) -> int:
        """Read a register, as the host would now.

        Parameters
        ----------
        address
            From 0 to 127. `rtl.REGISTERS` has the map.

        Returns
        -------
        int
            Its 16 bits, unsigned.
        """
        return self._access(Access(self._cycle, address))

    def write(self, address: int, value: int) -> None:
        """Write a register, for the next update to see.

        Parameters
        ----------
        address
            From 0 to 127. A read-only register is left as it is.
        value
            Its 16 bits, unsigned.
        """
        self._access(Access(self._cycle, address, value))

    def _access(self, access: Access) -> int:
        cycles, bits = map(np.asarray, self._host.toggles(access))
        held = int(bits[-1])
        outputs = self._advance(self._cycle + 6, (cycles[:2], bits[:2]))
        while not outputs.field(OUTPUTS, "done").any():  # an update is under way
            outputs = self._advance(self._cycle + 8, ([self._cycle], held))
        return int(outputs.field(OUTPUTS, "read_data")[outputs.field(OUTPUTS, "done") == 1][0])

    def _advance(self, until_cycle: int, *bus: Toggles) -> Wave:
        toggles: list[Toggles] = [([self._cycle], 0), *bus]
        for index, name in enumerate(self._names):
            due = self._waiting[index] <= until_cycle
            toggles.append(pulses(name, np.unique(np.maximum(self._waiting[index][due], self._cycle + 1))))
            self._waiting[index] = self._waiting[index][~due | (until_cycle <= self._cycle)]
        outputs = self._engine.run(Wave.of_toggles(toggles), until_cycle)
        levels = np.append(self._level, outputs.field(OUTPUTS, "clock_out"))
        rises = outputs.cycles[np.diff(levels) == 1]
        self._edges_ps = np.append(self._edges_ps, np.rint((rises + 0.5) * self._period_ps).astype(np.int64))
        self._cycle, self._level = max(until_cycle, self._cycle), levels[-1]
        return outputs


class BitstreamCore(CompiledCore):
    """The design's iCEBreaker bitstream, built and decompiled, whose registers are behind its UART.

    An access takes a millisecond, in which the references must go on. So the bench sets `wait_until`, which
    is given a time and must `run` the core that far.
    """

    def __init__(self, hardware: Hardware, *, offset_ppm: float = 0.0) -> None:
        super().__init__(hardware, offset_ppm=offset_ppm)
        self._uart, self._line = UartHost(hardware.config), Wave.of_toggles([([0], 0)])
        self._heard: list[Wave] | None = None
        self.wait_until: Callable[[int], object] = lambda time_ps: self.run([], time_ps)

    def _open(self, config: CoreConfig) -> CompiledEngine:
        return BitstreamEngine(config)

    def _access(self, access: Access) -> int:
        access = Access(self._cycle + 1 + self._uart.lead_cycles, access.address, access.value)
        self._line, self._heard = Wave.of_toggles([([0], 0), self._uart.toggles(access)]), []
        self.wait_until(round((self._uart.end(access) + 4) * self._period_ps))
        heard = Wave(*np.hstack([[wave.cycles, wave.values] for wave in self._heard]))
        answer, self._heard = self._uart.answer(access, heard), None
        if answer is None:
            raise GatewareError("The bitstream did not answer on its UART. Check it with pllbench verify.")
        return answer

    def _advance(self, until_cycle: int, *bus: Toggles) -> Wave:
        cycles = np.append(self._cycle, self._line.between(self._cycle + 1, until_cycle).cycles)
        levels = self._line.at(cycles).values
        outputs = super()._advance(until_cycle, (cycles, levels ^ np.append(0, levels[:-1])))
        if self._heard is not None:
            self._heard.append(outputs)
        return outputs
