"""The phase accumulator alone, against sums of Python integers."""

import itertools
import random
from fractions import Fraction

import numpy as np
import pytest

from rtl.core.config import OUTPUT_CYCLES, Drive, Nco, Steering
from rtl.core.nco import PhaseAccumulator

LATENCY = OUTPUT_CYCLES - 1  # the output switch adds the last clock


def limbs(word):
    return [word >> 16 * index & 0xFFFF for index in range(4)]


def unskewed(phase):
    """Limb i runs i clocks late."""
    return [
        sum(limbs(int(phase[cycle + index]))[index] << 16 * index for index in range(4))
        for cycle in range(len(phase) - 3)
    ]


def tuned(cycle_bits=4, phase_bits=60, clocks=7.3):
    return Nco(cycle_bits, phase_bits, round(2**phase_bits / clocks) << 64 - cycle_bits - phase_bits)


def rises(output):
    return np.flatnonzero(np.diff(output) == 1) + 1


@pytest.mark.parametrize(("cycle_bits", "phase_bits"), [(3, 61), (5, 48), (16, 32), (20, 13), (32, 32)])
def test_the_limbs_add_up_as_one_wide_adder_would(waves, cycle_bits, phase_bits):
    nco, draw = tuned(cycle_bits, phase_bits), random.Random(phase_bits)
    most = 2**phase_bits // 30
    changes = [most, -most, *(draw.randint(-most, most) for _ in range(10))]
    words = [nco.centre + (change << nco.unused_bits) for change in changes]
    inputs = {
        "tune": ([1] + [0] * 19) * len(words),
        "limb": [n for w in words for n in limbs(w) + [0xFFFF] * 16],
    }
    block = PhaseAccumulator(nco, most_steps=most, jump_cycles=0)
    phase, output = waves(block, inputs, ["phase", "output"], 20 * len(words) + 4)

    exact = list(itertools.accumulate([nco.centre, *(word for word in words for _ in range(20))]))
    assert unskewed(phase) == [total % 2**64 for total in exact]
    high = [total % nco.cycle < nco.cycle // 2 for total in exact]
    assert output[LATENCY:].tolist() == high


def test_a_jump_loads_the_phase_of_so_many_clocks(waves):
    nco = tuned()
    inputs = {"commit": [0] * 10 + [1] + [0] * 9 + [1], "jump": [0] * 15 + [1] * 10}
    (phase,) = waves(PhaseAccumulator(nco, most_steps=1, jump_cycles=1000), inputs, ["phase"], 43)
    assert unskewed(phase) == [n * nco.centre % 2**64 for n in (*range(1, 21), *range(1000, 1020))]


@pytest.mark.parametrize(("divide", "jump_cycles"), [(3, 100), (5, 104), (7, 98), (12, 5)])
def test_a_divided_clock_has_an_exact_period_before_and_after_a_jump(waves, divide, jump_cycles):
    nco = Nco(4, 12, 2**12 // divide << 48, Steering(Fraction(10**7), divide, Drive.SPI, 16))
    jump = [0] * 100 + [1]
    block = PhaseAccumulator(nco, most_steps=1, jump_cycles=jump_cycles)
    (output,) = waves(block, {"commit": jump, "jump": jump}, ["output"], 200)
    edges = rises(output) - LATENCY
    assert edges[(edges > 0) & (edges < 100)].tolist() == list(range(divide - 1, 100, divide))
    assert edges[edges > 100].tolist() == [
        n for n in range(101, 197) if (n - 100 + jump_cycles) % divide == 0
    ]


@pytest.mark.parametrize("cycle", range(20, 32))
def test_a_muted_output_starts_with_a_whole_pulse(waves, cycle):
    inputs = {"commit": [0] * cycle + [1], "unmuted": [1] * 100}
    free, muted = (
        waves(
            PhaseAccumulator(tuned(clocks=12.1), most_steps=1, jump_cycles=0, mute=mute),
            inputs,
            ["output"],
            80,
        )[0]
        for mute in (False, True)
    )
    first = rises(muted)[0]
    assert cycle < first < cycle + 20 and first in rises(free)
    assert muted[first:].tolist() == free[first:].tolist()
