"""Boards, their pins, and the top level that puts the core on one."""

import difflib
import importlib
import inspect
import pkgutil
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction

from amaranth import ClockDomain, ClockSignal, Const, Elaboratable, Module, Value
from amaranth.build import Attrs, Clock, Pins, Platform, Resource, ResourceError
from amaranth.lib import io
from amaranth.lib.wiring import In

from rtl.core.config import REFERENCE_PINS, CoreConfig
from rtl.errors import GatewareError
from rtl.platforms.clocking import (
    CRYSTAL_TOLERANCE,
    STEERED_TOLERANCE,
    add_system_domain,
    buffer_oscillator,
    plan_clock,
    watch_system_clock,
)
from rtl.platforms.family import FpgaFamily
from rtl.uart_core import CoreWithUart

_PULLED_SIGNALS = (*REFERENCE_PINS, "oscillator_in")  # If left open, they must not pick up a neighbour.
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


@dataclass(frozen=True)
class _OtherChip:
    """Another chip on the board, by the FPGA's pins that are wired to it."""

    held_high: Mapping[str, tuple[str, str, Mapping[str, str]]]
    """By a name: the pin, "o" to drive it or "i" only to pull it, and its further attributes."""
    shared_pins: frozenset[str]
    warning: str


# By the board's module in amaranth-boards.
_OTHER_CHIPS = {
    # If its GPIO0 is low for some seconds, the ESP32's stock firmware loads a bitstream of its own, and an
    # ECP5 pulls unused pins low. By the board's constraint files GPIO0 is at L2 up to version 3.0, and at F1
    # from 3.1. On the older boards F1 enables the ESP32, and jumper J3 may ground that, so F1 is only pulled.
    # For the same reason no one level on F1 could turn the ESP32 off on every board.
    "amaranth_boards.ulx3s": _OtherChip(
        held_high={
            "wifi_gpio0": ("L2", "o", {"DRIVE": "4"}),
            "wifi_gpio0_v31": ("F1", "i", {"PULLMODE": "UP"}),
        },
        shared_pins=frozenset({"F4", "E3", "G3", "F3", "H4", "G5"}),  # GP and GN 11 to 13, by the manual
        warning="is also wired to the ESP32, whose firmware could drive it. "
        "Close jumper J3 to turn the ESP32 off",
    )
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
        raise _no_such_board(name) from None
    classes = {
        key: value
        for key, value in vars(module).items()
        if inspect.isclass(value) and issubclass(value, Platform) and not inspect.isabstract(value)
        if value.__module__ == module.__name__ and not key.startswith("_")
    }
    if class_name not in classes and (class_name or len(classes) != 1):
        choices = " or ".join(f"{module_name}:{key}" for key in classes)
        raise GatewareError(f"Name the platform as {choices or 'module:Class'}.")
    try:
        return classes[class_name or next(iter(classes))](), {**defaults, **pins}
    except ValueError as error:
        raise GatewareError(f"Amaranth does not support the FPGA of {name}: {error}.") from None


def _no_such_board(name: str) -> GatewareError:
    modules = pkgutil.iter_modules(importlib.import_module("amaranth_boards").__path__)
    boards = sorted({*KNOWN_BOARDS, *(module.name for module in modules if not module.ispkg)})
    typed = name[:60].partition(":")[0].lower().replace("-", "_")
    longer = [board for board in boards if typed and board.startswith(typed)]
    close = longer[:4] or difflib.get_close_matches(typed, boards, cutoff=0.7)
    advice = (
        f"Did you mean {' or '.join(close)}?"
        if close
        else f"Use {', '.join(KNOWN_BOARDS)}, or a module of amaranth-boards."
    )
    return GatewareError(f"There is no board {name[:60]!r}. {advice}")


class Top(Elaboratable):
    """The core with its clock and pins. The UART and lock LED are the board's own unless given pins."""

    def __init__(self, config: CoreConfig, family: FpgaFamily, pins: Mapping[str, str]) -> None:
        self._MustUse__silence = True  # A refusal below leaves it unelaborated, and Amaranth would warn.
        self._config, self._family, self._pins, platform = config, family, pins, family.platform
        self.used_pins: dict[str, str] = {}
        steering = config.oscillator.steering
        self._crystal_hz = Fraction(0)
        if (platform.default_clk, 0) in platform.resources:
            self._crystal_hz = Fraction(platform.default_clk_frequency).limit_denominator(1000)
        elif not steering:
            raise GatewareError(
                "This board has no crystal clock. Use a board that has one, or a [steering] table."
            )
        clock_plan = plan_clock(
            family.pll_limits,
            input_hz=steering.oscillator_hz if steering else self._crystal_hz,
            system_hz=config.system_hz,
            tolerance=STEERED_TOLERANCE if steering else CRYSTAL_TOLERANCE,
        )
        self._plls, self.warnings = clock_plan.plls, list(clock_plan.warnings)

        signals = CoreWithUart.pins(config)
        needed = [*(["oscillator_in"] if steering else []), *signals]
        if missing := [name for name in needed if name not in pins and name not in _OPTIONAL_SIGNALS]:
            options = " ".join(f"--pin {name}=PIN" for name in missing)
            raise GatewareError(f"This board has no default pin for {', '.join(missing)}. Add {options}.")
        if steering:
            self._clock = self._request("oscillator_in", "i", Clock(float(steering.oscillator_hz)))
        else:
            self._clock = platform.request(platform.default_clk, dir="-")
        self._ports = self._own_ports()
        for name, member in signals.items():
            if name in pins:
                self._ports[name] = self._request(name, "i" if member.flow is In else "o")

        # With no PLL to report that a steered oscillator has stopped, the board's crystal can watch it.
        self._watching_crystal = None
        if steering and not self._plls and self._crystal_hz and "locked" in self._ports:
            with suppress(ResourceError):  # The user has given the crystal's pin to a signal.
                self._watching_crystal = platform.request(platform.default_clk, dir="-")
                family.clocks_hz.append(self._crystal_hz)
        self._held_high: dict[str, io.PortLike] = {}
        if chip := _OTHER_CHIPS.get(type(platform).__module__):
            self._allow_for(chip)

    def _allow_for(self, chip: _OtherChip) -> None:
        platform = self._family.platform
        for name, (pin, direction, more) in chip.held_high.items():
            if pin not in self.used_pins.values():
                attributes = Attrs(**self._family.pin_attributes, **more)
                platform.add_resources([Resource(name, 0, Pins(pin, dir=direction), attributes)])
                self._held_high[name] = platform.request(name, dir="-")
        self.warnings += [
            f"Pin {pin}, for {name}, {chip.warning}, or choose another pin with --pin {name}=PIN."
            for name, pin in self.used_pins.items()
            if pin in chip.shared_pins
        ]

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
        family, pin = self._family, self._pins[name]
        pull = family.pull_attributes if name in _PULLED_SIGNALS else {}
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
        core = CoreWithUart(self._config)
        m = Module()
        running = self._add_clock(m)
        m.submodules.core = core
        for name, port in self._ports.items():
            signal = getattr(core, name)
            reads = core.signature.members[name].flow is In
            m.submodules[f"{name}_pin"] = buffer = io.Buffer("i" if reads else "o", port)
            if reads:
                m.d.comb += signal.eq(buffer.i)
            else:
                # If the clock stops, the core's flip-flop keeps saying that the loop is locked.
                m.d.comb += buffer.o.eq(signal & running if name == "locked" else signal)
        for name, port in self._held_high.items():
            m.submodules[f"{name}_pin"] = buffer = io.Buffer(port.direction, port)
            if port.direction is io.Direction.Output:
                m.d.comb += buffer.o.eq(1)
        return m

    def _add_clock(self, m: Module) -> Value:
        """Make the system clock and its reset. Returns whether that clock runs, as far as can be told."""
        if self._plls:
            steady = self._family.add_plls(m, self._clock, self._plls)
            add_system_domain(m, steady)
            return steady
        m.d.comb += ClockSignal().eq(buffer_oscillator(m, self._clock))
        add_system_domain(m, Const(1))
        if self._watching_crystal is None:
            return Const(1)
        m.domains.crystal = ClockDomain(reset_less=True, local=True)
        m.d.comb += ClockSignal("crystal").eq(buffer_oscillator(m, self._watching_crystal, "crystal_pin"))
        return watch_system_clock(m, crystal_hz=self._crystal_hz, system_hz=self._family.system_hz)
