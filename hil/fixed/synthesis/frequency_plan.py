"""A design's clocks and units: the oscillator, the detector, and what their words stand for."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

from hil.common.units import PPM
from hil.fixed.errors import DesignError
from hil.fixed.schema import Settings
from hil.theory import Loop
from rtl.core import config as rtl
from rtl.words import WORD_BITS

PULL_IN = 200 * PPM  # two ordinary crystals can be this far apart
_USUAL_PHASE_BITS = 48


def bits(count: float | Fraction) -> int:
    return math.ceil(math.log2(count))


@dataclass
class Plan:
    """The core's arithmetic for one loop and one divider."""

    settings: Settings
    loop: Loop
    divider: int
    most_phase_bits: int = WORD_BITS

    def __post_init__(self) -> None:
        clock, loop = self.settings.clock, self.loop
        assert clock
        self.system_hz, self.reference_hz = clock.system_hz, clock.reference_hz
        self.output_hz = clock.output_hz or self.reference_hz
        self.period_s, self.clock_s = float(self.divider / self.reference_hz), float(1 / self.system_hz)
        self.kind = rtl.DetectorKind(self.settings.loop.detector)
        self.figures = loop.figures()
        self.crossover_per_s = math.tau * self.figures.crossover_hz
        # How hard the loop pulls for a steady error, or at first if it has an integrator.
        self.pull_per_s = loop.error_constant if loop.type == 1 else self.crossover_per_s

    def phase(self, time_s: float) -> int:
        """A time as a phase word, within the detector's range."""
        return min(max(round(Fraction(time_s) * self.output_hz * self.oscillator.cycle), 1), rtl.SLIP_LIMIT)

    def updates(self, time_s: float) -> int:
        return max(round(time_s / self.period_s), 1)

    @property
    def phase_unit_s(self) -> float:
        return float(1 / (self.output_hz * self.oscillator.cycle))

    @cached_property
    def oscillator(self) -> rtl.Oscillator:
        words, steering, clocks = self.settings.words, self._steering(), self.system_hz / self.output_hz
        fine_bits = min(bits(clocks) + 32, 59)  # tuning steps of 2e-10 or less
        # The detector's range, a quarter of the word's, holds the error left while an offset is pulled in.
        range_s = max(8 * self.period_s, 2 * PULL_IN / self.pull_per_s)
        wanted_bits = bits(max(range_s * self.output_hz, 2)) + 2
        cycle_bits = words.cycle_bits or min(wanted_bits, WORD_BITS - max(fine_bits, words.phase_bits or 0))
        most_bits = WORD_BITS - cycle_bits
        # A divided clock's ramp must be straight within half a clock; a numeric one needs steps to tune with.
        fewest_bits = 2 * bits(clocks) + 1 if steering else bits(clocks / self.limit) + 2
        usual_bits = min(max(fine_bits, _USUAL_PHASE_BITS), most_bits, self.most_phase_bits)
        phase_bits = words.phase_bits or usual_bits
        if not fewest_bits <= phase_bits <= most_bits:
            raise DesignError(
                f"[words] phase_bits is {phase_bits}; with {cycle_bits} cycle_bits these clocks need from "
                f"{fewest_bits} to {most_bits}."
            )
        centre = (math.floor if steering else round)(2**phase_bits / clocks) << most_bits - phase_bits
        return rtl.Oscillator(cycle_bits, phase_bits, centre, steering)

    def _steering(self) -> rtl.Steering | None:
        if not (table := self.settings.steering):
            return None
        divide = self.system_hz / self.output_hz
        if divide.denominator != 1:
            near = (f"{float(self.system_hz / n):.10g}" for n in (math.ceil(divide), math.floor(divide)))
            raise DesignError(
                f"A steered output must divide system_hz exactly. Try output_hz = {' or '.join(near)}."
            )
        return rtl.Steering(
            oscillator_hz=table.oscillator_hz,
            divide=int(divide),
            drive=rtl.Drive(table.drive),
            dac_bits=table.dac_bits,
            inverted=table.slope_ppm_per_v < 0,
            spi_frame=(table.spi_frame or "d" * table.dac_bits) if table.drive == "spi" else "",
        )

    @cached_property
    def tuning_step(self) -> float:
        """As a fractional frequency."""
        if table := self.settings.steering:
            return abs(table.slope_ppm_per_v) * PPM * table.span_v / 2**table.dac_bits
        return float(self.system_hz / self.output_hz / 2**self.oscillator.phase_bits)

    @cached_property
    def limit(self) -> float:
        """The largest correction, as a fractional frequency."""
        asked_ppm = self.settings.loop.frequency_limit_ppm
        if table := self.settings.steering:
            usual = most = self.tuning_step * (2 ** (table.dac_bits - 1) - 0.5)
            least = 4 * self.tuning_step
        else:
            least, most = 0.0, min(0.25, 0.99 * (float(self.system_hz / self.output_hz) / 2 - 1))
            usual = max(4 * self.crossover_per_s * self.period_s, 2.5 * PULL_IN)  # linear for whole periods
            if self.kind is rtl.DetectorKind.SINE:
                usual = max(usual, 1.5 * self.pull_per_s / (math.tau * self.output_hz))
        if asked_ppm and not least <= asked_ppm * PPM <= most:
            raise DesignError(
                f"[loop] frequency_limit_ppm is {asked_ppm:g}; this oscillator allows from "
                f"{least / PPM:.4g} to {most / PPM:.4g}."
            )
        return asked_ppm * PPM if asked_ppm else min(usual, most)

    @cached_property
    def detector(self) -> rtl.Detector:
        bang = 0
        if self.kind is rtl.DetectorKind.BANG_BANG:  # by default a decision moves the phase half a clock
            usual_s = self.clock_s / (2 * self.crossover_per_s * self.period_s)
            bang = self.phase(self.settings.loop.bang_bang_step_s or usual_s)
        return rtl.Detector(self.kind, self.output_hz * self.divider / self.reference_hz, bang)

    @property
    def largest_drive(self) -> int:
        """The most that the detector can give the filter, as a phase word."""
        if self.kind is rtl.DetectorKind.SINE:
            return self.oscillator.cycle // 4
        return self.detector.bang or 2 * rtl.SLIP_LIMIT
