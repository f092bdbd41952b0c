"""Runs the model on a stimulus, and reads its output as a perfect counter would."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hil.common.arrays import Floats, Integers
from hil.common.reprs import short_repr
from hil.common.units import PPM, PS_PER_S
from hil.fixed.design import Design
from hil.fixed.errors import DesignError
from hil.fixed.model.core import LONGEST_S, Model, Trace
from hil.fixed.model.outcome import JUDGED_SHARE, Ending
from hil.fixed.model.sources import Source
from hil.fixed.model.stimulus import Edges, Stimulus
from hil.fixed.model.sweeps import check_seed
from hil.fixed.synthesis.hardware import Hardware
from hil.timing import CaptureWriter, Record
from hil.timing.writer import LOCK_MARK
from rtl.host.registers import LockState, Status

MOST_KEPT = 100_000_000
_CHUNK_EDGES = 32_768  # enough to hide the cost of each call, in a few megabytes
_NOTABLE_SATURATION = 0.01  # the loop loses about as large a share of its gain as it spends on its limit


@short_repr
@dataclass(frozen=True, eq=False)
class History:
    """Evenly spaced updates from a run of the model.

    Attributes
    ----------
    time_s
        When each took effect, since power-up.
    phase_error_s
        The phase detector's error: positive when the reference is early.
    correction_ppm
        The frequency that the tuning word asks for, from nominal.
    status
        The status register, whose bits are `rtl.Status`.
    """

    time_s: Floats
    phase_error_s: Floats
    correction_ppm: Floats
    status: Integers


@short_repr
@dataclass(frozen=True, eq=False)
class Simulation:
    """The result of `simulate`.

    Attributes
    ----------
    seconds
        How long the run lasted, in simulated time.
    updates
        How many updates the core made.
    state
        The core's state at the end.
    lock_time_s
        When the lock detector first showed lock, or None if it never did.
    history
        A sample of the updates, for plots.
    output
        The output's time error against a perfect clock, or None unless `keep_output` asked for it.
    cause
        Why the loop is not locked at the end, as a sentence or two. None if it is locked.
    mean_phase_error_s, mean_correction_ppm
        The means over every update from `from_s` on, or in the last tenth of the run. None if there were no
        such updates.
    warnings
        Sentences about any part of the stimulus that had no effect, and about saturation after lock.
    """

    seconds: float
    updates: int
    state: LockState
    lock_time_s: float | None
    history: History
    output: Record | None
    cause: str | None = None
    mean_phase_error_s: float | None = None
    mean_correction_ppm: float | None = None
    warnings: tuple[str, ...] = ()

    @property
    def locked(self) -> bool:
        """Whether it ended with the lock detector showing lock, and the output truly on frequency."""
        return self.state in (LockState.LOCKED, LockState.LOCKED_HO_ACQ) and self.cause is None


def simulate(
    design: Design,
    *,
    seconds: float | None = None,
    from_s: float | None = None,
    reference: Stimulus | None = None,
    second_reference: Stimulus | None = None,
    seed: int = 0,
    keep_output: bool = False,
    history_points: int = 4000,
    out: Path | None = None,
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> Simulation:
    """Run the bit-accurate model from power-up.

    Parameters
    ----------
    design
        The loop to run. Its `[noise]` tables describe the reference and the oscillator.
    seconds
        How long to run, up to 100 days. By default, the length of a replayed capture, or else long enough to
        lock.
    from_s
        The time from power-up at which the output and the means start, so as to leave out the pull-in. By
        default the output starts at power-up, and the means are over the last tenth of the run.
    reference
        What the reference does, on top of its noise. By default, nothing more.
    second_reference
        The same for the second input. By default that input has no signal.
    seed
        Fixes all the noise. It cannot be negative.
    keep_output
        Whether to keep the output's time error in memory, once per compare period, for up to 100 million
        readings.
    history_points
        The most updates to keep in the history.
    out
        A capture file to which the same time error is written as the run goes, in constant memory. A comment
        marks the first reading at or after lock.
    overwrite
        Whether `out` may replace a file that exists.
    progress
        Called now and then with the updates made so far, and the number that there will be.

    Returns
    -------
    Simulation
        The lock time, the final state, the cause if it is not locked, and a history of the run.

    Raises
    ------
    DesignError
        If the design has no `[clock]` table or no second input for `second_reference`, or the run, `from_s`
        or the stimulus is beyond its limits.
    hil.timing.TimingError
        If a capture in `[noise]` cannot be read, or `out` cannot be written.
    """
    hardware, reference = design.hardware, reference or Stimulus()
    if second_reference and design.config.inputs.count < 2:
        raise DesignError(f"{design.name} has one reference input. Add a [references] table for a second.")
    noise, oscillator = Source.of(design, "reference"), Source.of(design, "oscillator")
    seconds = _duration_s(design, seconds, [reference.capture or noise.capture, oscillator.capture])
    period_s, end_ps = design.realised.period_s, round(seconds * PS_PER_S)
    check_seed(seed)
    if from_s is not None and not 0 <= from_s < seconds:
        raise DesignError(
            f"The output can start from 0 to before the run ends at {seconds:g} s, not at {from_s:g}."
        )
    if keep_output and (seconds - (from_s or 0)) / period_s > MOST_KEPT:
        raise DesignError(
            f"Only {MOST_KEPT:,} readings can be kept in memory. Write the output to a file instead."
        )
    sources = [
        Edges(stimulus, noise, reference_hz=hardware.reference_hz, seconds=seconds, seed=3 * seed + index)
        for index, stimulus in enumerate(filter(None, (reference, second_reference)))
    ]
    model = Model(
        hardware,
        offset_ppm=oscillator.offset_ppm,
        wander=oscillator.wander(tau0_s=period_s, seed=3 * seed + 2),
    )
    counter = _PerfectCounter(hardware, from_s=from_s or 0)
    means_from_s = (1 - JUDGED_SHARE) * seconds if from_s is None else from_s
    log = _Log(hardware, stride=math.ceil(seconds / period_s / history_points), means_from_s=means_from_s)
    offset = _last_offset(reference, noise, oscillator, seconds)
    ending = Ending(hardware, seconds=seconds, stimulus=reference, offset=offset)
    settings = {"design": design.name, "identity": f"{design.config.identity:08x}", "seed": seed}
    settings |= {"from_s": from_s} if from_s else {}
    kept = []
    with (
        CaptureWriter(out, tau0_s=counter.tau0_s, settings=settings, simulated=True, overwrite=overwrite)
        if out
        else nullcontext()
    ) as writer:
        for trace in _one_ahead(_traces(model, sources, end_ps)):
            log.add(trace)
            ending.add(trace)
            time_error_s = counter.read(trace)
            if writer:
                _write(writer, time_error_s, lock_reading=counter.reading_at(log.lock_time_s))
            if keep_output:
                kept.append(time_error_s)
            if progress:
                progress(round(trace.until_ps / PS_PER_S / period_s), round(seconds / period_s))
    output = None
    if keep_output:
        output = Record(
            np.concatenate(kept), counter.tau0_s, settings=settings, simulated=True, name=design.name
        )
    return Simulation(
        seconds, log.updates, LockState.of(model.status), log.lock_time_s, log.history(), output,
        ending.cause(model.status), *log.means(), (*reference.unused(seconds), *log.warnings()),
    )  # fmt: skip


def _write(writer: CaptureWriter, readings_s: Floats, *, lock_reading: int | None) -> None:
    """Append readings, with the mark of lock before the one that has that place in the file."""
    if lock_reading is not None and 0 <= (before := lock_reading - writer.samples) < len(readings_s):
        writer.append(readings_s[:before])
        writer.comment(LOCK_MARK)
        readings_s = readings_s[before:]
    writer.append(readings_s)


def _last_offset(stimulus: Stimulus, noise: Source, oscillator: Source, seconds: float) -> float:
    """The reference's fractional frequency against the free-running oscillator's, as the run ends."""
    noise = Source(capture=stimulus.capture) if stimulus.capture else noise
    ours = stimulus.last_offset(seconds) + noise.offset_at(seconds)
    return (1 + ours) / (1 + oscillator.offset_at(seconds)) - 1


def _traces(model: Model, sources: list[Edges], end_ps: int) -> Iterator[Trace]:
    complete_ps = [0] * len(sources)
    while model.now_ps < end_ps:
        edges_ps = [np.empty(0, np.int64)] * len(sources)
        behind = complete_ps.index(min(complete_ps))
        edges_ps[behind], complete_ps[behind] = sources[behind].draw(_CHUNK_EDGES)
        yield model.run(edges_ps, max(min(*complete_ps, end_ps), model.now_ps))


def _one_ahead(traces: Iterator[Trace]) -> Iterator[Trace]:
    """Make the next trace on a second thread while this one is read; the kernel releases the GIL."""
    with ThreadPoolExecutor(1) as worker:
        coming = worker.submit(next, traces, None)
        while (trace := coming.result()) is not None:
            coming = worker.submit(next, traces, None)
            yield trace


def _duration_s(design: Design, seconds: float | None, captures: list[Record | None]) -> float:
    period_s = design.realised.period_s
    longest_s = min(
        [LONGEST_S, *(capture.samples * capture.tau0_s + period_s / 2 for capture in captures if capture)]
    )
    if seconds is None:
        usual_s = design.hardware.lock_prediction.settling_s
        return longest_s if any(captures) else min(float(f"{1.5 * usual_s:.1g}"), longest_s)
    if not 0 < seconds <= longest_s:
        reason = ", the length of the capture" if longest_s < LONGEST_S else " (100 days)"
        raise DesignError(
            f"A run can last more than 0 and at most {longest_s:.10g} s{reason}, not {seconds:g}."
        )
    return seconds


class _PerfectCounter:
    """Times the output edge nearest to each tick of a perfect clock."""

    def __init__(self, hardware: Hardware, *, from_s: float) -> None:
        self._cycle_ps = PS_PER_S / hardware.output_hz
        self._tick_ps = max(PS_PER_S / hardware.compare_hz, self._cycle_ps)
        self._first = self._next = max(self._tick_at(from_s), 1)
        self.tau0_s = float(self._tick_ps / PS_PER_S)

    def _tick_at(self, time_s: float) -> int:
        return math.ceil(round(time_s * PS_PER_S) / self._tick_ps)

    def reading_at(self, time_s: float | None) -> int | None:
        """The place among the readings of the first one at or after a time."""
        return None if time_s is None else max(self._tick_at(time_s) - self._first, 0)

    def read(self, trace: Trace) -> Floats:
        from hil.fixed.model.kernel.edges import read_edges

        # Exact up to the first tick, since a float cannot hold a day in picoseconds.
        first_ps = math.floor(self._next * self._tick_ps - self._cycle_ps / 2)
        turn, late_ps = divmod(first_ps, self._cycle_ps)
        tick_ps = float(self._tick_ps)
        errors_s = np.empty(max(math.ceil((trace.until_ps - first_ps) / tick_ps), 0))
        count = read_edges(
            trace._constants, trace._rows, (trace.start_ps, trace.until_ps), first_ps, tick_ps,
            float(self._cycle_ps), turn, -float(late_ps), errors_s,
        )  # fmt: skip
        self._next += count
        return errors_s[:count]


class _Log:
    """Counts and averages the updates, and keeps every `stride`-th."""

    def __init__(self, hardware: Hardware, *, stride: int, means_from_s: float) -> None:
        self._hardware, self._stride, self._means_from_ps = hardware, max(stride, 1), means_from_s * PS_PER_S
        self._parts = [np.empty((4, 0), np.int64)]
        self.updates = self._averaged = self._saturated = 0
        self._error_total = self._correction_total = 0.0
        self.lock_time_s: float | None = None

    def add(self, trace: Trace) -> None:
        if self.lock_time_s is None and len(locked := np.flatnonzero(trace.status & Status.LOCKED.value)):
            self.lock_time_s = int(trace.time_ps[locked[0]]) / PS_PER_S
        if (first := -self.updates % self._stride) < len(trace):
            columns = (trace.time_ps, trace.phase_error, trace.tuning_word, trace.status)
            self._parts.append(np.array([column[first :: self._stride] for column in columns]))
        self.updates += len(trace)
        if trace.until_ps >= self._means_from_ps:
            late = slice(np.searchsorted(trace.time_ps, self._means_from_ps), None)
            flags = trace.status[late] & (Status.LOCKED | Status.SATURATED).value
            self._averaged += len(flags)
            self._saturated += int(np.count_nonzero(flags == (Status.LOCKED | Status.SATURATED).value))
            self._error_total += trace.phase_error[late].sum(dtype=np.float64)
            self._correction_total += self._hardware.correction(trace.tuning_word[late]).sum()

    def means(self) -> tuple[float | None, float | None]:
        """The mean phase error in seconds, and the mean correction in ppm."""
        if not self._averaged:
            return None, None
        error_s = self._error_total * self._hardware.scales.phase_s
        return float(error_s / self._averaged), float(self._correction_total / PPM / self._averaged)

    def warnings(self) -> Iterator[str]:
        if self._saturated > _NOTABLE_SATURATION * self._averaged:
            yield (
                f"In {self._saturated / self._averaged:.0%} of the averaged updates the loop showed lock "
                "while at its frequency limit, so it did not have its designed response or noise."
            )

    def history(self) -> History:
        time_ps, error, tuning, status = np.hstack(self._parts)
        hardware = self._hardware
        return History(
            time_ps / PS_PER_S, error * hardware.scales.phase_s, 1e6 * hardware.correction(tuning), status
        )
