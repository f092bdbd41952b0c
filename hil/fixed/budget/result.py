"""A noise budget, and its forms for a table and for JSON."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from hil.common.arrays import Floats
from hil.common.reprs import short_repr
from hil.common.units import roughly
from hil.fixed.budget.quantiser import Character
from hil.timing import Spectrum

_LEAST_SHOWN_S, _LEAST_SHOWN_ADEV = 1e-18, 1e-20


@short_repr
@dataclass(frozen=True, eq=False)
class Contribution:
    """What one source, or all of them together, adds to the output's time error.

    Attributes
    ----------
    name
        `reference`, `oscillator`, `time stamps`, `tuning word`, `DAC`, `output edges`, a product's rounding
        such as `feed0 rounding`, or `total`.
    character
        Whether it is noise, and so how far the spectrum can be trusted.
    spectrum
        The one-sided spectrum of the time error that it leaves at the output.
    jitter_s
        The expected rms over the budget's `band_hz`.
    tdev_s
        The expected TDEV at each of the budget's `tau_s`.
    jitter_bound_s, tdev_bound_s
        What the rms and the TDEV cannot exceed once the loop has settled. None if it is noise.
    adev
        The expected Allan deviation at each of the budget's `adev_tau_s`. The reference's includes its drift.
    adev_bound
        What that cannot exceed once the loop has settled. None if it is noise.
    """

    name: str
    character: Character
    spectrum: Spectrum
    jitter_s: float
    tdev_s: Floats
    jitter_bound_s: float | None
    tdev_bound_s: Floats | None
    adev: Floats = field(default_factory=lambda: np.empty(0))
    adev_bound: Floats | None = None


@dataclass(frozen=True)
class Recommendation:
    """The bandwidth at which a loop of the design's shape gives the least jitter, or the least TDEV.

    As a string it is a sentence for the user.

    Attributes
    ----------
    bandwidth_hz
        The best -3 dB bandwidth of the jitter transfer.
    least_s
        The rms jitter or the TDEV that it gives.
    now_s
        The same figure at the design's own bandwidth.
    taus_s
        The first and last tau over which that TDEV is a geometric mean, or None if the aim is jitter.
    at_limit
        Whether the best was at an end of the range searched, so that a better one may lie beyond.
    """

    bandwidth_hz: float
    least_s: float
    now_s: float
    taus_s: tuple[float, float] | None
    at_limit: bool

    def __str__(self) -> str:
        aim = "jitter"
        if self.taus_s:
            first, last = (roughly(tau_s, "s") for tau_s in self.taus_s)
            aim = f"TDEV at {first}" if first == last else f"mean TDEV from {first} to {last}"
        end = " The search ends there." if self.at_limit else ""
        return (
            f"A bandwidth of {roughly(self.bandwidth_hz, 'Hz')} gives the least {aim}: "
            f"{_time(self.least_s)}, against {_time(self.now_s)} now.{end}"
        )


@short_repr
@dataclass(frozen=True, eq=False)
class Budget:
    """The output's noise, source by source, as `noise_budget` predicts it.

    It is for output edges that are read once in each compare period, or for every edge of a slower output.

    Attributes
    ----------
    carrier_hz
        The output's frequency, with which a spectrum of time error becomes phase noise.
    band_hz
        The lowest and highest frequency that count towards rms jitter.
    tau_s
        The taus at which TDEV is given, up to eight in a decade.
    sources
        The reference, the oscillator and each quantiser, in the order of the signal.
    total
        Their sum.
    recommendations
        The best bandwidth for jitter, and then for TDEV. Empty if the oscillator's noise is not given.
    notes
        Sentences about what is not noise-like, and about what the budget had to assume.
    adev_tau_s
        The taus at which the Allan deviation is given: 1, 10 and 100 s, each to the nearest whole number of
        readings, and left out if it is under half of one.
    """

    carrier_hz: float
    band_hz: tuple[float, float]
    tau_s: Floats
    sources: tuple[Contribution, ...]
    total: Contribution
    recommendations: tuple[Recommendation, ...]
    notes: tuple[str, ...]
    adev_tau_s: Floats = field(default_factory=lambda: np.empty(0))

    def source(self, name: str) -> Contribution:
        """Look up one of the `sources`.

        Parameters
        ----------
        name
            Its name as the table shows it, such as `"time stamps"`.

        Returns
        -------
        Contribution
            What that source adds to the output.

        Raises
        ------
        KeyError
            If this design has no such source.
        """
        return {source.name: source for source in self.sources}[name]

    def table(self) -> tuple[list[str], list[list[str]]]:
        """Lay out the rms jitter as the table that `pllbench design` prints.

        Returns
        -------
        tuple
            The header and the rows, as text. There is a row for each source, and a last one for the total.
        """
        low, high = (roughly(hz, "Hz") for hz in self.band_hz)
        rows = [
            [
                part.name,
                _time(part.jitter_s) if part.jitter_s else "none given",
                f"{(part.jitter_s / self.total.jitter_s) ** 2:.1%}",
                part.character.value,
                _time(part.jitter_bound_s) if part.jitter_bound_s else "",
            ]
            for part in (*self.sources, self.total)
        ]
        return ["source", f"rms jitter, {low} to {high}", "of power", "character", "at most"], rows

    def adev_table(self) -> tuple[list[str], list[list[str]]]:
        """Lay out the Allan deviation as the table that `pllbench design` prints.

        Returns
        -------
        tuple
            The header and the rows, as text. There is a row for each source with its share of the variance,
            one for the total, and one for the total's bound if it has one.
        """

        def cell(adev: float, total: float) -> str:
            figure = f"{adev:.2e}" if adev >= _LEAST_SHOWN_ADEV else f"< {_LEAST_SHOWN_ADEV:g}"
            return f"{figure} ({(adev / total) ** 2:.0%})" if adev else "none given"

        rows = [[part.name, *map(cell, part.adev, self.total.adev)] for part in self.sources]
        for name, values in (("total", self.total.adev), ("at most", self.total.adev_bound)):
            if values is not None:
                rows.append([name, *(f"{adev:.2e}" for adev in values)])
        return ["source", *(f"ADEV at {roughly(tau_s, 's')}" for tau_s in self.adev_tau_s)], rows

    def as_dict(self) -> dict[str, Any]:
        """Give the budget in the form that `pllbench design --json` prints.

        Returns
        -------
        dict
            Everything but the spectra and the carrier, in plain types and SI units.
        """

        def plain(part: Contribution) -> dict[str, Any]:
            return {
                "character": part.character.value,
                "jitter_s": part.jitter_s,
                "jitter_bound_s": part.jitter_bound_s,
                "tdev_s": part.tdev_s.tolist(),
                "tdev_bound_s": None if part.tdev_bound_s is None else part.tdev_bound_s.tolist(),
                "adev": part.adev.tolist(),
                "adev_bound": None if part.adev_bound is None else part.adev_bound.tolist(),
            }

        return {
            "band_hz": list(self.band_hz),
            "tau_s": self.tau_s.tolist(),
            "adev_tau_s": self.adev_tau_s.tolist(),
            "total": plain(self.total),
            "sources": {source.name: plain(source) for source in self.sources},
            "recommendations": [asdict(recommendation) for recommendation in self.recommendations],
            "notes": list(self.notes),
        }


def _time(value_s: float) -> str:
    return roughly(value_s, "s") if value_s >= _LEAST_SHOWN_S else f"< {roughly(_LEAST_SHOWN_S, 's')}"
