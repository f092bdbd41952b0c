"""Lock, switching, holdover, fast lock and steering, on the model."""

import itertools

import numpy as np
import pytest

from hil.fixed import Model, Stimulus, make_design, simulate
from hil.timing import read_capture, statistic
from rtl import REGISTERS, Control, LockState, Status

CLOCK_S, PERIOD_PS, PS = 1 / 48e6, 125_000_000, 10**12
PPS = {
    "clock": {"system_hz": 48e6, "reference_hz": 1},
    "loop": {"kind": "type2", "bandwidth_hz": 0.01, "peaking_db": 0.1},
}


def states(history):
    return [state for state, _ in itertools.groupby(map(LockState.of, history.status))]


def between(record, start_s, stop_s):
    return record.time_error_s[round(start_s / record.tau0_s) : round(stop_s / record.tau0_s)]


def test_the_states_follow_the_reference(preset):
    run = simulate(preset("synce"), seconds=25, reference=Stimulus(outage_s=(10, 15)))
    assert states(run.history) == [
        "unlocked",
        "locked",
        "locked-ho-acq",
        "holdover",
        "unlocked",
        "locked-ho-acq",
    ]


def test_a_plain_loop_shows_a_lost_reference_and_locks_again(preset):
    run = simulate(
        preset("type2"), seconds=3, reference=Stimulus(outage_s=(1, 2), phase_step_s=40e-6, step_at_s=1.5)
    )
    assert states(run.history) == ["unlocked", "locked", "unlocked", "locked"]


def test_lock_has_hysteresis(preset):
    design = preset("type2", lock={"threshold_s": 1e-6, "release_s": 8e-6})
    jitter = {"sine_peak_s": 4e-6, "sine_hz": 500}
    assert not simulate(design, seconds=2, reference=Stimulus(**jitter)).locked
    assert states(simulate(design, seconds=2, reference=Stimulus(phase_step_s=4e-6)).history) == [
        "unlocked",
        "locked",
    ]
    lost = simulate(design, seconds=2, reference=Stimulus(phase_step_s=16e-6)).history
    assert states(lost) == ["unlocked", "locked", "unlocked", "locked"]


@pytest.mark.parametrize("phase_s", [0, 11e-9, 3.3e-6, 61e-6, 62.5e-6, 124.9e-6])
def test_switching_is_hitless(preset, phase_s):
    first, second = Stimulus(outage_s=(12, 16)), Stimulus(phase_s=phase_s)
    run = simulate(preset("synce"), seconds=22, reference=first, second_reference=second, keep_output=True)
    selected = [key for key, _ in itertools.groupby(run.history.status & Status.SECOND_SELECTED > 0)]
    assert selected[-3:] == [False, True, False]
    assert set(map(LockState.of, run.history.status[run.history.time_s > 8])) == {"locked-ho-acq"}
    for at_s in (12, 16):
        before, after = between(run.output, at_s - 1, at_s), between(run.output, at_s, at_s + 4)
        assert np.abs(after - before.mean()).max() <= 2 * CLOCK_S


def test_a_reference_that_is_off_frequency_is_left(preset):
    first = Stimulus(frequency_step_ppm=30, step_at_s=10)
    run = simulate(
        preset("synce"), seconds=20, reference=first, second_reference=Stimulus(), keep_output=True
    )
    assert run.history.status[-1] & (Status.SECOND_SELECTED | Status.FIRST_VALID) == Status.SECOND_SELECTED
    assert np.ptp(between(run.output, 11.5, 20)) <= 3 * CLOCK_S  # back on frequency at once, from the average


@pytest.mark.parametrize("reference_hz", [8000, 2_048_000])
def test_a_glitch_and_a_missing_pulse_disturb_nothing(preset, reference_hz):
    design = preset(
        "synce", clock={"reference_hz": reference_hz}, noise=None, references={"validation_s": 0.05}
    )
    clean = np.rint(np.arange(1, reference_hz) * (PS / reference_hz / (1 + 3e-6))).astype(np.int64)
    late = len(clean) * 3 // 4
    glitches = clean[late + 100 : late + 190 : 10] + (np.arange(1, 10) * PS / reference_hz / 14).astype(
        np.int64
    )
    dirty = np.sort(np.append(np.delete(clean, late + np.arange(0, 60, 3)), glitches))
    quiet, disturbed = (Model(design.hardware).run([edges], PS - 10**9) for edges in (clean, dirty))
    assert np.array_equal(quiet.status, disturbed.status) and quiet.status[-1] & Status.LOCKED
    assert np.abs(quiet.output_edges_ps() - disturbed.output_edges_ps()).max() <= 1.001 * CLOCK_S * PS


def test_holdover_uses_a_frequency_from_before_the_failure(preset):
    design = preset("synce", noise=None)
    # The reference runs away by 5 ppm, too little to be rejected, for the last half second of its life.
    failing = Stimulus(offset_ppm=1.234, frequency_step_ppm=5, step_at_s=19.5, outage_s=(20, 1000))
    run = simulate(design, seconds=40, reference=failing, keep_output=True)
    window_s = 2**design.config.holdover.window_bits / 8000
    coasting_s = between(run.output, 21, 39)
    assert run.state == "holdover"
    assert np.polyfit(np.arange(len(coasting_s)) / 8000, coasting_s, 1)[0] == pytest.approx(
        1.234e-6, abs=CLOCK_S / window_s
    )


def test_recovery_respects_the_slope_limit(preset):
    design = preset("type2", holdover={"window_s": 2, "phase_slope_limit_ppm": 2})
    moved = Stimulus(offset_ppm=0.37, outage_s=(15, 16), phase_step_s=20e-6, step_at_s=15.5)
    run = simulate(design, seconds=45, reference=moved, keep_output=True)
    error_s = run.output.time_error_s - 0.37e-6 * run.output.time_s
    slopes = (error_s[4000:] - error_s[:-4000])[14 * 8000 :] / 0.5
    assert 1.9e-6 < slopes.max() <= 2e-6 + CLOCK_S / 0.5
    assert error_s[-8000:].mean() == pytest.approx(20e-6, abs=CLOCK_S) and run.locked


def test_the_frequency_limit_holds_and_nothing_winds_up(preset):
    design = preset("type2", loop={"frequency_limit_ppm": 20})
    history = simulate(design, seconds=10, reference=Stimulus(phase_step_s=50e-6, step_at_s=1)).history
    assert history.correction_ppm.max() == pytest.approx(20, rel=1e-5)
    # It leaves the rail with the error that just reaches it, and then overshoots as a linear loop would.
    linear_s = 20e-6 / design.realised.direct_per_s * design.continuous.step_figures().overshoot
    assert history.phase_error_s.min() >= -linear_s - CLOCK_S


def test_forced_modes(preset):
    model = Model(preset("synce").hardware, offset_ppm=-3)

    def after(control, seconds):
        model.write(REGISTERS["control"].address, control)
        edges_ps = model.now_ps + PERIOD_PS * np.arange(8000 * seconds)
        return model.run([edges_ps], model.now_ps + seconds * PS).tuning_word[-1], LockState.of(model.status)

    assert after(0, 10)[1] == "locked-ho-acq"
    tuning, state = after(Control.FORCE_HOLDOVER, 1)
    assert state == "holdover" and tuning / preset("synce").config.oscillator.centre - 1 == pytest.approx(
        3e-6, abs=1e-8
    )
    assert after(Control.FORCE_FREERUN, 1) == (preset("synce").config.oscillator.centre, "unlocked")
    assert after(0, 2)[1] == "locked"


def test_the_output_is_muted_until_lock(preset):
    run = simulate(preset("synce"), seconds=2, keep_output=True)
    assert np.isnan(between(run.output, 0, run.lock_time_s - 2e-4)).all()
    assert not np.isnan(between(run.output, run.lock_time_s + 2e-4, 2)).any()


def test_fast_lock_is_ten_times_sooner_and_has_no_bump():
    stimulus = Stimulus(offset_ppm=20.01)
    slow, fast = (
        simulate(make_design(PPS | extra), seconds=12_000, reference=stimulus, history_points=10**6)
        for extra in ({}, {"fast_lock": {}})
    )
    assert 10 * fast.lock_time_s < slow.lock_time_s
    # From the last gear on, through the hand-over, the error is no more than the stamps' own.
    assert np.abs(fast.history.phase_error_s[fast.history.time_s > fast.lock_time_s - 30]).max() < 2 * CLOCK_S


@pytest.mark.parametrize("slope_ppm_per_v", [0.4, -0.4])
def test_a_steered_output_has_no_clock_period_jitter(preset, slope_ppm_per_v):
    design = preset("gpsdo", steering={"slope_ppm_per_v": slope_ppm_per_v})
    run = simulate(design, seconds=5000, keep_output=True)
    assert run.locked and run.history.correction_ppm[-1000:].mean() == pytest.approx(-0.1, abs=1e-3)
    assert np.abs(np.diff(between(run.output, 1000, 5000))).max() < 20e-9 / 5


def test_a_steered_oscillator_stops_at_its_rails(preset):
    run = simulate(preset("gpsdo"), seconds=300, reference=Stimulus(offset_ppm=2))
    assert not run.locked and run.history.status[-1] & Status.SATURATED
    assert run.history.correction_ppm[-1] == pytest.approx(0.4 * 4.096 / 2, rel=1e-4)


def test_the_gpsdo_on_a_real_caesium_reference_and_a_real_ocxo(preset, shared_data):
    ocxo, caesium = shared_data / "ocxo/ocxo_frequency.txt.gz", shared_data / "cs5071a/5071A_phase.txt.gz"
    oscillator = {"capture": str(ocxo), "capture_unit": "Hz", "capture_nominal_hz": 10e6}
    # The receiver's jitter stays, on top of the caesium: it is what dithers the 20 ns time stamps.
    reference = {"capture": str(caesium), "jitter_s": 10e-9}
    run = simulate(
        preset("gpsdo", noise={"oscillator": oscillator, "reference": reference}), keep_output=True
    )
    assert run.state == "locked-ho-acq" and run.updates > 19_900
    error_s = run.output.time_error_s[2000:] - read_capture(caesium).time_error_s[2000 : run.output.samples]
    assert abs(error_s.mean()) < 2e-9 and error_s.std() < 3e-9
    free = read_capture(ocxo, unit="Hz", nominal_hz=10e6)
    settled = type(free)(run.output.time_error_s[2000:], 1.0)
    assert (
        statistic(settled, "tdev", taus=[4000]).value[0] < statistic(free, "tdev", taus=[4000]).value[0] / 10
    )


@pytest.mark.parametrize(("reference_hz", "jitter_s"), [(10e6, 5e-9), (10.6e6, 3e-9), (1.544e6, 50e-9)])
def test_a_jittery_fast_reference_loses_no_edge(preset, reference_hz, jitter_s):
    design = preset("type2", clock={"reference_hz": reference_hz}, loop={"bandwidth_hz": 100})
    run = simulate(
        design, seconds=1, reference=Stimulus(jitter_rms_s=jitter_s, offset_ppm=3.3), keep_output=True
    )
    error_s = (run.output.time_error_s - 3.3e-6 * run.output.time_s)[4000:]
    assert np.ptp(error_s) < CLOCK_S + jitter_s < 1 / reference_hz


@pytest.mark.parametrize("actual_hz", [4000, 16_000, 80_000])
def test_a_multiple_of_the_right_frequency_is_not_valid(preset, actual_hz):
    trace = Model(preset("synce").hardware).run([PS // actual_hz * np.arange(1, 3 * actual_hz)], 3 * PS)
    assert not (trace.status & Status.FIRST_VALID).any()


@pytest.mark.parametrize("clock", [{"reference_hz": 2.048e6}, {"output_hz": 1}])
def test_recovery_stays_put_where_the_outage_loses_the_count(preset, clock):
    design = preset(
        "type2", clock=clock, holdover={}, loop={"peaking_db": 1}, noise={"oscillator": {"offset_ppm": 20}}
    )
    run = simulate(design, seconds=12, reference=Stimulus(outage_s=(4, 6.0123)), keep_output=True)
    assert run.locked and np.ptp(between(run.output, 7, 12)) <= 2 * CLOCK_S


@pytest.mark.parametrize(
    ("tables", "both", "at_s"),
    [
        ({"holdover": None, "fast_lock": None, "lock": None}, {"offset_ppm": 8}, 2),  # still settling
        ({}, {"sine_peak_s": 1e-6, "sine_hz": 0.13}, 15.4),
        ({"holdover": {"window_s": 8}}, {"frequency_step_ppm": 4, "step_at_s": 20}, 22),  # a stale average
    ],
)
def test_a_switch_leaves_a_moving_loop_as_it_was(preset, tables, both, at_s):
    def output_s(outage_s):
        first, second = Stimulus(outage_s=outage_s, **both), Stimulus(phase_s=40e-6, **both)
        run = simulate(design, seconds=at_s + 10, reference=first, second_reference=second, keep_output=True)
        return between(run.output, at_s - 0.5, at_s + 9)

    design = preset("synce", **tables)
    assert np.abs(output_s((at_s, 1e3)) - output_s(None)).max() <= 2 * CLOCK_S


def test_a_step_too_large_to_slew_is_jumped(preset):
    run = simulate(preset("gpsdo"), seconds=3000, reference=Stimulus(phase_step_s=0.2), keep_output=True)
    assert run.locked and run.output.time_error_s[-100:] == pytest.approx(0.2, abs=20e-9)


def test_a_slipping_sine_loop_does_not_claim_lock(preset):
    design = preset("first-order", loop={"detector": "sine"})
    history = simulate(design, seconds=20, reference=Stimulus(offset_ppm=1230)).history
    assert not (history.status & Status.LOCKED).any()
