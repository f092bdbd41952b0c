"""What a design's `[noise]` tables ask of its loop: an offset to pull in, a drift to follow, and noise."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction

from hil.common.arrays import Floats
from hil.common.units import DAY_S, PPM
from hil.fixed.schema import NoiseTable, SourceTable
from hil.timing import Clock, Noise


def stated_clock(table: SourceTable, *, edge_hz: Fraction) -> Clock:
    """The drift and the noise that a table gives as figures, for a source with edges at `edge_hz`."""
    clock = Clock(drift_per_s=table.drift_ppm_per_day * PPM / DAY_S)
    if table.jitter_s:
        clock += Clock.from_jitter(table.jitter_s, tau0_s=float(1 / edge_hz))
    for adev, noise in (
        (table.adev_1s, Noise.WHITE_FREQUENCY),
        (table.adev_floor, Noise.FLICKER_FREQUENCY),
        (table.adev_walk_1s, Noise.RANDOM_WALK_FREQUENCY),
    ):
        if adev:
            clock += Clock.from_adev(adev, noise=noise)
    return clock


@dataclass(frozen=True)
class Conditions:
    """The reference as the core sees it, which is against the free-running oscillator."""

    offset: float
    """The fractional frequency at power-up."""
    drift_per_s: float
    power: Callable[[Floats], Floats]
    """The power of the time error at the compare edges, in s², between each two of these frequencies."""
    interval_rms_s: Callable[[float], float]
    """The rms error in the length of an interval of so many seconds between two edges."""

    @classmethod
    def stated(cls, noise: NoiseTable, *, reference_hz: Fraction, divider: int) -> "Conditions":
        """The conditions that the tables' figures give. Captures are not read."""
        compare_hz, period_s = reference_hz / divider, float(divider / reference_hz)
        # A divider keeps each edge's jitter, so both clocks are taken at the compare rate.
        reference, oscillator = (
            stated_clock(table, edge_hz=compare_hz) for table in (noise.reference, noise.oscillator)
        )
        both = reference + oscillator
        wander = replace(both, white_phase=0.0, drift_per_s=0.0)

        def power(edges_hz: Floats) -> Floats:
            hz = (edges_hz[1:] * edges_hz[:-1]) ** 0.5
            return both.density_s2_per_hz(hz, tau0_s=period_s) * (edges_hz[1:] - edges_hz[:-1])

        def interval_rms_s(seconds: float) -> float:
            # The oscillator's jitter is spread over a compare period, so a shorter interval has its share.
            own_s = (noise.oscillator.jitter_s or 0) * min(seconds / period_s, 1)
            wander_s = seconds * float(wander.adev(seconds, tau0_s=seconds))
            return (2 * (noise.reference.jitter_s or 0) ** 2 + 2 * own_s**2 + wander_s**2) ** 0.5

        offset = (1 + noise.reference.offset_ppm * PPM) / (1 + noise.oscillator.offset_ppm * PPM) - 1
        return cls(offset, reference.drift_per_s - oscillator.drift_per_s, power, interval_rms_s)
