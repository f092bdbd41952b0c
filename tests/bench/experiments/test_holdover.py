from hil.bench import (
    Holdover,
    measure,
)
from hil.timing import Verdict


def test_holdover_measures_a_drifting_oscillator_and_fails_it(synce, failed):
    drifting = synce.changed(noise={"oscillator": {"drift_ppm_per_day": 864}})  # 1e-8 a second
    result = measure(Holdover(seconds=30, masks=["g8262-opt1"]), synce, device=drifting)
    assert failed(result) == ["drift", "mask g8262-opt1-holdover"]
    # The average that is held is from 1.5 to 2.5 windows of 2.048 s old.
    assert 1e-8 * (450 + 30 * 3.0) < result.drift_s < 1e-8 * (450 + 30 * 5.2)


def test_holdover_judges_the_recovery(synce, failed):
    noise = {"oscillator": {"drift_ppm_per_day": 864}}
    keeps = synce.changed(noise=noise)
    slews = keeps.changed(holdover={"recovery": "slew", "phase_slope_limit_ppm": 2})
    assert measure(Holdover(seconds=20), slews).verdict is Verdict.PASS
    assert failed(measure(Holdover(seconds=20), keeps, device=slews)) == ["recovery"]


def test_gpsdo_holds_over(preset):
    result = measure(Holdover(), preset("gpsdo"))
    assert result.verdict is Verdict.PASS
    assert result.seconds > 1000
