import math

import pytest

from hil.bench import make_bench
from hil.bench.dut import dut_on
from hil.fixed import Hardware


def test_the_two_resolutions_come_from_the_hardware_and_neither_stands_for_the_clock(synce, monkeypatch):
    window_s = dut_on(make_bench(), synce).monitor.window_s
    monkeypatch.setattr(Hardware, "input_resolution_s", 5e-9)
    monkeypatch.setattr(Hardware, "output_resolution_s", 12e-9)
    dut = dut_on(make_bench(), synce)
    assert (dut.input_resolution_s, dut.output_resolution_s) == (5e-9, 12e-9)
    assert dut.noise_s == pytest.approx(math.hypot(dut.counter_noise_s, 12e-9 / math.sqrt(12), 1e-9))
    assert dut.monitor.window_s == window_s


@pytest.mark.parametrize("board", ["pllbench", "external"])
def test_a_first_order_loop_lags_a_ramp_by_its_time_constant(preset, virtual, board):
    dut = dut_on(virtual(board=board), preset("first-order"))
    time_s, step, ramp = dut.step_response(0.5)
    assert step[-1] == pytest.approx(1)
    # Sampling changes the gain of 60 a second by about 60 T / 2, which is 0.4 % at 8 kHz.
    assert time_s[-1] - ramp[-1] == pytest.approx(1 / 60, abs=2 * dut.period_s)
