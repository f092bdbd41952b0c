"""A bus access ends in bounded time, and never reads or writes inside an update."""

from dataclasses import replace

import pytest
from amaranth import Cat, Mux, Signal

from rtl.core import top
from rtl.core.datapath import Datapath
from rtl.sequencer.assembler import SLOT_CYCLES
from tests.rtl.proofs.prover import Proof, altered, implies

READ_CYCLES = 2  # from the clock in which the registers are read or written, to `done`


def watched(config, gateware=top, *, instructions=None):
    core = gateware.Core(config)
    whole = core.program.instructions
    core.program.instructions = whole[:instructions]
    count = len(core.program.instructions)
    proof = Proof(core)
    m, past, bus, sequencer = proof.m, proof.past, core.bus, core.sequencer
    references = [core.ref_in, *([core.ref2_in] if config.inputs.count == 2 else [])]
    proof.drive_freely(*references, bus.write, bus.address, bus.write_data)

    # The host strobes when it likes, but not while an access is pending.
    most_cycles = Datapath.of(config).latency_cycles - SLOT_CYCLES * (len(whole) - count) + 6
    waited = Signal(range(most_cycles + 2))  # clocks since the strobe, or zero
    pending, updating = waited.any(), sequencer.start | sequencer.busy
    m.d.comb += bus.strobe.eq(proof.free() & ~pending)
    m.d.sync += waited.eq(Mux(bus.done, 0, waited + (bus.strobe | pending)))
    serve = proof.inside("Core._serve_bus")
    proof.claims["ends in time"] = (waited <= most_cycles) & implies(bus.done, pending)
    proof.claims["not inside an update"] = implies(serve.writing | sequencer.host_write, ~updating) & implies(
        bus.done, ~past(updating, READ_CYCLES)
    )

    # An update issues one instruction in each slot, and is busy until the last one has been written.
    fetch = proof.inside("Sequencer._fetch")
    index, beat = Signal(range(count + 1)), Signal(range(SLOT_CYCLES))
    with m.If(updating):
        m.d.sync += beat.eq(Mux(beat == SLOT_CYCLES - 1, 0, beat + 1))
        m.d.sync += index.eq(index + (beat == SLOT_CYCLES - 1))
    with m.If((index == count) & (beat == 3)):
        m.d.sync += [index.eq(0), beat.eq(0)]
    elapsed, following, last = Signal.like(waited), index + (beat >= 2), SLOT_CYCLES * (count - 1)
    m.d.comb += elapsed.eq(SLOT_CYCLES * index + beat)
    for place, strobe in enumerate(fetch.beat, start=1):
        is_due = (beat == place % SLOT_CYCLES) & (elapsed >= place) & (elapsed <= last + place)
        proof.lemmas.append(strobe == is_due)
    for instruction, place in ((fetch.fetched, 1), (fetch.adding, 3), (fetch.writing, 4)):
        proof.lemmas.append(implies(elapsed >= place, instruction.last == (elapsed >= last + place)))
    granted = [past(serve.grant, clocks) for clocks in (1, 2, 3)]
    proof.lemmas += [
        (beat < SLOT_CYCLES) & (Cat(beat, index) <= count << len(beat) | 3),
        sequencer.busy == Cat(beat, index).any(),
        fetch.port.addr == Mux(following < count, following, 0),
        sum(granted, serve.waiting) == pending,
        implies(serve.waiting & sequencer.busy, waited <= elapsed + 3),
    ]
    return proof


@pytest.fixture(scope="module")
def config(preset):
    """The shortest program, with two references to start it."""
    config = preset("first-order").config
    return replace(config, inputs=replace(config.inputs, count=2))


@pytest.mark.parametrize("instructions", [None, 3])
def test_an_access_ends_in_time_and_outside_updates(config, instructions):
    assert watched(config, instructions=instructions).holds(depth=8)


def test_an_access_that_overlooks_a_starting_update_is_refuted(config):
    proof = watched(config, altered(top, "waiting & ~event &", "waiting &"))
    assert proof.is_refuted(proof.claims["not inside an update"], depth=12)


def test_an_access_that_is_dropped_when_it_has_to_wait_is_refuted(config):
    """The run has to outlast the bound, so here the program is cut down to three instructions."""
    gateware = altered(top, "bus.strobe | waiting & ~grant", "bus.strobe")
    proof = watched(config, gateware, instructions=3)
    assert proof.is_refuted(proof.claims["ends in time"], depth=36)
