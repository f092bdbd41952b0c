"""Checks a bench, from the addresses to lock."""

from collections.abc import Callable
from dataclasses import dataclass

from hil.bench.access import middle_interval_s, open_counter, open_generator, rate_as_found, start_counter
from hil.bench.benchfile import Bench, make_bench
from hil.bench.errors import BenchError, DeviceTrouble
from hil.bench.rates import usual_rate
from hil.bench.results import Check, holds
from hil.bench.rig import open_rig
from hil.bench.target import Target
from hil.bench.virtual import reachable, stand_in
from hil.common.units import with_unit
from hil.fixed import Design
from hil.timing import Verdict
from instruments import InstrumentError, RegisterLink
from instruments.instrument import SIMULATED
from rtl.host.registers import REGISTERS, Control
from rtl.words import LIMB_BITS

_EDGES = "edges on both inputs"


@dataclass(frozen=True, kw_only=True)
class Checkup:
    checks: tuple[Check, ...]
    unreachable: tuple[Check, ...]
    """The checks of instruments that did not answer as the bench file names them."""
    simulated: bool

    @property
    def verdict(self) -> Verdict:
        """An inconclusive check is one that this bench cannot make, and does not count against it."""
        return Verdict.of_all(c.verdict for c in self.checks if c.verdict is not Verdict.INCONCLUSIVE)


class _Checks(list[Check]):
    def run(self, name: str, check: Callable[[], str]) -> bool:
        try:
            self.append(Check(name, Verdict.PASS, check()))
        except (InstrumentError, BenchError, DeviceTrouble) as error:
            self.append(Check(name, Verdict.FAIL, str(error)))
        return self[-1].verdict is Verdict.PASS

    def refused(self, instrument: str, error: Exception) -> None:
        what = "external reference" if "external reference" in str(error) else "set-up"
        self.append(Check(f"{instrument}'s {what}", Verdict.FAIL, str(error)))

    def skip(self, name: str, why: str) -> None:
        self.append(Check(name, Verdict.INCONCLUSIVE, why))


def doctor(bench: Bench | None = None, design: Design | None = None) -> Checkup:
    """Check the identities, the timebase, the bitstream, the cables and lock, as far as each allows the next.

    With a design the generator is set up for it. Without one, the signals are checked as they are.
    """
    bench, checks = bench or make_bench(), _Checks()
    design = design or (stand_in(bench) if bench.virtual else None)
    target = Target.on(bench, design) if design else None
    if target:
        usual_rate(target, bench)  # a counter that cannot follow this design is refused here
    with reachable(bench, design or stand_in(make_bench()), seed=0) as bench:
        identity = _identities(checks, bench)
        unreachable = tuple(check for check in checks if check.verdict is Verdict.FAIL)
        simulated = any(SIMULATED in check.detail for check in checks)
        if identity is not None and design:
            checks.run("bitstream", lambda: _bitstream(identity, design))
        elif identity is not None:
            checks.skip("bitstream", "Name a design file to check it against.")
        if not unreachable and target:
            _with_signals(checks, bench, target)
        elif not unreachable:
            _as_found(checks, bench)
    return Checkup(checks=tuple(checks), unreachable=unreachable, simulated=simulated)


def _register(bench: Bench, name: str) -> list[int]:
    """A register's limbs, low first. Unlike `Board`, this needs no design."""
    assert bench.board and bench.board.resource
    with RegisterLink(bench.board.resource, timeout_s=bench.board.timeout_s) as link:
        return [link.read(address) for address in REGISTERS[name].addresses]


def _identities(checks: _Checks, bench: Bench) -> int | None:
    """Ask each instrument who it is, and return the board's identity."""
    found: list[int] = []

    def counter() -> str:
        with open_counter(bench) as instrument:
            return instrument.identity

    def generator() -> str:
        assert bench.generator
        with open_generator(bench.generator) as instrument:
            return instrument.identity

    def board() -> str:
        low, high = _register(bench, "identity")
        found.append(high << LIMB_BITS | low)
        return f"It holds the design {found[0]:08x}."

    checks.run("counter", counter)
    if bench.generator:
        checks.run("generator", generator)
    if not bench.external:
        checks.run("board", board)
    return found[0] if found else None


def _bitstream(identity: int, design: Design) -> str:
    if identity != design.config.identity:
        raise BenchError(f"{design.name} is {design.config.identity:08x}. Build it, and load its bitstream.")
    return f"It is {design.name}."


def _not_bypassed(bench: Bench) -> str:
    if _register(bench, "control")[0] & Control.BYPASS:
        raise BenchError("The bypass is on, so the pin shows the reference. Run doctor with the design.")
    return "The pin shows the loop's own output."


def _timebase(checks: _Checks, instrument: str, *, external: bool, locked: bool | None) -> None:
    name = f"{instrument}'s external reference"
    if not external:
        checks.skip(name, "It runs on its own timebase, as the bench file asks.")
    elif locked is None:
        checks.skip(name, "It cannot tell whether it has one. Check the 10 MHz cable by eye.")
    else:
        checks.append(holds(name, locked, "Locked." if locked else "It has none."))


def _counter_started(checks: _Checks, bench: Bench, start: Callable[[], None]) -> bool:
    """Starting a counter reads its settings back and makes sure of its reference."""
    try:
        start()
    except InstrumentError as error:
        checks.refused("counter", error)
        return False
    _timebase(checks, "counter", external=bench.counter.external_reference, locked=True)
    return True


def _reads(interval_s: float) -> str:
    return f"The counter reads {with_unit(interval_s, 's')}."


def _with_signals(checks: _Checks, bench: Bench, target: Target) -> None:
    with open_rig(bench, target, check_identity=False) as rig:
        try:
            rig.start_signals(usual_rate(target, bench))
        except (InstrumentError, BenchError) as error:
            checks.refused("generator", error)
            return
        if bench.generator:
            external, locked = bench.generator.external_reference, rig.generator.reference_locked()
            _timebase(checks, "generator", external=external, locked=locked)

        def cables() -> str:
            rig.check_cables()
            return "The intervals are shorter than the stop signal's period, as they should be."

        def lock() -> str:
            rig.await_lock()
            return f"Locked, with the oscillator {rig.offset_ppm():+.2g} ppm off. {_reads(rig.interval_s())}"

        if (
            _counter_started(checks, bench, rig.start_counter)
            and checks.run(_EDGES, lambda: _reads(rig.interval_s()))
            and checks.run("cables", cables)
            and rig.board
        ):
            checks.run("lock", lock)


def _as_found(checks: _Checks, bench: Bench) -> None:
    if table := bench.generator:
        with open_generator(table) as generator:
            locked = generator.reference_locked()
        _timebase(checks, "generator", external=table.external_reference, locked=locked)
    if not bench.external:
        checks.run("output", lambda: _not_bypassed(bench))
    rate_hz = rate_as_found(bench) or 1.0
    with open_counter(bench) as counter:
        if _counter_started(checks, bench, lambda: start_counter(counter, bench, rate_hz)):
            checks.run(_EDGES, lambda: _reads(middle_interval_s(counter)))
