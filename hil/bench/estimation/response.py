"""The jitter transfer that one tone shows, its uncertainty, and what a correct device would have shown.

H is the output's phasor over the input's. Its uncertainty at 95 %, as a share of the input, is ::

    U = hypot(COVERAGE hypot(sigma_out, |H| sigma_in) / A, distortion |H| + rounding bias)

where A is the input's amplitude and the sigmas come from the two sine fits. The second part bounds what the
linear prediction leaves out. U is a radius in the complex plane, so it serves for both gain and phase.
"""

import cmath
import math

from hil.bench.acquisition import Acquisition
from hil.bench.dut import Dut
from hil.bench.estimation.rounding import detector_gain, rounding_bias, with_loop_gain
from hil.bench.estimation.sine_fit import COVERAGE, TonePair
from hil.theory import Loop

DB_PER_NEPER = 20 / math.log(10)
FAIL_FACTOR = 2
"""A tone fails only beyond so many of its uncertainties. That is 4 sigma, which one of 50 figures exceeds by
chance in one run of 300."""


class ToneResponse:
    """One tone's response.

    Attributes
    ----------
    pair
        The fits of the input and the output.
    measured, predicted
        H. The first is NaN if either tone could not be fitted.
    noise, bias
        The two parts of U.
    """

    def __init__(self, dut: Dut, acquisition: Acquisition) -> None:
        self.pair = pair = TonePair(dut, acquisition)
        self.frequency_hz = hz = pair.frequency_hz
        amplitude_s = pair.amplitude_s or math.nan
        self.measured = pair.output.phasor / (pair.input.phasor or cmath.nan)
        linear = complex(dut.transfer(hz, after_edge_s=pair.after_edge_s or 0.0))
        size_s = amplitude_s if amplitude_s > 0 else pair.asked_s
        gain = detector_gain(dut, linear, size_s, acquisition.facts.get("offset", 0.0))
        self.predicted = predicted = with_loop_gain(linear, gain)
        self.noise = COVERAGE * math.hypot(pair.output.sigma_s, pair.input.sigma_s * abs(self.measured))
        self.noise /= amplitude_s
        distortion = dut.distortion(hz, amplitude_s, predicted, aligned=pair.after_edge_s is not None)
        rounding = rounding_bias(
            dut,
            hz,
            amplitude_s,
            predicted,
            undithered=pair.undithered,
            by_register="edge_s" in acquisition.facts,
        )
        self.bias = distortion * abs(predicted) + rounding + pair.bent_s / amplitude_s
        self._open_loop = complex(dut.design.continuous.open_loop(hz))

    @property
    def uncertainty(self) -> float:
        """U."""
        return math.hypot(self.noise, self.bias)

    def of_loop(self, loop: Loop) -> complex:
        """What a device would have shown if it had this loop in place of the design's."""
        return with_loop_gain(self.predicted, complex(loop.open_loop(self.frequency_hz)) / self._open_loop)
