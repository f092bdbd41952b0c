"""What `simulate` says of a run: its means, its warnings, its mark of lock, and why it is not locked."""

import numpy as np
import pytest

from hil.fixed import DesignError, Stimulus, simulate
from hil.timing import read_capture
from hil.timing.writer import LOCK_MARK


def test_the_means_are_over_every_update(preset):
    # The history keeps every 8th update, which sees this tone always at the same phase.
    stimulus = Stimulus(offset_ppm=3, sine_peak_s=1e-7, sine_hz=1000)
    run = simulate(preset("type2"), seconds=20, from_s=16, reference=stimulus, history_points=20_000)
    assert abs(run.history.correction_ppm[-4000:].mean() - 3) > 1
    # The output's phase at each end of the 4 s is known to about a clock.
    assert run.mean_correction_ppm == pytest.approx(3, abs=1e6 * 2 / 48e6 / 4)


@pytest.mark.parametrize("from_s", [None, 0.05, 0.5])
def test_the_output_starts_where_it_is_asked_to_and_marks_the_lock(preset, tmp_path, from_s):
    design, reference = preset("type2"), Stimulus(offset_ppm=20)
    whole = simulate(design, seconds=1, reference=reference, keep_output=True).output.time_error_s
    run = simulate(design, seconds=1, from_s=from_s, reference=reference, out=tmp_path / "out.txt")
    time_s = np.arange(1, len(whole) + 1) / 8000
    kept = time_s >= (from_s or 0)
    assert read_capture(tmp_path / "out.txt").time_error_s == pytest.approx(whole[kept], rel=0, abs=1e-15)
    lines = (tmp_path / "out.txt").read_text().partition("# end of header\n")[2].splitlines()
    assert lines.count(f"# {LOCK_MARK}") == 1
    assert lines.index(f"# {LOCK_MARK}") == np.count_nonzero(time_s[kept] < run.lock_time_s)


@pytest.mark.parametrize("from_s", [-1, 1, float("nan")])
def test_the_output_cannot_start_outside_the_run(preset, from_s):
    with pytest.raises(DesignError, match="can start from 0"):
        simulate(preset("type2"), seconds=1, from_s=from_s)


@pytest.mark.parametrize(
    ("stimulus", "words"),
    [
        (Stimulus(outage_s=(5, 8)), "outage starts at 5 s"),
        (Stimulus(phase_step_s=1e-6, step_at_s=2), "step comes at 2 s"),
        (Stimulus(step_at_s=0.5), "no step"),
        (Stimulus(sine_peak_s=1e-6, sine_hz=20), "while at its frequency limit"),
    ],
)
def test_a_run_warns_of_what_it_did_not_show(preset, stimulus, words):
    design = preset("type2", loop={"frequency_limit_ppm": 40})
    (warning,) = simulate(design, seconds=1, reference=stimulus).warnings
    assert words in warning and not simulate(design, seconds=1).warnings


@pytest.mark.parametrize(
    ("name", "seconds", "stimulus", "words"),
    [
        ("synce", 8, Stimulus(outage_s=(7, 9)), "absent"),
        ("synce", 8, Stimulus(outage_s=(6, 7.9)), "too soon after"),
        ("synce", 8, Stimulus(frequency_step_ppm=100), "rejected: it is 97.7 ppm"),
        ("synce", 0.3, Stimulus(), "too soon"),
        ("synce", 0.7, Stimulus(), "Run for longer"),
        ("type2", 1e-5, Stimulus(), "too soon"),
        ("type2", 0.05, Stimulus(), "not yet for long enough"),
        ("type2", 1, Stimulus(offset_ppm=1000), "still falling"),
    ],
)
def test_the_cause_is_named(preset, name, seconds, stimulus, words):
    run = simulate(preset(name), seconds=seconds, reference=stimulus)
    assert not run.locked and words in run.cause


@pytest.mark.parametrize("at_s", [9.2, 9.99])
def test_a_late_switch_or_a_missing_edge_is_no_false_lock(preset, at_s):
    design = preset("synce", clock={"output_hz": 16e6}, loop={"frequency_limit_ppm": 100})
    for end_s in (at_s + 1e-4, 20):
        first = Stimulus(outage_s=(at_s, end_s), jitter_rms_s=5e-8)
        run = simulate(
            design, seconds=10, reference=first, second_reference=Stimulus(phase_s=4e-5, jitter_rms_s=5e-8)
        )
        assert run.cause is None
