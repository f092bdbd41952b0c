"""Traffic logs: what they keep, and that a replay repeats a run or says where it differs."""

import json
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from instruments import (
    InstrumentError,
    ReplayError,
    open_counter,
    open_generator,
    record_traffic,
    replay_traffic,
)
from instruments.emulators import COUNTER_EMULATORS, GENERATOR_EMULATORS, Clock, Fault, Pace, serve
from instruments.traffic import _BoundedFile


@pytest.fixture
def log(tmp_path):
    return tmp_path / "lab.jsonl"


def lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


@pytest.mark.parametrize(
    ("model", "on"), [("53230a", "R? "), ("cnt91", "FETC"), ("53132a", "READ?"), ("ticc", " chB")]
)
def test_a_replay_gives_the_readings_and_gaps_of_a_run_in_real_time(ramp, host_clock, log, model, on):
    """The gaps depend on the host's clock, which the replay neither reads nor moves."""

    def run(resource, be_slow):
        with open_counter(model, resource, timeout_s=0.2) as counter:
            counter.start(20)
            first = counter.read(4)
            be_slow(0.17)
            return np.concatenate([first, counter.read(counter.pending() + 14)]), counter.gaps

    options = {"boot_s": 0.05} if model == "ticc" else {}
    emulator = COUNTER_EMULATORS[model](Clock(Pace.REAL_TIME), ramp(20), **options)
    emulator.inject(Fault.SILENCE, on=on, after=2 + 3 * (model == "ticc"))
    with serve(emulator) as server, record_traffic(log):
        readings, gaps = run(server.resource, host_clock.sleep)
    assert gaps and not np.isnan(readings).all()
    assert "timeout" in [line.get("error") for line in lines(log)]
    began_s = host_clock.now_s
    with replay_traffic(log):
        again, gaps_again = run(server.resource, lambda seconds: None)
    assert np.array_equal(again, readings, equal_nan=True) and gaps_again == gaps
    assert host_clock.now_s == began_s


@pytest.fixture
def tuned(log):
    """Logs a generator that is tuned to 1, 2, 3 ... Hz, and gives its address."""

    def record(count, **options):
        with serve(GENERATOR_EMULATORS["33500b"](Clock())) as server, record_traffic(log, **options):
            tune(server.resource, range(1, count + 1))
        return server.resource

    return record


def tune(resource, frequencies_hz):
    with open_generator("33500b", resource) as generator:
        return [generator.set_frequency(1, frequency_hz) for frequency_hz in frequencies_hz]


@pytest.mark.parametrize(
    ("frequencies_hz", "message"),
    [
        ([1, 5], r"sends b'SOUR1:FREQ 5\.0.*, but at line 12 of .*lab.jsonl it sends b'SOUR1:FREQ 2\.0"),
        ([1, 2, 3], r"sends b'SOUR1:FREQ 3\.0.*, but at line 18 .* it closes the port"),
    ],
)
def test_a_driver_that_sends_something_else_is_told_where(log, tuned, frequencies_hz, message):
    resource = tuned(2)
    with replay_traffic(log):
        assert tune(resource, [1]) == [1]  # stopping early is no difference
    with pytest.raises(ReplayError, match=message), replay_traffic(log):
        tune(resource, frequencies_hz)
    with pytest.raises(ReplayError, match=f"has no elsewhere: use {resource}"), replay_traffic(log):
        tune("elsewhere", [])


def test_cleaning_up_does_not_hide_the_first_difference(log):
    def modulate(resource, deviation_deg):
        with open_generator("33500b", resource) as generator:
            generator.set_pm(1, frequency_hz=1, deviation_deg=deviation_deg)

    with serve(GENERATOR_EMULATORS["33500b"](Clock())) as server, record_traffic(log):
        modulate(server.resource, 5)
    with pytest.raises(ReplayError, match=r"^the driver .*DEV 6.* at line 8 .*DEV 5[^:]*:SOUR1:PM:STAT ON"):
        with replay_traffic(log):
            modulate(server.resource, 6)


def test_ctrl_c_and_the_cleaning_up_after_it_are_logged_and_replayed(log, host_clock):
    def run(resource):
        with pytest.raises(KeyboardInterrupt), open_generator("33500b", resource) as generator:
            generator.set_pm(1, frequency_hz=1, deviation_deg=5)
            generator.read_phase(1)

    emulator = GENERATOR_EMULATORS["33500b"](Clock())
    emulator.inject(Fault.SILENCE, on="PHAS?")
    host_clock.interrupt_s = host_clock.now_s + 0.05
    with serve(emulator) as server, record_traffic(log):
        run(server.resource)
    calls = [line.get("error") or line.get("text") for line in lines(log)]
    assert calls.index("interrupt") < calls.index("SOUR1:PM:STAT OFF\n")
    with replay_traffic(log):
        run(server.resource)


def test_a_long_log_keeps_its_start_and_its_end(log, tuned):
    resource = tuned(100, limit_bytes=20_000)
    kept = lines(log)
    [cut] = [line["cut"] for line in kept if "cut" in line]
    assert log.stat().st_size <= 20_000 and (kept[0]["format_version"], kept[-1]["do"]) == (1, "close")
    assert len(kept) - 2 + cut["lines"] == 5 + 6 * 100  # open, clear, *IDN?, its reply and close
    assert float(kept[-2]["text"]) == 100
    with pytest.raises(ReplayError, match=r"was cut at line \d+"), replay_traffic(log):
        tune(resource, range(1, 101))


def test_no_run_of_lines_takes_a_log_over_its_limit_or_goes_uncounted(log):
    @settings(max_examples=25)
    @given(st.lists(st.one_of(st.integers(0, 1500), st.integers(0, 12_000)), max_size=40))
    def check(sizes):
        file, written = _BoundedFile(log, 10_000), []
        for index, size in enumerate(sizes):
            written.append({"index": index, "text": "x" * size})
            file.append(json.dumps(written[-1]).encode() + b"\n")
            assert log.stat().st_size <= 10_000
        file.close()
        kept = lines(log)[1:]
        for at, line in enumerate(kept):
            if "cut" in line:
                lost = written[at : at + line["cut"]["lines"]]
                assert line["cut"]["bytes"] == sum(len(json.dumps(each)) + 1 for each in lost)
                kept = kept[:at] + lost + kept[at + 1 :]
        assert kept == written

    check()


def test_a_log_is_whole_after_the_process_dies(log):
    with serve(GENERATOR_EMULATORS["33500b"](Clock())) as server:
        script = (
            f"import os, instruments\nwith instruments.record_traffic({str(log)!r}):\n"
            f"    instruments.open_generator('33500b', {server.resource!r}, timeout_s=3600).frequency(1)\n"
            "    os._exit(9)"
        )
        assert subprocess.run([sys.executable, "-c", script]).returncode == 9
    with log.open("a") as file:
        file.write('{"time_s":')  # as if it had died in mid-line
    with replay_traffic(log), open_generator("33500b", server.resource) as generator:
        assert generator.frequency(1) == 1000
        with pytest.raises(ReplayError, match="has ended"):
            generator.frequency(1)


def test_a_full_disk_ends_the_log_and_not_the_run(log, tuned, monkeypatch):
    def fail(*arguments):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("shutil.copyfile", fail)
    tuned(30, limit_bytes=10_000)
    assert [path.name for path in log.parent.iterdir()] == [log.name] and len(lines(log)) > 50


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("pllbench traffic", "other", "is not a traffic log"),
        ('"format_version":1', '"format_version":2', "later release"),
        ('"format_version":1', '"format_version":"1"', "line 1 .* is damaged"),
        ('"do":"clear"', '"do":"dance"', "line 3 .* is damaged"),
        ('"do":"clear"', '"do":"clear","clock_s":[NaN]', "line 3 .* is damaged"),
        ('"text":"*IDN?', '"base64":"*IDN?', "line 4 .* is damaged"),
        ('"do":"close"}', "", "line 6 .* is damaged"),
    ],
)
def test_a_damaged_log_is_explained(log, tuned, old, new, cause):
    tuned(0)
    log.write_text(log.read_text().replace(old, new))
    with pytest.raises(InstrumentError, match=cause), replay_traffic(log):
        pass


def test_what_cannot_be_recorded_or_replayed_is_refused(log):
    for attempt, cause in [
        (replay_traffic(log), "cannot read"),
        (record_traffic(log / "below"), "cannot write"),
        (record_traffic(log, limit_bytes=5), "use 10 kB to 1 GB"),
        (record_traffic(log.parent), "is not a traffic log"),
    ]:
        with pytest.raises(InstrumentError, match=cause), attempt:
            pass
