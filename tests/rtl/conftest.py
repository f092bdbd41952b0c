import numpy as np
import pytest
from amaranth.sim import Simulator


@pytest.fixture(scope="session")
def simulate():
    """Run a test bench on a block in Amaranth's simulator."""

    def run(block, bench):
        simulator = Simulator(block)
        simulator.add_clock(1e-6)
        simulator.add_testbench(bench)
        simulator.run()

    return run


@pytest.fixture(scope="session")
def waves(simulate):
    """Drive a block's ports with sequences, which end in zeros, and give other ports' values.

    Input n is what clock edge n sees, and output n is the value just after that edge.
    """

    def run(block, inputs, outputs, cycles):
        seen = []

        async def bench(context):
            for cycle in range(cycles):
                for name, values in inputs.items():
                    context.set(getattr(block, name), int(values[cycle]) if cycle < len(values) else 0)
                await context.tick()
                seen.append([context.get(getattr(block, name)) for name in outputs])

        simulate(block, bench)
        return np.array(seen, dtype=np.uint64).astype(np.int64).T

    return run
