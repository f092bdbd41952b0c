"""Measures a design's jitter and response on the bit-accurate model, for any choice of its words."""

import math
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from hil.common.arrays import Floats
from hil.fixed.design import Design
from hil.fixed.errors import DesignError
from hil.fixed.model.simulation import simulate
from hil.fixed.model.sources import Source
from hil.fixed.model.stimulus import Stimulus
from hil.fixed.model.sweeps import monte_carlo, sweep
from hil.timing import Record, spectrum

_MOST_UPDATES = 30_000_000  # The output of one run must fit in memory.
_MOST_EDGES = 100_000_000  # The model handles each edge of the reference, so they set how long a run takes.
# To settle, a run waits so many of the slowest time constant, and then so many periods of the bandwidth.
_SETTLING_TIME_CONSTANTS, _SETTLING_PERIODS = 12, 8
# It then measures for the usual number of periods of the band's low end, or at least for the fewest.
_USUAL_PERIODS, _FEWEST_PERIODS = 4, 0.2
_JITTER_RUNS = 4
_TONES_IN_BANDWIDTHS = (0.25, 1.0, 2.0)


@dataclass(frozen=True)
class RunSetup:
    """One run of the model, as a worker receives it. `seconds` includes `settle_s`."""

    design: Design
    settle_s: float
    seconds: float
    hz: float
    """The frequency of the tone, or the low end of the jitter's band."""
    peak_s: float = 0.0


class ModelRuns:
    """Gives every choice of words the same runs and seeds, so that only the words make a difference."""

    def __init__(self, design: Design, *, low_hz: float, seed: int, executor: Executor | None) -> None:
        self._design, self._seed, self._executor = design, seed, executor
        hardware, loop = design.hardware, design.realised
        bandwidth_hz = design.continuous.figures().bandwidth_hz
        transient_s = _SETTLING_TIME_CONSTANTS * loop.time_constant_s + _SETTLING_PERIODS / bandwidth_hz
        self._settle_s = transient_s + hardware.waiting_s
        least_s = self._settle_s + _FEWEST_PERIODS / low_hz
        if least_s > (most_s := _MOST_UPDATES * loop.period_s):
            divider = math.ceil(design.config.inputs.divider * least_s / most_s)
            raise DesignError(
                f"{design.name} takes {least_s / loop.period_s:.2g} updates to settle, too many to "
                f"confirm its words on the model. Set [clock] divider to {divider} or more."
            )
        if least_s * hardware.reference_hz > _MOST_EDGES:
            raise DesignError(
                f"{design.name} takes {least_s * hardware.reference_hz:.2g} edges to settle, too many "
                "to confirm its words on the model. Use a slower reference or a wider loop."
            )
        captures = filter(None, (Source.of(design, which).capture for which in ("reference", "oscillator")))
        limits_s = [most_s, float(_MOST_EDGES / hardware.reference_hz)]
        limits_s += [capture.samples * capture.tau0_s for capture in captures]
        self._seconds = min(self._settle_s + _USUAL_PERIODS / low_hz, *limits_s)
        if self._seconds < least_s:
            raise DesignError(
                f"The model needs {least_s:.3g} s of each capture to confirm words for {design.name}, "
                f"and one has {self._seconds:.3g} s. Use a longer capture, or figures."
            )
        # A run that was cut short shows jitter only down to the frequency of which it holds two periods.
        self.low_hz = max(low_hz, 2 / (self._seconds - self._settle_s))
        nyquist_hz = float(min(hardware.compare_hz, hardware.output_hz)) / 2
        self._tones_hz = [share * min(bandwidth_hz, nyquist_hz / 3) for share in _TONES_IN_BANDWIDTHS]

    def jitter_s(self, words: Mapping[str, int]) -> float:
        """The output's rms jitter over several runs. It is infinite if one of them does not lock."""
        run = RunSetup(self._design.changed(words=words), self._settle_s, self._seconds, self.low_hz)
        found = monte_carlo(_jitter_s, run, runs=_JITTER_RUNS, seed=self._seed, executor=self._executor)
        return math.sqrt(np.mean(np.square(found)))

    def gains_db(self, words: Mapping[str, int]) -> Floats:
        """Two rows: the jitter transfer at each tone, and its standard error."""
        hardware = self._design.hardware
        # The lock detector would take a tone for loss of lock, so the features that act on it are left out.
        bare = self._design.changed(words=words).changed(
            clock={"divider": hardware.config.inputs.divider},
            noise={"reference": None, "oscillator": None},
            **dict.fromkeys(("lock", "references", "holdover", "fast_lock")),
        )
        # A tone is as large as keeps the loop linear: within an eighth of the reference's period, the
        # detector's linear range, and a quarter of the frequency limit.
        most_s = min(float(1 / hardware.reference_hz) / 8, hardware.detector.linear_range_s)
        peaks_s = {hz: min(most_s, hardware.frequency_limit / 4 / (math.tau * hz)) for hz in self._tones_hz}
        runs = [RunSetup(bare, self._settle_s, self._seconds, hz, peak_s) for hz, peak_s in peaks_s.items()]
        return np.transpose(sweep(_gain_db, runs, seed=self._seed, executor=self._executor))


def _settled_output(run: RunSetup, seed: int, stimulus: Stimulus | None = None) -> tuple[Record, bool]:
    """The output's time error once it has settled, and whether it has no gaps and ends locked."""
    result = simulate(run.design, seconds=run.seconds, reference=stimulus, seed=seed, keep_output=True)
    assert result.output
    tau0_s = result.output.tau0_s
    values_s = result.output.time_error_s[math.ceil(run.settle_s / tau0_s) :]
    return Record(values_s, tau0_s), result.locked and not np.isnan(values_s).any()


def _jitter_s(run: RunSetup, *, seed: int) -> float:
    output, locked = _settled_output(run, seed)
    return spectrum(output, segments=1).rms_jitter_s(run.hz) if locked else math.inf


def _gain_db(run: RunSetup, *, seed: int) -> tuple[float, float]:
    """The jitter transfer at one tone, and its standard error.

    A Hann window h keeps the mean, and what is left of the transient, out of the estimate. From N readings
    x with white noise of deviation σ::

        peak = 2 |Σ h x exp(-2πj f t)| / Σ h            standard error = σ √(3 / N)
    """
    output, _ = _settled_output(run, seed, Stimulus(sine_peak_s=run.peak_s, sine_hz=run.hz))
    count, hardware = output.samples, run.design.hardware
    window = np.sin(np.pi * np.arange(count) / count) ** 2
    cycles = run.hz * output.tau0_s * np.arange(count)
    weighted = window * (output.time_error_s - np.average(output.time_error_s, weights=window))
    peak_s = 2 * abs(weighted @ np.exp(-2j * np.pi * cycles)) / window.sum()
    # The time stamps and the output edges each err by half their step at most, and σ is taken as the sum.
    error_s = math.sqrt(3 / count) * (hardware.input_resolution_s + hardware.output_resolution_s) / 2
    return 20 * math.log10(peak_s / run.peak_s), 20 * math.log10(1 + error_s / peak_s)
