"""Seeded reference edges and register accesses that take a core through all that it can do."""

import random
from collections.abc import Callable

import numpy as np

from hil.fixed import Hardware
from rtl.core.config import SLIP_LIMIT
from rtl.host.registers import ADDRESS_BITS, REGISTERS, Control
from rtl.simulation.host import Access, BusHost, UartHost
from rtl.simulation.waves import Integers
from rtl.words import LIMBS, Coefficient, limb_of


class Scenario:
    """Episodes, one after another, for at least `cycles` clocks. With `whole`, every episode is played."""

    def __init__(
        self, hardware: Hardware, host: BusHost | UartHost, *, cycles: int, whole: bool, seed: int
    ) -> None:
        self._config = config = hardware.config
        self._host, self._random = host, random.Random(seed)
        self._jitter = np.random.default_rng(abs(seed))
        self._period = float(config.system_hz / hardware.reference_hz)
        self._compare = self._period * config.inputs.divider
        monitor = config.inputs.monitor
        self._usual_offset = min(hardware.frequency_limit / 8, 0.3 / self._compare)
        self._validation = 2 + (2 * monitor.gate_periods if monitor else 0)
        self._settling = self._validation + config.lock.dwell_updates + 2
        if fast := config.fast_lock:
            self._settling += (fast.dwell_updates << fast.gears) + fast.gears
        if holdover := config.holdover:
            self._settling += 2 << holdover.window_bits
        self._control = config.power_up_values["control"]
        self._edges: list[list[Integers]] = [[] for _ in range(config.inputs.count)]
        self._due = [self._random.uniform(20, 60) for _ in self._edges]
        self._offsets = [self._usual_offset * self._random.uniform(-1, 1)] * len(self._edges)
        self._silent = [False] * len(self._edges)
        self._now, self._end = 0, float("inf") if whole else cycles
        self.accesses: list[Access] = []

        episodes: list[Callable[[], None]] = [self._stray_edges, self._lose_references]
        if config.inputs.count == 2:
            episodes.append(self._switch)
        episodes += [self._force_modes, self._rewrite_coefficients, self._saturate_and_wrap]
        if monitor:
            episodes.append(self._wrong_frequency)
        self._wait(self._settling)
        self._read("identity", "status", "phase_error", "tuning_word")
        while whole or self._now < cycles:
            for episode in episodes:
                episode()
            self._random.shuffle(episodes)
            self._wait(self._settling if self._now < cycles else 2)
            whole = False
        self.cycles = int(min(self._now, self._end))
        self.edges = [self._spaced(parts) for parts in self._edges]

    def _stray_edges(self) -> None:
        inputs = self._config.inputs
        self._due = [due + self._period for due in self._due]  # one missing
        self._wait(2)
        for share in (0.02, self._random.random(), 0.98):  # glitches
            self._edges[0].append(np.array([round(self._due[0] + share * self._period)]))
            self._wait(2)
        early, late = inputs.early_cycles, inputs.late_cycles
        for shift in (-early, -early - 1, late, late + 1):  # just inside and outside each end of the window
            last = next((int(part[-1]) for part in reversed(self._edges[0]) if len(part)), 0)
            self._edges[0].append(np.array([last + inputs.period_cycles + shift]))
            self._due[0] += self._period
            self._wait(3)

    def _lose_references(self) -> None:
        self._wait(self._settling)
        self._silent = [True] * len(self._silent)
        self._wait(4)
        self._read("status")
        self._due = [due + self._random.random() * self._period for due in self._due]
        self._silent = [False] * len(self._silent)
        self._wait(self._validation + 6)

    def _switch(self) -> None:
        self._silent[0] = True
        self._wait(7)
        self._silent[0] = False
        self._wait(self._validation + 3)
        self._hold_control(Control.PREFER_SECOND, 4)

    def _force_modes(self) -> None:
        for mode in (Control.FORCE_HOLDOVER, Control.FORCE_FREERUN, Control.FREEZE):
            if mode & self._config.control_bits:
                self._hold_control(mode, 2)

    def _rewrite_coefficients(self) -> None:
        built = self._config.filter.coefficients
        names = self._random.sample(sorted(built), min(len(built), 2))
        for name in names:
            mantissa = self._random.choice([self._random.randint(-0xFFFF, 0xFFFF), 0xFFFF])
            shift = self._random.choice([self._random.randrange(64), max(built[name].shift - 2, 0)])
            self._write(name, Coefficient(mantissa, shift).word)
        self._access(self._random.randrange(1 << ADDRESS_BITS), None)
        self._write("identity", 0)  # read-only
        self._apply(4)
        for name in names:
            self._write(name, built[name].word)
        self._apply(1)
        self._read("identity", names[0])

    def _saturate_and_wrap(self) -> None:
        """Offsets too large for the tuning range, and then for the detector's word itself."""
        for offset in (SLIP_LIMIT // 2 * 3, -SLIP_LIMIT // 2 * 3, 0):
            self._access(REGISTERS["phase_offset"].addresses[-1], limb_of(offset, LIMBS - 1))
            self._apply(3)
        self._read("phase_error")

    def _wrong_frequency(self) -> None:
        monitor, usual = self._config.inputs.monitor, self._offsets[0]
        assert monitor
        near_reject = monitor.reject_cycles + self._random.randint(-1, 2)
        near_accept = monitor.accept_cycles + self._random.randint(-1, 1)
        for cycles in (near_reject, near_accept):
            self._offsets[0] = self._random.choice([-1, 1]) * cycles / monitor.gate_cycles
            self._wait(self._validation)
        self._offsets[0] = usual

    def _hold_control(self, bit: Control, updates: int) -> None:
        for value in (self._control ^ bit.value, self._control):
            self._write("control", value)
            self._wait(updates)
            self._read("status")
        self._access(REGISTERS["tuning_word"].address + 1, None)

    def _apply(self, updates: int) -> None:
        self._write("apply", 1)
        self._wait(updates)

    def _write(self, name: str, value: int) -> None:
        for limb, address in enumerate(REGISTERS[name].addresses):
            self._access(address, limb_of(value, limb))

    def _read(self, *names: str) -> None:
        for name in names:
            for address in REGISTERS[name].addresses:
                self._access(address, None)

    def _access(self, address: int, value: int | None) -> None:
        strobe = self._now + self._host.lead_cycles + self._random.randrange(8, 40)
        if strobe + self._host.trail_cycles < self._end:
            self.accesses.append(Access(strobe, address, value))
        self._advance(strobe + self._host.trail_cycles)

    def _wait(self, updates: int) -> None:
        self._advance(self._now + round(updates * self._compare))

    def _advance(self, cycle: int) -> None:
        self._now = cycle
        for index, due in enumerate(self._due):
            period = self._period * (1 + self._offsets[index])
            count = max(int(np.ceil((min(cycle, self._end) - due) / period)), 0)
            if not self._silent[index]:
                jitter = self._jitter.uniform(-1, 1, count) * min(self._config.inputs.early_cycles / 4, 1.5)
                self._edges[index].append(np.rint(due + period * np.arange(count) + jitter).astype(np.int64))
            self._due[index] += period * count

    def _spaced(self, parts: list[Integers]) -> Integers:
        """Pulses closer than two clocks would merge on the pin."""
        edges = np.unique(np.concatenate(parts))
        return edges[(np.diff(edges, prepend=0) >= 2) & (edges < self.cycles)]
