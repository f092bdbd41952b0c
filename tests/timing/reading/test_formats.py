"""What counters, time stampers and daemons write, and the traps in it."""

import math
from decimal import Decimal

import numpy as np
import pytest

from hil.timing import TimingError, read_capture, statistic

NAN = math.nan


def holds(record, expected, unit=1e-9):
    return record.time_error_s / unit == pytest.approx(expected, abs=1e-3, nan_ok=True)


def said(record, text):
    return any(text in note for note in record.notes)


def stamp(second, late_ps, label=""):
    return f"{Decimal(second) + Decimal(late_ps) / 10**12:.12f} {label}".strip()


def test_stable32(read):
    header = "File: a.frd\nDate: 04/14/26 05:02:46\nType: {}\nPoints: 4\nTau: 1.000000e+01\n# Header End\n"
    record = read(header.format("Phase") + "1.25e-09\n0\n2e-9\n3e-9\n")
    assert holds(record, [1.25, 0, 2, 3]) and said(record, "kept (1 in all)")
    rows = "".join(f"{60000 + i / 8640:.7f} {y}\n" for i, y in enumerate([1e-10, 0, 3e-10, 2e-10]))
    record = read(header.format("Frequency") + rows)
    assert (record.tau0_s, record.breaks, record.missing) == (10, (2,), 1)
    assert np.diff(record.time_error_s)[[0, 2, 3]] * 1e9 == pytest.approx([1, 3, 2])


def test_keysight(read):
    readings = "+1.00000000000000E-008,+9.91000000000000E+037,-2.50000000000000E-009"
    assert holds(read(readings), [10, NAN, -2.5])
    assert holds(read(f"#268{readings}\n#10\n#222+3.00000000000000E-009\n"), [10, NAN, -2.5, 3])
    assert holds(read(np.array([1e-8, 9.91e37, -2.5e-9], "<f8").tobytes()), [10, NAN, -2.5])
    assert read(",".join([readings] * 10_000)).samples == 30_000


def test_hp_53131a(read):
    lines = ["0.123,456,7 us", "123.456 ns", "MEAN : 0.123,4 us", "0.123,45* us", "0.000,123,5 ms"]
    assert holds(read(lines), [-123.4567, -123.456, -123.45, -123.5])
    assert holds(read(["10.000,000,01 MHz", "9,999,999.98 Hz", "10.000,000,03 MHz"]), [0, 1, -1, 2])


def test_sr620_replies(read, noise_ns):
    record = read(f"{v}e-9,0,1e-11,{v + 1:.3f}e-9,{v - 1:.3f}e-9" for v in noise_ns)
    assert holds(record, noise_ns) and said(record, "XALL?")


def test_pendulum_pairs(read, noise_ns):
    record = read(",".join(f"{v}E-9,{i * 0.01:.6f}" for i, v in enumerate(noise_ns) if i != 5) + "\n")
    noise_ns[5] = NAN
    assert holds(record, noise_ns) and record.tau0_s == 0.01


def test_timelab(read):
    header = ';comment\nSTR 0x1 "Trace" My 2 clocks\nDBL 0x32200041 "Sample Interval" 0.1\nS32 0x2 "Empty"\n'
    record = read(header + "TIC 2 1\n   1.5E-12\n   -2.0E-12\n")
    assert holds(record, [1.5, -2], 1e-12) and record.tau0_s == 0.1
    for rest in ("PNS 2 1\n1\n2\n", "TIC 2 1\n1\n2\nAMS 2 1\n1\n2\n"):
        with pytest.raises(TimingError, match="TimeLab"):
            read(header + rest)


def test_calnex(read):
    header = "VER:;1;\nDataType:;TIEDATA; Format:;CSV;\nSTART:;03/04/2025 10:00:00;\nPERIOD:;0.5;\nvalue;\n"
    record = read((header + "-12\n7\n3\n").replace("\n", "\r\n"))
    assert holds(record, [-12, 7, 3]) and record.tau0_s == 0.5


@pytest.mark.parametrize("start", [-3, 86_400, 1_700_000_000])
@pytest.mark.parametrize("label", ["chA", ""])
def test_time_stamps_keep_their_picoseconds(read, start, label):
    late = [0, 1, -2, 3, NAN, 5, 4, -1, 2, 0]
    record = read(stamp(start + i, 500_000_000_000 + ps, label) for i, ps in enumerate(late) if i != 4)
    assert holds(record, -np.array(late), 1e-12)


def test_time_stamps_at_a_rate_that_no_float_holds(read):
    lines = [stamp(1_700_000_000 + Decimal(n) / 10, n % 3) for n in [*range(20), *range(900_000, 900_020)]]
    record = read(lines, kind="timestamp")
    assert record.tau0_s == 0.1
    assert record.time_error_s[-3:] * 1e12 == pytest.approx([-2, 0, -1], abs=1e-3)


def test_ticc_wraps_restarts_and_cut_lines(read):
    record = read(stamp((95 + i) % 100, 7 + i, "chA") for i in range(120))
    assert holds(record, -np.arange(120), 1e-12) and not record.breaks
    before, after = (
        [stamp(5000 + i, i, "chA") for i in range(9)],
        [stamp(3 + i, 10**9, "chA") for i in range(9)],
    )
    record = read("\r\n".join([before[0][2:], *before[1:], "# TAPR TICC", *after, "12.001"]))
    assert holds(record, [*range(0, -8, -1), *[0] * 9], 1e-12) and record.breaks == (8,)


def test_ticc_channels_pair_by_time(read):
    edges = [(i, "chA", 100) for i in range(12) if i != 3] + [
        (i, "chB", 90 + 2 * i) for i in range(12) if i != 7
    ]
    lines = [
        stamp((95 + i) % 100, ps, name) for i, name, ps in sorted(edges + [(i, "chC", 5) for i in range(12)])
    ]
    assert holds(read(lines), [NAN if i in (3, 7) else 10 - 2 * i for i in range(12)], 1e-12)
    assert holds(read(lines, source="B"), [NAN if i == 7 else -2 * i for i in range(12)], 1e-12)


def test_ticc_intervals_and_periods(read):
    assert holds(read(["# TICC", "0.00000002667 TI(A->B)", "-0.00000000100 TI(A->B)"]), [-26.67, 1])
    periods = [
        stamp(seconds, ps, "chA") for seconds, ps in ((1, 20), (1, -10), (2, 0), (1, 30), (1, 0), (1, -5))
    ]
    record = read(periods)
    assert np.diff(record.time_error_s) * 1e12 == pytest.approx(
        [-20, 10, NAN, NAN, -30, 0, 5], abs=1e-3, nan_ok=True
    )
    assert record.missing == 2


def test_a_real_ticc_file(shared_data):
    record = read_capture(shared_data / "ticc_loopback" / "ticc_rev_d_loopback_chA_debug.txt")
    ps = record.time_error_s[~np.isnan(record.time_error_s)] * 1e12
    assert (record.samples, record.missing) == (1004, 4)
    assert (np.ptp(ps), ps.std()) == (pytest.approx(345, abs=1e-4), pytest.approx(59.84, abs=0.005))
    assert ps == pytest.approx(np.rint(ps), abs=1e-4)


@pytest.mark.parametrize(
    "line",
    [
        "ptp4l[{t}.125]: master offset {v:10} s2 freq   +2100 path delay       540",
        "phc2sys[{t}.188]: [ptp4l.0.config] CLOCK_REALTIME phc offset {v} s2 freq +310 delay 500",
        "ts2phc[{t}.000]: eth0 offset {v} s3 freq      -0",
        "Mar 04 10:00:00 host ptp4l[383]: [{t}.125] master offset  {v} s2 freq +2104 path delay 541",
    ],
)
def test_linuxptp(read, line):
    lines = [line.format(t=t, v=v) for t, v in ((100, -12), (101, 7), (103, 1), (104, 0))]
    assert holds(read(["ptp4l[99.000]: port 1: UNCALIBRATED to SLAVE", *lines]), [-12, 7, NAN, 1, 0])


def test_linuxptp_readings_out_of_lock_are_counted(read):
    states = ["s0 freq +0", "s2 freq +0", "s2 freq +0 holdover", "s2 freq +0"]
    record = read(f"ts2phc[{t}.000]: eth0 offset 1 {state}" for t, state in enumerate(states))
    assert record.samples == 4 and said(record, "not locked for 2 readings")


def test_linuxptp_summaries_are_refused(read):
    with pytest.raises(TimingError, match="summary_interval"):
        read(["ptp4l[100.125]: rms 53 max 74 freq +12 +/- 3"] * 3)


def test_real_linuxptp_logs(shared_data):
    mixed = shared_data / "linuxptp" / "ts2phc-short.log"
    with pytest.raises(TimingError, match=r"--source .*204 readings.*13 readings"):
        read_capture(mixed)
    record = read_capture(mixed, source="phc2sys")
    assert (record.samples, record.missing, record.tau0_s) == (204, 0, 1 / 16)
    assert np.ptp(record.time_error_s) == pytest.approx(55e-9)
    record = read_capture(shared_data / "linuxptp" / "ts2phc-reject.log.gz")
    assert (record.samples - record.missing, record.missing) == (5238, 11 + 13 + 19)
    assert np.count_nonzero(np.abs(record.time_error_s) >= 99.99e-6) == 34


@pytest.mark.parametrize(
    ("line", "sign"),
    [
        (
            "2024-03-01 10:00:{t:02} 192.0.2.1 2 -3.541 0.075 {v:.3e} N 2 2.940e-03 -2.084e-04 1.5e-02",
            1,
        ),
        (
            "2024-03-01 10:00:{t:02} 192.0.2.1 N 2 111 111 1111 10 10 1.0 {v:.3e} 2.296e-01 1.5e-05",
            -1,
        ),
        (
            "2024-03-01 10:00:{t:02}.000000 PPS2 7 N 1 4.900000e-07 {v:.6e} 1.000e-06\n"
            "2024-03-01 10:00:{t:02}.500000 PPS2 - N - - 9.000000e-07 1.000e-06",
            -1,
        ),
        ("60370 {t}.031 {v:.9f} 13.778 0.000351733 0.013380 6", -1),
    ],
)
def test_chrony_and_ntpd_signs(read, line, sign):
    banner = ["=" * 40, "   Date (UTC) Time     IP Address   St   Freq ppm", "=" * 40]
    rows = [line.format(t=t, v=v * 1e-9) for t, v in ((0, 5), (16, -7), (32, 9))]
    record = read([*banner, *rows[:2], *banner, rows[2]])
    assert holds(record, sign * np.array([5, -7, 9])) and record.tau0_s == 16


def test_the_wrap_of_1_pps_and_of_10_mhz(read):
    assert holds(read(["0.000000004", "0.000000001", "0.999999997", "0.999999995"]), [4, 1, -3, -5])
    assert holds(read(["0.999999997", "0.999999995"], kind="interval"), [3, 5])
    ramp = 3.1 * np.arange(100)
    assert holds(read((ramp % 100).tolist(), unit="ns"), ramp)
    assert holds(read((ramp % 100).tolist(), unit="ns", wrap_s=0), ramp % 100)
    assert holds(read((ramp % 20).tolist(), unit="ns", wrap_s=20e-9), ramp)


def test_a_counter_that_skips_every_second_pulse_after_the_wrap(read):
    seconds = [*range(10), *range(10, 80, 2)]
    record = read(f"{1_700_000_000 + t} {(9.5 - t) * 1e-9 % 1:.12f}" for t in seconds)
    assert (record.tau0_s, record.missing) == (1, 34)
    assert record.time_error_s[seconds] * 1e9 == pytest.approx(9.5 - np.array(seconds), abs=1e-3)


def test_a_true_step_of_100_ns_is_kept(read):
    record = read([0] * 10 + [100] * 10, unit="ns")
    assert holds(record, [0] * 10 + [100] * 10) and said(record, "--wrap")


@pytest.mark.parametrize("nominal_hz", [1e7, 32768, 19.44e6, 156.25e6, 2.048e6, 1])
def test_frequency_is_compared_with_its_nominal_value(read, nominal_hz):
    record = read([nominal_hz * (1 + y) for y in (2e-5, 2.1e-5, 1.9e-5)], unit="Hz", tau0_s=0.1)
    assert holds(record, [0, 2, 4.1, 6], 1e-6)


def test_a_gap_in_frequency_loses_the_phase_across_it(read):
    record = read([1, 1, "nan", "nan", "nan", 5, 5, 5], unit="ppb")
    assert (record.missing, record.breaks) == (3, (5,))
    assert statistic(record, "mtie", taus="all").value * 1e9 == pytest.approx([5, 10, 15])
    assert statistic(record, "oadev", taus=[1]).value[0] < 1e-20


@pytest.mark.parametrize(("period_s", "jitter_s"), [(1.01, 0.002), (1, 0.3), (0.05, 0.004)])
def test_host_times_only_find_gaps(read, period_s, jitter_s):
    random = np.random.default_rng(0)
    slots = np.setdiff1d(np.arange(2000), [500, *range(1200, 1240)])
    times = 1.7e9 + period_s * slots + random.uniform(0, jitter_s, len(slots))
    record = read(f"{t:.4f} {math.sin(slot)}" for t, slot in zip(times, slots, strict=True))
    assert (record.tau0_s, record.missing) == (period_s, 41)
    assert record.time_error_s[slots] == pytest.approx(np.sin(slots))


def test_a_stalled_logger_makes_no_gap(read, noise_ns):
    times = np.arange(40.0)
    times[10:16] = 15 + np.arange(6) / 1000
    assert holds(read(f"{t} {v}e-9" for t, v in zip(times, noise_ns, strict=True)), noise_ns)


def test_times_coarser_than_the_sample_interval(read):
    record = read(f"{1_700_000_000 + n // 16} {math.sin(n)}" for n in range(1600))
    assert (record.tau0_s, record.samples, record.missing) == (1 / 16, 1600, 0)
    record = read(f"{60_000 + n / 86400:.5f} {math.sin(n)}" for n in range(1600))
    assert (record.tau0_s, record.samples, record.missing) == (1, 1600, 0)


def test_uneven_repeated_reversed_and_joined_times(read, noise_ns):
    rows = [f"{t} {v}e-9" for t, v in enumerate(noise_ns)]
    assert holds(read(rows[::-1]), noise_ns)
    assert holds(read(rows[:9] + rows[8:]), noise_ns)
    joined = read(rows + rows)
    assert joined.breaks == (40,) and said(joined, "backwards")
    times = np.cumsum(np.random.default_rng(0).choice([64, 70, 128, 200], 40))
    assert said(read(f"{t} {v}e-9" for t, v in zip(times, noise_ns, strict=True)), "Uneven sampling")
