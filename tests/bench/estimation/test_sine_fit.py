import math

import numpy as np
import pytest

from hil.bench.estimation.sine_fit import fit_tone


def test_a_tones_uncertainty_follows_coloured_noise():
    random, time_s = np.random.default_rng(1), np.arange(2000) / 1000
    shares = []
    for _ in range(150):
        noise = np.convolve(
            random.normal(size=2009), np.ones(10), "valid"
        )  # ten times white's power at 20 Hz
        tone = fit_tone(
            time_s, 5 * np.cos(math.tau * 20 * time_s + 1) + noise + time_s, 20, [time_s**0, time_s]
        )
        error = (tone.phasor - 5 * np.exp(1j)) / tone.sigma_s
        shares += [error.real, error.imag]
    # The larger of two estimates with 24 degrees of freedom is on average 8 % high; t is 4 % wide.
    assert np.std(shares) == pytest.approx(0.95, abs=3 / math.sqrt(2 * 300))
