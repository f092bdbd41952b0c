"""Adds up the terms of a design's noise, and says which of them are not noise-like."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from hil.common.arrays import Floats
from hil.common.units import listed, with_unit
from hil.fixed.budget.bandwidth import recommend
from hil.fixed.budget.grid import Grid
from hil.fixed.budget.inputs import read_input
from hil.fixed.budget.quantiser import ENOUGH_DITHER, Character
from hil.fixed.budget.result import Budget, Contribution, Recommendation
from hil.fixed.budget.terms import EDGES, STAMPS, Term, find_terms
from hil.fixed.design import Design
from hil.fixed.errors import DesignError
from hil.fixed.synthesis.hardware import Hardware
from rtl.core.config import DetectorKind

_LONGEST_S = 1e9
_NEGLIGIBLE = 0.01  # of the total's jitter, and of its TDEV at every tau


class Predictor:
    """A design's band, taus and noisy clocks, in which any choice of its words can be tried."""

    def __init__(self, design: Design, *, low_hz: float | None = None, tau_s: float | None = None) -> None:
        hardware = design.hardware
        if hardware.config.detector.kind is DetectorKind.BANG_BANG:
            raise DesignError(
                "A bang-bang loop has no noise budget, as its gain depends on its noise. Simulate it instead."
            )
        self.bandwidth_hz, period_s = design.continuous.figures().bandwidth_hz, hardware.realised.period_s
        tau0_s = max(period_s, float(1 / hardware.output_hz))
        if low_hz is None:
            low_hz = min(self.bandwidth_hz, 0.1 / tau0_s) / 100
        if not 1 / _LONGEST_S <= low_hz < 0.5 / tau0_s:
            raise DesignError(
                f"Jitter can be counted from 1e-9 to below {0.5 / tau0_s:g} Hz, not {low_hz:g}."
            )
        if tau_s is not None and not tau0_s * (1 - 1e-9) <= tau_s <= _LONGEST_S:
            raise DesignError(f"The tau for TDEV can be from {tau0_s:g} to 1e9 s, not {tau_s:g}.")
        self.low_hz = low_hz
        longest_s = max(1 / low_hz, 100 / self.bandwidth_hz, tau_s or 0)
        self.taus_s = tau0_s * np.unique(np.rint(10 ** np.arange(0, math.log10(longest_s / tau0_s), 0.125)))
        self._grid = grid = Grid(0.01 / longest_s, period_s)
        self.readings = grid if tau0_s == period_s else Grid(0.01 / longest_s, tau0_s)
        self.reference, self.oscillator = (
            read_input(design, "reference", grid),
            read_input(design, "oscillator", grid),
        )
        self._weights = (
            self.readings.tvar_weights(self.taus_s),
            self.readings.tvar_weights(self.taus_s, worst=True),
        )

    def terms(self, hardware: Hardware) -> list[Term]:
        return find_terms(
            hardware, self.reference, self.oscillator, grid=self._grid, readings=self.readings,
            bandwidth_hz=self.bandwidth_hz,
        )  # fmt: skip

    def contribution(self, term: Term) -> Contribution:
        readings, (tvar, worst_tvar) = self.readings, self._weights
        power = term.output if term.grid is readings else readings.take(term.grid.edges_hz, term.output)
        character = term.error.character if term.error else Character.NOISE
        jitter_bound_s = tdev_bound_s = None
        if term.error and character is not Character.NOISE:
            # The error stays within half a step, and at worst all its power lies where the gain is greatest.
            gain = term.gain if term.grid is readings else np.full_like(power, term.gain.max())
            jitter_bound_s = term.error.step / 2 * math.sqrt(gain.max())
            tdev_bound_s = term.error.step / 2 * np.sqrt((worst_tvar * gain).max(axis=1))
        jitter_s = math.sqrt(readings.share_above(self.low_hz) @ power)
        return Contribution(
            term.name, character, readings.spectrum(power), jitter_s, np.sqrt(tvar @ power),
            jitter_bound_s, tdev_bound_s,
        )  # fmt: skip


def noise_budget(design: Design, *, low_hz: float | None = None, tau_s: float | None = None) -> Budget:
    """Predict the locked output's phase noise, rms jitter and TDEV, source by source.

    Jitter is counted from `low_hz`, by default a hundredth of the bandwidth. One bandwidth is recommended
    for that jitter, and one for TDEV: at `tau_s`, or else its geometric mean over all the taus.
    """
    predictor = Predictor(design, low_hz=low_hz, tau_s=tau_s)
    terms, readings = predictor.terms(design.hardware), predictor.readings
    sources = tuple(map(predictor.contribution, terms))
    total, telling = _total(sources, readings)
    notes = list(_notes(design, [term for term in terms if term.name in telling]))
    notes += [*predictor.reference.notes, *predictor.oscillator.notes]
    recommendations: tuple[Recommendation, ...] = ()
    if predictor.oscillator.power.any():
        recommendations = recommend(
            design, terms, readings=readings, bandwidth_hz=predictor.bandwidth_hz, low_hz=predictor.low_hz,
            taus_s=np.array([tau_s]) if tau_s else predictor.taus_s,
        )  # fmt: skip
        if total.character is Character.BOUNDED:
            notes.append("The recommendations rest on typical spectra, so simulate before you follow them.")
    else:
        notes.append("For a recommended bandwidth, give the oscillator's noise in [noise.oscillator].")
    carrier_hz, band_hz = float(design.hardware.output_hz), (predictor.low_hz, readings.top_hz)
    return Budget(carrier_hz, band_hz, predictor.taus_s, sources, total, recommendations, tuple(notes))


def _total(sources: Sequence[Contribution], readings: Grid) -> tuple[Contribution, set[str]]:
    """The sum, and the names of the sources that keep it from being noise."""

    def in_power(parts: Sequence[Contribution]) -> Floats:
        return np.sqrt(sum(np.append(part.jitter_s, part.tdev_s) ** 2 for part in parts))

    expected = in_power(sources)
    bounds = {s: np.r_[s.jitter_bound_s, s.tdev_bound_s] for s in sources if s.jitter_bound_s}
    telling = [source for source, bound in bounds.items() if (bound > _NEGLIGIBLE * expected).any()]
    character = max((s.character for s in telling), key=list(Character).index, default=Character.NOISE)
    # What is not noise may be correlated with anything else, so it adds in amplitude.
    most = in_power([source for source in sources if source not in bounds]) + sum(bounds.values())
    power = readings.width_hz * sum(source.spectrum.density_s2_per_hz for source in sources)
    total = Contribution(
        "total", character, readings.spectrum(power), float(expected[0]), expected[1:],
        float(most[0]) if telling else None, most[1:] if telling else None,
    )  # fmt: skip
    return total, {source.name for source in telling}


def _notes(design: Design, telling: Sequence[Term]) -> Iterator[str]:
    errors = {term.name: term.error for term in telling if term.error}
    beats_hz = {name: error.beat_hz for name, error in errors.items() if error.character is Character.TONES}
    if beats_hz:
        tones = " and ".join(f"the {name} ({with_unit(hz, 'Hz')})" for name, hz in beats_hz.items())
        yield (
            f"Quantisation is a sawtooth, not white noise, in {tones}. Other frequency offsets than those "
            "in [noise] move its tones, within the bound."
        )
    bounded = [name for name, error in errors.items() if error.character is Character.BOUNDED]
    if edges := [name for name in bounded if name in (STAMPS, EDGES)]:
        if not any(errors[name].commensurate for name in edges):
            cause = (
                "the edges fall in a pattern, with too little jitter to hide it. The rms jitter holds, but "
                "the spectrum and TDEV can be some dB out."
            )
        elif design.config.oscillator.steering:
            dither = with_unit(float(f"{float(ENOUGH_DITHER / design.config.system_hz):.2g}"), "s")
            cause = f"the loop hunts between two clocks. {dither} rms of reference jitter would dither it."
        else:
            cause = (
                "the clocks are commensurate, or nearly, so expect a dead zone or hunting within the bound. "
                "A real oscillator is off frequency: try an offset_ppm in [noise.oscillator]."
            )
        yield f"Quantisation of the {' and the '.join(edges)} is not noise-like: {cause}"
    if words := [name for name in bounded if name not in edges]:
        yield (
            f"Too little noise dithers the {listed(words)}, so the loop may stick or cycle there. Rely on "
            "the bound, or use wider words."
        )
    if design.config.detector.kind is DetectorKind.SINE:
        yield "The sine detector is taken as linear, which holds for phase errors under 1/20 of a cycle."
