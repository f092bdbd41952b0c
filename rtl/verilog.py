"""The core as one self-describing Verilog file."""

import re

from amaranth._toolchain.yosys import find_yosys
from amaranth.back import rtlil
from amaranth.hdl import Fragment
from amaranth.lib.wiring import In

from rtl.core.config import CoreConfig
from rtl.core.datapath import Datapath
from rtl.core.top import Core
from rtl.errors import GatewareError
from rtl.host.registers import BAUD, BIT_MEANINGS, Control, Status, register_rows
from rtl.uart_core import CoreWithUart

VERILOG_FORMAT_VERSION = 1

PORT_MEANINGS = {
    "clk": "The system clock.",
    "rst": "Synchronous, active high. Restarts the loop, and leaves the coefficients as they were written.",
    "ref_in": "The reference, asynchronous. Rising edges count; hold each level for more than a clock.",
    "ref2_in": "The second reference, likewise.",
    "clock_out": "The output, with an even duty cycle; the reference itself during bypass.",
    "locked": "High in the states locked and locked-ho-acq.",
    "dac_out": "Sigma-delta stream for an RC filter.",
    "dac_cs_n": "SPI select, active low. The DAC takes its code as this rises.",
    "dac_sclk": "SPI clock, an eighth of the system clock, idle low.",
    "dac_mosi": "SPI data, steady through both edges of the clock.",
    "uart_rx": f"Register frames from the host, {BAUD} baud 8N1.",
    "uart_tx": "Register frames to the host.",
    "bus_strobe": "High for one clock to start an access. Tie it low if there is no host.",
    "bus_write": "High for a write. Hold this, the address and the data until bus_done.",
    "bus_address": "The register.",
    "bus_write_data": "The value to write.",
    "bus_done": "High for one clock, 4 clocks after the strobe or after the update under way.",
    "bus_read_data": "Valid with bus_done.",
}


def to_verilog(config: CoreConfig, *, name: str = "pllbench", uart: bool = False) -> str:
    """Write the core as Verilog.

    Parameters
    ----------
    config
        The design's configuration, from `Design.config`.
    name
        The top module's name.
    uart
        Whether the registers are reached through a serial port. Otherwise they are on a plain bus.

    Returns
    -------
    str
        The text of one file, which opens with a description of its ports and registers.

    Raises
    ------
    GatewareError
        If `name` is no Verilog identifier, or the system clock is too slow for the UART.
    """
    if not re.fullmatch(r"[A-Za-z_]\w{0,63}", name, re.ASCII):
        raise GatewareError(f"{name[:40]!r} cannot name a Verilog module. Use letters, digits and _.")
    top = CoreWithUart(config) if uart else Core(config)
    members = {"_".join(path): (member, signal) for path, member, signal in top.signature.flatten(top)}
    ports = {port: (signal, None) for port, (_, signal) in members.items()}
    design, _ = rtlil.convert_fragment(Fragment.get(top, None), ports, name, emit_src=False)

    header = [
        f"Made by pllbench (Verilog format {VERILOG_FORMAT_VERSION}). Change the design file, not this one.",
        f"Identity 0x{config.identity:08x}. System clock {float(config.system_hz):.10g} Hz. "
        f"Latency {Datapath.of(config).latency_cycles} clocks.",
        "Memories and some registers take their first values from initial blocks, as FPGAs allow.",
        "",
        "Ports",
        *(f"  {'in':3} {1:2} {port:15} {PORT_MEANINGS[port]}" for port in ("clk", "rst")),
        *(
            f"  {'in' if member.flow is In else 'out':3} {len(signal):2} {port:15} {PORT_MEANINGS[port]}"
            for port, (member, signal) in members.items()
        ),
        "",
        "Registers: 16 bits each, wider values low half first",
        *(
            f"  {at:8} {access:11} {register:13} {meaning}"
            for at, register, access, meaning in register_rows(config.filter.coefficients)
        ),
    ]
    for flags in (Control, Status):
        header += ["", f"{flags.__name__} bits"]
        header += [f"  {bit.bit_length() - 1} {bit.name:18} {BIT_MEANINGS[str(bit.name)]}" for bit in flags]
    return "".join(f"// {line}".rstrip() + "\n" for line in header) + "\n" + _written_as_verilog(design)


def _written_as_verilog(design: str) -> str:
    """Convert RTLIL, with all the logic between the registers as continuous assignments.

    Amaranth's own conversion writes `always @*` blocks. Under SystemVerilog's rules such a block does not run
    until one of its inputs changes, so its outputs start unknown, and the loop never recovers from that.
    The Yosys used here is the small one that comes with Amaranth, so the `fpga` extra is not needed.
    """
    attributes = "-remove generator -remove top -remove src -remove amaranth.hierarchy"
    script = [
        f"read_rtlil <<rtlil\n{design}\nrtlil",
        "proc -norom",
        "memory_collect",
        f"attrmap {attributes}",
        f"attrmap -modattr {attributes}",
        "write_verilog -norename",
    ]
    yosys = find_yosys(lambda version: version >= (0, 40))
    return str(yosys.run(["-q", "-"], "\n".join(script), ignore_warnings=True))
