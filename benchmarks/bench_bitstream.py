"""The packed iCEBreaker bitstream: against the model, with one bit flipped, and as the virtual bench's board.

It needs Debian's fpga-icestorm. Everything here is simulated.

    python -m benchmarks.bench_bitstream [verify] [flips] [transfer] [--preset NAME] [--cycles N]
"""

import argparse
import json
import os
import re
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from benchmarks.common import check, preset
from hil.bench import Transfer, make_bench, measure
from hil.bench.equivalence import verify
from hil.fixed import Design
from rtl import build_bitstream
from rtl.tools import run_tool

PARTS = ("verify", "flips", "transfer")
Flip = Callable[[Path, list[str]], str]
LUT_OF_ZEROS = 40  # the column of that bit in IceStorm's text format, in the first of a logic cell's two rows


def cpu_s() -> float:
    return sum(os.times()[:4])


def placed(folder: Path, pattern: str) -> tuple[str, str]:
    """The tile of the first cell whose name or output matches, and its place within that tile."""
    (top,) = json.loads((folder / "pllbench.routed.json").read_text())["modules"].values()
    nets = {bit for name, net in top["netnames"].items() if re.search(pattern, name) for bit in net["bits"]}
    for name, cell in sorted(top["cells"].items()):
        if re.search(pattern, name) or nets & set(cell["connections"].get("O", ())):
            x, y, within = cell["attributes"]["NEXTPNR_BEL"].split("/")
            return f"{x[1:]} {y[1:]}", within
    sys.exit(f"This build has no cell like {pattern}.")


# Many bits can have no effect, such as a LUT's entries for an input that is tied. These two are in use.
def flip_in_lut(folder: Path, lines: list[str]) -> str:
    """Flip what the adder of one bit of the NCO's phase gives for 0 + 0 with no carry."""
    tile, cell = placed(folder, r"accumulator\.phase\[27\]$")
    index = lines.index(f".logic_tile {tile}") + 1 + 2 * int(cell.removeprefix("lc"))
    row = lines[index]
    lines[index] = f"{row[:LUT_OF_ZEROS]}{1 - int(row[LUT_OF_ZEROS])}{row[LUT_OF_ZEROS + 1 :]}"
    return "a LUT of the NCO"


def flip_in_ram(folder: Path, lines: list[str]) -> str:
    """Flip a bit of one of the program's first instructions."""
    tile, _ = placed(folder, r"sequencer\.rom\.0\.0_RAM$")
    index = lines.index(f".ram_data {tile}") + 1
    lines[index] = f"{int(lines[index], 16) ^ 1 << 64:064x}"
    return "the program's block RAM"


def unchanged(design: Design, bitstream: Path, cycles: float) -> bool:
    start_s = cpu_s()
    result = verify(design, engine="bitstream", cycles=cycles, bitstream=bitstream)
    print(result.summary)
    figure = f"{result.mismatches} mismatches in {result.cycles:,} clocks, {cpu_s() - start_s:.0f} s of CPU"
    return check(f"bitstream: {design.name}", figure, "0", not result.mismatches)


def flipped(design: Design, bitstream: Path, cycles: float, flip: Flip) -> bool:
    folder = bitstream.parent
    run_tool("iceunpack", bitstream.name, "flipped.asc", folder=folder)
    lines = (folder / "flipped.asc").read_text().splitlines()
    place = flip(folder, lines)
    (folder / "flipped.asc").write_text("\n".join(lines) + "\n")
    run_tool("icepack", "flipped.asc", "flipped.bin", folder=folder)
    first = verify(design, engine="bitstream", cycles=cycles, bitstream=folder / "flipped.bin").first_mismatch
    figure = f"{first.word} differs in cycle {first.cycle}" if first else "no mismatch"
    return check(f"one bit flipped in {place}", figure, "caught", bool(first))


def transfer() -> bool:
    """A slow clock and a wide loop keep this to a few million clocks."""
    design = preset("type2").changed(clock={"system_hz": 12e6}, loop={"bandwidth_hz": 200, "peaking_db": 1})
    patient = {"resource": "virtual", "timeout_s": 60}
    bench = make_bench(
        {
            "counter": patient | {"model": "53230a", "patience_s": 3600},
            "generator": patient | {"model": "33500b"},
            "board": patient | {"model": "bitstream"},
        }
    )
    start_s = cpu_s()
    result = measure(Transfer(range_hz=(100, 200), points_per_decade=1), design, bench=bench)
    gains = ", ".join(f"{point.gain_db:.2f} dB at {point.frequency_hz:.0f} Hz" for point in result.points)
    print(result.reason)
    figure = f"{result.verdict}: {gains}; {cpu_s() - start_s:.0f} s of CPU"
    return check("measure transfer, on the bitstream", figure, "pass", result.verdict == "pass")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; by default, all")
    parser.add_argument("--preset", default="type2", help="the design to verify, and to flip bits in")
    parser.add_argument("--cycles", type=float, help="the clocks in each run of verify")
    options = parser.parse_args()
    if set(parts := options.parts or PARTS) - set(PARTS):
        parser.error(f"the parts are {', '.join(PARTS)}")
    design, met = preset(options.preset), []
    if {"verify", "flips"} & set(parts):
        with tempfile.TemporaryDirectory() as folder:
            bitstream = build_bitstream(design.config, board="icebreaker", out=Path(folder)).bitstream
            met.append(unchanged(design, bitstream, options.cycles))
            for flip in (flip_in_lut, flip_in_ram) if "flips" in parts else ():
                met.append(flipped(design, bitstream, options.cycles, flip))
    if "transfer" in parts:
        met.append(transfer())
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
