"""How far two runs of one device may differ, and how much noisier an oscillator must be to stand out."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np
from scipy.special import fdtri

from hil.bench.dut import Dut
from hil.bench.results import Check, Defect
from hil.common.arrays import Floats
from hil.fixed import Source
from hil.timing import Clock, Noise, Verdict, tdev_from_density

FALSE_ALARM = 0.002
"""The chance that a correct device fails one check of its noise. No experiment has more than two of them."""
REDDEST_FREEDOM = 0.77
"""TDEV's degrees of freedom for each tau in the record, with random-walk frequency noise, the reddest."""
MOST_MISSED = 0.01
"""The share of readings that may be missing. Bridging so few changes an rms by less than its scatter."""
SIGMAS = 5
"""Normal noise exceeds this once in two million values, so even the peak of a long record stays within it."""


def readings_check(name: str, missed: int, count: int) -> Check:
    """Whether enough readings came for the other checks to mean anything."""
    verdict = Verdict.PASS if missed <= MOST_MISSED * count else Verdict.INCONCLUSIVE
    figures = (f"{missed:,} missed", "0", f"{math.floor(MOST_MISSED * count):,}")
    return Check(name, verdict, f"{missed:,} of {count:,} readings were missed.", *figures)


def rms_factor(freedom: float, model_freedom: float, chance: float) -> float:
    """The factor by which one estimate of an rms exceeds another with this chance, from Fisher's F."""
    return math.sqrt(fdtri(max(freedom, 1), max(model_freedom, 1), 1 - chance))


def tdev_gain(frequency_hz: Floats, tau_s: float, tau0_s: float) -> Floats:
    """The TDEV of a tone whose rms is 1, in readings that are `tau0_s` apart."""
    angle = np.pi * frequency_hz
    return math.sqrt(8 / 3) * abs(np.sin(angle * tau_s) ** 3 / (tau_s / tau0_s * np.sin(angle * tau0_s)))


def noise_of(dut: Dut, which: Literal["reference", "oscillator"]) -> Clock:
    """The power-law noise of the design's reference or oscillator, without its drift."""
    return replace(Source.of(dut.design, which).clock, drift_per_s=0.0)


def passed_noise_s(dut: Dut, seconds: float) -> float:
    """The rms of the design's noises at the locked output, over a record of this length."""
    loop, hz = dut.design.continuous, np.geomspace(0.5 / seconds, 0.5 / dut.period_s, 500)
    divider = float(dut.reference_hz) * dut.period_s  # it keeps one edge in so many, and all of their jitter
    density = abs(loop.transfer(hz)) ** 2 * noise_of(dut, "reference").density_s2_per_hz(hz) * divider
    density += abs(loop.error(hz)) ** 2 * noise_of(dut, "oscillator").density_s2_per_hz(hz)
    return math.sqrt(np.trapezoid(density, hz))


def averaged_edges(dut: Dut) -> int:
    """Over how many edges phase build-out averages a new reference's phase."""
    return 2**rejoin.average_bits if (rejoin := dut.design.config.rejoin) else 1


def build_out_noise_s(dut: Dut, open_s: float) -> float:
    """The rms error that phase build-out makes for good, after the loop has been open for so long.

    It has the jitter of two averages, the new phase's and the old phase error's, and the oscillator's wander.
    """
    jitter_s = (dut.design.settings.noise.reference.jitter_s or 0.0) / math.sqrt(averaged_edges(dut))
    wander_s = float(noise_of(dut, "oscillator").adev(open_s, tau0_s=dut.period_s)) * open_s
    return math.sqrt(2) * math.hypot(jitter_s, wander_s)


def unit_noise(dut: Dut) -> Clock:
    """The oscillator's noise of which `least_noise` gives a multiple."""
    stated = noise_of(dut, "oscillator")
    return stated if stated != Clock() else Clock.from_adev(1.0, noise=Noise.WHITE_FREQUENCY)


def least_noise(
    dut: Dut, taus_s: Floats, room_s: Floats, tau0_s: float, gain: Callable[[Floats], Floats] = np.ones_like
) -> Defect:
    """Find how noisy the oscillator must be for TDEV to reach its bound at one of these taus.

    `room_s` is the TDEV that may be added in quadrature at each tau, and `gain` is the magnitude of the
    response from the oscillator to the readings. Noise that is k times the design's adds k² - 1 times its
    variance. If the design states none, the answer is a level of white frequency noise.
    """
    clock = unit_noise(dut)
    tdev_s = tdev_from_density(lambda hz: clock.density_s2_per_hz(hz) * gain(hz) ** 2, taus_s, tau0_s=tau0_s)
    added = float((room_s / tdev_s).min())
    if clock == noise_of(dut, "oscillator"):
        factor = math.hypot(1, added)
        return Defect("noise", factor, f"An oscillator {factor_text(factor)} times noisier.")
    return Defect("allan deviation", added, f"An oscillator with an Allan deviation of {added:.2g} at 1 s.")


def factor_text(factor: float) -> str:
    """A ratio to two digits, or to three if it is near 1."""
    return f"{float(f'{factor:.{3 if 1 < factor < 2 else 2}g}'):g}"
