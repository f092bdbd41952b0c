import subprocess
import sys

import numpy as np
import pytest

from hil.bench import Transfer, make_bench, measure
from hil.bench.dut import dut_on
from hil.bench.estimation.loop_fit import fit_transfer


def test_the_fit_finds_a_changed_damping_and_an_extra_delay(type2):
    design = type2.changed(clock={"system_hz": 48e6}, loop={"peaking_db": 1})
    device = design.changed(clock={"system_hz": 12e6}, loop={"peaking_db": 2})  # the pipeline takes longer
    fit = measure(Transfer(points_per_decade=3), design, device=device).fit
    assert fit.damping == pytest.approx(device.continuous.second_order().damping, rel=0.01)
    delays_s = [each.realised.delay_s + each.realised.lead_s for each in (design, device)]
    assert fit.extra_delay_s == pytest.approx(delays_s[1] - delays_s[0], rel=0.15)


@pytest.mark.parametrize("factor", [0.1, 0.5, 1.0, 3.0, 10.0])
def test_an_exact_response_gives_back_its_loop_however_far_it_is_from_the_design(type2, factor):
    dut = dut_on(make_bench({"board": {"model": "external"}}), type2)
    other = type2.changed(loop={"bandwidth_hz": 10 * factor, "peaking_db": 1}).continuous
    at_hz = np.geomspace(0.3, 300, 19)
    fit = fit_transfer(dut, at_hz, other.transfer(at_hz), dut.transfer(at_hz), np.ones(19), phased=True)
    # Without noise, only the solver's tolerance of 1e-8 and the search for the -3 dB point are left.
    assert fit.bandwidth_hz == pytest.approx(10 * factor, rel=1e-6)
    assert fit.damping == pytest.approx(other.second_order().damping, rel=1e-6)
    assert abs(fit.extra_delay_s) < 1e-9


def test_the_solver_is_imported_only_when_a_loop_is_fitted():
    script = "import sys, hil.bench; print('scipy.optimize' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "False\n"
