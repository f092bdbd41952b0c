from dataclasses import replace

import pytest

from hil.bench import (
    Board,
    Switch,
    VirtualBench,
    duration_s,
    measure,
)
from hil.timing import Verdict
from rtl.host.registers import Status


def test_switch_tries_several_phases_and_fails_a_hit(synce, failed):
    with VirtualBench(synce) as bench, Board(bench.bench.board.resource, synce) as board:

        def hit_once_switched(done, total):
            # In the first quarter of the run the board's own priority is tested.
            if done > total / 4 and board.status() & Status.SECOND_SELECTED and not board.phase_offset_s():
                board.set_phase_offset(60e-9)  # three clocks

        result = measure(Switch(), synce, bench=bench.bench, progress=hit_once_switched)
    assert len({round(event.phase_deg / 10) for event in result.events}) == 4
    assert all(event.switched for event in result.events)
    assert failed(result) == [result.checks[0].name]
    assert result.events[0].movement_s == pytest.approx(60e-9, abs=5e-9)


def test_a_slow_counter_can_measure_a_slow_switch(type2, virtual):
    design = type2.changed(
        clock={"reference_hz": 10, "output_hz": 10},
        loop={"bandwidth_hz": 0.1, "peaking_db": 0.5},
        references={"count": 2, "tolerance_ppm": 20},
        holdover={"recovery": "build-out"},
    )
    assert measure(Switch(), design, bench=virtual("ticc")).verdict is Verdict.PASS


def test_a_switch_need_not_wait_for_the_holdover_average(synce):
    slow_average = synce.changed(holdover={"window_s": 500})
    assert duration_s(Switch(), slow_average) == duration_s(Switch(), synce)
    assert measure(Switch(), slow_average).verdict is Verdict.PASS


@pytest.fixture(scope="module")
def quick(synce):
    return synce.changed(clock={"reference_hz": 200, "output_hz": 200})


@pytest.mark.parametrize("keys", [{"preferred": 2}, {"preferred": 2, "revertive": False}])
def test_the_priority_that_is_judged_is_the_device_s_own(quick, failed, keys):
    other = quick.changed(references=keys)
    assert failed(measure(Switch(), quick, device=other)) == ["priority", "reversion"]
    assert measure(Switch(), other).verdict is Verdict.PASS


def test_the_advice_after_a_watch_too_short_for_its_mask_works(quick):
    short = Switch(seconds=1, masks=["g8262-opt1-switch"])
    result = measure(short, quick)
    assert result.verdict is Verdict.INCONCLUSIVE
    assert measure(replace(short, **result.advice), quick).verdict is Verdict.PASS
