"""Spans, differences, the three-cornered hat, phase steps, frequency against time and the histogram."""

import allantools
import numpy as np
import pytest

from hil.timing import (
    CaptureWriter,
    Record,
    TimingError,
    Verdict,
    analyze,
    between,
    difference,
    frequency_series,
    histogram,
    load_mask,
    moving_average,
    remove_steps,
    statistic,
    three_cornered_hat,
)
from hil.timing.writer import LOCK_MARK

A, B, C = np.random.default_rng(3).normal(size=(3, 4000)) * [[1e-9], [2e-9], [3e-9]]


@pytest.fixture
def save(tmp_path):
    def run(name, values, tau0_s=0.1, lock=None):
        with CaptureWriter(tmp_path / name, tau0_s=tau0_s) as writer:
            writer.append(values[:lock])
            if lock is not None:
                writer.comment(LOCK_MARK)
                writer.append(values[lock:])
        return tmp_path / name

    return run


def test_a_span_keeps_its_ends_marks_and_breaks():
    record = Record(np.arange(100.0), 0.1, breaks=(3, 20, 71), marks=((1, "a"), (30, "b"), (90, "c")))
    part = between(record, 0.3, 7)
    assert part.time_error_s.tolist() == list(range(3, 71)) and part.start_s == pytest.approx(0.3)
    assert (part.breaks, part.marks) == ((17,), ((-2, "a"), (27, "b"), (87, "c")))
    assert between(part, 0.55).time_error_s[0] == 6 and between(record, to_s=1e9).samples == 100
    for ends in ((10, None), (5, 4), (-1, 4), (0.51, 0.59), (np.nan, 1), (np.inf, None)):
        with pytest.raises(TimingError, match=r"runs from 0 s to 9\.9 s"):
            between(record, *ends)


def test_the_advised_start_skips_the_transient(pllbench, save, tmp_path):
    path = save("a", A + 1e-6 * (np.arange(4000) < 1234), tau0_s=1 / 30, lock=1234)
    command = ("analyze", path, "--mask", "g8272-prtc-a-time-error")
    advice = "Lock began at 41.1333333333 s{}; --from 41.1333333333 skips"
    for options, ended in (((), ""), (("--from", 41.1), ""), (("--to", 20), ", after this span ends")):
        run = pllbench(*command, *options)
        assert run.status == 1 and advice.format(ended) in run.out and advice.format(ended) in run.err
    run = pllbench(*command, "--from", "41.1333333333", "--json")
    assert (run.status, run.json["samples"]) == (0, 4000 - 1234) and "Lock" not in run.err
    figures = [run.json[key] for key in ("min_s", "max_s", "std_s")]
    assert figures == pytest.approx([A[1234:].min(), A[1234:].max(), A[1234:].std(ddof=1)], rel=1e-12, abs=0)


def test_an_average_does_not_move_the_time_of_lock():
    record = moving_average(Record(A, 1, marks=((500, LOCK_MARK),)), 100)
    assert any("--from 500 " in note for note in analyze(record, statistics=[]).notes)


def test_a_constant_record_passes_nothing():
    masks = [load_mask("g8272-prtc-a-time-error"), load_mask("g8262-free-run")]
    level = np.full(50, 3e-9)
    assert [m.verdict for m in analyze(Record(level, 1), masks=masks).masks] == [Verdict.INCONCLUSIVE] * 2
    assert (
        analyze(Record(level.cumsum(), 1, from_frequency=True), masks=masks[1:]).verdict
        is Verdict.INCONCLUSIVE
    )
    assert analyze(Record(level * 50, 1), masks=masks).verdict is Verdict.FAIL
    level[7] += 1e-12
    assert analyze(Record(level, 1), masks=masks).verdict is Verdict.PASS


def test_a_difference_cancels_the_shared_reference(pllbench, save):
    run = pllbench("analyze", save("a", A + C), "--minus", save("b", (B + C)[:3000]), "--from", 100, "--json")
    assert (run.json["capture"], run.json["samples"]) == ("a minus b", 2000)
    assert run.json["max_s"] == pytest.approx((A - B)[1000:3000].max(), rel=1e-12, abs=0)
    both = difference(Record(A, 1, breaks=(5,)), Record(B, 1, breaks=(9,), is_relative=True, simulated=True))
    assert both.breaks == (5, 9) and both.is_relative and both.simulated
    with pytest.raises(TimingError, match="sample intervals differ"):
        difference(Record(A, 1), Record(B, 1.001))


@pytest.mark.parametrize("name", ["oadev", "tdev"])
def test_the_hat_agrees_with_allantools(name):
    pairs, taus = [A - B, B - C, C - A], [1, 2, 4]
    hat = three_cornered_hat(*(Record(pair, 1) for pair in pairs), name=name, taus=taus)
    for clock in range(3):
        turned = pairs[clock:] + pairs[:clock]
        expected = allantools.three_cornered_hat_phase(*turned, 1.0, taus, getattr(allantools, name))[1]
        assert hat.deviation[clock] == pytest.approx(expected, rel=1e-9, abs=0)


def test_correlated_clocks_give_a_negative_variance(pllbench, save, tmp_path):
    # With A perfect and C = -B, the pairs' variances are v, 4v and v, so A's comes out as -v.
    paths = [save(name, pair) for name, pair in (("ab", -B), ("bc", 2 * B), ("ca", -B))]
    run = pllbench("analyze", *paths, "--hat", "--taus", 0.1, "--stats", "oadev,mtie", "--json")
    v = statistic(Record(B, 0.1), "oadev", taus=[0.1]).value[0] ** 2
    hat = run.json["hat"]["oadev"]
    assert [hat[clock]["variance"][0] / v for clock in "ABC"] == pytest.approx([-1, 2, 2])
    assert hat["A"]["value"] == [None] and "comes out negative" in run.err
    assert "A is in ca and ab" in pllbench("analyze", *paths, "--hat").out
    assert pllbench("analyze", *paths, "--hat", "--stats", "mtie").status == 2


def test_steps_go_and_outliers_stay():
    clean = A + 5e-9 * np.arange(4000)
    clean[[100, 1499, 3000]] += [np.nan, np.nan, 4e-7]
    stepped = (
        clean + np.interp(np.arange(4000), [999, 1000, 1499, 1500, 2000, 2004], [0, 1, 1, 3, 3, 1]) * 1e-6
    )
    record = remove_steps(Record(stepped, 1))
    # What stays of each of the three steps is one change of the noise, whose deviation is sqrt(2) ns.
    outside_the_slew = np.r_[:2000, 2005:4000]
    assert np.nanmax(np.abs(record.time_error_s - clean)[outside_the_slew]) < 4 * np.sqrt(3 * 2) * 1e-9
    assert record.is_relative and not remove_steps(Record(clean, 1)).is_relative


def test_frequency_against_time_follows_a_drift():
    time_s = np.arange(101) * 0.5
    record = Record(1e-6 * time_s + 1e-9 * time_s**2 / 2, 0.5, breaks=(30,))
    series = frequency_series(between(record, 5), 5)
    expected = np.where(series.time_s == 12.5, np.nan, 1e-6 + 1e-9 * series.time_s)
    assert series.time_s.tolist() == [7.5 + 5 * k for k in range(9)]
    assert series.value == pytest.approx(expected, rel=1e-9, abs=0, nan_ok=True)


def test_a_histogram_of_a_counters_steps_has_no_comb():
    assert set(histogram(Record(np.tile(np.arange(90), 10) * 20e-12 + 1e-8, 1)).counts.tolist()) == {50}
    assert histogram(Record([1e-9, np.nan, 1e-9], 1)).counts.tolist() == [2]


def test_the_views_from_the_command(pllbench, save):
    command = ("analyze", save("a", A), "--frequency", 100, "--histogram", 7, "--remove-steps")
    run = pllbench(*command, "--json")
    assert run.json["histogram"]["counts"] == np.histogram(A, 7)[0].tolist()
    assert run.json["frequency"]["value"] == pytest.approx(np.diff(A[::1000]) / 100, rel=1e-12, abs=0)
    assert "#" * 40 in pllbench(*command).out


def test_a_masks_version_must_be_a_number(tmp_path):
    (tmp_path / "m.toml").write_text('format_version = "1"\n[mtie]\nunit = "ns"\nvalue = 100\n')
    with pytest.raises(TimingError, match="format_version must be a number"):
        load_mask(tmp_path / "m.toml")
