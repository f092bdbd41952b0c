"""Each fault ends in recovery with a marked gap or in a clear error, and never in a wrong number."""

import math
import signal
from dataclasses import replace

import numpy as np
import pytest

from hil.bench import BenchError, Board, Holdover, Transfer, VirtualBench, capture, doctor, emulate, measure
from hil.timing import TimingError, Verdict, read_capture
from instruments import InstrumentError
from instruments.emulators import Fault, Pace
from rtl.host.registers import REGISTERS, Control

FEW = Transfer(range_hz=(10, 100), points_per_decade=1)
COUNT = 120_000  # three blocks


@pytest.fixture
def bench(type2, virtual):
    with VirtualBench(type2, bench=virtual(timeout_s=0.4, patience_s=1)) as bench:
        yield bench


def once(action, *, after):
    """A progress callback that acts once, when this share of the run is done."""
    waiting = [action]

    def progress(done, total):
        if waiting and done >= after * total:
            waiting.pop()()

    return progress


def overflow(bench):
    bench.counter.memory = 60_000
    bench.clock.advance(100)


LINK_FAULTS = {
    "dropped connection": lambda bench: bench.counter.inject(Fault.DROP, on="R? "),
    "timeout in mid-reply": lambda bench: bench.counter.inject(Fault.TRUNCATE, on="R? "),
    "late reply": lambda bench: bench.counter.inject(Fault.LATE, on="R? ", delay_s=0.5),
    "buffer overflow": overflow,
}
FATAL = {
    "lost external reference": (lambda bench: setattr(bench.counter, "reference_present", False), "10 MHz"),
    "no stop signal": (lambda bench: bench.unplugged.add("stop"), "signals on both inputs"),
    "no start signal": (lambda bench: bench.unplugged.add("start"), "signals on both inputs"),
}


def assert_readings_are_true(record):
    """A locked output stays within a system clock, and a little of the lock transient, of where it was."""
    assert np.nanmax(abs(record.time_error_s - np.nanmedian(record.time_error_s))) < 100e-9


@pytest.mark.parametrize("fault", LINK_FAULTS)
def test_a_capture_goes_on_after_a_marked_gap(bench, type2, tmp_path, fault):
    progress = once(lambda: LINK_FAULTS[fault](bench), after=0.1)
    result = capture(tmp_path / "c.txt", COUNT, bench=bench.bench, design=type2, progress=progress)
    record = read_capture(result.path)
    assert (record.samples, record.missing) == (COUNT, result.missing)
    assert result.missing > 0
    assert [text.startswith("gap of about") for _, text in record.marks] == [True]
    assert_readings_are_true(record)


@pytest.mark.parametrize("fault", FATAL)
def test_a_capture_that_cannot_go_on_keeps_its_readings(bench, type2, tmp_path, fault):
    action, message = FATAL[fault]
    with pytest.raises(InstrumentError, match=f"{message}.*readings before that are in"):
        capture(
            tmp_path / "c.txt",
            COUNT,
            bench=bench.bench,
            design=type2,
            progress=once(lambda: action(bench), after=0.1),
        )
    record = read_capture(tmp_path / "c.txt")
    assert record.samples - record.missing == 50_000
    assert_readings_are_true(record)


def test_a_full_disk_leaves_a_file_that_opens(type2, tmp_path):
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    limit = once(lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (1_200_000, before[1])), after=0.1)
    try:
        with pytest.raises(TimingError, match="readings before that are kept"):
            capture(tmp_path / "c.txt", COUNT, design=type2, progress=limit)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    record = read_capture(tmp_path / "c.txt")
    assert 50_000 < record.samples < COUNT
    assert_readings_are_true(record)


@pytest.mark.parametrize("fault", LINK_FAULTS)
def test_an_experiment_takes_a_broken_capture_again(bench, type2, fault):
    result = measure(
        FEW, type2, bench=bench.bench, progress=once(lambda: LINK_FAULTS[fault](bench), after=0.45)
    )
    assert result.verdict is Verdict.PASS
    assert ["taken again after a gap" in note for note in result.notes] == [True]


def test_an_experiment_survives_corrupt_frames_and_a_dropped_generator(bench, type2):
    for after in (3, 20, 41):
        bench.board.inject(Fault.CORRUPT, after=after, bit=20)
    bench.generator.inject(Fault.DROP, on="PM:DEV?")
    assert measure(FEW, type2, bench=bench.bench).verdict is Verdict.PASS


def interrupt():
    raise KeyboardInterrupt


WAYS_OUT = {
    **{name: (action, InstrumentError) for name, (action, _) in FATAL.items()},
    "a dead link": (
        lambda bench: bench.counter.inject(Fault.DROP, on="R? ", count=math.inf),
        InstrumentError,
    ),
    "a link that keeps dropping": (
        lambda bench: [bench.counter.inject(Fault.DROP, on="R? ", after=4 * n) for n in range(1, 20)],
        BenchError,
    ),
    "Ctrl-C": (lambda bench: interrupt(), KeyboardInterrupt),
}


@pytest.mark.parametrize("way", WAYS_OUT)
def test_every_way_out_ends_the_modulation_and_the_bypass(bench, type2, way):
    action, error = WAYS_OUT[way]

    def act():
        assert bench.generator.modulating(1)
        action(bench)

    with pytest.raises(error):
        measure(FEW, type2, bench=bench.bench, progress=once(act, after=0.25))
    assert not bench.generator.modulating(1)
    with Board(bench.bench.board.resource, type2) as board:
        assert board.control() == Control(0)


def test_a_board_that_falls_silent_is_an_error(bench, type2):
    silence = once(lambda: bench.board.inject(Fault.SILENCE, count=math.inf), after=0.4)
    quick = replace(bench.bench, board=bench.bench.board.model_copy(update={"timeout_s": 0.1}))
    with pytest.raises(InstrumentError, match="board does not answer"):
        measure(FEW, type2, bench=quick, progress=silence)
    assert not bench.generator.modulating(1)


def test_the_same_code_measures_in_real_time(type2):
    """Readings must be waited for, and commands land wherever the host's timing puts them."""
    with VirtualBench(type2, pace=Pace.REAL_TIME) as bench:
        result = measure(FEW, type2, bench=bench.bench)
    assert result.verdict is Verdict.PASS, result.reason


def test_readings_that_are_still_on_their_way_stay_out_of_the_next_segment(bench, type2, monkeypatch):
    """A real counter hands its readings over late, so the host cannot count all that a command missed."""
    set_bypass = Board.set_bypass

    def after_unseen_readings(board, on):
        bench.clock.advance(0.02)
        set_bypass(board, on)

    monkeypatch.setattr(Board, "set_bypass", after_unseen_readings)
    monkeypatch.setattr("instruments.Counter.pending", lambda counter: 0)
    result = measure(FEW, type2, bench=bench.bench)
    assert result.verdict is Verdict.PASS, result.reason


@pytest.mark.skipif(not hasattr(signal, "SIGHUP"), reason="needs POSIX signals")
def test_sigterm_in_holdover_switches_the_reference_on_again(synce):
    with VirtualBench(synce) as bench:

        def terminate_in_holdover(done, total):
            if done and not len(bench.generator.next_edges(1, bench.clock.now_ps, 1)):
                assert signal.getsignal(signal.SIGTERM) is not signal.SIG_DFL
                signal.raise_signal(signal.SIGTERM)

        with pytest.raises(SystemExit):
            measure(Holdover(), synce, bench=bench.bench, progress=terminate_in_holdover)
        assert len(bench.generator.next_edges(1, bench.clock.now_ps, 1))


def test_what_a_killed_run_left_on_the_board_is_found_and_cleared(type2):
    with emulate(type2) as bench, Board(bench.bench.board.resource, type2) as board:
        bench.board.registers.write(REGISTERS["control"].addresses[0], Control.BYPASS | Control.FREEZE)
        assert [c.name for c in doctor(bench.bench).checks if c.verdict is Verdict.FAIL] == ["output"]
        assert doctor(bench.bench, type2).verdict is Verdict.PASS
        assert board.control() == Control(0)


def test_an_emulator_beside_a_real_instrument_is_refused(bench, type2, monkeypatch):
    monkeypatch.setattr(type(bench.generator), "_mark", "MY1234")
    with pytest.raises(BenchError, match="the counter is an emulator, but the generator is real"):
        measure(FEW, type2, bench=bench.bench)


def test_a_slow_rate_does_not_keep_the_model_from_answering_in_time(type2, tmp_path):
    with VirtualBench(type2) as bench:
        take, strides_s = bench.counter._offer, []

        def watched(count):
            began_ps = bench.clock.now_ps
            take(count)
            strides_s.append((bench.clock.now_ps - began_ps) / 1e12)

        bench.counter._offer = watched
        result = capture(tmp_path / "c.txt", 300, bench=bench.bench, design=type2, rate_hz=1)
    assert (result.samples, result.missing) == (300, 0)
    assert max(strides_s) * 8000 < 1e6
