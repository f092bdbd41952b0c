"""The core as a board carries it: pins and a UART."""

from amaranth import Module
from amaranth.build import Platform
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from rtl.core.config import CoreConfig
from rtl.core.top import Core, loop_pins
from rtl.errors import GatewareError
from rtl.host.registers import BAUD
from rtl.host.uart import Bridge

LEAST_SYSTEM_HZ = 25 * BAUD  # rounding a bit to whole clocks then costs at most 2 %


def bit_cycles(config: CoreConfig) -> int:
    if config.system_hz < LEAST_SYSTEM_HZ:
        raise GatewareError(
            f"The UART cannot run at {BAUD} baud from a system clock of {float(config.system_hz):g} Hz. "
            f"Use at least {LEAST_SYSTEM_HZ} Hz."
        )
    return round(config.system_hz / BAUD)


class CoreWithUart(wiring.Component):
    """The core with its registers on a UART."""

    def __init__(self, config: CoreConfig) -> None:
        self._config = config
        self._bit_cycles = bit_cycles(config)
        self.core = Core(config)
        super().__init__(self.pins(config))

    @staticmethod
    def pins(config: CoreConfig) -> dict[str, wiring.Member]:
        return {**loop_pins(config), "uart_rx": In(1, init=1), "uart_tx": Out(1, init=1)}

    def elaborate(self, platform: Platform | None) -> Module:
        m = Module()
        m.submodules.core = core = self.core
        m.submodules.bridge = bridge = Bridge(bit_cycles=self._bit_cycles)
        wiring.connect(m, bridge.bus, core.bus)
        m.d.comb += [bridge.rx.eq(self.uart_rx), self.uart_tx.eq(bridge.tx)]
        for name, member in loop_pins(self._config).items():
            outer, inner = getattr(self, name), getattr(core, name)
            m.d.comb += inner.eq(outer) if member.flow is In else outer.eq(inner)
        return m
