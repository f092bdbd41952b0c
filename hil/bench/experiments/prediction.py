"""Runs of the bit-accurate model that stand beside a capture, with the oscillator as it was found."""

import math
from dataclasses import replace

import numpy as np

from hil.bench.takes import Segment, Take
from hil.bench.target import Target
from hil.common.arrays import Floats
from hil.fixed import Simulation, Source, Stimulus, simulate

_SEEDS = 1_000_000  # well away from any that a user gives the virtual bench


def oscillator_ppm(target: Target, take: Take, segment: Segment) -> float:
    """The system clock's offset, which decides how the output's steps of one clock alias.

    The tuning word gives it roughly. Output edges fall on clock edges, so the readings give the fine part.
    """
    rough_ppm, config = take.facts["offset_ppm"], target.design.config
    if config.oscillator.steering:
        return rough_ppm
    per_slot = config.system_hz / take.rate_hz
    clocks = np.diff(take.intervals_s[segment.start : segment.stop][:100_000]) * float(config.system_hz)
    # From one edge to the next is a whole number of clocks, so any fraction left over is the rough error.
    clocks = clocks[~np.isnan(clocks)] + float(per_slot % 1) + float(per_slot) * 1e-6 * rough_ppm
    turn = np.mean(np.exp(1j * math.tau * clocks)) if len(clocks) else 0
    return rough_ppm - (1e6 * float(np.angle(turn)) / math.tau / float(per_slot) if abs(turn) > 0.5 else 0)


class Twin:
    """The design on the model, with its `[noise]`, a reference on frequency and this oscillator offset."""

    def __init__(self, target: Target, offset_ppm: float, *, budget: float) -> None:
        self._target, self._offset_ppm = target, offset_ppm
        captures = (Source.of(target.design, which).capture for which in ("reference", "oscillator"))
        self._longest_s = min((capture.duration_s for capture in captures if capture), default=math.inf)
        self._affordable_s = min(budget * target.period_s, 8 * budget / float(target.reference_hz))
        first_s = min(target.lock_limit_s, self._longest_s)
        self.locked_s = self._simulate(first_s, seed=0).lock_time_s or first_s

    def room_s(self, start_s: float) -> float:
        """How long a run can go on from this time, within the budget of updates and any replayed capture."""
        return max(min(self._affordable_s, self._longest_s - start_s - 1), 0.0)

    def output_s(
        self, start_s: float, slots: int, tau0_s: float, *, seed: int = 0, detune_ppm: float = 0.0,
        references: tuple[Stimulus | None, Stimulus | None] = (None, None),
    ) -> Floats:  # fmt: skip
        """The output's time error as the counter would read it."""
        seconds = min(start_s + (slots + 2) * tau0_s, self._longest_s)
        record = self._simulate(
            seconds, seed=seed, detune_ppm=detune_ppm, references=references, keep=True
        ).output
        assert record
        places = round(start_s / record.tau0_s) + np.rint(np.arange(slots) * tau0_s / record.tau0_s).astype(
            int
        )
        values_s = record.time_error_s[np.minimum(places, record.samples - 1)]
        return values_s + np.random.default_rng(_SEEDS + seed).normal(0, self._target.resolution_s, slots)

    def _simulate(
        self, seconds: float, *, seed: int, detune_ppm: float = 0.0, keep: bool = False,
        references: tuple[Stimulus | None, Stimulus | None] = (None, None),
    ) -> Simulation:  # fmt: skip
        design = self._target.design
        noise, offsets = (
            design.settings.noise,
            {"reference": 0.0, "oscillator": self._offset_ppm + detune_ppm},
        )
        tables = {
            key: getattr(noise, key).model_copy(update={"offset_ppm": ppm}) for key, ppm in offsets.items()
        }
        settings = design.settings.model_copy(update={"noise": noise.model_copy(update=tables)})
        return simulate(
            replace(design, settings=settings),
            seconds=seconds,
            reference=references[0],
            second_reference=references[1],
            seed=_SEEDS + seed,
            keep_output=keep,
        )


def through_continuous_loop(target: Target, slots: int, tau0_s: float) -> Floats:
    """The design's `[noise]` as the continuous loop would pass it to the output, and the counter's own."""
    margin = min(math.ceil(target.settled_s / tau0_s), slots)
    count, loop = slots + 2 * margin, target.design.continuous
    frequency_hz = np.fft.rfftfreq(count, tau0_s)[1:]
    total_s = np.random.default_rng(_SEEDS).normal(0, target.resolution_s, count)
    for seed, (source, response) in enumerate(
        (
            (Source.of(target.design, "reference"), loop.transfer),
            (Source.of(target.design, "oscillator"), loop.error),
        )
    ):
        if wander := source.wander(tau0_s=tau0_s, seed=_SEEDS + seed):
            values_s = wander(count)
            values_s -= np.linspace(values_s[0], values_s[-1], count)  # the transform joins the two ends
            total_s += np.fft.irfft(np.fft.rfft(values_s) * np.append(0, response(frequency_hz)), count)
    return total_s[margin : margin + slots]
