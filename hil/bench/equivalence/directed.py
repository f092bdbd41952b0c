"""Episodes that put exact values at every rounding and limit of an update, by preloading its words.

Each needs a locked loop. It claims a case only if the model shows that the value arrived as intended.
"""

from collections.abc import Callable
from itertools import product

from hil.bench.equivalence.goals import Goal
from hil.bench.equivalence.script import Script
from rtl.core.config import LOCK_PENALTY, SLIP_LIMIT, DetectorKind
from rtl.host.registers import Control
from rtl.words import LIMBS, MANTISSA_BITS, MAX_SHIFT, Coefficient, wrap

# Between them, these give each pair of the shift's bits every value. The multiplier has a stage for each.
_TIE_SHIFTS = (1, 22, 43, 60, 14, 19, 37, 56)
_SINE_LINEAR_BITS = 20  # For errors so many bits below a cycle, the sine detector's gain is exactly 1.


def directed_update(s: Script, error: int, *inspected: str, **words: int) -> bool:
    """Make one update with these words and this phase error. Return whether it had that error."""
    s.find_pause(LIMBS * (len(words) + 1))
    s.preload(**words)
    s.preload(expected=s.model.word("expected") + error - s.next_update().word("error"))
    s.finish_update()
    arrived = s.model.word("error") == error
    s.inspect(*inspected)
    return arrived


def _states(s: Script, value: int) -> dict[str, int]:
    return {f"state{index}": value for index in range(len(s.config.filter.stages))}


def _clear_gains(s: Script) -> None:
    for name in s.config.filter.coefficients:
        s.preload(**{name: 0})


def _restore(s: Script) -> None:
    """Bring back the design's own filter, at rest."""
    for name, coefficient in s.config.filter.coefficients.items():
        s.preload(**{name: coefficient.word})
    directed_update(s, 0, **_states(s, 0))


def _stay_locked(s: Script) -> dict[str, int]:
    """A full bucket, which one large error does not empty."""
    return {"bucket": s.config.lock.dwell_updates}


def _ties(s: Script) -> None:
    """The paths from the detector all get one coefficient, and the others none."""
    config, chain = s.config, s.config.filter
    paths = [name for name in chain.coefficients if not name.startswith("link")]
    linear = config.detector.kind == DetectorKind.LINEAR
    most_shift = MAX_SHIFT if linear else config.oscillator.cycle.bit_length() - _SINE_LINEAR_BITS
    _clear_gains(s)
    cases = list(product((0, 1), (1, -1), (1, -1)))
    s.random.shuffle(cases)
    for (below, sign, operand_sign), shift in zip(cases, _TIE_SHIFTS, strict=True):
        mantissa, shift = (
            s.random.randrange(min(1 << MANTISSA_BITS, chain.limit // 4 + 1)) | 1,
            min(shift, most_shift),
        )
        if bang := config.detector.bang:  # The operand is fixed, so the shift is made to suit it.
            operand, shift = operand_sign * bang, (bang & -bang).bit_length()
            mantissa = min(mantissa, chain.limit // 4 // (bang >> shift - 1)) | 1
        else:
            operand = ((1 << shift - 1) - below) * pow(mantissa, -1, 1 << shift) % (1 << shift)
            operand = operand - (1 << shift) if operand_sign < 0 else operand or 1 << shift
        gains = dict.fromkeys(paths, Coefficient(sign * mantissa, shift).word)
        directed_update(s, operand, "residue", **gains, **_states(s, 0), **_stay_locked(s), residue=0)
        whole, rest = divmod(operand * mantissa, 1 << shift)
        rounded = sign * (whole + 1 - below)
        if fed := [name.replace("feed", "state") for name in paths if name != "direct"]:
            seen = s.model.word(fed[0]) == rounded
        else:
            seen = s.model.word("residue") == rounded % (1 << chain.guard_bits)
        exact = rest == (1 << shift - 1) - below
        s.reach(Goal.TIES, (below, sign, operand_sign), confirmed=seen and exact)
    _restore(s)


def _limits(s: Script) -> None:
    """An integrator pauses after an update at a limit, so a value inside them comes before the next."""
    chain, limit = s.config.filter, s.config.filter.limit
    values = (limit - 1, 1 - limit, limit, 0, -limit, 0, limit + 1, 0, -limit - 1)
    _clear_gains(s)
    for value in values if chain.stages else ():
        paused = s.model.word("saturated") and not chain.stages[0].leaky
        directed_update(s, 0, "residue", **_states(s, value))
        s.reach(Goal.STATE_LIMITS, value, confirmed=value and not paused)
        s.reach(Goal.CORRECTION_LIMITS, value, confirmed=0 < abs(value) <= limit)
    # A state stops at the limit, so only the direct path takes the correction beyond it.
    left = [value for value in values if abs(value) > (limit if chain.stages else 0)]
    for value in left if chain.direct else ():
        sign = 1 if value > 0 else -1
        step = sign * s.config.detector.bang or (2 * sign if chain.stages else value)
        words = _states(s, value - step) | _stay_locked(s)
        directed_update(s, step, "residue", direct=Coefficient(1, 0).word, **words)
        in_range = abs(value - step) <= limit if chain.stages else step == value
        linear = chain.stages or s.config.detector.kind == DetectorKind.LINEAR
        s.reach(Goal.CORRECTION_LIMITS, value, confirmed=in_range and linear)
    _restore(s)


def _thresholds(s: Script) -> None:
    """The bucket is preloaded so that it is also just emptied and just filled."""
    lock = s.config.lock
    full, slewing = lock.dwell_updates, {"to_slew": 0} if "to_slew" in s.datapath.words else {}
    for locked, error, bucket in (
        (True, lock.release - 1, full),
        (True, 1 - lock.release, full - 1),
        (True, lock.release, lock.locked_penalty),
        (True, -lock.release, lock.locked_penalty - 1),
        (False, lock.threshold, LOCK_PENALTY + 1),
        (False, -lock.threshold, LOCK_PENALTY - 1),
        (False, 1 - lock.threshold, full - 2),
        (False, lock.threshold - 1, full - 1),
    ):
        as_meant = s.model.word("locked") == locked
        arrived = directed_update(s, error, "bucket", bucket=max(bucket, 0), **slewing)
        s.reach(Goal.THRESHOLDS, (locked, error), confirmed=arrived and as_meant)
    _restore(s)


def _slip_limits(s: Script) -> None:
    for error in (SLIP_LIMIT, SLIP_LIMIT + 1, -SLIP_LIMIT, -SLIP_LIMIT - 1):
        s.reach(Goal.SLIP_LIMITS, error, confirmed=directed_update(s, error, "expected", **_stay_locked(s)))
    _restore(s)


def _corners(s: Script) -> None:
    """Small gains keep the filter off its limits, where the detector's output would be lost."""
    chain, quarter = s.config.filter, s.config.oscillator.cycle // 4
    gain = Coefficient.power_of_two(min(chain.limit.bit_length() - quarter.bit_length() - 2, 0)).word
    gains = {name: gain for name in chain.coefficients if not name.startswith("link")}
    for error in (0, -1, quarter, quarter + 1, -quarter, -quarter - 1, 2 * quarter - 1, -2 * quarter):
        arrived = directed_update(s, error, "residue", **gains, **_states(s, 0), **_stay_locked(s))
        s.reach(Goal.CORNERS, error, confirmed=arrived)
    _restore(s)


def _carry(s: Script) -> None:
    _, remainder, denominator = s.config.phase_step
    for total in (denominator - 1, denominator):
        directed_update(s, 0, "carried", "expected", carried=total - remainder)
        s.reach(Goal.CARRY, total, confirmed=s.model.word("carried") == total % denominator)


def _slew_limits(s: Script) -> None:
    assert s.config.rejoin
    slew = s.config.rejoin.slew
    for value in (slew, slew + 1, -slew - 1, -slew):
        directed_update(s, 0, "to_slew", "expected", to_slew=value)
        s.reach(Goal.SLEW_LIMITS, value, confirmed=abs(s.model.word("to_slew")) == abs(value) - slew)


def _jump_limit(s: Script) -> None:
    """Phase build-out follows a moment of holdover, and its last update finds the offset that is wanted."""
    assert s.config.rejoin
    build_out = s.config.rejoin
    for offset in (build_out.jump_beyond, -build_out.jump_beyond - 1):
        s.control(Control.FORCE_HOLDOVER)
        s.finish_update()
        s.control()
        for _ in range((1 << build_out.average_bits) - 1):
            s.finish_update()
        s.preload(to_slew=offset - s.next_update(to_slew=0).word("to_slew"))
        s.finish_update()
        s.inspect("to_slew")
        s.reach(Goal.JUMP_LIMIT, offset, confirmed=s.model.word("to_slew") == offset)


def _window_end(s: Script) -> None:
    """Skip to the last updates of each window, with a sum whose average is a tie or just below one."""
    assert s.config.holdover
    window, limit = 1 << s.config.holdover.window_bits, s.config.filter.limit
    directed_update(s, 0, "window_count", window_count=window - 2)
    s.reach(Goal.WINDOW_END, confirmed=s.model.word("window_count") == window - 1)
    # The last two are small, since holdover is about to use one.
    for whole, below in ((-limit // 2, 0), (limit // 2, 1), (limit >> 12, 0), (-limit >> 12, 1)):
        correction = s.next_update(window_count=0, window_total=0).word("window_total")
        total = wrap(whole * window + window // 2 - below)
        s.preload(window_count=window - 1, window_total=total - correction)
        s.finish_update()
        s.inspect("newest_average", "window_total", "window_count")
        seen = s.model.word("newest_average") == whole + 1 - below
        s.reach(Goal.WINDOW_END, (whole, below), confirmed=seen)
    s.inspect("average")


DIRECTED: dict[Goal, Callable[[Script], None]] = {
    Goal.WINDOW_END: _window_end,
    Goal.THRESHOLDS: _thresholds,
    Goal.TIES: _ties,
    Goal.STATE_LIMITS: _limits,
    Goal.CORRECTION_LIMITS: _limits,
    Goal.SLIP_LIMITS: _slip_limits,
    Goal.CORNERS: _corners,
    Goal.CARRY: _carry,
    Goal.SLEW_LIMITS: _slew_limits,
    Goal.JUMP_LIMIT: _jump_limit,
}
"""The episode for each goal, in the order in which to play them."""
