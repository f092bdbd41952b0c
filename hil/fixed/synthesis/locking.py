"""Whether a core locks under given conditions: how soon, over what range, and what stands in the way."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from hil.common.arrays import Floats
from hil.common.units import PPM, roughly, rounded_up
from hil.fixed.schema import Settings
from hil.fixed.synthesis.conditions import Conditions
from hil.fixed.synthesis.detectors import DetectorDesign
from hil.fixed.synthesis.frequency_plan import wider_range, widest_limit
from hil.fixed.synthesis.loop_filter import Scales
from hil.fixed.synthesis.pull_in import MeanLoop, PullIn, share_within
from hil.fixed.synthesis.realised_loop import RealisedLoop
from rtl.core.config import LOCK_PENALTY, SLIP_LIMIT, CoreConfig
from rtl.core.datapath import Datapath

LEAST_INSIDE = LOCK_PENALTY / (LOCK_PENALTY + 1)
"""With a smaller share of its phase errors inside the threshold, the lock detector's bucket does not fill."""
_SAFELY_INSIDE = 0.8  # The bucket then fills at a fifth of its full rate, so in five dwell times.
# Four errors beyond `release` within about a dwell time end a lock. If a dwell time has this many on average,
# that happens once in a thousand of them.
_MOST_RELEASES = 0.4
_MOST_RELEASED_SHARE = 0.01  # Slow noise brings such errors in a row, so that their share matters too.
_WINDOW_DEVIATIONS = 5  # With a window of so many deviations, one edge in two million is still lost.
_GATE_DEVIATIONS = 3  # The monitor then fails one gate in some hundreds.
_CLIPPING_DEVIATIONS = 2  # A limit at so many deviations takes up to 5 % from the gain for Gaussian noise.
_PATIENCE = 10  # A loop is followed for so many times as long as it would take to settle if it were linear.
_SETTLING_TIME_CONSTANTS = 8
_POINTS_PER_DECADE = 100
_NOISE_STEP, _MOST_NOISE_STEPS = 1.1, 200  # The search for the noise at the detector spans eight decades.


@dataclass(frozen=True)
class LockPrediction:
    """How a core is expected to lock, with the figures in its design's `[noise]` tables.

    Attributes
    ----------
    offset_ppm
        The reference's frequency against the free-running oscillator's, for which the times are predicted.
    lock_time_s
        The time from power-up until it first shows lock. None if it is not expected to reach a lasting lock.
    settling_s
        Ample time from power-up to lock for good and to settle. `simulate` runs about half as long again.
    hold_in_ppm
        How far the reference may move slowly from the free-running oscillator's frequency, either way, with
        the loop staying locked.
    hold_in_set_by
        What ends that range, such as "the frequency limit".
    phase_error_rms_s
        The noise at the phase detector of the locked loop. It is infinite if the loop does not settle.
    """

    offset_ppm: float
    lock_time_s: float | None
    settling_s: float
    hold_in_ppm: float
    hold_in_set_by: str
    phase_error_rms_s: float


def waiting_s(config: CoreConfig, period_s: float) -> float:
    """Ample time to validate the reference and to fill the lock detector, not counting settling."""
    gate = config.inputs.monitor.gate_periods if config.inputs.monitor else 0
    return (3 * gate + 2 * config.lock.dwell_updates) * period_s


@dataclass(frozen=True, eq=False)
class Locking:
    """One core under one set of conditions."""

    settings: Settings
    config: CoreConfig
    scales: Scales
    loop: RealisedLoop
    detector: DetectorDesign
    conditions: Conditions

    def prediction(self) -> LockPrediction:
        monitor, path = self.config.inputs.monitor, None if self._obstacles else self._pull_in
        # The first compare edge ends the loss of signal, and the second is used unless a gate comes first.
        start_s = (1 + (monitor.gate_periods if monitor else 0)) * self.loop.period_s
        lock_time_s, settling_s = None, self._linear_settling_s
        if path and path.first_lock_s and path.lasting_lock_s:
            lock_time_s = start_s + path.first_lock_s
            settling_s = max(settling_s, 2 * (start_s + path.lasting_lock_s))
        hold_in, set_by = min(self._ranges())
        return LockPrediction(
            self.conditions.offset / PPM, lock_time_s, settling_s, hold_in / PPM, set_by, self._noise_s
        )

    def warnings(self) -> Iterator[str]:
        """What keeps the loop from a lasting lock, or from its designed response, each with a remedy."""
        yield from self._obstacles or self._of_the_pull_in()
        if not self._loses_the_reference:
            yield from self._of_the_window()
        if abs(self._offset) < self._limit:
            yield from self._of_clipping()

    @property
    def _limit(self) -> float:
        return self.config.filter.limit * self.scales.frequency

    @property
    def _bang_s(self) -> float:
        return self.config.detector.bang * self.scales.phase_s

    @cached_property
    def _linear_settling_s(self) -> float:
        return (
            waiting_s(self.config, self.loop.period_s) + _SETTLING_TIME_CONSTANTS * self.loop.time_constant_s
        )

    @cached_property
    def _first_offset(self) -> float:
        """The correction that is needed at power-up. A narrow tuning word is itself off frequency."""
        nco, exact = self.config.oscillator, self.detector.output_hz / self.config.system_hz
        centre = 1.0 if nco.steering else float(nco.centre / (exact * nco.cycle))
        return self.conditions.offset + 1 - centre

    @cached_property
    def _offset(self) -> float:
        """The largest correction that is needed, as the clocks drift while the loop settles."""
        drifted = self._first_offset + 2 * self._linear_settling_s * self.conditions.drift_per_s
        return max(self._first_offset, drifted, key=abs)

    @property
    def _off_frequency(self) -> str:
        drift = ", with their drift," if abs(self._offset) > 1.05 * abs(self._first_offset) else ""
        return f"The clocks in [noise]{drift} are {abs(self._offset) / PPM:.3g} ppm apart"

    @cached_property
    def _steady_gain_per_s(self) -> float:
        """The filter's gain at DC, which is infinite if it has an integrator."""
        if not all(stage.leaky for stage in self.loop.stages):
            return math.inf
        return float(self.loop.filter(1e-9 / self.loop.time_constant_s).real)

    def _held_by(self, phase: int) -> float:
        """The largest offset that a type-1 loop holds with an error of no more than this phase word."""
        error_s = min(min(phase, SLIP_LIMIT) * self.scales.phase_s, self.detector.peak_error_s)
        output_s, _ = self.detector.mean_output(error_s, noise_s=self._stamp_noise_s, bang_s=self._bang_s)
        return self._steady_gain_per_s * output_s

    def _ranges(self) -> Iterator[tuple[float, str]]:
        """Each fractional frequency beyond which a lock is lost, and what sets it."""
        inputs = self.config.inputs
        yield self._limit, "the DAC's range" if self._uses_whole_dac else "the frequency limit"
        yield self._held_by(SLIP_LIMIT), "the loop's gain and the phase detector's range"
        if (held := self._held_by(self.config.lock.release)) < self._held_by(SLIP_LIMIT):
            yield held, "the loop's gain and the lock detector's release"
        if not self.config.oscillator.steering:  # A steered clock follows the reference that it judges.
            yield self._window_offset, "the window for the reference's edges"
            if monitor := inputs.monitor:
                yield monitor.reject_cycles / monitor.gate_cycles, "the reference monitor"

    @property
    def _uses_whole_dac(self) -> bool:
        return bool(self.settings.steering and not self.settings.loop.frequency_limit_ppm)

    @property
    def _period_cycles(self) -> float:
        """The reference's nominal period, which the configuration holds only to the nearest clock."""
        return self.loop.period_s * float(self.config.system_hz) / self.config.inputs.divider

    @property
    def _window_offset(self) -> float:
        inputs, period = self.config.inputs, self._period_cycles
        shortest, longest = (
            inputs.period_cycles - inputs.early_cycles,
            inputs.period_cycles + inputs.late_cycles,
        )
        return min(period / shortest - 1, 1 - period / longest)

    @property
    def _window_margin_s(self) -> float:
        """How much further an edge may be out before it misses its window."""
        inputs = self.config.inputs
        late = self._period_cycles / (1 + self.conditions.offset) - inputs.period_cycles
        return min(inputs.early_cycles + late, inputs.late_cycles - late) / float(self.config.system_hz)

    @property
    def _stamp_noise_s(self) -> float:
        return float(1 / self.config.stamp_hz) / math.sqrt(12)

    @cached_property
    def _spectra(self) -> tuple[Floats, Floats, Floats]:
        """Frequencies, the share of white noise at each, and the power that the open loop's detector sees."""
        low_hz, top_hz = 1e-3 / self.loop.time_constant_s, 0.5 / self.loop.period_s
        edges_hz = np.geomspace(low_hz, top_hz, math.ceil(_POINTS_PER_DECADE * math.log10(top_hz / low_hz)))
        white = np.diff(edges_hz) / top_hz
        # A tuning step is held for one update, which makes it a quantiser of phase.
        quantised = self._stamp_noise_s**2 + (self.scales.tuning_step * self.loop.period_s) ** 2 / 12
        return (
            np.sqrt(edges_hz[1:] * edges_hz[:-1]),
            white,
            self.conditions.power(edges_hz) + quantised * white,
        )

    @cached_property
    def _noise_s(self) -> float:
        """The rms phase error of the locked loop.

        The detector acts as a gain g, which may fall as the noise σ grows, and may add noise N of its own.
        With the open loop G and the input's spectrum S, this is the least σ that leaves it stable with::

            σ² ≥ ∫ (S + N |G|²) / |1 + g G|² df
        """
        hz, white, power = self._spectra
        loop, open_loop = self.loop, self.loop.open_loop(hz)
        power = power + white * np.abs(self.detector.own_noise_s(self._bang_s) * open_loop) ** 2

        @cache
        def result_s(gain: float) -> float:
            stages = tuple(replace(stage, feed_per_s=gain * stage.feed_per_s) for stage in loop.stages)
            if not replace(loop, direct_per_s=gain * loop.direct_per_s, stages=stages).is_stable:
                return math.inf
            return math.sqrt((power / np.abs(1 + gain * open_loop) ** 2).sum())

        noise_s = self._stamp_noise_s
        for _ in range(_MOST_NOISE_STEPS):
            if (found_s := result_s(self._detector_gain(noise_s))) <= noise_s:
                return found_s
            noise_s *= _NOISE_STEP
        return math.inf

    def _detector_gain(self, noise_s: float) -> float:
        return self.detector.mean_output(0.0, noise_s=noise_s, bang_s=self._bang_s)[1]

    @cached_property
    def _pull_in(self) -> PullIn:
        loop = MeanLoop(
            self.config,
            self.scales,
            self.loop,
            self.detector,
            noise_s=self._noise_s,
            drift_per_s=self.conditions.drift_per_s,
        )
        path = loop.pull_in(self._first_offset, seconds=2 * self._linear_settling_s)
        if path.lasting_lock_s is None:
            path = loop.pull_in(self._first_offset, seconds=_PATIENCE * self._linear_settling_s)
        return path

    @cached_property
    def _obstacles(self) -> tuple[str, ...]:
        """What rules out a lasting lock, whatever path the loop takes."""
        in_range = tuple(self._of_the_range())
        return (*self._of_the_reference(), *(in_range or self._of_the_lock_detector()))

    def _of_the_reference(self) -> Iterator[str]:
        inputs, offset = self.config.inputs, abs(self._offset)
        if self._loses_the_reference:
            yield from self._of_the_window()
        if not (monitor := inputs.monitor):
            return
        gate_s = float(monitor.gate_cycles / self.config.system_hz)
        noise = self.conditions.interval_rms_s(gate_s) / gate_s
        accept, reject = (
            cycles / monitor.gate_cycles for cycles in (monitor.accept_cycles, monitor.reject_cycles)
        )
        # A steered clock is judged against the reference only until it has pulled in.
        kept = _GATE_DEVIATIONS * noise + (0 if self.config.oscillator.steering else offset)
        if abs(self.conditions.offset) + noise > accept or kept > reject:
            tolerance = 2 * (offset + _GATE_DEVIATIONS * noise)
            yield (
                f"The reference will be rejected. {self._off_frequency}, with {noise / PPM:.2g} ppm rms of "
                f"noise in a validation time, and the monitor accepts {accept / PPM:.3g} ppm. "
                f"Set [references] tolerance_ppm = {rounded_up(tolerance / PPM):g}."
            )

    def _of_the_range(self) -> Iterator[str]:
        offset = abs(self._offset)
        if offset >= self._limit:
            yield (
                f"{self._off_frequency}, beyond the frequency limit of {self._limit / PPM:.3g} ppm, "
                f"so the loop cannot lock. {self._wider_limit(2 * offset)}"
            )
        if offset >= (hold_in := self._held_by(SLIP_LIMIT)):
            yield (
                f"{self._off_frequency}, beyond this type-1 loop's hold-in range of "
                f"{hold_in / PPM:.3g} ppm, so it cannot lock. "
                f"Use more gain or a type-2 loop, or {self._wider_detector()}."
            )

    def _of_the_lock_detector(self) -> Iterator[str]:
        lock, noise_s = self.config.lock, self._noise_s
        if math.isinf(noise_s):
            yield (
                "The noise in [noise] lowers the phase detector's gain until the loop cannot hold its phase. "
                f"To lock, {self._wider_detector()}."
            )
            return
        threshold_s, release_s = lock.threshold * self.scales.phase_s, lock.release * self.scales.phase_s
        inside = share_within(threshold_s, error_s=0, noise_s=noise_s)
        released = 1 - share_within(release_s, error_s=0, noise_s=noise_s)
        if inside < _SAFELY_INSIDE:
            problem = f"the lock threshold of {roughly(threshold_s, 's')}, so lock will show late or never"
        elif released > min(_MOST_RELEASES / lock.dwell_updates, _MOST_RELEASED_SHARE):
            problem = f"the lock detector's release of {roughly(release_s, 's')}, so a lock will not last"
        else:
            return
        yield (
            f"The phase error will have {roughly(noise_s, 's')} rms of jitter, too much for {problem}. "
            f"{self._wider_threshold(0)}"
        )

    def _of_the_pull_in(self) -> Iterator[str]:
        path, lock = self._pull_in, self.config.lock
        if path.lasting_lock_s is None and not path.slips and self._is_within_reach(path.final_error_s):
            error, jitter = roughly(abs(path.final_error_s), "s"), roughly(self._noise_s, "s")
            threshold = roughly(lock.threshold * self.scales.phase_s, "s")
            yield (
                f"{self._off_frequency}, which leaves a phase error of {error} with {jitter} rms of jitter, "
                f"too much for the lock threshold of {threshold}. {self._wider_threshold(path.final_error_s)}"
            )
        elif path.lasting_lock_s is None or path.slips:
            outcome = "slips cycles as it pulls in" if path.slips else "is slow to pull in"
            remedy = f"To cure it, {self._wider_detector()}."
            if self.detector.reports_phase and not path.slips:
                remedy = self._wider_limit(2 * self._limit)
            yield f"{self._off_frequency}, so the loop {outcome}. It may lock late or never. {remedy}"

    def _is_within_reach(self, error_s: float) -> bool:
        """Whether the loop can rest at this error, as opposed to still pulling in from it."""
        output_s, slope = self.detector.mean_output(error_s, noise_s=self._noise_s, bang_s=self._bang_s)
        return slope > 0 and abs(self.loop.direct_per_s * output_s) < self._limit

    @cached_property
    def _loses_the_reference(self) -> bool:
        """Whether so many edges miss their window that a lock cannot last."""
        margin_s, rms_s, inputs = self._window_margin_s, self._edge_interval_rms_s, self.config.inputs
        if margin_s < 0 or not rms_s:
            return margin_s < 0
        missed = math.erfc(margin_s / rms_s / math.sqrt(2)) / 2
        if (
            monitor := inputs.monitor
        ) and 2 * missed * monitor.gate_periods * inputs.divider > monitor.most_strays:
            return True
        # Two in a row are a loss of signal. Both are timed from the edge before them, and if that one's own
        # jitter was at fault they miss together, so that this share is about missed ** (4/3).
        return missed ** (4 / 3) * inputs.divider * self._linear_settling_s / self.loop.period_s > 1

    def _of_the_window(self) -> Iterator[str]:
        margin_s, rms_s = self._window_margin_s, self._edge_interval_rms_s
        if margin_s < 0:
            yield f"{self._off_frequency}, so the reference's edges miss their window. {self._wider_window()}"
        elif margin_s < _WINDOW_DEVIATIONS * rms_s:
            # The interval between two edges has √2 times the jitter of one.
            most_s, jitter_s = margin_s / _WINDOW_DEVIATIONS / math.sqrt(2), rms_s / math.sqrt(2)
            yield (
                f"The input loses edges with more than {roughly(most_s, 's')} rms of jitter, and the "
                f"reference has {roughly(jitter_s, 's')}. {self._wider_window()}"
            )

    @property
    def _edge_interval_rms_s(self) -> float:
        return self.conditions.interval_rms_s(self.loop.period_s / self.config.inputs.divider)

    def _of_clipping(self) -> Iterator[str]:
        if math.isinf(self._noise_s):
            return
        (hz, white, power), gain = self._spectra, self._detector_gain(self._noise_s)
        detected = gain**2 * power + white * self.detector.own_noise_s(self._bang_s) ** 2
        detected /= np.abs(1 + gain * self.loop.open_loop(hz)) ** 2
        words = [self.loop.filter(hz), *self.loop.state_gains(hz)]
        rms = math.sqrt(max((detected * np.abs(word) ** 2).sum() for word in words))
        if _CLIPPING_DEVIATIONS * rms > (room := self._limit - abs(self._offset)):
            yield (
                f"Noise moves the loop filter by {roughly(rms / PPM, 'ppm')} rms, and the frequency limit "
                f"leaves it {roughly(room / PPM, 'ppm')}. The filter will saturate, so the response, the "
                "lock time and the noise budget do not hold. A narrower loop would pass less noise. "
                + self._wider_limit(abs(self._offset) + 2 * _CLIPPING_DEVIATIONS * rms)
            )

    def _wider_limit(self, needed: float) -> str:
        limit = f"[loop] frequency_limit_ppm = {rounded_up(needed / PPM):g}"
        table = self.settings.steering
        if not table and 1.1 * needed > widest_limit(self.config.system_hz / self.detector.output_hz):
            return "No frequency limit is wide enough for that."
        if not table or needed < 0.9 * self.scales.tuning_step * 2 ** (table.dac_bits - 1):
            return f"Set {limit}."
        slope = math.copysign(rounded_up(2.4 * needed / PPM / table.span_v), table.slope_ppm_per_v)
        also = "" if self._uses_whole_dac else f" and {limit}"
        return (
            f"The oscillator must tune by ±{rounded_up(needed / PPM):g} ppm, as one would with "
            f"[steering] slope_ppm_per_v = {slope:g}{also}."
        )

    def _wider_detector(self) -> str:
        if not self.detector.reports_phase:
            return 'set [loop] detector = "linear"'
        # The range must hold twice the error that makes up the offset, and what eight updates add to it.
        gain_per_s = min(self._steady_gain_per_s, math.tau * self.loop.figures().crossover_hz)
        needed_s = abs(self._offset) * max(2 / gain_per_s, 8 * self.loop.period_s)
        more = max(math.ceil(math.log2(max(needed_s / (SLIP_LIMIT * self.scales.phase_s), 2))), 1)
        return wider_range(self.config.oscillator, more)

    def _wider_threshold(self, error_s: float) -> str:
        threshold_s = abs(error_s) * 1.2 + 3 * self._noise_s
        if threshold_s > min(self.detector.peak_error_s, SLIP_LIMIT * self.scales.phase_s / 2):
            return f"The phase detector's range is too small for that, so {self._wider_detector()}."
        threshold_s = max(threshold_s, self.config.lock.threshold * self.scales.phase_s)
        release = f" and [lock] release_s = {rounded_up(2.2 * threshold_s):g}" * bool(
            self.settings.lock.release_s
        )
        return f"Set [lock] threshold_s = {rounded_up(threshold_s):g}{release}."

    def _wider_window(self) -> str:
        inputs, clock_s = self.config.inputs, float(1 / self.config.system_hz)
        needed_s = abs(self.conditions.offset) * self._period_cycles * clock_s + 2 * clock_s
        window_s = rounded_up(needed_s + _WINDOW_DEVIATIONS * self._edge_interval_rms_s)
        # A window is under half a period, and must leave time for the update before it.
        spare = inputs.divider * inputs.period_cycles - Datapath.of(self.config).busy_cycles
        if inputs.monitor and window_s < min(inputs.period_cycles // 2 - 1, spare) * clock_s:
            return f"Set [references] window_s = {window_s:g}."
        return "No window is wide enough, so use a slower reference or a cleaner one."
