"""How well `characterise` finds the loops of random designs, of which it is told only the tuning range."""

import argparse
import sys
from collections import Counter

from common import check
from verdicts.designs import random_design

from hil.bench import BenchError, characterise

PULL_PPM = 1000  # or the design's own limit, if that is less
LEAST_COVERED = 0.85  # 95 % bars cover fewer than this of 50 designs once in 300 times


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", type=int, default=50, help="how many (default 50)")
    parser.add_argument("--first", type=int, default=0, help="the first seed (default 0)")
    options = parser.parse_args()
    counts: Counter[str] = Counter()
    for seed in range(options.first, options.first + options.designs):
        device = random_design(seed)
        true, kind = device.realised.figures(), device.settings.loop.kind
        pull_ppm = min(PULL_PPM, 1e6 * device.hardware.frequency_limit)
        try:
            found = characterise(device=device, pull_ppm=pull_ppm, lock_s=30 / true.bandwidth_hz, seed=seed)
        except BenchError as error:
            print(f"  seed {seed}: refused. {error}")
            continue
        print(f"  seed {seed}: {kind}, {true.bandwidth_hz:.5g} Hz, {true.peaking_db:.3f} dB. {found.summary}")
        counts.update(
            measured=1,
            fitted=bool(found.table),
            kind=bool(found.table and found.table["kind"] == kind),
            bandwidth=abs(found.bandwidth_hz - true.bandwidth_hz) <= found.bandwidth_uncertainty_hz,
            peaking=abs(found.peaking_db - true.peaking_db) <= found.peaking_uncertainty_db,
        )
    total = counts["measured"]
    print(f"Of {total} measured, a loop fits {counts['fitted']}, of the design's kind in {counts['kind']}")
    met = [
        check(
            f"{name} inside its bar",
            f"{counts[name]} of {total}",
            "85 %",
            counts[name] >= LEAST_COVERED * total,
        )
        for name in ("bandwidth", "peaking")
    ]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
