"""A design that was released keeps its identity, latency, words and edges, since loaded boards hold them.

`version1/boards.json` was recorded from the first release, and is never regenerated. The designs beside it
are that release's presets, and four more that use the detectors and features that the presets leave out.
"""

import hashlib
import json
from pathlib import Path

import numpy as np
import pytest

from hil.fixed import Model, load_design
from rtl import REGISTERS, Status
from rtl.core.program import Program
from rtl.host.registers import REVISION

VERSION1 = Path(__file__).parent / "version1"
RELEASED = json.loads((VERSION1 / "boards.json").read_text())
UPDATES = 40_000


def digest(values):
    return hashlib.sha256(np.asarray(values, dtype="<i8").tobytes()).hexdigest()[:16]


def reference_edges_ps(hardware, *, late_ps):
    """Edges in whole-number arithmetic, so that they are the same on every machine and in every release.

    They are 0.05 ppm fast and carry 30 ns of jitter, with a step of 200 ns halfway.
    """
    index = np.arange(1, UPDATES * hardware.config.inputs.divider, dtype=np.int64)
    period_ps = 10**12 / hardware.reference_hz
    on_time_ps = index * period_ps.numerator // period_ps.denominator
    jitter_ps = (index * index * 7919 + index * 104_729) % 30_011
    return on_time_ps - on_time_ps // 20_000_000 + jitter_ps + 200_000 * (index > len(index) // 2) + late_ps


def behaviour(design):
    """Lock, a phase step, the loss of the first reference, the loss of both, and their return."""
    hardware, model = design.hardware, Model(design.hardware, offset_ppm=0.1, keep_states=True)
    power_up = [model.read(address) for address in (0, 1, 2, *range(4, 20), *range(32, 128))]
    # The released gateware shows which reference is selected from power-up, but its model did so only later.
    assert bool(power_up[4] & Status.SECOND_SELECTED) == hardware.config.inputs.prefer_second
    power_up[4] &= ~Status.SECOND_SELECTED.value
    first, second = (reference_edges_ps(hardware, late_ps=late_ps) for late_ps in (0, 1_300_000))
    end_ps = int(first[-1])
    first = first[(first < end_ps * 70 // 100) | (first > end_ps * 85 // 100)]
    second = second[(second < end_ps * 80 // 100) | (second > end_ps * 90 // 100)]
    trace = model.run([first, second], end_ps)
    return {
        "identity": f"{design.config.identity:08x}",
        "latency_cycles": hardware.latency_cycles,
        "power_up_registers": digest(power_up),
        "updates": len(trace),
        "locked_updates": int(np.count_nonzero(trace.status & Status.LOCKED)),
        "last_tuning_word": int(trace.tuning_word[-1]),
        "words": digest([trace.cycle, trace.phase_error, trace.tuning_word, trace.status]),
        "states": digest(trace.states),
        "edges": digest(trace.output_edges_ps(np.arange(200_000) * (end_ps // 200_000))),
    }


@pytest.mark.parametrize("name", RELEASED["designs"])
def test_a_released_design_behaves_as_it_did(name):
    assert behaviour(load_design(VERSION1 / "designs" / f"{name}.toml")) == RELEASED["designs"][name]


def test_the_model_still_counts_an_edge_at_time_zero():
    hardware = load_design(VERSION1 / "designs" / "type2.toml").hardware
    assert Model(hardware).run([[0, 125_000_000]], 200_000_000).cycle.tolist() == [331, 6331]


def test_the_released_registers_stay_where_they_were():
    now = {name: [register.address, register.length] for name, register in REGISTERS.items()}
    assert {name: now.get(name) for name in RELEASED["registers"]} == RELEASED["registers"]


PROGRAMS = {1: "cd986e8893c83c37"}
"""A digest of these designs' programs in each revision of the gateware. Add to it; never change an entry."""


def test_the_revision_changes_when_the_program_does():
    numbers = []
    for name in RELEASED["designs"]:
        program = Program(load_design(VERSION1 / "designs" / f"{name}.toml").config)
        numbers += program.memory[1:]  # the first word holds the revision itself
        for step in program.instructions:
            numbers += [
                step.op,
                step.target,
                step.a,
                step.b,
                *(2 * c.index + c.inverted for c in step.conditions),
            ]
    assert digest(numbers) == PROGRAMS[REVISION], "Raise REVISION, and add its digest to PROGRAMS."
