"""A noise budget, and its forms for a table and for JSON."""

from dataclasses import asdict, dataclass
from typing import Any

from hil.common.arrays import Floats
from hil.common.units import with_unit
from hil.fixed.budget.quantiser import Character
from hil.timing import Spectrum

_LEAST_SHOWN_S = 1e-18


@dataclass(frozen=True, eq=False)
class Contribution:
    """What one source, or all of them, adds to the output's time error."""

    name: str
    character: Character
    spectrum: Spectrum
    jitter_s: float
    """Rms, over the budget's band."""
    tdev_s: Floats
    """At each of the budget's taus."""
    jitter_bound_s: float | None
    """What the rms cannot exceed once the loop has settled. None for noise, as is the next."""
    tdev_bound_s: Floats | None


@dataclass(frozen=True)
class Recommendation:
    """The best bandwidth for a loop of the design's shape."""

    bandwidth_hz: float
    least_s: float
    """The rms jitter or the TDEV that it gives."""
    now_s: float
    """The same at the design's own bandwidth."""
    taus_s: tuple[float, float] | None
    """The span over which that TDEV is a geometric mean, or None for jitter."""
    at_limit: bool
    """The noise was still falling where the search had to end."""

    def __str__(self) -> str:
        aim = "jitter"
        if self.taus_s:
            first, last = (_figure(tau_s, "s") for tau_s in self.taus_s)
            aim = f"TDEV at {first}" if first == last else f"mean TDEV from {first} to {last}"
        end = " The search ends there." if self.at_limit else ""
        return (
            f"A bandwidth of {_figure(self.bandwidth_hz, 'Hz')} gives the least {aim}: "
            f"{_time(self.least_s)}, against {_time(self.now_s)} now.{end}"
        )


@dataclass(frozen=True, eq=False)
class Budget:
    """Made by `noise_budget`. It is for the output's edges read once in each compare period."""

    carrier_hz: float
    band_hz: tuple[float, float]
    tau_s: Floats
    sources: tuple[Contribution, ...]
    total: Contribution
    recommendations: tuple[Recommendation, ...]
    """For jitter and for TDEV; none if the oscillator's noise is not given."""
    notes: tuple[str, ...]

    def source(self, name: str) -> Contribution:
        return {source.name: source for source in self.sources}[name]

    def table(self) -> tuple[list[str], list[list[str]]]:
        """The header and the rows of a table of jitter."""
        low, high = (_figure(hz, "Hz") for hz in self.band_hz)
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

    def as_dict(self) -> dict[str, Any]:
        """Everything but the spectra, in plain types and SI units."""

        def plain(part: Contribution) -> dict[str, Any]:
            return {
                "character": part.character.value,
                "jitter_s": part.jitter_s,
                "jitter_bound_s": part.jitter_bound_s,
                "tdev_s": part.tdev_s.tolist(),
                "tdev_bound_s": None if part.tdev_bound_s is None else part.tdev_bound_s.tolist(),
            }

        return {
            "band_hz": list(self.band_hz),
            "tau_s": self.tau_s.tolist(),
            "total": plain(self.total),
            "sources": {source.name: plain(source) for source in self.sources},
            "recommendations": [asdict(recommendation) for recommendation in self.recommendations],
            "notes": list(self.notes),
        }


def _figure(value: float, unit: str) -> str:
    return with_unit(float(f"{value:.3g}"), unit)


def _time(value_s: float) -> str:
    return _figure(value_s, "s") if value_s >= _LEAST_SHOWN_S else f"< {_figure(_LEAST_SHOWN_S, 's')}"
