"""The loop's mean path from its first edge to lock, in floating point and in a few hundred steps.

It follows the core's update with the noise averaged out. The phase detector has its mean characteristic, and
the lock detector's bucket gains what it would on average. With the phase error e, the correction c, the
reference's offset y, the compare period T and the delay d::

    e[k+1] = e[k] + T y - d c[k-1] - (T - d) c[k]

A narrow loop takes millions of updates, so they are not made one by one. Near any state the update is affine,
z → z + A z, once the detector is replaced by its tangent and whatever is at the frequency limit is held
there. Twice as many updates are then z → z + (2 A + A²) z. A step is halved until its end still agrees with
the true update.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hil.common.arrays import Floats
from hil.fixed.synthesis.detectors import DetectorDesign
from hil.fixed.synthesis.loop_filter import Scales
from hil.fixed.synthesis.realised_loop import RealisedLoop
from rtl.core.config import LOCK_PENALTY, SLIP_LIMIT, SLIP_STEP, CoreConfig
from rtl.words import WORD_BITS

_ERROR, _CORRECTION, _OFFSET, _ONE, _STATES = range(5)  # The places in z. The filter's states come last.
_MOST_STEPS = 5000  # A slipped cycle takes some thirty steps, so this follows over a hundred of them.
_MISMATCH = 0.03  # At a step's end, the affine update may differ from the true one by this share.
_STRIDE = 0.25  # A step may move the time, the error and the share of errors that count as lock by so much.
_FINEST = 1 / 128  # A crossing of the lock threshold is placed to this share of the time so far.


def share_within(limit_s: float, *, error_s: float, noise_s: float) -> float:
    """The share of phase errors within ±`limit_s`, if they are Gaussian with this mean and deviation."""
    scale_s = math.sqrt(2) * noise_s
    return (math.erf((limit_s - error_s) / scale_s) + math.erf((limit_s + error_s) / scale_s)) / 2


@dataclass(frozen=True)
class PullIn:
    """How a pull-in went. Times count from the first edge that the loop used."""

    first_lock_s: float | None
    lasting_lock_s: float | None
    """From when it stayed locked, or None if it ended unlocked."""
    final_error_s: float
    slips: int


@dataclass(frozen=True)
class _Tangent:
    """What makes the update affine near one state."""

    intercept_s: float
    slope: float
    gear: int
    paused: bool
    held: tuple[tuple[int, float], ...]
    """The places in z that are at the frequency limit, and its value there."""


class MeanLoop:
    """A core with `noise_s` rms at its phase detector, and a reference that drifts by `drift_per_s`."""

    def __init__(
        self, config: CoreConfig, scales: Scales, loop: RealisedLoop, detector: DetectorDesign, *,
        noise_s: float, drift_per_s: float,
    ) -> None:  # fmt: skip
        self._config, self._scales, self._loop, self._detector = config, scales, loop, detector
        self._noise_s, self._drift_per_s = noise_s, drift_per_s
        self._limit = config.filter.limit * scales.frequency
        self._threshold_s = config.lock.threshold * scales.phase_s
        self._gears = config.fast_lock.gears if config.fast_lock else 0
        self._doublings: dict[_Tangent, list[Floats]] = {}

    def pull_in(self, offset: float, *, seconds: float) -> PullIn:
        """Follow the loop for so long, from a reference that is off by the fractional frequency `offset`."""
        lock, fast, period_s = self._config.lock, self._config.fast_lock, self._loop.period_s
        z = np.zeros(_STATES + len(self._loop.stages))
        z[_OFFSET], z[_ONE] = offset, 1
        updates = bits = gear = slips = 0
        bucket = gear_age = 0.0
        first_s = lasting_s = None
        for _ in range(_MOST_STEPS):
            longest = _STRIDE * updates
            if fast and gear < self._gears:  # A step ends where the gear may change.
                longest = min(longest, (fast.dwell_updates << gear) - gear_age)
            most_bits = min(bits + 1, int(max(longest, 1)).bit_length() - 1)
            before_s, (z, bits) = z[_ERROR], self._step(z, gear, most_bits, updates)
            count = 1 << bits
            z[_ERROR], slipped = self._slip(z[_ERROR])
            updates, slips = updates + count, slips + slipped

            locked = lasting_s is not None
            limit_s = (lock.release if locked else lock.threshold) * self._scales.phase_s
            inside = (self._share(limit_s, before_s) + self._share(limit_s, z[_ERROR])) / 2
            gain = inside - (1 - inside) * (lock.locked_penalty if locked else LOCK_PENALTY)
            bucket += count * gain
            was_fast, gear_age = gear < self._gears, gear_age + count * inside
            if fast and was_fast and gear_age > fast.dwell_updates << gear:
                gear, gear_age = gear + 1, 0.0
            if bucket < 0:
                lasting_s = None
            elif bucket >= lock.dwell_updates and not locked and gear == self._gears:
                surplus = 0 if was_fast or gain <= 0 else (bucket - lock.dwell_updates) / gain
                lasting_s = (updates - surplus) * period_s
                first_s = first_s or lasting_s
            bucket = min(max(bucket, 0), lock.dwell_updates)
            if updates * period_s >= seconds:
                break
        # If the steps ran out first, the loop was still slipping or ringing, and is judged as it stands.
        return PullIn(first_s, lasting_s, float(z[_ERROR]), slips)

    def _share(self, limit_s: float, error_s: float) -> float:
        return share_within(limit_s, error_s=error_s, noise_s=self._noise_s)

    def _slip(self, error_s: float) -> tuple[float, bool]:
        """The error once the detector has dropped the cycles that it cannot hold, and whether it had to."""
        unit_s = self._scales.phase_s
        span = self._config.oscillator.cycle if self._detector.wraps else 1 << WORD_BITS
        kept_s = math.remainder(error_s, span * unit_s)
        if abs(kept_s) > SLIP_LIMIT * unit_s:
            kept_s -= math.copysign(SLIP_STEP * unit_s, kept_s)
        return kept_s, kept_s != error_s

    def _step(self, z: Floats, gear: int, most_bits: int, updates: int) -> tuple[Floats, int]:
        """The state after 2**bits updates, and the largest such `bits` that can be trusted."""
        after_one, tangent = self._true_update(z, gear)
        with np.errstate(all="ignore"):  # An unstable tangent overflows in a long step, which is then halved.
            for bits in range(most_bits, 0, -1):
                end = z + self._change(tangent, bits) @ z
                if self._agrees(z, end, tangent, is_short=1 << bits <= _FINEST * updates):
                    for place in (_CORRECTION, *range(_STATES, len(z))):
                        end[place] = min(max(end[place], -self._limit), self._limit)
                    return end, bits
        return after_one, 0

    def _agrees(self, start: Floats, end: Floats, tangent: _Tangent, *, is_short: bool) -> bool:
        was_s, now_s = start[_ERROR], end[_ERROR]
        if not abs(now_s - was_s) <= _STRIDE * max(abs(was_s), self._threshold_s):
            return False
        crossed = self._share(self._threshold_s, now_s) - self._share(self._threshold_s, was_s)
        if abs(crossed) > _STRIDE and not is_short:
            return False
        detected_s = self._detect(now_s)[0]
        if abs(tangent.intercept_s + tangent.slope * now_s - detected_s) > _MISMATCH * max(
            abs(detected_s), abs(self._detect(was_s)[0]), _MISMATCH * self._noise_s
        ):
            return False
        # What the limit adds or takes away counts against the room that is left to pull the phase in.
        true, affine = self._true_update(end, tangent.gear)[0], end + self._change(tangent, 0) @ end
        room = max(abs(self._limit - abs(end[_OFFSET])), _MISMATCH * self._limit)
        places = [_CORRECTION, *range(_STATES, len(end))]
        return bool(np.abs(true - affine)[places].max() <= _MISMATCH * room)

    def _detect(self, error_s: float) -> tuple[float, float]:
        bang_s = self._config.detector.bang * self._scales.phase_s
        return self._detector.mean_output(error_s, noise_s=self._noise_s, bang_s=bang_s)

    def _true_update(self, z: Floats, gear: int) -> tuple[Floats, _Tangent]:
        held = []

        def saturate(place: int, value: float) -> float:
            if abs(value) >= self._limit:
                held.append((place, value := math.copysign(self._limit, value)))
            return value

        values = z.tolist()
        detected_s, slope = self._detect(values[_ERROR])
        paused = abs(values[_CORRECTION]) >= self._limit
        after = self._update(values, detected_s, gear, paused, saturate)
        return np.array(after), _Tangent(
            detected_s - slope * values[_ERROR], slope, gear, paused, tuple(held)
        )

    def _change(self, tangent: _Tangent, bits: int) -> Floats:
        """The matrix A for 2**bits updates."""
        if tangent not in self._doublings:
            rows, held = np.eye(_STATES + len(self._loop.stages)), dict(tangent.held)
            after = self._update(
                list(rows), tangent.intercept_s * rows[_ONE] + tangent.slope * rows[_ERROR], tangent.gear,
                tangent.paused, lambda place, row: held[place] * rows[_ONE] if place in held else row,
            )  # fmt: skip
            self._doublings[tangent] = [np.array(after) - rows]
        changes = self._doublings[tangent]
        while len(changes) <= bits:
            changes.append(2 * changes[-1] + changes[-1] @ changes[-1])
        return changes[bits]

    def _update(
        self, z: list[Any], detected: Any, gear: int, paused: bool, saturate: Callable[[int, Any], Any]
    ) -> list[Any]:
        """One update. Each entry of `z` is a number, or the row of a matrix that gives it."""
        loop, fast, x = self._loop, self._config.fast_lock, z[_STATES:]
        direct_per_s = loop.direct_per_s
        if fast and gear < self._gears:
            direct_per_s = fast.direct.value * self._scales.gain_per_s / 2**gear
            if not paused:
                x[0] = saturate(
                    _STATES, x[0] + fast.feed.value * self._scales.gain_per_s / 4**gear * detected
                )
            x[: self._config.filter.frequency_stages] = [x[0]] * self._config.filter.frequency_stages
        else:
            for index, stage in reversed(list(enumerate(loop.stages))):
                if stage.leaky or not paused:
                    following = x[index + 1] if index + 1 < len(x) else 0
                    change = stage.feed_per_s * detected + stage.link * (following - stage.leaky * x[0])
                    x[index] = saturate(_STATES + index, x[index] + change)
        correction = saturate(_CORRECTION, (x[0] if x else 0) + direct_per_s * detected)
        moved = loop.delay_s * z[_CORRECTION] + (loop.period_s - loop.delay_s) * correction
        offset = z[_OFFSET] + self._drift_per_s * loop.period_s * z[_ONE]
        return [z[_ERROR] + loop.period_s * z[_OFFSET] - moved, correction, offset, z[_ONE], *x]
