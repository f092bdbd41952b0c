"""Each experiment's ladders of wrong devices, and the random designs on which it is tried.

A rung's key is a `Defect.kind` that the experiment states, and its builder takes a size in that kind's unit.
"""

from collections.abc import Callable
from dataclasses import replace

from hil.bench import ErrorFunction, Step, Tolerance, Transfer
from hil.fixed import Design

from .designs import preset, random_design
from .trials import Builder, Ladder


def wider(design: Design, size: float) -> Design:
    return design.changed(loop={"bandwidth_hz": design.tables["loop"]["bandwidth_hz"] * (1 + size)})


def more_peaking(design: Design, size_db: float) -> Design:
    return design.changed(loop={"peaking_db": design.tables["loop"]["peaking_db"] + size_db})


def extra_pole(design: Design, size: float) -> Design:
    """The size is the bandwidth over the pole's frequency."""
    shape, pole_hz = design.continuous.second_order(), design.tables["loop"]["bandwidth_hz"] / size
    keys = {
        "kind": "type2-pole",
        "natural_hz": shape.natural_hz,
        "damping": shape.damping,
        "pole_hz": pole_hz,
    }
    return design.changed(loop={"bandwidth_hz": None, "peaking_db": None, **keys})


def narrower_limit(design: Design, size: float) -> Design:
    return design.changed(loop={"frequency_limit_ppm": 1e6 * design.hardware.frequency_limit / (1 + size)})


def other_monitor(power: int) -> Builder:
    def build(design: Design, size: float) -> Design:
        tolerance_ppm = design.tables["references"]["tolerance_ppm"] * (1 + size) ** power
        return design.changed(references={"tolerance_ppm": tolerance_ppm})

    return build


LOOP = {"bandwidth": wider, "peaking": more_peaking, "extra pole": extra_pole}
MONITOR = {"narrower reference tolerance": other_monitor(-1), "wider reference tolerance": other_monitor(1)}
MONITORED = preset("type2", references={"count": 1, "tolerance_ppm": 100, "validation_s": 0.05})

LADDERS: list[Ladder] = [
    Ladder(Transfer(), preset("type2"), LOOP),
    Ladder(Transfer(), preset("type2"), LOOP, external=True),
    Ladder(ErrorFunction(), preset("type2"), LOOP),
    Ladder(Step(), preset("type2"), LOOP),
    # The steps are small here, so the generator's chance jump in phase adds much to what a run can see.
    Ladder(Step(), preset("type2", loop={"frequency_limit_ppm": 200}), LOOP, external=True, each_seed=True),
    Ladder(Tolerance(), preset("type2"), LOOP | {"narrower frequency limit": narrower_limit}),
    Ladder(
        Tolerance(range_hz=(3, 3)), replace(MONITORED, name="monitored type2"), {"bandwidth": wider} | MONITOR
    ),
]

RANDOM_DESIGNS: dict[str, Callable[[int], Design]] = {
    "transfer": random_design,
    "error": random_design,
    "step": random_design,
    "tolerance": random_design,
}
"""By experiment. One that needs a feature gives `random_design` its `kinds` and `features`."""
