"""The device under test (DUT): what its design predicts of it, and how hard it may be driven.

Nothing here touches an instrument, so a stored run can be judged again. `dut_link` is the live side.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from hil.bench.benchfile import Bench
from hil.bench.errors import BenchError
from hil.common.arrays import Complexes, Floats
from hil.fixed import Design
from hil.fixed.synthesis.detectors import DETECTOR_DESIGNS
from hil.fixed.synthesis.supervision import phase_slope

_EXTERNAL_PULL_PPM = 50.0  # that of an ordinary VCXO
# A first-order response whose bandwidth is off by x strays by x / e of the step. So a core's step is held to
# 1.4 % in bandwidth, and an external PLL's to 3.4 %, near the 2.9 % that its 0.25 dB amounts to.
_CORE_STEP_SHARE, _EXTERNAL_STEP_SHARE = 0.005, 0.0125
_MOST_ALLOWED_SWING = 0.01  # no planned step swings further; a larger one earns no wider tolerance
_MOST_EXACT_UPDATES = 2_000_000  # a longer step response equals the continuous one to a part in 1e5


@dataclass(frozen=True)
class InputMonitor:
    """The limits within which a DUT accepts its reference. By default there are none.

    Attributes
    ----------
    window_s
        How much sooner than it is due a reference edge may come.
    gate_s
        How long the frequency monitor takes over one measurement; zero if there is no monitor.
    accepted_offset
        The fractional frequency offset within which a reference is accepted.
    rejected_offset
        The fractional frequency offset beyond which an accepted reference is dropped.
    """

    window_s: float = math.inf
    gate_s: float = 0.0
    accepted_offset: float = math.inf
    rejected_offset: float = math.inf


@dataclass(frozen=True, eq=False)
class Dut(ABC):
    """What is expected of the device under test, be it a pllbench core or an external PLL.

    A core is held to its realised loop, and an external PLL to the continuous one. `measure` makes the
    `Dut`, and hands it to the experiment.

    Attributes
    ----------
    design
        The design that the device is judged against.
    reference_hz, output_hz
        The nominal frequencies of its input and its output.
    counter_noise_s
        The rms noise that the bench's counter adds to each reading of it.
    external
        Whether it is an external PLL, which has no registers and no bypass.
    loop_name
        Which transfer function predicts it: "realised" or "continuous".
    gain_tolerance_db
        How closely its gain should follow that prediction.
    """

    design: Design
    reference_hz: Fraction
    output_hz: Fraction
    counter_noise_s: float

    external: ClassVar[bool]
    loop_name: ClassVar[str]
    gain_tolerance_db: ClassVar[float]
    _linear_periods: ClassVar[float]

    # Clocks and noise. The defaults in this class are what holds when nothing is known of the DUT's inside.

    @property
    def compare_hz(self) -> Fraction:
        """The rate at which the phase detector compares the output with the reference."""
        return self.reference_hz

    @property
    def period_s(self) -> float:
        """The time from one comparison to the next."""
        return float(1 / self.compare_hz)

    @property
    def bypass_hz(self) -> Fraction:
        """The frequency on the output pin in bypass: the reference's, or the output's if there is none."""
        return self.output_hz

    @property
    def reference_inputs(self) -> int:
        """How many reference inputs the bench drives."""
        return 1

    @property
    def input_resolution_s(self) -> float:
        """The step in which reference edges are timed; zero if the design has no `[clock]` table."""
        return self.design.hardware.input_resolution_s if self.design.has_hardware else 0.0

    @property
    def output_resolution_s(self) -> float:
        """The step in which output edges are placed; zero if the design has no `[clock]` table."""
        return self.design.hardware.output_resolution_s if self.design.has_hardware else 0.0

    @property
    def has_nco(self) -> bool:
        """Whether output edges are known to be rounded to a free-running clock, as an NCO's are."""
        return False

    @property
    def place_is_known(self) -> bool:
        """Whether a tone's readings tell where between two updates the output's edges fell."""
        return self.compare_hz == self.reference_hz or self.output_hz <= self.compare_hz

    @property
    def noise_s(self) -> float:
        """The rms noise to plan for in one reading of the output."""
        jitter_s = self.design.settings.noise.reference.jitter_s or 0.0
        return math.hypot(self.counter_noise_s, self.output_resolution_s / math.sqrt(12), jitter_s)

    @property
    def most_noise_s(self) -> float:
        """The same where the design accounts for all of the noise, and infinite where it does not."""
        return math.inf

    # The loop.

    @cached_property
    def bandwidth_hz(self) -> float:
        """The -3 dB bandwidth of the predicted jitter transfer."""
        return self.design.continuous.figures().bandwidth_hz

    @cached_property
    def poles_per_s(self) -> Complexes:
        """The closed-loop poles of the continuous loop."""
        return self.design.continuous.poles_per_s()

    @abstractmethod
    def transfer(self, frequency_hz: ArrayLike, *, after_edge_s: float = 0.0) -> Complexes:
        """Predict the jitter transfer H.

        Parameters
        ----------
        frequency_hz
            The frequencies of the jitter.
        after_edge_s
            How long after a compare edge the output is read. It matters only to a sampled loop.

        Returns
        -------
        Complexes
            The output's time error over the input's.
        """

    @abstractmethod
    def distortion(self, frequency_hz: float, amplitude_s: float, gain: complex, *, aligned: bool) -> float:
        """Bound what the linear prediction leaves out because the loop is sampled.

        Parameters
        ----------
        frequency_hz, amplitude_s
            The frequency and the peak time error of the input tone.
        gain
            The predicted transfer at that frequency.
        aligned
            Whether it is known where between two updates the output was read.

        Returns
        -------
        float
            The bound, as a share of the output tone. It is zero for a continuous prediction.
        """

    def step_response(self, duration_s: float) -> tuple[Floats, Floats, Floats]:
        """Predict the output after a unit step in the input's phase, and after one in its frequency.

        Parameters
        ----------
        duration_s
            How long to follow them for.

        Returns
        -------
        tuple
            Times in seconds, and the two responses at those times. Interpolate linearly between them.
        """
        time_s = np.append(0, np.geomspace(1e-3 / self.bandwidth_hz, duration_s, 1500))
        step = self.design.continuous.step(time_s)
        return time_s, step, _integral((step[:-1] + step[1:]) / 2, time_s)

    @abstractmethod
    def step_tolerance(self, swing: float) -> float:
        """Say how closely a step response should follow the prediction.

        Parameters
        ----------
        swing
            The largest fractional change that the step makes in the output's frequency.

        Returns
        -------
        float
            The tolerance, as a share of the largest phase error.
        """

    def settling_s(self, share: float) -> float:
        """Find how long a phase step takes to die away.

        Parameters
        ----------
        share
            How much of the step may be left.

        Returns
        -------
        float
            The time after which the phase error stays below that share.
        """
        time_s, left = self._decay
        return float(time_s[min(int(np.count_nonzero(left > share)), len(time_s) - 1)])

    @cached_property
    def _decay(self) -> tuple[Floats, Floats]:
        """Times after a unit phase step, and the largest error that is still to come at each."""
        slowest_s = -1 / self.poles_per_s.real.max()
        time_s = np.geomspace(0.01 / self.bandwidth_hz, 30 * slowest_s, 300)
        left = abs(1 - self.design.continuous.step(time_s))
        return time_s, np.maximum.accumulate(left[::-1])[::-1]

    # How hard it may be driven.

    @property
    def frequency_limit(self) -> float:
        """How far the output can be tuned either way, as a fractional frequency."""
        return 1e-6 * (self.design.settings.loop.frequency_limit_ppm or _EXTERNAL_PULL_PPM)

    @property
    def linear_range_s(self) -> float:
        """The largest phase error at which the phase detector is linear within 0.1 %."""
        if cycles := DETECTOR_DESIGNS[self.design.settings.loop.detector].undistorted_cycles:
            return cycles / float(self.output_hz)
        return self.period_s * self._linear_periods

    @property
    def detector_rad_per_s(self) -> float:
        """The angle that a second of phase error makes in a sine detector; zero for any other detector."""
        curved = DETECTOR_DESIGNS[self.design.settings.loop.detector].undistorted_cycles
        return math.tau * float(self.output_hz) if curved else 0.0

    def tuning_per_s(self, frequency_hz: ArrayLike) -> Floats:
        """Predict how much of the frequency limit a tone uses.

        Parameters
        ----------
        frequency_hz
            The frequencies of the jitter.

        Returns
        -------
        Floats
            The peak fractional frequency for each second of the input's amplitude. It is that of the output,
            or of whichever state of a core's loop filter swings further, since those saturate too.
        """
        return math.tau * np.asarray(frequency_hz) * abs(self.transfer(frequency_hz))

    @cached_property
    def most_tuning_per_s(self) -> float:
        """The greatest `tuning_per_s` at any frequency, which is about what a step in phase uses."""
        highest_hz = min(30 * self.bandwidth_hz, 0.4 / self.period_s)
        return float(self.tuning_per_s(np.geomspace(self.bandwidth_hz / 10, highest_hz, 100)).max())

    @cached_property
    def monitor(self) -> InputMonitor:
        """The limits within which it accepts a reference."""
        inputs = self.design.config.inputs
        window_s = inputs.early_cycles * float(1 / self.design.config.system_hz)
        if not (monitor := inputs.monitor):
            return InputMonitor(window_s)
        return InputMonitor(
            window_s,
            monitor.gate_periods * self.design.realised.period_s,
            monitor.accept_cycles / monitor.gate_cycles,
            monitor.reject_cycles / monitor.gate_cycles,
        )

    # Lock and holdover.

    @property
    def dwell_s(self) -> float:
        """How long the phase error must stay small before the loop counts as locked."""
        return 1 / self.bandwidth_hz

    @property
    def locking_s(self) -> float:
        """About how long the loop takes to lock."""
        return 2 * self.monitor.gate_s + self.settling_s(1e-3)

    @property
    def lock_limit_s(self) -> float:
        """How long to wait for lock. It is ample for a reference that starts half a period away."""
        slewing_s = min(self.period_s / self.frequency_limit, 100 * self.locking_s)
        return 4 * self.locking_s + self.settling_s(1e-8) + slewing_s

    @property
    def settled_s(self) -> float:
        """How long after lock the transient takes to fall to a part in 10,000."""
        return self.settling_s(1e-4)

    @property
    def averaging_s(self) -> float:
        """The window over which the holdover frequency is averaged; zero if none is known."""
        return 0.0

    @property
    def recovery_slope(self) -> float:
        """How fast the output slews back after holdover, in seconds per second; zero if it does not."""
        return 0.0


class ExternalDut(Dut):
    """Someone else's PLL. Only its continuous loop is known, so its tolerances are wider."""

    external, loop_name, gain_tolerance_db = True, "continuous", 0.25
    _linear_periods = 0.125  # half of an XOR gate's range, since its phase detector is unknown

    def transfer(self, frequency_hz: ArrayLike, *, after_edge_s: float = 0.0) -> Complexes:
        return self.design.continuous.transfer(frequency_hz)

    def distortion(self, frequency_hz: float, amplitude_s: float, gain: complex, *, aligned: bool) -> float:
        return 0.0

    def step_tolerance(self, swing: float) -> float:
        return _EXTERNAL_STEP_SHARE

    @cached_property
    def monitor(self) -> InputMonitor:
        """A `[references]` table is taken to describe this PLL's monitor, so that stimuli suit it."""
        described = self.design.has_hardware and self.design.config.inputs.monitor
        return super().monitor if described else InputMonitor()


class CoreDut(Dut):
    """A pllbench core, of which the design gives every word."""

    external, loop_name, gain_tolerance_db = False, "realised", 0.05
    _linear_periods = 0.4

    @property
    def compare_hz(self) -> Fraction:
        return self.design.hardware.compare_hz

    @property
    def bypass_hz(self) -> Fraction:
        return self.reference_hz

    @property
    def reference_inputs(self) -> int:
        return self.design.config.inputs.count

    @property
    def has_nco(self) -> bool:
        return not self.design.config.oscillator.steering

    @property
    def most_noise_s(self) -> float:
        return self.noise_s

    @cached_property
    def bandwidth_hz(self) -> float:
        return self.design.realised.figures().bandwidth_hz

    def transfer(self, frequency_hz: ArrayLike, *, after_edge_s: float = 0.0) -> Complexes:
        return self.design.realised.transfer(frequency_hz, after_edge_s=after_edge_s)

    def distortion(self, frequency_hz: float, amplitude_s: float, gain: complex, *, aligned: bool) -> float:
        rate = math.tau * frequency_hz
        # The loop samples at edges that the tone moves, and an output edge may fall either side of an update.
        share = (rate * amplitude_s) ** 2 + rate**2 * self.period_s * amplitude_s * abs(1 - gain) / 4
        # Between updates the phase follows a chord of the sine, which sags by up to (ωT)² / 8.
        return share if aligned else share + (rate * self.period_s) ** 2 / 8

    def tuning_per_s(self, frequency_hz: ArrayLike) -> Floats:
        # As in `RealisedLoop`, with w = 1 - 1/z, each state is `fed` times the error less `leaked` times the
        # first state.
        realised = self.design.realised
        w = -np.expm1(-1j * math.tau * self.period_s * np.asarray(frequency_hz))
        fed, leaked, states = 0 * w, 0 * w, []
        for stage in reversed(realised.stages):
            fed = (stage.link * fed + stage.feed_per_s) / w
            leaked = stage.link * (leaked + stage.leaky * (1 - w)) / w
            states.append((fed, leaked))
        first = fed / (1 + leaked)
        gains = [realised.filter(frequency_hz), *(fed - leaked * first for fed, leaked in states)]
        return abs(np.array(gains) * realised.error(frequency_hz)).max(axis=0)

    def step_response(self, duration_s: float) -> tuple[Floats, Floats, Floats]:
        if (updates := math.ceil(duration_s / self.period_s) + 2) > _MOST_EXACT_UPDATES:
            return super().step_response(duration_s)
        time_s = np.arange(updates, dtype=np.float64) * self.period_s
        step = self.design.realised.step(updates)
        return time_s, step, _integral(step[:-1], time_s)  # a sampled ramp is a sum of steps

    def step_tolerance(self, swing: float) -> float:
        # The update rate follows the reference's frequency, and the loop's gains change with it.
        return _CORE_STEP_SHARE + min(swing, _MOST_ALLOWED_SWING) / 2

    @property
    def frequency_limit(self) -> float:
        return self.design.hardware.frequency_limit

    @property
    def dwell_s(self) -> float:
        return self.design.config.lock.dwell_updates * self.period_s

    @property
    def locking_s(self) -> float:
        fast = self.design.config.fast_lock
        gears_s = fast.dwell_updates * 2**fast.gears * self.period_s if fast else 0.0
        return 2 * self.monitor.gate_s + gears_s + 2 * self.dwell_s

    @property
    def averaging_s(self) -> float:
        holdover = self.design.config.holdover
        return 2**holdover.window_bits * self.period_s if holdover else 0.0

    @property
    def recovery_slope(self) -> float:
        table, rejoin = self.design.settings.holdover, self.design.config.rejoin
        if table and rejoin and rejoin.slew:
            return phase_slope(table, frequency_limit=self.frequency_limit)
        return 0.0


def _integral(heights: Floats, time_s: Floats) -> Floats:
    return np.append(0, np.cumsum(heights * np.diff(time_s)))


def make_dut(
    design: Design, reference_hz: Fraction, output_hz: Fraction, counter_noise_s: float, *, external: bool
) -> Dut:
    """Choose the kind of DUT. A core runs at its design's frequencies, whichever are given."""
    if external:
        return ExternalDut(design, reference_hz, output_hz, counter_noise_s)
    return CoreDut(design, design.hardware.reference_hz, design.hardware.output_hz, counter_noise_s)


def dut_on(bench: Bench, design: Design) -> Dut:
    """The DUT that a bench file and a design describe together."""
    reference_hz, output_hz = (getattr(bench.board, key, None) for key in ("reference_hz", "output_hz"))
    if (external := bench.external) and not (reference_hz or design.has_hardware):
        raise BenchError(
            f"{design.name} has no [clock] table, so give reference_hz and output_hz under [board] "
            f"in {bench.name}."
        )
    output_hz = output_hz or reference_hz or design.hardware.output_hz
    reference_hz = reference_hz or design.hardware.reference_hz
    noise_s = bench.counter_class.capabilities.resolution_s
    return make_dut(design, reference_hz, output_hz, noise_s, external=external)
