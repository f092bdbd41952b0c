"""What the generator emulators share: two outputs, and what a setting does to their phase."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from instruments.emulators.base import MessageEmulator
from instruments.emulators.clock import Clock, Times
from instruments.emulators.waveform import Tone, Waveform


@dataclass(frozen=True, kw_only=True)
class GeneratorQuirks:
    """Behaviour that no manual settles. A driver has to work with every setting."""

    jump_ui: float = 0.05
    """A write to the frequency or the modulation moves the carrier by a random amount up to this,
    and restarts the modulating wave at a random phase. Zero makes both continuous."""
    positive_phase_is_earlier: bool = True
    runt_pulses: bool = False
    """Whether a jump in phase can add an edge or swallow one."""
    pm_step_deg: float = 0.1
    modulation_step_hz: float = 1e-6
    says_keysight: bool = False
    enforces_carrier_ratio: bool = False
    """Keysight: whether PM is refused unless the carrier is 20 times the modulating frequency."""
    pm_is_peak: bool = True
    """Siglent: False takes the deviation as peak to peak."""
    locking_resets_phase: bool = True
    """Siglent: whether entering the phase-locked mode restarts both channels."""


class GeneratorEmulator(MessageEmulator):
    """A two-channel generator. Any shape that has edges gives the same edges; levels are not modelled."""

    model: ClassVar[str]
    quirks: GeneratorQuirks

    def __init__(self, clock: Clock, *, seed: int = 0, quirks: GeneratorQuirks | None = None) -> None:
        super().__init__(clock)
        self.quirks = quirks or GeneratorQuirks()
        self._random = np.random.default_rng(seed)
        self._outputs = {
            channel: Waveform(Tone(1000.0), self._random.random(), runt_pulses=self.quirks.runt_pulses)
            for channel in (1, 2)
        }
        self._offsets = {1: 0.0, 2: 0.0}  # in cycles
        self._by_frequency = {1: False, 2: False}

    def edges(self, channel: int, after_ps: int, until_ps: int) -> Times:
        """A channel's rising edges in (after_ps, until_ps], if no further command comes."""
        return self._outputs[channel].edges(int(after_ps), int(until_ps))

    def next_edges(self, channel: int, after_ps: int, count: int) -> Times:
        """Its first `count` rising edges after a time, or fewer if the output is off."""
        return self._outputs[channel].edges(int(after_ps), count=int(count))

    def frequency_hz(self, channel: int) -> float:
        """A channel's carrier frequency."""
        return self._outputs[channel].tone.frequency_hz

    def modulating(self, channel: int) -> bool:
        """Whether a channel's phase is being modulated."""
        return self._outputs[channel].tone.swing != 0

    def _retune(
        self, channel: int, frequency_hz: float, *, kind: str = "", modulation_hz: float = 0.0,
        deviation: float = 0.0,
    ) -> None:  # fmt: skip
        """Follow a write to the frequency or the modulation, whose `kind` is PM, FM or empty."""
        output, by_frequency = self._outputs[channel], kind == "FM"
        swing = deviation / (math.tau * modulation_hz if by_frequency else 360) if kind else 0.0
        tone = Tone(frequency_hz, output.tone.on, modulation_hz if kind else 0.0, swing)
        output.change(
            self.clock.now_ps,
            tone,
            jump=self._random.uniform(-1, 1) * self.quirks.jump_ui,
            modulator=self._random.random() if self.quirks.jump_ui else None,
            continuous=by_frequency or self._by_frequency[channel],
        )
        self._by_frequency[channel] = by_frequency

    def _switch(self, channel: int, on: bool) -> None:
        output = self._outputs[channel]
        output.change(self.clock.now_ps, replace(output.tone, on=on))

    def _offset(self, channel: int, phase_deg: float) -> None:
        offset = phase_deg / 360 * (1 if self.quirks.positive_phase_is_earlier else -1)
        output = self._outputs[channel]
        output.change(self.clock.now_ps, output.tone, jump=offset - self._offsets[channel])
        self._offsets[channel] = offset

    def _restart_phases(self) -> None:
        for channel, output in self._outputs.items():
            output.change(self.clock.now_ps, output.tone, carrier=self._offsets[channel], modulator=0.0)
