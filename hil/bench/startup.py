"""Brings a bench session up: the signals, the counter, a check of the cables, and lock."""

from fractions import Fraction

from hil.bench.benchfile import GeneratorTable
from hil.bench.errors import BenchError, DutError
from hil.bench.session import REFERENCE, START, BenchSession
from hil.common.units import with_unit

_PARKED, _PARKING_SLACK = 0.35, 0.1  # the interval to aim for, and how near is enough, in start periods


def start_up(session: BenchSession, rate_hz: Fraction) -> None:
    """Take every step in turn. `doctor` takes them one at a time."""
    bring_to_lock(session, rate_hz)
    if _needs_parking(session, rate_hz):
        _park(session)


def bring_to_lock(session: BenchSession, rate_hz: Fraction) -> None:
    start_signals(session, rate_hz)
    start_counter(session)
    check_cables(session)
    session.link.await_lock()


def set_start_rate(session: BenchSession, rate_hz: Fraction) -> None:
    """Change the rate of the start signal, and so its phase. The reference is not touched."""
    session.timer.counter.stop()
    session.timer.rate_hz = Fraction(repr(session.generator.set_frequency(START, float(rate_hz))))
    start_counter(session)


def go_on_at(session: BenchSession, rate_hz: Fraction) -> None:
    """From a lock at another start rate, leave the bench as `start_up` at this rate would."""
    set_start_rate(session, rate_hz * session.reference_hz / session.dut.reference_hz)
    session.link.keep_to_first_reference()
    if _needs_parking(session, rate_hz):
        # After a change of frequency, a generator may restart both channels at its next phase step.
        session.timer.counter.stop()
        session.generator.step_phase(START, 0)
        start_counter(session)
        session.link.relock()
        _park(session)


def _needs_parking(session: BenchSession, rate_hz: Fraction) -> bool:
    slowest_hz = min(session.dut.reference_hz, session.dut.output_hz)
    return bool(session.bench.generator) and rate_hz > slowest_hz / 2


def start_signals(session: BenchSession, rate_hz: Fraction) -> None:
    session.timer.rate_hz = rate_hz
    if table := session.bench.generator:
        _start_generator(session, table)
    session.link.prepare()


def start_counter(session: BenchSession) -> None:
    session.timer.start(session.bench, patience_s=session.link.muted_s)


def check_cables(session: BenchSession) -> None:
    """With the cables in order, no interval can be longer than the stop signal's period."""
    period_s = float(1 / session.dut.bypass_hz)
    if (interval_s := session.timer.interval_s()) > 1.05 * period_s + 100e-9:
        raise DutError(
            f"Swapped cables: the counter reads {with_unit(interval_s, 's')}, but stop edges are due "
            f"every {with_unit(period_s, 's')}. Channel 1 goes to the reference input, channel 2 to the "
            "counter's input 1, and the output to its input 2."
        )


def _start_generator(session: BenchSession, table: GeneratorTable) -> None:
    generator, timer, nominal_hz = session.generator, session.timer, session.dut.reference_hz
    if generator.limits.channels < 2:
        raise BenchError(f"The {generator.model} has one channel. The bench needs a generator with two.")

    def square(channel: int, frequency_hz: Fraction) -> Fraction:
        made = generator.set_square(
            channel, float(frequency_hz), high_v=table.high_v, load_ohm=table.load_ohm
        )
        generator.set_output(channel, True)
        return Fraction(repr(made.frequency_hz))

    # A reset restarts the reference at another phase, which a slewing DUT may take days to reach.
    keep_reference = (
        session.link.would_slew
        and not (table.external_reference and generator.reference_locked() is False)
        and generator.frequency(REFERENCE) == float(nominal_hz)
    )
    if not keep_reference:
        generator.reset(external_reference=table.external_reference)
        session.reference_hz = square(REFERENCE, nominal_hz)
    timer.rate_hz = square(START, timer.rate_hz * session.reference_hz / nominal_hz)


def _park(session: BenchSession) -> None:
    """Move the start edges well away from the stop edges, so that no stimulus makes the two cross.

    This is needed only where a start period holds a single edge of the reference or of the output.
    """
    timer = session.timer
    # If the output has edges to spare, it is the reference's that must be kept clear.
    session.link.set_bypass(timer.rate_hz <= session.dut.output_hz / 2)
    direction = 1
    for _ in range(5):
        short = (_PARKED - timer.interval_s() * float(timer.rate_hz) + 0.5) % 1 - 0.5
        if abs(short) < _PARKING_SLACK:
            break
        timer.counter.stop()
        session.generator.step_phase(START, round(360 * short * direction, 1))
        start_counter(session)
        direction = -direction  # no manual says which way a step goes, so after a miss try the other sign
    session.link.set_bypass(False)
