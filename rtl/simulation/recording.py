"""A waveform of a harness's words, for the engines that cannot write their own."""

from collections.abc import Callable
from fractions import Fraction
from typing import TextIO

from vcd import VCDWriter

from rtl.simulation.harness import INPUTS, OUTPUTS
from rtl.simulation.waves import Wave


class Recording:
    """An engine that also writes what goes in and comes out."""

    def __init__(
        self,
        run: Callable[[Wave, int], Wave],
        file: TextIO,
        *,
        system_hz: Fraction,
        replaced: tuple[str, ...],
    ) -> None:
        self.replaced = replaced
        self._run, self._period_ps = run, 10**12 / system_hz
        self._writer = VCDWriter(file, timescale="1 ps", date="", comment="Simulated by pllbench")
        self._variables = {
            name: self._writer.register_var("pllbench", name, "wire", size=field.width, init=0)
            for layout in (INPUTS, OUTPUTS)
            for name, field in layout
        }

    def run(self, inputs: Wave, until_cycle: int) -> Wave:
        outputs = self._run(inputs, until_cycle)
        changes = [
            (cycle, name, value)
            for wave, layout in ((inputs, INPUTS), (outputs, OUTPUTS))
            for name, _ in layout
            for cycle, value in zip(wave.cycles.tolist(), wave.field(layout, name).tolist(), strict=True)
        ]
        for cycle, name, value in sorted(changes, key=lambda change: change[0]):
            self._writer.change(self._variables[name], int(cycle * self._period_ps), value)
        return outputs

    def close(self) -> None:
        self._writer.close()
