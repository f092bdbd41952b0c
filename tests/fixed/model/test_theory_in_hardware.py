"""The papers' results, on the fixed-point loop."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from hil.fixed import Model, Stimulus, make_design, simulate
from hil.theory import MarkovLoop
from hil.timing import Record
from rtl import REGISTERS, Status

CLOCK_S, PERIOD_S = 1 / 48e6, 1 / 8000
UNTRIMMED = {"compensate": False}


def steady_error_s(design, **stimulus):
    history = simulate(design, seconds=20, reference=Stimulus(**stimulus), history_points=10**6).history
    return history.phase_error_s[-16_000:].mean()


def test_type1_keeps_an_error_under_an_offset(preset):
    for name in ("first-order", "lag", "lag-lead", "all-pole"):
        design = preset(name, loop=UNTRIMMED)
        expected_s = design.continuous.steady_error_rad(offset_hz=8000 * 100.3e-6) / (math.tau * 8000)
        # Each of the two 16-bit mantissas in the DC gain is within 1.6e-5.
        assert steady_error_s(design, offset_ppm=100.3) == pytest.approx(expected_s, rel=5e-5)


def test_type2_keeps_an_error_under_a_ramp_only(preset):
    design = preset("type2-pole", loop=UNTRIMMED)
    assert steady_error_s(design, offset_ppm=100.3) == pytest.approx(0, abs=CLOCK_S / 100)
    # By the end the reference is 2000 ppm fast, which speeds up the updates and steepens the ramp in time.
    expected_s = 100e-6 / (math.tau * 3) ** 2
    assert steady_error_s(design, drift_ppm_per_s=100) == pytest.approx(expected_s, rel=3 * 2000e-6)


def test_type3_keeps_neither(preset):
    for stimulus in ({"offset_ppm": 100.3}, {"drift_ppm_per_s": 100}):
        assert steady_error_s(preset("type3"), **stimulus) == pytest.approx(0, abs=CLOCK_S / 100)


@pytest.mark.parametrize("order", [2, 4, 7])
@pytest.mark.parametrize("share", [0.995, 1.005])
def test_an_all_pole_loop_oscillates_just_above_its_threshold(preset, order, share):
    design = preset("all-pole", loop={"order": order})
    feed, model = design.config.filter.stages[-1].feed, Model(design.hardware)
    gain = share * 10 ** (design.realised.figures().gain_margin_db / 20)
    register = REGISTERS[f"feed{order - 1}"].address
    model.write(register, round(feed.mantissa * gain / 8))
    model.write(register + 1, feed.shift - 3)
    model.write(REGISTERS["apply"].address, 1)
    edges_ps = 125_000_000 * np.arange(1, 80_001) - 2_000_000 * (np.arange(80_000) > 10)
    error = np.abs(model.run([edges_ps], 10**13).phase_error)
    growth = error[-8000:].max() / error[8000:16_000].max()
    assert growth > 1.5 if share > 1 else growth < 1 / 1.5


def test_the_sine_loop_follows_piqueira_3(preset):
    design, step_rad = preset("lag-lead", loop={"detector": "sine"} | UNTRIMMED), 2.5
    mu1, c, gain = 1 / 0.1, 200 / 0.1 * 0.03 / 10, 200 / 0.1 / 10**2
    stimulus = Stimulus(phase_step_s=step_rad / math.tau * PERIOD_S, step_at_s=0.1)
    history = simulate(design, seconds=0.6, reference=stimulus, history_points=10**6).history
    error_rad = history.phase_error_s[799:] / PERIOD_S * math.tau
    solved = solve_ivp(
        lambda _, y: [y[1], -(1 + c * math.cos(y[0])) * y[1] - gain * math.sin(y[0])],
        (0, mu1 * 0.6), [step_rad, -c * math.sin(step_rad)],
        t_eval=mu1 * PERIOD_S * np.arange(len(error_rad)), rtol=1e-9,
    )  # fmt: skip
    # Sampling delays the loop by under a period, in which the phase moves at most this far.
    assert error_rad == pytest.approx(solved.y[0], abs=mu1 * PERIOD_S * np.abs(solved.y[1]).max())
    linear_rad = step_rad * (1 - design.continuous.step(solved.t / mu1))
    assert np.abs(error_rad - linear_rad).max() > 0.5


def test_the_sine_loop_loses_lock_at_the_hold_in_limit(preset):
    design = preset("lag-lead", loop={"detector": "sine"} | UNTRIMMED)
    hold_in_ppm, rate_ppm_per_s = 1e6 * 200 / math.tau / 8000, 20
    stimulus = Stimulus(drift_ppm_per_s=rate_ppm_per_s)
    history = simulate(design, seconds=210, reference=stimulus, history_points=100_000).history
    offset_ppm = 1e6 * rate_ppm_per_s * 1e-6 * history.time_s
    at_half = np.abs(offset_ppm / hold_in_ppm - 0.5) < 0.001
    # The limit itself, 0.4 %, is the size of the terms of second order in the offset.
    assert history.phase_error_s[at_half].mean() / PERIOD_S * math.tau == pytest.approx(
        math.asin(0.5), rel=0.008
    )
    lost = np.flatnonzero((history.status & Status.LOCKED == 0) & (history.time_s > 1))[0]
    assert offset_ppm[lost] == pytest.approx(hold_in_ppm, rel=0.008)


def test_a_bang_bang_loop_shows_the_markov_deviation():
    states, snr_db, count, period_s, gain_per_s = 64, 10, 400_000, 1e-3, 100
    step_s = period_s / (states + 1) / (gain_per_s * period_s)
    loop = {
        "kind": "first-order",
        "gain_per_s": gain_per_s,
        "detector": "bang-bang",
        "bang_bang_step_s": step_s,
    }
    design = make_design({"clock": {"system_hz": 48e6, "reference_hz": 1000}, "loop": loop | UNTRIMMED})
    noise = np.random.default_rng(1).standard_normal((2, count)) / math.sqrt(2 * 10 ** (snr_db / 10))
    reference = Record(np.arctan2(noise[1], 1 + noise[0]) / math.tau * period_s, period_s)
    output = simulate(design, reference=Stimulus(capture=reference), keep_output=True).output
    deviations_rad = output.time_error_s[1000:393_000].reshape(40, -1).std(axis=1) / period_s * math.tau
    # The chain has no latency; the hardware makes 0.6 % of each step an update late.
    allowed_rad = (
        3 * deviations_rad.std() / math.sqrt(40) + design.realised.delay_s / period_s * deviations_rad.mean()
    )
    expected_rad = MarkovLoop(states=states, snr_db=snr_db).rms_error_rad()
    assert deviations_rad.mean() == pytest.approx(expected_rad, abs=allowed_rad)
    assert allowed_rad < 0.015 * expected_rad
