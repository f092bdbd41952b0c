"""Boards, their pins, and the top level that puts the device on one."""

import importlib
import inspect
import re
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction

from amaranth import Elaboratable, Module
from amaranth.build import Attrs, Clock, Pins, Platform, Resource, ResourceError
from amaranth.lib import io
from amaranth.lib.wiring import In

from rtl.core.config import CoreConfig
from rtl.device import Device
from rtl.errors import GatewareError
from rtl.platforms.clocking import add_system_clock, family, plan_clock

PIN_NAMES = (
    "ref_in", "ref2_in", "clock_out", "oscillator_in", "dac_out", "dac_cs_n", "dac_sclk", "dac_mosi",
    "locked", "uart_rx", "uart_tx",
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
KNOWN_BOARDS = {
    "icebreaker": ("icebreaker:ICEBreakerPlatform", _ICEBREAKER_PINS),
    "ulx3s": ("ulx3s:ULX3S_85F_Platform", _ULX3S_PINS),
    **{f"ulx3s-{size}f": (f"ulx3s:ULX3S_{size}F_Platform", _ULX3S_PINS) for size in (12, 25, 45, 85)},
}
_PULLS: dict[str, dict] = {"ice40": {"PULLUP": 1}, "ecp5": {"PULLMODE": "DOWN"}}
_IO_STANDARDS = {"ice40": {"IO_STANDARD": "SB_LVCMOS"}, "ecp5": {"IO_TYPE": "LVCMOS33"}}


@dataclass(frozen=True)
class Board:
    platform: type[Platform]
    pins: Mapping[str, str]


def find_board(name: str, pins: Mapping[str, str]) -> Board:
    """A known board, or `module` or `module:Class` of amaranth-boards, with `pins` over its defaults."""
    for signal, pin in pins.items():
        if signal not in PIN_NAMES:
            raise GatewareError(f"There is no signal {signal[:40]!r}. Choose from {', '.join(PIN_NAMES)}.")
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
    return Board(classes[class_name or next(iter(classes))], {**defaults, **pins})


class Top(Elaboratable):
    """The device with its clock and pins. The UART and lock LED are the board's own unless given pins."""

    def __init__(self, config: CoreConfig, board: Board, platform: Platform) -> None:
        self._MustUse__silence = True  # a refusal below leaves it unelaborated
        self._board, self._platform = board, platform
        self.used_pins: dict[str, str] = {}
        if steering := config.oscillator.steering:
            self._input_hz = steering.oscillator_hz
            self._clock = self._request("oscillator_in", "i", Clock(float(self._input_hz)))
        elif (platform.default_clk, 0) in platform.resources:
            self._input_hz = Fraction(platform.default_clk_frequency).limit_denominator(1000)
            self._clock = platform.request(platform.default_clk, dir="-")
        else:
            raise GatewareError(
                "This board has no crystal clock. Use a board that has one, or a [steering] table."
            )
        self._pll = plan_clock(platform, input_hz=self._input_hz, system_hz=config.system_hz)
        self._ports = self._own_ports()
        for name, member in Device.pins(config).items():
            if name in board.pins or (
                name not in self._ports and name not in ("locked", "uart_rx", "uart_tx")
            ):
                self._ports[name] = self._request(name, "i" if member.flow is In else "o")
        self._device = Device(config)

    def _own_ports(self) -> dict[str, io.PortLike]:
        platform, ports = self._platform, {}
        if ("uart", 0) in platform.resources and not {"uart_rx", "uart_tx"} & set(self._board.pins):
            uart = platform.request("uart", dir="-")
            ports = {"uart_rx": uart.rx, "uart_tx": uart.tx}
        led = next((name for name in ("led_g", "led") if (name, 0) in platform.resources), None)
        if led and "locked" not in self._board.pins:
            ports["locked"] = platform.request(led, dir="-")
        self.used_pins |= {name: port.io.metadata[0].name for name, port in ports.items()}
        return ports

    def _request(self, name: str, direction: str, *extras: Clock) -> io.PortLike:
        if name not in self._board.pins:
            raise GatewareError(f"This design needs a pin for {name} on this board. Add --pin {name}=PIN.")
        platform, pin = self._platform, self._board.pins[name]
        standard = _IO_STANDARDS.get(family(platform) or "", {"IOSTANDARD": "LVCMOS33"})
        if name.startswith("ref"):  # an input left open must not pick up its neighbour
            standard = standard | _PULLS.get(family(platform) or "", {})
        try:
            platform.add_resources([Resource(name, 0, Pins(pin, dir=direction), Attrs(**standard), *extras)])
            port = platform.request(name, dir="-")
        except (NameError, ResourceError) as error:
            cause = "is already in use" if "already used" in str(error) else "is not on this board"
            raise GatewareError(
                f"Pin {pin}, for {name}, {cause}. Choose another with --pin {name}=PIN."
            ) from None
        self.used_pins[name] = port.io.metadata[0].name
        return port

    def elaborate(self, platform: Platform) -> Module:
        m = Module()
        add_system_clock(m, platform, self._clock, self._pll, self._input_hz)
        m.submodules.device = device = self._device
        for name, port in self._ports.items():
            reads = device.signature.members[name].flow is In
            m.submodules[f"{name}_pin"] = buffer = io.Buffer("i" if reads else "o", port)
            m.d.comb += getattr(device, name).eq(buffer.i) if reads else buffer.o.eq(getattr(device, name))
        return m
