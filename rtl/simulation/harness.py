"""Wraps a design as one word in and one word out, so that every engine is driven the same way."""

from amaranth import Module, Mux
from amaranth.build import Platform
from amaranth.lib import data, wiring
from amaranth.lib.wiring import In, Out

from rtl.core.config import REFERENCE_PINS, CoreConfig
from rtl.core.top import Core
from rtl.host.registers import ADDRESS_BITS
from rtl.uart_core import CoreWithUart
from rtl.words import LIMB_BITS

INPUTS = data.StructLayout(
    {
        "ref_in": 1,
        "ref2_in": 1,
        "uart_rx_low": 1,
        "strobe": 1,
        "write": 1,
        "address": ADDRESS_BITS,
        "write_data": LIMB_BITS,
    }
)
OUTPUTS = data.StructLayout(
    {
        "clock_out": 1,
        "locked": 1,
        "uart_tx_low": 1,
        # The rest are probes inside the core, and stay zero when only the pins are seen.
        "busy": 1,
        "status": 8,
        "done": 1,
        "read_data": LIMB_BITS,
        "stored": 1,
        "stored_limb": 6,  # four for each word of `Datapath.traced`, in that order
        "stored_data": LIMB_BITS,
    }
)


class Harness(wiring.Component):
    """The core with its bus and probes. With `pins_only`, the core and its UART as a board has them."""

    i: In(32)
    o: Out(64)

    def __init__(self, config: CoreConfig, *, pins_only: bool = False) -> None:
        self._config, self._pins_only = config, pins_only
        super().__init__()

    def elaborate(self, platform: Platform | None) -> Module:
        m = Module()
        given, seen = INPUTS(self.i[: INPUTS.size]), OUTPUTS(self.o[: OUTPUTS.size])
        m.submodules.design = design = CoreWithUart(self._config) if self._pins_only else Core(self._config)
        for name in REFERENCE_PINS[: self._config.inputs.count]:
            m.d.comb += getattr(design, name).eq(given[name])
        m.d.comb += [seen.clock_out.eq(design.clock_out), seen.locked.eq(design.locked)]
        if self._pins_only:
            m.d.comb += [design.uart_rx.eq(~given.uart_rx_low), seen.uart_tx_low.eq(~design.uart_tx)]
            return m

        bus = design.bus
        for name in ("strobe", "write", "address", "write_data"):
            m.d.comb += getattr(bus, name).eq(given[name])
        m.d.comb += [seen.done.eq(bus.done), seen.read_data.eq(Mux(bus.done, bus.read_data, 0))]
        design.connect_probes(m, seen)
        return m
