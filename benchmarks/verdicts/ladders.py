"""Each experiment's ladders of wrong devices, and the random designs on which it is tried.

A rung's key is a `Defect.kind` that the experiment states, and its builder takes a size in that kind's unit.
"""

from collections.abc import Callable

from hil.fixed import Design

from .designs import random_design
from .trials import Ladder

LADDERS: list[Ladder] = []

RANDOM_DESIGNS: dict[str, Callable[[int], Design]] = {
    "transfer": random_design,
    "error": random_design,
    "step": random_design,
    "tolerance": random_design,
}
"""By experiment. One that needs a feature gives `random_design` its `kinds` and `features`."""
