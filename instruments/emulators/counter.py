"""What the SCPI counter emulators share: a run of readings into a memory that overflows."""

import math
import re
from abc import abstractmethod
from collections import deque

import numpy as np

from instruments.emulators.base import Answer, Later
from instruments.emulators.clock import Clock, Pace, SignalSource
from instruments.emulators.meter import READING, CounterQuirks, Meter, Taken
from instruments.emulators.scpi import Call, Number, ScpiEmulator, ScpiError

NO_RESULT = 9.91e37
MEASURING, INTERNAL_REFERENCE = 16, 512
_OPERATION_SUMMARY, _SERVICE_REQUEST = 128, 64  # in the status byte
_REGISTER = Number(0, 65_535, 1)
_BATCH = 1 << 18


class ScpiCounterEmulator(ScpiEmulator):
    """Measures between inputs 1 and 2. Trigger levels and slopes are stored but not modelled."""

    memory = 1
    """How many readings it holds."""
    noise_s: float
    """The rms noise of a reading."""
    step_s = 1e-12
    """The step to which a reading is rounded."""
    rearm_s: float
    """The dead time after a stop edge."""
    reversible = True
    """Whether it can also measure from input 2 to input 1."""

    def __init__(
        self, clock: Clock, source: SignalSource, *, seed: int = 0, quirks: CounterQuirks | None = None
    ) -> None:
        super().__init__(clock)
        self._seed, self._quirks = seed, quirks or CounterQuirks()
        self._meter = Meter(clock, source, seed, self._quirks, self.noise_s, self.step_s, self.rearm_s)
        self._stored: deque[Taken] = deque()
        self._count = 0
        self._left: float = 0  # readings still to take in this run
        self._defaults["function", 1] = self._values["function", 1] = "FREQ"
        self._defaults["reverse", 1] = self._values["reverse", 1] = False
        self._last_operation = self._operation_events = 0
        clock.followers.append(self._follow)
        self.action("INITiate[:IMMediate]", self._initiate)
        self.action("ABORt", self._abort)
        self.action("STATus:OPERation:CONDition?", lambda: self.integer(self._operation()))
        self.action("STATus:OPERation[:EVENt]?", self._read_operation_events)
        self.setting("STATus:OPERation:ENABle", "operation mask", _REGISTER, 0, kept=True)
        self.setting("STATus:QUEStionable:ENABle", "questionable mask", _REGISTER, 0, kept=True)
        self.action("STATus:PRESet", self._preset_status)
        self.action("*STB?", lambda: self.integer(self._status_byte()))
        self._preset_status()
        self.command("CONFigure[:SCALar]:TINTerval", self._configure)
        self.command("MEASure[:SCALar]:TINTerval?", self._measure)
        self.action("READ?", self._read)
        self.setting("INPut#:IMPedance", "impedance", Number(50, 1e6, only_ends=True), 1e6)
        self.setting("INPut#:COUPling", "coupling", ("AC", "DC"), "AC")
        self.action("FETCh?", self._fetch)
        self._power_up()

    @abstractmethod
    def _power_up(self) -> None:
        """Set the model's `identity` and its own state, and define its own commands."""

    def _define_trigger(self, root: str, level: Number) -> None:
        self.setting(
            root + ":LEVel[:ABSolute]", "level", level, 0, then=lambda c: self.put("auto-level", False, c)
        )
        self.setting(root + ":LEVel[:ABSolute]:AUTO", "auto-level", bool, True)
        self.setting(root + ":SLOPe", "slope", ("POSitive", "NEGative"), "POS")

    def _define_function(self) -> None:
        """Define the command that changes the function, and leaves all other settings as they are."""

        def select(call: Call) -> None:
            if found := re.fullmatch(r"""(["'])TINT(?:ERVAL)?(?: +(\d), *(\d))?\1""", call.only()):
                self._select_inputs(f"(@{found[2] or 1}),(@{found[3] or 2})")
            elif not (
                re.fullmatch(r"""(["'])FREQ(UENCY)?( +1)?\1""", call.only()) and self._measures_frequency()
            ):
                raise ScpiError(-224)
            self._abort()
            self._erase()
            self.put("function", "TINT" if found else "FREQ")

        def selected() -> str:
            inputs = "2,1" if self.get("reverse") else "1,2"
            return f'"TINT {inputs}"' if self.get("function") == "TINT" else '"FREQ 1"'

        self.command("[SENSe:]FUNCtion[:ON]", select)
        self.action("[SENSe:]FUNCtion[:ON]?", selected)

    def _select_inputs(self, channels: str) -> None:
        reverse = self.reversible and channels == "(@2),(@1)"
        if not reverse and channels not in ("", "(@1),(@2)", "(@1-2)"):
            raise ScpiError(-224)  # an interval within one input is not emulated
        self.put("reverse", reverse)

    def reset(self) -> None:
        super().reset()
        self._abort()
        self._erase()

    def finished(self) -> bool:
        if self._left < math.inf:
            self._demand(self._count + int(self._left))
        return not self._left

    def device_clear(self) -> None:
        self._abort()

    def _configure(self, call: Call) -> None:
        self._select_inputs(re.sub(r"\s", "", ",".join(call.parameters)))
        self._abort()
        self._erase()
        for channel in (1, 2):
            self.put("auto-level", True, channel)
            self.put("slope", "POS", channel)
        self.put("function", "TINT")

    def _measure(self, call: Call) -> Answer | Later:
        self._configure(call)
        return self._read()

    def _read(self) -> Answer | Later:
        self._abort()
        self._initiate()
        return self._fetch()

    @abstractmethod
    def _fetch(self) -> Answer | Later: ...

    def _run_length(self) -> float:
        return 1

    def _initiate(self) -> None:
        if self._left:
            raise ScpiError(-213)
        if self.get("function") != "TINT" and not self._measures_frequency():
            raise ScpiError(-221)
        self._erase()
        self._left = self._run_length()
        self._meter.arm(reverse=self.get("reverse") and self.get("function") == "TINT")
        self._latch_operation()

    def _measures_frequency(self) -> bool:
        return False

    def _abort(self) -> None:
        self._left = 0

    def _erase(self) -> None:
        self._stored.clear()
        self._count = 0

    def _on_internal_reference(self) -> bool:
        source = self.get("reference")
        return source == "INT" or (source == "AUTO" and not self.reference_present)

    def _operation(self) -> int:
        return MEASURING * bool(self._left) | INTERNAL_REFERENCE * self._on_internal_reference()

    def _latch_operation(self) -> None:
        """Record as events the changes of the operation register that pass its transition filters."""
        before, self._last_operation = self._last_operation, (now := self._operation())
        self._operation_events |= now & ~before & int(self.get("rising")) | before & ~now & int(
            self.get("falling")
        )

    def _read_operation_events(self) -> str:
        self._latch_operation()
        events, self._operation_events = self._operation_events, 0
        return self.integer(events)

    def _preset_status(self) -> None:
        for name, value in {
            "operation mask": 0,
            "questionable mask": 0,
            "rising": 32_767,
            "falling": 0,
        }.items():
            self.put(name, value)

    def _clear_status(self) -> None:
        super()._clear_status()
        self._read_operation_events()

    def _status_byte(self) -> int:
        self._latch_operation()
        status = 4 * bool(self.errors) | 8 * bool(self._questionable & int(self.get("questionable mask")))
        status |= _OPERATION_SUMMARY * bool(self._operation_events & int(self.get("operation mask")))
        return status | _SERVICE_REQUEST * bool(status & int(self.get("service mask")))

    def _demand(self, count: int) -> bool:
        """Take readings until `count` are stored, and say whether they are. In real time it only checks."""
        if self.clock.pace is not Pace.REAL_TIME:
            self._run(count - self._count, None)
        return self._count >= count

    def _offer(self, count: int) -> None:
        """Take readings for a query that must not wait: up to `count`, within one `clock.stride_ps`.

        At least one is taken even beyond the stride, or time would never pass.
        """
        if self.clock.pace is Pace.REAL_TIME:
            return
        until_ps = self.clock.stride_ps and self.clock.now_ps + self.clock.stride_ps
        self._run(count - self._count, until_ps, patient=False)
        self._run(1 - self._count, None, patient=False)

    def _follow(self, until_ps: int) -> None:
        self._run(math.inf, until_ps)

    def _run(self, count: float, until_ps: int | None, *, patient: bool = True) -> None:
        """Take and store up to `count` readings. Unless `patient`, stop at the first that times out."""
        while (wanted := int(min(count, self._left, _BATCH))) > 0:
            self.observe()
            self._meter.free_running = self._on_internal_reference() or not self.reference_present
            if not len(readings := self._take(wanted, until_ps)):
                return
            count -= len(readings)
            self._left -= len(readings)
            self._store(readings)
            if not patient and np.isnan(readings["value"][-1]):
                return

    def _take(self, count: int, until_ps: int | None) -> Taken:
        return self._meter.take(count, until_ps)

    def _store(self, readings: Taken) -> None:
        self._stored.append(readings)
        self._count += len(readings)
        if self._count > self.memory:
            self._remove(self._count - self.memory)
            self._overflowed()

    def _overflowed(self) -> None:
        """The oldest readings have been overwritten."""

    def _remove(self, count: int) -> Taken:
        """Up to `count` of the oldest readings."""
        pieces = [np.empty(0, READING)]
        while count and self._stored:
            piece = self._stored.popleft()
            if len(piece) > count:
                self._stored.appendleft(piece[count:])
            pieces.append(piece[:count])
            count -= len(pieces[-1])
            self._count -= len(pieces[-1])
        self._latch_operation()
        return np.concatenate(pieces)

    def _peek(self) -> Taken:
        return np.concatenate([np.empty(0, READING), *self._stored])
