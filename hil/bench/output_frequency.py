"""Establishes the output's frequency, before any experiment is judged.

The counter times only the first output edge after each start edge. At a start rate r, an output at f + n r
therefore gives nearly the same readings as one at f, for any whole n. So the output is read at a few start
rates that are unrelated to it and to each other. At such a rate the start edges slide across the output's
period, and the intervals draw a sawtooth:

- Its height is the output's period. That gives the frequency roughly, and rules out any multiple of it.
- Its pace gives the frequency finely, but only modulo that start rate.

Rates are added until a single frequency agrees with all the heights and paces.
"""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from hil.bench.acquisition import OUTPUT, Acquisition, Recorder
from hil.bench.benchfile import Bench
from hil.bench.dut import Dut
from hil.bench.errors import DutError
from hil.bench.results import Check, Defect, holds
from hil.bench.session import BenchSession
from hil.bench.startup import set_start_rate
from hil.common.arrays import Floats
from hil.common.units import PPM, with_unit
from hil.timing import Verdict

KIND = "output frequency"
"""The name of the check, and of the kind of defect. Its size is in ppm."""

# Each start period is a whole number of output periods and one of these fractions. They are irrational, so
# the start edges cover the output's period evenly, and no two rates have a common multiple.
_FRACTIONS = ((math.sqrt(5) - 1) / 2, *(math.sqrt(number) % 1 for number in (2, 3, 7, 19, 22, 29, 33)))
_FEWEST_RATES = 2
_USUAL_RATE_HZ = 4000.0  # with `_SECONDS`, enough readings to find the sawtooth's height within 1 %
_SECONDS, _FEWEST_READINGS = 0.5, 16
_LEAST_PERIODS = 3  # of the output in a start period, so that the counter has time to arm again
_MOST_PERIODS = 250  # a fast output is read faster, which leaves fewer frequencies to tell apart
_GENERATOR_STEP_HZ = 1e-6  # a start rate is known no better than the generator's resolution
_SIGMAS = 5  # noise exceeds this once in two million times
_CHANCE = 1e-6  # that start edges at random phases cover less of the period than is assumed
_PERIOD_JITTER = 0.05  # how far one period of a working clock may exceed the mean, rounding apart
_SETTLING_S = 2e-6  # the usual lock threshold: how far a loop that has just locked may still move
_SLOPE_OF_BOUNDED = 3  # a line fitted to values within ±x rises by at most 3 x from end to end
_MOST_CANDIDATES = 5_000_000


@dataclass(frozen=True)
class FrequencyFinding:
    """What a run shows of the output's frequency. There is no check if it was not measured."""

    checks: tuple[Check, ...]
    defect: Defect
    notes: tuple[str, ...] = ()

    @property
    def wrong(self) -> bool:
        return any(check.verdict is Verdict.FAIL for check in self.checks)


@dataclass(frozen=True)
class _Sawteeth:
    """What the readings at the unrelated start rates say.

    The heights put the frequency between `low_hz` and `high_hz`. For each rate, `offsets_hz` is by how much
    the pace differs from that of `trial_hz`, and `windows_hz` is by how much a locked loop's may.
    """

    nominal_hz: float
    trial_hz: float
    low_hz: float
    high_hz: float
    rates_hz: Floats
    offsets_hz: Floats
    windows_hz: Floats

    @property
    def roughly_nominal(self) -> bool:
        return self.trial_hz == self.nominal_hz

    @property
    def nominal(self) -> bool:
        return self.roughly_nominal and bool((abs(self.offsets_hz) <= self.windows_hz).all())

    def candidates_hz(self) -> Floats:
        """The frequencies that agree with every reading; none if there are too many to tell apart."""
        best = int(np.argmin(self.windows_hz))
        near_hz, rate_hz = self.trial_hz + self.offsets_hz[best], self.rates_hz[best]
        first, last = (self.low_hz - near_hz) / rate_hz, (self.high_hz - near_hz) / rate_hz
        if last - first > _MOST_CANDIDATES or self.windows_hz[best] > rate_hz / 4:
            return np.empty(0)
        found_hz = near_hz + rate_hz * np.arange(math.ceil(first), math.floor(last) + 1)
        for rate_hz, offset_hz, window_hz in np.transpose([self.rates_hz, self.offsets_hz, self.windows_hz]):
            miss_hz = (found_hz - self.trial_hz - offset_hz + rate_hz / 2) % rate_hz - rate_hz / 2
            found_hz = found_hz[abs(miss_hz) <= window_hz + self.windows_hz[best]]
        return found_hz


def _rates_hz(dut: Dut, bench: Bench) -> list[Fraction]:
    output_hz, reference_hz = float(dut.output_hz), float(dut.reference_hz)
    wanted_hz = min(max(_USUAL_RATE_HZ, output_hz / _MOST_PERIODS), output_hz / _LEAST_PERIODS)
    most_hz = min(wanted_hz, bench.counter_class.capabilities.max_rate_hz)
    # A second reference input is teed to the start signal, and must take none of the rates for a reference.
    if dut.reference_inputs == 2 and most_hz < 3 * reference_hz:
        most_hz = min(most_hz, reference_hz / 3)
    # The rates are spread over the octave below the highest.
    counts = (math.ceil(output_hz / most_hz * (1 + part) - part) + part for part in _FRACTIONS)
    return [Fraction(f"{output_hz / count:.6f}") for count in counts]


def _readings(rate_hz: Fraction) -> int:
    return max(math.ceil(_SECONDS * rate_hz), _FEWEST_READINGS)


def frequency_duration_s(dut: Dut, bench: Bench) -> float:
    """About how long `read_frequency` takes."""
    rates_hz = _rates_hz(dut, bench)[:_FEWEST_RATES] if bench.generator else []
    return sum(float(_readings(rate_hz) / rate_hz) for rate_hz in rates_hz)


def read_frequency(session: BenchSession) -> list[Acquisition]:
    """Read the locked output at unrelated start rates, and leave the start signal at the last of them.

    Nothing is taken from an earlier run, since the device may have been changed. With no generator the start
    rate cannot be changed, and there is nothing to read.
    """
    if not session.bench.generator:
        return []
    usual_hz = session.timer.rate_hz
    session.timer.wait(session.dut.period_s)  # so that no reading still waits for an edge of the bypass
    acquisitions, sawteeth = _read_at_each_rate(session)
    if sawteeth.nominal:
        return acquisitions
    # One wild reading must not fail the device, nor must a loop that is still settling.
    if sawteeth.roughly_nominal:
        set_start_rate(session, usual_hz)
        session.timer.wait(session.dut.settled_s)
    return _read_at_each_rate(session)[0]


def _read_at_each_rate(session: BenchSession) -> tuple[list[Acquisition], _Sawteeth]:
    def procedure(recorder: Recorder) -> None:
        recorder.record(OUTPUT, _readings(session.timer.rate_hz))

    acquisitions: list[Acquisition] = []
    for rate_hz in _rates_hz(session.dut, session.bench):
        set_start_rate(session, rate_hz)
        name = f"output-frequency-{len(acquisitions) + 1}"
        acquisitions.append(session.acquire(name, procedure, resume=False))
        if len(acquisitions) >= _FEWEST_RATES:
            sawteeth = _sawteeth(session.dut, acquisitions)
            if len(sawteeth.candidates_hz()) == 1:
                break
    return acquisitions, sawteeth


def _sawteeth(dut: Dut, acquisitions: list[Acquisition]) -> _Sawteeth:
    if any(np.isfinite(each.intervals_s).sum() < _FEWEST_READINGS / 4 for each in acquisitions):
        raise DutError("The output has too few edges to measure its frequency. Check its cable and level.")
    intervals_s = np.concatenate([each.intervals_s for each in acquisitions])
    intervals_s = intervals_s[~np.isnan(intervals_s)]
    nominal_hz, count = float(acquisitions[0].output_hz), len(intervals_s)
    height_s = max(float(np.ptp(intervals_s)), 1e-12)
    # N random phases span less than a share x of the period with a chance below N x^(N - 1).
    covered = (_CHANCE / count) ** (1 / (count - 1))
    # Rounding to the system clock and the counter's noise can only make the sawtooth look higher.
    added_s = dut.output_resolution_s * (dut.has_nco or dut.external) + 2 * _SIGMAS * dut.counter_noise_s
    low_hz, high_hz = covered / height_s, (1 + _PERIOD_JITTER) / max(height_s - added_s, height_s / 2)
    trial_hz = nominal_hz if low_hz <= nominal_hz <= high_hz else 1 / height_s
    rates_hz, offsets_hz, windows_hz = np.transpose(
        [
            (float(each.rate_hz), _offset_hz(each, trial_hz), trial_hz * _allowed_offset(dut, each))
            for each in acquisitions
        ]
    )
    if trial_hz != nominal_hz:  # the trial period is rough, which bends each tooth by up to half a cycle
        windows_hz += _SLOPE_OF_BOUNDED / 2 * rates_hz / [len(each.intervals_s) for each in acquisitions]
    return _Sawteeth(nominal_hz, trial_hz, low_hz, high_hz, rates_hz, offsets_hz, windows_hz)


def _offset_hz(acquisition: Acquisition, trial_hz: float) -> float:
    """By how much the output is faster than a trial frequency, modulo the start rate."""
    slots = np.arange(len(acquisition.intervals_s))
    cycles = -acquisition.intervals_s * trial_hz - slots * float(Fraction(trial_hz) / acquisition.rate_hz % 1)
    # The mean step comes off first, so that unwrapping works even if that is near half a cycle.
    step = float(np.angle(np.nansum(np.exp(1j * math.tau * np.diff(cycles))))) / math.tau
    known = ~np.isnan(cycles)
    rest = np.unwrap((cycles - step * slots)[known], period=1)
    return (step + float(np.polyfit(slots[known], rest, 1)[0])) * float(acquisition.rate_hz)


def _allowed_offset(dut: Dut, acquisition: Acquisition) -> float:
    """The fractional offset that a correct, locked device may show over this acquisition."""
    seconds = len(acquisition.intervals_s) * acquisition.tau0_s
    # A loop cannot move by a given phase in less than its time constant, however short the acquisition.
    slow_s = max(seconds, 1 / (math.tau * dut.bandwidth_hz))
    settings = dut.design.settings
    moving_s = min(settings.lock.threshold_s or _SETTLING_S, _SETTLING_S) + dut.input_resolution_s
    moving_s += _SIGMAS * (settings.noise.reference.jitter_s or 0)
    reading_s = dut.output_resolution_s / 2 + _SIGMAS * dut.counter_noise_s
    # White, flicker and random-walk frequency noise, each where it is worst between the two times.
    allan = sum(
        (table.adev_1s or 0) / math.sqrt(seconds)
        + (table.adev_floor or 0)
        + (table.adev_walk_1s or 0) * math.sqrt(slow_s)
        for table in (settings.noise.reference, settings.noise.oscillator)
    )
    phase = _SLOPE_OF_BOUNDED * (moving_s / slow_s + reading_s / seconds)
    return phase + _SIGMAS * allan + _GENERATOR_STEP_HZ * acquisition.tau0_s


def judge_frequency(dut: Dut, acquisitions: list[Acquisition], *, generator: bool) -> FrequencyFinding:
    """Judge what `read_frequency` gave. If it gave nothing, `generator` tells why.

    Raises a `DutError` if the output had hardly any edges.
    """
    if not acquisitions:
        why = "the run was stored without that check" if generator else "the bench has no generator"
        note = (
            f"The output's frequency was not established, since {why}. An output that is off by a multiple "
            "of the rate of the readings would look the same."
        )
        missed = "An output that is off frequency by a multiple of the rate of the readings."
        return FrequencyFinding((), Defect(KIND, math.inf, missed), (note,))
    sawteeth = _sawteeth(dut, acquisitions)
    nominal_hz, found_hz = sawteeth.nominal_hz, sawteeth.candidates_hz()
    nominal, notes = with_unit(nominal_hz, "Hz"), []
    allowed = float(sawteeth.windows_hz.min()) / nominal_hz
    if not sawteeth.roughly_nominal:
        allowed = min(_allowed_offset(dut, each) for each in acquisitions)
    if len(found_hz) == 1:
        measured = f"{with_unit(found_hz[0], 'Hz')} ({_share_text(found_hz[0] / nominal_hz - 1, '+')})"
        detail = f"The output runs at {measured}, with {nominal} ± {_share_text(allowed)} allowed."
    elif sawteeth.nominal:
        ends_hz = found_hz if len(found_hz) else np.array([sawteeth.low_hz, sawteeth.high_hz])
        allowed += float(abs(ends_hz / nominal_hz - 1).max())
        measured = f"{nominal} ± {_share_text(allowed)}"
        detail = f"The output runs at {measured}."
        notes.append(
            f"The output's frequency is established only within {_share_text(allowed)}, since the readings "
            "are too slow to count the periods of so fast an output. Use a faster counter, or divide it down."
        )
    elif sawteeth.roughly_nominal:
        measured = f"at least {_share_text(float(abs(sawteeth.offsets_hz).max()) / nominal_hz)} off"
        detail = f"The output is {measured} {nominal}, with {_share_text(allowed)} allowed."
    else:
        measured = f"about {with_unit(float(f'{sawteeth.trial_hz:.2g}'), 'Hz')}"
        detail = f"The output runs at {measured}, and not at {nominal}."
    figures = {"measured": measured, "predicted": nominal, "allowed": f"± {_share_text(allowed)}"}
    defect = Defect(KIND, allowed / PPM, f"An output {_share_text(allowed)} off frequency.")
    return FrequencyFinding((holds(KIND, sawteeth.nominal, detail, **figures),), defect, tuple(notes))


def _share_text(share: float, sign: str = "") -> str:
    size, unit = (100 * share, "%") if abs(share) >= 1e-3 else (share / PPM, "ppm")
    return f"{float(f'{size:.2g}'):{sign}g} {unit}"
