"""A plain capture: readings streamed to a file, in constant memory."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path

import numpy as np

from hil.bench.benchfile import Bench, make_bench
from hil.bench.dut import dut_on
from hil.bench.errors import BenchError, require_range
from hil.bench.rates import usual_rate
from hil.bench.session import open_counter, open_session, rate_as_found
from hil.bench.startup import start_up
from hil.bench.timer import CLEARANCE_REMEDY, CLEARANCE_SLOTS, IntervalTimer, alignment_fault
from hil.bench.virtual.bench import reachable, stand_in
from hil.fixed import Design
from hil.timing import CaptureWriter
from instruments import InstrumentError


@dataclass(frozen=True, kw_only=True)
class Capture:
    """What `capture` wrote.

    Attributes
    ----------
    path
        The file, for `hil.timing.read_capture`.
    samples
        How many readings it holds, the missed ones included.
    missing
        How many of them were missed, and are NaN.
    tau0_s
        The time from one reading to the next.
    simulated
        Whether the counter was an emulator.
    """

    path: Path
    samples: int
    missing: int
    tau0_s: float
    simulated: bool


def capture(
    out: Path | str,
    count: int,
    *,
    bench: Bench | None = None,
    design: Design | None = None,
    rate_hz: float | None = None,
    stop_hz: float | None = None,
    overwrite: bool = False,
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
    tell: Callable[[str], None] = lambda remark: None,
) -> Capture:
    """Stream the counter's start-to-stop intervals to a file, which stays readable however the run ends.

    Parameters
    ----------
    out
        The file to write.
    count
        How many readings to take, the missed ones included.
    bench
        The instruments; by default, all virtual.
    design
        If it is given, the generator is set up for it and the capture begins at lock. Otherwise only the
        counter is touched.
    rate_hz
        The rate of the start signal. With a design it is rounded to suit the clocks, and is at most 1000 by
        default. Without one, the default is the generator's channel 2, else `[counter] rate_hz`, else 1.
    stop_hz
        The rate of the stop signal, at whose period the readings wrap around. By default it is the design's
        output frequency, or else the start rate.
    overwrite
        Whether to replace an existing file.
    seed
        Fixes the virtual bench's noise.
    progress
        Is called with the number of readings taken, and `count`.
    tell
        Is called with a sentence on each thing that was assumed or rounded, before the first reading. At
        the end it is called again if the stop edges came to lie too near the start edges.

    Returns
    -------
    Capture
        The file, and how many readings it holds.

    Raises
    ------
    BenchError
        If a setting is out of range, the file exists, the cables are swapped, the DUT does not lock, or the
        first stop edges lie so near the start edges that the counter would lose readings.
    InstrumentError
        If an instrument cannot be reached, or fails for good. The readings so far are kept.
    TimingError
        If the file cannot be written.
    """
    bench, out = bench or make_bench(), Path(out)
    require_range("The count", count, 1, 1e15)
    require_range("The start rate in hertz", rate_hz, 1e-6, 1e9)
    require_range("The stop rate in hertz", stop_hz, 1e-6, 1e12)
    if out.exists() and not overwrite:
        raise BenchError(f"{out} already exists. Choose another name, or use --overwrite.")
    notes: list[str] = []
    if bench.virtual and not design:
        design = stand_in(bench)
        notes.append(f"The virtual board runs {design.name}; --design names another.")
    with _running(bench, design, rate_hz, seed, notes) as (timer, settings, output_hz):
        counter = timer.counter
        tau0_s = 1 / counter.setup.rate_hz
        for remark in notes:
            tell(remark)
        with CaptureWriter(
            out,
            tau0_s=tau0_s,
            settings=settings,
            simulated=counter.simulated,
            overwrite=overwrite,
            intervals=True,
            wrap_s=min(1 / (stop_hz or output_hz or counter.setup.rate_hz), tau0_s),
        ) as writer:
            try:
                fault = _stream(timer, writer, count, stop_hz or output_hz, progress)
            except InstrumentError as error:
                raise type(error)(
                    f"{error}. The {writer.samples:,} readings before that are in {out}."
                ) from error
            except BenchError as error:
                raise BenchError(f"{error} The first {writer.samples:,} readings are in {out}.") from error
    if fault:
        tell(f"{fault} Statistics that span the gaps may be wrong. {CLEARANCE_REMEDY}")
    return Capture(
        path=out, samples=writer.samples, missing=writer.missing, tau0_s=tau0_s, simulated=counter.simulated
    )


@contextmanager
def _running(
    bench: Bench, design: Design | None, rate_hz: float | None, seed: int, notes: list[str]
) -> Iterator[tuple[IntervalTimer, dict[str, str], float | None]]:
    """A started counter, the settings for the header, and the stop signal's rate if it is known."""
    if not design:
        if not (rate_hz := rate_hz or rate_as_found(bench)):
            rate_hz = 1.0
            notes.append("Assumed: start edges come once a second; --rate or [counter] rate_hz sets it.")
        with open_counter(bench) as counter:
            (timer := IntervalTimer(counter, Fraction(rate_hz))).start(bench)
            yield timer, {"counter": counter.identity}, None
        return
    if rate_hz and not bench.generator:
        bench = replace(bench, counter=bench.counter.model_copy(update={"rate_hz": rate_hz}))
    dut = dut_on(bench, design)
    made_hz = usual_rate(dut, bench, rate_hz)
    if rate_hz and abs(made_hz / Fraction(rate_hz) - 1) > 1e-9:
        notes.append(
            f"The rate is {float(made_hz):.7g} Hz, the nearest that suits the clocks and the counter."
        )
    with reachable(bench, design, seed=seed) as addresses, open_session(addresses, dut) as session:
        start_up(session, made_hz)
        settings = session.settings
        session.timer.interval_s()  # this discards the readings that were taken in bypass
        yield session.timer, settings, float(dut.output_hz)


def _stream(
    timer: IntervalTimer,
    writer: CaptureWriter,
    count: int,
    stop_hz: float | None,
    progress: Callable[[int, int], None] | None,
) -> str | None:
    """Write the readings. Aligned edges are refused in the first slots, and described if they come later."""
    counter, recent_s, fault = timer.counter, np.empty(0), None
    first = told = counter.position
    for block in timer.blocks(count):
        writer.append(block)
        for gap in counter.gaps:
            if told <= gap.slot < counter.position:
                length = f"{gap.length}" if gap.exact else f"about {gap.length}"
                writer.comment(f"gap of {length} from reading {gap.slot - first + 1}: {gap.cause}")
        told = counter.position
        if not fault:
            recent_s = np.append(recent_s[-CLEARANCE_SLOTS:], block)
            before = writer.samples - len(block)
            opening = before < min(CLEARANCE_SLOTS, count) <= writer.samples
            if opening and (found := alignment_fault(counter, recent_s[:CLEARANCE_SLOTS], stop_hz)):
                raise BenchError(f"{found} {CLEARANCE_REMEDY}")
            if writer.samples > CLEARANCE_SLOTS and np.isnan(recent_s).any():
                fault = alignment_fault(counter, recent_s, stop_hz)
        if progress:
            progress(writer.samples, count)
    return fault
