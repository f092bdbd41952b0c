"""A reference's edges, made chunk by chunk."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields
from fractions import Fraction

import numpy as np

from hil.common.arrays import Floats, Integers
from hil.common.reprs import short_repr
from hil.common.units import PPM, PS_PER_S
from hil.fixed.errors import DesignError
from hil.fixed.model.sources import Source
from hil.timing import Record

_MOST_OFFSET = 0.25  # beyond this the edges no longer look like the reference at all


@short_repr
@dataclass(frozen=True, kw_only=True)
class Stimulus:
    """What a reference does in `simulate`. Everything adds up. Positive is early, or fast.

    Parameters
    ----------
    phase_s
        A constant time error.
    offset_ppm
        A constant frequency offset.
    drift_ppm_per_s
        A linear frequency drift.
    step_at_s
        When the two steps happen. By default, halfway through the run.
    phase_step_s
        A step in the time error.
    frequency_step_ppm
        A step in the frequency.
    sine_peak_s, sine_hz
        The peak and the frequency of sinusoidal jitter. Give both or neither.
    jitter_rms_s
        Gaussian jitter, independent from edge to edge.
    outage_s
        A start and an end, between which there are no edges.
    capture
        A record to replay as the time error, in place of the design's `[noise.reference]`. A gap in it is a
        missing edge.

    Raises
    ------
    DesignError
        If a value is not finite, or is negative where that has no meaning.
    """

    phase_s: float = 0.0
    offset_ppm: float = 0.0
    drift_ppm_per_s: float = 0.0
    step_at_s: float | None = None
    phase_step_s: float = 0.0
    frequency_step_ppm: float = 0.0
    sine_peak_s: float = 0.0
    sine_hz: float = 0.0
    jitter_rms_s: float = 0.0
    outage_s: tuple[float, float] | None = None
    capture: Record | None = None

    def __post_init__(self) -> None:
        for name in (entry.name for entry in fields(self) if entry.type is float):
            if not abs(getattr(self, name)) <= 1e9:
                raise DesignError(
                    f"The stimulus needs a finite {name} within 1e9, not {getattr(self, name)}."
                )
        if min(self.jitter_rms_s, self.sine_hz) < 0 or not 0 <= (self.step_at_s or 0) < math.inf:
            raise DesignError("The stimulus's rms jitter, sine frequency and step time cannot be negative.")
        if bool(self.sine_peak_s) != bool(self.sine_hz):
            raise DesignError("Sinusoidal jitter needs both its peak and its frequency.")
        if self.outage_s and not 0 <= self.outage_s[0] < self.outage_s[1]:
            raise DesignError("An outage needs a start of zero or more, and a later end.")

    def last_offset(self, seconds: float) -> float:
        """The fractional frequency offset at the end of a run so long, for the project's own use.

        :meta private:
        """
        step_ppm = self.frequency_step_ppm if (self.step_at_s or 0) < seconds else 0
        return (self.offset_ppm + step_ppm + self.drift_ppm_per_s * seconds) * PPM

    def unused(self, seconds: float) -> Iterator[str]:
        """A sentence for each part that has no effect on a run so long, for the project's own use.

        :meta private:
        """
        after = f"but the run ends at {seconds:g} s, so it has no effect. Run for longer."
        if self.outage_s and self.outage_s[0] >= seconds:
            yield f"The outage starts at {self.outage_s[0]:g} s, {after}"
        if self.step_at_s is not None and not (self.phase_step_s or self.frequency_step_ppm):
            yield "There is a time for a step, but no step of phase or frequency."
        elif self.step_at_s is not None and self.step_at_s >= seconds:
            yield f"The step comes at {self.step_at_s:g} s, {after}"


class Edges:
    """A reference's edges. Edge k, counted from 1, falls at k periods less the time error at that time."""

    def __init__(
        self, stimulus: Stimulus, source: Source, *, reference_hz: Fraction, seconds: float, seed: int
    ) -> None:
        if stimulus.capture:
            source = Source(capture=stimulus.capture)
        self._stimulus, self._offset = stimulus, (stimulus.offset_ppm + source.offset_ppm) * 1e-6
        changes_ppm = abs(stimulus.frequency_step_ppm) + abs(stimulus.drift_ppm_per_s) * seconds
        if abs(self._offset) + changes_ppm * 1e-6 > _MOST_OFFSET:
            raise DesignError(
                "The stimulus takes the reference more than 25 % off frequency. Use less offset or drift."
            )
        shifts_s = (stimulus.phase_s, stimulus.phase_step_s, stimulus.sine_peak_s, stimulus.jitter_rms_s)
        if max(map(abs, shifts_s)) > max(seconds, float(1 / reference_hz)):
            raise DesignError(
                "The stimulus moves the edges by more than the whole run. Its times are in seconds."
            )
        self._step_at_s = seconds / 2 if stimulus.step_at_s is None else stimulus.step_at_s
        self._period_ps = PS_PER_S / reference_hz
        self._wander = source.wander(tau0_s=float(1 / reference_hz), seed=seed, keep_gaps=True)
        self._random = np.random.Generator(np.random.SFC64([seed, 1 << 20]))
        self._next, self._phasors_ps = 1, np.empty((2, 0))

    def draw(self, count: int) -> tuple[Integers, int]:
        """The next `count` edges less any that are missing, and a time up to which they are all there."""
        from hil.fixed.model.kernel.edges import make_edges

        stimulus, period_s = self._stimulus, float(self._period_ps / PS_PER_S)
        if self._phasors_ps.shape[1] != count:  # each chunk then rotates these, and computes no sines
            angles = math.tau * stimulus.sine_hz * period_s * np.arange(count)
            self._phasors_ps = PS_PER_S * stimulus.sine_peak_s * np.array([np.cos(angles), np.sin(angles)])
        first_ps, fraction_ps = divmod(self._next * self._period_ps, 1)
        self._next += count
        start_s = first_ps / PS_PER_S

        # With an offset y, the edge that is due at t comes at t / (1 + y): early by t y / (1 + y).
        gain, drift = self._offset / (1 + self._offset), stimulus.drift_ppm_per_s * 1e-6
        polynomial_ps = (
            float(fraction_ps) - PS_PER_S * (stimulus.phase_s + start_s * (gain + start_s * drift / 2)),
            PS_PER_S * period_s * (1 - gain - drift * start_s),
            -PS_PER_S * period_s**2 * drift / 2,
        )
        early_ps, present = self._irregular(start_s, period_s, count)
        angle, edges_ps = math.tau * (stimulus.sine_hz * start_s % 1), np.empty(count, np.int64)
        rising = make_edges(
            first_ps, polynomial_ps, math.sin(angle), math.cos(angle), self._phasors_ps, early_ps, edges_ps
        )
        complete_ps = int(edges_ps[-1])
        if present is not None:
            # If the chunk ends in a capture's gap, the time error there is unknown, and the next chunk's
            # first edge may come sooner than it seems. Then only the first half is surely complete.
            complete_ps = complete_ps if present[-1] else int(edges_ps[count // 2])
            edges_ps = edges_ps[present]
        return edges_ps if rising else np.sort(edges_ps), complete_ps

    def _irregular(self, start_s: float, period_s: float, count: int) -> tuple[Floats, np.ndarray | None]:
        """The time error in picoseconds from noise and steps, and which edges are there if not all are."""
        from hil.fixed.model.kernel.edges import add_jitter

        stimulus, early_ps, present = self._stimulus, np.zeros(count), None
        if stimulus.jitter_rms_s:
            add_jitter(self._random, PS_PER_S * stimulus.jitter_rms_s, early_ps)
        if self._wander:
            wander_s = self._wander(count)
            present = ~np.isnan(wander_s)
            early_ps += PS_PER_S * np.where(present, wander_s, 0)
        if stimulus.phase_step_s or stimulus.frequency_step_ppm:
            after_s = start_s - self._step_at_s + period_s * np.arange(count)
            gain = stimulus.frequency_step_ppm / (1e6 + stimulus.frequency_step_ppm)
            early_ps += PS_PER_S * (after_s > -period_s * 1e-6) * (stimulus.phase_step_s + after_s * gain)
        if stimulus.outage_s:
            time_s = start_s + period_s * np.arange(count)
            outside = (time_s < stimulus.outage_s[0]) | (time_s >= stimulus.outage_s[1])
            present = outside if present is None else present & outside
        return early_ps, present
