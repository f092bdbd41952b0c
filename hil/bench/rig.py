"""An open bench. It knows only what the cables and the drivers give it, and waits by counting readings."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from fractions import Fraction

import numpy as np

from hil.bench.access import REFERENCE, START, middle_interval_s, open_counter, open_generator, start_counter
from hil.bench.benchfile import Bench, GeneratorTable
from hil.bench.board import Board, Mode
from hil.bench.errors import BenchError, DeviceTrouble
from hil.bench.folder import RunFolder
from hil.bench.recorder import Recorder, blocks
from hil.bench.takes import ASTRAY, Take, is_complete, load_take
from hil.bench.target import Target
from hil.common.units import with_unit
from hil.timing import CaptureWriter
from instruments import Counter, Generator
from rtl.host.registers import Status

_PARKED, _PARKING_SLACK = 0.35, 0.1  # of a start period


@contextmanager
def open_rig(bench: Bench, target: Target, *, check_identity: bool = True) -> Iterator["Rig"]:
    """Connect. On every way out the modulation goes off, and the board's registers are put back."""
    with ExitStack() as stack:
        counter, generator, board = stack.enter_context(open_counter(bench)), None, None
        if bench.board and bench.board.resource and not bench.external:
            board = Board(
                bench.board.resource,
                target.design,
                timeout_s=bench.board.timeout_s,
                check_identity=check_identity,
            )
            stack.enter_context(board)
            board.set_bypass(False)  # a run that was killed may have left it on
            stack.enter_context(board.borrowed())
        if bench.generator:
            generator = stack.enter_context(open_generator(bench.generator))
            if generator.simulated != counter.simulated:
                emulated, real = ("counter", "generator") if counter.simulated else ("generator", "counter")
                raise BenchError(
                    f"{bench.name}: the {emulated} is an emulator, but the {real} is real. "
                    "Give addresses of one kind."
                )
        yield Rig(bench, target, counter, generator, board)


class Rig:
    def __init__(
        self, bench: Bench, target: Target, counter: Counter, generator: Generator | None, board: Board | None
    ) -> None:
        self.bench, self.target, self.counter, self.board = bench, target, counter, board
        self._generator = generator
        self.simulated = counter.simulated
        self.reference_hz, self.rate_hz = target.reference_hz, Fraction(1)
        self.folder: RunFolder | None = None
        self.count: Callable[[int], None] = lambda readings: None
        self.notes: list[str] = []
        self.resumed = 0

    @property
    def generator(self) -> Generator:
        assert self._generator, "an experiment that needs a generator checks for one as it plans"
        return self._generator

    @property
    def settings(self) -> dict[str, str]:
        """What a capture's header says about the bench."""
        settings = {
            "design": self.target.design.name,
            "counter": self.counter.identity,
            "rate_hz": str(self.rate_hz),
            "reference_hz": str(self.reference_hz),
            "output_hz": str(self.target.output_hz * self.reference_hz / self.target.reference_hz),
        }
        if self._generator:
            settings["generator"] = self._generator.identity
        if self.board:
            settings["identity"] = f"{self.board.identity():08x}"
        return settings

    def begin(self, rate_hz: Fraction) -> None:
        """Start the signals and the counter, and wait for lock."""
        self.start_signals(rate_hz)
        self.start_counter()
        self.check_cables()
        self.await_lock()
        if self._generator and rate_hz > min(self.target.reference_hz, self.target.output_hz) / 2:
            self._park()

    def start_signals(self, rate_hz: Fraction) -> None:
        """Start the generator. The board is left in bypass, since its output may be muted."""
        self.rate_hz = rate_hz
        if self._generator:
            self._start_generator()
        if board := self.board:
            board.set_mode(Mode.AUTOMATIC)
            if self.target.design.config.inputs.count == 2:
                board.prefer(1)
            board.set_bypass(True)

    def check_cables(self) -> None:
        period_s = float(1 / (self.target.reference_hz if self.board else self.target.output_hz))
        if (interval_s := self.interval_s()) > 1.05 * period_s + 100e-9:
            raise DeviceTrouble(
                f"Swapped cables: the counter reads {with_unit(interval_s, 's')}, but stop edges are due "
                f"every {with_unit(period_s, 's')}. Channel 1 goes to the reference input, channel 2 to the "
                "counter's input 1, and the output to its input 2."
            )

    def await_lock(self) -> None:
        """Wait until the loop is locked to the first reference, and leave its output on the pin."""
        if not self.board:
            return self.wait(self.target.locking_s)
        limit_s = self.target.lock_limit_s
        self.wait(4 * self.target.period_s)  # the status is that of the last update
        if not self.await_status(Status.LOCKED, ASTRAY, limit_s):
            raise DeviceTrouble(f"No lock within {with_unit(limit_s, 's')}: {self._why_unlocked(self.board)}")
        return self.board.set_bypass(False)

    def await_status(self, wanted: Status, unwanted: Status, limit_s: float) -> bool:
        """Wait for some status bits to be set and others clear, and say whether they came to be."""
        assert self.board
        waited_s = 0.0
        while (self.board.status() & (wanted | unwanted)) != wanted:
            if waited_s >= limit_s:
                return False
            step_s = max(self.target.dwell_s / 4, waited_s / 8, float(1 / self.rate_hz))
            self.wait(step_s)
            waited_s += step_s
        return True

    def await_following(self) -> None:
        """After the generator's phase may have jumped, give the board time to take the reference up again."""
        target = self.target
        self.wait((2 if self.board else 4) * target.gate_s + 4 * target.period_s)
        if self.board:
            slewing_s = min(0.2 / float(target.reference_hz) / target.frequency_limit, target.lock_limit_s)
            self.await_status(Status(0), ASTRAY | Status.SATURATED, 3 * target.gate_s + slewing_s)

    def slots(self, seconds: float) -> int:
        return math.ceil(seconds * self.rate_hz)

    def wait(self, seconds: float) -> None:
        self.counter.skip()
        for block in blocks(self.counter, self.slots(seconds)):
            self.count(len(block))

    def interval_s(self) -> float:
        return middle_interval_s(self.counter)

    def offset_ppm(self) -> float:
        """The error of the board's oscillator, from the mean of the correction that cancels it."""
        if not self.board:
            return 0.0
        corrections_ppm = []
        for index in range(32):
            self.wait((1 + index % 3) / float(self.rate_hz))
            corrections_ppm.append(self.board.correction_ppm())
        offset_ppm = -float(np.mean(corrections_ppm))
        # Only another design's tuning word, read in this one's units, can lie beyond the rails.
        return offset_ppm if abs(offset_ppm) <= 1e6 * self.target.frequency_limit else 0.0

    def take(
        self, name: str, procedure: Callable[[Recorder], None], *, attempts: int = 3, timed: bool = True,
        spoilt: Callable[[Take], bool] = lambda take: False,
    ) -> Take:  # fmt: skip
        """Load a take that an earlier run finished, or record it.

        It is taken again if it is `spoilt`, or if it is `timed` and has a gap of unknown length.
        """
        path = self.folder.capture(name) if self.folder else None
        if path and is_complete(path):
            self.resumed += 1
            take = load_take(path)
            self.count(len(take.intervals_s))
            return take
        settings = self.settings
        for left in reversed(range(attempts)):
            if path and path.exists():
                path.replace(path.with_suffix(".abandoned.txt"))
            with self._writer(name, settings) as writer:
                look_every_s = self.target.gate_s / 2 or math.inf
                recorder = Recorder(
                    self.counter, self.board, writer, look_every_s=look_every_s, count=self.count
                )
                procedure(recorder)
                take = recorder.take(name, settings, simulated=self.simulated)
                if timed and recorder.broken:
                    cause = self.counter.gaps[-1].cause
                    self.notes.append(f"The capture {name} was taken again after a gap ({cause}).")
                elif not (left and spoilt(take)):
                    recorder.finish()
                    return take
        raise BenchError(
            f"The capture {name} was broken by a gap in each of its tries ({self.counter.gaps[-1].cause}). "
            "Check the counter's link and signals; the same command then goes on from here."
        )

    def _writer(self, name: str, settings: dict[str, str]) -> CaptureWriter | nullcontext[None]:
        if not self.folder:
            return nullcontext()
        return CaptureWriter(
            self.folder.capture(name),
            tau0_s=float(1 / self.rate_hz),
            settings=settings,
            simulated=self.simulated,
            intervals=True,
            wrap_s=float(1 / self.target.output_hz),
        )

    def start_counter(self) -> None:
        patience_s = 0.0 if self.board else self.target.locking_s  # someone else's PLL may mute until lock
        start_counter(self.counter, self.bench, float(self.rate_hz), patience_s=patience_s)

    def _start_generator(self) -> None:
        generator, table = self.generator, self.bench.generator
        assert table
        if generator.limits.channels < 2:
            raise BenchError(f"The {generator.model} has one channel. The bench needs a generator with two.")

        def square(channel: int, frequency_hz: Fraction) -> Fraction:
            made = generator.set_square(
                channel, float(frequency_hz), high_v=table.high_v, load_ohm=table.load_ohm
            )
            generator.set_output(channel, True)
            return Fraction(repr(made.frequency_hz))

        if not self._would_slew(table):
            generator.reset(external_reference=table.external_reference)
            self.reference_hz = square(REFERENCE, self.target.reference_hz)
        self.rate_hz = square(START, self.rate_hz * self.reference_hz / self.target.reference_hz)

    def _would_slew(self, table: GeneratorTable) -> bool:
        """Whether the board follows the generator already, and would take long to reach a new phase."""
        rejoin = self.target.core and self.target.core.config.rejoin
        return bool(
            self.board
            and rejoin
            and rejoin.slew
            and not self.board.status() & ASTRAY
            and not (table.external_reference and self.generator.reference_locked() is False)
            and self.generator.frequency(REFERENCE) == float(self.reference_hz)
        )

    def _park(self) -> None:
        """Move the start edges well away from the stop edges. Which way a step goes must be found out."""
        in_bypass = self.board if self.rate_hz <= self.target.output_hz / 2 else None
        if in_bypass:
            in_bypass.set_bypass(True)
        direction = 1
        for _ in range(5):
            short = (_PARKED - self.interval_s() * float(self.rate_hz) + 0.5) % 1 - 0.5
            if abs(short) < _PARKING_SLACK:
                break
            self.counter.stop()
            self.generator.step_phase(START, round(360 * short * direction, 1))
            self.start_counter()
            direction = -direction  # if this step missed, they go the other way
        if in_bypass:
            in_bypass.set_bypass(False)

    def _why_unlocked(self, board: Board) -> str:
        status, rejoin = board.status(), self.target.design.config.rejoin
        if status & ASTRAY:
            return (
                "the board finds no valid reference. Check the cable from channel 1, its level and frequency."
            )
        if status & Status.SATURATED:
            return (
                "saturation: the oscillator cannot be tuned to the reference. Check its frequency and range."
            )
        if rejoin and rejoin.slew:
            return "it may be slewing back to a reference whose phase has moved. Load the bitstream again."
        return f"the phase error is {with_unit(board.phase_error_s(), 's')}. Check the [lock] threshold."
