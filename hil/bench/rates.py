"""The rate of the counter's start signal, and how fast a signal may move at that rate."""

import math
from fractions import Fraction

from hil.bench.benchfile import Bench
from hil.bench.dut import Dut
from hil.bench.errors import BenchError

_GENERATOR_STEP_HZ = Fraction(1, 10**6)
GUIDED_REACH = 32
"""How many times faster than `slope_to_follow` an output may move if it is unwrapped about its predicted
course. What is left must be as slow as ever, so the prediction then has to be right to 5 %."""
_TRIES = 2000
_USUAL_RATE_HZ = 1000.0


def start_rate(dut: Dut, bench: Bench, wanted_hz: float, *, every_edge: bool = False) -> Fraction:
    """Choose the rate of the readings, for an experiment's plan.

    Parameters
    ----------
    dut
        Gives the clocks that the rate must suit.
    bench
        Gives the counter's limits. With no generator, its `[counter] rate_hz` is the answer.
    wanted_hz
        The rate to come near, as far as the counter and the clocks allow.
    every_edge
        Whether every edge may be read. Otherwise each start period holds at least two stop edges, so that the
        interval stays clear of the next start edge wherever the phase goes.

    Returns
    -------
    Fraction
        The compare rate divided by a whole number.

    Raises
    ------
    BenchError
        If the counter cannot keep up with the DUT's clocks, or the bench has no generator and no `rate_hz`.
    """
    counter = bench.counter_class.capabilities
    fastest_hz = max(dut.output_hz, dut.bypass_hz)
    if fastest_hz > counter.max_stop_hz:
        raise BenchError(
            f"The {bench.counter.model} reports every edge and keeps up with {counter.max_stop_hz:g} Hz, but "
            f"{dut.design.name} would send it {float(fastest_hz):g} Hz. "
            "Use another counter or slower clocks."
        )
    if not bench.generator:
        if not bench.counter.rate_hz:
            raise BenchError(
                f"{bench.name} has no generator, so give the start signal's rate_hz under [counter]."
            )
        return Fraction(repr(bench.counter.rate_hz))
    most_hz = min(
        Fraction(counter.max_rate_hz), min(dut.reference_hz, dut.output_hz) / (1 if every_edge else 2)
    )
    if dut.reference_inputs == 2 and not every_edge:
        most_hz = min(most_hz, dut.reference_hz / 3)  # too slow for the second input to accept as a reference
    # Near the wanted rate, prefer one that the generator makes exactly and that divides the output's.
    least = math.ceil(dut.compare_hz / most_hz)
    ideal = max(least, math.floor(dut.compare_hz / wanted_hz * (1 + 1e-9)))
    faster = range(ideal, max(least, ideal // 2 + 1, ideal - _TRIES) - 1, -1)
    slower = range(ideal + 1, min(ideal * 3 // 2, ideal + _TRIES) + 1)
    rates_hz = [dut.compare_hz / divisor for divisor in (*faster, *slower)]
    exact_hz = (hz for hz in rates_hz if not hz % _GENERATOR_STEP_HZ and not dut.output_hz % hz)
    return next(exact_hz, rates_hz[0])


def usual_rate(dut: Dut, bench: Bench, rate_hz: float | None = None) -> Fraction:
    """The rate for a plain capture."""
    return start_rate(dut, bench, rate_hz or _USUAL_RATE_HZ, every_edge=True)


def wraps_fast(dut: Dut) -> bool:
    """Whether the readings wrap around so soon that they are best taken as fast as possible."""
    return max(dut.output_hz, dut.reference_hz) > 1e5


def slope_to_follow(dut: Dut, rate_hz: float, signal_hz: Fraction) -> float:
    """The fastest that a signal's time error may change, for readings that wrap around to follow it.

    Unwrapping needs each reading within half a period of the last. The rounding of edges on the output pin
    uses some of that, and 40 % of the rest is kept in hand.
    """
    return 0.6 * (0.5 / float(signal_hz) - min(dut.output_resolution_s, 0.4 / float(signal_hz))) * rate_hz


def require_rate(bench: Bench, rate_hz: Fraction | float, needed_hz: float, purpose: str) -> None:
    """Refuse the `purpose` if the readings come too slowly, and say whether the counter is to blame."""
    if rate_hz >= needed_hz * (1 - 1e-9):
        return
    most_hz = bench.counter_class.capabilities.max_rate_hz
    if most_hz < 2 * needed_hz:
        cause = (
            f"the {bench.counter.model} takes at most {most_hz:g}. Use a faster counter or a slower design"
        )
    else:
        cause = f"these clocks give only {float(rate_hz):.4g}. Use faster clocks or a narrower loop"
    raise BenchError(f"{purpose} needs {needed_hz:.4g} readings a second, and {cause}.")
