"""The imperfect reference and oscillator that a design file's `[noise]` tables describe."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any, Literal

import numpy as np

from hil.common.arrays import Floats
from hil.common.reprs import short_repr
from hil.fixed.design import Design
from hil.fixed.errors import DesignError
from hil.fixed.synthesis.conditions import stated_clock
from hil.timing import Clock, Record, read_capture
from hil.timing.errors import UnusedOptionError


@short_repr
@dataclass(frozen=True)
class Source:
    """An imperfect reference or oscillator. Its three parts add up.

    Parameters
    ----------
    offset_ppm
        Its frequency offset.
    clock
        Its drift and its power-law noise.
    capture
        A record of time error to replay, or None.
    """

    offset_ppm: float = 0.0
    clock: Clock = Clock()  # noqa: RUF009 (it is frozen)
    capture: Record | None = None

    @classmethod
    def of(cls, design: Design, which: Literal["reference", "oscillator"]) -> "Source":
        """Read one of a design's `[noise]` tables.

        Parameters
        ----------
        design
            The design.
        which
            The table: `"reference"` or `"oscillator"`.

        Returns
        -------
        Source
            The source. It is perfect if the table is absent.

        Raises
        ------
        hil.timing.TimingError
            If the table names a capture that cannot be read.
        """
        table = getattr(design.settings.noise, which)
        edge_hz = Fraction(1)  # Only jitter needs it, so a design without [clock] has its other figures.
        if table.jitter_s:
            edge_hz = design.hardware.reference_hz if which == "reference" else design.hardware.compare_hz
        clock = stated_clock(table, edge_hz=edge_hz)
        capture = None
        if table.capture:
            options = {
                "tau0_s": table.capture_tau0_s,
                "unit": table.capture_unit,
                "nominal_hz": table.capture_nominal_hz,
            }
            capture = _read(design.folder / table.capture, options)
        return cls(table.offset_ppm, clock, capture)

    def offset_at(self, time_s: float) -> float:
        """Its fractional frequency at a time, with a capture's mean and no noise, for the project's own use.

        :meta private:
        """
        offset = self.offset_ppm * 1e-6 + self.clock.drift_per_s * time_s
        if self.capture and len(known := np.flatnonzero(~np.isnan(self.capture.time_error_s))) > 1:
            moved_s = self.capture.time_error_s[known[-1]] - self.capture.time_error_s[known[0]]
            offset += float(moved_s / (known[-1] - known[0])) / self.capture.tau0_s
        return offset

    def wander(
        self, *, tau0_s: float, seed: int = 0, keep_gaps: bool = False
    ) -> Callable[[int], Floats] | None:
        """Start drawing the source's time error, apart from its frequency offset.

        A capture at another rate is interpolated. Past its end it runs on at its mean frequency.

        Parameters
        ----------
        tau0_s
            The time between values.
        seed
            Fixes the noise.
        keep_gaps
            Whether a capture's gaps come out as NaN. Otherwise they are bridged by straight lines.

        Returns
        -------
        callable or None
            A function that returns so many more values, in seconds; None if the source has no drift, noise or
            capture.

        Raises
        ------
        DesignError
            If the capture has fewer than two readings.
        """
        if self.clock == Clock() and self.capture is None:
            return None
        return _WanderStream(self, tau0_s=tau0_s, seed=seed, keep_gaps=keep_gaps)


def _read(path: Path, options: dict[str, Any]) -> Record:
    """A stored design must keep opening, so a `capture_` key that its file has no use for is ignored."""
    try:
        return read_capture(path, **options)
    except UnusedOptionError as error:
        return _read(path, options | {error.option: None})


class _WanderStream:
    """What `Source.wander` returns."""

    def __init__(self, source: Source, *, tau0_s: float, seed: int, keep_gaps: bool) -> None:
        self._stream = source.clock.stream(tau0_s=tau0_s, seed=seed)
        self._drawn, self._capture, self._keep_gaps = 0, source.capture, keep_gaps
        if capture := source.capture:
            self._known = np.flatnonzero(~np.isnan(capture.time_error_s)).astype(np.float64)
            if len(self._known) < 2:
                raise DesignError(f"The capture {capture.name} needs at least two readings to be replayed.")
            self._values_s = capture.time_error_s[self._known.astype(np.int64)]
            self._slope_s = (self._values_s[-1] - self._values_s[0]) / (self._known[-1] - self._known[0])
            self._pace = 1.0 if math.isclose(tau0_s, capture.tau0_s) else tau0_s / capture.tau0_s

    def __call__(self, count: int) -> Floats:
        values_s = self._stream.draw(count)
        if self._capture and count:
            places = np.arange(self._drawn, self._drawn + count) * self._pace
            first, last = np.searchsorted(self._known, places[[0, -1]])
            near = slice(max(first - 1, 0), last + 1)
            values_s += np.interp(places, self._known[near], self._values_s[near])
            values_s += self._slope_s * np.maximum(places - self._known[-1], 0)
            if self._keep_gaps:
                nearest = np.minimum(np.rint(places).astype(np.int64), self._capture.samples - 1)
                values_s[np.isnan(self._capture.time_error_s[nearest])] = np.nan
        self._drawn += count
        return values_s
