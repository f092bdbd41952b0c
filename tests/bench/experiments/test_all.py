import pytest

from hil.bench import (
    BenchError,
    Holdover,
    Step,
    Switch,
    Tolerance,
    Transfer,
    VirtualBench,
    Wander,
    measure,
)
from hil.timing import Verdict


@pytest.mark.parametrize(
    "experiment",
    [
        Wander(masks=["g8262-opt1"], rate_hz=125),
        Transfer(masks=["g8262-opt1-transfer"], points_per_decade=3),
        Holdover(masks=["g8262-opt1-holdover"]),
        Switch(masks=["g8262-opt1-switch"]),
    ],
    ids=lambda experiment: experiment.name,
)
def test_synce_meets_g8262_option_1(synce, experiment, reported):
    result = measure(experiment, synce)
    assert result.verdict is result.masks[0].verdict is Verdict.PASS, result.reason
    assert ("unconfirmed" in result.reason) == (experiment.name == "transfer")
    assert reported(result)
    assert len(repr(result)) < 700


def test_a_device_without_the_feature_fails(synce):
    plain = synce.changed(holdover=None, references={"count": 1})
    for experiment, cause in ((Holdover(), "holdover frequency"), (Switch(), "no second reference")):
        result = measure(experiment, synce, device=plain)
        assert result.verdict is Verdict.FAIL and cause in result.reason


@pytest.mark.parametrize(
    ("experiment", "counter", "board", "message"),
    [
        (Holdover(), "53230a", "external", "Give a --mask"),
        (Switch(), "53230a", "external", "needs a pllbench board"),
        (Switch(), "sr620", "pllbench", "takes at most 10"),
        (Tolerance(eye_s=1e-9), "53230a", "pllbench", "too near the output's own jitter"),
        (Wander(seconds=1e6), "53230a", "pllbench", "over the limit"),
        (Transfer(range_hz=(1e3, 1e4)), "53230a", "pllbench", "modulates this reference only"),
        (Step(masks=["g8262-opt1"]), "53230a", "pllbench", "No mask applies"),
    ],
)
def test_what_cannot_be_done_is_refused(synce, virtual, experiment, counter, board, message):
    with pytest.raises(BenchError, match=message):
        measure(experiment, synce, bench=virtual(counter, board=board))


@pytest.mark.parametrize(("experiment", "table"), [(Holdover(), "holdover"), (Switch(), "references")])
def test_a_design_without_the_feature_is_refused(type2, experiment, table):
    with pytest.raises(BenchError, match=rf"\[{table}\]"):
        measure(experiment, type2)


def test_a_slewing_board_is_not_thrown_off_by_the_next_run(preset):
    gpsdo = preset("gpsdo")
    with VirtualBench(gpsdo) as bench:
        for experiment in (Step(), Wander(seconds=300)):
            assert measure(experiment, gpsdo, bench=bench.bench).verdict is Verdict.PASS


@pytest.mark.parametrize("experiment", [Transfer(), Step(), Tolerance()], ids=lambda each: each.name)
def test_a_bang_bang_loop_is_not_judged_as_a_linear_one(type2, experiment):
    with pytest.raises(BenchError, match="bang-bang"):
        measure(experiment, type2.changed(loop={"detector": "bang-bang"}))
