"""The generator's edges against exact arithmetic."""

import math
from fractions import Fraction
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from instruments.emulators.waveform import ChannelState, Waveform

DAY_PS = 86_400 * 10**12
carriers = st.sampled_from(["1", "0.1", "8000", "8000.012345", "1544000", "19999999.999999"])


@given(carriers, st.integers(0, 100 * DAY_PS), st.floats(0, 1), st.sampled_from([0, 0.3, 1, 1.7, 2.8]))
def test_edges_lie_where_the_phase_is_whole_even_after_months(carrier, after_ps, phase, swing):
    hertz, modulation_hz = Fraction(carrier), Fraction(f"{float(carrier) / 20.3:.6f}")
    waveform = Waveform(
        ChannelState(float(hertz), True, float(modulation_hz), swing), phase, runt_pulses=False
    )
    edges = waveform.edges(after_ps + 10**14, count=30).tolist()

    def cycles(time_ps):
        time_s = Fraction(time_ps, 10**12)
        return (
            phase_at_zero
            + hertz * time_s
            + Fraction(swing * math.sin(math.tau * (modulation_hz * time_s % 1)))
        )

    phase_at_zero = Fraction(phase)
    first = math.floor(cycles(after_ps + 10**14 + Fraction(1, 2))) + 1
    # Beside the rounding, a float holds the modulating phase of 16,384 edges to 1e-13 of a turn.
    slack_ps = 1 + round(1e-13 * math.tau * swing / (1 - math.tau * swing / 20.3) * 1e12 / hertz)
    assert len(edges) == 30
    for number, time_ps in enumerate(edges, first):
        assert cycles(time_ps - slack_ps) < number < cycles(time_ps + slack_ps)


@given(st.lists(st.integers(0, 5 * 10**12), max_size=6))
def test_edges_do_not_depend_on_how_they_are_asked_for(cuts):
    waveform = Waveform(ChannelState(8000.1, True, 7.0, 0.4), 0.25, runt_pulses=False)
    waveform.change(2 * 10**12, ChannelState(7000.0, True), jump=0.3)
    whole = waveform.edges(0, 5 * 10**12)
    parts = [waveform.edges(*span) for span in pairwise([0, *sorted(cuts), 5 * 10**12])]
    assert np.array_equal(np.concatenate(parts), whole)
    assert np.array_equal(waveform.edges(0, count=len(whole)), whole)


@given(
    st.lists(st.tuples(st.sampled_from([0, 1, 250, 500, 1000, 3777]), st.floats(-0.49, 0.49)), max_size=12)
)
def test_without_runts_steps_neither_add_nor_lose_an_edge(steps):
    waveform = Waveform(ChannelState(1e9, True), 0.0, runt_pulses=False)
    now_ps, total = 0, 0.0
    for wait_ps, jump in steps:
        now_ps += wait_ps + 1000
        past = waveform.edges(0, now_ps)
        waveform.change(now_ps, waveform.state, jump=jump)
        assert np.array_equal(waveform.edges(0, now_ps), past)
        total += jump
    edges = waveform.edges(0, now_ps + 10_000)
    assert (np.diff(edges) > 0).all()
    assert edges[-1] / 1000 + total == pytest.approx(len(edges), abs=1e-3)


def test_a_step_back_across_an_edge_makes_a_runt_only_if_asked_to():
    for runt_pulses, expected in ((False, [1000, 2200]), (True, [1000, 1200, 2200])):
        waveform = Waveform(ChannelState(1e9, True), 0.0, runt_pulses=runt_pulses)
        waveform.change(1100, waveform.state, jump=-0.2)
        assert waveform.edges(0, 3000).tolist() == expected


def test_the_slowest_carrier_stays_within_the_clock():
    waveform = Waveform(ChannelState(1e-6, True), 0.5, runt_pulses=False)
    waveform.change(1000, waveform.state)
    assert waveform.edges(0, count=1).tolist() == [5 * 10**17]
