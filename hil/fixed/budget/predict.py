"""Adds up the terms of a design's noise, says which are not noise-like, and finds the best bandwidth."""

import math
from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np

from hil.common.arrays import Floats
from hil.common.units import listed, with_unit
from hil.fixed.budget.bins import FrequencyBins
from hil.fixed.budget.quantiser import ENOUGH_DITHER, Character
from hil.fixed.budget.result import Budget, Contribution, Recommendation
from hil.fixed.budget.terms import EDGES, REFERENCE, STAMPS, Term, clock_noise, find_terms, loop_paths
from hil.fixed.design import Design
from hil.fixed.errors import DesignError
from hil.fixed.synthesis.hardware import NARROWEST, WIDEST, Hardware
from hil.fixed.synthesis.loop_filter import discretise
from hil.fixed.synthesis.realised_loop import RealisedLoop

_LONGEST_S = 1e9
_BELOW_BANDWIDTH = 100  # The jitter's band and the taus reach this many times slower than the loop.
_LOWEST_BIN_CYCLES = 0.01  # The bins start at so many cycles in the longest tau; TDEV sees little below.
_TAUS_PER_DECADE = 8
_ADEV_TAUS_S = np.array([1.0, 10.0, 100.0])  # The taus that oscillators' data sheets quote.
_NEGLIGIBLE = 0.01  # A bound under this share of the total's figures does not affect its character.
_TRIES_PER_DECADE, _HALVINGS = 4, 5  # Together they end within 1 % of the best bandwidth.
_ABOVE_BAND = 3  # A loop nearer than this to the band's low end would only push its noise out of the band.


class Predictor:
    """A design's band, taus and noisy clocks, with which any choice of its words can be tried."""

    def __init__(self, design: Design, *, low_hz: float | None = None, tau_s: float | None = None) -> None:
        self._design, hardware = design, design.hardware
        if not hardware.detector.is_linear:
            raise DesignError(
                f"A {hardware.config.detector.kind} loop has no noise budget, as its gain depends on its "
                "noise. Simulate it instead."
            )
        self.bandwidth_hz, period_s = design.continuous.figures().bandwidth_hz, hardware.realised.period_s
        tau0_s = max(period_s, float(1 / hardware.output_hz))  # A slow output cannot be read at every update.
        if low_hz is None:
            low_hz = min(self.bandwidth_hz, WIDEST / tau0_s) / _BELOW_BANDWIDTH
        top_hz = 0.5 / tau0_s
        if not 1 / _LONGEST_S <= low_hz < top_hz:
            raise DesignError(f"Jitter can be counted from 1e-9 to below {top_hz:g} Hz, not {low_hz:g}.")
        if tau_s is not None and not tau0_s * (1 - 1e-9) <= tau_s <= _LONGEST_S:
            raise DesignError(f"The tau for TDEV can be from {tau0_s:g} to 1e9 s, not {tau_s:g}.")
        longest_s = max(1 / low_hz, _BELOW_BANDWIDTH / self.bandwidth_hz, tau_s or 0)
        decades = np.arange(0, math.log10(longest_s / tau0_s), 1 / _TAUS_PER_DECADE)
        self.low_hz, self.taus_s = low_hz, tau0_s * np.unique(np.rint(10**decades))
        readings = np.unique(np.rint(_ADEV_TAUS_S / tau0_s))
        self.adev_taus_s = tau0_s * readings[readings > 0]
        lowest_hz = _LOWEST_BIN_CYCLES / max(longest_s, _ADEV_TAUS_S[-1])
        self._bins = bins = FrequencyBins(lowest_hz, period_s)
        self.output_bins = bins if tau0_s == period_s else FrequencyBins(lowest_hz, tau0_s)
        self.reference = clock_noise(design, "reference", bins)
        self.oscillator = clock_noise(design, "oscillator", bins)
        self._tvar = self.output_bins.tvar_weights(self.taus_s)
        self._worst_tvar = self.output_bins.tvar_weights(self.taus_s, worst=True)
        self._avar = self.output_bins.avar_weights(self.adev_taus_s)
        self._worst_avar = self.output_bins.avar_weights(self.adev_taus_s, worst=True)

    def terms(self, hardware: Hardware) -> list[Term]:
        """The sources of noise in `hardware`, which may differ from the design's own in its words."""
        return find_terms(
            hardware, self.reference, self.oscillator, bins=self._bins, output_bins=self.output_bins,
            bandwidth_hz=self.bandwidth_hz,
        )  # fmt: skip

    def contribution(self, term: Term) -> Contribution:
        """A term's spectrum, jitter, TDEV and ADEV at the output, and their bounds if it is not noise.

        A quantiser errs by half a step at most. At worst all that power lies where the gain is greatest::

            jitter ≤ step / 2 · max |path|        TDEV(τ) ≤ step / 2 · max (|path| √(TDEV² weight at τ))

        ADEV is bounded as TDEV is. A drift D of the reference is followed, and adds (D τ)² / 2 to its square.
        """
        bins = self.output_bins
        power = term.output if term.bins is bins else bins.rebin(term.bins.edges_hz, term.output)
        character = term.error.character if term.error else Character.NOISE
        jitter_bound_s = tdev_bound_s = adev_bound = None
        if term.error and character is not Character.NOISE:
            # Slower readings can alias the frequency of greatest gain into any bin.
            gain = term.gain if term.bins is bins else np.full_like(power, term.gain.max())
            jitter_bound_s = term.error.step / 2 * math.sqrt(gain.max())
            tdev_bound_s = term.error.step / 2 * np.sqrt((self._worst_tvar * gain).max(axis=1))
            adev_bound = term.error.step / 2 * np.sqrt((self._worst_avar * gain).max(axis=1))
        jitter_s, tdev_s = math.sqrt(bins.share_above(self.low_hz) @ power), np.sqrt(self._tvar @ power)
        drift_per_s = self.reference.drift_per_s if term.name == REFERENCE else 0.0
        adev = np.sqrt(self._avar @ power + (drift_per_s * self.adev_taus_s) ** 2 / 2)
        return Contribution(
            term.name, character, bins.spectrum(power), jitter_s, tdev_s, jitter_bound_s, tdev_bound_s, adev,
            adev_bound,
        )  # fmt: skip

    def recommend(self, terms: Sequence[Term], taus_s: Floats) -> tuple[Recommendation, Recommendation]:
        """The bandwidths with the least jitter, and with the least geometric mean of TDEV at `taus_s`.

        The loop keeps its shape and is moved along the frequency axis, which turns its filter F(s) into
        a F(s / a) for a = 2**octaves. Each quantiser keeps the spectrum that it has in the design, and the
        filter's roundings keep their power at the output. A coarse scan is refined by halving its step.
        """
        designed, bins, output_bins = self._design.realised, self._bins, self.output_bins
        weights = np.vstack([output_bins.share_above(self.low_hz), output_bins.tvar_weights(taus_s)])
        timing = {"period_s": designed.period_s, "delay_s": designed.delay_s, "lead_s": designed.lead_s}

        @cache
        def loop_at(octaves: float) -> RealisedLoop:
            return discretise(self._design.continuous, **timing, gain=2**octaves, speed=2**octaves)

        @cache
        def variances(loop: RealisedLoop) -> Floats:
            """The square of the jitter, and the geometric mean of TDEV²."""
            if not loop.is_stable:
                return np.full(2, math.inf)
            paths = loop_paths(loop, bins)
            powers = {t: t.power * np.abs(paths[t.name]) ** 2 if t.name in paths else t.output for t in terms}
            found = weights @ sum(output_bins.rebin(t.bins.edges_hz, power) for t, power in powers.items())
            return np.array([found[0], np.exp(np.log(found[1:]).mean())])

        narrowest_hz = max(_ABOVE_BAND * self.low_hz, NARROWEST / designed.period_s)
        widest_hz = WIDEST / designed.period_s
        least = min(math.log2(narrowest_hz / self.bandwidth_hz), 0.0)
        most = math.log2(widest_hz / self.bandwidth_hz)
        tries = math.ceil((most - least) * math.log10(2) * _TRIES_PER_DECADE) + 2
        scan = np.linspace(least, most, tries).tolist()

        def best(aim: int, span_s: tuple[float, float] | None) -> Recommendation:
            """`aim` is the index of the variance that is to be least."""
            candidates, step = [0.0, *scan], scan[1] - scan[0]
            for _ in range(1 + _HALVINGS):
                octaves, step = min(candidates, key=lambda at: variances(loop_at(at))[aim]), step / 2
                candidates = [octaves, max(octaves - step, least), min(octaves + step, most)]
            best_hz = min(loop_at(octaves).figures().bandwidth_hz, widest_hz)
            least_s, now_s = (math.sqrt(variances(loop)[aim]) for loop in (loop_at(octaves), designed))
            return Recommendation(best_hz, least_s, now_s, span_s, at_limit=not least < octaves < most)

        return best(0, None), best(1, (float(taus_s[0]), float(taus_s[-1])))


def noise_budget(design: Design, *, low_hz: float | None = None, tau_s: float | None = None) -> Budget:
    """Predict the locked output's phase noise, rms jitter, TDEV and Allan deviation, source by source.

    Parameters
    ----------
    design
        The loop. Its `[noise]` tables describe the reference and the oscillator.
    low_hz
        The lowest frequency that counts towards rms jitter. By default, a hundredth of the bandwidth, or a
        thousandth of the rate of the output's readings if that is less.
    tau_s
        The tau at which a bandwidth is recommended for the least TDEV. By default, the recommendation is
        for the geometric mean of TDEV over all the budget's taus.

    Returns
    -------
    Budget
        Each source's contribution and their total, with recommended bandwidths if the design gives the
        oscillator's noise.

    Raises
    ------
    DesignError
        If the design has no `[clock]` table, its phase detector is bang-bang, or a capture that it names
        cannot be used; if `low_hz` is not from 1e-9 Hz to below half the rate of the output's readings; or
        if `tau_s` is not from one reading to 1e9 s.
    """
    predictor = Predictor(design, low_hz=low_hz, tau_s=tau_s)
    terms, bins = predictor.terms(design.hardware), predictor.output_bins
    sources = tuple(map(predictor.contribution, terms))
    total, patterned = _total(sources, bins)
    notes = list(_notes(design.hardware, [term for term in terms if term.name in patterned]))
    notes += [*predictor.reference.notes, *predictor.oscillator.notes]
    recommendations: tuple[Recommendation, ...] = ()
    if predictor.oscillator.power.any():
        recommendations = predictor.recommend(terms, np.array([tau_s]) if tau_s else predictor.taus_s)
        if total.character is Character.BOUNDED:
            notes.append("The recommendations rest on typical spectra, so simulate before you follow them.")
    else:
        notes.append("For a recommended bandwidth, give the oscillator's noise in [noise.oscillator].")
    carrier_hz, band_hz = float(design.hardware.output_hz), (predictor.low_hz, bins.top_hz)
    return Budget(
        carrier_hz, band_hz, predictor.taus_s, sources, total, recommendations, tuple(notes),
        predictor.adev_taus_s,
    )  # fmt: skip


def _total(sources: Sequence[Contribution], bins: FrequencyBins) -> tuple[Contribution, set[str]]:
    """The sum, and the names of the sources that are not noise and are large enough to matter.

    The expected figures add in power. What is not noise may be correlated with anything else, so::

        bound = √(Σ noise²) + Σ bounds

    Each array of figures here holds the jitter, then TDEV at each tau, and then ADEV at each of its own.
    """

    def in_power(parts: Sequence[Contribution]) -> Floats:
        return np.sqrt(sum(np.r_[part.jitter_s, part.tdev_s, part.adev] ** 2 for part in parts))

    expected = in_power(sources)
    bounds = {s: np.r_[s.jitter_bound_s, s.tdev_bound_s, s.adev_bound] for s in sources if s.jitter_bound_s}
    patterned = [source for source, bound in bounds.items() if (bound > _NEGLIGIBLE * expected).any()]
    character = max((s.character for s in patterned), key=list(Character).index, default=Character.NOISE)
    most = in_power([source for source in sources if source not in bounds]) + sum(bounds.values())
    power = bins.width_hz * sum(source.spectrum.density_s2_per_hz for source in sources)
    tdev, adev = slice(1, 1 + len(sources[0].tdev_s)), slice(1 + len(sources[0].tdev_s), None)
    total = Contribution(
        "total", character, bins.spectrum(power), float(expected[0]), expected[tdev],
        float(most[0]) if patterned else None, most[tdev] if patterned else None,
        expected[adev], most[adev] if patterned else None,
    )  # fmt: skip
    return total, {source.name for source in patterned}


def _notes(hardware: Hardware, patterned: Sequence[Term]) -> Iterator[str]:
    """Sentences that say why these terms are not noise, and what the user can do about it."""
    errors = {term.name: term.error for term in patterned if term.error}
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
        elif hardware.config.oscillator.steering:
            dither = with_unit(float(f"{ENOUGH_DITHER / hardware.config.stamp_hz:.2g}"), "s")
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
    if note := hardware.detector.budget_note:
        yield note
