import random

from amaranth.back import rtlil

from rtl.dsp_block import DspBlock
from rtl.platforms.ice40 import Ice40Cells
from rtl.sequencer.multiplier import Multiplier
from rtl.tools import run_tool
from rtl.words import Coefficient, wrap


def test_the_multiplier_at_every_shift(simulate):
    block, draw = Multiplier(), random.Random(0)

    async def bench(context):
        for shift in range(64):
            word = draw.choice([draw.getrandbits(64), draw.getrandbits(64), 2**63, 2**63 - 1, 2**64 - 1])
            gain, product = Coefficient(draw.choice([draw.getrandbits(16), -0xFFFF]), shift), 0
            for beat in range(14):
                context.set(block.start, beat == 0)
                context.set(block.word, word >> 16 * beat & 0xFFFF if beat < 4 else draw.getrandbits(16))
                context.set(block.coefficient, gain.word >> 16 * beat & 0xFFFF)
                if context.get(block.valid):
                    product |= context.get(block.product) << 16 * context.get(block.index)
                await context.tick()
            exact = (2 * wrap(word) * abs(gain.mantissa) + 2**shift) >> shift + 1
            assert wrap(product + context.get(block.round_up)) == wrap(exact)
            assert context.get(block.negative) == (gain.mantissa < 0)
            await context.tick().repeat(6)

    simulate(block, bench)


def test_the_ice40_cell_gives_the_plain_blocks_products_in_the_same_clocks(tmp_path):
    # Yosys's model of the SB_MAC16 stands for the silicon. The solver only evaluates, as every input is set.
    for name, platform in (("plain", None), ("cell", Ice40Cells())):
        (tmp_path / f"{name}.il").write_text(rtlil.convert(DspBlock(), name=name, platform=platform))
    draw = random.Random(0)
    steps = [
        (0xFFFF, 0xFFFF, 1),
        *((draw.getrandbits(16), draw.getrandbits(16), n % 3 == 2) for n in range(9)),
    ]
    inputs = " ".join(
        f"-set-at {n} in_factor {factor} -set-at {n} in_mantissa {mantissa} -set-at {n} in_load {load:d}"
        for n, (factor, mantissa, load) in enumerate(steps, 1)
    )
    script = (
        "read_verilog -defer +/ice40/cells_sim.v; read_rtlil plain.il cell.il; "
        "miter -equiv -make_assert plain cell both; hierarchy -top both; proc; flatten -wb; async2sync; opt; "
        f"sat -seq {len(steps)} -set-init-zero -set in_rst 0 {inputs} -prove-asserts both"
    )
    assert "no model found: SUCCESS" in run_tool("yosys", "-p", script, folder=tmp_path)
