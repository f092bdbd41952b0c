"""The reference input alone, against times that follow from its parameters."""

from dataclasses import replace

import numpy as np
import pytest

from rtl.core.config import Inputs, Monitor
from rtl.core.reference import ReferenceInput

LATENCY = 4
PLAIN = Inputs(period_cycles=40, early_cycles=6, late_cycles=9, divider=1)
MONITORED = replace(PLAIN, monitor=Monitor(4, 160, accept_cycles=3, reject_cycles=5, most_strays=1))


@pytest.fixture
def events(waves):
    """For pulses at these clocks: the clocks of the real and assumed events, and the validity at each."""

    def run(inputs, pulses, *, width=2, after=10):
        pin = np.zeros(max(pulses) + width, int)
        pin[np.add.outer(pulses, np.arange(width))] = 1
        event, measured, valid, rejected = waves(
            ReferenceInput(inputs),
            {"pin": pin},
            ["event", "measured", "valid", "rejected"],
            max(pulses) + after,
        )
        at = np.flatnonzero(event)
        real, assumed = (at[measured[at] == kind] - LATENCY for kind in (1, 0))
        return real.tolist(), assumed.tolist(), valid[at].tolist(), rejected[-1]

    return run


def train(*intervals):
    return np.cumsum([5, *intervals]).tolist()


@pytest.mark.parametrize("width", [1, 20, 38])
def test_each_rising_edge_is_one_event_whatever_the_duty_cycle(events, width):
    pulses = train(40, 40, 40)
    assert events(PLAIN, pulses, width=width)[:3] == (pulses, [], [1] * 4)


@pytest.mark.parametrize("divider", [2, 3, 5])
def test_the_divider_passes_every_nth_edge(events, divider):
    pulses = train(*[40] * 14)
    assert events(replace(PLAIN, divider=divider), pulses)[0] == pulses[divider - 1 :: divider]


@pytest.mark.parametrize(("shift", "counts"), [(-7, False), (-6, True), (9, True), (10, False)])
def test_the_window_is_as_wide_as_it_says(events, shift, counts):
    real, assumed, *_ = events(PLAIN, train(40, 40 + shift), after=30)
    assert (real[2:], assumed) == (([85 + shift], []) if counts else ([], [85 + PLAIN.late_cycles]))


def test_a_glitch_does_not_move_the_window(events):
    assert events(PLAIN, train(40, 17, 23, 40))[:2] == (train(40, 40, 40), [])


def test_one_missing_pulse_is_assumed_and_the_divider_keeps_its_count(events):
    real, assumed, valid, _ = events(replace(PLAIN, divider=3), train(40, 40, 80, 40, 40, 40, 40))
    assert (real, assumed, valid) == ([85, 205, 325], [], [1, 1, 1])


def test_two_missing_pulses_are_a_loss_and_the_next_edge_counts_at_any_phase(events):
    real, assumed, valid, _ = events(PLAIN, train(40, 141, 40))
    assert (real, assumed) == ([5, 45, 186, 226], [94, 134, 174])
    assert valid == [1, 1, 1, 0, 0, 1, 1]


def gate(error_cycles):
    return [40, 40, 40, 40 + error_cycles]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("errors", "valid", "rejected"),
    [((3,), 1, 0), ((4,), 0, 0), ((0, 5), 1, 0), ((0, 6), 0, 1), ((0, 6, 4), 0, 0), ((0, 6, 3), 1, 0)],
)
def test_the_monitor_has_hysteresis_to_the_clock(events, sign, errors, valid, rejected):
    *_, validity, was_rejected = events(
        MONITORED, train(*(n for error in errors for n in gate(sign * error)))
    )
    assert validity[:4] == [0] * 4
    assert (validity[-1], was_rejected) == (valid, rejected)


@pytest.mark.parametrize(("intervals", "valid"), [((20, 20, 40, 40, 40), 1), ((20, 20, 20, 20, 40, 40), 0)])
def test_too_many_glitches_make_a_gate_invalid(events, intervals, valid):
    assert events(MONITORED, train(*intervals))[2][-1] == valid
