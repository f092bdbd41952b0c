"""The bit-accurate model of the core, stepping from edge to edge in constant memory."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from hil.common.arrays import Floats, Integers
from hil.common.units import PS_PER_S
from hil.fixed.errors import DesignError
from hil.fixed.model.kernel import layout
from hil.fixed.synthesis.hardware import Hardware
from rtl.host.registers import ADDRESS_BITS, REGISTERS, Control, Status
from rtl.words import LIMB_BITS, LIMBS

LONGEST_S = 100 * 86_400  # times are 64-bit picoseconds
_NO_EDGES = np.empty(0, dtype=np.int64)
_CARRIED_ROWS = 2  # the last update may not have ended yet, so the stretch before it is still needed


def first_at_or_after(edges_ps: Integers, times_ps: ArrayLike) -> Integers:
    """For each time the first edge at or after it, or -1."""
    return np.append(edges_ps, -1)[np.searchsorted(edges_ps, np.asarray(times_ps))]


@dataclass(frozen=True, eq=False)
class Trace:
    """What the core did from `start_ps` to `until_ps`. Each array has one entry for each update begun."""

    start_ps: int
    until_ps: int
    states: Integers
    """The filter's states, one column each, if the model was asked to keep them."""
    _rows: np.ndarray = field(repr=False)
    _constants: np.ndarray = field(repr=False)
    _bypassed_ps: Integers | None = field(repr=False)

    def __len__(self) -> int:
        return len(self._rows) - _CARRIED_ROWS

    def _column(self, name: str) -> Integers:
        return self._rows[name][_CARRIED_ROWS:]

    @property
    def cycle(self) -> Integers:
        """The system clock in which the update took effect."""
        return self._column("cycle")

    @property
    def time_ps(self) -> Integers:
        return self._column("time_ps")

    @property
    def phase_error(self) -> Integers:
        return self._column("error")

    @property
    def tuning_word(self) -> Integers:
        return self._column("tuning")

    @property
    def status(self) -> Integers:
        """The status register."""
        return self._column("status")

    def output_edges_ps(self, after_ps: ArrayLike | None = None) -> Integers:
        """The output pin's first rising edge at or after each of these sorted times, or all its edges.

        Only edges within the trace count; -1 stands where there is none, so ask the next trace for those.
        """
        if after_ps is not None:
            after_ps = np.maximum(np.asarray(after_ps, dtype=np.int64), self.start_ps)
        if (edges := self._bypassed_ps) is not None:
            return edges if after_ps is None else first_at_or_after(edges, after_ps)
        from hil.fixed.model.kernel.oscillator import find_edges

        # A jump into alignment can add an edge, and no limit lets the output run half as fast again.
        most = len(self._rows) + 1.5 * (self.until_ps - self.start_ps) * self._constants["turns_per_ps"][0]
        times_ps = np.array([self.start_ps]) if after_ps is None else np.asarray(after_ps)
        edges = np.full(int(most) if after_ps is None else len(times_ps), -1, dtype=np.int64)
        find_edges(self._constants, self._rows, times_ps, self.until_ps, edges)
        return edges[edges >= 0] if after_ps is None else edges


class Model:
    """The core from power-up, equal to the gateware in every word and every output edge.

    `offset_ppm` is the error of the oscillator behind the system clock. `wander`, given a count, returns
    that many more values of its time error in seconds, one compare period apart. With `steers=False` a
    steered oscillator ignores its DAC, as the clock of a logic simulator does.
    """

    def __init__(
        self,
        hardware: Hardware,
        *,
        offset_ppm: float = 0.0,
        wander: Callable[[int], Floats] | None = None,
        keep_states: bool = False,
        steers: bool = True,
    ) -> None:
        if not abs(offset_ppm) <= 1e5:
            raise DesignError(f"An oscillator's offset can be up to 100,000 ppm, not {offset_ppm:g}.")
        self._config = config = hardware.config
        self._period_s = hardware.realised.period_s
        self._kept_states = len(config.filter.stages) * keep_states
        self._draw_wander = wander
        self._wander_s = wander(1) if wander else np.empty(0)
        self._waiting_ps = [_NO_EDGES, _NO_EDGES]
        self.now_ps = 0
        period_ps = float(PS_PER_S / config.system_hz)
        self._constants = layout.constants(
            config,
            period_ps=period_ps,
            turns_per_ps=float(hardware.output_hz / PS_PER_S),
            offset=offset_ppm * 1e-6,
            steering_step=hardware.scales.tuning_step * steers,
        )
        self._registers = [0] * (1 << ADDRESS_BITS)
        self._inputs, self._state = np.zeros(2, layout.INPUT), np.zeros(1, layout.STATE)
        self._rows = np.zeros(_CARRIED_ROWS, layout.ROW)
        self._power_up(period_ps, offset_ppm * 1e-6)

    def _power_up(self, period_ps: float, error: float) -> None:
        config, values, state = self._config, self._config.power_up_values, self._state
        for name, value in values.items():
            self._store(name, value)
        self._stage()
        state["coefficients"] = state["staged"]
        state["control"], state["status"] = values["control"], values["status"]
        state["second"] = config.inputs.prefer_second
        state["shown_tuning"] = state["step"] = self._rows["tuning"] = values["tuning_word"]
        # Clock 0 falls half a period in, so that a commensurate reference is not on a knife edge.
        state["anchor_fraction_ps"] = self._rows["fraction_ps"] = period_ps / 2
        state["period_ps"] = self._rows["period_ps"] = period_ps / (1 + error)
        state["clock_error"] = error
        state["rate_per_ps"] = state["last_rate_per_ps"] = (1 + error) / period_ps
        self._rows["marks"] = 0 if config.lock.mute else layout.AUDIBLE
        self._inputs["missed"] = self._inputs["lost"] = True
        self._inputs["due"] = (
            config.inputs.period_cycles - config.inputs.late_cycles - 3
        )  # as just after a miss

    def run(self, references_ps: Sequence[ArrayLike], until_ps: int) -> Trace:
        """Advance to `until_ps`, given each reference's sorted rising edges from `now_ps` on.

        Times are whole picoseconds since power-up. Edges past `until_ps` are kept for the next call.
        """
        if not self.now_ps <= until_ps <= LONGEST_S * PS_PER_S:
            raise DesignError("The model runs only forwards, and for at most 100 days.")
        edges_ps = list(self._waiting_ps)
        for index, given in enumerate(references_ps[: self._config.inputs.count]):
            given = np.ascontiguousarray(given, dtype=np.int64)
            edges_ps[index] = np.concatenate([edges_ps[index], given]) if len(edges_ps[index]) else given
        bypassed_ps = None
        if self._state["control"][0] & Control.BYPASS:
            selected = edges_ps[self._state["second"][0]]
            bypassed_ps = selected[slice(*np.searchsorted(selected, [self.now_ps, until_ps]))]
        rows, states = self._step(edges_ps, until_ps)
        self._waiting_ps = [
            edges[used:].copy() for edges, used in zip(edges_ps, self._inputs["next_edge"], strict=True)
        ]
        self._inputs["next_edge"] = 0
        trace = Trace(self.now_ps, until_ps, states, rows, self._constants, bypassed_ps)
        self._rows, self.now_ps = rows[-_CARRIED_ROWS:].copy(), until_ps
        return trace

    def _step(self, edges_ps: list[Integers], until_ps: int) -> tuple[np.ndarray, Integers]:
        from hil.fixed.model.kernel.core import run

        room = int(1.02 * (until_ps - self.now_ps) / PS_PER_S / self._period_s) + 4
        rows, states = (
            np.empty(_CARRIED_ROWS + room, layout.ROW),
            np.empty((room, self._kept_states), np.int64),
        )
        rows[:_CARRIED_ROWS], count = self._rows, 0
        while True:
            if self._draw_wander and (short := room - count + 1 - len(self._wander_s)) > 0:
                self._wander_s = np.concatenate([self._wander_s, self._draw_wander(short)])
            done = run(
                self._constants, self._state, self._inputs, *edges_ps, until_ps,
                np.diff(self._wander_s) / self._period_s, rows[_CARRIED_ROWS + count :], states[count:],
            )  # fmt: skip
            self._wander_s, count = self._wander_s[done:], count + done
            if count < room:
                return rows[: _CARRIED_ROWS + count], states[:count]
            rows, states, room = (
                np.concatenate([rows, rows[-room:]]),
                np.concatenate([states, states]),
                2 * room,
            )

    @property
    def status(self) -> Status:
        return Status(int(self._state["status"][0]))

    def read(self, address: int) -> int:
        """A 16-bit register, as the host would read it now."""
        live = {"phase_error": "shown_error", "tuning_word": "shown_tuning"}
        for name in ("control", "status", "apply", *live):
            self._store(name, int(self._state[live.get(name, name)][0]))
        return self._registers[address]

    def write(self, address: int, value: int) -> None:
        """Write a 16-bit register; the next update sees it. A read-only one is left as it is."""
        if address == REGISTERS["control"].address:
            self._state["control"] = value & int(self._config.control_bits)
        elif address == REGISTERS["apply"].address:
            self._state["apply"] = True
        elif address in REGISTERS["phase_offset"].addresses or address >= REGISTERS["direct"].address:
            self._registers[address] = value & 0xFFFF
            self._stage()

    def _store(self, name: str, value: int) -> None:
        for limb, address in enumerate(REGISTERS[name].addresses):
            self._registers[address] = value >> LIMB_BITS * limb & 0xFFFF

    def _stage(self) -> None:
        words = np.array(self._registers, dtype="<u2").view("<i8")
        first = REGISTERS["direct"].address // LIMBS
        self._state["staged"] = words[first : first + self._state["staged"].shape[1]]
        self._state["staged_offset"] = words[REGISTERS["phase_offset"].address // LIMBS]
