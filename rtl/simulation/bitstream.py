"""A packed iCEBreaker bitstream as Verilog, with the ports of a harness."""

import re
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from fractions import Fraction
from pathlib import Path

from rtl.core.config import CoreConfig
from rtl.errors import GatewareError
from rtl.platforms import find_family
from rtl.platforms.bitstream import build_bitstream
from rtl.platforms.boards import Top, find_board
from rtl.simulation.harness import INPUTS, OUTPUTS
from rtl.tools import find_tool, run_tool
from rtl.uart_core import CoreWithUart

BOARD = "icebreaker"
IN_RESET = "busy"
"""The harness's output that shows the reset. It is the only probe that a bitstream has."""

_LARGEST_BYTES = 1 << 20  # A UP5K's bitstream has about 104,000.
_DECOMPILER = Path(__file__).with_name("decompile.py")
_PLL = re.compile(r"^SB_PLL40_\w+ #\(.*?^\);", re.MULTILINE | re.DOTALL)
_ACTIVE_LOW = {"locked": "locked", "uart_rx": "uart_rx_low", "uart_tx": "uart_tx_low"}  # The first is an LED.


class Bitstream:
    """One that was built for the iCEBreaker with its default pins. With no `path`, it is built here."""

    def __init__(self, config: CoreConfig, path: Path | None = None) -> None:
        if not (decompiler := shutil.which("icebox_vlog")):
            raise GatewareError(
                "icebox_vlog was not found, and a bitstream cannot be decompiled without it. "
                "Install Debian's fpga-icestorm."
            )
        self._config, self._icebox_vlog = config, decompiler
        platform, pins = find_board(BOARD, {})
        self._pins = Top(config, find_family(platform)(platform, config.system_hz), pins).used_pins
        steering, crystal_hz = config.oscillator.steering, Fraction(round(platform.default_clk_frequency))
        self._oscillator_hz = steering.oscillator_hz if steering else crystal_hz
        crystal_pin = platform.lookup(platform.default_clk).ios[0].names[0]
        self._pins["unused_crystal" if steering else "oscillator_in"] = crystal_pin
        with tempfile.TemporaryDirectory() as folder:
            path = path or build_bitstream(config, board=BOARD, out=Path(folder)).bitstream
            with Path(path).open("rb") as file:
                self._packed = file.read(_LARGEST_BYTES)

    @property
    def replaced(self) -> tuple[str, ...]:
        """What is not simulated from the bitstream's bits."""
        if self._oscillator_hz != self._config.system_hz:
            return ("the FPGA's PLL, by an ideal clock at the frequency that its dividers' bits give",)
        watching = "the board's crystal, which only watches the steered clock, by a steady level"
        return (watching,) * ("unused_crystal" in self._pins)

    @property
    def recipe(self) -> tuple[object, ...]:
        """All that the Verilog depends on."""
        code = (path.read_bytes() for path in (Path(__file__), _DECOMPILER, Path(self._icebox_vlog)))
        return self._packed, self._wrapper(), self._oscillator_hz, self._config.system_hz, *code

    def write_verilog(self, folder: Path) -> None:
        """Write `top.v`, which uses the iCE40's block RAM and DSP cells."""
        (folder / "chip.bin").write_bytes(self._packed)
        (folder / "chip.pcf").write_text(
            "".join(f"set_io {name} {pin}\n" for name, pin in self._pins.items())
        )
        find_tool("iceunpack")  # If it is missing, that is the cause to report.
        try:
            run_tool("iceunpack", "chip.bin", "chip.asc", folder=folder)
        except GatewareError as error:
            raise GatewareError(f"This is no iCE40 bitstream, or it is damaged. {error}") from None
        if not re.search(r"^\.device 5k$", (folder / "chip.asc").read_text(), re.MULTILINE):
            raise GatewareError(
                "This bitstream is not for the iCEBreaker's iCE40UP5K. Build it for that board."
            )
        command = [sys.executable, str(_DECOMPILER), self._icebox_vlog, "chip.pcf", "chip.asc"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise GatewareError(f"icebox_vlog could not read the bitstream: {done.stderr.strip()[-200:]}")
        chip = self._with_ideal_clock(done.stdout.replace("1'bz", "1'b0"))
        # The net that resets the most flip-flops is the system's reset.
        resets = Counter(re.findall(r"<= (\w+) \? 1'b[01] :", chip)).most_common(1) or [("1'b0", 0)]
        chip = chip.replace("module chip (", "module chip (input ideal_clock, output in_reset, ")
        chip = chip.replace("endmodule", f"assign in_reset = {resets[0][0]};\nendmodule")
        (folder / "top.v").write_text(chip + self._wrapper())

    def _with_ideal_clock(self, chip: str) -> str:
        """Take out the PLL, once its dividers are found to make the design's system clock."""
        made_hz, stand_in = self._oscillator_hz, ""
        if pll := _PLL.search(chip):
            named = dict(re.findall(r"\.(\w+)\((.*)\)", pll[0]))
            divr, divf, divq = (int(named[name].partition("b")[2], 2) for name in ("DIVR", "DIVF", "DIVQ"))
            made_hz *= Fraction(divf + 1, (divr + 1) << divq)
            outputs = (net for name, net in named.items() if name.startswith(("PLLOUTCORE", "PLLOUTGLOBAL")))
            stand_in = "".join(f"assign {net} = ideal_clock;\n" for net in outputs)
            stand_in += f"assign {named['LOCK']} = {named['RESETB']} & !{named['BYPASS']};"
        if made_hz != self._config.system_hz:
            raise GatewareError(
                f"This bitstream's system clock is {float(made_hz):.10g} Hz, but the design's is "
                f"{float(self._config.system_hz):.10g} Hz. Build it again from this design."
            )
        return _PLL.sub(stand_in, chip)

    def _wrapper(self) -> str:
        outputs = dict.fromkeys(range(64), "1'b0") | {OUTPUTS[IN_RESET].offset: "in_reset"}
        connections, wires = (
            {"ideal_clock": "clk", "oscillator_in": "clk", "in_reset": "in_reset"},
            ["in_reset"],
        )
        if "unused_crystal" in self._pins:
            connections["unused_crystal"] = "1'b0"
        for name in CoreWithUart.pins(self._config):
            field, sign = _ACTIVE_LOW.get(name, name), "~" * (name in _ACTIVE_LOW)
            if field in INPUTS.members:
                connections[name] = f"{sign}i[{INPUTS[field].offset}]"
            else:
                connections[name], outputs[OUTPUTS[field].offset] = name, sign + name
                wires.append(name)
        return (
            "module top (input clk, input [63:0] i, output [63:0] o);\n"
            f"wire {', '.join(wires)};\n"
            f"chip chip ({', '.join(f'.{name}({net})' for name, net in connections.items())});\n"
            f"assign o = {{{', '.join(reversed(outputs.values()))}}};\n"
            "endmodule\n"
        )
