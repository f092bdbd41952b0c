"""Keysight 33500B and 33600A."""

import math
from collections.abc import Iterator
from functools import partial

from instruments.emulators.base import Answer, Later
from instruments.emulators.clock import Clock
from instruments.emulators.generator import GeneratorEmulator, GeneratorQuirks
from instruments.emulators.scpi import Call, Number, ScpiEmulator, ScpiError, choose

_SHAPES = ("SINusoid", "SQUare", "TRIangle", "RAMP", "PULSe", "PRBS", "NOISe", "DC")
_SOURCE = "[SOURce#:]"
_AMPLITUDE_V, _OFFSET_V, _LOAD_OHM = Number(1e-3, 20), Number(-10, 10), Number(1, 1e4, infinite=True)
_UNLOCKED, _REFERENCE_DETECTED = 32, 512


class Keysight33500Emulator(GeneratorEmulator, ScpiEmulator):
    """A 33522B, with internal sinusoidal PM and FM. Bursts, sweeps and arbitrary waves are refused."""

    model, most_hz = "33522B", 30e6
    gpib_address = 10
    overflow_entry = '-350,"Error queue overflow"'

    def __init__(self, clock: Clock, *, seed: int = 0, quirks: GeneratorQuirks | None = None) -> None:
        super().__init__(clock, seed=seed, quirks=quirks)
        maker = "Keysight" if self.quirks.says_keysight else "Agilent"
        self.identity = f"{maker} Technologies,{self.model},{{}},4.00-1.19-2.00-58-00"
        self._was_unlocked = False
        self._define_carrier()
        self._define_modulation()
        reference = "[SOURce:]ROSCillator:SOURce"
        self.setting(reference, "reference", ("INTernal", "EXTernal"), "INT", then=self._force)
        self.setting(reference + ":AUTO", "automatic", bool, True)
        self.action(reference + ":AUTO?", lambda: "ON" if self.get("automatic") else "OFF")
        self.action(reference + ":CURRent?", self._current_reference)
        self.setting("[SOURce:]PHASe:UNLock:ERRor:STATe", "report unlock", bool, False)
        self.action("STATus:QUEStionable:CONDition?", lambda: self.integer(self._condition()))
        self.action("SYSTem:BEEPer[:IMMediate]", lambda: None)
        self.setting("DISPlay", "display", bool, True)

    def _define_carrier(self) -> None:
        level = _SOURCE + "VOLTage"
        self.setting(_SOURCE + "FUNCtion", "shape", _SHAPES, "SIN", then=self._gate)
        self.setting(_SOURCE + "FUNCtion:SQUare:DCYCle", "duty", Number(0.01, 99.99), 50)
        frequency = Number(1e-6, self.most_hz, 1e-6)
        self.setting(_SOURCE + "FREQuency", "frequency", frequency, 1e3, then=self._tune)
        self.setting(level, "amplitude", _AMPLITUDE_V, 0.1, then=self._fit_offset)
        self.setting(level + ":OFFSet", "offset", _OFFSET_V, 0, then=self._fit_offset)
        self.setting(level + ":UNIT", "unit", ("VPP",), "VPP")
        for name, sign in ((":HIGH", 1), (":LOW", -1)):
            self.command(level + name, partial(self._set_level, sign=sign))
            self.command(level + name + "?", partial(self._query_level, sign=sign))
        self.setting("OUTPut#[:STATe]", "output", bool, False, then=self._gate)
        self.setting("OUTPut#:LOAD", "load", _LOAD_OHM, 50)
        self.command("OUTPut#:LOAD", self._set_load)
        self.setting("OUTPut#:SYNC:MODE", "sync", ("NORMal", "CARRier", "MARKer"), "NORM")
        self.setting("OUTPut:SYNC:SOURce", "sync source", ("CH1", "CH2"), "CH1")
        self.setting("UNIT:ANGLe", "angle", ("DEGree",), "DEG")
        self.setting(
            _SOURCE + "PHASe", "phase", Number(-360, 360, 1e-3), 0,
            then=lambda channel: self._offset(channel, self.get("phase", channel)),
        )  # fmt: skip
        self.command(_SOURCE + "PHASe:REFerence", self._fold_phase)
        self.action(_SOURCE + "PHASe:SYNChronize", self._restart_phases)
        for shape in _SHAPES[:5]:
            self.command(f"{_SOURCE}APPLy:{shape}", partial(self._apply, shape=shape))

    def _define_modulation(self) -> None:
        rate = Number(1e-6, self.most_hz, self.quirks.modulation_step_hz)
        for kind, deviation, default in (
            ("PM", Number(0, 360, self.quirks.pm_step_deg), 180),
            ("FM", Number(1e-6, self.most_hz / 2, 1e-6), 100),
        ):

            def changed(channel: int, kind: str = kind) -> None:
                if self.get(kind, channel):
                    self._tune(channel)

            def switched(channel: int, kind: str = kind) -> None:
                if self.get(kind, channel):
                    self.put("FM" if kind == "PM" else "PM", False, channel)
                if self.get(kind, channel) or self.modulating(channel):
                    self._tune(channel)

            root = _SOURCE + kind
            self.setting(root + ":STATe", kind, bool, False, then=switched)
            self.setting(root + ":SOURce", kind + " source", ("INTernal",), "INT")
            self.setting(root + ":INTernal:FUNCtion", kind + " shape", ("SINusoid",), "SIN")
            self.setting(root + ":INTernal:FREQuency", kind + " rate", rate, 10, then=changed)
            self.setting(root + "[:DEViation]", kind + " deviation", deviation, default, then=changed)

    def reset(self) -> None:
        super().reset()
        for channel in (1, 2):
            self._gate(channel)
            self._offset(channel, 0)
            self._tune(channel)

    def execute(self, message: str) -> Iterator[Answer | Later]:
        for answer in super().execute(message):
            for channel in (1, 2):
                if self.get("output", channel):
                    self._drive(
                        channel, *(self.get(name, channel) for name in ("offset", "amplitude", "load"))
                    )
            yield answer

    def observe(self) -> None:
        unlocked = bool(self._condition() & _UNLOCKED)
        if unlocked and not self._was_unlocked:
            self._questionable |= _UNLOCKED
            self.report(580)
        self._was_unlocked = unlocked

    def _condition(self) -> int:
        if self.reference_present:
            return _REFERENCE_DETECTED
        return _UNLOCKED if self._current_reference() == "EXT" else 0

    def _current_reference(self) -> str:
        if self.get("automatic"):
            return "EXT" if self.reference_present else "INT"
        return self.get("reference")

    def _force(self, channel: int) -> None:
        self.put("automatic", False)

    def _gate(self, channel: int) -> None:
        has_edges = self.get("shape", channel) not in ("NOIS", "DC")
        self._switch(channel, self.get("output", channel) and has_edges)

    def _tune(self, channel: int) -> None:
        carrier_hz = self.get("frequency", channel)
        too_fast = self.get("PM", channel) and carrier_hz < 20 * self.get("PM rate", channel)
        if too_fast and self.quirks.enforces_carrier_ratio:
            self.report(-221)
            self.put("PM", False, channel)
        if self.get("FM", channel) and self.get("FM deviation", channel) > carrier_hz:
            self.report(-221)
            self.put("FM deviation", carrier_hz, channel)
        for kind in ("PM", "FM"):
            if self.get(kind, channel):
                rate_hz, deviation = self.get(kind + " rate", channel), self.get(kind + " deviation", channel)
                return self._retune(channel, carrier_hz, kind, rate_hz, deviation)
        return self._retune(channel, carrier_hz)

    def _apply(self, call: Call, shape: str) -> None:
        if len(call.parameters) > 3:
            raise ScpiError(-108)
        kinds = {"frequency": Number(1e-6, self.most_hz), "amplitude": _AMPLITUDE_V, "offset": _OFFSET_V}
        for (name, kind), word in zip(kinds.items(), call.parameters, strict=False):
            self.put(name, self.parse(word, kind, self._defaults[name, 1]), call.channel)
        implied = {"shape": choose(shape.upper(), _SHAPES), "PM": False, "FM": False, "output": True}
        for name, value in implied.items():
            self.put(name, value, call.channel)
        self._fit_offset(call.channel)
        self._tune(call.channel)
        self._gate(call.channel)

    def _fold_phase(self, call: Call) -> None:
        self._offsets[call.channel] = 0.0
        self.put("phase", 0.0, call.channel)

    def _reach_v(self, channel: int) -> float:
        """The largest level across the declared load, from 10 V behind 50 ohm."""
        load_ohm = self.get("load", channel)
        return 10 if math.isinf(load_ohm) else 10 * load_ohm / (load_ohm + 50)

    def _set_load(self, call: Call) -> None:
        before_v = self._reach_v(call.channel)
        self.put("load", self.parse(call.only(), _LOAD_OHM, 50), call.channel)
        after_v = self._reach_v(call.channel)
        for name in ("amplitude", "offset"):  # the output stays as it is; only the numbers change
            self.put(name, self.get(name, call.channel) * after_v / before_v, call.channel)

    def _fit_offset(self, channel: int) -> None:
        reach_v, offset_v = self._reach_v(channel), self.get("offset", channel)
        amplitude_v = min(self.get("amplitude", channel), 2 * reach_v)
        room_v = reach_v - amplitude_v / 2
        if amplitude_v < self.get("amplitude", channel) or abs(offset_v) > room_v + 1e-9:
            self.report(-222)
            self.put("amplitude", amplitude_v, channel)
            self.put("offset", min(max(offset_v, -room_v), room_v), channel)

    def _level(self, call: Call, sign: int) -> float:
        return self.get("offset", call.channel) + sign * self.get("amplitude", call.channel) / 2

    def _query_level(self, call: Call, sign: int) -> str:
        return self.real(self._level(call, sign))

    def _set_level(self, call: Call, sign: int) -> None:
        reach_v = self._reach_v(call.channel)
        level_v = self.parse(call.only(), Number(-reach_v, reach_v), sign * 0.05)
        amplitude_v = sign * (level_v - self._level(call, -sign))
        if amplitude_v < 1e-3:  # the other level gives way
            self.report(-221)
            amplitude_v = 1e-3
        self.put("amplitude", amplitude_v, call.channel)
        self.put("offset", level_v - sign * amplitude_v / 2, call.channel)


class Keysight33600Emulator(Keysight33500Emulator):
    """A 33622A."""

    model, most_hz = "33622A", 100e6
