"""The reference gate gives one event for each period, whatever comes in."""

import pytest
from amaranth import Mux, Signal

from rtl.core import reference
from rtl.core.config import Inputs
from tests.rtl.proofs.prover import Proof, altered, implies

SHORT = Inputs(period_cycles=10, early_cycles=2, late_cycles=3, divider=1)


def watched(inputs, gateware=reference):
    block = gateware.ReferenceInput(inputs)
    proof = Proof(block)
    m, past, period, late = proof.m, proof.past, inputs.period_cycles, inputs.late_cycles
    proof.drive_freely(block.pin)

    # Each period has a window. Its pulse is the first rise within it, or else is assumed at its end.
    rises = past(block.pin & ~past(block.pin, init=1), 3)  # a pin that is high from the start has not risen
    since = Signal(range(period + late + 1), init=late + 1)  # clocks since the last pulse came, or was due
    missed, lost, pulses = Signal(init=1), Signal(init=1), Signal(range(inputs.divider + 1))
    is_open, is_over = lost | (since >= period - inputs.early_cycles), since == period + late
    real = rises & is_open
    m.d.sync += since.eq(since + 1)
    with m.If(real | is_over):
        m.d.sync += [since.eq(Mux(real, 1, late + 1)), missed.eq(~real), lost.eq(missed & ~real)]
    pulse, is_last = past(real | is_over), pulses == inputs.divider - 1
    with m.If(pulse):
        m.d.sync += pulses.eq(Mux(is_last, 0, pulses + 1))
    proof.claims["one event for each period"] = (block.event == past(pulse & is_last)) & (
        block.measured == past(real, 2)
    )

    gate, divider = proof.inside("ReferenceInput._gate"), proof.inside("ReferenceInput.elaborate")
    proof.lemmas += [
        since == gate.age + 1 + Mux(missed, late, 0),
        since <= period + late,
        (gate.is_open == is_open) & (gate.overdue == is_over),
        (gate.missed == missed) & (gate.lost == lost) & implies(lost, missed),
        pulses < inputs.divider,
    ]
    if inputs.divider > 1:
        proof.lemmas.append((divider.count == pulses) & (divider.last == is_last))
    return proof


def test_one_event_for_each_period(preset):
    divided = preset("type2", clock={"reference_hz": 10e6}).config.inputs
    assert divided.divider > 1
    for inputs in (SHORT, divided, *(preset(name).config.inputs for name in ("synce", "gpsdo"))):
        assert watched(inputs).holds(depth=4), inputs


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("next_is(-early)", "next_is(-early - 1)"),
        ("max(count - late, 0)", "count"),
        ("level, init=1, reset_less=False", "level"),
    ],
    ids=["window a clock early", "flywheel runs slow", "edge at power-up"],
)
def test_a_faulty_gate_is_refuted(old, new):
    proof = watched(SHORT, altered(reference, old, new))
    assert proof.is_refuted(*proof.claims.values(), depth=32)
