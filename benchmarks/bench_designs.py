"""Whether `design` warns of every design that does not lock, and predicts the lock of the others.

Each random legal design has noise, and is run on the model as `pllbench simulate` would run it. Where it does
not lock, the settings that its warnings spell out are applied, and it is run again.
"""

import argparse
import sys

import numpy as np
from common import check
from verdicts.locking import (
    HOLD_IN_TOLERANCE,
    LOCK_TIME_TOLERANCE,
    LockTrial,
    hold_in_ratio,
    noisy_design,
    remedied,
)

MOST_SILENT, MOST_FALSE_ALARMS, LEAST_CURED, LEAST_ON_TIME = 0.005, 0.05, 0.95, 0.95


def share(label: str, count: int, total: int, *, least: float = 0.0, most: float = 1.0) -> bool:
    target = f"at least {least:.0%}" if least else f"at most {most:.1%}"
    return check(label, f"{count} of {total}", target, least * total <= count <= most * total)


def spread(label: str, ratios: list[float], tolerance: float, least: float) -> bool:
    near = sum(abs(ratio - 1) <= tolerance for ratio in ratios)
    figure = f"{near} of {len(ratios)} within {tolerance:.0%}; from {min(ratios):.3f} to {max(ratios):.3f}"
    figure += f", median {np.median(ratios):.3f}"
    return check(label, figure, f"at least {least:.0%}", near >= least * len(ratios))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", type=int, default=400, help="how many; at least 20")
    parser.add_argument("--first", type=int, default=1000, help="the first design's seed")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.designs)
    trials = [LockTrial.of(noisy_design(seed), seed) for seed in seeds]
    warned = [trial for trial in trials if trial.design.hardware.warnings]
    failed = [trial for trial in warned if not trial.run.locked]
    ruled_out = [trial for trial in warned if trial.design.hardware.lock_prediction.lock_time_s is None]
    cured = sum(
        bool(design and LockTrial.of(design, 0).run.locked)
        for design in map(remedied, (t.design for t in failed))
    )
    hold_in = [ratio for trial in trials if (ratio := hold_in_ratio(trial.design)) is not None]
    print(
        f"Of {len(trials)} designs {len(warned)} have a warning; {len(warned) - len(failed)} of those lock."
    )
    met = [
        share(
            "no lock, and no warning", sum(t.fails_in_silence for t in trials), len(trials), most=MOST_SILENT
        ),
        share(
            "said not to lock, but locks",
            sum(t.run.locked for t in ruled_out),
            len(ruled_out),
            most=MOST_FALSE_ALARMS,
        ),
        share("locks with the warnings' settings", cured, len(failed), least=LEAST_CURED),
        spread(
            "lock time, model over predicted",
            [t.lock_time_ratio for t in trials if t.lock_time_ratio],
            LOCK_TIME_TOLERANCE,
            LEAST_ON_TIME,
        ),
        spread("hold-in range, model over predicted", hold_in, HOLD_IN_TOLERANCE, 1),
    ]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
