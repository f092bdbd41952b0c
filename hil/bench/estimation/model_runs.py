"""What the design's own noise would give, from runs of the model or through the continuous loop."""

import math
from dataclasses import replace

import numpy as np
from scipy.fft import next_fast_len

from hil.bench.acquisition import Acquisition, Segment
from hil.bench.dut import Dut
from hil.common.arrays import Floats
from hil.fixed import Source, Stimulus, simulate
from hil.timing import Record

_SEEDS = 1_000_000  # well away from any that a user gives the virtual bench


def oscillator_ppm(dut: Dut, acquisition: Acquisition, segment: Segment) -> float:
    """The oscillator's offset, which decides how the output's steps alias in the readings.

    The tuning word gives it roughly. An NCO's edges lie on a grid that the oscillator sets, so the readings
    give the fine part.
    """
    rough_ppm, system_hz = acquisition.facts["offset_ppm"], dut.design.config.system_hz
    if not dut.has_nco:
        return rough_ppm
    grid_hz = system_hz * round(1 / (dut.output_resolution_s * system_hz))  # as an exact fraction
    per_slot = grid_hz / acquisition.rate_hz
    steps = np.diff(acquisition.intervals_s[segment.start : segment.stop][:100_000]) * float(grid_hz)
    # From one edge to the next is a whole number of steps, so any fraction is the rough offset's error.
    steps = steps[~np.isnan(steps)] + float(per_slot % 1) + float(per_slot) * 1e-6 * rough_ppm
    turn = np.mean(np.exp(1j * math.tau * steps)) if len(steps) else 0
    return rough_ppm - (1e6 * float(np.angle(turn)) / math.tau / float(per_slot) if abs(turn) > 0.5 else 0)


def rounding_s(dut: Dut, record: Record) -> Floats:
    """The time error that rounding to the system clock may put in this record of a locked output.

    An NCO's edges lie on the oscillator's grid, so the readings modulo one step are the sawtooth that this
    very oscillator makes, however it drifts. A run of the model has another, which may alias to other taus.
    The time stamps are rounded to the same grid, and at worst the loop passes that on in phase.
    Nothing is known of an external PLL's grid, so its rounding is taken to be white.
    """
    step_s, count = dut.output_resolution_s, record.samples
    if not dut.has_nco:
        return np.random.default_rng(_SEEDS).uniform(-0.5, 0.5, count) * step_s * dut.external
    sawtooth_s = np.nan_to_num(record.time_error_s % step_s - step_s / 2)
    size = next_fast_len(count, real=True)
    hz = np.fft.rfftfreq(size, record.tau0_s)
    known_hz = np.geomspace(hz[1], hz[-1], 500)
    passed = np.interp(hz, known_hz, abs(dut.design.continuous.transfer(known_hz)))
    gain = 1 + passed * dut.input_resolution_s / step_s
    return np.fft.irfft(np.fft.rfft(sawtooth_s - sawtooth_s.mean(), size) * gain, size)[:count]


def hunting_s(dut: Dut) -> float:
    """Bound the part of the time stamps' rounding errors that one run of the model may not show.

    A steered clock is locked to the reference, so no offset sweeps its edges across the steps. The loop hunts
    instead, in a pattern that depends on where between two steps it has to settle. The error is within half a
    step q, and jitter of rms s on the reference dithers its pattern down by::

        exp(-2 (π s / q)²)
    """
    if dut.has_nco or not (step_s := dut.input_resolution_s):
        return 0.0
    jitter_s = dut.design.settings.noise.reference.jitter_s or 0.0
    if capture := Source.of(dut.design, "reference").capture:
        jitter_s = math.hypot(jitter_s, float(np.nanstd(np.diff(capture.time_error_s))) / math.sqrt(2))
    return step_s / 2 * math.exp(-2 * (math.pi * jitter_s / step_s) ** 2)


class OutputModel:
    """Runs the model with the design's `[noise]`, a reference on frequency, and this oscillator offset.

    The `budget` is how many updates a run may take beyond its start, and `locked_s` is when the model locks.
    """

    def __init__(self, dut: Dut, offset_ppm: float, *, budget: float) -> None:
        settings, noise = dut.design.settings, dut.design.settings.noise
        offsets_ppm = {"reference": 0.0, "oscillator": offset_ppm}
        tables = {
            key: getattr(noise, key).model_copy(update={"offset_ppm": ppm})
            for key, ppm in offsets_ppm.items()
        }
        self._design = replace(
            dut.design, settings=settings.model_copy(update={"noise": noise.model_copy(update=tables)})
        )
        self._counter_noise_s = dut.counter_noise_s
        captures = (Source.of(dut.design, which).capture for which in ("reference", "oscillator"))
        self._longest_s = min((capture.duration_s for capture in captures if capture), default=math.inf)
        self._affordable_s = min(budget * dut.period_s, 8 * budget / float(dut.reference_hz))
        first_s = min(dut.lock_limit_s, self._longest_s)
        self.locked_s = (
            simulate(self._design, seconds=first_s, seed=_SEEDS, keep_output=False).lock_time_s or first_s
        )

    def room_s(self, start_s: float) -> float:
        """How long a run can go on from this time, within the budget and any replayed capture."""
        return max(min(self._affordable_s, self._longest_s - start_s - 1), 0.0)

    def output_s(
        self, start_s: float, slots: int, tau0_s: float, *, seed: int = 0,
        references: tuple[Stimulus | None, Stimulus | None] = (None, None),
    ) -> Floats:  # fmt: skip
        """The output's time error as the counter would read it, from `start_s` after power-up."""
        record = simulate(
            self._design,
            seconds=min(start_s + (slots + 2) * tau0_s, self._longest_s),
            reference=references[0],
            second_reference=references[1],
            seed=_SEEDS + seed,
            keep_output=True,
        ).output
        assert record
        places = round(start_s / record.tau0_s) + np.rint(np.arange(slots) * tau0_s / record.tau0_s)
        values_s = record.time_error_s[np.minimum(places.astype(int), record.samples - 1)]
        return values_s + np.random.default_rng(_SEEDS + seed).normal(0, self._counter_noise_s, slots)


def through_continuous_loop(dut: Dut, slots: int, tau0_s: float) -> Floats:
    """The design's `[noise]` as the continuous loop would pass it to the output, and the counter's own."""
    margin = min(math.ceil(dut.settled_s / tau0_s), slots)
    count, loop = slots + 2 * margin, dut.design.continuous
    frequency_hz = np.fft.rfftfreq(count, tau0_s)[1:]
    total_s = np.random.default_rng(_SEEDS).normal(0, dut.counter_noise_s, count)
    reference, oscillator = Source.of(dut.design, "reference"), Source.of(dut.design, "oscillator")
    for seed, (source, response) in enumerate(((reference, loop.transfer), (oscillator, loop.error))):
        if wander := source.wander(tau0_s=tau0_s, seed=_SEEDS + seed):
            values_s = wander(count)
            values_s -= np.linspace(values_s[0], values_s[-1], count)  # or the transform would see a jump
            total_s += np.fft.irfft(np.fft.rfft(values_s) * np.append(0, response(frequency_hz)), count)
    return total_s[margin : margin + slots]
