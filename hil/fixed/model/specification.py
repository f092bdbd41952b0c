"""The arithmetic of one update, in plain fxpmath: the specification that the model and the gateware meet.

It covers a loop that is following its reference, from the detector's error to the tuning word. Frequency
words have their binary point at one step of the tuning word. Each narrowing says what it does.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from fxpmath import Fxp

from rtl.core.config import SINE_A, SINE_B, SINE_BITS, CoreConfig, DetectorKind
from rtl.words import MANTISSA_BITS, WORD_BITS, Coefficient


def _word(raw: int, fraction_bits: int = 0) -> Fxp:
    """64 bits, wrapping."""
    return Fxp(raw, signed=True, n_word=WORD_BITS, n_frac=fraction_bits, raw=True, overflow="wrap")


def _raw(value: Fxp) -> int:
    return int(value.val.item())


def _saturated(value: Fxp, limit: int) -> Fxp:
    return _word(min(max(_raw(value), -limit), limit), value.n_frac)


def multiply_add(base: Fxp, word: Fxp, gain: Coefficient | None) -> Fxp:
    """`base + word * gain`, the product rounded to nearest with ties up before it takes the gain's sign."""
    if gain is None:
        return base
    product = word * Fxp(abs(gain.mantissa), signed=False, n_word=MANTISSA_BITS, n_frac=0)
    # Exact in 80 bits. fxpmath loses low bits when it narrows more than 53, so the raw integer is rounded.
    rounded = _word((_raw(product) + (1 << gain.shift >> 1)) >> gain.shift, base.n_frac)
    return _word(_raw(base - rounded if gain.mantissa < 0 else base + rounded), base.n_frac)


def drive(config: CoreConfig, error: int) -> Fxp:
    """What the detector gives the filter for a phase error."""
    detector, cycle, zero = config.detector, config.oscillator.cycle, _word(0)
    if detector.kind is DetectorKind.LINEAR:
        return _word(error)
    if detector.kind is DetectorKind.BANG_BANG:
        return _word(-detector.bang if error < 0 else detector.bang)
    folded = error if abs(error) <= cycle // 4 else (cycle // 2 if error > 0 else -cycle // 2) - error
    in_quarters = Coefficient.power_of_two(SINE_BITS + 3 - cycle.bit_length())
    size = multiply_add(zero, _word(abs(folded)), in_quarters)
    square = Coefficient(_raw(multiply_add(zero, size, Coefficient(_raw(size), SINE_BITS))), SINE_BITS)
    gain = multiply_add(_word(1 << SINE_BITS), multiply_add(_word(SINE_A), _word(SINE_B), square), square)
    return multiply_add(zero, _word(folded), Coefficient(_raw(gain), SINE_BITS))


@dataclass(frozen=True)
class State:
    """The words that one update leaves for the next, and its tuning word."""

    states: Sequence[int]
    residue: int = 0
    on_rail: bool = False
    tuning_word: int = 0


def update(config: CoreConfig, before: State, error: int) -> State:
    design, driven = config.filter, drive(config, error)
    point = design.guard_bits
    states = [_word(raw, point) for raw in (*before.states, 0)]
    for index, stage in reversed(list(enumerate(design.stages))):
        if stage.leaky or not before.on_rail:  # anti-windup: an integrator pauses on a rail
            source = _word(_raw(states[index + 1] - states[0])) if stage.leaky else states[index + 1]
            total = multiply_add(multiply_add(states[index], source, stage.link), driven, stage.feed)
            states[index] = _saturated(total, design.limit)
    correction = _saturated(multiply_add(states[0], driven, design.direct), design.limit)

    # Rounded down to whole steps; the residue goes into the next update, so that nothing is lost.
    steps, residue = divmod(_raw(correction + _word(before.residue, point)), 1 << point)
    return State(
        states=[_raw(state) for state in states[:-1]],
        residue=residue,
        on_rail=abs(_raw(correction)) == design.limit,
        tuning_word=config.oscillator.tuning_centre + (steps << config.oscillator.tuning_step_bits),
    )
