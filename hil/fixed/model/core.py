"""The bit-accurate model of the core, stepping from edge to edge in constant memory."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from hil.common.arrays import Floats, Integers
from hil.common.reprs import short_repr
from hil.common.units import PS_PER_S
from hil.fixed.errors import DesignError
from hil.fixed.model.bypass import Span, SwitchModel
from hil.fixed.model.kernel import records
from hil.fixed.synthesis.hardware import Hardware
from rtl.host.registers import ADDRESS_BITS, REGISTERS, Control, Status
from rtl.words import LIMBS, limb_of

LONGEST_S = 100 * 86_400  # times are 64-bit picoseconds
_NO_EDGES = np.empty(0, dtype=np.int64)
_CARRIED_ROWS = 2  # the last update may not have ended yet, so the stretch before it is still needed


def first_at_or_after(edges_ps: Integers, times_ps: ArrayLike) -> Integers:
    """For each time the first edge at or after it, or -1."""
    return np.append(edges_ps, -1)[np.searchsorted(edges_ps, np.asarray(times_ps))]


@short_repr
@dataclass(frozen=True, eq=False)
class Trace:
    """What the core did in one call of `Model.run`. Each array has one entry for each update that began.

    Attributes
    ----------
    start_ps, until_ps
        The span of time that it covers, since power-up.
    states
        The loop filter's states as frequency words, one column each. It has no columns unless the model was
        made with `keep_states`.
    """

    start_ps: int
    until_ps: int
    states: Integers
    _rows: np.ndarray = field(repr=False)
    _constants: np.ndarray = field(repr=False)
    # Unless the NCO had the pin throughout: the references' edges that passed, and when the NCO's did.
    _bypassed_ps: Integers | None = field(repr=False)
    _nco_spans_ps: tuple[Span, ...] = field(default=(), repr=False)

    def __len__(self) -> int:
        return len(self._rows) - _CARRIED_ROWS

    def _column(self, name: str) -> Integers:
        return self._rows[name][_CARRIED_ROWS:]

    @property
    def cycle(self) -> Integers:
        """The system clock in which each update took effect."""
        return self._column("cycle")

    @property
    def time_ps(self) -> Integers:
        """The time at which each update took effect."""
        return self._column("time_ps")

    @property
    def phase_error(self) -> Integers:
        """The phase error as a phase word. Multiply by `Hardware.scales.phase_s` for seconds."""
        return self._column("error")

    @property
    def tuning_word(self) -> Integers:
        """The tuning word or DAC code. `Hardware.correction` turns it into a frequency."""
        return self._column("tuning")

    @property
    def status(self) -> Integers:
        """The status register, whose bits are `rtl.Status`."""
        return self._column("status")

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
        if self._bypassed_ps is None:
            return self._nco_edges_ps(after_ps, self.start_ps, self.until_ps)
        parts = [self._nco_edges_ps(after_ps, *span_ps) for span_ps in self._nco_spans_ps]
        edges = np.sort(np.concatenate([self._bypassed_ps, *parts]), kind="stable")
        return edges if after_ps is None else first_at_or_after(edges[edges >= 0], after_ps)

    def _nco_edges_ps(self, after_ps: ArrayLike | None, start_ps: int, until_ps: int) -> Integers:
        from hil.fixed.model.kernel.nco import find_edges

        # Room for the output at 1.5 times its frequency, beyond any limit, and for a jump in each update.
        most = len(self._rows) + 1.5 * (until_ps - start_ps) * self._constants["turns_per_ps"][0]
        times_ps = np.maximum(np.asarray([start_ps] if after_ps is None else after_ps, np.int64), start_ps)
        edges = np.full(int(most) if after_ps is None else len(times_ps), -1, dtype=np.int64)
        find_edges(self._constants, self._rows, times_ps, until_ps, edges)
        return edges[edges >= 0] if after_ps is None else edges


class Model:
    """The core from power-up, equal to the gateware in every word and every output edge.

    It knows only a reference's rising edges, and takes each pulse to last one system clock. A longer pulse
    differs only in when the output changes over to or from that reference in bypass.

    Parameters
    ----------
    hardware
        The core to model, from `Design.hardware`.
    offset_ppm
        The frequency error of the oscillator behind the system clock.
    wander
        That oscillator's time error. Called with a count, it returns that many more values in seconds, one
        compare period apart.
    keep_states
        Whether each trace also holds the loop filter's states.
    steers
        If False, a steered oscillator ignores its DAC, as the clock of a logic simulator does.

    Attributes
    ----------
    now_ps
        How far it has run since power-up.

    Raises
    ------
    DesignError
        If `offset_ppm` is beyond 100,000 either way.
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
        self._constants = records.Constants(
            config,
            period_ps=period_ps,
            turns_per_ps=float(hardware.output_hz / PS_PER_S),
            offset=offset_ppm * 1e-6,
            steering_step=hardware.scales.tuning_step * steers,
        ).as_array()
        self._registers = [0] * (1 << ADDRESS_BITS)
        self._inputs, self._state = np.zeros(2, records.INPUT), np.zeros(1, records.STATE)
        self._rows = np.zeros(_CARRIED_ROWS, records.ROW)
        self._switch = SwitchModel(config)
        self._power_up(period_ps, offset_ppm * 1e-6)

    def _power_up(self, period_ps: float, error: float) -> None:
        config, values, state = self._config, self._config.power_up_values, self._state
        for name, value in values.items():
            self._store(name, value)
        self._stage()
        state["coefficients"] = state["staged"]
        state["control"], state["status"] = values["control"], values["status"]
        state["second"] = config.inputs.prefer_second
        state["status"] |= Status.SECOND_SELECTED.value * config.inputs.prefer_second
        state["shown_tuning"] = state["step"] = self._rows["tuning"] = values["tuning_word"]
        # Clock 0 falls half a period in, so that a commensurate reference's edges fall between clocks.
        state["anchor_fraction_ps"] = self._rows["fraction_ps"] = period_ps / 2
        state["period_ps"] = self._rows["period_ps"] = period_ps / (1 + error)
        state["clock_error"] = error
        state["rate_per_ps"] = state["last_rate_per_ps"] = (1 + error) / period_ps
        self._rows["marks"] = 0 if config.lock.mute else records.UNMUTED
        self._inputs["missed"] = self._inputs["lost"] = True
        # The gateware powers up as if it had just assumed a pulse.
        self._inputs["due"] = config.inputs.period_cycles - config.inputs.late_cycles - 3

    def run(self, references_ps: Sequence[ArrayLike], until_ps: int) -> Trace:
        """Advance in time.

        Parameters
        ----------
        references_ps
            For each reference input, its rising edges from `now_ps` on, in order. Times are whole picoseconds
            since power-up. Edges past `until_ps` are kept for the next call. Every edge counts, even one
            at time 0, though the gateware cannot see one before its second clock.
        until_ps
            Where to stop.

        Returns
        -------
        Trace
            The updates and output edges on the way.

        Raises
        ------
        DesignError
            If `until_ps` is before `now_ps`, or beyond 100 days.
        """
        if not self.now_ps <= until_ps <= LONGEST_S * PS_PER_S:
            raise DesignError("The model runs only forwards, and for at most 100 days.")
        edges_ps = list(self._waiting_ps)
        for index, given in enumerate(references_ps[: self._config.inputs.count]):
            given = np.ascontiguousarray(given, dtype=np.int64)
            edges_ps[index] = np.concatenate([edges_ps[index], given]) if len(edges_ps[index]) else given
        rows, states = self._step(edges_ps, until_ps)
        passed = self._switch.run(rows, rows[_CARRIED_ROWS:], edges_ps, (self.now_ps, until_ps))
        self._waiting_ps = [
            edges[used:].copy() for edges, used in zip(edges_ps, self._inputs["next_edge"], strict=True)
        ]
        self._inputs["next_edge"] = 0
        trace = Trace(self.now_ps, until_ps, states, rows, self._constants, *passed)
        self._rows, self.now_ps = rows[-_CARRIED_ROWS:].copy(), until_ps
        return trace

    def _step(self, edges_ps: list[Integers], until_ps: int) -> tuple[np.ndarray, Integers]:
        from hil.fixed.model.kernel.top import run

        room = int(1.02 * (until_ps - self.now_ps) / PS_PER_S / self._period_s) + 4
        rows = np.empty(_CARRIED_ROWS + room, records.ROW)
        states = np.empty((room, self._kept_states), np.int64)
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
            # A fast reference made more updates than there was room for.
            rows, states = np.concatenate([rows, rows[-room:]]), np.concatenate([states, states])
            room *= 2

    @property
    def status(self) -> Status:
        """The status register, as of the last update."""
        return Status(int(self._state["status"][0]))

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
        shown = {"phase_error": "shown_error", "tuning_word": "shown_tuning"}
        for name in ("control", "status", "apply", *shown):
            self._store(name, int(self._state[shown.get(name, name)][0]))
        return self._registers[address]

    def write(self, address: int, value: int) -> None:
        """Write a register, for the next update to see.

        Parameters
        ----------
        address
            From 0 to 127. A read-only register is left as it is.
        value
            Its 16 bits, unsigned.
        """
        if address == REGISTERS["control"].address:
            self._state["control"] = value & int(self._config.control_bits)
            bypass, second = bool(value & Control.BYPASS), int(self._state["second"][0])
            self._switch.set_bypass(bypass, second=second, rows=self._rows, now_ps=self.now_ps)
        elif address == REGISTERS["apply"].address:
            self._state["apply"] = True
        elif address in REGISTERS["phase_offset"].addresses or address >= REGISTERS["direct"].address:
            self._registers[address] = value & 0xFFFF
            self._stage()

    def _store(self, name: str, value: int) -> None:
        for limb, address in enumerate(REGISTERS[name].addresses):
            self._registers[address] = limb_of(value, limb)

    def _stage(self) -> None:
        words = np.array(self._registers, dtype="<u2").view("<i8")
        first = REGISTERS["direct"].address // LIMBS
        self._state["staged"] = words[first : first + self._state["staged"].shape[1]]
        self._state["staged_offset"] = words[REGISTERS["phase_offset"].address // LIMBS]
