"""Every counter driver against its emulator, on a healthy bench."""

import os
import re
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from instruments import COUNTERS, InstrumentError, NoReferenceError, open_counter
from instruments.emulators import COUNTER_EMULATORS, Clock, CounterQuirks, Pace, Transport, serve
from instruments.emulators.scpi import ScpiError
from tests.instruments.signals import NearlyAligned

FAMILIES = ["53230a", "53132a", "sr620", "cnt91", "ticc"]
WAYS = [(model, way) for model in FAMILIES for way in COUNTER_EMULATORS[model].transports]


@pytest.mark.parametrize(("model", "transport"), WAYS + [(m, None) for m in COUNTERS if m not in FAMILIES])
def test_each_slot_holds_its_own_edge(counter_bench, model, transport):
    counter, _, source = counter_bench(model, transport=transport)
    readings = np.concatenate([counter.read(count) for count in (1, 0, 7, 52)])
    assert counter.simulated
    assert not np.isnan(readings).any()
    assert len(source.slips(readings)) == 1
    assert (counter.position, counter.gaps, counter.grid_breaks) == (60, [], 0)


@pytest.mark.parametrize("model", [*FAMILIES, "53220a", "53131a", "cnt90"])
def test_the_noise_is_the_declared_resolution(counter_bench, model):
    counter, _, source = counter_bench(model)
    noise_s = np.std(counter.read(400) - np.arange(400) * source.slope_ps * 1e-12)
    # Four sigma of an estimate from 400 readings is 14 %; the TICC declares the top of 60 to 70 ps.
    assert noise_s == pytest.approx(
        65e-12 if model == "ticc" else counter.capabilities.resolution_s, rel=0.14, abs=0
    )


@pytest.mark.parametrize("model", FAMILIES)
def test_time_passes_only_with_the_readings_and_a_seed_fixes_them(counter_bench, model):
    runs = []
    for seed, counts in ((1, [30]), (1, [3, 1, 26]), (2, [30])):
        counter, emulator, source = counter_bench(model, seed=seed)
        runs.append(np.concatenate([counter.read(count) for count in counts]))
        assert counter.pending() == 0
        assert emulator.clock.now_ps // source.period_ps == source.edges_of(runs[-1])[-1]
    assert np.array_equal(runs[0], runs[1])
    assert not np.array_equal(runs[0], runs[2])


@pytest.mark.parametrize("model", ["53230a", "cnt91", "ticc"])
def test_pending_and_skip_count_what_was_measured_meanwhile(counter_bench, model):
    counter, emulator, source = counter_bench(model, quirks=CounterQuirks(counts_points=False))
    count = 50 if model == "ticc" else 25_000
    before = source.edges_of(counter.read(5))[-1]
    emulator.clock.advance((count + 0.5) * source.period_ps / 1e12)
    assert counter.pending() == count
    assert source.edges_of(counter.read(1)) == before + 1
    assert counter.skip() == count - 1
    assert source.edges_of(counter.read(1)) == before + count + 1
    assert counter.position == count + 6


@pytest.mark.parametrize(("model", "rate_hz"), [("53230a", 2000), ("cnt91", 2000), ("ticc", 100)])
def test_a_streaming_counter_waits_for_real_time(counter_bench, model, rate_hz):
    boot = {"boot_s": 0.05} if model == "ticc" else {}
    counter, _, source = counter_bench(model, rate_hz=rate_hz, pace=Pace.REAL_TIME, **boot)
    readings = np.concatenate([counter.read(rate_hz // 10), counter.read(counter.pending() + 5)])
    assert not np.isnan(readings).any()
    assert len(source.slips(readings)) == 1


@pytest.mark.parametrize("model", FAMILIES)
def test_an_eager_clock_keeps_the_grid(counter_bench, host_clock, model):
    counter, _, source = counter_bench(model, pace=Pace.EAGER)
    before = counter.read(100)
    host_clock.sleep(0.25)
    assert len(source.slips(np.concatenate([before, counter.read(100)]))) == 1
    assert not counter.gaps


@pytest.mark.parametrize("model", FAMILIES)
def test_undocumented_behaviour_makes_no_difference(counter_bench, model):
    quirks = CounterQuirks(
        rearm_s=1e-6, negative_range_s=1e-9, says_keysight=True, counts_points=False, old_arming=False,
        digits=11, offset_alters_data=False, wraps_past_end=False,
    )  # fmt: skip
    counter, _, source = counter_bench(model, quirks=quirks)
    readings = counter.read(20)
    assert len(source.slips(readings)) == 1 and not np.isnan(readings).any()


@pytest.mark.parametrize("model", FAMILIES)
def test_the_fastest_declared_rate_loses_nothing(counter_bench, model):
    counter, _, source = counter_bench(model, rate_hz=COUNTERS[model].capabilities.max_rate_hz)
    assert len(source.slips(counter.read(50))) == 1 and not counter.gaps


@pytest.mark.parametrize("model", ["53230a", "sr620", "cnt91"])
def test_a_stop_edge_in_the_dead_time_costs_a_marked_slot(counter_bench, model):
    counter, _, source = counter_bench(model)
    source.base_ps = source.period_ps * 49 // 50
    readings = counter.read(40)
    assert np.isnan(readings[1::2]).all() and not np.isnan(readings[::2]).any()
    assert len(source.slips(readings)) == 1
    assert bool(counter.grid_breaks) != (counter.model in ("CNT-91", "TICC"))  # only a stamp proves it


@pytest.mark.parametrize(
    "options", [{"firmware": 2017}, {"firmware": 2025}, {"firmware": 20251101}, {"wrap": 2}]
)
def test_ticc_firmwares_and_wrapped_stamps(counter_bench, options):
    counter, _, source = counter_bench("ticc", rate_hz=1, **options)
    assert len(source.slips(counter.read(250))) == 1 and not counter.gaps
    assert (counter.setup.level_v, counter.setup.impedance_ohm) == (1.7, 1e6)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"interval_mode": True}, "time-stamp mode"),
        ({"wrap": 1}, "set the wrap to 0"),
        ({"in_menu": True, "firmware": 20251101}, "is waiting in its menu"),
        ({"in_menu": True}, "has started, but .* its menu"),
    ],
)
def test_a_ticc_that_is_set_up_wrongly_is_refused(counter_bench, monkeypatch, options, cause):
    monkeypatch.setattr("instruments.counters.ticc._BOOT_S", 0.2)
    with pytest.raises(InstrumentError, match=cause):
        counter_bench("ticc", timeout_s=0.2, **options)


def test_a_long_run_takes_constant_memory(counter_bench):
    counter, _, source = counter_bench("53230a")
    source.slope_ps = 0
    tracemalloc.start()
    try:
        held = []
        for _ in range(30):
            counter.read(20_000)
            held.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert min(held[-5:]) - max(held[:5]) < 8 * 20_000  # less than one block, after 25 more


@pytest.mark.parametrize("model", ["sr620", "ticc"])
def test_serial_emulators_fall_back_to_sockets(counter_bench, monkeypatch, model):
    monkeypatch.delattr(os, "openpty", raising=False)
    counter, _, source = counter_bench(model)
    assert counter.connection.resource.endswith("::SOCKET")
    assert len(source.slips(counter.read(5))) == 1


def test_a_run_can_be_stopped_and_started_again(counter_bench):
    counter, _, source = counter_bench("53230a")
    counter.read(10)
    counter.stop()
    with pytest.raises(InstrumentError, match="not running"):
        counter.read(1)
    counter.start(8000, level_v=-0.4321, impedance_ohm=1e6, external_reference=False)
    assert source.edges_of(counter.read(1)) == 11 and counter.position == 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"rate_hz": 8000}, "up to 20 Hz"),
        ({"rate_hz": float("nan")}, "up to 20 Hz"),
        ({"rate_hz": 1, "impedance_ohm": 75}, "use 50 or 1e6"),
        ({"rate_hz": 1, "level_v": 6}, "use -5 to 5 V"),
    ],
)
def test_what_a_counter_cannot_do_is_refused(counter_bench, options, cause):
    with pytest.raises(InstrumentError, match=cause):
        counter_bench("53132a")[0].start(**options)


def test_a_setting_that_does_not_stick_is_caught(counter_bench):
    counter, emulator, _ = counter_bench("53230a")
    emulator.command("INPut#:LEVel", lambda call: None)
    with pytest.raises(InstrumentError, match="set INP1:LEV to 0 when asked for 1"):
        counter.start(8000)


def test_a_start_signal_at_another_rate_is_refused(counter_bench):
    for model, rate_hz in (("cnt91", 5000), ("ticc", 6)):
        counter = counter_bench(model)[0]
        counter.start(rate_hz, patience_s=1)
        with pytest.raises(InstrumentError, match=f"{rate_hz} Hz"):
            counter.read(10)


def test_the_wrong_model_is_refused(counter_bench):
    resource = counter_bench("53132a")[0].connection.resource
    with pytest.raises(InstrumentError, match=r"53132A.*which is no CNT91"):
        open_counter("cnt91", resource)


def test_the_manuals_own_counter_works(tmp_path, ramp):
    manual = (Path(__file__).parents[2] / "docs" / "instruments.md").read_text(encoding="utf-8")
    [code] = [block for block in re.findall(r"```python\n(.*?)```", manual, re.S) if "PolledCounter" in block]
    (tmp_path / "my_counter.py").write_text(code)
    source = ramp(10)
    with serve(COUNTER_EMULATORS["53132a"](Clock(), source), transport=Transport.SOCKET) as server:
        with open_counter("my_counter.py:MyCounter", server.resource, folder=tmp_path) as counter:
            counter.start(10)
            assert source.edges_of(counter.read(5)).tolist() == [1, 2, 3, 4, 5]


@pytest.mark.parametrize(
    ("code", "model", "cause"),
    [
        ("", "53999z", "unknown counter model.*53230a"),
        ("", "absent.py:Mine", "cannot load.*FileNotFoundError"),
        ("def (", "mine.py:Mine", "cannot load.*SyntaxError"),
        ("Mine = 3", "mine.py:Mine", "derive it from"),
        (
            "import instruments\nclass Mine(instruments.PolledCounter): ...",
            "mine.py:Mine",
            "measure and capab",
        ),
    ],
)
def test_a_bad_counter_class_is_explained(tmp_path, code, model, cause):
    (tmp_path / "mine.py").write_text(code)
    with pytest.raises(InstrumentError, match=cause):
        open_counter(model, "unused", folder=tmp_path)


@pytest.mark.parametrize("found", ["2", "INF"])
def test_the_53230a_gets_its_own_timeout_back(counter_bench, talk, found):
    counter, emulator, _ = counter_bench("53230a")
    counter.close()
    before = talk(emulator)(f"SYST:TIM {found}", "SYST:TIM?")
    with open_counter("53230a", counter.connection.resource) as again:
        for _ in range(2):
            again.start(8000)
        assert float(talk(emulator)("SYST:TIM?")) == 0.01
    assert talk(emulator)("SYST:TIM?") == before


@pytest.mark.parametrize(("stated_hz", "refused"), [(8000, False), (1, True), (16_000, True)])
def test_the_hosts_clock_shows_a_53230a_another_start_rate(counter_bench, monkeypatch, stated_hz, refused):
    """Its readings carry no time, so a wrong rate would otherwise become a wrong tau."""
    counter, emulator, source = counter_bench("53230a")
    source.base_ps, source.slope_ps = 1_000_000, 0
    monkeypatch.setattr(type(counter), "virtual_time", False)
    monkeypatch.setattr(counter.connection, "now_s", lambda: emulator.clock.now_ps / 1e12)
    counter.start(stated_hz)
    emulator.clock.advance(5)
    if refused:
        with pytest.raises(InstrumentError, match=r"about (8000|7999)"):
            counter.pending()
    else:
        assert counter.pending() == pytest.approx(40_000, abs=2)


@pytest.fixture
def started(stack):
    def start(model, source, rate_hz=1, **options):
        emulator = COUNTER_EMULATORS[model](Clock(), source, **options)
        server = stack.enter_context(serve(emulator, transport=Transport.SOCKET))
        counter = stack.enter_context(open_counter(model, server.resource))
        counter.start(rate_hz)
        return counter

    return start


@pytest.mark.parametrize("firmware", [2020, 20251101])
@pytest.mark.parametrize("offset_s", [0, -1e-6, 0.5, -0.4])
def test_a_ticc_reads_every_pulse_wherever_its_stop_edge_lies(started, firmware, offset_s):
    source = NearlyAligned(offset_s=offset_s)
    readings = started("ticc", source, firmware=firmware).read(100)
    # Half a period away, either neighbour will do, but it must be the same one throughout.
    errors_s = [readings - source.late_ps[first : first + 100] * 1e-12 for first in range(8)]
    assert min(np.abs(error_s - np.rint(error_s[0])).max() for error_s in errors_s) < 5 * 65e-12


@pytest.mark.parametrize("offset_s", [0, 0.3, -0.3])
def test_a_ticc_does_not_take_a_neighbours_stop_edge_for_a_missing_one(started, offset_s):
    source = NearlyAligned(offset_s=offset_s)
    source.stops_ps = np.delete(source.stops_ps, [10, 20, 21])
    readings = started("ticc", source).read(30)
    assert np.diff(np.flatnonzero(np.isnan(readings))).tolist() == [10, 1]
    assert np.nanmax(np.abs(readings - offset_s)) < 50e-9


def test_a_ticc_follows_a_stop_signal_that_drifts_through_whole_periods(started):
    source = NearlyAligned(jitter_s=0)
    source.stops_ps = np.arange(5000) * 10**10 * 99  # 1 % fast
    readings = started("ticc", source).read(250)
    assert np.abs(readings).max() < 2 / 3
    assert np.diff(np.unwrap(readings, period=0.99)) == pytest.approx(-0.01, abs=1e-9)


def test_a_ticc_takes_the_nearest_edge_of_a_faster_stop_signal(started):
    source = NearlyAligned()
    source.stops_ps = np.arange(5000) * 10**11 - 10**9
    assert started("ticc", source).read(20) == pytest.approx(-1e-3, abs=1e-9)


@pytest.mark.parametrize("model", ["53230a", "53132a"])
def test_only_the_counters_own_code_blames_the_reference(counter_bench, model):
    counter, emulator, _ = counter_bench(model)
    emulator.reference_present = False
    with pytest.raises(NoReferenceError, match=r"\+2009"):
        counter.start(10)
    emulator.reference_present = True

    def refuse(call):
        raise ScpiError(-113)

    emulator.command("ROSCillator:EXTernal:CHECk", refuse)
    with pytest.raises(InstrumentError, match="reports -113") as raised:
        counter.start(10)
    assert not isinstance(raised.value, NoReferenceError)


@pytest.mark.parametrize("model", ["53132a", "sr620", "53230a"])
def test_a_query_that_another_program_left_waiting_does_not_block_the_next(ramp, model):
    (source := ramp(10)).stop_present = False
    with serve(COUNTER_EMULATORS[model](Clock(), source), transport=Transport.PROLOGIX) as server:
        with open_counter(model, server.resource) as careless:
            careless.connection.write("SIZE 1;MEAS?0" if model == "sr620" else "MEAS:TINT?")
        with open_counter(model, server.resource, timeout_s=0.2) as counter:
            assert not counter.connection.spoiled  # so the first *IDN? was answered
            source.stop_present = True
            counter.start(10)
            assert len(source.slips(counter.read(3))) == 1


@pytest.mark.parametrize("before", ["INIT", "STAT:QUES:EVEN?"])
def test_a_pause_of_the_host_is_not_taken_for_a_fault_of_the_53230a(counter_bench, host_clock, before):
    counter, _, source = counter_bench("53230a", rate_hz=100, pace=Pace.REAL_TIME, timeout_s=0.5)
    port, pauses_s = counter.connection._port, [1.5]
    write = port.write

    def write_after_a_pause(data):
        if data.startswith(before.encode()) and pauses_s and (before == "INIT" or counter._running):
            host_clock.sleep(pauses_s.pop())
        write(data)

    port.write = write_after_a_pause
    counter.start(100)
    readings = np.concatenate([counter.read(5), counter.read(counter.pending() + 5)])
    assert not pauses_s and not counter.gaps and len(source.slips(readings)) == 1
