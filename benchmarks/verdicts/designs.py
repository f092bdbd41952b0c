"""Random legal designs, across the kinds of loop, the ratios, the dividers and the steering."""

import math
import tomllib
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from hil.fixed import Design, DesignError, make_design, preset_text

Tables = dict[str, dict[str, Any]]
Features = Callable[[Tables, np.random.Generator], None]
"""Changes a random design's tables, to give it what an experiment needs."""

KINDS = ("type2", "first-order", "lag", "lag-lead", "type2-pole", "type3", "all-pole")
_SYSTEMS_HZ = (12_000_000, 25_000_000, 48_000_000, 100_000_000)
_REFERENCES_HZ = (1, 50, 1000, 8000, 8000, 44_100, 64_000)
_RATIOS = ("1", "1", "1", "2", "6", "1/4", "160/147", "256")
_DIVIDERS = (1, 1, 1, 2, 7)
_WIDTHS = (5e-4, 0.03)  # the bandwidth over the compare rate; a run's cost grows as its inverse


def preset(name: str, **tables: dict[str, Any] | None) -> Design:
    """A preset without its oscillator's offset, so that each seed draws its own."""
    design = tomllib.loads(preset_text(name))
    design.get("noise", {}).get("oscillator", {}).pop("offset_ppm", None)
    return make_design(design, name=name).changed(**tables)


def pick(random: np.random.Generator, choices: tuple[Any, ...]) -> Any:
    return choices[random.integers(len(choices))]


def log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return float(f"{math.exp(random.uniform(math.log(low), math.log(high))):.3g}")


def random_loop(random: np.random.Generator, kind: str, about_hz: float) -> dict[str, Any]:
    """A `[loop]` table of this kind, with a bandwidth near `about_hz`."""
    gain_per_s, damping = math.tau * about_hz, log_uniform(random, 0.5, 2)
    t1_s = log_uniform(random, 0.5, 10) / gain_per_s
    keys = {
        "type2": {"bandwidth_hz": about_hz, "peaking_db": log_uniform(random, 0.1, 3)},
        "first-order": {"gain_per_s": gain_per_s},
        "lag": {"natural_hz": about_hz, "damping": damping},
        "lag-lead": {"gain_per_s": gain_per_s, "t1_s": t1_s, "t2_s": t1_s * log_uniform(random, 0.1, 0.9)},
        "type2-pole": {
            "natural_hz": about_hz / (2 * damping + 1),
            "damping": damping,
            "pole_hz": about_hz * log_uniform(random, 2, 10),
        },
        "type3": {"crossover_hz": about_hz / 1.3, "phase_margin_deg": round(random.uniform(50, 80))},
        "all-pole": {
            "gain_per_s": gain_per_s / 2,
            "family": pick(random, ("butterworth", "chebyshev", "bessel", "gaussian")),
            "order": int(random.integers(1, 10)),
        },
    }
    return {"kind": kind, **keys[kind]}


def random_design(seed: int, *, kinds: tuple[str, ...] = KINDS, features: Features | None = None) -> Design:
    """Draw designs until one can be built with no warning. No trial on the bench has a say in that."""
    random = np.random.default_rng([seed, 1])
    kind, steered = kinds[seed % len(kinds)], random.random() < 0.25
    while True:
        system_hz, reference_hz = pick(random, _SYSTEMS_HZ), pick(random, _REFERENCES_HZ)
        output_hz = reference_hz * Fraction(pick(random, _RATIOS)) if random.random() < 0.9 else 10**7
        divider = pick(random, _DIVIDERS)
        clock = {"system_hz": system_hz, "reference_hz": reference_hz, "output_hz": str(output_hz)}
        tables: Tables = {
            "clock": clock | {"divider": divider},
            "loop": random_loop(random, kind, log_uniform(random, *_WIDTHS) * reference_hz / divider),
        }
        if random.random() < 0.1:
            tables["loop"]["detector"] = "sine"
        if random.random() < 0.2:
            tables["loop"]["compensate"] = False
        if steered:
            tables["steering"] = {
                "drive": "spi",
                "oscillator_hz": system_hz,
                "slope_ppm_per_v": log_uniform(random, 5, 100),
                "span_v": 3.3,
                "dac_bits": pick(random, (16, 20, 24)),
            }
        if features:
            features(tables, random)
        try:
            design = make_design(tables, name=f"random design {seed}")
        except DesignError:
            continue
        if not design.hardware.warnings:
            return design
