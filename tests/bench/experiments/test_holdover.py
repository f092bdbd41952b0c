from dataclasses import replace

import pytest

from hil.bench import Holdover, measure
from hil.timing import Verdict


def test_holdover_measures_a_drifting_oscillator_and_fails_it(synce, failed):
    drifting = synce.changed(noise={"oscillator": {"drift_ppm_per_day": 864}})  # 1e-8 a second
    result = measure(Holdover(seconds=30, masks=["g8262-opt1"]), synce, device=drifting)
    assert failed(result) == ["drift", "mask g8262-opt1-holdover"]
    # The average that is held is from 1.5 to 2.5 windows of 2.048 s old.
    assert 1e-8 * (450 + 30 * 3.0) < result.drift_s < 1e-8 * (450 + 30 * 5.2)


@pytest.fixture(scope="module")
def keeps(synce):
    """SyncE with a slow reference, which is quick to simulate, and an oscillator that drifts."""
    clock = {"reference_hz": 200, "output_hz": 200}
    return synce.changed(clock=clock, noise={"oscillator": {"drift_ppm_per_day": 200}})


@pytest.fixture(scope="module")
def slews(keeps):
    return keeps.changed(holdover={"recovery": "slew", "phase_slope_limit_ppm": 0.1})


def check(result, name):
    return next(each for each in result.checks if each.name == name)


def test_a_slewing_output_must_end_at_the_reference_and_keep_to_its_slope(keeps, slews, failed):
    result = measure(Holdover(), slews)
    assert result.verdict is Verdict.PASS
    assert float(check(result, "recovery slope").measured.split()[0]) == pytest.approx(0.1, rel=0.03)
    assert all(each.measured and each.predicted and each.allowed for each in result.checks)
    assert failed(measure(Holdover(), slews, device=keeps)) == ["recovery"]
    faster = slews.changed(holdover={"phase_slope_limit_ppm": 0.12})
    assert failed(measure(Holdover(), slews, device=faster)) == ["recovery slope"]


def test_an_error_is_caused_if_holdover_gathers_none(keeps, slews, failed):
    keeps, slews = (design.changed(noise={"oscillator": {"offset_ppm": 2.3}}) for design in (keeps, slews))
    assert failed(measure(Holdover(seconds=10), slews, device=keeps)) == ["recovery"]
    assert failed(measure(Holdover(seconds=10), keeps, device=slews)) == ["recovery"]


def test_a_recovery_that_cannot_be_seen_is_not_passed(slews):
    """A core drops whole output cycles from its error, which leaves 50 ns at most."""
    result = measure(Holdover(seconds=10), slews.changed(clock={"output_hz": 10**7}, noise=None))
    assert not [each for each in result.checks if "recovery" in each.name]
    assert len(result.would_miss) == 2 and sum("was not judged" in note for note in result.notes) == 2


def test_the_mean_and_the_spread_are_judged_apart(keeps, failed):
    def device(**keys):
        return keeps.changed(noise={"oscillator": {**keeps.tables["noise"]["oscillator"], **keys}})

    assert failed(measure(Holdover(), keeps, device=device(drift_ppm_per_day=300))) == ["drift"]
    assert failed(measure(Holdover(), keeps, device=device(drift_ppm_per_day=0, adev_1s=3e-8))) == ["spread"]


def test_the_advice_after_a_holdover_too_short_for_its_mask_works(keeps):
    steady, short = keeps.changed(noise=None), Holdover(seconds=5, masks=["g8262-opt1"])
    result = measure(short, steady)
    assert result.verdict is Verdict.INCONCLUSIVE and "--seconds 30" in result.reason
    assert measure(replace(short, **result.advice), steady).verdict is Verdict.PASS


def test_gpsdo_holds_over(preset):
    result = measure(Holdover(), preset("gpsdo"))
    assert result.verdict is Verdict.PASS
    assert result.seconds > 1000
