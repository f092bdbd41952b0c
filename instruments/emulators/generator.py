"""What the generator emulators share: two outputs, and what a setting does to their phase."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from instruments.emulators.base import MessageEmulator
from instruments.emulators.clock import Clock, Times
from instruments.emulators.waveform import ChannelState, Waveform


@dataclass(frozen=True, kw_only=True)
class GeneratorQuirks:
    """Behaviour of a generator that no manual settles. A driver has to work with every setting.

    Parameters
    ----------
    jump_ui
        Writing the frequency or the modulation moves the carrier by a random amount up to this many
        periods, and restarts the modulating wave at a random phase. Zero makes both continuous.
    positive_phase_is_earlier
        Whether raising the phase setting makes the edges earlier or later.
    runt_pulses
        Whether a jump in phase can add an edge or swallow one.
    pm_step_deg
        The step to which a PM deviation is rounded.
    modulation_step_hz
        The step to which a modulating frequency is rounded.
    says_keysight
        Keysight: whether its identity names Keysight and not Agilent.
    enforces_carrier_ratio
        Keysight: whether PM is refused unless the carrier is at least 20 times the modulating frequency.
    pm_is_peak
        Siglent: whether a PM deviation is taken as peak, or as peak to peak.
    locking_resets_phase
        Siglent: whether entering the phase-locked mode restarts both channels.
    keeps_modulation_kind
        Siglent: whether modulation comes back on as the kind that was last selected, or always as AM.
    has_error_queue
        Siglent: whether it answers `SYST:ERR?`. If not, it is an SDG1032X.
    """

    jump_ui: float = 0.05
    positive_phase_is_earlier: bool = True
    runt_pulses: bool = False
    pm_step_deg: float = 0.1
    modulation_step_hz: float = 1e-6
    says_keysight: bool = False
    enforces_carrier_ratio: bool = False
    pm_is_peak: bool = True
    locking_resets_phase: bool = True
    keeps_modulation_kind: bool = True
    has_error_queue: bool = True


def _share(load_ohm: float) -> float:
    """The share of the open-circuit voltage that reaches a load from a 50 Ω source."""
    return 1.0 if math.isinf(load_ohm) else load_ohm / (load_ohm + 50)


class GeneratorEmulator(MessageEmulator):
    """An emulated two-channel generator. Every shape that has edges gives the same ones, at any level.

    Parameters
    ----------
    clock
        The time that it shares with the other emulators of its bench.
    seed
        Fixes the phases at power-up, and the jumps in phase that `quirks` allows.
    quirks
        Its behaviour where no manual settles it. By default, `GeneratorQuirks()`.

    Attributes
    ----------
    model
        The model that its identity names, such as `33522B`.
    """

    model: ClassVar[str]
    quirks: GeneratorQuirks

    def __init__(self, clock: Clock, *, seed: int = 0, quirks: GeneratorQuirks | None = None) -> None:
        super().__init__(clock)
        self.quirks = quirks or GeneratorQuirks()
        self._random = np.random.default_rng(seed)
        self._outputs = {
            channel: Waveform(ChannelState(1e3), self._random.random(), runt_pulses=self.quirks.runt_pulses)
            for channel in (1, 2)
        }
        self._offsets = {1: 0.0, 2: 0.0}  # each channel's phase setting, in cycles
        self._by_frequency = {1: False, 2: False}
        self._extremes_v: dict[int, tuple[float, float]] = {}  # with no load

    def edges(self, channel: int, after_ps: int, until_ps: int) -> Times:
        """Give a channel's rising edges in a span of time, assuming that no further command comes.

        Parameters
        ----------
        channel
            1 or 2.
        after_ps
            The start of the span, which is not included.
        until_ps
            The end of the span, which is included.

        Returns
        -------
        numpy.ndarray
            The times as int64 picoseconds, in order.
        """
        return self._outputs[channel].edges(int(after_ps), int(until_ps))

    def next_edges(self, channel: int, after_ps: int, count: int) -> Times:
        """Give a number of a channel's rising edges, assuming that no further command comes.

        Parameters
        ----------
        channel
            1 or 2.
        after_ps
            Only edges later than this are given.
        count
            How many are wanted.

        Returns
        -------
        numpy.ndarray
            The times as int64 picoseconds, in order. There are fewer if the output is off.
        """
        return self._outputs[channel].edges(int(after_ps), count=int(count))

    def frequency_hz(self, channel: int) -> float:
        """Look at a channel's carrier frequency, without sending a command.

        Parameters
        ----------
        channel
            1 or 2.

        Returns
        -------
        float
            The frequency in hertz.
        """
        return self._outputs[channel].state.frequency_hz

    def modulating(self, channel: int) -> bool:
        """Look at whether a channel is modulated, without sending a command.

        Parameters
        ----------
        channel
            1 or 2.

        Returns
        -------
        bool
            True if PM or FM is moving its phase.
        """
        return self._outputs[channel].state.swing != 0

    def extreme_levels_v(self, channel: int, *, load_ohm: float = math.inf) -> tuple[float, float] | None:
        """Look at the lowest and the highest voltage that an output has ever had while it was on.

        Every command counts, so this shows whether a script's order of commands could overdrive an input.

        Parameters
        ----------
        channel
            1 or 2.
        load_ohm
            The load that is really connected, whatever the generator was told. By default, a high impedance.

        Returns
        -------
        tuple[float, float] or None
            The two voltages across that load, or None if the output has never been on.
        """
        if channel not in self._extremes_v:
            return None
        low_v, high_v = self._extremes_v[channel]
        return low_v * _share(load_ohm), high_v * _share(load_ohm)

    def _drive(self, channel: int, offset_v: float, amplitude_v: float, load_ohm: float) -> None:
        """Record the levels of an output that is on. They are stated across the load that it was told of."""
        levels_v = [(offset_v + sign * amplitude_v / 2) / _share(load_ohm) for sign in (-1, 1)]
        levels_v += self._extremes_v.get(channel, ())
        self._extremes_v[channel] = min(levels_v), max(levels_v)

    def _retune(
        self, channel: int, frequency_hz: float, kind: str = "", rate_hz: float = 0.0, deviation: float = 0.0
    ) -> None:
        """Follow a write to the frequency or the modulation, whose `kind` is PM, FM or empty."""
        output, by_frequency = self._outputs[channel], kind == "FM"
        swing = deviation / (math.tau * rate_hz if by_frequency else 360) if kind else 0.0
        state = ChannelState(frequency_hz, output.state.on, rate_hz, swing)
        output.change(
            self.clock.now_ps,
            state,
            jump=self._random.uniform(-1, 1) * self.quirks.jump_ui,
            modulator=self._random.random() if self.quirks.jump_ui else None,
            continuous=by_frequency or self._by_frequency[channel],
        )
        self._by_frequency[channel] = by_frequency

    def _switch(self, channel: int, on: bool) -> None:
        output = self._outputs[channel]
        output.change(self.clock.now_ps, replace(output.state, on=on))

    def _offset(self, channel: int, phase_deg: float) -> None:
        offset = phase_deg / 360 * (1 if self.quirks.positive_phase_is_earlier else -1)
        output = self._outputs[channel]
        output.change(self.clock.now_ps, output.state, jump=offset - self._offsets[channel])
        self._offsets[channel] = offset

    def _restart_phases(self) -> None:
        for channel, output in self._outputs.items():
            output.change(self.clock.now_ps, output.state, carrier=self._offsets[channel], modulator=0.0)
