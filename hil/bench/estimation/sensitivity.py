"""The least defects of a loop that a run would have caught.

Each kind of defect is a family of wrong loops, made from the design's open loop G::

    bandwidth x     G(s / (1 + x)), and G(s (1 + x))
    peaking x       G with its gain changed, and then scaled in frequency to the same bandwidth, so that the
                    jitter transfer peaks x dB higher
    extra pole x    G / (1 + s x / (2π B)), so that the pole is at the bandwidth B over x

An experiment says whether it would fail a given loop, if that were measured without error but judged with
the run's own tolerances and uncertainties. The least such x is found by bisection. At that size noise decides
between a failure and an inconclusive run. At twice the size, the loop lies beyond the limit by a whole
tolerance and uncertainty more, so it fails.
"""

import math
from collections.abc import Callable

import numpy as np

from hil.bench.dut import Dut
from hil.bench.results import Check, Defect
from hil.common.units import rounded_up, with_unit
from hil.theory import Loop
from hil.timing import Verdict

Fails = Callable[[Loop], bool]
"""Whether a run would fail a device with this loop."""

BANDWIDTH, PEAKING, EXTRA_POLE = "bandwidth", "peaking", "extra pole"
WEAKEST = 0.5
"""A pass must be able to catch a bandwidth this far off. Twice that is a loop of double or half the width."""
LIMITS_UNSEEN = Defect(
    "frequency limit", math.inf, "Wrong frequency limits, since the stimuli are sized to stay inside them."
)
DELAY_UNSEEN = Defect("delay", math.inf, "A fixed delay between the reference and the output.")

_SMALLEST, _LARGEST = 1e-5, 30.0  # the sizes that are searched
_PRECISION = 1.02  # finer than the two digits that are stated
_LEAST_PEAKING_DB = 0.001  # the least that is stated


def least_caught(caught: Callable[[float], bool], largest: float = _LARGEST) -> float:
    """The least size that is caught, and still is when doubled; infinite if there is none up to `largest`."""
    size = _SMALLEST
    while not (caught(size) and caught(2 * size)):
        if (size := 2 * size) > largest:
            return math.inf
    low = size / 2
    while size > _PRECISION * low:
        middle = math.sqrt(low * size)
        low, size = (low, middle) if caught(middle) else (middle, size)
    return size


def widened(loop: Loop, factor: float) -> Loop:
    return loop.varied(gain=factor, time_constants=1 / factor)


def bandwidth_defect(loop: Loop, fails: Fails) -> Defect:
    size = rounded_up(
        least_caught(lambda x: fails(widened(loop, 1 + x)) and fails(widened(loop, 1 / (1 + x))))
    )
    if math.isinf(size):
        return Defect(BANDWIDTH, size, "A wrong bandwidth.")
    off = f"{100 * size:g} % off" if size < 1 else f"{1 + size:g} times too wide or too narrow"
    return Defect(BANDWIDTH, size, f"A bandwidth {off}.")


def loop_defects(dut: Dut, fails: Fails) -> tuple[Defect, ...]:
    """The least error in bandwidth, the least further peaking and the highest further pole that fail."""

    def caught(wrong: Loop) -> bool:
        return not wrong.is_stable or fails(wrong)

    loop = dut.design.continuous
    bandwidth_hz = loop.figures().bandwidth_hz
    peaking = _peaking_defect(loop, bandwidth_hz, caught)
    return (
        bandwidth_defect(loop, fails),
        *filter(None, [peaking]),
        _pole_defect(loop, bandwidth_hz, dut.period_s, caught),
    )


def _pole_defect(loop: Loop, bandwidth_hz: float, period_s: float, fails: Fails) -> Defect:
    def with_pole(size: float) -> Loop:
        # A pole at ω delays by 1 / ω if it is analogue, and by the lesser T / (exp(ωT) - 1) if it is in a
        # filter that is updated every T. What is stated must hold for both.
        lag_s = period_s / math.expm1(min(math.tau * bandwidth_hz / size * period_s, 20))
        return Loop(loop.numerator, tuple(np.polymul(loop.denominator, (lag_s, 1))))

    if math.isinf(size := rounded_up(least_caught(lambda x: fails(with_pole(x))))):
        return Defect(EXTRA_POLE, size, "An extra pole.")
    pole = with_unit(float(f"{bandwidth_hz / size:.3g}"), "Hz")
    return Defect(EXTRA_POLE, size, f"An extra pole at {pole} or below.")


def _peaking_defect(loop: Loop, bandwidth_hz: float, fails: Fails) -> Defect | None:
    """None for a loop that no gain makes peak, such as one of the first order."""
    grid_hz = bandwidth_hz * np.geomspace(1e-3, 1e3, 3000)

    def reshaped(gain: float) -> Loop:
        varied = loop.varied(gain=gain)
        falling = -np.minimum.accumulate(abs(varied.transfer(grid_hz)))
        return widened(varied, bandwidth_hz / float(np.interp(-math.sqrt(0.5), falling, grid_hz)))

    def more_db(gain: float) -> float:
        return loop.varied(gain=gain).peak().level_db - peak_db

    # Less gain makes a type-2 loop peak more, and more gain does that to a loop with a lag.
    peak_db = loop.peak().level_db
    sign = -1 if more_db(0.9) > more_db(1.1) else 1
    if not peak_db and not more_db(_LARGEST**sign):
        return None
    change = least_caught(lambda x: fails(reshaped((1 + x) ** sign)))
    if math.isinf(change) or not loop.varied(gain=(1 + change) ** sign).is_stable:
        return Defect(PEAKING, math.inf, "More peaking.")
    size = rounded_up(max(more_db((1 + change) ** sign), _LEAST_PEAKING_DB))
    return Defect(PEAKING, size, f"{size:g} dB more peaking.")


def power_check(bandwidth: Defect) -> tuple[Check, ...]:
    """An inconclusive check if agreeing with the prediction shows next to nothing, and otherwise none."""
    if bandwidth.size <= WEAKEST:
        return ()
    found = (
        "any bandwidth" if math.isinf(bandwidth.size) else f"a bandwidth up to {100 * bandwidth.size:g} % off"
    )
    detail = f"No power: this run would not have failed {found}, and a pass must catch {100 * WEAKEST:g} %."
    measured = "none" if math.isinf(bandwidth.size) else f"{100 * bandwidth.size:g} %"
    return (Check("sensitivity", Verdict.INCONCLUSIVE, detail, measured, "", f"{100 * WEAKEST:g} %"),)
