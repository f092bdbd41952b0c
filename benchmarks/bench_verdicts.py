"""Whether the verdicts can be trusted.

ladders   A device with twice the defect that a run says it would catch must fail.
designs   A correct device of a random design must pass, and the advice of a run that does not must work.
advice    The advice after a run that was too short must work.
seeds     A correct device of one design must pass with any seed, and the error bars must hold the truth.
capture   The speed of the virtual bench.

Each seed gives the virtual bench another oscillator offset, other generator jumps and other noise.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import check
from verdicts import clocks
from verdicts.designs import preset
from verdicts.ladders import LADDERS, RANDOM_DESIGNS
from verdicts.trials import Tally, climb, survey

from hil.bench import TransferResult, capture, measure
from hil.bench.experiments import EXPERIMENTS
from hil.timing import Verdict

PARTS = ("ladders", "designs", "advice", "seeds", "capture")
LEAST_CAUGHT, MOST_FAILURES, LEAST_PASSES = 0.95, 0.02, 0.9
STATED = 0.95
CAPTURE_READINGS, CAPTURE_TARGET = 2_000_000, 200_000


def share(label: str, count: int, total: int, least: float = 0.0, most: float = 1.0) -> bool:
    target = f"at least {least:.0%}" if least else f"at most {most:.0%}"
    return check(f"{label} ", f"{count} of {total}", target, least * total <= count <= most * total)


def show(tally: Tally) -> None:
    for remark in tally.remarks:
        print(f"  {remark}")


def ladders(name: str, seeds: range) -> bool:
    met = True
    for ladder in (each for each in LADDERS + clocks.LADDERS if each.experiment.name == name):
        for defect, tally in climb(ladder, seeds).items():
            show(tally)
            met &= share(f"{ladder.name}: fails {defect}", tally.counts["fail"], len(seeds), LEAST_CAUGHT)
    return met


def designs(name: str, seeds: range) -> bool:
    show(tally := survey(EXPERIMENTS[name](), seeds, (RANDOM_DESIGNS | clocks.RANDOM_DESIGNS)[name]))
    counts, run = tally.counts, len(seeds) - tally.counts["refused"]
    print(f"{name}: {counts['refused']} of {len(seeds)} random designs were refused")
    return all(
        [
            share(f"{name}: correct devices that failed", counts["fail"], run, most=MOST_FAILURES),
            share(f"{name}: correct devices that passed", counts["pass"], run, LEAST_PASSES),
            share(f"{name}: advice that led to a pass", counts["advice worked"], counts["advised"], 1.0),
        ]
    )


def advice(name: str, seeds: range) -> bool:
    experiment, draw = clocks.TOO_SHORT[name]
    worked = survey(experiment, seeds, draw).counts["advice worked"]
    return share(f"{name}: short runs that passed as advised", worked, len(seeds), 1.0)


def verdicts(name: str, seeds: range) -> bool:
    design = preset("synce" if name in ("holdover", "switch") else "type2")
    results = [measure(EXPERIMENTS[name](), design, seed=seed) for seed in seeds]
    missed = {
        seed: result
        for seed, result in zip(seeds, results, strict=True)
        if result.verdict is not Verdict.PASS
    }
    for seed, result in missed.items():
        print(f"  seed {seed}: {result.verdict.value}. {result.reason}")
    most = int(MOST_FAILURES * len(seeds))
    met = check(
        f"{name}: runs that did not pass",
        f"{len(missed)} of {len(seeds)}",
        f"at most {most}",
        len(missed) <= most,
    )
    points = [point for result in results if isinstance(result, TransferResult) for point in result.points]
    if points:
        gain = np.array([(p.gain_db - p.expected_gain_db, p.uncertainty_db) for p in points])
        phase = np.array([(p.phase_deg - p.expected_phase_deg, p.uncertainty_deg) for p in points])
        least = STATED - 3 * np.sqrt(STATED * (1 - STATED) / len(points))  # three sigma of the count itself
        for what, errors in (("gain", gain), ("phase", phase)):
            inside = np.mean(abs(errors[:, 0]) <= errors[:, 1])
            label = f"{name}: {what} errors inside the 95 % bars"
            met &= check(label, f"{inside:.1%} of {len(points)}", f"at least {least:.1%}", inside >= least)
        if name == "transfer":
            strong = np.array([p.expected_gain_db > -20 for p in points])
            worst_db, worst_deg = abs(gain[strong, 0]).max(), abs(phase[strong, 0]).max()
            figure = f"{worst_db:.4f} dB, {worst_deg:.3f}°"
            met &= check(
                "transfer: worst error above -20 dB",
                figure,
                "0.02 dB, 0.2°",
                worst_db <= 0.02 and worst_deg <= 0.2,
            )
    return met


def capture_speed() -> bool:
    with tempfile.TemporaryDirectory() as folder:
        capture(Path(folder) / "warm.txt", 1000)
        began_s = time.perf_counter()
        capture(Path(folder) / "long.txt", CAPTURE_READINGS, rate_hz=8000)
        rate = CAPTURE_READINGS / (time.perf_counter() - began_s)
    return check(
        "capture: model to 53230A emulator to disk",
        f"{rate:,.0f} a second",
        f"{CAPTURE_TARGET:,}",
        rate >= CAPTURE_TARGET,
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("experiments", nargs="*", default=list(EXPERIMENTS), metavar="EXPERIMENT")
    parser.add_argument("--only", choices=PARTS, action="append", help="run this part; repeatable")
    parser.add_argument("--seeds", type=int, default=100, help="for each device (default 100)")
    parser.add_argument("--designs", type=int, default=200, help="for each experiment (default 200)")
    parser.add_argument("--first", type=int, default=0, help="the first seed (default 0)")
    options = parser.parse_args()
    parts = options.only or PARTS
    seeds, drawn = (range(options.first, options.first + count) for count in (options.seeds, options.designs))
    met = [capture_speed()] if "capture" in parts else []
    for name in options.experiments:
        if "ladders" in parts:
            met.append(ladders(name, seeds))
        if "designs" in parts:
            met.append(designs(name, drawn))
        if "advice" in parts and name in clocks.TOO_SHORT:
            met.append(advice(name, seeds))
        if "seeds" in parts:
            met.append(verdicts(name, seeds))
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
