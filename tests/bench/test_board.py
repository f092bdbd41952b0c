import pytest

from hil.bench import BenchError, Board, Mode, Transfer, doctor, emulate, measure
from hil.bench.session import open_counter
from hil.bench.timer import IntervalTimer
from hil.timing import Verdict
from rtl.host.registers import REGISTERS, REVISION, Control, LockState, Status
from rtl.words import Coefficient


@pytest.fixture
def running(synce):
    """A locked board, a way to let time pass, and its output as the counter reads it."""
    with (
        emulate(synce) as virtual,
        Board(virtual.bench.board.resource, synce) as board,
        open_counter(virtual.bench) as counter,
    ):
        timer = IntervalTimer(counter, 1000)
        timer.start(virtual.bench)

        def interval_after(seconds):
            counter.read(round(1000 * seconds))
            return timer.interval_s()

        yield board, interval_after


def test_a_locked_board_shows_its_oscillators_offset(running, synce):
    board, interval_after = running
    interval_after(5)
    assert board.identity() == synce.config.identity
    assert board.state() is LockState.LOCKED_HO_ACQ
    assert abs(board.phase_error_s()) < 1 / 48e6
    assert board.correction_ppm() == pytest.approx(-2.3, abs=19 / 48)  # one clock of error, times the gain
    assert board.tuning_word() == pytest.approx(synce.config.oscillator.centre * (1 - 2.3e-6), rel=4e-7)
    assert not board.control() & Control.FREEZE


def test_a_phase_offset_moves_the_output_but_not_the_bypass(running):
    board, interval_after = running
    before_s = interval_after(1)
    assert board.set_phase_offset(-1e-6) == board.phase_offset_s() == pytest.approx(-1e-6)
    assert interval_after(10) - before_s == pytest.approx(1e-6, abs=30e-9)
    board.set_bypass(True)
    assert interval_after(0) == pytest.approx(before_s, abs=30e-9)


def test_forced_modes(running):
    board, interval_after = running
    interval_after(5)
    board.set_mode(Mode.HOLDOVER)
    held_s = interval_after(1)
    assert board.state() is LockState.HOLDOVER
    board.set_mode("free-run")
    assert interval_after(2) - held_s == pytest.approx(-2 * 2.3e-6, rel=0.1)
    assert (board.state(), board.correction_ppm()) == (LockState.UNLOCKED, 0)
    board.set_mode(Mode.AUTOMATIC)
    interval_after(5)
    assert board.status() & Status.LOCKED


def test_coefficients_are_read_and_take_effect(running, synce):
    board, interval_after = running
    designed = synce.config.filter.coefficients
    assert board.coefficients() == designed
    backwards = Coefficient(-designed["direct"].mantissa, designed["direct"].shift)
    board.set_coefficients({"direct": backwards})
    assert board.coefficients() == designed | {"direct": backwards}
    interval_after(9)  # at the frequency limit, the error takes up to 8 s to reach the release of 100 µs
    assert not board.status() & Status.LOCKED


def test_what_the_design_lacks_is_refused(type2, too_wide):
    with emulate(type2) as virtual:
        with pytest.raises(BenchError, match=r"holds the design .* load its bitstream"):
            Board(virtual.bench.board.resource, too_wide)
        with Board(virtual.bench.board.resource, type2) as board:
            for request, message in (
                (lambda: board.set_mode(Mode.HOLDOVER), r"\[holdover\]"),
                (lambda: board.set_mode("off"), "one of automatic"),
                (lambda: board.prefer(2), "count = 2"),
                (lambda: board.set_phase_offset(1.0), "up to"),
                (lambda: board.set_phase_offset(float("nan")), "up to"),
                (lambda: board.set_coefficients({"link3": Coefficient(1, 0)}), "no coefficient"),
            ):
                with pytest.raises(BenchError, match=message):
                    request()


@pytest.mark.parametrize("revision", [0, REVISION])
def test_the_revision_is_shown_and_a_board_without_one_works_alike(type2, monkeypatch, revision):
    """The first release's gateware has nothing at that address, and so reads 0 there."""
    with emulate(type2) as virtual:
        if not revision:
            registers, address = virtual.board.registers, REGISTERS["revision"].address
            read = registers.read
            monkeypatch.setattr(registers, "read", lambda at: 0 if at == address else read(at))
        with Board(virtual.bench.board.resource, type2) as board:
            assert (board.revision(), board.identity()) == (revision, type2.config.identity)
        checkup = doctor(virtual.bench, type2)
        result = measure(Transfer(range_hz=(10, 10)), type2, bench=virtual.bench)
    assert checkup.verdict is result.verdict is Verdict.PASS
    assert f"gateware revision {revision}." in next(c.detail for c in checkup.checks if c.name == "board")
