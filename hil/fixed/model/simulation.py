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
from hil.common.units import PS_PER_S
from hil.fixed.design import Design
from hil.fixed.errors import DesignError
from hil.fixed.model.core import LONGEST_S, Model, Trace
from hil.fixed.model.sources import Source
from hil.fixed.model.stimulus import Edges, Stimulus
from hil.fixed.model.sweeps import check_seed
from hil.fixed.synthesis.hardware import Hardware
from hil.timing import CaptureWriter, Record
from rtl.host.registers import LockState, Status

MOST_KEPT = 100_000_000
_CHUNK_EDGES = 32_768  # enough to hide the cost of each call, in a few megabytes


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
        When the loop first locked, or None if it never did.
    history
        A sample of the updates, for plots.
    output
        The output's time error against a perfect clock, or None unless `keep_output` asked for it.
    """

    seconds: float
    updates: int
    state: LockState
    lock_time_s: float | None
    history: History
    output: Record | None

    @property
    def locked(self) -> bool:
        """Whether the lock detector showed lock at the end."""
        return self.state in (LockState.LOCKED, LockState.LOCKED_HO_ACQ)


def simulate(
    design: Design,
    *,
    seconds: float | None = None,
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
        A capture file to which the same time error is written as the run goes, in constant memory.
    overwrite
        Whether `out` may replace a file that exists.
    progress
        Called now and then with the updates made so far, and the number that there will be.

    Returns
    -------
    Simulation
        The lock time, the final state and a history of the run.

    Raises
    ------
    DesignError
        If the design has no `[clock]` table or no second input for `second_reference`, or the run or the
        stimulus is beyond its limits.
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
    if keep_output and seconds / period_s > MOST_KEPT:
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
    counter = _PerfectCounter(hardware)
    log = _Log(hardware, stride=math.ceil(seconds / period_s / history_points))
    settings = {"design": design.name, "identity": f"{design.config.identity:08x}", "seed": seed}
    kept = []
    with (
        CaptureWriter(out, tau0_s=counter.tau0_s, settings=settings, simulated=True, overwrite=overwrite)
        if out
        else nullcontext()
    ) as writer:
        for trace in _one_ahead(_traces(model, sources, end_ps)):
            log.add(trace)
            time_error_s = counter.read(trace)
            if writer:
                writer.append(time_error_s)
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
        seconds, log.updates, LockState.of(model.status), log.lock_time_s, log.history(), output
    )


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
        usual_s = design.hardware.waiting_s + 8 * design.realised.time_constant_s
        return longest_s if any(captures) else min(float(f"{1.5 * usual_s:.1g}"), longest_s)
    if not 0 < seconds <= longest_s:
        reason = ", the length of the capture" if longest_s < LONGEST_S else " (100 days)"
        raise DesignError(
            f"A run can last more than 0 and at most {longest_s:.10g} s{reason}, not {seconds:g}."
        )
    return seconds


class _PerfectCounter:
    """Times the output edge nearest to each tick of a perfect clock."""

    def __init__(self, hardware: Hardware) -> None:
        self._cycle_ps = PS_PER_S / hardware.output_hz
        self._tick_ps = max(PS_PER_S / hardware.compare_hz, self._cycle_ps)
        self._next = 1
        self.tau0_s = float(self._tick_ps / PS_PER_S)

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
    """Counts the updates, and keeps every `stride`-th."""

    def __init__(self, hardware: Hardware, *, stride: int) -> None:
        self._hardware, self._stride = hardware, max(stride, 1)
        self._parts = [np.empty((4, 0), np.int64)]
        self.updates = 0
        self.lock_time_s: float | None = None

    def add(self, trace: Trace) -> None:
        if self.lock_time_s is None and len(locked := np.flatnonzero(trace.status & Status.LOCKED.value)):
            self.lock_time_s = int(trace.time_ps[locked[0]]) / PS_PER_S
        if (first := -self.updates % self._stride) < len(trace):
            columns = (trace.time_ps, trace.phase_error, trace.tuning_word, trace.status)
            self._parts.append(np.array([column[first :: self._stride] for column in columns]))
        self.updates += len(trace)

    def history(self) -> History:
        time_ps, error, tuning, status = np.hstack(self._parts)
        hardware = self._hardware
        return History(
            time_ps / PS_PER_S, error * hardware.scales.phase_s, 1e6 * hardware.correction(tuning), status
        )
