import pytest

from hil.bench import (
    Tolerance,
    Transfer,
    measure,
)
from hil.timing import Verdict


@pytest.fixture
def one_pps(type2):
    return type2.changed(clock={"reference_hz": 1, "output_hz": 1}, loop={"bandwidth_hz": 0.01})


def test_tolerance_climbs_the_steps_of_a_coarse_generator(one_pps):
    (point,) = measure(Tolerance(range_hz=(0.002472, 0.002472)), one_pps).points
    assert (point.verdict, point.limited_by) == (Verdict.PASS, "the eye")


def test_a_fast_output_from_one_pps_is_driven_through_the_register(one_pps):
    """The generator's least tone would wrap the readings of 10 MHz many times from one to the next."""
    design = one_pps.changed(clock={"output_hz": 10e6})
    result = measure(Transfer(range_hz=(0.01, 0.01), tolerance_db=0.5), design)
    assert result.verdict is Verdict.PASS and "phase-offset register" in result.notes[0]
