import random

from rtl.sequencer.multiplier import Multiplier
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
