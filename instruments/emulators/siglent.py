"""Siglent SDG2000X and SDG1000X."""

import math
import re
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field

from instruments.emulators.base import Answer
from instruments.emulators.clock import Clock
from instruments.emulators.generator import GeneratorEmulator, GeneratorQuirks

_LONG_FORMS = {"BASIC_WAVE": "BSWV", "MODULATEWAVE": "MDWV", "OUTPUT": "OUTP", "ROSCILLATOR": "ROSC"}
_SHAPES = ("SINE", "SQUARE", "RAMP", "PULSE", "NOISE", "DC")


@dataclass
class _Channel:
    shape: str = "SINE"
    frequency_hz: float = 1000.0
    amplitude_v: float = 4.0
    offset_v: float = 0.0
    phase_deg: float = 0.0
    on: bool = False
    load: str = "HZ"
    modulated: bool = False
    kind: str = "AM"
    rates_hz: dict[str, float] = field(default_factory=lambda: {"AM": 100.0, "PM": 100.0, "FM": 100.0})
    deviations: dict[str, float] = field(default_factory=lambda: {"AM": 100.0, "PM": 100.0, "FM": 100.0})


def _clamp(text: str, least: float, most: float, step: float = 1e-6) -> float:
    if math.isnan(value := float(re.sub("(HZ|V)$", "", text))):
        raise ValueError(text)
    return float(f"{round(min(max(value, least), most) / step) * step:.15g}")


class SiglentEmulator(GeneratorEmulator):
    """An SDG2122X. Like the real one, it clamps values and ignores bad parameters in silence.

    AM moves no edge. It is taken to raise the amplitude by its depth, which is the worst that is reported.
    """

    model = "SDG2122X"
    gpib_address = 18

    def __init__(self, clock: Clock, *, seed: int = 0, quirks: GeneratorQuirks | None = None) -> None:
        super().__init__(clock, seed=seed, quirks=quirks)
        self._errors: deque[str] = deque(maxlen=20)
        self._channels = {1: _Channel(), 2: _Channel()}
        self._locked, self._reference = True, "INT"

    def execute(self, message: str) -> Iterator[Answer]:
        header, _, rest = message.upper().partition(" ")
        for long, short in _LONG_FORMS.items():
            header = header.replace(long, short)
        words = [word.strip() for word in rest.split(",")]
        if found := re.fullmatch(r"C([12]):(BSWV|MDWV|OUTP)(\?)?", header):
            if found[3]:
                yield f"{header[:-1]} {self._describe(self._channels[int(found[1])], found[2])}"
            else:
                setters = {"BSWV": self._wave, "MDWV": self._modulation, "OUTP": self._output}
                with suppress(ValueError):
                    setters[found[2]](int(found[1]), words)
                self._record_levels(int(found[1]))
        else:
            yield self._general(header, words[0])

    def _general(self, header: str, word: str) -> Answer:
        match header:
            case "*IDN?" if not self.quirks.has_error_queue:
                return f"Siglent Technologies,SDG1032X,{self._mark},1.01.01.33R1B6"
            case "*IDN?":
                return f"Siglent Technologies,{self.model},{self._mark},2.01.01.39R7"
            case "*OPC?":
                return "1"
            case "SYST:ERR?" | "SYSTEM:ERROR?" if self.quirks.has_error_queue:
                return self._errors.popleft() if self._errors else '0,"No error"'
            case "ROSC?":
                return f"ROSC {self._reference},10MOUT,OFF"  # whether or not a reference is there
            case "MODE?":
                return "MODE PHASE-LOCKED" if self._locked else "MODE INDEPENDENT"
            case "ROSC":
                self._reference = word if word in ("INT", "EXT") else self._reference
            case "MODE":
                was_locked = self._locked
                self._locked = {"PHASELOCKED": True, "INDEPENDENT": False}.get(word, was_locked)
                if self._locked and not was_locked and self.quirks.locking_resets_phase:
                    self._restart_phases()
            case "*CLS":
                self._errors.clear()
            case "*RST":
                self._channels, self._locked = {1: _Channel(), 2: _Channel()}, True
                for number in self._channels:
                    self._switch(number, False)
                    self._offset(number, 0)
                    self._tune(number)
                self._restart_phases()
            case _:
                self._errors.append('-113,"Undefined header"')
        return None

    def _record_levels(self, number: int) -> None:
        if (channel := self._channels[number]).on:
            depth = channel.deviations["AM"] / 100 if channel.modulated and channel.kind == "AM" else 0
            load_ohm = math.inf if channel.load == "HZ" else 50
            self._drive(number, channel.offset_v, channel.amplitude_v * (1 + depth), load_ohm)

    def _describe(self, channel: _Channel, part: str) -> str:
        if part == "OUTP":
            return f"{'ON' if channel.on else 'OFF'},LOAD,{channel.load},PLRT,NOR"
        low_v = channel.offset_v - channel.amplitude_v / 2
        wave = (
            f"WVTP,{channel.shape},FRQ,{channel.frequency_hz:.14g}HZ,PERI,{1 / channel.frequency_hz:g}S,"
            f"AMP,{channel.amplitude_v:g}V,OFST,{channel.offset_v:g}V,"
            f"HLEV,{low_v + channel.amplitude_v:g}V,LLEV,{low_v:g}V,PHSE,{channel.phase_deg:.10g}"
        )
        if part == "BSWV":
            return wave
        if not channel.modulated:
            return "STATE,OFF"
        kind = channel.kind
        key, unit = {"AM": ("DEPTH", ""), "PM": ("DEVI", ""), "FM": ("DEVI", "HZ")}[kind]
        depth = f"{key},{channel.deviations[kind]:.14g}{unit}"
        return f"STATE,ON,{kind},MDSP,SINE,SRC,INT,FRQ,{channel.rates_hz[kind]:.14g}HZ,{depth},CARR,{wave}"

    def _output(self, number: int, words: list[str]) -> None:
        channel = self._channels[number]
        if words[0] in ("ON", "OFF"):
            channel.on = words.pop(0) == "ON"
            self._gate(number)
        if words[:1] == ["LOAD"] and words[1:2] in (["50"], ["HZ"]) and words[1] != channel.load:
            channel.load, scale = words[1], 2 if words[1] == "HZ" else 0.5
            channel.amplitude_v, channel.offset_v = channel.amplitude_v * scale, channel.offset_v * scale

    def _wave(self, number: int, words: list[str]) -> None:
        channel = self._channels[number]
        reach_v = 10 if channel.load == "HZ" else 5
        for key, value in zip(words[::2], words[1::2], strict=False):
            if key == "WVTP" and value in _SHAPES:
                channel.shape = value
                self._gate(number)
            elif key == "FRQ":
                channel.frequency_hz = _clamp(value, 1e-6, 120e6 if channel.shape == "SINE" else 25e6)
                self._tune(number)
                if self._locked:
                    self._restart_phases()
            elif key == "AMP":
                channel.amplitude_v = _clamp(value, 0.002, 2 * (reach_v - abs(channel.offset_v)))
            elif key == "OFST":
                room_v = reach_v - channel.amplitude_v / 2
                channel.offset_v = _clamp(value, -room_v, room_v)
            elif key == "PHSE" and self._locked:
                channel.phase_deg = _clamp(value, 0, 360, 1e-4)
                self._offset(number, channel.phase_deg)

    def _modulation(self, number: int, words: list[str]) -> None:
        channel = self._channels[number]
        if words[0] == "STATE" and words[1:] in (["ON"], ["OFF"]):
            channel.modulated = words[1] == "ON"
            if not (channel.modulated or self.quirks.keeps_modulation_kind):
                channel.kind = "AM"
        elif channel.modulated and (kind := words[0]) in channel.rates_hz:
            channel.kind = kind
            for key, value in zip(words[1::2], words[2::2], strict=False):
                if key == "FRQ":
                    channel.rates_hz[kind] = _clamp(value, 1e-3, 1e6, self.quirks.modulation_step_hz)
                elif key == "DEVI" and kind == "PM":
                    channel.deviations[kind] = _clamp(value, 0, 360, self.quirks.pm_step_deg)
                elif key == "DEVI" and kind == "FM":
                    channel.deviations[kind] = _clamp(value, 0, channel.frequency_hz / 2)
        else:
            return
        if self.modulating(number) or (channel.modulated and channel.kind != "AM"):
            self._tune(number)

    def _gate(self, number: int) -> None:
        channel = self._channels[number]
        self._switch(number, channel.on and channel.shape not in ("NOISE", "DC"))

    def _tune(self, number: int) -> None:
        channel, kind = self._channels[number], self._channels[number].kind
        if not channel.modulated or kind == "AM":
            return self._retune(number, channel.frequency_hz)
        deviation = channel.deviations[kind] / (1 if self.quirks.pm_is_peak or kind == "FM" else 2)
        if kind == "FM":
            deviation = min(deviation, channel.frequency_hz / 2)
        return self._retune(number, channel.frequency_hz, kind, channel.rates_hz[kind], deviation)
