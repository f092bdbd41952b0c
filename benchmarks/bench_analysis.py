"""Speed of the statistics beside allantools and ntpstats, and of `pllbench analyze` on long captures.

    python benchmarks/bench_analysis.py [CAPTURE] [--readings N] [--slow-peers] [--cpu]

CAPTURE defaults to the caesium record in ../shared/data, or else to a simulated one of the same length.
`--readings` sets the length of the long captures, whose targets are for ten million. `--slow-peers` also
times allantools' MTIE, which takes most of a minute. `--cpu` compares with the peers by processor time, for a
busy machine; whole commands are always timed by the clock.
"""

import argparse
import sys
import tempfile
import time
import timeit
from collections.abc import Callable
from functools import partial
from pathlib import Path

import allantools
import numpy as np
from common import check, command
from ntpstats import stability

from hil.timing import CaptureWriter, Clock, Record, read_capture, statistic

CAESIUM = Path(__file__).resolve().parents[2] / "shared/data/cs5071a/5071A_phase.txt.gz"
CLOCK = Clock.from_jitter(2e-10, tau0_s=1) + Clock.from_adev(1e-11)


Timer = Callable[[], float]


def best_s(call: Callable[[], object], repeats: int, timer: Timer) -> float:
    return min(timeit.repeat(call, number=1, repeat=repeats, timer=timer))


def against_peers(
    record: Record, name: str, factor: int, slow_peers: bool, timer: Timer, remark: str = ""
) -> bool:
    x = record.time_error_s.copy()
    taus = stability.compute(x, record.tau0_s, name, "octave", ci=None).taus
    factors = np.rint(taus / record.tau0_s).astype(int)
    peers = {"ntpstats": partial(stability.compute, x, record.tau0_s, name, factors, ci=None)}
    np.testing.assert_allclose(statistic(record, name, taus=taus).value, peers["ntpstats"]().dev, rtol=1e-6)
    if name != "mtie" or slow_peers:
        peers["allantools"] = partial(getattr(allantools, name), x, rate=1 / record.tau0_s, taus=taus)
    ours_s = best_s(partial(statistic, record, name, taus=taus), 25, timer)
    repeats = {"ntpstats": 5, "allantools": 1 if name == "mtie" else 5}
    peers_s = {peer: best_s(call, repeats[peer], timer) for peer, call in peers.items()}
    ratio = min(peers_s.values()) / ours_s
    beside = ", ".join(f"{peer} {seconds * 1e3:.0f} ms" for peer, seconds in peers_s.items())
    figure = f"{ours_s * 1e3:.1f} ms, {ratio:.1f} times faster ({beside})"
    return check(
        f"{name.upper()}, {len(taus)} octave taus{remark}", figure, f"{factor} times", ratio >= factor
    )


def against_loadtxt(path: Path, timer: Timer) -> list[bool]:
    """The whole of `read_capture`, with its search for gaps, against numpy's parsing alone."""
    start = timer()
    expected_s = np.loadtxt(path, delimiter=",", skiprows=1)[:, 1] * 1e-9
    peer_s = timer() - start
    values_s = read_capture(path).time_error_s
    same = np.array_equal(values_s[~np.isnan(values_s)], expected_s)
    ours_s = best_s(partial(read_capture, path), 3, timer)
    figure = f"{ours_s:.2f} s, {peer_s / ours_s:.1f} times faster (loadtxt {peer_s:.2f} s)"
    return [
        check("Reading CSV with times", figure, "2.5 times", peer_s >= 2.5 * ours_s),
        check("Its values against loadtxt's", "identical" if same else "different", "identical", same),
    ]


def write(path: Path, samples: int) -> float:
    """Write a simulated capture, and return the values written per second."""
    values = CLOCK.record(samples, tau0_s=1).time_error_s
    start = time.perf_counter()
    with CaptureWriter(path, tau0_s=1, simulated=True) as writer:
        writer.append(values)
    return samples / (time.perf_counter() - start)


def write_csv(path: Path, samples: int) -> None:
    """Write a logger's file: Unix time, a reading in ns, and a gap now and then."""
    stream = CLOCK.stream(tau0_s=1)
    with path.open("w") as file:
        file.write("time,TIE (ns)\n")
        for start in range(0, samples, 10_000):
            rows = enumerate((stream.draw(9_999) * 1e9).tolist(), 1_700_000_000 + start)
            file.writelines(f"{second}.25,{value:.4f}\n" for second, value in rows)


def long_captures(folder: Path, readings: int, timer: Timer) -> list[bool]:
    rate = write(folder / "long", readings)
    write(folder / "short", readings // 10)
    write_csv(folder / "long.csv", readings)
    results = [check("Writing a capture", f"{rate:,.0f} values a second", "500,000", rate > 500_000)]
    results += against_loadtxt(folder / "long.csv", timer)
    runs = {
        f"{readings:,} readings": (4, [folder / "long"]),
        "the same as CSV, with times and gaps": (4, [folder / "long.csv"]),
        "the same with mask and report": (20, [folder / "long", "--mask", "g811-prc", "--out", folder]),
    }
    times_s = []
    for label, (limit_s, arguments) in runs.items():
        seconds, peak_gb = min(command("analyze", *arguments) for _ in range(2))
        met = seconds < limit_s and peak_gb < 1
        results.append(check(label, f"{seconds:.1f} s, {peak_gb:.2f} GB", f"{limit_s} s and 1 GB", met))
        times_s.append(seconds)
    growth = times_s[0] / command("analyze", folder / "short")[0]
    return [
        *results,
        check("Ten times the readings", f"{growth:.1f} times as long", "12 times", growth <= 12),
    ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("capture", nargs="?", type=Path, default=CAESIUM)
    parser.add_argument("--slow-peers", action="store_true")
    parser.add_argument("--readings", type=int, default=10**7)
    parser.add_argument("--cpu", action="store_true")
    arguments = parser.parse_args()
    timer = time.process_time if arguments.cpu else time.perf_counter
    with tempfile.TemporaryDirectory() as name:
        path = arguments.capture
        if path == CAESIUM and not path.exists():
            write(path := Path(name) / "simulated", 556_990)
        print(f"On {path.name}:")
        record, targets = read_capture(path), {"oadev": 10, "mdev": 10, "tdev": 10, "mtie": 25}
        results = [against_peers(record, *each, arguments.slow_peers, timer) for each in targets.items()]
        # MTIE skips the windows that cannot hold the largest range, and a steady ramp lets it skip none.
        ramp = Record(record.time_error_s + 1e-7 * record.time_s, record.tau0_s)
        results.append(against_peers(ramp, "mtie", 10, False, timer, ", 0.1 ppm added"))
        seconds = min(command("analyze", "--help")[0] for _ in range(3))
        results.append(check("analyze --help", f"{seconds:.2f} s", "0.3 s", seconds < 0.3))
        seconds = min(command("analyze", path)[0] for _ in range(3))
        results.append(check("The whole command", f"{seconds:.2f} s", "3 s", seconds < 3))
        results += long_captures(Path(name), arguments.readings, timer)
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
