import math

import control
import numpy as np
import pytest

from hil.fixed import Stimulus, make_design, preset_names, simulate

CLOCK = {"system_hz": 48e6, "reference_hz": 8000}


def assert_as_requested(design):
    wanted, got = design.continuous.figures(), design.realised.figures()
    assert got.bandwidth_hz == pytest.approx(wanted.bandwidth_hz, rel=1e-3)
    assert got.peaking_db == pytest.approx(wanted.peaking_db, abs=0.005)
    assert not design.hardware.warnings


@pytest.mark.parametrize("reference_hz", [1, 8000, 100e3])
@pytest.mark.parametrize("share", [1e-6, 1e-5, 1e-4, 1e-3, 1e-2])
@pytest.mark.parametrize("peaking_db", [0.02, 0.1, 3])
def test_type2_achieves_the_request(reference_hz, share, peaking_db):
    loop = {"kind": "type2", "bandwidth_hz": share * reference_hz, "peaking_db": peaking_db}
    design = make_design({"clock": CLOCK | {"reference_hz": reference_hz}, "loop": loop})
    assert design.hardware.compare_hz == reference_hz
    assert_as_requested(design)


def kinds(hz):
    yield {"kind": "first-order", "gain_per_s": math.tau * hz}
    yield {"kind": "lag", "natural_hz": hz, "damping": 0.5}
    yield {"kind": "lag", "natural_hz": hz, "damping": 1.0}
    yield {"kind": "lag-lead", "gain_per_s": 20 * hz, "t1_s": 1 / hz, "t2_s": 0.3 / hz}
    yield {"kind": "lag-lead", "gain_per_s": 2 * hz, "t1_s": 0.1 / hz, "t2_s": 0.2 / hz}
    yield {"kind": "type2-pole", "natural_hz": hz / 3, "damping": 1.2, "pole_hz": 8 * hz}
    yield {"kind": "type3", "crossover_hz": 0.7 * hz, "phase_margin_deg": 65}
    for family in ("butterworth", "chebyshev", "bessel", "gaussian"):
        for order in (2, 7):
            yield {"kind": "all-pole", "gain_per_s": 2.5 * hz, "family": family, "order": order}


@pytest.mark.parametrize(
    "loop", [*kinds(0.01), *kinds(70)], ids=lambda loop: "-".join(map(str, loop.values()))
)
def test_every_kind_achieves_the_request(loop):
    assert_as_requested(make_design({"clock": CLOCK, "loop": loop}))


def test_an_uncompensated_wide_loop_would_miss(preset):
    design = preset("type2", loop={"bandwidth_hz": 80, "compensate": False})
    assert design.realised.figures().bandwidth_hz > 80 * 1.02


def test_the_realised_loop_matches_python_control(preset):
    design = preset("type2", loop={"bandwidth_hz": 200})
    loop = design.realised
    z = control.tf([1, 0], [1], loop.period_s)
    oscillator = (loop.period_s - loop.delay_s + loop.delay_s / z) / (z - 1)
    gain = (loop.direct_per_s + loop.stages[0].feed_per_s * z / (z - 1)) * oscillator
    at_hz = np.geomspace(1, 3900, 30)
    assert loop.open_loop(at_hz) == pytest.approx(gain(np.exp(2j * np.pi * at_hz * loop.period_s)), rel=1e-8)
    steps = control.step_response(control.feedback(gain), np.arange(300) * loop.period_s).outputs
    assert loop.step(300) == pytest.approx(steps, abs=1e-8)


@pytest.mark.parametrize("name", [name for name in preset_names() if name not in ("gpsdo", "synce")])
def test_the_model_follows_the_realised_step(preset, name):
    design, step_s, before = preset(name), 5e-6, 800
    stimulus = Stimulus(phase_step_s=step_s, step_at_s=(before + 0.5) / 8000)
    output = simulate(design, seconds=1, reference=stimulus, keep_output=True).output.time_error_s[before:]
    # Stamps and edges are each within half a clock, and the loop passes the stamps' at most twice over.
    assert output == pytest.approx(step_s * design.realised.step(len(output)), abs=1.5 / 48e6)


def test_a_wide_loop_matches_its_realised_function_between_compare_edges(preset):
    """At 5 % of the compare rate the continuous function is decibels out, and the realised one is not."""
    design, hz, peak_s = preset("type2", loop={"bandwidth_hz": 400}), 1234.5, 2e-6
    stimulus = Stimulus(sine_peak_s=peak_s, sine_hz=hz, offset_ppm=3.3)
    output = simulate(design, seconds=10, reference=stimulus, keep_output=True).output
    time_s = output.time_s[4000:] + output.tau0_s
    basis = np.column_stack(
        [np.sin(math.tau * hz * time_s), np.cos(math.tau * hz * time_s), time_s, time_s**0]
    )
    sine, cosine, *_ = np.linalg.lstsq(basis, output.time_error_s[4000:], rcond=None)[0] / peak_s
    # Quantisation leaves 1e-4; the edges' own movement adds a term of second order, (2 pi f peak)^2.
    assert complex(sine, cosine) == pytest.approx(design.realised.transfer(hz), rel=1e-3)
    assert complex(sine, cosine) != pytest.approx(design.continuous.transfer(hz), rel=0.1)
