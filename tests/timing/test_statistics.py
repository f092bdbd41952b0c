import csv
import math

import allantools
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hil.timing import STATISTICS, Clock, Noise, Record, TimingError, read_capture, statistic
from hil.timing.confidence import degrees_of_freedom

STABLE32 = {
    "cs5071a": ("5071A_phase.txt.gz", 10),
    "tic_noise_floor": ("tic_phase.txt.gz", 8),
    "ocxo": ("ocxo_frequency.txt.gz", 7),
    "nist1000": ("PHASE.DAT", 16),
}
NIST = {
    "adev": (2.922319e-01, 9.965736e-02, 3.897804e-02),
    "oadev": (2.922319e-01, 9.159953e-02, 3.241343e-02),
    "mdev": (2.922319e-01, 6.172376e-02, 2.170921e-02),
    "tdev": (1.687202e-01, 3.563623e-01, 1.253382e00),
    "hdev": (2.943883e-01, 1.052754e-01, 3.910861e-02),  # printed as 3.910860; allantools also gets ...61
    "ohdev": (2.943883e-01, 9.581083e-02, 3.237638e-02),
    "totdev": (2.922319e-01, 9.134743e-02, 3.406530e-02),
    "mtie": (0.9957453, 7.596560, 55.38177),
}


@pytest.mark.parametrize("folder", STABLE32)
def test_every_stable32_table(shared_data, folder):
    capture, expected_tables = STABLE32[folder]
    record = read_capture(shared_data / folder / capture)
    tables = sorted((shared_data / folder).glob("*.txt"))
    assert len(tables) == expected_tables
    for path in tables:
        (name,) = set(path.stem.split("_")) & set(STATISTICS)
        rows = np.loadtxt(path)
        result = statistic(record, name, taus=rows[:, 0])
        assert result.value == pytest.approx(rows[:, 5 if rows.shape[1] == 7 else 3], rel=1e-4, abs=0), (
            path.name
        )
        if name != "mtie":
            assert result.terms.tolist() == rows[:, 2].tolist(), path.name


def test_a_file_saved_by_stable32(shared_data):
    record = read_capture(shared_data / "stable32_export" / "stable32gen.DAT")
    with (shared_data / "stable32_export" / "stable32_data_full.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    titles = ("Allan", "Overlapping Allan", "Modified Allan", "Time", "Hadamard", "Overlapping Hadamard")
    for name, title in zip(STATISTICS, titles, strict=False):
        taus, sigmas = zip(
            *((float(r["AF"]), float(r["Sigma"])) for r in rows if r["Type"] == title), strict=True
        )
        assert statistic(record, name, taus=taus).value == pytest.approx(sigmas, rel=1e-4, abs=0)


@pytest.mark.parametrize("name", NIST)
def test_the_nist_series_to_its_printed_digits(read, name):
    series = [1234567890 * pow(16807, i, 2147483647) % 2147483647 / 2147483647 for i in range(1000)]
    values = statistic(read(series, kind="frequency"), name, taus=[1, 10, 100]).value
    assert [float(f"{value:.6e}") for value in values] == list(NIST[name])


@pytest.mark.parametrize("name", STATISTICS)
def test_another_sample_interval_against_allantools(name):
    x = np.cumsum(np.random.default_rng(2).normal(size=2500)) * 1e-9
    taus = np.array([1, 2, 7, 100, 600]) / 8000
    expected = getattr(allantools, name)(x, rate=8000, taus=taus)
    result = statistic(Record(x, 1 / 8000), name, taus=taus)
    assert result.tau_s == pytest.approx(expected[0])
    assert result.value == pytest.approx(expected[1], rel=1e-9, abs=0)


def test_a_large_mean_frequency_costs_no_precision_and_stays_in_mtie(read):
    noise = np.random.default_rng(3).normal(size=20_000) * 1e-12
    plain = read(noise.tolist(), unit="fractional", tau0_s=0.1)
    offset = read((noise + 5e-5).tolist(), unit="fractional", tau0_s=0.1)
    for name in ("oadev", "mdev", "ohdev", "totdev"):
        # The phase reaches 0.1 s, where a float rounds by 1e-17 s: 1e-4 of each step's noise, and random.
        assert statistic(offset, name).value == pytest.approx(statistic(plain, name).value, rel=1e-4, abs=0)
    assert statistic(offset, "mtie", taus=[100]).value == pytest.approx([5e-3], rel=1e-6)


def by_definition(x, breaks, name, m):
    """The sums written out, with tau0 = 1."""
    parts = np.split(x, breaks)
    if name == "mtie":
        windows = (p[i : i + m + 1] for p in parts for i in range(max(len(p) - m, 1)))
        return max((np.nanmax(w) - np.nanmin(w) for w in windows if not np.isnan(w).all()), default=0)
    terms = []
    for p in parts:
        second = np.array([p[i + 2 * m] - 2 * p[i + m] + p[i] for i in range(len(p) - 2 * m)])
        if name == "mdev":
            windows = (second[i : i + m] for i in range(len(second) - m + 1))
            terms += [np.nanmean(w) for w in windows if np.count_nonzero(~np.isnan(w)) >= 0.8 * m]
        elif name == "ohdev":
            terms += list((second[m:] - second[:-m]) / math.sqrt(3))
        else:
            terms += list(second[:: m if name == "adev" else 1])
    terms = [term for term in terms if not math.isnan(term)]
    return math.sqrt(np.mean(np.square(terms)) / 2) / m if terms else None


@given(
    samples=st.integers(12, 120) | st.integers(2100, 2300),
    gaps=st.lists(st.floats(0, 0.999), max_size=6),
    breaks=st.lists(st.floats(0.1, 0.9), max_size=2),
    name=st.sampled_from(["adev", "oadev", "mdev", "ohdev", "mtie"]),
    m=st.integers(1, 30),
)
def test_gaps_and_breaks_against_the_definitions(samples, gaps, breaks, name, m):
    x = np.random.default_rng(samples).normal(size=samples).cumsum()
    x[[int(gap * samples) for gap in gaps]] = np.nan
    breaks = sorted({int(place * samples) for place in breaks})
    m = min(m, (samples - 1) // 3)
    values = statistic(Record(x, 1, breaks=breaks), name, taus=[m]).value.tolist()
    expected = by_definition(x, breaks, name, m)
    if name != "mtie" or values:
        assert values == pytest.approx([] if expected is None else [expected], rel=1e-9)


@pytest.mark.parametrize("name", STATISTICS)
def test_scattered_gaps_leave_every_tau(name):
    whole = Clock.from_adev(1e-9).record(20_000, tau0_s=1, seed=4)
    x = whole.time_error_s.copy()
    x[[0, *range(137, 20_000, 500), -1]] = np.nan
    taus = [1, 10, 100, 1000] if name not in ("adev", "hdev") else [1, 10, 100]
    # Under 1 % of the terms go, which moves an rms by less than that.
    expected = statistic(whole, name, taus=taus).value
    assert statistic(Record(x, 1), name, taus=taus).value == pytest.approx(expected, rel=0.01, abs=0)


def test_the_spacings_of_tau():
    record = Clock.from_adev(1e-9).record(101, tau0_s=0.5)
    assert statistic(record, "oadev").tau_s.tolist() == [0.5, 1, 2, 4, 8, 16]
    assert statistic(record, "mtie", taus="decade").tau_s.tolist() == [0.5, 1, 2, 5, 10, 20, 50]
    assert statistic(record, "tdev", taus="all").tau_s.tolist() == [m / 2 for m in range(1, 34)]


def test_a_tau_that_is_moved_or_dropped_is_reported():
    result = statistic(Clock.from_adev(1e-9).record(101, tau0_s=0.5), "oadev", taus=[0.3, 1.1, 1e30])
    assert result.tau_s.tolist() == [1.0]
    assert "1.1 s became 1 s" in result.notes[0]
    assert "No OADEV at 0.3 s, 1e+30 s" in result.notes[1]


@pytest.mark.parametrize("options", [{"name": "avar"}, {"taus": "some"}, {"taus": [-1]}, {"confidence": 95}])
def test_bad_requests(options):
    with pytest.raises(TimingError):
        statistic(Record(np.zeros(10), 1), **{"name": "adev", **options})


@pytest.mark.parametrize("noise", Noise)
def test_each_noise_is_identified(noise):
    record = Clock.from_adev(1e-9, noise=noise).record(20_000, tau0_s=1, seed=5)
    assert statistic(record, "oadev", taus=[1, 2], confidence=0.683).alpha.tolist() == [noise, noise]


def test_noise_types_and_intervals_against_stable32(shared_data, caesium):
    for name in ("adev", "oadev", "mdev", "hdev", "ohdev"):
        rows = np.loadtxt(shared_data / "cs5071a" / f"{name}_decade.txt")
        rows = rows[rows[:, 1] <= 2000]
        result = statistic(caesium, name, taus=rows[:, 1], confidence=0.683)
        assert result.alpha.tolist() == rows[:, 3].tolist()
        # The narrowest interval spans 30 units of the table's last digit.
        assert result.upper - result.lower == pytest.approx(rows[:, 6] - rows[:, 4], rel=0.035, abs=0)


def test_one_outlier_does_not_narrow_the_intervals_at_long_tau(caesium):
    assert (statistic(caesium, "oadev", taus=[2e4, 1e5], confidence=0.683).alpha <= 0).all()


@pytest.mark.parametrize("alpha", [2, 1, 0, -1, -2])
@pytest.mark.parametrize(("overlapping", "modified"), [(False, False), (True, False), (True, True)])
def test_degrees_of_freedom_against_greenhalls_tables(alpha, overlapping, modified):
    for m in (1, 8, 1000):
        span = 3 * m if modified else 2 * m + 1
        terms = 1 + (m if overlapping else 1) * (100_000 - span) // m
        expected = allantools.edf_greenhall(alpha, 2, m, 100_000, overlapping=overlapping, modified=modified)
        found = degrees_of_freedom(
            alpha, order=2, m=m, terms=terms, overlapping=overlapping, modified=modified
        )
        assert found == pytest.approx(expected, rel=0.01)  # his tables have three digits


@pytest.mark.parametrize("name", ["oadev", "totdev"])
def test_intervals_hold_the_truth_as_often_as_they_claim(name):
    clock = Clock.from_adev(1e-9)
    results = [
        statistic(clock.record(2000, tau0_s=1, seed=s), name, taus=[16], confidence=0.9) for s in range(200)
    ]
    held = np.mean([result.lower[0] < 0.25e-9 < result.upper[0] for result in results])
    assert held == pytest.approx(0.9, abs=3 * math.sqrt(0.09 / 200))


@pytest.mark.parametrize("slope", [0, 0.3, -50])
@pytest.mark.parametrize("lost", [0, 0.05])
def test_mtie_across_tiles_groups_gaps_and_breaks(slope, lost):
    random = np.random.default_rng(4)
    x = np.cumsum(random.normal(slope, 1, 2500)) + random.normal(0, 5, 2500)
    x[random.random(2500) < lost] = np.nan
    x[900 : 900 + int(2000 * lost)] = np.nan
    breaks, taus = (40, 110, 1831), [*range(1, 135), 255, 256, 700, 1500, 1719]
    expected = [
        max(
            np.fmax.reduce(np.fmax.reduce(windows, axis=1) - np.fmin.reduce(windows, axis=1))
            for part in np.split(x, breaks)
            for windows in [np.lib.stride_tricks.sliding_window_view(part, min(m + 1, len(part)))]
        )
        for m in taus
    ]
    assert statistic(Record(x, 1, breaks=breaks), "mtie", taus=taus).value.tolist() == expected
    for index in (61, 62, 63, 95, 135):  # alone, a tau has no smaller one's result to start from
        assert statistic(Record(x, 1, breaks=breaks), "mtie", taus=[taus[index]]).value[0] == expected[index]
