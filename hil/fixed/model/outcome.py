"""Whether a run of the model ended in a true lock, and if not, why not.

The lock detector sees only the phase error, from which whole cycles may have been dropped. So the end of the
run is also judged by counting the output's cycles against the reference's edges.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hil.common.units import PPM, PS_PER_S, roughly
from hil.fixed.model.core import Trace
from hil.fixed.model.stimulus import Stimulus
from hil.fixed.synthesis.hardware import Hardware
from hil.fixed.synthesis.locking import LEAST_INSIDE
from rtl.host.registers import Status

JUDGED_SHARE = 0.1  # The last tenth of a run shows how it ended.
_FEWEST_JUDGED = 16  # A short run is judged over so many updates, if it has them.
_AMPLE_UPDATES = 100_000  # A long run is judged over no more than this, or the time that it takes to settle.
_BLOCK_UPDATES = 4096  # So many are worked on at once, which keeps the memory small.
# A missing edge at either end of the stretch can look like one slip, but never like two in one direction.
_FEWEST_SLIPS = 2


@dataclass
class _Tally:
    """Sums over the updates that are judged."""

    updates: int = 0
    unreferenced: int = 0
    saturated: int = 0
    inside: int = 0
    released: int = 0
    error_s: float = 0.0
    error_s2: float = 0.0
    change_s2: float = 0.0
    """The sum of the squares of the error's changes from one update to the next."""
    compared: int = 0
    """The updates that followed the same reference as the one before. The next three are sums over those."""
    behind_s: float = 0.0
    """How far the output truly fell behind the reference."""
    growth_s: float = 0.0
    """How much the phase error grew in size."""
    slips: int = 0
    """Updates in which the detector dropped cycles that the output had lost, less those with a gain."""


class Ending:
    """Watches the last stretch of a run. `offset` is the reference's last, against the oscillator."""

    def __init__(self, hardware: Hardware, *, seconds: float, stimulus: Stimulus, offset: float) -> None:
        self._hardware, self._seconds, self._stimulus, self._offset = hardware, seconds, stimulus, offset
        period_s = hardware.realised.period_s
        longest_s = max(_AMPLE_UPDATES * period_s, hardware.lock_prediction.settling_s)
        self._from_s = seconds - max(min(JUDGED_SHARE * seconds, longest_s), _FEWEST_JUDGED * period_s)
        self._tally, self._last = _Tally(), np.empty((4, 0), np.int64)
        self._settling_updates = 0

    def add(self, trace: Trace) -> None:
        first = int(np.searchsorted(trace.time_ps, self._from_s * PS_PER_S))
        columns = (trace.cycle, trace.phase_error, trace.tuning_word, trace.status)
        for start in range(first, len(trace), _BLOCK_UPDATES):
            self._count(np.array([column[start : start + _BLOCK_UPDATES] for column in columns]))

    def _count(self, new: np.ndarray) -> None:
        hardware, tally, lock = self._hardware, self._tally, self._hardware.config.lock
        errors_s, unit_s = new[1] * hardware.scales.phase_s, hardware.scales.phase_s
        tally.updates += len(errors_s)
        tally.unreferenced += int(np.count_nonzero(new[3] & Status.NO_REFERENCE.value))
        tally.saturated += int(np.count_nonzero(new[3] & Status.SATURATED.value))
        tally.inside += int(np.count_nonzero(np.abs(errors_s) < lock.threshold * unit_s))
        tally.released += int(np.count_nonzero(np.abs(errors_s) >= lock.release * unit_s))
        tally.error_s += errors_s.sum()
        tally.error_s2 += np.square(errors_s).sum()
        self._compare(*np.hstack([self._last, new]))
        self._last = new[:, -1:]

    def _compare(self, cycle: np.ndarray, error: np.ndarray, tuning: np.ndarray, status: np.ndarray) -> None:
        """Count the output's progress from each update to the next, against one compare period."""
        hardware, tally, config = self._hardware, self._tally, self._hardware.config
        nco, output_hz = config.oscillator, float(hardware.output_hz)
        cycles_per_clock = 1 / nco.steering.divide if nco.steering else tuning[:-1] / nco.cycle
        behind_s = hardware.realised.period_s - np.diff(cycle) * cycles_per_clock / output_hz
        errors_s = error * hardware.scales.phase_s

        # After a switch or an outage the phase is built out or jumps, which is no slip.
        interrupted = (status[1:] ^ status[:-1]) & Status.SECOND_SELECTED.value
        interrupted |= status[:-1] & Status.NO_REFERENCE.value
        places, pause = (
            np.arange(len(behind_s)),
            3 + (1 << config.rejoin.average_bits if config.rejoin else 0),
        )
        resumes = np.maximum.accumulate(np.where(interrupted, places + pause, self._settling_updates))
        steady = places >= resumes
        self._settling_updates = max(int(resumes.max(initial=0)) - len(places), 0)

        changes_s = np.diff(errors_s)[steady]
        tally.compared += len(changes_s)
        tally.change_s2 += np.square(changes_s).sum()
        tally.behind_s += behind_s[steady].sum()
        tally.growth_s += np.diff(np.abs(errors_s))[steady].sum()
        tally.slips += int(np.sign(np.rint((behind_s[steady] - changes_s) * output_hz)).sum())

    def cause(self, status: Status) -> str | None:
        """Why the loop is not locked, given its last status; None if it is."""
        return next(self._causes(status), None)

    def _causes(self, status: Status) -> Iterator[str]:
        """Each explanation that fits, with the most basic first."""
        tally, hardware, shown = self._tally, self._hardware, Status.LOCKED in status
        if not shown and (tally.unreferenced or not tally.compared):
            yield self._why_no_reference()
        if not tally.compared:
            return
        slow = tally.behind_s / tally.compared / hardware.realised.period_s
        off = (
            f"the output is {abs(slow) / PPM:.3g} ppm {'slower' if slow > 0 else 'faster'} than the reference"
        )
        on_limit = f"the frequency limit of {hardware.frequency_limit / PPM:.3g} ppm"
        hold_in, slipping = hardware.lock_prediction, abs(tally.slips) >= _FEWEST_SLIPS
        # Beyond its range a loop still shows lock until the error reaches `release`. It counts as lost once
        # the output is seen to fall short by at least half of what the loop cannot make up.
        beyond = abs(self._offset) - hold_in.hold_in_ppm * PPM
        if beyond > 0 and (not shown or slow * math.copysign(1, self._offset) > beyond / 2):
            apart = roughly(abs(self._offset) / PPM, "ppm")
            if tally.saturated > tally.updates / 2:
                yield f"The loop is held at {on_limit}, and {off}. It needs {apart}."
            yield (
                f"The reference is {apart} from the oscillator, beyond the hold-in range of "
                f"{hold_in.hold_in_ppm:.3g} ppm, which is set by {hold_in.hold_in_set_by}."
            )
        if shown and slipping:
            yield (
                f"The lock is false: the lock detector shows lock, but {off}. The phase detector drops whole "
                "cycles; it needs more [words] cycle_bits if it is linear, and otherwise a lower output_hz."
            )
        if shown:
            return
        if slipping:
            yield f"The loop slips cycles, and has not pulled in: {off}. Use a wider loop or phase detector."
        if tally.saturated > tally.updates / 2:
            yield (
                f"The loop is at {on_limit} in {tally.saturated / tally.updates:.0%} of its last updates. "
                "Raise the limit, narrow the loop if noise drives it there, or run for longer."
            )
        yield self._why_not_shown(status)

    def _why_no_reference(self) -> str:
        config, outage_s, hardware = self._hardware.config, self._stimulus.outage_s, self._hardware
        inputs, monitor, apart = config.inputs, config.inputs.monitor, abs(self._offset)
        accept = monitor.accept_cycles / monitor.gate_cycles if monitor else math.inf
        if outage_s and outage_s[0] < self._seconds and outage_s[1] > self._from_s - hardware.waiting_s:
            if outage_s[1] >= self._seconds:
                return "The reference is absent: its outage lasts to the end of the run."
            if apart <= accept:
                return "The run ends too soon after the reference's outage. Run for longer."
        if apart > accept:
            return (
                f"The reference is rejected: it is {apart / PPM:.4g} ppm from the oscillator, and the "
                f"monitor accepts {accept / PPM:.3g} ppm. Raise [references] tolerance_ppm."
            )
        if self._from_s < hardware.waiting_s:
            return (
                "The run ends too soon for the reference to be accepted and the loop to lock. Run for longer."
            )
        window = roughly(inputs.early_cycles / float(config.system_hz), "s")
        if monitor:
            return (
                f"The reference is rejected: edges are missing or more than {window} out, or its frequency "
                "is too noisy for the monitor. Raise [references] window_s or tolerance_ppm."
            )
        return "The reference keeps being lost: its edges are missing, or too far from where they are due."

    def _why_not_shown(self, status: Status) -> str:
        """Why the lock detector's bucket is not full, in a loop that follows its reference."""
        tally, lock, unit_s = self._tally, self._hardware.config.lock, self._hardware.scales.phase_s
        threshold_s, mean_s = lock.threshold * unit_s, tally.error_s / tally.updates
        spread_s = math.sqrt(max(tally.error_s2 / tally.updates - mean_s**2, 0))
        inside, threshold = tally.inside / tally.updates, f"the lock threshold of {roughly(threshold_s, 's')}"
        if inside <= LEAST_INSIDE and abs(mean_s) > spread_s:
            mean = roughly(abs(mean_s), "s")
            # Jitter alone changes the error across the stretch as much as it does in one update.
            if -tally.growth_s > 3 * math.sqrt(tally.change_s2 / tally.compared):
                return f"The phase error of {mean} is still falling towards {threshold}. Run for longer."
            return (
                f"A phase error of {mean} remains, too much for {threshold}. "
                "Use more gain or a loop of higher type, or raise [lock] threshold_s."
            )
        if inside <= LEAST_INSIDE:
            return (
                f"The phase error has {roughly(spread_s, 's')} rms of jitter, too much for {threshold}: "
                f"{inside:.0%} of the errors are inside it, and lock needs over {LEAST_INSIDE:.0%}. "
                "Raise [lock] threshold_s."
            )
        if tally.released:
            return (
                f"The phase error has passed the release of {roughly(lock.release * unit_s, 's')} too lately "
                "for lock to show again. Raise [lock] release_s, or run for longer."
            )
        waits = "fast lock is still narrowing" if Status.FAST_LOCK in status else "not yet for long enough"
        return (
            f"The phase error is inside {threshold} in {inside:.0%} of updates, but {waits}. Run for longer."
        )
