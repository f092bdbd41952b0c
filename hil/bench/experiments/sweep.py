"""Sinusoidal jitter: which tones a bench can make and see, and the recording of one."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from hil.bench.access import REFERENCE, guard_slots
from hil.bench.benchfile import Bench
from hil.bench.errors import BenchError, require_range
from hil.bench.rates import rate_of_each_edge, require_rate, start_rate
from hil.bench.recorder import Recorder
from hil.bench.rig import Rig
from hil.bench.takes import INPUT, OUTPUT
from hil.bench.target import HEADROOM, Target
from hil.common.arrays import Complexes, Floats
from hil.common.units import with_unit
from instruments import GeneratorLimits, Modulation

SPAN = 30
FEWEST_READINGS = 96
SETTLING_PERIODS = 2.0  # of the bandwidth; the fit takes out whatever decays more slowly
FREQUENCY_STEP_HZ = 1e-6
BY_REGISTER = (
    "The generator's smallest change is too large for this design, so the stimulus was written to the "
    "phase-offset register between reference edges. It did not pass through the reference input."
)
_FAINTEST = 10 ** (-50 / 20)
_READINGS_PER_CYCLE = 3.3  # no whole number, at which a harmonic would alias onto the tone
# The loop samples at the moving edges, so a swing in frequency distorts. The larger is for a coarse clock.
_USUAL_SWING, _MOST_SWING = 0.005, 0.012
_CLEAR_OF_CLOCK = 4  # clock periods of output tone
_FASTEST_WRITES_HZ = 4
_FINE_STEPS = 200


def check_sweep(range_hz: tuple[float, float] | None, per_decade: float | None) -> None:
    require_range("The number of points to a decade", per_decade, 0.5, 100)
    if range_hz and not (len(range_hz) == 2 and 1e-6 <= range_hz[0] <= range_hz[1] <= 1e9):
        raise BenchError("The range must be two frequencies from 1e-6 Hz up, the lower first, such as 1,100.")


def can_write_each_edge(target: Target) -> bool:
    """Whether the host has time to set the phase offset between one reference edge and the next."""
    slow = target.compare_hz == target.reference_hz <= min(Fraction(_FASTEST_WRITES_HZ), target.output_hz)
    return slow and not target.external


def edge_slot(rig: Rig, recorder: Recorder) -> Callable[[int], int]:
    """Finds the reference edge that a write reaches, if it is made just before a slot is read."""
    assert rig.board
    rig.board.set_bypass(True)
    edge_s = rig.interval_s()
    rig.board.set_bypass(False)
    still_to_come = rig.interval_s() < edge_s - 0.1 * rig.target.period_s
    recorder.note(edge_s=edge_s)
    return lambda slot: slot - still_to_come


@dataclass(frozen=True, kw_only=True)
class Sweep:
    target: Target
    limits: GeneratorLimits
    rate_hz: Fraction
    frequencies_hz: tuple[float, ...]
    by_register: bool
    most_readings: int
    """For one tone, beyond its first two cycles."""
    notes: tuple[str, ...]

    def least_s(self, frequency_hz: float) -> float:
        """The smallest tone that can be made."""
        return 0.0 if self.by_register else min(_steps_s(self.target, self.limits, frequency_hz))

    def made_s(self, frequency_hz: float, wanted_s: float, *, above_s: float) -> float:
        """The wanted amplitude in the generator's steps: rounded down, yet more than `above_s`."""
        if not (step_s := self.least_s(frequency_hz)):
            return wanted_s
        return max(math.floor(wanted_s / step_s), math.floor(above_s / step_s + 1e-6) + 1) * step_s

    def largest_made_s(self, frequency_hz: float) -> float:
        if self.by_register:
            return self.target.period_s / 8
        return self.limits.max_amplitude_s(float(self.target.reference_hz), frequency_hz)

    def largest_seen_s(self, frequency_hz: float) -> float:
        """The largest tone that the counter follows through its wrap-around."""
        return _largest_seen_s(self.target, frequency_hz, float(self.rate_hz), at_input=not self.by_register)

    def largest_linear_s(self, frequency_hz: float) -> float:
        return min(
            _largest_linear_s(self.target, frequency_hz, at_input=not self.by_register),
            self.largest_made_s(frequency_hz),
            self.largest_seen_s(frequency_hz),
        )

    def duration_s(self, frequency_hz: float, readings: int) -> float:
        lead, output, tail = self._slots(frequency_hz, readings)
        waiting_s = 0.0 if self.by_register else 2.5 * self.target.gate_s
        switching = 3 * guard_slots(float(self.rate_hz)) if self.target.core else 0
        return (lead + output + tail + switching) / float(self.rate_hz) + waiting_s

    def record(
        self, rig: Rig, recorder: Recorder, frequency_hz: float, amplitude_s: float, readings: int
    ) -> None:
        """Record the input, the output and the input again, all on one grid."""
        lead, output, tail = self._slots(frequency_hz, readings)
        if self.by_register and (board := rig.board):
            slot_of, angle = edge_slot(rig, recorder), math.tau * frequency_hz / float(rig.rate_hz)
            recorder.note(frequency_hz=frequency_hz, amplitude_s=amplitude_s)
            for label, count in (("settling", lead), (OUTPUT, output)):
                recorder.record(
                    label,
                    count,
                    before_each=lambda slot: board.set_phase_offset(
                        amplitude_s * math.sin(angle * slot_of(slot))
                    ),
                )
            board.set_phase_offset(0)
            return
        made = self._modulate(rig, frequency_hz, amplitude_s)
        recorder.note(frequency_hz=made.frequency_hz, amplitude_s=made.amplitude_s, kind=made.kind.value)
        rig.await_following()
        recorder.bypass(True)
        recorder.record(INPUT if rig.board else "settling", lead)  # the loop settles meanwhile
        recorder.bypass(False)
        recorder.record(OUTPUT, output)
        if rig.board:  # a slot lost unseen in between would show as a misfit
            recorder.bypass(True)
            recorder.record(INPUT, tail)

    def _slots(self, frequency_hz: float, readings: int) -> tuple[int, int, int]:
        cycle = float(self.rate_hz) / frequency_hz
        settling = math.ceil(SETTLING_PERIODS * self.rate_hz / self.target.bandwidth_hz)
        output = round(cycle * max(2, math.ceil(max(readings, FEWEST_READINGS) / cycle)))
        if self.by_register or self.target.external:
            return settling, output, 0
        return (
            max(settling, math.ceil(cycle), output // 8, FEWEST_READINGS // 2),
            output,
            max(output // 16, 16),
        )

    def _modulate(self, rig: Rig, frequency_hz: float, amplitude_s: float) -> Modulation:
        """By PM where that is fine enough and reaches far enough, and else by FM."""
        pm_step_s, fm_step_s = _steps_s(self.target, self.limits, frequency_hz)
        degrees = math.floor(amplitude_s / pm_step_s * (1 + 1e-9)) * self.limits.pm_step_deg
        fine = pm_step_s <= max(amplitude_s / _FINE_STEPS, fm_step_s)
        # With no bypass, nothing would show that a deviation is taken as peak to peak.
        if fine and 0 < degrees <= self.limits.max_pm_deg and (self.limits.pm_is_peak or rig.board):
            return rig.generator.set_pm(REFERENCE, frequency_hz=frequency_hz, deviation_deg=degrees)
        deviation_hz = max(math.floor(amplitude_s / fm_step_s * (1 + 1e-9)), 1) * FREQUENCY_STEP_HZ
        return rig.generator.set_fm(REFERENCE, frequency_hz=frequency_hz, deviation_hz=deviation_hz)


def _steps_s(target: Target, limits: GeneratorLimits, frequency_hz: float) -> tuple[float, float]:
    """The steps in which the amplitude can be set by PM, and by FM."""
    period_s = float(1 / target.reference_hz)
    return limits.pm_step_deg / 360 * period_s, FREQUENCY_STEP_HZ / (math.tau * frequency_hz) * period_s


def _largest_linear_s(target: Target, frequency_hz: float, *, at_input: bool) -> float:
    rate, gain = math.tau * frequency_hz, complex(target.transfer(frequency_hz))
    limits_s = [HEADROOM * target.frequency_limit / (rate * abs(gain)), target.linear_range_s / abs(1 - gain)]
    if at_input:
        swing = min(max(_CLEAR_OF_CLOCK * target.clock_s * rate / abs(gain), _USUAL_SWING), _MOST_SWING)
        limits_s += [
            min(swing, HEADROOM * target.window_s * float(target.reference_hz)) / rate,
            HEADROOM * target.accepted_offset * max(1 / rate, target.gate_s / 2),
        ]
    return min(limits_s)


def _largest_seen_s(target: Target, frequency_hz: float, rate_hz: float, *, at_input: bool) -> float:
    slope = target.slope_to_follow(rate_hz, target.output_hz) / abs(complex(target.transfer(frequency_hz)))
    if target.core and at_input:
        slope = min(slope, target.slope_to_follow(rate_hz, target.reference_hz))
    return slope / (math.tau * frequency_hz)


def _too_coarse(target: Target, limits: GeneratorLimits, low_hz: float, high_hz: float) -> bool:
    """Whether the generator's least tone is, anywhere, more than the loop or the counter can follow."""
    compare_hz = float(target.compare_hz)
    for hz in np.geomspace(low_hz, min(high_hz, max(low_hz, compare_hz / 20)), 20):
        linear_s = _largest_linear_s(target, hz, at_input=True)
        seen_s = _largest_seen_s(target, hz, compare_hz / 2, at_input=True)
        if min(_steps_s(target, limits, hz)) > min(linear_s, seen_s):
            return True
    return False


def plan_sweep(
    target: Target, bench: Bench, limits: GeneratorLimits, *, range_hz: tuple[float, float] | None,
    per_decade: float, response: Callable[[Floats], Complexes] | None = None,
) -> Sweep:  # fmt: skip
    """The tones that this bench can give, leaving out those at which `response` is too faint to see."""
    bandwidth_hz, notes = target.bandwidth_hz, []
    low_hz, high_hz = range_hz or (bandwidth_hz / SPAN, bandwidth_hz * SPAN)
    grid_hz = np.geomspace(low_hz, high_hz, 200)
    if (
        response
        and not range_hz
        and len(seen_hz := grid_hz[abs(response(grid_hz)) >= _FAINTEST]) < len(grid_hz)
    ):
        low_hz, high_hz = seen_hz[0], seen_hz[-1]
        notes.append("The sweep ends where the response falls below -50 dB.")
    if by_register := can_write_each_edge(target) and _too_coarse(target, limits, low_hz, high_hz):
        notes.append(BY_REGISTER)
        per_decade /= 2  # each reading costs five writes
        rate_hz, made_hz = rate_of_each_edge(target, bench), (0.0, math.inf)
    else:
        most_hz = min(
            limits.max_modulation_hz, 0.999 * limits.max_modulation_ratio * float(target.reference_hz)
        )
        made_hz = (limits.min_modulation_hz, most_hz)
        spare = math.inf if target.wraps_fast else 1.9 if bench.counter_class.capabilities.gap_free else 1
        rate_hz = start_rate(target, bench, min(spare * _READINGS_PER_CYCLE * min(high_hz, most_hz), 1e9))
        needed_hz = _READINGS_PER_CYCLE * min(high_hz, most_hz, max(low_hz, 2 * bandwidth_hz))
        require_rate(bench, rate_hz, needed_hz, f"A sweep of a {with_unit(bandwidth_hz, 'Hz')} loop")
    if not (low_hz <= made_hz[1] and made_hz[0] <= high_hz):
        raise BenchError(
            f"The generator modulates this reference only from {made_hz[0]:g} to {made_hz[1]:.4g} Hz, which "
            f"misses the sweep from {low_hz:.4g} to {high_hz:.4g} Hz. Give another --range."
        )
    if low_hz < made_hz[0]:
        low_hz = made_hz[0]
        notes.append(f"The sweep starts at {with_unit(low_hz, 'Hz')}, the generator's slowest modulation.")
    top_hz, limit = min(
        (made_hz[1], "the generator's fastest modulation of this reference"),
        (float(rate_hz) / _READINGS_PER_CYCLE, "the most that the rate of the readings can show"),
    )
    if high_hz > top_hz:
        high_hz = top_hz
        notes.append(f"The sweep stops at {with_unit(high_hz, 'Hz')}, {limit}.")
    count = math.ceil(per_decade * math.log10(high_hz / low_hz) - 1e-9) + 1
    frequencies_hz = sorted(
        {round(float(f"{hz:.5g}"), 6) for hz in np.geomspace(low_hz, high_hz, max(count, 1))}
    )
    return Sweep(
        target=target,
        limits=limits,
        rate_hz=rate_hz,
        frequencies_hz=tuple(filter(None, frequencies_hz)),
        by_register=by_register,
        most_readings=200_000 if rate_hz > 100 else 4000,
        notes=tuple(notes),
    )
