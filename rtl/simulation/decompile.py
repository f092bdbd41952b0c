"""Prints an unpacked iCE40 UP5K bitstream as Verilog: `python decompile.py ICEBOX_VLOG PINS.pcf CHIP.asc`.

IceStorm's `icebox_vlog` does the logic cells, the routing, the pads and the block RAM, but leaves out the
DSP blocks. This runs it, and then adds an `SB_MAC16` for each block in use, with the parameters that its
configuration bits hold and the nets that its routing gives. It is a process of its own, since `icebox_vlog`
is a script that reads its arguments, prints and may exit.
"""

import io
import re
import runpy
import sys
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any


def _buses(bits: Mapping[str, str]) -> dict[str, str]:
    """Join bits named A_0, A_1 and so on into Verilog concatenations."""
    buses: dict[str, dict[int, str]] = defaultdict(dict)
    for name, value in bits.items():
        match = re.fullmatch(r"(.+)_(\d+)", name)
        buses[match[1] if match else name][int(match[2]) if match else 0] = value
    return {
        name: "{" + ", ".join(bus[i] for i in sorted(bus, reverse=True)) + "}" for name, bus in buses.items()
    }


def _dsp_blocks(icebox: Any, chip: Any, nets: Mapping[tuple[int, int, str], str]) -> Iterator[str]:
    def is_set(x: int, y: int, *function: str) -> bool:
        (bits,) = (entry[0] for entry in chip.tile_db(x, y) if tuple(entry[1:]) == function)
        return bool(icebox.tileconfig(chip.tile(x, y)).match(bits))

    for x, y in chip.dsp_tiles[0]:
        ports = chip.get_dsp_nets_db(x, y)
        outputs = {name: f"dsp_{x}_{y}_{name}" for name in ports if name.startswith(("O_", "CO"))}
        if not any(ports[name] in nets for name in outputs if name != "CO"):
            continue
        yield from (f"wire {wire};" for wire in outputs.values())
        # An input with no route to it is low, except for a clock enable.
        unrouted = outputs | {"CE": "1'b1"}
        wires = {name: nets.get(segment, unrouted.get(name, "1'b0")) for name, segment in ports.items()}
        wires |= {"ACCUMCI": "1'b0", "SIGNEXTIN": "1'b0"}  # These join one block to the next.
        settings = chip.get_dsp_config_db(x, y)
        bits = {name: f"1'b{is_set(*place[:2], 'IpConfig', place[2]):d}" for name, place in settings.items()}
        bits["NEG_TRIGGER"] = f"1'b{icebox.get_negclk_bit(chip.tile(*ports['CLK'][:2]))}"
        parameters, connections = (
            ", ".join(f".{name}({value})" for name, value in _buses(named).items()) for named in (bits, wires)
        )
        yield f"SB_MAC16 #({parameters}) dsp_{x}_{y} ({connections});"


def _main(script: str, pins: str, unpacked: str) -> None:
    path = Path(script).resolve()
    sys.path[0] = str(path.parent)  # Its library, `icebox`, lies beside it.
    sys.argv = [script, "-s", "-d", "sg48", "-p", pins, unpacked]
    with redirect_stdout(io.StringIO()) as printed:
        found = runpy.run_path(str(path))
    # What it prints for the tiles of a DSP block or other hard block only lists their inputs.
    lines = [line for line in printed.getvalue().splitlines() if not line.startswith(("/* DSP", "endmodule"))]
    print(*lines, *_dsp_blocks(found["icebox"], found["ic"], found["seg2net"]), "endmodule", sep="\n")


if __name__ == "__main__":
    _main(*sys.argv[1:])
