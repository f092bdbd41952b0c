"""A bench session: the open instruments, and the acquisitions that are made with them."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field
from fractions import Fraction

from hil.bench.acquisition import Acquisition, Recorder, assemble
from hil.bench.benchfile import Bench, GeneratorTable
from hil.bench.board import Board
from hil.bench.dut import Dut
from hil.bench.dut_link import BoardLink, DutLink
from hil.bench.errors import BenchError
from hil.bench.store import COMPLETE, RunFolder
from hil.bench.timer import IntervalTimer, check_clearance, may_cross
from instruments import Counter, Generator

REFERENCE, START = 1, 2  # the generator's channels


@dataclass(eq=False, repr=False)
class BenchSession:
    """The open instruments. `measure` hands them to an experiment with the signals on and the loop locked.

    Attributes
    ----------
    bench
        The bench file, with the addresses in use.
    dut
        What is expected of the device.
    timer
        The running counter. Wait with it, and convert seconds to slots.
    link
        The DUT's status and bypass, and waits for lock.
    reference_hz
        The reference's frequency as the generator made it, which may be rounded.
    notes
        Sentences for the result's notes, such as that an acquisition was repeated.
    resumed
        How many acquisitions were loaded from an earlier run.
    """

    bench: Bench
    dut: Dut
    timer: IntervalTimer
    link: DutLink
    reference_hz: Fraction
    _generator: Generator | None
    _board: Board | None
    _folder: RunFolder | None
    notes: list[str] = field(default_factory=list)
    resumed: int = 0
    _is_clear: bool = field(default=False, init=False)

    @property
    def generator(self) -> Generator:
        """The generator, whose channel 1 is the reference. Call `Experiment.require_generator` first."""
        assert self._generator, "an experiment that uses the generator calls require_generator as it plans"
        return self._generator

    @property
    def board(self) -> Board:
        """The registers of a pllbench board. Call `Experiment.require_board` first."""
        assert self._board, "an experiment that uses the registers calls require_board as it plans"
        return self._board

    @property
    def settings(self) -> dict[str, str]:
        """What a capture's header says about the bench."""
        settings = {
            "design": self.dut.design.name,
            "counter": self.timer.counter.identity,
            "rate_hz": str(self.timer.rate_hz),
            "reference_hz": str(self.reference_hz),
            "output_hz": str(self.dut.output_hz * self.reference_hz / self.dut.reference_hz),
        }
        if self._generator:
            settings["generator"] = self._generator.identity
        return settings | self.link.settings

    def acquire(
        self, name: str, procedure: Callable[[Recorder], None], *, attempts: int = 3, timed: bool = True,
        invalid: Callable[[Acquisition], object] = lambda acquisition: False, resume: bool = True,
    ) -> Acquisition:  # fmt: skip
        """Make an acquisition and store it, or load it if an interrupted run had already finished it.

        Parameters
        ----------
        name
            Its name, unique in the run and made of letters, digits, `-` and `_`.
        procedure
            Applies the stimulus and records. It may be called again or not at all, so it must not rely on
            what an earlier procedure left on the bench.
        attempts
            How many times to try at most.
        timed
            Whether the verdict needs every slot's time. If so, a gap of unknown length forces another try.
        invalid
            Says whether an acquisition should be tried again. The last try is kept regardless.
        resume
            Whether an earlier run's capture of this name may stand in for it.

        Returns
        -------
        Acquisition
            The readings, segments and facts.

        Raises
        ------
        BenchError
            If the name is unfit for a file, a gap broke the last try, or the bench has no generator and its
            stop edges lie too near its start edges.
        InstrumentError
            If an instrument fails for good.
        """
        counter, folder = self.timer.counter, self._folder
        if resume and folder and folder.holds(name):
            self.resumed += 1
            acquisition = folder.load(name)
            self.timer.on_slots(len(acquisition.intervals_s))
            return acquisition
        if not (self._generator or self._is_clear) and may_cross(counter, float(self.dut.output_hz)):
            check_clearance(counter, float(self.dut.output_hz))  # a generator has moved its edges clear
            self._is_clear = True
        settings = self.settings
        for left in reversed(range(attempts)):
            with folder.writer(name, settings, self.dut, self.timer) if folder else nullcontext() as writer:
                procedure(recorder := Recorder(self.link, writer))
                acquisition = assemble(name, recorder.blocks, settings, recorder.marks, counter.simulated)
                if timed and recorder.broken:
                    cause = counter.gaps[-1].cause
                    self.notes.append(f"The capture {name} was taken again after a gap ({cause}).")
                elif not (left and invalid(acquisition)):
                    if writer:
                        writer.comment(COMPLETE)
                    return acquisition
        raise BenchError(
            f"The capture {name} was broken by a gap in each of its tries ({counter.gaps[-1].cause}). "
            "Check the counter's link and signals; the same command then goes on from here."
        )


def open_counter(bench: Bench) -> Counter:
    return bench.counter_class(bench.counter.resource, timeout_s=bench.counter.timeout_s)


def open_generator(table: GeneratorTable) -> Generator:
    return table.driver(table.resource, timeout_s=table.timeout_s)


def rate_as_found(bench: Bench) -> float | None:
    """The start signal's rate on a bench that is left as it is, if the generator or the file gives it."""
    if not bench.generator:
        return bench.counter.rate_hz
    with open_generator(bench.generator) as generator:
        return generator.frequency(START)


@contextmanager
def open_session(
    bench: Bench, dut: Dut, *, check_identity: bool = True, folder: RunFolder | None = None
) -> Iterator[BenchSession]:
    """Connect. On every way out the modulation goes off, and the board's registers are put back."""
    with ExitStack() as stack:
        if folder and not bench.temporary:
            stack.enter_context(folder.logging_traffic())
        counter, generator, board = stack.enter_context(open_counter(bench)), None, None
        link = DutLink(dut, timer := IntervalTimer(counter))
        if bench.board and bench.board.resource and not bench.external:
            resource, timeout_s = bench.board.resource, bench.board.timeout_s
            board = Board(resource, dut.design, timeout_s=timeout_s, check_identity=check_identity)
            link = BoardLink(dut, timer, stack.enter_context(board))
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
        yield BenchSession(bench, dut, timer, link, dut.reference_hz, generator, board, folder)
