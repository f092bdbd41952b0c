"""The packed iCEBreaker bitstream: against the model, with one bit flipped, and as the virtual bench's board.

It needs Debian's fpga-icestorm. Everything here is simulated.

    python -m benchmarks.bench_bitstream [verify] [flips] [transfer] [--preset NAME] [--cycles N]
"""

import argparse
import os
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
# Each logic cell has two rows of its tile in IceStorm's text format. These columns are in the first.
LUT_OF_ZEROS, CARRY_ENABLE, FLIP_FLOP_ENABLE = 40, 44, 45


def cpu_s() -> float:
    return sum(os.times()[:4])


def flip_in_lut(lines: list[str]) -> str:
    """Flip what a LUT gives for all-zero inputs, in the first tile that is all adders with flip-flops."""
    for index, line in enumerate(lines):
        rows = lines[index + 1 : index + 17 : 2]
        if line.startswith(".logic_tile") and all(
            r[CARRY_ENABLE] == r[FLIP_FLOP_ENABLE] == "1" for r in rows
        ):
            row = rows[0]
            lines[index + 1] = f"{row[:LUT_OF_ZEROS]}{1 - int(row[LUT_OF_ZEROS])}{row[LUT_OF_ZEROS + 1 :]}"
            return line
    sys.exit("This bitstream has no tile full of adders.")


def flip_in_ram(lines: list[str]) -> str:
    """Clear the lowest bit that is set in the first block RAM whose first row has any."""
    for index, line in enumerate(lines):
        if line.startswith(".ram_data") and (row := int(lines[index + 1], 16)):
            lines[index + 1] = f"{row & row - 1:064x}"
            return line
    sys.exit("This bitstream has no block RAM with contents.")


def unchanged(design: Design, bitstream: Path, cycles: float) -> bool:
    start_s = cpu_s()
    result = verify(design, engine="bitstream", cycles=cycles, bitstream=bitstream)
    print(result.summary)
    figure = f"{result.mismatches} mismatches in {result.cycles:,} clocks, {cpu_s() - start_s:.0f} s of CPU"
    return check(f"bitstream: {design.name}", figure, "0", not result.mismatches)


def flipped(design: Design, bitstream: Path, cycles: float, flip: Callable[[list[str]], str]) -> bool:
    folder = bitstream.parent
    run_tool("iceunpack", bitstream.name, "flipped.asc", folder=folder)
    lines = (folder / "flipped.asc").read_text().splitlines()
    place = flip(lines)
    (folder / "flipped.asc").write_text("\n".join(lines) + "\n")
    run_tool("icepack", "flipped.asc", "flipped.bin", folder=folder)
    first = verify(design, engine="bitstream", cycles=cycles, bitstream=folder / "flipped.bin").first_mismatch
    figure = f"{first.word} differs in cycle {first.cycle}" if first else "no mismatch"
    return check(f"one bit flipped in {place[1:]}", figure, "caught", bool(first))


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
