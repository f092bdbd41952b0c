"""Placing polled readings by the host's clock, on a host whose delays the test decides."""

import math
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from instruments import Capabilities, InstrumentError, PolledCounter
from instruments.emulators import Pace

delays = st.one_of(st.just(0.0), st.just(0.0), st.floats(0, 3.5))


class Scripted(PolledCounter):
    """Start edge k comes at k seconds, and reads as 0.3 + k / 10,000."""

    capabilities = Capabilities(max_rate_hz=1, resolution_s=0, gap_free=False, rearm_s=0.1)

    def __init__(self, *, drift=0.0, period_s=1.0):
        with mock.patch("instruments.instrument.Connection"):
            super().__init__("nowhere")
        self.now_s, self.drift, self.period_s = 0.5, drift, period_s
        self.request_delay_s = self.reply_delay_s = 0.0

    def identify(self):
        return "Maker,Scripted,0,1"

    def configure(self, setup):
        pass

    def measure(self, wait_s):
        edge = math.floor((self.now_s + 0.02 + self.request_delay_s) / self.period_s) + 1
        reading_s = 0.3 + edge / 10_000
        self.now_s = edge * self.period_s + reading_s + 0.03 + self.reply_delay_s
        self.request_delay_s = self.reply_delay_s = 0.0
        return reading_s

    def clock(self):
        return mock.patch.object(self.connection, "now_s", lambda: self.now_s * (1 + self.drift))


def offsets(readings):
    found = np.rint((readings - 0.3) * 10_000) - np.arange(len(readings))
    return set(found[~np.isnan(found)])


@given(st.lists(st.tuples(delays, delays, delays, st.booleans()), max_size=30), st.floats(-9e-5, 9e-5))
def test_no_delay_puts_a_reading_in_the_wrong_slot(steps, drift):
    counter = Scripted(drift=drift)
    with counter.clock():
        counter.start(1, patience_s=1e3)
        readings = [counter.read(2)]
        for away_s, counter.request_delay_s, counter.reply_delay_s, asks in steps:
            counter.now_s += away_s
            readings.append(counter.read(counter.pending() + 1 if asks else 1))
        readings.append(counter.read(counter.pending() + 10))
    assert offsets(np.concatenate(readings)) == {2}
    assert not counter.grid_breaks and not np.isnan(readings[-1][-3:]).any()


@given(delays, delays)
def test_a_delayed_first_reading_does_not_shift_the_grid_unnoticed(request_delay_s, reply_delay_s):
    counter = Scripted()
    with counter.clock():
        counter.start(1)
        counter.request_delay_s, counter.reply_delay_s = request_delay_s, reply_delay_s
        assert len(offsets(counter.read(12))) <= 1 + counter.grid_breaks


@pytest.mark.parametrize("drift", [-9e-5, 9e-5])
def test_a_drifting_host_clock_never_slips_a_slot(drift):
    counter = Scripted(drift=drift)
    counter.measure = lambda wait_s: (setattr(counter, "now_s", math.floor(counter.now_s) + 1.35), 0.3)[1]
    with counter.clock():
        counter.start(1)
        assert not np.isnan(counter.read(15_000)).any()  # by then the clocks are over a period apart


def test_pending_counts_the_edges_that_passed_while_the_host_was_away():
    counter = Scripted()
    with counter.clock():
        counter.start(1)
        counter.read(3)
        counter.now_s += 5.2
        assert counter.skip() == 5
        assert counter.read(1) == pytest.approx(0.3010)
        counter.now_s += 10_000  # too long for the host's clock to count edges
        counter.skip()
        assert counter.grid_breaks == 1


@pytest.mark.parametrize("period_s", [0.25, 2.0])
def test_a_start_signal_at_another_rate_is_not_passed_off_as_good(period_s):
    counter = Scripted(period_s=period_s)
    with counter.clock(), pytest.raises(InstrumentError, match="their rate"):
        counter.start(1)
        counter.read(100)


def test_a_real_time_emulator_loses_edges_to_a_slow_host(counter_bench, host_clock):
    counter, _, source = counter_bench("53132a", rate_hz=5, pace=Pace.REAL_TIME)
    first = counter.read(2)
    host_clock.sleep(0.4)
    assert counter.pending() == 2
    readings = np.concatenate([first, counter.read(counter.pending() + 2)])
    assert np.isnan(readings[2:4]).all()
    assert len(source.slips(readings)) == 1 and not counter.grid_breaks
