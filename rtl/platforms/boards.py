"""Boards, their pins, and the top level that puts the core on one."""

import importlib
import inspect
import re
from collections.abc import Mapping
from fractions import Fraction

from amaranth import ClockSignal, Const, Elaboratable, Module, Signal
from amaranth.build import Attrs, Clock, Pins, Platform, Resource, ResourceError
from amaranth.lib import io
from amaranth.lib.wiring import In

from rtl.core.config import REFERENCE_PINS, CoreConfig
from rtl.errors import GatewareError
from rtl.platforms.clocking import add_system_domain, buffer_oscillator, choose_pll
from rtl.platforms.family import FpgaFamily
from rtl.uart_core import CoreWithUart

_OPTIONAL_SIGNALS = ("locked", "uart_rx", "uart_tx")  # The loop runs without them.
_SIGNALS = (
    *REFERENCE_PINS, "clock_out", "oscillator_in", "dac_out", "dac_cs_n", "dac_sclk", "dac_mosi",
    *_OPTIONAL_SIGNALS,
)  # fmt: skip

_ICEBREAKER_PINS = {
    "ref_in": "pmod_0:1",
    "ref2_in": "pmod_0:2",
    "clock_out": "pmod_0:4",
    "oscillator_in": "pmod_0:7",
    "dac_out": "pmod_1:1",
    "dac_cs_n": "pmod_1:1",
    "dac_mosi": "pmod_1:2",
    "dac_sclk": "pmod_1:4",
}
_ULX3S_PINS = {
    "ref_in": "gpio_0:0+",
    "ref2_in": "gpio_0:1+",
    "clock_out": "gpio_0:3+",
    "oscillator_in": "gpio_0:12+",
    "dac_out": "gpio_0:4+",
    "dac_cs_n": "gpio_0:4+",
    "dac_mosi": "gpio_0:5+",
    "dac_sclk": "gpio_0:6+",
}
# Each name for --board has its platform in amaranth-boards, as module:Class, and its default pins.
KNOWN_BOARDS = {
    "icebreaker": ("icebreaker:ICEBreakerPlatform", _ICEBREAKER_PINS),
    "ulx3s": ("ulx3s:ULX3S_85F_Platform", _ULX3S_PINS),
    **{f"ulx3s-{size}f": (f"ulx3s:ULX3S_{size}F_Platform", _ULX3S_PINS) for size in (12, 25, 45, 85)},
}


def find_board(name: str, pins: Mapping[str, str]) -> tuple[Platform, dict[str, str]]:
    """A board's platform, and the pin for each signal: `pins` over the board's defaults.

    `name` is a known board, or `module` or `module:Class` of amaranth-boards.
    """
    for signal, pin in pins.items():
        if signal not in _SIGNALS:
            raise GatewareError(f"There is no signal {signal[:40]!r}. Choose from {', '.join(_SIGNALS)}.")
        if not re.fullmatch(r"\w+(:[\w+-]+)?", pin, re.ASCII):
            raise GatewareError(
                f"{pin[:40]!r} is no pin. Write a package pin like B11, or a connector's like pmod_0:1."
            )
    path, defaults = KNOWN_BOARDS.get(name.lower(), (name, {}))
    module_name, _, class_name = path.removeprefix("amaranth_boards.").partition(":")
    try:
        module = importlib.import_module(f"amaranth_boards.{module_name}")
    except (ImportError, ValueError):
        raise GatewareError(
            f"There is no board {name[:60]!r}. Use {', '.join(KNOWN_BOARDS)}, or a module of amaranth-boards."
        ) from None
    classes = {
        key: value
        for key, value in vars(module).items()
        if inspect.isclass(value) and issubclass(value, Platform) and not inspect.isabstract(value)
        if value.__module__ == module.__name__ and not key.startswith("_")
    }
    if class_name not in classes and (class_name or len(classes) != 1):
        choices = " or ".join(f"{module_name}:{key}" for key in classes)
        raise GatewareError(f"Name the platform as {choices or 'module:Class'}.")
    return classes[class_name or next(iter(classes))](), {**defaults, **pins}


class Top(Elaboratable):
    """The core with its clock and pins. The UART and lock LED are the board's own unless given pins."""

    def __init__(self, config: CoreConfig, family: FpgaFamily, pins: Mapping[str, str]) -> None:
        self._MustUse__silence = True  # A refusal below leaves it unelaborated, and Amaranth would warn.
        self._family, self._pins, platform = family, pins, family.platform
        self.used_pins: dict[str, str] = {}
        if steering := config.oscillator.steering:
            input_hz = steering.oscillator_hz
            self._clock = self._request("oscillator_in", "i", Clock(float(input_hz)))
        elif (platform.default_clk, 0) in platform.resources:
            input_hz = Fraction(platform.default_clk_frequency).limit_denominator(1000)
            self._clock = platform.request(platform.default_clk, dir="-")
        else:
            raise GatewareError(
                "This board has no crystal clock. Use a board that has one, or a [steering] table."
            )
        self._pll = choose_pll(family.pll_settings(input_hz), input_hz=input_hz, system_hz=config.system_hz)
        self._ports = self._own_ports()
        for name, member in CoreWithUart.pins(config).items():
            if name in pins or name not in _OPTIONAL_SIGNALS:
                self._ports[name] = self._request(name, "i" if member.flow is In else "o")
        self._core = CoreWithUart(config)

    def _own_ports(self) -> dict[str, io.PortLike]:
        """The board's serial port and first LED, where it has them and the user has not chosen pins."""
        platform, ports = self._family.platform, {}
        if ("uart", 0) in platform.resources and not {"uart_rx", "uart_tx"} & set(self._pins):
            uart = platform.request("uart", dir="-")
            ports = {"uart_rx": uart.rx, "uart_tx": uart.tx}
        led = next((name for name in ("led_g", "led") if (name, 0) in platform.resources), None)
        if led and "locked" not in self._pins:
            ports["locked"] = platform.request(led, dir="-")
        self.used_pins |= {name: port.io.metadata[0].name for name, port in ports.items()}
        return ports

    def _request(self, name: str, direction: str, *extras: Clock) -> io.PortLike:
        if name not in self._pins:
            raise GatewareError(f"This design needs a pin for {name} on this board. Add --pin {name}=PIN.")
        family, pin = self._family, self._pins[name]
        # A reference input that is left open must not pick up its neighbour.
        pull = family.pull_attributes if name in REFERENCE_PINS else {}
        attributes = Attrs(**family.pin_attributes, **pull)
        try:
            family.platform.add_resources([Resource(name, 0, Pins(pin, dir=direction), attributes, *extras)])
            port = family.platform.request(name, dir="-")
        except (NameError, ResourceError) as error:  # Amaranth's NameError is for an unknown connector pin.
            cause = "is already in use" if isinstance(error, ResourceError) else "is not on this board"
            raise GatewareError(
                f"Pin {pin}, for {name}, {cause}. Choose another with --pin {name}=PIN."
            ) from None
        self.used_pins[name] = port.io.metadata[0].name
        return port

    def elaborate(self, platform: Platform) -> Module:
        m = Module()
        steady = Signal(name="steady") if self._pll else Const(1)
        if self._pll:
            m.submodules.pll = self._family.pll_cell(m, self._clock, self._pll, locked=steady)
        else:
            m.d.comb += ClockSignal().eq(buffer_oscillator(m, self._clock))
        add_system_domain(m, steady)
        m.submodules.core = core = self._core
        for name, port in self._ports.items():
            reads = core.signature.members[name].flow is In
            m.submodules[f"{name}_pin"] = buffer = io.Buffer("i" if reads else "o", port)
            m.d.comb += getattr(core, name).eq(buffer.i) if reads else buffer.o.eq(getattr(core, name))
        return m
