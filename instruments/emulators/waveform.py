"""The rising edges of a modulated carrier, exact to the picosecond however long it has run."""

import functools
import math
from collections import deque
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np

from instruments.emulators.clock import NO_EDGE, PS_PER_S, Times

_BLOCK = 16_384  # this many edges are computed in floats from one exact anchor, and fit the CPU's cache
_HISTORY = 4096  # how many changes are remembered, for a source that lags behind the clock
_NONE = np.empty(0, np.int64)


@dataclass(frozen=True)
class ChannelState:
    """A channel's state. The carrier's phase swings by `swing` cycles, peak, at `modulation_hz`."""

    frequency_hz: float
    on: bool = False
    modulation_hz: float = 0.0
    swing: float = 0.0


@dataclass(frozen=True)
class _SteadySpan:
    """A span of time in which no setting changes. Edge k comes when the phase, in cycles, reaches k."""

    begin_ps: int
    state: ChannelState
    carrier: Fraction  # the unmodulated phase at `begin_ps`
    modulator: Fraction
    first: int  # edges before this one have been made already
    rises: bool = False  # whether the change itself makes an edge
    _anchors: dict[int, tuple[int, float, float]] = field(default_factory=dict, init=False, compare=False)

    @functools.cached_property
    def _period_ps(self) -> Fraction:
        return PS_PER_S / _exact(self.state.frequency_hz)

    @functools.cached_property
    def _floats(self) -> tuple[int, float, float, float]:
        """The period's whole and fractional picoseconds, the ratio of the two frequencies, and `carrier`."""
        whole_ps, part_ps = divmod(self._period_ps, 1)
        ratio = _exact(self.state.modulation_hz) / _exact(self.state.frequency_hz)
        return whole_ps, float(part_ps), float(ratio), float(self.carrier)

    def phases(self, time_ps: int) -> tuple[Fraction, Fraction]:
        """The carrier's and the modulator's phase."""
        elapsed_s = Fraction(time_ps - self.begin_ps, PS_PER_S)
        return (
            self.carrier + elapsed_s * _exact(self.state.frequency_hz),
            (self.modulator + elapsed_s * _exact(self.state.modulation_hz)) % 1,
        )

    def edges(self, after_ps: int, until_ps: int, count: int) -> Times:
        """The first `count` edges in (after_ps, until_ps]."""
        if not self.state.on:
            return _NONE
        after_ps = max(after_ps, self.begin_ps)
        most_ps = NO_EDGE - 8 * (self._floats[0] + 1)  # the last picosecond that arithmetic can reach
        low = max(self.first, self._roughly(after_ps) - 1)
        high = min(self._roughly(min(until_ps, most_ps)) + 3, low + count + 5)
        pieces = [np.array([self.begin_ps + 1])] if self.rises else [_NONE]
        while low < high:
            index, offset = divmod(low, _BLOCK)
            size = min(high - low, _BLOCK - offset)
            pieces.append(self._times(index * _BLOCK, np.arange(offset, offset + size)))
            low += size
        times = np.concatenate(pieces)
        return times[(times > after_ps) & (times <= until_ps)][:count]

    def has_made(self, edge: int, time_ps: int) -> bool:
        if self._floats[0] > NO_EDGE // 16:  # the edge's time might not fit an int64
            return edge <= self._roughly(time_ps)
        index, offset = divmod(edge, _BLOCK)
        return bool(self._times(index * _BLOCK, np.array([offset]))[0] <= time_ps)

    def _roughly(self, time_ps: int) -> int:
        """The number of the last edge by this time, give or take one."""
        elapsed_s, state = (time_ps - self.begin_ps) / PS_PER_S, self.state
        swung = state.swing * math.sin(math.tau * (float(self.modulator) + elapsed_s * state.modulation_hz))
        return math.floor(self._floats[3] + elapsed_s * state.frequency_hz + swung)

    def _times(self, anchor: int, steps: Times) -> Times:
        """The times of the edges numbered `anchor + steps`.

        The anchor's time is exact, in fractions. Only the distances from it are floats, so the error does
        not grow however long the generator has run.
        """
        whole_ps, part_ps, ratio, _ = self._floats
        if anchor not in self._anchors:
            self._anchors.clear()
            offset_ps = (anchor - self.carrier) * self._period_ps
            turns = self.modulator + offset_ps * _exact(self.state.modulation_hz) / PS_PER_S
            self._anchors[anchor] = (math.floor(offset_ps), float(offset_ps % 1), float(turns % 1))
        anchor_ps, rest_ps, turn = self._anchors[anchor]
        fine_ps = rest_ps + steps * part_ps
        if self.state.swing:
            angle = math.tau * ((turn + steps * ratio) % 1)
            fine_ps += _shift(angle, self.state.swing, math.tau * ratio) * (whole_ps + part_ps)
        first_ps = self.begin_ps + anchor_ps + int(steps[0]) * whole_ps
        return first_ps + (steps - steps[0]) * whole_ps + np.rint(fine_ps).astype(np.int64)


@functools.lru_cache(maxsize=256)
def _exact(value: float) -> Fraction:
    """The decimal number that was sent, so that 0.1 Hz and 8000 Hz stay in step for ever."""
    return Fraction(repr(float(value)))


def _shift(angle: np.ndarray, swing: float, rate: float) -> np.ndarray:
    """Find how far the modulation moves each edge, in carrier cycles.

    An edge whose unmodulated time has the modulator at `angle` moves by the x that solves::

        x + swing * sin(angle + rate * x) = 0

    where `rate` is the modulator's radians for each carrier cycle. This is Kepler's equation, with `depth =
    abs(swing * rate)` as its eccentricity. Each Newton step takes the error e, relative to the swing, to at
    most::

        e**2 * depth**2 / (2 * (1 - depth))

    so the number of steps is known without looking at the residuals.
    """
    depth = abs(swing * rate)  # the peak frequency deviation over the carrier
    if depth > 0.55:  # Newton's method may not converge, so bisect
        shift = np.zeros_like(angle)
        for halving in range(1, 54):
            shift -= np.sign(shift + swing * np.sin(angle + rate * shift)) * abs(swing) / 2**halving
        return shift
    shift, error = -swing * np.sin(angle), depth  # the error bound is relative to the swing
    while error > 1e-15:
        turned = angle + rate * shift
        shift -= (shift + swing * np.sin(turned)) / (1 + swing * rate * np.cos(turned))
        error *= error * depth**2 / (2 * (1 - depth))
    return shift


class Waveform:
    """One output, with its recent history."""

    def __init__(self, state: ChannelState, phase: float, *, runt_pulses: bool) -> None:
        self._runt_pulses = runt_pulses
        self._spans = deque([_SteadySpan(0, state, Fraction(phase), Fraction(0), 1)], maxlen=_HISTORY)

    @property
    def state(self) -> ChannelState:
        return self._spans[-1].state

    def change(
        self, time_ps: int, state: ChannelState, *, jump: float = 0.0, carrier: float | None = None,
        modulator: float | None = None, continuous: bool = False,
    ) -> None:  # fmt: skip
        """Take a new state. Phases run on unless given, and `jump` is added, all in cycles.

        With `continuous`, the carrier takes up any change in what the modulation adds, as in FM.
        """
        last = self._spans[-1]
        old_carrier, old_modulator = last.phases(time_ps)
        new_modulator = old_modulator if modulator is None else Fraction(modulator)
        before = old_carrier + Fraction(last.state.swing * math.sin(math.tau * old_modulator))
        swung = Fraction(state.swing * math.sin(math.tau * new_modulator))
        if carrier is not None:
            new_carrier = Fraction(carrier)
        else:
            new_carrier = (before - swung if continuous else old_carrier) + Fraction(jump)
        new_carrier -= round(new_carrier + swung - before)  # whole cycles make no difference
        after = new_carrier + swung
        # Edge times are rounded, so ask for the edges near now and do not trust the phase alone.
        near = math.floor(before)
        made = near - 1 + sum(last.has_made(edge, time_ps) for edge in (near, near + 1))
        made = max(made, last.first - 1)
        if self._runt_pulses and after != before:
            rises, first = before % 1 >= 0.5 > after % 1, math.floor(after) + 1
        else:
            rises, first = math.floor(after) > made, max(math.floor(after), made) + 1
        if last.begin_ps == time_ps:
            rises |= self._spans.pop().rises
        # Counting from zero again keeps the numbers small; rounding keeps the fractions short.
        start = Fraction(round((new_carrier - near) * 10**30), 10**30)
        span = _SteadySpan(time_ps, state, start, new_modulator, first - near, rises)
        self._spans.append(span)

    def edges(self, after_ps: int, until_ps: int = NO_EDGE, count: int = NO_EDGE) -> Times:
        """The first `count` rising edges in (after_ps, until_ps]."""
        overlaps, end_ps = [], until_ps
        for span in reversed(self._spans):
            if span.begin_ps < end_ps:
                overlaps.append((span, end_ps))
                end_ps = span.begin_ps
            if span.begin_ps <= after_ps:
                break
        pieces = []
        for span, end_ps in reversed(overlaps):
            pieces.append(span.edges(after_ps, end_ps, count))
            count -= len(pieces[-1])
        return pieces[0] if len(pieces) == 1 else np.concatenate([_NONE, *pieces])
