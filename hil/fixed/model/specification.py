"""The arithmetic of one update, in plain fxpmath: the specification that the model and the gateware meet.

It covers a loop that is following its reference, from the phase detector's output to the tuning word.
Each detector's own part is `specified` in `kernel/detectors`. Frequency words have their binary point at one
step of the tuning word. Each narrowing says what it does.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from fxpmath import Fxp

from rtl.core.config import CoreConfig
from rtl.words import MANTISSA_BITS, WORD_BITS, Coefficient


def word(bits: int, fraction_bits: int = 0) -> Fxp:
    """A word of 64 bits that wraps."""
    return Fxp(bits, signed=True, n_word=WORD_BITS, n_frac=fraction_bits, raw=True, overflow="wrap")


def raw(value: Fxp) -> int:
    return int(value.val.item())


def _saturated(value: Fxp, limit: int) -> Fxp:
    return word(min(max(raw(value), -limit), limit), value.n_frac)


def multiply_add(base: Fxp, factor: Fxp, gain: Coefficient | None) -> Fxp:
    """`base + factor * gain`, the product rounded to nearest with ties up before it takes the gain's sign."""
    if gain is None:
        return base
    product = factor * Fxp(abs(gain.mantissa), signed=False, n_word=MANTISSA_BITS, n_frac=0)
    # Exact in 80 bits. fxpmath loses low bits when it narrows more than 53, so the raw integer is rounded.
    rounded = word((raw(product) + (1 << gain.shift >> 1)) >> gain.shift, base.n_frac)
    return word(raw(base - rounded if gain.mantissa < 0 else base + rounded), base.n_frac)


@dataclass(frozen=True)
class FilterState:
    """The words that one update leaves for the next, and its tuning word."""

    states: Sequence[int]
    residue: int = 0
    saturated: bool = False
    tuning_word: int = 0


def update(config: CoreConfig, before: FilterState, detected: Fxp) -> FilterState:
    """One update, for this output of the phase detector."""
    chain, point = config.filter, config.filter.guard_bits
    states = [word(bits, point) for bits in (*before.states, 0)]
    for index, stage in reversed(list(enumerate(chain.stages))):
        if stage.leaky or not before.saturated:  # anti-windup: an integrator pauses at a limit
            source = word(raw(states[index + 1] - states[0])) if stage.leaky else states[index + 1]
            total = multiply_add(multiply_add(states[index], source, stage.link), detected, stage.feed)
            states[index] = _saturated(total, chain.limit)
    correction = _saturated(multiply_add(states[0], detected, chain.direct), chain.limit)

    # Rounded down to whole steps; the residue goes into the next update, so that nothing is lost.
    steps, residue = divmod(raw(correction + word(before.residue, point)), 1 << point)
    return FilterState(
        states=[raw(state) for state in states[:-1]],
        residue=residue,
        saturated=abs(raw(correction)) == chain.limit,
        tuning_word=config.oscillator.tuning_centre + (steps << config.oscillator.tuning_step_bits),
    )
