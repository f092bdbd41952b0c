import random

import numba
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from hil.fixed import Model
from hil.fixed.model import specification
from hil.fixed.model.kernel.arithmetic import multiply_add
from hil.fixed.model.kernel.detectors import DETECTOR_MODELS
from rtl.words import Coefficient, wrap

words = st.integers(-(2**63), 2**63 - 1)
compiled_multiply_add = numba.njit(lambda base, word, gain: multiply_add(base, word, gain))


@given(words, words, st.integers(-0xFFFF, 0xFFFF), st.integers(0, 63))
@example(0, -(2**63), -0xFFFF, 63)
@example(2**63 - 1, 2**63 - 1, 0xFFFF, 0)
@example(0, -3, 1, 1)
def test_products_are_those_of_python_integers(base, word, mantissa, shift):
    rounded = (2 * word * abs(mantissa) + 2**shift) // 2 ** (shift + 1)
    exact, gain = wrap(base + (-rounded if mantissa < 0 else rounded)), Coefficient(mantissa, shift)
    assert compiled_multiply_add(base, word, gain.word) == exact
    total = specification.multiply_add(specification.word(base), specification.word(word), gain)
    assert specification.raw(total) == exact


@pytest.mark.parametrize(
    ("name", "detector"),
    [
        ("type2", "linear"),
        ("type3", "linear"),
        ("all-pole", "linear"),
        ("lag-lead", "sine"),
        ("type2-pole", "bang-bang"),
    ],
)
def test_the_kernel_meets_the_specification(preset, name, detector):
    design = preset(name, loop={"detector": detector, "frequency_limit_ppm": {"type2": 900}.get(name)})
    walk = np.cumsum([random.Random(edge).randint(-(10**7), 10**7) for edge in range(24)])
    edges_ps = 125_000_000 * np.arange(24) + 10**7 + walk - walk[0]
    trace = Model(design.hardware, keep_states=True).run([edges_ps], int(edges_ps[-1]))
    state, railed = specification.FilterState([0] * len(design.config.filter.stages)), 0
    for error, states, tuning in zip(
        trace.phase_error.tolist(), trace.states, trace.tuning_word, strict=True
    ):
        state = specification.update(
            design.config, state, DETECTOR_MODELS[detector].specified(design.config, error)
        )
        assert (state.states, state.tuning_word) == (states.tolist(), tuning)
        railed += state.saturated
    assert len(trace) == 23
    assert bool(railed) == (name == "type2")


def test_the_sine_detector_is_a_sine(preset):
    config = preset("lag-lead", loop={"detector": "sine"}).config
    cycle, turns = config.oscillator.cycle, np.linspace(-0.5, 0.5, 41)[:-1] + 0.003
    outputs = [
        specification.raw(DETECTOR_MODELS["sine"].specified(config, int(turn * cycle))) for turn in turns
    ]
    assert 2 * np.pi * np.array(outputs) / cycle == pytest.approx(np.sin(2 * np.pi * turns), abs=2e-4)
