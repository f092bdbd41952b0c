"""The accumulator, in its four skewed limbs, equals one plain 64-bit adder."""

import pytest
from amaranth import Cat, Const, Mux, Signal

from rtl.core import nco
from rtl.core.datapath import Datapath
from rtl.words import LIMB_BITS, LIMBS, WORD_BITS
from tests.rtl.proofs.prover import Proof, altered, implies

LAG = LIMBS - 1  # the plain adder runs as late as the highest limb


def watched(config, gateware=nco):
    settings, jump_cycles = config.oscillator, Datapath.of(config).jump_cycles
    most_steps = config.filter.limit >> config.filter.guard_bits
    block = gateware.PhaseAccumulator(settings, most_steps=most_steps, jump_cycles=jump_cycles)
    proof = Proof(block, resets=False)  # the phase ignores a reset
    m, past = proof.m, proof.past
    proof.drive_freely(block.tune, block.limb, block.commit, block.jump)

    def aligned(limbs):
        return Cat(past(limb, LAG - index) for index, limb in enumerate(limbs))

    def limbs_of(word):
        return [word.word_select(index, LIMB_BITS) for index in range(LIMBS)]

    # A tuning word has no bits below the design's resolution, nor above those of its highest frequency.
    largest = settings.centre + (most_steps << settings.unused_bits)
    mask = (1 << largest.bit_length()) - (1 << settings.unused_bits)
    plain, step = Signal(WORD_BITS), Signal(WORD_BITS, init=settings.centre)
    running = past(Const(1), LAG)
    with m.If(past(block.tune, LAG)):
        m.d.sync += step.eq(aligned([block.limb] * LIMBS) & mask)
    with m.If(running):
        jumps = past(block.commit & block.jump, LAG)
        m.d.sync += plain.eq(Mux(jumps, jump_cycles * settings.centre, plain + step))
    proof.claims["the same phase"] = implies(running, aligned(limbs_of(block.phase)) == plain)
    first_half = ~plain[WORD_BITS - settings.cycle_bits - 1]
    proof.claims["high for the first half of each cycle"] = implies(running, block.output == first_half)

    tuning = proof.inside("PhaseAccumulator._tuned_steps").padded
    proof.lemmas.append(implies(running, aligned(limbs_of(tuning)) & mask == step))
    return proof


def test_the_limbs_equal_a_plain_adder(preset):
    assert watched(preset("synce").config).holds(depth=4)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("carry.eq(total[-1])", "carry.eq(total[-1] & total[:-1].any())"),
        ("Mux(jump[index],", "Mux(jump[min(index, 2)],"),
    ],
    ids=["carry lost when a limb wraps to zero", "highest limb jumps early"],
)
def test_a_faulty_accumulator_is_refuted(preset, old, new):
    proof = watched(preset("synce").config, altered(nco, old, new))
    assert proof.is_refuted(proof.claims["the same phase"], depth=6)
