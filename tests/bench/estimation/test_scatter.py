import numpy as np
import pytest

from hil.bench.estimation.scatter import rms_factor, tdev_gain
from hil.bench.estimation.smoothing import filter_gain, filtered
from hil.common.units import rounded_up
from hil.timing import Record, statistic

TIME_S = np.arange(20_000) / 100


@pytest.mark.parametrize("frequency_hz", [0.7, 13.0, 41.0])
def test_the_gains_are_those_that_a_tone_meets(frequency_hz):
    tone, at_hz = (
        Record(np.sqrt(2) * np.sin(2 * np.pi * frequency_hz * TIME_S), 0.01),
        np.array([frequency_hz]),
    )
    assert statistic(tone, "tdev", taus=[0.16]).value == pytest.approx(tdev_gain(at_hz, 0.16, 0.01), rel=0.01)
    assert filtered(tone, 10).time_error_s.std() == pytest.approx(filter_gain(at_hz, 10, 0.01)[0], rel=0.01)


def test_one_rms_exceeds_another_by_the_factor_as_often_as_is_asked():
    random = np.random.default_rng(0)
    ratios = np.sqrt(random.chisquare(10, 100_000) / 10 / (random.chisquare(80, 100_000) / 80))
    assert np.mean(ratios > rms_factor(10, 80, 0.01)) == pytest.approx(0.01, rel=0.1)


def test_advice_is_rounded_up():
    assert [rounded_up(value) for value in (30, 12_003, 0.201)] == [30, 13_000, 0.21]
