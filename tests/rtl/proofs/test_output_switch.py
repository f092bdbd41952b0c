"""Switching and bypass make no runt pulse."""

import pytest
from amaranth import Cat, Mux, Signal

from rtl.core import bypass
from rtl.core.bypass import LEAST_GAP_CYCLES, Handover
from tests.rtl.proofs.prover import Proof, altered, implies

SHORT = Handover(gap_cycles=LEAST_GAP_CYCLES + 1, stuck_cycles=8)


def watched(handover, count=2, gateware=bypass):
    switch = gateware.OutputSwitch(handover, count=count)
    proof = Proof(switch)
    m, past, output = proof.m, proof.past, switch.output
    gap, stuck = handover.gap_cycles, handover.stuck_cycles
    proof.drive_freely(switch.nco, switch.references, switch.bypass, switch.second)

    sources = Cat(past(switch.nco), switch.references)
    last_sources, was_high = past(sources), past(output)
    changed, ends = sources ^ last_sources, output != was_high
    # The sources that began the output's present level with it and still keep it, and its length so far.
    alike, length = Signal(len(sources)), Signal(range(stuck + 1), init=stuck)
    with m.If(ends):
        m.d.sync += [alike.eq(changed & Mux(output, sources, ~sources)), length.eq(1)]
    with m.Else():
        m.d.sync += [alike.eq(alike & ~changed), length.eq(length + (length < stuck))]
    is_long = length >= Mux(was_high, stuck, gap)
    proof.claims["each level is a whole level of a source, or long"] = implies(
        ends, (alike & changed).any() | is_long
    )
    # Between two clock edges a pin may rise at any time, unless it has only just fallen.
    inside, gates, chosen = proof.inside("OutputSwitch.elaborate"), switch.gates, switch.chosen
    pins, was_stuck = switch.references, past(inside.stuck)
    has_just_fallen = ~past(pins) & (past(pins, 2) | past(pins, 3))
    proof.claims["a reference is cut off just after a fall, or when stuck"] = (
        was_stuck | ~(past(gates[1:]) & ~gates[1:] & ~has_just_fallen).any()
    )

    gap_timer, stuck_timer = (call.timer for call in proof.calls["_has_lasted"])
    engaged, last_gates = chosen | gates | inside.settled, past(gates, init=1)
    proof.lemmas += [
        engaged & engaged - 1 == 0,
        implies(was_high, (alike & last_gates).any()),
        implies(gates.any() & ~(alike & gates).any(), ~was_high & (length >= gap)),
        implies(chosen.any() & ~(alike & gates).any(), ~was_high & (length >= gap - 1)),
        implies(~engaged.any(), length >= gap_timer.init - gap_timer + 1),
        implies(
            was_high & (past(pins, 3) & past(pins, 2) & gates[1:]).any(),
            length >= stuck_timer.init - stuck_timer,
        ),
        alike & Mux(was_high, ~last_sources, last_sources) == 0,
        length <= stuck,
        *((timer >= -1) & (timer <= timer.init) for timer in (gap_timer, stuck_timer)),
    ]
    return proof


def test_no_runt_pulse(preset):
    assert watched(SHORT).holds(depth=4)
    assert watched(Handover(LEAST_GAP_CYCLES, stuck_cycles=10)).holds(depth=4)  # 10 MHz from 48 MHz
    assert watched(Handover.of(preset("synce").config)).holds(depth=4)
    assert watched(Handover.of(preset("gpsdo").config), count=1).holds(depth=4)


@pytest.mark.parametrize(
    ("old", "new", "claim"),
    [
        ("with m.If(~self.nco):", "with m.If(1):", 0),
        ("LEAST_GAP_CYCLES + 1", "LEAST_GAP_CYCLES", 0),
        ("sample[1:].all()", "sample[1:3].all()", 0),
        ("sample[1:3].any()", "sample[1:4].any()", 1),
    ],
    ids=["NCO cut short", "gap a clock short", "revived reference cut short", "closes late"],
)
def test_a_faulty_switch_is_refuted(old, new, claim):
    proof = watched(SHORT, gateware=altered(bypass, old, new))
    assert proof.is_refuted([*proof.claims.values()][claim], depth=28)
