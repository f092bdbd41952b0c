"""Where tones and steps come from: the generator, or the board's phase-offset register.

An experiment gets a `StimulusSource` from one of the three `source_for_` functions. It plans from that
source's limits, has the source record, and reads back what was applied with the functions at the end.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, ClassVar

import numpy as np

from hil.bench.acquisition import AFTER, BEFORE, COMMAND, INPUT, OUTPUT, Acquisition, Recorder
from hil.bench.benchfile import Bench
from hil.bench.dut import Dut, InputMonitor
from hil.bench.errors import BenchError, undoing
from hil.bench.rates import GUIDED_REACH, require_rate, slope_to_follow, start_rate
from hil.bench.session import REFERENCE, BenchSession
from hil.bench.timer import guard_slots
from hil.common.units import with_unit
from instruments import GeneratorLimits, Modulation

HEADROOM = 0.4
"""The share of a hard limit that a stimulus may use. The oscillator's own offset needs some of the rest."""
INPUT_READINGS = 48
"""The fewest readings of the reference that are taken in bypass before a stimulus is judged."""
_FREQUENCY_STEP_HZ, _PHASE_STEP_DEG = 1e-6, 0.1  # the resolution of a generator's settings
_FINE_STEPS = 200  # PM is fine enough for a tone that is this many of its steps
_FASTEST_WRITES_HZ = 4  # the fastest reference between whose edges the host can write the phase offset
# The loop samples at edges that a tone moves, so a large swing in frequency distorts. The usual swing may
# grow to the larger one where that is needed to make the output tone span a few steps of its resolution.
_USUAL_SWING, _MOST_SWING, _CLEAR_STEPS = 0.005, 0.012, 4

# A core's sine detector is predicted by its describing function. That leaves out a third harmonic of a² / 24,
# which returns to the tone with a gain of a² / 8: one part in 7,500 at this angle.
_MOST_SINE_RAD = 0.4
_STARTING_RAD = 0.5  # a ringing loop's error may be twice its estimate, and must stay short of the crest

Spans = tuple[int, int]
"""How many slots to record: as a tone settles and then in it, or before a step and then after it."""

_BY_REGISTER = (
    "The generator cannot make the stimulus that this design needs, so it was written to the "
    "phase-offset register between reference edges. It did not pass through the reference input."
)
_STEP_BY_REGISTER = (
    "The generator cannot step this reference by a useful amount, so the phase step was written to the "
    "phase-offset register. It did not pass through the reference input."
)


@dataclass(frozen=True)
class StimulusSource(ABC):
    """Applies tones and steps to the DUT. Amplitudes are peak time errors, and offsets are fractions."""

    dut: Dut
    bench: Bench
    monitor: InputMonitor
    """The limits that the DUT's reference input sets on this source's stimuli."""
    tone_range_hz: tuple[float, float] = (0.0, math.inf)
    least_frequency_step: float = 0.0
    notes: tuple[str, ...] = ()
    """What a result must say if this source was used."""

    in_register: ClassVar[bool] = False
    """Whether the stimulus is added after the time stamper."""
    tone_density: ClassVar[float] = 1.0
    """The share of a sweep's tones that it is worth making with this source."""
    _bypass_changes: ClassVar[int] = 3

    @abstractmethod
    def start_rate(self, wanted_hz: float, needed_hz: float, purpose: str) -> Fraction:
        """Choose the rate of the readings, or refuse the `purpose` if they cannot come fast enough."""

    def least_tone_s(self, frequency_hz: float) -> float:
        """The smallest tone that can be made, which is also the step between amplitudes."""
        return 0.0

    @abstractmethod
    def largest_tone_s(self, frequency_hz: float) -> float:
        """The largest tone that can be made."""

    def largest_linear_s(self, frequency_hz: float) -> float:
        """The largest tone that leaves the loop linear, and its reference accepted."""
        dut, gain = self.dut, complex(self.dut.transfer(frequency_hz))
        tuning_s = HEADROOM * dut.frequency_limit / float(dut.tuning_per_s(frequency_hz))
        if not dut.external:
            # A tone may start at its crest, which is a step of its amplitude. If that saturates the inner
            # states of a high-order filter, the loop can be left in a limit cycle.
            tuning_s = min(tuning_s, dut.frequency_limit / dut.most_tuning_per_s)
        known_curve = dut.detector_rad_per_s and not dut.external
        error_s = _MOST_SINE_RAD / dut.detector_rad_per_s if known_curve else dut.linear_range_s
        return min(tuning_s, error_s / abs(1 - gain), self.largest_started_s(frequency_hz))

    def largest_started_s(self, frequency_hz: float) -> float:
        """The largest tone that can be switched on without making a sine detector slip.

        A slow tone may start at its steepest. That is a step in frequency of Aω, which makes an error of
        about Aω over the loop's bandwidth in rad/s. A fast tone makes an error of its own amplitude.
        """
        if not (curve := self.dut.detector_rad_per_s):
            return math.inf
        return max(_STARTING_RAD * self.dut.bandwidth_hz / frequency_hz, math.pi / 2) / curve

    def largest_seen_s(self, frequency_hz: float, rate_hz: float) -> float:
        """The largest tone that readings at this rate can follow as they wrap around."""
        gain = abs(complex(self.dut.transfer(frequency_hz)))
        output_slope = GUIDED_REACH * slope_to_follow(self.dut, rate_hz, self.dut.output_hz)
        return min(output_slope / gain, self._input_slope(rate_hz)) / (math.tau * frequency_hz)

    def largest_frequency_step(self, rate_hz: float) -> float:
        """The largest step that the reference input accepts, and that readings at this rate can follow."""
        return math.inf

    def tone_duration_s(self, frequency_hz: float, rate_hz: float, slots: Spans) -> float:
        """About how long `modulate` takes."""
        count = sum(self._around_tone(rate_hz / frequency_hz, *slots)) + slots[1]
        return (count + self._bypass_changes * guard_slots(rate_hz)) / rate_hz + 2.5 * self.monitor.gate_s

    @abstractmethod
    def modulate(
        self, session: BenchSession, recorder: Recorder, frequency_hz: float, amplitude_s: float, slots: Spans
    ) -> None:
        """Apply a tone, let the loop settle, and record the output."""

    @abstractmethod
    def step_phase(self, session: BenchSession, recorder: Recorder, step_s: float, slots: Spans) -> None:
        """Step the phase, and record the output before and after it."""

    @abstractmethod
    def step_frequency(self, session: BenchSession, recorder: Recorder, offset: float, slots: Spans) -> None:
        """The same for a step in frequency."""

    def _input_slope(self, rate_hz: float) -> float:
        """How fast the stimulus may move the reference, for the readings in bypass to follow it."""
        return math.inf

    def _around_tone(self, cycle: float, settling: int, output: int) -> tuple[int, int]:
        """How many slots are recorded before a tone's output and after it. A `cycle` is in slots too."""
        return settling, 0

    def _read_input(self, session: BenchSession, recorder: Recorder, count: int, last: bool = False) -> None:
        """Read the reference in bypass. Unless these are a tone's `last` readings, switch back after it."""
        recorder.act("switching", lambda: session.link.set_bypass(True))
        recorder.record(INPUT, count)
        if not last:
            recorder.act("switching", lambda: session.link.set_bypass(False))

    def _record_step(
        self, session: BenchSession, recorder: Recorder, command: Callable[[], None], slots: Spans
    ) -> None:
        self._read_input(session, recorder, INPUT_READINGS)
        recorder.record(BEFORE, slots[0])
        recorder.act(COMMAND, command)
        recorder.record(AFTER, slots[1])
        self._read_input(session, recorder, INPUT_READINGS)


@dataclass(frozen=True, kw_only=True)
class _GeneratorSource(StimulusSource):
    """The generator moves the reference, and the counter measures that movement through the bypass."""

    limits: GeneratorLimits

    def start_rate(self, wanted_hz: float, needed_hz: float, purpose: str) -> Fraction:
        rate_hz = start_rate(self.dut, self.bench, wanted_hz)
        require_rate(self.bench, rate_hz, needed_hz, purpose)
        return rate_hz

    def least_tone_s(self, frequency_hz: float) -> float:
        return min(self._amplitude_steps_s(frequency_hz))

    def largest_tone_s(self, frequency_hz: float) -> float:
        return self.limits.max_amplitude_s(float(self.dut.reference_hz), frequency_hz)

    def largest_linear_s(self, frequency_hz: float) -> float:
        dut, monitor, rate = self.dut, self.monitor, math.tau * frequency_hz
        gain = abs(complex(dut.transfer(frequency_hz)))
        swing = min(max(_CLEAR_STEPS * dut.output_resolution_s * rate / gain, _USUAL_SWING), _MOST_SWING)
        swing = min(swing, HEADROOM * monitor.window_s * float(dut.reference_hz))
        accepted_s = HEADROOM * monitor.accepted_offset * max(1 / rate, monitor.gate_s / 2)
        return min(super().largest_linear_s(frequency_hz), swing / rate, accepted_s)

    def largest_frequency_step(self, rate_hz: float) -> float:
        accepted = min(self.monitor.accepted_offset, self.monitor.window_s * float(self.dut.reference_hz))
        return min(HEADROOM * accepted, slope_to_follow(self.dut, rate_hz, self.dut.reference_hz))

    def degrees(self, step_s: float) -> float:
        """A phase step as the generator can make it, rounded down."""
        steps = math.floor(step_s * float(self.dut.reference_hz) * 360 / _PHASE_STEP_DEG + 1e-6)
        return steps * _PHASE_STEP_DEG

    def modulate(
        self, session: BenchSession, recorder: Recorder, frequency_hz: float, amplitude_s: float, slots: Spans
    ) -> None:
        made = self._set_tone(session, frequency_hz, amplitude_s)
        recorder.note(frequency_hz=made.frequency_hz, amplitude_s=made.amplitude_s, kind=made.kind.value)
        session.link.await_following()
        lead, tail = self._around_tone(float(session.timer.rate_hz) / frequency_hz, *slots)
        self._record_lead(session, recorder, lead)
        recorder.record(OUTPUT, slots[1])
        # If a slot were lost unnoticed, the input's two parts would not fit one sine.
        self._read_input(session, recorder, tail, last=True)

    def step_phase(self, session: BenchSession, recorder: Recorder, step_s: float, slots: Spans) -> None:
        def command() -> None:
            made_deg = session.generator.step_phase(REFERENCE, self.degrees(step_s))
            recorder.note(phase_step_s=made_deg / 360 / float(session.reference_hz))

        self._record_step(session, recorder, command, slots)

    def step_frequency(self, session: BenchSession, recorder: Recorder, offset: float, slots: Spans) -> None:
        generator, nominal_hz = session.generator, float(session.reference_hz)
        step_hz = math.floor(offset * nominal_hz / _FREQUENCY_STEP_HZ + 1e-6) * _FREQUENCY_STEP_HZ

        def command() -> None:
            made_hz = generator.set_frequency(REFERENCE, nominal_hz + step_hz)
            recorder.note(frequency_step=made_hz / nominal_hz - 1)

        with undoing(lambda: generator.set_frequency(REFERENCE, nominal_hz)):
            self._record_step(session, recorder, command, slots)

    def _input_slope(self, rate_hz: float) -> float:
        return slope_to_follow(self.dut, rate_hz, self.dut.reference_hz)

    def _around_tone(self, cycle: float, settling: int, output: int) -> tuple[int, int]:
        return max(settling, math.ceil(cycle), output // 8, INPUT_READINGS), max(output // 16, 16)

    def _record_lead(self, session: BenchSession, recorder: Recorder, count: int) -> None:
        self._read_input(session, recorder, count)  # the loop settles meanwhile

    def _can_use_pm(self) -> bool:
        return True

    def _amplitude_steps_s(self, frequency_hz: float) -> tuple[float, float]:
        """The steps in which a tone's amplitude can be set by PM, and by FM."""
        period_s = float(1 / self.dut.reference_hz)
        fm_cycles = _FREQUENCY_STEP_HZ / (math.tau * frequency_hz)
        return self.limits.pm_step_deg / 360 * period_s, fm_cycles * period_s

    def _set_tone(self, session: BenchSession, frequency_hz: float, amplitude_s: float) -> Modulation:
        """Use PM where that is fine enough and reaches far enough, and FM otherwise."""
        pm_step_s, fm_step_s = self._amplitude_steps_s(frequency_hz)
        degrees = math.floor(amplitude_s / pm_step_s * (1 + 1e-9)) * self.limits.pm_step_deg
        fine = pm_step_s <= max(amplitude_s / _FINE_STEPS, fm_step_s)
        if fine and 0 < degrees <= self.limits.max_pm_deg and self._can_use_pm():
            return session.generator.set_pm(REFERENCE, frequency_hz=frequency_hz, deviation_deg=degrees)
        deviation_hz = max(math.floor(amplitude_s / fm_step_s * (1 + 1e-9)), 1) * _FREQUENCY_STEP_HZ
        return session.generator.set_fm(REFERENCE, frequency_hz=frequency_hz, deviation_hz=deviation_hz)


class _TrustedGeneratorSource(_GeneratorSource):
    """For a DUT with no bypass. The reference is never read, so the generator's settings are trusted."""

    _bypass_changes = 0

    def _input_slope(self, rate_hz: float) -> float:
        return math.inf

    def _around_tone(self, cycle: float, settling: int, output: int) -> tuple[int, int]:
        return settling, 0

    def _read_input(self, session: BenchSession, recorder: Recorder, count: int, last: bool = False) -> None:
        pass

    def _record_lead(self, session: BenchSession, recorder: Recorder, count: int) -> None:
        recorder.record("settling", count)

    def _can_use_pm(self) -> bool:
        return self.limits.pm_is_peak  # nothing would show that a deviation was taken as peak to peak


class _RegisterSource(StimulusSource):
    """The host writes the phase offset. The loop cannot tell that from a movement of the reference."""

    in_register = True
    tone_density = 0.5  # each reading costs five writes

    def start_rate(self, wanted_hz: float, needed_hz: float, purpose: str) -> Fraction:
        compare_hz = float(self.dut.compare_hz)
        rate_hz = start_rate(self.dut, self.bench, compare_hz, every_edge=True)
        require_rate(self.bench, rate_hz, compare_hz, "Following each reference edge")
        return rate_hz

    def largest_tone_s(self, frequency_hz: float) -> float:
        return self.dut.period_s / 8

    def modulate(
        self, session: BenchSession, recorder: Recorder, frequency_hz: float, amplitude_s: float, slots: Spans
    ) -> None:
        lag, angle = self._lag(session, recorder), math.tau * frequency_hz / float(session.timer.rate_hz)
        recorder.note(frequency_hz=frequency_hz, amplitude_s=amplitude_s)

        def write(slot: int) -> None:
            session.board.set_phase_offset(amplitude_s * math.sin(angle * (slot - lag)))

        recorder.record("settling", slots[0], before_each=write)
        recorder.record(OUTPUT, slots[1], before_each=write)
        session.board.set_phase_offset(0)

    def step_phase(self, session: BenchSession, recorder: Recorder, step_s: float, slots: Spans) -> None:
        board, before_s = session.board, session.board.phase_offset_s()

        def command() -> None:
            recorder.note(phase_step_s=board.set_phase_offset(before_s + step_s) - before_s, by_register=True)

        with undoing(lambda: board.set_phase_offset(before_s)):
            self._record_step(session, recorder, command, slots)

    def step_frequency(self, session: BenchSession, recorder: Recorder, offset: float, slots: Spans) -> None:
        """A step in frequency is a phase offset that grows from edge to edge."""
        self._lag(session, recorder)
        board, before_s = session.board, session.board.phase_offset_s()
        recorder.record(BEFORE, slots[0])
        recorder.note(frequency_step=offset, phase_step_s=0.0, by_register=True)
        recorder.act(COMMAND, lambda: None)
        first, step_s = recorder.slots, offset / float(session.timer.rate_hz)

        def write(slot: int) -> None:
            board.set_phase_offset(before_s + (slot - first) * step_s)

        recorder.record(AFTER, slots[1], before_each=write)

    def _lag(self, session: BenchSession, recorder: Recorder) -> int:
        """Note when the reference's edge comes, and find which edge a write reaches.

        A write is made just before a slot is read. It reaches that slot's edge, and 0 is returned, unless
        the output's edge comes so early that the previous slot's reference edge is still to come.
        """
        recorder.note(edge_s=(edge_s := reference_interval_s(session)))
        return int(session.timer.interval_s() < edge_s - 0.1 * self.dut.period_s)


def reference_interval_s(session: BenchSession) -> float:
    """How long after a start edge the reference's edge comes, from a spot reading in bypass."""
    session.link.set_bypass(True)
    interval_s = session.timer.interval_s()
    session.link.set_bypass(False)
    return interval_s


def _sources(dut: Dut, bench: Bench, note: str) -> tuple[_GeneratorSource, _RegisterSource | None]:
    """The sources that this bench has. The `note` goes into the result if the register is used."""
    assert bench.generator, "an experiment that applies a stimulus calls require_generator as it plans"
    limits, reference_hz = bench.generator.limits, float(dut.reference_hz)
    fastest_hz = min(limits.max_modulation_hz, 0.999 * limits.max_modulation_ratio * reference_hz)
    tones_hz, least_step = (limits.min_modulation_hz, fastest_hz), _FREQUENCY_STEP_HZ / reference_hz
    kind = _TrustedGeneratorSource if (external := dut.external) else _GeneratorSource
    generator = kind(dut, bench, dut.monitor, tones_hz, least_step, limits=limits)
    return generator, None if external else _RegisterSource(dut, bench, InputMonitor(), notes=(note,))


def _can_write_each_edge(dut: Dut) -> bool:
    return dut.compare_hz == dut.reference_hz <= min(Fraction(_FASTEST_WRITES_HZ), dut.output_hz)


def source_for_tones(dut: Dut, bench: Bench, low_hz: float, high_hz: float) -> StimulusSource:
    """The generator, unless it has no tone so fast, or its least is more than the loop or counter follows."""
    generator, register = _sources(dut, bench, _BY_REGISTER)
    compare_hz = float(dut.compare_hz)
    if register and _can_write_each_edge(dut):
        if low_hz > generator.tone_range_hz[1]:
            return register
        for hz in np.geomspace(low_hz, min(high_hz, max(low_hz, compare_hz / 20)), 20):
            usable_s = min(generator.largest_linear_s(hz), generator.largest_seen_s(hz, compare_hz / 2))
            if generator.least_tone_s(hz) > usable_s:
                return register
    return generator


def source_for_frequency_step(
    dut: Dut, bench: Bench, size: Callable[[StimulusSource, float], float]
) -> StimulusSource:
    """The generator, unless its least step is too large. `size` gives the step for a source and a rate."""
    generator, register = _sources(dut, bench, _BY_REGISTER)
    too_coarse = size(generator, float(dut.compare_hz) / 2) < generator.least_frequency_step
    return register if register and too_coarse and _can_write_each_edge(dut) else generator


def largest_phase_step_s(dut: Dut) -> float:
    """The largest step that the generator is given unasked: 45°, or what the reference input accepts."""
    monitor = dut.monitor
    accepted_s = HEADROOM * min(monitor.window_s, monitor.accepted_offset * (monitor.gate_s or 1))
    return min(0.125 / float(dut.reference_hz), accepted_s)


def source_for_phase_step(
    dut: Dut, bench: Bench, asked_s: float | None, linear_s: float
) -> tuple[StimulusSource, float]:
    """A source and the size of its step: `asked_s`, or else as near to `linear_s` as the source allows."""
    generator, register = _sources(dut, bench, _STEP_BY_REGISTER)
    reference_hz = float(dut.reference_hz)
    step_s = asked_s or min(linear_s, largest_phase_step_s(dut))
    possible = 0 < generator.degrees(step_s) <= 90
    too_small = not asked_s and step_s < min(100 * dut.noise_s, linear_s / 2)
    made_s = generator.degrees(step_s) / 360 / reference_hz
    too_coarse = made_s < min(100 * dut.noise_s, 0.8 * step_s)
    if register and (too_small or too_coarse or not possible):
        return register, asked_s or linear_s
    if not possible:
        raise BenchError(
            f"The generator steps this reference by {with_unit(_PHASE_STEP_DEG / 360 / reference_hz, 's')} "
            f"to {with_unit(0.25 / reference_hz, 's')}. Give a --phase-step in that range."
        )
    return generator, step_s


def note_offset(session: BenchSession) -> Callable[[Recorder], None]:
    """Measure the oscillator's offset now, if the verdict needs it, and give what notes it in a capture.

    A sine detector in a type-1 loop holds a steady error against the offset, and has less gain there.
    """
    if not session.dut.detector_rad_per_s:
        return lambda recorder: None
    session.timer.wait(session.dut.settled_s)
    offset = 1e-6 * session.link.offset_ppm()
    return lambda recorder: recorder.note(offset=offset)


def monitor_met(dut: Dut, acquisition: Acquisition) -> InputMonitor:
    """The limits that a recorded tone was subject to: none, unless it passed the reference input."""
    return InputMonitor() if "edge_s" in acquisition.facts else dut.monitor


def applied_jump(acquisition: Acquisition) -> Callable[[Any], Any] | None:
    """The jump in phase that a recorded step applied, as a function of the time or times at which it began.

    It is None where the jump was neither written to the register nor read in bypass.
    """
    facts, period_s = acquisition.facts, float(1 / acquisition.reference_hz)
    if "by_register" in facts:
        return lambda began_s: facts["phase_step_s"]
    if len(acquisition.input_segments) < 2:
        return None
    (_, before_s), (time_s, after_s) = map(acquisition.edges, acquisition.input_segments)
    offset = facts.get("frequency_step", 0.0)
    # After the step the input is a straight line. This is its value at time zero, less the input before.
    line_s = float(np.mean(after_s - offset * time_s) - np.mean(before_s))
    return lambda began_s: (line_s + offset * began_s + period_s / 2) % period_s - period_s / 2
