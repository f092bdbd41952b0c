"""Measures a design's jitter and response on the bit-accurate model."""

import math
from concurrent.futures import Executor
from dataclasses import asdict, dataclass

import numpy as np

from hil.fixed.design import Design
from hil.fixed.errors import DesignError
from hil.fixed.model.simulation import simulate
from hil.fixed.model.sources import Source
from hil.fixed.model.stimulus import Stimulus
from hil.fixed.model.sweeps import monte_carlo, sweep
from hil.fixed.words.search import Words
from hil.timing import Record, spectrum
from rtl.core.config import DetectorKind

MOST_UPDATES = 30_000_000  # in one run, whose output must fit in memory
MOST_EDGES = 100_000_000  # the model takes each of the reference's, so they set how long a run takes
_JITTER_RUNS = 4
_TONES = (0.25, 1.0, 2.0)  # bandwidths
_SLIDE = 0.0618034  # clocks in each update: far from any simple fraction


@dataclass(frozen=True)
class Run:
    design: Design
    settle_s: float
    seconds: float
    hz: float
    """The tone, or the low end of the jitter's band."""
    peak_s: float = 0.0


def off_frequency(design: Design) -> Design:
    """The design with its oscillator moved just so far that the reference slides along the system clock."""
    hardware, monitor = design.hardware, design.config.inputs.monitor
    most_ppm = (
        1e6 / 4 * min(hardware.frequency_limit, monitor.reject_cycles / monitor.gate_cycles if monitor else 1)
    )
    shift_ppm = min(1e6 * _SLIDE * float(hardware.compare_hz / hardware.config.system_hz), 0.987 * most_ppm)
    oscillator = design.tables.get("noise", {}).get("oscillator", {})
    offset_ppm = design.settings.noise.oscillator.offset_ppm + shift_ppm
    return design.changed(noise={"oscillator": {**oscillator, "offset_ppm": offset_ppm}})


class Trial:
    """The same runs, seeds and all, for any choice of one design's words."""

    def __init__(self, widest: Design, *, low_hz: float, seed: int, executor: Executor | None) -> None:
        self._widest, self._seed, self._executor = widest, seed, executor
        config, loop = widest.config, widest.realised
        bandwidth_hz = widest.continuous.figures().bandwidth_hz
        self._settle_s = 12 * loop.time_constant_s + 8 / bandwidth_hz + widest.hardware.waiting_s
        least_s = self._settle_s + 0.2 / low_hz
        if least_s > MOST_UPDATES * loop.period_s:
            divider = math.ceil(config.inputs.divider * least_s / (MOST_UPDATES * loop.period_s))
            raise DesignError(
                f"{widest.name} takes {least_s / loop.period_s:.2g} updates to settle, too many to "
                f"confirm its words on the model. Set [clock] divider to {divider} or more."
            )
        if least_s * widest.hardware.reference_hz > MOST_EDGES:
            raise DesignError(
                f"{widest.name} takes {least_s * widest.hardware.reference_hz:.2g} edges to settle, too many "
                "to confirm its words on the model. Use a slower reference or a wider loop."
            )
        captures = filter(None, (Source.of(widest, which).capture for which in ("reference", "oscillator")))
        self._seconds = min(
            self._settle_s + 4 / low_hz,
            MOST_UPDATES * loop.period_s,
            float(MOST_EDGES / widest.hardware.reference_hz),
            *(c.samples * c.tau0_s for c in captures),
        )
        if self._seconds < least_s:
            raise DesignError(
                f"The model needs {least_s:.3g} s of each capture to confirm words for {widest.name}, "
                f"and one has {self._seconds:.3g} s. Use a longer capture, or figures."
            )
        self.low_hz = max(low_hz, 2 / (self._seconds - self._settle_s))
        nyquist_hz = float(min(widest.hardware.compare_hz, widest.hardware.output_hz)) / 2
        self._tones_hz = [share * min(bandwidth_hz, nyquist_hz / 3) for share in _TONES]

    def jitter_s(self, design: Design) -> float:
        """Rms over several runs. It is infinite if one does not lock."""
        run = Run(self._with_words(design), self._settle_s, self._seconds, self.low_hz)
        found = monte_carlo(_jitter_s, run, runs=_JITTER_RUNS, seed=self._seed, executor=self._executor)
        return math.sqrt(np.mean(np.square(found)))

    def gains_db(self, design: Design) -> np.ndarray:
        """For each tone, the jitter transfer and its standard error."""
        hardware = self._widest.hardware
        # A tone would hold the lock detector open, so the loop runs without what depends on that.
        bare = self._with_words(design).changed(
            clock={"divider": hardware.config.inputs.divider},
            noise={"reference": None, "oscillator": None},
            **dict.fromkeys(("lock", "references", "holdover", "fast_lock")),
        )
        most_s = float(1 / hardware.reference_hz) / 8
        if hardware.config.detector.kind is DetectorKind.SINE:
            most_s = min(most_s, float(1 / hardware.output_hz) / 20)
        runs = [
            Run(
                bare,
                self._settle_s,
                self._seconds,
                hz,
                min(most_s, hardware.frequency_limit / 4 / (math.tau * hz)),
            )
            for hz in self._tones_hz
        ]
        return np.array(sweep(_gain_db, runs, seed=self._seed, executor=self._executor))

    def _with_words(self, design: Design) -> Design:
        return self._widest.changed(words=asdict(Words.of(design)))


def _settled(run: Run, seed: int, stimulus: Stimulus | None = None) -> tuple[Record, bool]:
    result = simulate(run.design, seconds=run.seconds, reference=stimulus, seed=seed, keep_output=True)
    assert result.output
    tau0_s = result.output.tau0_s
    values_s = result.output.time_error_s[math.ceil(run.settle_s / tau0_s) :]
    return Record(values_s, tau0_s), result.locked and not np.isnan(values_s).any()


def _jitter_s(run: Run, *, seed: int) -> float:
    output, locked = _settled(run, seed)
    return spectrum(output, segments=1).rms_jitter_s(run.hz) if locked else math.inf


def _gain_db(run: Run, *, seed: int) -> tuple[float, float]:
    output, _ = _settled(run, seed, Stimulus(sine_peak_s=run.peak_s, sine_hz=run.hz))
    # A Hann window keeps the mean, and what is left of the start, out of the estimate.
    count = output.samples
    window = np.sin(np.pi * np.arange(count) / count) ** 2
    turns = run.hz * output.tau0_s * np.arange(count)
    weighted = window * (output.time_error_s - np.average(output.time_error_s, weights=window))
    peak_s = 2 * abs(weighted @ np.exp(-2j * np.pi * turns)) / window.sum()
    # Neither quantiser errs by more than half a clock; this is what they would do as white noise.
    error_s = math.sqrt(3 / count) / float(run.design.config.system_hz)
    return 20 * math.log10(peak_s / run.peak_s), 20 * math.log10(1 + error_s / peak_s)
