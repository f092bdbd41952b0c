"""Each fault ends in a marked gap or a clear error, and never in a wrong number."""

import itertools
import math
from types import SimpleNamespace

import numpy as np
import pytest

from instruments import InstrumentError, NoReferenceError
from instruments.emulators import Fault, Pace, Transport

QUICK = {"timeout_s": 0.3, "patience_s": 0}
READINGS = {
    "53230a": "R? ",
    "53132a": "READ?",
    "sr620": "MEAS?",
    "cnt91": "FETC",
    "cnt90": "READ?",
    "ticc": " chA",
}
ASKED = ["53230a", "53132a", "sr620", "cnt91"]
CASES = [(model, fault) for model in ASKED for fault in (Fault.DROP, Fault.STALL, Fault.LATE, Fault.CORRUPT)]


def assert_gaps_are_marked(counter, source, readings):
    """Every number is a true reading, in order; every NaN is in a gap; and only a break moves the grid."""
    edges = source.edges_of(readings)
    assert (np.diff(edges[~np.isnan(edges)]) > 0).all()
    marked = {slot for gap in counter.gaps for slot in range(gap.slot, gap.slot + gap.length)}
    assert set(np.flatnonzero(np.isnan(readings))) == {slot for slot in marked if slot < len(readings)}
    assert len(source.slips(readings)) <= 1 + counter.grid_breaks


@pytest.mark.parametrize(("model", "fault"), [*CASES, ("53230a", Fault.TRUNCATE), ("53230a", Fault.SILENCE)])
def test_a_damaged_reply_leaves_a_marked_gap(counter_bench, model, fault):
    counter, emulator, source = counter_bench(model, timeout_s=0.3, rate_hz=20 if model == "53132a" else None)
    before = counter.read(10)
    emulator.inject(fault, on=READINGS[model], delay_s=0.7)
    readings = np.concatenate([before, counter.read(10), counter.read(10)])
    assert_gaps_are_marked(counter, source, readings)
    assert np.isnan(readings[10]) and not np.isnan(readings[-5:]).any()
    assert {gap.cause for gap in counter.gaps} == {"lost link"}


@pytest.mark.parametrize("transport", [Transport.SERIAL, Transport.SOCKET])
@pytest.mark.parametrize(
    ("fault", "bit", "on"),
    [
        (Fault.SILENCE, 0, " chA"),
        (Fault.SILENCE, 0, " chB"),
        (Fault.TRUNCATE, 0, " chA"),
        (Fault.CORRUPT, 6, " chB"),  # not a digit any more
        (Fault.CORRUPT, 2, " chA"),  # four seconds out, and still on the grid
        (Fault.CORRUPT, 0, " chA"),
        (Fault.CORRUPT, 2, " chB"),
    ],
)
def test_a_damaged_ticc_line_leaves_an_exact_gap(counter_bench, transport, fault, bit, on):
    counter, emulator, source = counter_bench("ticc", transport=transport)
    emulator.inject(fault, on=on, after=12, bit=bit)
    readings = counter.read(40)
    assert_gaps_are_marked(counter, source, readings)
    assert np.isnan(readings).sum() == 1 and not counter.grid_breaks


@pytest.mark.parametrize("fault", [Fault.DROP, Fault.STALL])
def test_a_ticc_is_opened_again_after_a_lost_link(counter_bench, fault):
    counter, emulator, source = counter_bench("ticc", transport=Transport.SOCKET, timeout_s=0.3)
    emulator.inject(fault, on=" chA", after=12)
    readings = counter.read(40)
    assert_gaps_are_marked(counter, source, readings)
    assert [gap.cause for gap in counter.gaps] == ["lost link"] and not np.isnan(readings[-20:]).any()


def test_in_real_time_the_host_clock_sizes_the_gap(counter_bench):
    counter, emulator, source = counter_bench("53230a", rate_hz=100, pace=Pace.REAL_TIME, timeout_s=0.5)
    before = counter.read(5)
    emulator.inject(Fault.SILENCE, on="R? ")
    readings = np.concatenate(
        [before, counter.read(counter.pending() + 5), counter.read(counter.pending() + 5)]
    )
    assert_gaps_are_marked(counter, source, readings)
    assert np.isnan(readings).sum() >= 50  # the timeout alone took so many slots


@pytest.mark.parametrize("model", [*ASKED, "ticc"])
def test_a_link_that_stays_down_is_an_error_and_keeps_what_was_read(counter_bench, model):
    counter, emulator, source = counter_bench(model, **QUICK)
    counter.read(4)
    emulator.inject(Fault.SILENCE, after=0 if model in ("53230a", "cnt91") else 6, count=math.inf)
    with pytest.raises(InstrumentError, match=r"no reading for \d+ s"):
        counter.read(100)
    kept = counter.unread()
    assert len(kept) == {"53132a": 6, "sr620": 6, "ticc": 3}.get(model, 0)
    assert len(source.slips(kept)) <= 1
    with pytest.raises(InstrumentError, match="not running"):
        counter.read(1)


def test_an_interrupted_read_leaves_a_gap_and_the_run_goes_on(counter_bench, monkeypatch):
    counter, _, source = counter_bench("53230a")
    before = counter.read(10)

    def interrupt(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("instruments.visa._VisaPort.read", interrupt)
        counter.read(10)
    assert_gaps_are_marked(counter, source, np.concatenate([before, counter.read(10)]))
    assert counter.grid_breaks == 1


@pytest.mark.parametrize(
    ("model", "cause"), [("53230a", "buffer overflow"), ("cnt91", "skipped start edges")]
)
def test_a_silent_overflow_is_marked(counter_bench, model, cause):
    counter, emulator, source = counter_bench(model)
    emulator.memory = 1000
    before = counter.read(10)
    emulator.clock.advance(1500.5 / 8000)
    readings = np.concatenate([before, counter.read(1000), counter.read(1000)])
    assert_gaps_are_marked(counter, source, readings)
    [gap] = counter.gaps
    assert (gap.slot, gap.cause, gap.exact) == (10, cause, model == "cnt91")
    assert model != "cnt91" or gap.length == 500


def test_a_storage_fault_discards_what_the_counter_held(counter_bench):
    counter, emulator, source = counter_bench("cnt91")
    before = counter.read(10)
    emulator.clock.advance(0.01)
    emulator.storage_fault()
    readings = np.concatenate([before, counter.read(20)])
    assert_gaps_are_marked(counter, source, readings)
    assert [gap.cause for gap in counter.gaps] == ["storage fault"] and source.edges_of(readings)[11] > 90


@pytest.mark.parametrize(
    ("model", "options"), [(model, {}) for model in READINGS] + [("ticc", {"firmware": 2025})]
)
def test_a_lost_reference_is_an_error_and_gives_no_reading(counter_bench, model, options):
    counter, emulator, _ = counter_bench(model, **options)
    counter.read(5)
    emulator.reference_present = False
    with pytest.raises(InstrumentError, match=r"10 MHz"):
        counter.read(5)
    assert not len(counter.unread())
    with pytest.raises(NoReferenceError, match="no external reference"):
        counter.close()
        with type(counter)(counter.connection.resource) as again:
            again.start(10)


@pytest.mark.parametrize("model", ["53230a", "53132a"])
def test_a_brief_loss_of_reference_is_noticed(counter_bench, model):
    counter, emulator, _ = counter_bench(model)
    counter.read(5)
    with emulator.clock.lock:
        emulator.reference_present = False
        emulator.observe()
        emulator.reference_present = True
    with pytest.raises(InstrumentError, match="no external reference"):
        counter.read(5)


@pytest.mark.parametrize(
    ("model", "missing"),
    [(model, "stop") for model in READINGS] + [(m, "start") for m in ("53230a", "cnt91", "ticc")],
)
def test_a_signal_that_stays_away_is_an_error(counter_bench, model, missing):
    counter, _, source = counter_bench(model, **QUICK)
    counter.read(5)
    setattr(source, f"{missing}_present", False)
    with pytest.raises(InstrumentError, match=r"no reading for .* signal"):
        counter.read(100_000)
    assert np.isnan(counter.unread()).all()


@pytest.mark.parametrize("model", READINGS)
def test_a_few_missing_stop_edges_leave_an_exact_gap(counter_bench, model):
    counter, _, source = counter_bench(model)
    source.missing_stops = range(12, 16)
    readings = counter.read(30)
    assert_gaps_are_marked(counter, source, readings)
    assert not counter.grid_breaks
    assert 4 <= np.isnan(readings).sum() <= 5  # a start/stop counter is still busy at the fifth start edge


def test_timed_out_readings_are_nan_for_as_long_as_they_took(counter_bench):
    counter, _, source = counter_bench("53230a")
    source.missing_stops = range(100, 1100)
    readings = counter.read(1500)
    assert_gaps_are_marked(counter, source, readings)
    assert len(source.slips(readings)) == 1 and counter.grid_breaks == 1  # right, but not provably so


def test_a_blocked_53132a_is_freed_when_the_signal_returns(counter_bench):
    counter, emulator, source = counter_bench("53132a", timeout_s=0.3, rate_hz=20)
    before = counter.read(5)
    source.stop_present = False
    cleared = emulator.device_clear
    emulator.device_clear = lambda: (cleared(), setattr(source, "stop_present", True))
    readings = np.concatenate([before, counter.read(10)])
    assert_gaps_are_marked(counter, source, readings)
    assert np.isnan(readings).sum() == 1


def test_a_busy_host_is_not_taken_for_a_lost_link(counter_bench, monkeypatch):
    counter, _, _ = counter_bench("53230a")
    counter.connection.write("*IDN?")
    pauses = itertools.count(step=0.1)  # between any two looks at the clock
    monkeypatch.setattr("instruments.visa.time", SimpleNamespace(monotonic=lambda: next(pauses)))
    assert counter.connection.read_line(wait_s=0.002) == counter.identity
