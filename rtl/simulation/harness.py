"""Wraps a design as one word in and one word out, so that every engine is driven the same way."""

from amaranth import Module, ResetInserter
from amaranth.build import Platform
from amaranth.lib import data, wiring
from amaranth.lib.wiring import In, Out

from rtl.core.config import CoreConfig
from rtl.core.top import Core, loop_pins
from rtl.host.registers import ADDRESS_BITS
from rtl.uart_core import CoreWithUart
from rtl.words import LIMB_BITS

INPUTS = data.StructLayout(
    {
        "ref_in": 1,
        "ref2_in": 1,
        "uart_rx_low": 1,
        "reset": 1,
        "strobe": 1,
        "write": 1,
        "address": ADDRESS_BITS,
        "write_data": LIMB_BITS,
        # These reach any limb of `Datapath.words`, between updates. A preload takes `write_data`.
        "preload": 1,
        "inspect": 1,
        "limb": 12,
    }
)
OUTPUTS = data.StructLayout(
    {
        "clock_out": 1,
        "locked": 1,
        "uart_tx_low": 1,
        "dac_out": 1,
        "dac_cs_n": 1,
        "dac_sclk": 1,
        "dac_mosi": 1,
        # The rest are probes inside the core, and stay zero when only the pins are seen.
        "busy": 1,
        "status": 8,
        "done": 1,
        "read_data": LIMB_BITS,  # with `done`, or a clock after `inspect`
        "stored": 1,
        "stored_limb": 6,  # four for each word of `Datapath.traced`, in that order
        "stored_data": LIMB_BITS,
    }
)


class Harness(wiring.Component):
    """The core with its probes, behind its bus or its UART. Without `probes` it has no `reset` either."""

    i: In(64)
    o: Out(64)

    def __init__(self, config: CoreConfig, *, uart: bool = False, probes: bool = True) -> None:
        self._config, self._uart, self._probes = config, uart, probes
        super().__init__()

    def elaborate(self, platform: Platform | None) -> Module:
        m = Module()
        given, seen = INPUTS(self.i[: INPUTS.size]), OUTPUTS(self.o[: OUTPUTS.size])
        design = CoreWithUart(self._config) if self._uart else Core(self._config)
        m.submodules.design = ResetInserter(given.reset)(design) if self._probes else design
        for name, member in loop_pins(self._config).items():
            pin = getattr(design, name)
            m.d.comb += pin.eq(given[name]) if member.flow is In else seen[name].eq(pin)
        if self._probes:
            (design.core if self._uart else design).connect_probes(m, given, seen)
        if self._uart:
            m.d.comb += [design.uart_rx.eq(~given.uart_rx_low), seen.uart_tx_low.eq(~design.uart_tx)]
            return m

        bus = design.bus
        for name in ("strobe", "write", "address", "write_data"):
            m.d.comb += getattr(bus, name).eq(given[name])
        m.d.comb += seen.done.eq(bus.done)
        with m.If(bus.done):
            m.d.comb += seen.read_data.eq(bus.read_data)
        return m
