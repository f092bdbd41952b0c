"""Cells and Fmax of the designs on each board, and the long equivalence runs.

With no options it builds the four designs of docs/figures.md on both boards with three placement seeds, and
verifies every design. That takes about half an hour of processor time. For a part of it, try:

    bench_gateware.py --design synce --board icebreaker --seeds 1 --no-verify
"""

import argparse
import re
import shutil
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from common import check, preset

from hil.bench.equivalence import verify
from hil.fixed import Design, preset_names
from rtl import build_bitstream
from rtl.tools import run_tool

BOARDS = ("icebreaker", "ulx3s-25f")
PUBLISHED = ("type2", "synce", "gpsdo", "all-pole-7-sine")
MOST_CELLS = {("icebreaker", "type2"): 2000}


def designs() -> dict[str, Design]:
    return {name: preset(name) for name in preset_names()} | {
        "all-pole-7-sine": preset("all-pole").changed(loop={"order": 7, "detector": "sine"}),
        "type2-bang-bang": preset("type2").changed(loop={"detector": "bang-bang"}),
    }


def icetime_mhz(folder: Path) -> str:
    """IceStorm's own figure for the bitstream, as an independent check."""
    printed = run_tool("icetime", "-d", "up5k", "-i", "pllbench.asc", folder=folder)
    return f"{1e3 / float(re.findall(r'Timing estimate: ([0-9.]+) ns', printed)[0]):.1f}"


def size_and_speed(board: str, name: str, design: Design, seeds: int) -> bool:
    if board != "icebreaker":
        design = design.changed(clock={"system_hz": 125e6})
    builds, witnessed = [], []
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(1, seeds + 1):
            builds.append(build_bitstream(design.config, board=board, out=Path(folder), seed=seed))
            if board == "icebreaker" and shutil.which("icetime"):
                witnessed.append(icetime_mhz(Path(folder)))
    cells, most = builds[0].logic_cells or 0, MOST_CELLS.get((board, name))
    speeds = " / ".join(f"{(build.fmax_hz or 0) / 1e6:.1f}" for build in builds)
    figure = f"{cells:,} cells, {speeds} MHz, hold {1e9 * min(b.hold_slack_s or 0 for b in builds):.2f} ns"
    figure += f", icetime {' / '.join(witnessed)} " if witnessed else ""
    target = f"{float(design.config.system_hz) / 1e6:g} MHz" + (f", {most:,} cells" if most else "")
    return check(
        f"{board}: {name}",
        figure,
        target,
        all(build.timing_met for build in builds) and cells <= (most or cells),
    )


def equivalence(engine: str, name: str, design: Design) -> bool:
    start = time.perf_counter()
    result = verify(design, engine=engine)
    figure = f"{result.mismatches} mismatches in {result.cycles:,} clocks, {result.updates:,} updates"
    return check(
        f"{engine}: {name}", f"{figure}, {time.perf_counter() - start:.0f} s", "0", not result.mismatches
    )


def main() -> int:
    every = designs()
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--design", action="append", choices=every, help="repeatable")
    parser.add_argument("--board", action="append", choices=BOARDS, help="repeatable")
    parser.add_argument("--seeds", type=int, default=3, choices=range(1, 10), metavar="N", help="1 to N")
    parser.add_argument("--no-verify", action="store_true", help="only build")
    parser.add_argument("--jobs", type=int, default=2, metavar="N", help="how many run at once")
    options = parser.parse_args()
    jobs = [
        partial(size_and_speed, board, name, every[name], options.seeds)
        for board in options.board or BOARDS
        for name in options.design or PUBLISHED
    ]
    jobs += [
        partial(equivalence, engine, name, every[name])
        for engine in (() if options.no_verify else ("cxxrtl", "netlist"))
        for name in options.design or every
    ]
    with ThreadPoolExecutor(options.jobs) as pool:
        return 0 if all(list(pool.map(lambda job: job(), jobs))) else 1


if __name__ == "__main__":
    sys.exit(main())
