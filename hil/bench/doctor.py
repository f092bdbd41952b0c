"""Checks a bench, from the addresses to lock."""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

from hil.bench.benchfile import Bench, BoardTable, make_bench
from hil.bench.board import read_register
from hil.bench.dut import Dut, dut_on
from hil.bench.errors import BenchError
from hil.bench.rates import usual_rate
from hil.bench.results import Check, holds
from hil.bench.session import open_counter, open_generator, open_session, rate_as_found
from hil.bench.startup import check_cables, start_signals
from hil.bench.timer import CLEARANCE_SLOTS, IntervalTimer, check_clearance, may_cross
from hil.bench.virtual.bench import reachable, stand_in
from hil.common.reprs import short_repr
from hil.common.units import with_unit
from hil.fixed import Design
from hil.timing import Verdict
from instruments import Counter, Generator, InstrumentError, NoReferenceError, RegisterLink
from rtl import Control


@short_repr
@dataclass(frozen=True, kw_only=True)
class Checkup:
    """What `doctor` found.

    Attributes
    ----------
    checks
        Each check in the order in which it was made. Those that a failure made pointless are left out.
    unreachable
        The checks of instruments that did not answer as the bench file names them.
    simulated
        Whether an emulator answered.
    """

    checks: tuple[Check, ...]
    unreachable: tuple[Check, ...]
    simulated: bool

    @property
    def verdict(self) -> Verdict:
        """The verdict of the checks that were made. Those that this bench cannot make do not count."""
        return Verdict.of_all(c.verdict for c in self.checks if c.verdict is not Verdict.INCONCLUSIVE)


class _Checks(list[Check]):
    """The checks so far, in the order in which they were made."""

    simulated = False

    def run(self, name: str, check: Callable[[], str]) -> bool:
        """Make a check, which gives its detail if it passes and raises an error if it does not."""
        try:
            self.append(Check(name, Verdict.PASS, check()))
        except (InstrumentError, BenchError) as error:
            self.append(Check(name, Verdict.FAIL, str(error)))
        return self[-1].verdict is Verdict.PASS

    def identify(self, name: str, connect: Callable[[], Counter | Generator]) -> None:
        """Check that an instrument answers as the model named."""
        try:
            with connect() as instrument:
                self.simulated |= instrument.simulated
                self.append(Check(name, Verdict.PASS, instrument.identity))
        except NoReferenceError as error:  # a TICC says so as it starts
            self.refused(name, error)
        except InstrumentError as error:
            self.append(Check(name, Verdict.FAIL, str(error)))

    def refused(self, instrument: str, error: Exception) -> None:
        what = "external reference" if isinstance(error, NoReferenceError) else "set-up"
        self.append(Check(f"{instrument}'s {what}", Verdict.FAIL, str(error)))

    def skip(self, name: str, why: str) -> None:
        self.append(Check(name, Verdict.INCONCLUSIVE, why))

    def timebase(self, instrument: str, wanted: bool, locked: bool | None) -> None:
        name = f"{instrument}'s external reference"
        if not wanted:
            self.skip(name, "It runs on its own timebase, as the bench file asks.")
        elif locked is None:
            self.skip(name, "It cannot tell whether it has one. Check the 10 MHz cable by eye.")
        else:
            self.append(holds(name, locked, "Locked." if locked else "It has none."))


def doctor(bench: Bench | None = None, design: Design | None = None) -> Checkup:
    """Check the identities, the timebase, the bitstream, the cables and lock, as far as each allows the next.

    Parameters
    ----------
    bench
        The instruments; by default, all virtual.
    design
        If it is given, the generator is set up for it. Otherwise the signals are checked as they are.

    Returns
    -------
    Checkup
        The checks that were made. An instrument that does not answer is a failed check, and not an error.

    Raises
    ------
    BenchError
        If the counter cannot follow the design's clocks, or emulators and real instruments are mixed.
    """
    bench, checks = bench or make_bench(), _Checks()
    design = design or (stand_in(bench) if bench.virtual else None)
    if dut := dut_on(bench, design) if design else None:
        usual_rate(dut, bench)  # a counter that cannot follow this design is refused here
    with reachable(bench, design or stand_in(make_bench()), seed=0) as bench:
        checks.identify("counter", lambda: open_counter(bench))
        if table := bench.generator:
            checks.identify("generator", lambda: open_generator(table))
        board = None if bench.external else bench.board
        board_answers = board and checks.run("board", lambda: _describe(board))
        failed = [check for check in checks if check.verdict is Verdict.FAIL]
        unreachable = tuple(check for check in failed if check.name in ("counter", "generator", "board"))
        if board and board_answers and design:
            checks.run("bitstream", lambda: _bitstream(board, design))
        elif board_answers:
            checks.skip("bitstream", "Name a design file to check it against.")
        if not failed and dut:
            _with_signals(checks, bench, dut, check_lock=bool(board_answers))
        elif not failed:
            _as_found(checks, bench, board)
    return Checkup(checks=tuple(checks), unreachable=unreachable, simulated=checks.simulated)


def _registers(board: BoardTable, *names: str) -> list[int]:
    """Unlike `Board`, this needs no design."""
    assert board.resource
    with RegisterLink(board.resource, timeout_s=board.timeout_s) as link:
        return [read_register(link, name) for name in names]


def _describe(board: BoardTable) -> str:
    identity, revision = _registers(board, "identity", "revision")
    return f"It holds the design {identity:08x}, in gateware revision {revision}."


def _bitstream(board: BoardTable, design: Design) -> str:
    if _registers(board, "identity") != [design.config.identity]:
        raise BenchError(f"{design.name} is {design.config.identity:08x}. Build it, and load its bitstream.")
    return f"It is {design.name}."


def _not_bypassed(board: BoardTable) -> str:
    if _registers(board, "control")[0] & Control.BYPASS:
        raise BenchError("The bypass is on, so the pin shows the reference. Run doctor with the design.")
    return "The pin shows the loop's own output."


def _reads(timer: IntervalTimer) -> str:
    return f"The counter reads {with_unit(timer.interval_s(), 's')}."


def _counter_runs(checks: _Checks, bench: Bench, timer: IntervalTimer, patience_s: float = 0.0) -> bool:
    """Start the counter, which reads its settings back and makes sure of its timebase, and take a reading."""
    try:
        timer.start(bench, patience_s=patience_s)
    except InstrumentError as error:
        checks.refused("counter", error)
        return False
    checks.timebase("counter", wanted=bench.counter.external_reference, locked=True)
    return checks.run("edges on both inputs", lambda: _reads(timer))


def _clear(counter: Counter, stop_hz: float | None) -> str:
    check_clearance(counter, stop_hz)
    return f"In {CLEARANCE_SLOTS} slots, no stop edge came just before a start edge."


def _with_signals(checks: _Checks, bench: Bench, dut: Dut, *, check_lock: bool) -> None:
    with open_session(bench, dut, check_identity=False) as session:
        timer, link, table = session.timer, session.link, bench.generator
        try:
            start_signals(session, usual_rate(dut, bench))
        except (InstrumentError, BenchError) as error:
            return checks.refused("generator", error)
        if table:
            checks.timebase("generator", table.external_reference, session.generator.reference_locked())

        def cables() -> str:
            check_cables(session)
            return "The intervals are shorter than the stop signal's period, as they should be."

        def lock() -> str:
            link.await_lock()
            return f"Locked, with the oscillator {link.offset_ppm():+.2g} ppm off. {_reads(timer)}"

        ready = _counter_runs(checks, bench, timer, link.muted_s) and checks.run("cables", cables)
        ready = ready and (not check_lock or checks.run("lock", lock))
        # With a generator, `measure` and `capture` move the start edges clear themselves.
        if ready and not table and may_cross(timer.counter, float(dut.output_hz)):
            checks.run("stop edges clear of start edges", lambda: _clear(timer.counter, float(dut.output_hz)))


def _as_found(checks: _Checks, bench: Bench, board: BoardTable | None) -> None:
    if table := bench.generator:
        with open_generator(table) as generator:
            checks.timebase("generator", wanted=table.external_reference, locked=generator.reference_locked())
    if board:
        checks.run("output", lambda: _not_bypassed(board))
    rate_hz = Fraction(rate_as_found(bench) or 1)
    with open_counter(bench) as counter:
        if _counter_runs(checks, bench, IntervalTimer(counter, rate_hz)) and may_cross(
            counter, float(rate_hz)
        ):
            checks.run("stop edges clear of start edges", lambda: _clear(counter, None))
