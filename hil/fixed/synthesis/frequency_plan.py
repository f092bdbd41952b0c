"""A design's frequency plan: its clocks, its NCO, and what one unit of each word stands for."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

from hil.common.units import PPM
from hil.fixed.errors import DesignError
from hil.fixed.schema import MOST_CYCLE_BITS, ClockTable, Settings
from hil.theory import Loop
from rtl.core.config import SLIP_LIMIT, Drive, Nco, Steering
from rtl.words import WORD_BITS

_PULL_IN = 200 * PPM  # two ordinary crystals can be this far apart
_USUAL_PHASE_BITS = 48


def bits(count: float | Fraction) -> int:
    """The fewest bits that hold so many values."""
    return math.ceil(math.log2(count))


def widest_limit(clocks: Fraction) -> float:
    """The largest frequency limit for an NCO with so many clocks in a cycle, of which it must keep two."""
    return min(0.25, 0.99 * (float(clocks) / 2 - 1))


def wider_range(nco: Nco, more_bits: int) -> str:
    """The remedy that gives the phase detector so many more bits of range, for the end of a sentence."""
    cycle_bits = nco.cycle_bits + more_bits
    if cycle_bits > MOST_CYCLE_BITS:
        return "use a lower output_hz"
    room = WORD_BITS - cycle_bits
    return f"set [words] cycle_bits = {cycle_bits}" + f" and [words] phase_bits = {room}" * (
        nco.phase_bits > room
    )


def check_clocks(clock: ClockTable) -> None:
    """Refuse a reference or an output that the system clock cannot sample or make."""
    for name, hz, most_hz, share in (
        ("reference_hz", clock.reference_hz, clock.system_hz / 4, "a quarter"),
        ("output_hz", clock.output_hz or clock.reference_hz, clock.system_hz * 2 / 5, "two fifths"),
    ):
        if not clock.system_hz / 2**30 <= hz <= most_hz:
            raise DesignError(
                f"[clock] {name} is {float(hz):g}; it can be from {float(clock.system_hz) / 2**30:.3g} to "
                f"{float(most_hz):g} Hz, {share} of system_hz."
            )


@dataclass
class FrequencyPlan:
    """The core's rates and units for one loop and one divider. `period_s` is the compare period."""

    settings: Settings
    loop: Loop
    divider: int
    detector_peak_rad: float
    most_phase_bits: int = WORD_BITS

    def __post_init__(self) -> None:
        clock, loop = self.settings.clock, self.loop
        assert clock
        self.system_hz, self.reference_hz = clock.system_hz, clock.reference_hz
        self.output_hz = clock.output_hz or self.reference_hz
        self.ratio = self.output_hz * self.divider / self.reference_hz  # output cycles in one update
        self.period_s, self.clock_s = float(self.divider / self.reference_hz), float(1 / self.system_hz)
        self.input_resolution_s = self.clock_s
        self.figures = loop.figures()
        self.crossover_per_s = math.tau * self.figures.crossover_hz
        # The frequency correction for each second of phase error: for good in a type-1 loop, and in any
        # other until its integrator takes over.
        self.pull_per_s = loop.error_constant if loop.type == 1 else self.crossover_per_s

    def phase(self, time_s: float) -> int:
        """A time as a phase word, of at least 1 and within the phase detector's range."""
        return min(max(round(Fraction(time_s) * self.output_hz * self.nco.cycle), 1), SLIP_LIMIT)

    def updates(self, time_s: float) -> int:
        """A time as a number of updates, of at least 1."""
        return max(round(time_s / self.period_s), 1)

    @property
    def phase_unit_s(self) -> float:
        """The time that one unit of a phase word stands for."""
        return float(1 / (self.output_hz * self.nco.cycle))

    @property
    def pull_in(self) -> float:
        """The fractional frequency offset that the loop is expected to pull in."""
        return min(_PULL_IN, self.limit)

    @cached_property
    def nco(self) -> Nco:
        """Shares the 64 bits of a phase word between whole cycles (range) and their fraction (resolution)."""
        words, steering, clocks = self.settings.words, self._steering(), self.system_hz / self.output_hz
        fine_bits = min(bits(clocks) + 32, 59)  # for tuning steps of 2e-10 or less
        # The detector spans a quarter of the word each way. That should hold eight compare periods, and
        # twice the phase error that builds up while the loop pulls in a frequency offset.
        range_s = max(8 * self.period_s, 2 * _PULL_IN / self.pull_per_s)
        wanted_bits = bits(max(range_s * self.output_hz, 2)) + 2
        cycle_bits = words.cycle_bits or min(wanted_bits, WORD_BITS - max(fine_bits, words.phase_bits or 0))
        most_bits = WORD_BITS - cycle_bits
        # When the NCO divides a steered clock, the rounding of its step must add up to less than half a
        # clock in a cycle. When it is tuned, it needs at least four steps up to the frequency limit.
        fewest_bits = 2 * bits(clocks) + 1 if steering else bits(clocks / self.limit) + 2
        usual_bits = min(max(fine_bits, _USUAL_PHASE_BITS), most_bits, self.most_phase_bits)
        phase_bits = words.phase_bits or usual_bits
        if not fewest_bits <= phase_bits <= most_bits:
            raise DesignError(
                f"[words] phase_bits is {phase_bits}; with {cycle_bits} cycle_bits these clocks need from "
                f"{fewest_bits} to {most_bits}."
            )
        centre = (math.floor if steering else round)(2**phase_bits / clocks) << most_bits - phase_bits
        return Nco(cycle_bits, phase_bits, centre, steering)

    def _steering(self) -> Steering | None:
        if not (table := self.settings.steering):
            return None
        divide = self.system_hz / self.output_hz
        if divide.denominator != 1:
            near = (f"{float(self.system_hz / n):.10g}" for n in (math.ceil(divide), math.floor(divide)))
            raise DesignError(
                f"A steered output must divide system_hz exactly. Try output_hz = {' or '.join(near)}."
            )
        return Steering(
            oscillator_hz=table.oscillator_hz,
            divide=int(divide),
            drive=Drive(table.drive),
            dac_bits=table.dac_bits,
            inverted=table.slope_ppm_per_v < 0,
            spi_frame=(table.spi_frame or "d" * table.dac_bits) if table.drive == Drive.SPI else "",
        )

    @cached_property
    def tuning_step(self) -> float:
        """One step of the tuning word or DAC, as a fractional frequency."""
        if table := self.settings.steering:
            return abs(table.slope_ppm_per_v) * PPM * table.span_v / 2**table.dac_bits
        return float(self.system_hz / self.output_hz / 2**self.nco.phase_bits)

    @cached_property
    def limit(self) -> float:
        """The largest correction, as a fractional frequency."""
        asked_ppm = self.settings.loop.frequency_limit_ppm
        if table := self.settings.steering:
            usual = most = self.tuning_step * (2 ** (table.dac_bits - 1) - 0.5)
            least = 4 * self.tuning_step
        else:
            # The default lets the loop stay linear for an error of four compare periods, or up to the peak of
            # its detector.
            least, most = 0.0, widest_limit(self.system_hz / self.output_hz)
            at_peak = 1.5 * self.pull_per_s * self.detector_peak_rad / (math.tau * self.output_hz)
            usual = max(4 * self.crossover_per_s * self.period_s, 2.5 * _PULL_IN, at_peak)
        if asked_ppm and not least <= asked_ppm * PPM <= most:
            raise DesignError(
                f"[loop] frequency_limit_ppm is {asked_ppm:g}; this oscillator allows from "
                f"{least / PPM:.4g} to {most / PPM:.4g}."
            )
        return asked_ppm * PPM if asked_ppm else min(usual, most)
