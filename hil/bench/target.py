"""What a design promises about the device on the bench, and how hard that device may be driven."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from hil.bench.benchfile import Bench
from hil.bench.errors import BenchError
from hil.common.arrays import Complexes, Floats
from hil.fixed import Design, Hardware
from rtl.core.config import Monitor

HEADROOM = 0.4
"""The share of a hard limit that a stimulus may use. The oscillator's own offset needs some of the rest."""
_EXTERNAL_PULL_PPM = 50.0  # an ordinary VCXO
_MOST_EXACT_UPDATES = 2_000_000  # a longer step response is continuous to a part in 1e5


@dataclass(frozen=True, eq=False, kw_only=True)
class Target:
    """A pllbench core is held to its realised loop, and an external PLL to the continuous one."""

    design: Design
    reference_hz: Fraction
    output_hz: Fraction
    external: bool
    resolution_s: float
    """The counter's rms noise."""

    @classmethod
    def on(cls, bench: Bench, design: Design) -> "Target":
        reference_hz, output_hz = (
            (bench.board.reference_hz, bench.board.output_hz) if bench.board else (None, None)
        )
        if bench.external and not (reference_hz or design.has_hardware):
            raise BenchError(
                f"{design.name} has no [clock] table, so give reference_hz and output_hz under [board] "
                f"in {bench.name}."
            )
        return cls(
            design=design,
            reference_hz=reference_hz or design.hardware.reference_hz,
            output_hz=output_hz or reference_hz or design.hardware.output_hz,
            external=bench.external,
            resolution_s=bench.counter_class.capabilities.resolution_s,
        )

    @property
    def core(self) -> Hardware | None:
        return None if self.external else self.design.hardware

    @property
    def compare_hz(self) -> Fraction:
        return self.core.compare_hz if self.core else self.reference_hz

    @property
    def period_s(self) -> float:
        return float(1 / self.compare_hz)

    @property
    def clock_s(self) -> float:
        """The step in which edges are timed, if the design names a system clock."""
        return float(1 / self.design.config.system_hz) if self.design.has_hardware else 0.0

    @property
    def noise_s(self) -> float:
        """The rms noise to plan for in a reading of the output."""
        jitter_s = self.design.settings.noise.reference.jitter_s or 0.0
        return math.hypot(self.resolution_s, self.clock_s / math.sqrt(12), jitter_s)

    @cached_property
    def bandwidth_hz(self) -> float:
        return (self.core.realised if self.core else self.design.continuous).figures().bandwidth_hz

    def transfer(self, frequency_hz: ArrayLike, *, after_edge_s: float = 0.0) -> Complexes:
        if self.core:
            return self.core.realised.transfer(frequency_hz, after_edge_s=after_edge_s)
        return self.design.continuous.transfer(frequency_hz)

    def step(self, duration_s: float) -> tuple[Floats, Floats]:
        """Times, and the response to a unit phase step at them. It is straight in between."""
        updates = math.ceil(duration_s / self.period_s) + 2
        if self.core and updates <= _MOST_EXACT_UPDATES:
            return np.arange(updates, dtype=np.float64) * self.period_s, self.core.realised.step(updates)
        time_s = np.append(0, np.geomspace(1e-3 / self.bandwidth_hz, duration_s, 1500))
        return time_s, self.design.continuous.step(time_s)

    @cached_property
    def poles_per_s(self) -> Complexes:
        return self.design.continuous.poles_per_s()

    @cached_property
    def _decay(self) -> tuple[Floats, Floats]:
        slowest_s = -1 / self.poles_per_s.real.max()
        time_s = np.geomspace(0.01 / self.bandwidth_hz, 30 * slowest_s, 300)
        left = abs(1 - self.design.continuous.step(time_s))
        return time_s, np.maximum.accumulate(left[::-1])[::-1]

    def settling_s(self, share: float) -> float:
        """How long until only this share of a phase step is left."""
        time_s, left = self._decay
        return float(time_s[min(int(np.count_nonzero(left > share)), len(time_s) - 1)])

    @property
    def frequency_limit(self) -> float:
        if self.core:
            return self.core.frequency_limit
        return 1e-6 * (self.design.settings.loop.frequency_limit_ppm or _EXTERNAL_PULL_PPM)

    @property
    def linear_range_s(self) -> float:
        """The largest phase error to cause: one at which the detector is linear within 0.1 %."""
        if self.design.settings.loop.detector == "sine":
            return 0.012 / float(self.output_hz)
        return self.period_s * (0.4 if self.core else 0.125)

    @property
    def _monitor(self) -> Monitor | None:
        """A design's `[references]` table also describes an external PLL's, so that stimuli suit it."""
        return self.design.config.inputs.monitor if self.design.has_hardware else None

    @property
    def window_s(self) -> float:
        """How much sooner than it is due a reference edge may come."""
        return (
            self.design.config.inputs.early_cycles * self.clock_s if self.core or self._monitor else math.inf
        )

    @property
    def gate_s(self) -> float:
        """How long the frequency monitor takes over one verdict; zero if there is none."""
        return self._monitor.gate_periods * self.design.realised.period_s if self._monitor else 0.0

    @property
    def accepted_offset(self) -> float:
        """The fractional frequency within which the monitor accepts a reference."""
        return self._monitor.accept_cycles / self._monitor.gate_cycles if self._monitor else math.inf

    @property
    def rejected_offset(self) -> float:
        """That beyond which it drops one that it has accepted."""
        return self._monitor.reject_cycles / self._monitor.gate_cycles if self._monitor else math.inf

    @property
    def dwell_s(self) -> float:
        return self.core.config.lock.dwell_updates * self.period_s if self.core else 1 / self.bandwidth_hz

    @property
    def locking_s(self) -> float:
        """About how long the loop takes to lock."""
        if not self.core:
            return 2 * self.gate_s + self.settling_s(1e-3)
        fast = self.core.config.fast_lock
        gears_s = fast.dwell_updates * 2**fast.gears * self.period_s if fast else 0.0
        return 2 * self.gate_s + gears_s + 2 * self.dwell_s

    @property
    def averaging_s(self) -> float:
        """The window over which the holdover frequency is averaged; zero if there is none."""
        holdover = self.core and self.core.config.holdover
        return 2**holdover.window_bits * self.period_s if holdover else 0.0

    @property
    def settled_s(self) -> float:
        """How long after lock until its transient has gone."""
        return self.settling_s(1e-4)

    @property
    def steady_s(self) -> float:
        """How long until it has gone from the holdover average too."""
        return self.settled_s + 3 * self.averaging_s

    @property
    def lock_limit_s(self) -> float:
        """How long to wait for lock: ample for a reference that starts half a period away."""
        slewing_s = min(self.period_s / self.frequency_limit, 100 * self.locking_s)
        return 4 * self.locking_s + self.settling_s(1e-8) + slewing_s

    @property
    def wraps_fast(self) -> bool:
        """Whether the readings wrap around so soon that they are best taken as fast as they can be."""
        return max(self.output_hz, self.reference_hz) > 1e5

    def slope_to_follow(self, rate_hz: float, signal_hz: Fraction) -> float:
        """The fastest that a signal's time error may change, for readings that wrap around to follow it."""
        return 0.6 * (0.5 / float(signal_hz) - min(self.clock_s, 0.4 / float(signal_hz))) * rate_hz
