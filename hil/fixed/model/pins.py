"""The model of the pins that `Trace` leaves out: the DAC's, and the falling edges of the output.

Only `verify` needs them. They are worked out from a trace, and share no code with the gateware.
"""

from dataclasses import replace

import numpy as np

from hil.common.arrays import Integers
from hil.fixed.model.core import Trace
from hil.fixed.model.kernel.records import STARTS_WITH_EDGE, UNMUTED
from rtl.core.config import CoreConfig, Drive
from rtl.core.datapath import Datapath

_NO_EDGES = np.empty(0, np.int64)
_SPI_LEAD_CYCLES = 2  # from a new code to the fall of the select line
_SPI_CLOCK = np.array([0, 0, 1, 1, 1, 1, 0, 0])  # in each of the system clocks of one bit


def bypassed_edges_ps(trace: Trace) -> Integers:
    """The references' rising edges that passed to the output pin."""
    return _NO_EDGES if trace._bypassed_ps is None else trace._bypassed_ps


class NcoPulses:
    """Both edges of each of the NCO's pulses that reach the output pin, from power-up."""

    def __init__(self, config: CoreConfig) -> None:
        self._nco, self._high = config.oscillator, not config.lock.mute

    def run(self, trace: Trace) -> tuple[Integers, Integers]:
        """The rises and the falls in the next trace, in picoseconds."""
        own = trace if trace._bypassed_ps is None else replace(trace, _bypassed_ps=_NO_EDGES)
        rises, falls = own.output_edges_ps(), self._every_fall(trace)
        # Muting and bypass take away whole pulses, so a fall is on the pin if a rise was since the last.
        risen = np.append(np.searchsorted(rises, falls), len(rises)) + self._high
        on_pin = np.diff(risen, prepend=0) > 0
        self._high = bool(on_pin[-1])
        return rises, falls[on_pin[:-1]]

    def _every_fall(self, trace: Trace) -> Integers:
        """The NCO falls half way through each cycle, where one that ran half a cycle behind would rise."""
        rows, nco = trace._rows.copy(), self._nco
        if nco.steering:  # The position counts clocks.
            cycle, steps = nco.steering.divide, np.ones(len(rows), np.int64)
            half = -(-nco.cycle // 2 // nco.centre)
        else:
            cycle, steps, half = nco.cycle, rows["tuning"], nco.cycle // 2
        position = rows["position"].astype(object)
        # Where the NCO stood a clock before each stretch. That is on the last stretch, in case of a jump.
        before = position - steps
        before[1:] = position[:-1] + steps[:-1].astype(object) * (np.diff(rows["cycle"]) - 1)
        at_once = (before % cycle < half) & (position >= half)
        rows["position"], rows["marks"] = (position - half) % cycle, UNMUTED + STARTS_WITH_EDGE * at_once
        return replace(trace, _rows=rows, _bypassed_ps=None).output_edges_ps()


class DacPins:
    """The level of each of a steered design's DAC pins in every system clock, from power-up."""

    def __init__(self, config: CoreConfig) -> None:
        assert config.oscillator.steering
        self._steering, datapath = config.oscillator.steering, Datapath.of(config)
        self._ahead_cycles = datapath.latency_cycles - datapath.code_cycles
        # The codes that still matter, and the clocks from which they hold. The first sends no frame.
        self._codes, self._starts = np.array([config.oscillator.tuning_centre]), np.array([-(1 << 40)])
        self._cycle = self._sum = 0

    def run(self, trace: Trace, until_cycle: int) -> dict[str, Integers]:
        """Take the updates that began before `until_cycle`, and give the levels since the last call."""
        codes = np.append(self._codes, trace.tuning_word)
        starts = np.append(self._starts, trace.cycle - self._ahead_cycles)
        cycles = np.arange(self._cycle, until_cycle)
        full_scale = (1 << self._steering.dac_bits) - 1
        levels = full_scale - codes if self._steering.inverted else codes
        self._codes, self._starts, self._cycle = codes[-2:], starts[-2:], until_cycle
        if self._steering.drive is Drive.SPI:
            return self._spi(levels, starts + _SPI_LEAD_CYCLES, cycles)
        return self._sigma_delta(levels[np.searchsorted(starts, cycles, side="right") - 1])

    def _sigma_delta(self, levels: Integers) -> dict[str, Integers]:
        """The pin is high for a clock after each time that the sum of the levels passes full scale."""
        bits = self._steering.dac_bits
        sums = self._sum + np.append(0, np.cumsum(levels))
        passed = np.diff(sums >> bits, prepend=0)
        self._sum = int(sums[-1] % (1 << bits) + (passed[-1] << bits))
        return {"dac_out": passed[:-1]}

    def _spi(self, levels: Integers, starts: Integers, cycles: Integers) -> dict[str, Integers]:
        """Each frame is its pattern, with the level in place of the d's, most significant bit first."""
        pattern, bits = self._steering.spi_frame, self._steering.dac_bits
        texts = (pattern.replace("d" * bits, f"{level:0{bits}b}") + "0" for level in levels.tolist())
        frames = np.array([list(map(int, text)) for text in texts])
        frame = np.searchsorted(starts, cycles, side="right") - 1
        bit, clock = np.divmod(cycles - starts[frame], len(_SPI_CLOCK))
        selected = bit < len(pattern)
        return {
            "dac_cs_n": 1 - selected,
            "dac_sclk": selected * _SPI_CLOCK[clock],
            "dac_mosi": frames[frame, np.minimum(bit, len(pattern))],
        }
