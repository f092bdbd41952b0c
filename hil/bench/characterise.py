"""Measures the jitter transfer of a PLL for which there is no design, and fits a loop to it.

Single tones step down from the highest frequency until one gets through. A sweep then rises from well below
that frequency, with each tone sized from the gain of the one before, until the response is lost.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from hil.bench.acquisition import OUTPUT, Acquisition, Recorder
from hil.bench.benchfile import Bench, make_bench
from hil.bench.dut import Dut
from hil.bench.errors import BenchError, DutError, require_range
from hil.bench.estimation.loop_choice import FLATNESS, LoopChoice, choose_loop
from hil.bench.estimation.response import DB_PER_NEPER, FAIL_FACTOR
from hil.bench.estimation.sine_fit import COVERAGE, TonePair, fit_tone
from hil.bench.experiments.base import MOST_READINGS, ExperimentPlan
from hil.bench.experiments.sweep import FEWEST_READINGS, READINGS_PER_CYCLE
from hil.bench.experiments.transfer import FLOOR, Transfer, TransferResult
from hil.bench.measure import measure
from hil.bench.provenance import Provenance
from hil.bench.rates import slope_to_follow, start_rate
from hil.bench.results import NOT_LISTED
from hil.bench.session import BenchSession
from hil.bench.stimulus import HEADROOM, StimulusSource, source_for_tones
from hil.common.arrays import Floats
from hil.common.reprs import short_repr
from hil.common.units import with_unit
from hil.fixed import Design, make_design
from hil.theory import Loop

_LOCK_S, _LOCK_PERIODS = (
    10.0,
    1000,
)  # the usual wait for lock: so long, or so many reference periods if longer
_LOWEST_HZ, _LOWEST_SHARE = 0.01, 1e-4  # where the search gives up: here, or at this share of the reference
_PROBE_STEP, _PROBE_CYCLES = 3.0, 8
_PROBE_TREND = 6  # the degree of the polynomial that takes a slower loop's transient out of a probe
_MOST_GAIN = 2.0  # probes are sized for a loop with 6 dB of peaking
_THROUGH = 0.5  # a probe with this gain, less three sigma, is at most an octave above the bandwidth
_BELOW = 20  # the sweep starts so far below that probe, to pass the peak of a loop with 0.1 dB of peaking
_FAINTEST = 0.03  # -30 dB; larger tones would swing the reference by over 13 times the tuning range
_LARGEST_CYCLES = 1 / 32  # of the reference; a multiplier is still linear within 0.5 % there
_USUAL_READINGS, _SETTLING_PERIODS = 2000, 3
_AIM, _LOST = 0.005, 0.25  # uncertainties as shares of a gain: what is aimed for, and what ends the sweep
_MOST_LONGER = 16  # a noisy tone is taken again, for up to so many times as long
_JUMP_CYCLES = 0.1  # how far a generator's phase is taken to have jumped, when a tone proves unsteady
_HALF_POWER = math.sqrt(0.5)


@dataclass(frozen=True)
class GainPoint:
    """The jitter transfer's gain at one frequency.

    Attributes
    ----------
    frequency_hz
        The tone's frequency.
    amplitude_s
        The input's peak time error, as the generator was set.
    gain_db, uncertainty_db
        The measured gain, and its uncertainty at 95 %.
    fitted_db
        The fitted loop's gain; NaN if no loop fits.
    """

    frequency_hz: float
    amplitude_s: float
    gain_db: float
    uncertainty_db: float
    fitted_db: float


@short_repr
@dataclass(frozen=True, eq=False, kw_only=True)
class Characterisation:
    """What `characterise` measured. It is no verdict. Uncertainties are at about 95 %.

    Attributes
    ----------
    points
        One for each tone, from the lowest frequency up.
    bandwidth_hz, bandwidth_uncertainty_hz
        The -3 dB bandwidth: that of the fitted loop, or else between the two tones either side of it. It is
        NaN if the tones do not span it.
    peaking_db, peaking_uncertainty_db
        The greatest gain: that of the fitted loop, or else that of the tones.
    table
        The keys of a design file's `[loop]` for the simplest loop that fits; None if none does.
    loop
        That loop, for analysis; None if none fits.
    misfit_db
        The most by which the best loop misses a tone above -20 dB, even if it does not fit; NaN if there were
        too few tones to try any.
    notes
        What else the reader should know, such as that the PLL was not linear.
    simulated
        Whether the readings came from an emulator.
    provenance
        The clocks, the instruments and the date.
    """

    points: tuple[GainPoint, ...]
    bandwidth_hz: float
    bandwidth_uncertainty_hz: float
    peaking_db: float
    peaking_uncertainty_db: float
    table: Mapping[str, Any] | None
    loop: Loop | None
    misfit_db: float
    notes: tuple[str, ...] = ()
    simulated: bool = False
    provenance: Provenance = Provenance()  # noqa: RUF009 (it is frozen)

    @property
    def toml(self) -> str:
        """The `[loop]` table as text to paste into a design file; empty if no loop fits."""
        import tomlkit

        return tomlkit.dumps({"loop": dict(self.table)}) if self.table else ""

    @property
    def summary(self) -> str:
        """The bandwidth, the peaking and the fit, in a few sentences."""
        share = f"{100 * self.bandwidth_uncertainty_hz / self.bandwidth_hz:.2g} %"
        bandwidth = f"The bandwidth is {with_unit(self.bandwidth_hz, 'Hz')} ± {share}"
        peaking = f"{self.peaking_db:.3f} ± {self.peaking_uncertainty_db:.3f} dB"
        if math.isnan(self.bandwidth_hz):
            return (
                "The tones that stood clear of the noise do not span the bandwidth, so no loop was fitted. "
                f"Among them the peaking is {peaking}. A wider --range or a larger --pull may reach further."
            )
        if self.table:
            fit = f"The simplest loop that fits is {self.table['kind']}, within {self.misfit_db:.3f} dB."
        elif math.isnan(self.misfit_db):
            fit = "No loop was fitted, for want of enough tones."
        else:
            fit = "No kind of loop that a design file can state fits it, so the figures are the tones' own."
        return f"{bandwidth}, and the peaking is {peaking}. {fit}"

    def as_data(self) -> dict[str, Any]:
        """Give it as the `--json` option prints it.

        Returns
        -------
        dict
            The attributes and the summary. The key "loop" holds `table`.
        """
        data = asdict(replace(self, loop=None))
        return {"summary": self.summary, **data, "loop": data["table"]} | {"table": self.toml}


def characterise(
    bench: Bench | None = None,
    *,
    device: Design | None = None,
    range_hz: tuple[float, float] | None = None,
    points_per_decade: float = 6,
    pull_ppm: float = 50.0,
    lock_s: float | None = None,
    out: Path | None = None,
    overwrite: bool = False,
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
) -> Characterisation:
    """Measure the jitter transfer of any PLL, with no design, and fit the simplest loop that explains it.

    Parameters
    ----------
    bench
        The instruments, with `[board] model = "external"` and the PLL's `reference_hz` and `output_hz`. By
        default all are virtual, and the frequencies are those of `device`.
    device
        The design that stands in for the PLL on a virtual bench. The measurement knows nothing of its loop.
    range_hz
        The lowest and the highest tone. By default the bandwidth is searched for, down to 0.01 Hz.
    points_per_decade
        How many tones to a decade of frequency.
    pull_ppm
        How far the PLL can be tuned either way. The tones use 40 % of it, so a wider range measures better.
    lock_s
        How long to wait for lock. By default 10 s, or 1,000 periods of the reference if that is longer.
    out
        A folder for run.json and the raw captures. An interrupted run in it is resumed, and `compare` can
        judge a finished one against a design.
    overwrite
        Whether to discard a run that is already in `out`.
    seed
        Fixes the virtual bench's noise.
    progress
        Is called with the number of readings taken, and a rough guess at how many there will be.

    Returns
    -------
    Characterisation
        The gains, the bandwidth, the peaking and the loop.

    Raises
    ------
    BenchError
        If the bench has no generator or no external board with its frequencies, a setting is out of range,
        or `out` holds another run.
    DutError
        If the output is not at its stated frequency, or follows no tone.
    InstrumentError
        If an instrument cannot be reached, or fails for good.
    """
    bench = _with_clocks(bench or make_bench({"board": {"model": "external"}}), device)
    assert bench.board and bench.board.reference_hz
    require_range("The tuning range in ppm", pull_ppm, 1e-3, 250_000)
    require_range("The time to lock in seconds", lock_s, 1e-3, 1e6)
    lock_s = lock_s or max(_LOCK_S, _LOCK_PERIODS / float(bench.board.reference_hz))
    # The bench needs a design from which to plan its waits. This one settles to a thousandth in that time.
    waiting = {"kind": "first-order", "gain_per_s": math.log(1000) / lock_s, "frequency_limit_ppm": pull_ppm}
    result = measure(
        _Survey(range_hz=range_hz, points_per_decade=points_per_decade),
        make_design({"loop": waiting}, name="an unknown PLL"),
        bench=bench, device=device, out=out, overwrite=overwrite, seed=seed, progress=progress,
    )  # fmt: skip
    if not (isinstance(result, _SurveyResult) and (found := result.found)):
        failed = next(check.detail for check in result.checks)
        raise DutError(
            f"{failed} Check the cables and [board] in {bench.name}, or give a longer --lock-time."
        )
    provenance = replace(result.provenance, loop=None)
    return replace(found, notes=result.notes + found.notes, simulated=result.simulated, provenance=provenance)


def _with_clocks(bench: Bench, device: Design | None) -> Bench:
    """The bench, checked, with the frequencies of any virtual device that it does not give itself."""
    if not (bench.generator and bench.board and bench.external):
        raise BenchError(
            f'To characterise a PLL, {bench.name} needs [generator], and [board] with model = "external", '
            "reference_hz and output_hz."
        )
    if bench.virtual and not device:
        raise BenchError("The virtual bench has no PLL on it. Give --device DESIGN, or a real --bench.")
    if bench.board.reference_hz:
        return bench
    if not device:
        raise BenchError(f"Give the PLL's reference_hz and output_hz under [board] in {bench.name}.")
    clocks = {"reference_hz": device.hardware.reference_hz, "output_hz": device.hardware.output_hz}
    return replace(bench, board=bench.board.model_copy(update=clocks))


@dataclass(frozen=True, eq=False, kw_only=True)
class _SurveyResult(TransferResult):
    found: Characterisation | None = field(default=None, metadata=NOT_LISTED)


@dataclass(frozen=True, kw_only=True)
class _Survey(Transfer):
    """A transfer experiment that finds its own tones. It is stored as one, so that `compare` can judge it."""

    result_type = _SurveyResult

    def plan(self, dut: Dut, bench: Bench) -> ExperimentPlan:
        lowest_hz = min(_LOWEST_HZ, _LOWEST_SHARE * float(dut.reference_hz))
        low_hz, high_hz = self.range_hz or (lowest_hz, math.inf)
        source = source_for_tones(dut, bench, low_hz, high_hz)
        high_hz = min(high_hz, source.tone_range_hz[1])
        rate_hz = start_rate(dut, bench, 2 * READINGS_PER_CYCLE * high_hz)
        high_hz = min(high_hz, float(rate_hz) / READINGS_PER_CYCLE)
        longest_hz = (_PROBE_CYCLES + 1) * float(rate_hz) / MOST_READINGS  # what one capture can hold
        floor_hz = max(source.tone_range_hz[0], longest_hz)
        if (low_hz := max(low_hz, floor_hz)) > high_hz:
            raise BenchError(f"This bench can show tones only up to {high_hz:.4g} Hz. Give a lower --range.")

        def run(session: BenchSession) -> list[Acquisition]:
            tones = _Tones(session, source, rate_hz)
            if not (through_hz := tones.search(low_hz, high_hz)) and not self.range_hz:
                raise DutError(
                    f"The output follows no tone from {with_unit(high_hz, 'Hz')} down to "
                    f"{with_unit(low_hz, 'Hz')}. Give a lower --range, or a larger --pull."
                )
            first_hz = max(through_hz / _BELOW, floor_hz) if through_hz and not self.range_hz else low_hz
            return tones.sweep(first_hz, high_hz, through_hz or low_hz, self.points_per_decade)

        return ExperimentPlan(rate_hz, 30 * dut.locking_s, run)

    def judge(self, dut: Dut, acquisitions: list[Acquisition]) -> TransferResult:
        # The tones are fitted together with the loop's decaying modes, so they are fitted again once a first
        # loop says what those are.
        known = _assumed(dut, acquisitions[0].facts["through_hz"])
        for _ in range(2):
            frequency_hz, amplitude_s, gain, uncertainty = _gains(known, acquisitions)
            bandwidth = _crossing_hz(frequency_hz, gain)
            spanned = math.isfinite(bandwidth)
            choice = choose_loop(frequency_hz, gain, uncertainty / COVERAGE, bandwidth) if spanned else None
            if not choice:
                break
            known = replace(dut, design=make_design({"loop": choice.table}))
        found = _characterisation(dut, frequency_hz, amplitude_s, gain, uncertainty, choice)
        return _SurveyResult(design=dut.design, checks=(), found=found)


def _assumed(dut: Dut, bandwidth_hz: float) -> Dut:
    return replace(dut, design=dut.design.changed(loop={"gain_per_s": math.tau * bandwidth_hz}))


def _gain_of(dut: Dut, acquisition: Acquisition) -> tuple[float, float]:
    """A tone's gain as a ratio, and its uncertainty at 95 %."""
    pair = TonePair(dut, acquisition)
    return abs(pair.output.phasor) / pair.amplitude_s, COVERAGE * pair.output.sigma_s / pair.amplitude_s


def _gains(dut: Dut, acquisitions: list[Acquisition]) -> Floats:
    """Rows of frequency, amplitude, gain and uncertainty, without the tones that are lost in the noise."""
    rows = [
        (each.facts["frequency_hz"], each.facts["amplitude_s"], *_gain_of(dut, each)) for each in acquisitions
    ]
    if not (clear := [row for row in rows if row[3] < _LOST * row[2]]):
        raise DutError("Every tone is lost in the output's noise. Give a lower --range, or a larger --pull.")
    return np.array(clear).T


class _Tones:
    """Applies the tones, knowing of the PLL only its tuning range and what earlier tones have shown."""

    def __init__(self, session: BenchSession, source: StimulusSource, rate_hz: Fraction) -> None:
        self._session, self._source, self._dut, self._rate_hz = session, source, session.dut, float(rate_hz)
        self._most_readings = 200_000 if rate_hz > 100 else 4000

    def _amplitude_s(self, frequency_hz: float, gain: float) -> float:
        """The largest tone that the PLL and the counter can follow, if it has this gain."""
        dut, source = self._dut, self._source
        swing = min(HEADROOM * dut.frequency_limit, slope_to_follow(dut, self._rate_hz, dut.output_hz) / 2)
        followed_s = swing / (math.tau * frequency_hz * max(gain, _FAINTEST))
        if source.least_tone_s(frequency_hz) > followed_s / HEADROOM:
            raise BenchError(
                f"The generator's least tone at {with_unit(frequency_hz, 'Hz')} is more than the PLL or the "
                "counter can follow. Give a larger --pull, or divide the output down."
            )
        largest_s = min(
            followed_s, _LARGEST_CYCLES / float(dut.reference_hz), source.largest_tone_s(frequency_hz)
        )
        return max(largest_s, source.least_tone_s(frequency_hz))

    def _acquire(
        self, name: str, frequency_hz: float, amplitude_s: float, settling_s: float, readings: float,
        **facts: float,
    ) -> Acquisition:  # fmt: skip
        session, cycle = self._session, self._rate_hz / frequency_hz
        cycles = max(math.ceil(max(readings, FEWEST_READINGS) / cycle), 2)
        slots = min(session.timer.slots(settling_s), MOST_READINGS // 2), round(cycle * cycles)

        def procedure(recorder: Recorder) -> None:
            recorder.note(**facts)
            self._source.modulate(session, recorder, frequency_hz, amplitude_s, slots)

        return session.acquire(name, procedure)

    def search(self, low_hz: float, high_hz: float) -> float | None:
        """The highest of a few frequencies at which a tone clearly gets through, if any does."""
        for number in range(1 + math.floor(math.log(high_hz / low_hz, _PROBE_STEP))):
            hz = float(f"{high_hz / _PROBE_STEP**number:.4g}") if number else _rounded_down(high_hz)
            readings = max(_PROBE_CYCLES * self._rate_hz / hz, min(_USUAL_READINGS, self._most_readings / 20))
            probe = self._acquire(
                f"probe-{number + 1:02}", hz, self._amplitude_s(hz, _MOST_GAIN), 1 / hz, readings
            )
            time_s, values_s = probe.edges(probe.span(OUTPUT))
            few = slice(None, None, len(time_s) // self._most_readings + 1)
            along = np.linspace(-1, 1, len(time_s[few]))
            tone = fit_tone(
                time_s[few], values_s[few], hz, [along**power for power in range(_PROBE_TREND + 1)]
            )
            if abs(tone.phasor) - 3 * tone.sigma_s > _THROUGH * probe.facts["amplitude_s"]:
                return hz
        return None

    def sweep(self, low_hz: float, high_hz: float, through_hz: float, per_decade: float) -> list[Acquisition]:
        """Rise until the response is lost, and then check the tone nearest the bandwidth for linearity."""
        count = max(math.ceil(per_decade * math.log10(high_hz / low_hz) - 1e-9) + 1, 1)
        dut, gain, tones = _assumed(self._dut, through_hz), 1.0, []
        for number, exact_hz in enumerate(np.geomspace(low_hz, high_hz, count), 1):
            hz = _rounded_down(exact_hz)
            tones.append(self._tone(dut, f"tone-{number:02}", hz, self._amplitude_s(hz, gain)))
            _, gain, uncertainty = tones[-1]
            if not (gain > _FAINTEST and uncertainty < _LOST * gain):
                if hz > through_hz:
                    break
                gain = 1.0
        self._check_linearity(
            dut, *min(tones, key=lambda tone: np.nan_to_num(abs(tone[1] - _HALF_POWER), nan=9))
        )
        return [acquisition for acquisition, _, _ in tones]

    def _tone(self, dut: Dut, name: str, hz: float, amplitude_s: float) -> tuple[Acquisition, float, float]:
        """Record a tone, and again with more time to settle and to average if it proves unsteady."""
        through_hz = dut.bandwidth_hz
        settling_s, readings = _SETTLING_PERIODS / through_hz, min(_USUAL_READINGS, self._most_readings / 20)
        first = self._acquire(name, hz, amplitude_s, settling_s, readings, through_hz=through_hz)
        gain, uncertainty = _gain_of(dut, first)
        excess, slots = uncertainty / (_AIM * max(gain, FLOOR)), first.span(OUTPUT).slots
        if not excess > 1:
            return first, gain, uncertainty
        slewing_s = (_JUMP_CYCLES / float(dut.reference_hz) + amplitude_s) / dut.frequency_limit
        readings = max(min(slots * min(2 * excess**2, _MOST_LONGER), self._most_readings), slots)
        settling_s = 3 * settling_s + slewing_s
        longer = self._acquire(f"{name}-longer", hz, amplitude_s, settling_s, readings, through_hz=through_hz)
        return longer, *_gain_of(dut, longer)

    def _check_linearity(self, dut: Dut, full: Acquisition, gain: float, uncertainty: float) -> None:
        hz, half_s = full.facts["frequency_hz"], full.facts["amplitude_s"] / 2
        if half_s < self._source.least_tone_s(hz):
            self._session.notes.append("The generator has no smaller tone, so linearity was not checked.")
            return
        _, again, other = self._tone(dut, "half-tone", hz, half_s)
        if abs(again - gain) > FAIL_FACTOR * math.hypot(uncertainty, other, COVERAGE * FLATNESS * gain):
            self._session.notes.append(
                f"The PLL is not linear: halving the tone at {with_unit(hz, 'Hz')} changes its gain by "
                f"{DB_PER_NEPER * math.log(again / gain):+.2f} dB, so the figures hold only for such tones. "
                "If it saturates, give a smaller --pull; if it has a dead zone, a larger one."
            )


def _rounded_down(frequency_hz: float) -> float:
    """To what a generator can be set to, and never beyond a limit that the frequency was at."""
    return max(round(float(f"{frequency_hz * (1 - 1e-4):.5g}"), 6), 1e-6)


def _crossing_hz(frequency_hz: Floats, gain: Floats) -> float:
    """Where the gains first fall to half power, interpolated on logarithmic axes; NaN if they do not."""
    if not (index := int(np.argmax(gain < _HALF_POWER))):
        return math.nan
    either = [index, index - 1]
    return math.exp(np.interp(math.log(_HALF_POWER), np.log(gain[either]), np.log(frequency_hz[either])))


def _characterisation(
    dut: Dut, frequency_hz: Floats, amplitude_s: Floats, gain: Floats, uncertainty: Floats,
    choice: LoopChoice | None,
) -> Characterisation:  # fmt: skip
    fitted, misfit_db, strong = np.full_like(gain, np.nan), math.nan, gain > FLOOR
    if choice:
        fitted = np.abs(choice.loop.transfer(frequency_hz))
        misfit_db = float(abs(DB_PER_NEPER * np.log(fitted / gain))[strong].max())
        # A loop fits if `measure transfer` would not fail the PLL against it.
        allowed = dut.gain_tolerance_db / DB_PER_NEPER * np.maximum(fitted, FLOOR) + FAIL_FACTOR * uncertainty
        if (abs(fitted - gain) > allowed).any():
            fitted, choice = np.full_like(gain, np.nan), None
    # An error that all the gains share does not show in a fit. It is the generator's, and any misfit's.
    shared = COVERAGE * FLATNESS
    if choice:
        excess = np.mean((((fitted - gain) ** 2 - (uncertainty / COVERAGE) ** 2) / gain**2)[strong])
        shared = COVERAGE * math.sqrt(FLATNESS**2 + max(float(excess), 0))
        bandwidth, peaking = _fitted_figures(choice, shared)
    else:
        bandwidth, peaking = _own_figures(frequency_hz, gain, np.hypot(uncertainty, shared * gain))
    uncertainty_db = DB_PER_NEPER * np.log1p(np.hypot(uncertainty / gain, COVERAGE * FLATNESS))
    gain_db, fitted_db = DB_PER_NEPER * np.log([gain, fitted])
    rows = np.transpose([frequency_hz, amplitude_s, gain_db, uncertainty_db, fitted_db]).tolist()
    return Characterisation(
        points=tuple(GainPoint(*row) for row in rows),
        bandwidth_hz=bandwidth[0],
        bandwidth_uncertainty_hz=bandwidth[1],
        peaking_db=peaking[0],
        peaking_uncertainty_db=peaking[1],
        table=choice.table if choice else None,
        loop=choice.loop if choice else None,
        misfit_db=misfit_db,
    )


_Figure = tuple[float, float]  # a value and its uncertainty


def _fitted_figures(choice: LoopChoice, shared: float) -> tuple[_Figure, _Figure]:
    """The fitted loop's bandwidth and peaking. Every gain may also be off by the `shared` share."""
    best, *others = (loop.figures() for loop in (choice.loop, *choice.neighbours))
    near, far = abs(choice.loop.transfer([best.bandwidth_hz, 1.01 * best.bandwidth_hz]))
    slope = math.log(near / far) / math.log(1.01)
    bandwidth_hz = COVERAGE * math.hypot(*(each.bandwidth_hz - best.bandwidth_hz for each in others))
    peaking_db = COVERAGE * math.hypot(*(each.peaking_db - best.peaking_db for each in others))
    return (
        (best.bandwidth_hz, math.hypot(bandwidth_hz, best.bandwidth_hz * shared / slope)),
        (best.peaking_db, math.hypot(peaking_db, DB_PER_NEPER * shared)),
    )


def _own_figures(frequency_hz: Floats, gain: Floats, uncertainty: Floats) -> tuple[_Figure, _Figure]:
    """The bandwidth and peaking with no loop to say what lies between two tones."""
    bandwidth_hz, top = _crossing_hz(frequency_hz, gain), int(gain.argmax())
    # The crossing lies between the last tone that is surely above it and the first that is surely below.
    below = np.append(frequency_hz[gain + uncertainty < _HALF_POWER], frequency_hz[-1])[0]
    above = np.append(
        frequency_hz[0], frequency_hz[(gain - uncertainty > _HALF_POWER) & (frequency_hz < below)]
    )[-1]
    # A peak between tones can rise above the highest by about as much as its lower neighbour falls short.
    between = float(gain[top] - gain[max(top - 1, 0) : top + 2].min())
    peaking_db = max(DB_PER_NEPER * math.log(gain[top]), 0.0)
    return (
        (bandwidth_hz, float(np.maximum(below - bandwidth_hz, bandwidth_hz - above))),
        (peaking_db, DB_PER_NEPER * math.log1p((float(uncertainty[top]) + between) / float(gain[top]))),
    )
