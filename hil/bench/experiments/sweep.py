"""A sweep of sinusoidal jitter: which tones a bench can make and see, and how long each is recorded for."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from hil.bench.acquisition import Recorder
from hil.bench.benchfile import Bench
from hil.bench.dut import Dut
from hil.bench.errors import BenchError, require_range
from hil.bench.rates import wraps_fast
from hil.bench.session import BenchSession
from hil.bench.stimulus import StimulusSource, source_for_tones
from hil.common.arrays import Complexes, Floats
from hil.common.units import with_unit

FEWEST_READINGS = 96
_SPAN = 30  # by default, a sweep reaches this factor either side of the bandwidth
_SETTLING_PERIODS = 2.0  # in periods of the bandwidth; the fit takes out whatever decays more slowly
_FAINTEST = 10 ** (-50 / 20)
READINGS_PER_CYCLE = 3.3  # at a whole number, a harmonic would alias onto the tone


def check_sweep(range_hz: tuple[float, float] | None, per_decade: float | None) -> None:
    require_range("The number of points to a decade", per_decade, 0.5, 100)
    if range_hz and not (len(range_hz) == 2 and 1e-6 <= range_hz[0] <= range_hz[1] <= 1e9):
        raise BenchError("The range must be two frequencies from 1e-6 Hz up, the lower first, such as 1,100.")


@dataclass(frozen=True, kw_only=True)
class Sweep:
    """The tones of a sweep, and the source that makes them."""

    source: StimulusSource
    rate_hz: Fraction
    frequencies_hz: tuple[float, ...]
    notes: tuple[str, ...]

    @property
    def most_readings(self) -> int:
        """The limit for one tone, unless two cycles of it take more."""
        return 200_000 if self.rate_hz > 100 else 4000

    def largest_seen_s(self, frequency_hz: float) -> float:
        return self.source.largest_seen_s(frequency_hz, float(self.rate_hz))

    def duration_s(self, frequency_hz: float, readings: int) -> float:
        slots = self._slots(frequency_hz, readings)
        return self.source.tone_duration_s(frequency_hz, float(self.rate_hz), slots)

    def procedure(
        self, session: BenchSession, frequency_hz: float, amplitude_s: float, readings: int
    ) -> Callable[[Recorder], None]:
        """What `BenchSession.acquire` needs to record one tone."""
        slots = self._slots(frequency_hz, readings)
        return lambda recorder: self.source.modulate(session, recorder, frequency_hz, amplitude_s, slots)

    def _slots(self, frequency_hz: float, readings: int) -> tuple[int, int]:
        """How many slots the loop is given to settle, and how many hold these readings in whole cycles."""
        cycle = float(self.rate_hz) / frequency_hz
        settling = math.ceil(_SETTLING_PERIODS * self.rate_hz / self.source.dut.bandwidth_hz)
        return settling, round(cycle * max(2, math.ceil(max(readings, FEWEST_READINGS) / cycle)))


def plan_sweep(
    dut: Dut, bench: Bench, range_hz: tuple[float, float] | None, per_decade: float,
    response: Callable[[Floats], Complexes] | None = None,
) -> Sweep:  # fmt: skip
    """Choose the tones that this bench can give, leaving out those at which `response` is too faint."""
    bandwidth_hz, notes = dut.bandwidth_hz, []
    low_hz, high_hz = range_hz or (bandwidth_hz / _SPAN, bandwidth_hz * _SPAN)
    grid_hz = np.geomspace(low_hz, high_hz, 200)
    seen_hz = grid_hz[abs(response(grid_hz)) >= _FAINTEST] if response and not range_hz else grid_hz
    if len(seen_hz) < len(grid_hz):
        low_hz, high_hz = seen_hz[0], seen_hz[-1]
        notes.append("The sweep ends where the response falls below -50 dB.")
    source = source_for_tones(dut, bench, low_hz, high_hz)
    notes += source.notes
    made_hz = source.tone_range_hz
    fastest_hz = min(high_hz, made_hz[1])
    # Readings to spare cost a gap-free counter nothing, and those that wrap soon cannot come too fast.
    spare = math.inf if wraps_fast(dut) else 1.9 if bench.counter_class.capabilities.gap_free else 1
    rate_hz = source.start_rate(
        min(spare * READINGS_PER_CYCLE * fastest_hz, 1e9),
        READINGS_PER_CYCLE * min(fastest_hz, max(low_hz, 2 * bandwidth_hz)),
        f"A sweep of a {with_unit(bandwidth_hz, 'Hz')} loop",
    )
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
        (float(rate_hz) / READINGS_PER_CYCLE, "the most that the rate of the readings can show"),
        key=lambda bound: bound[0],
    )
    if high_hz > top_hz:
        high_hz = top_hz
        notes.append(f"The sweep stops at {with_unit(high_hz, 'Hz')}, {limit}.")
    count = max(math.ceil(source.tone_density * per_decade * math.log10(high_hz / low_hz) - 1e-9) + 1, 1)
    tones_hz = {round(float(f"{hz:.5g}"), 6) for hz in np.geomspace(low_hz, high_hz, count)} - {0}
    return Sweep(source=source, rate_hz=rate_hz, frequencies_hz=tuple(sorted(tones_hz)), notes=tuple(notes))
