"""What a file leaves open is read rightly or refused, and the user can say what any table is."""

from decimal import Decimal

import numpy as np
import pytest

from hil.timing import TimingError, statistic, trend

NS = np.round(np.random.default_rng(7).normal(0, 2, 60), 3)
ROWS = list(enumerate(NS))


def check(record, expected_ns=NS, tau0_s=1):
    assert record.time_error_s * 1e9 == pytest.approx(expected_ns, abs=1e-6, nan_ok=True)
    assert record.tau0_s == pytest.approx(tau0_s, rel=1e-9)


def said(record, text):
    return any(text in note for note in record.notes)


@pytest.mark.parametrize(("unit", "places"), [("Hz", 0), ("MHz", -6)])
def test_the_nominal_frequency_is_subtracted_before_rounding(read, unit, places):
    nominal_hz = Decimal("429228004229873.01")  # the nearest float is 0.01 Hz away
    lines = [f"{(nominal_hz + Decimal(f'{v}e-3')).scaleb(places):f}" for v in NS]
    record = read(lines, unit=unit, nominal_hz=nominal_hz)
    assert np.diff(record.time_error_s) * float(nominal_hz) * 1e3 == pytest.approx(NS, abs=1e-9)


def test_the_nominal_period_is_subtracted_before_rounding(read):
    record = read((f"{Decimal('0.1') - Decimal(f'{v}e-19'):f}" for v in NS), kind="period")
    assert np.diff(record.time_error_s) * 1e19 == pytest.approx(NS, abs=1e-9)


def test_time_error_beyond_a_float_says_how_much_is_lost(read):
    assert said(read((f"{37 + Decimal(f'{v}e-15'):f}" for v in NS), unit="s"), "by up to 3.6e-15")
    assert not said(read(map(repr, (NS / 3e9).tolist())), "more digits")


@pytest.mark.parametrize(("unit", "cycle"), [("cyc", 1), ("UI", 1), ("deg", 360), ("radians", 2 * np.pi)])
def test_phase_in_parts_of_a_cycle(read, unit, cycle):
    check(read(NS / 1000 * cycle, unit=unit, nominal_hz=1e6))
    check(read([f"In 1 Phase ({unit})", *(NS / 1000 * cycle)], nominal_hz=1e6))
    ramp = 0.07 * np.arange(60)
    check(read(((ramp + 0.5) % 1 - 0.5) * cycle, unit=unit, nominal_hz=1e6), ramp * 1000)


@pytest.mark.parametrize(
    "heading",
    ["Phase (mrad)", "phase_mrad", "Offset [furlong]", "Level (dBm)", "Rate (ns/s)", "# Unit: V\n#"],
)
def test_an_unknown_unit_is_refused_until_it_is_described(read, heading):
    with pytest.raises(TimingError, match="--unit, with --scale"):
        read([heading, *NS])
    check(read([heading, *NS], unit="ns", scale=-0.5), -NS / 2)


def test_exact_times_give_an_interval_that_is_not_round(read):
    check(read((f"{i * 0.0268435456:.10e},{v}e-9" for i, v in ROWS)), tau0_s=0.0268435456)
    record = read(f"{i * 1.013:.3f},{v}e-9" for i, v in ROWS)
    assert statistic(record, "oadev", taus=[1]).tau_s == pytest.approx([1.013])
    rounded = read(f"{i * 1.00005:.5f},{v}e-9" for i, v in ROWS)
    assert rounded.tau0_s == 1 and said(rounded, "50 ppm away")


@pytest.mark.parametrize(
    ("row", "options"),
    [
        ("[{t}.00, 3, 3, {v}e-9]", {}),
        ("({t}, {v})", {"unit": "ns"}),
        ('{{"t": {t}, "offset": {v}, "sats": {t}}}', {"unit": "ns"}),
        ("t={t} temp=2{t}.5 err={v}ns", {"column": "err"}),
        ("t={t} unit=rb1 off=({v:+}) dac=<32{t}>", {"column": "off", "unit": "ns"}),
        ("{t} <{v}>", {"unit": "ns"}),
        ("{t} {v}e-9 temp=2{t}.5", {}),
        (
            "A: 2024-01-01 10:00:{t:02}.5 17041032{t:02}.5 17041032{t:02}.5 {v:+}e-9, lag: 0.10 us, leap: 00",
            {},
        ),
        ("A: 2024-01-01 10:00:{t:02}.5 {v:+}, lag: 0.10 us", {"unit": "ns"}),
    ],
)
def test_numbers_among_brackets_and_labels(read, row, options):
    check(read((row.format(t=t, v=v) for t, v in ROWS), **options))


def test_a_counters_labelled_frequency(read):
    record = read(f"* F:{10**7 + Decimal(f'{v}e-2'):020.9f}" for v in NS)
    assert np.diff(record.time_error_s) * 1e9 == pytest.approx(NS, abs=1e-6)


def test_headings_that_leave_out_the_time_of_day(read):
    rows = (f"10:00:{t:02}  {122400 + t}\t{v}e-9\t{-v}" for t, v in ROWS)
    check(read(["# tow\t\tpps(sec) \tosc(ppb)", *rows], column="pps"))


def test_a_logic_analysers_edges(read):
    edges = [(Decimal(t + 1) / 10 + level * Decimal(f"{-v}e-9") + (1 - level) * Decimal("0.01"), level)
             for t, v in ROWS for level in (1, 0)]  # fmt: skip
    lines = ["Time [s],Channel 0", "0.000000000,0", *(f"{time:.12f},{level}" for time, level in edges)]
    check(read(lines), NS - NS[0], 0.1)
    check(read(lines, source="0"), 0 * NS, 0.1)


@pytest.mark.parametrize(
    ("row", "source"),
    [
        (lambda t, s, v: f"AS G{s:02} 2024 2 29 23 {t:2} 0.000000 1 {v}e-9", "G07"),
        (lambda t, s, v: f"{60 * t},{s},{v}e-9", "7"),
        (lambda t, s, v: f"{60 * t},id={s},{v}e-9", "id=7"),
    ],
)
@pytest.mark.parametrize("in_blocks", [False, True])
def test_several_series_are_never_merged_in_silence(read, row, source, in_blocks):
    cells = [(t, s, v if s == 7 else 5.0) for t, v in ROWS for s in range(1, 12)]
    lines = [row(*cell) for cell in sorted(cells, key=lambda cell: cell[in_blocks])]
    column = len(lines[0].replace(",", " ").split())
    with pytest.raises(TimingError, match=r"--source .*\(60 readings\)"):
        read(lines, column=column)
    check(read(lines, column=column, source=source), tau0_s=60)


def test_a_column_of_states_is_one_series(read):
    record = read(f"{t} {'LOCKED' if t > 9 else 'WAIT'} {v}e-9" for t, v in ROWS)
    check(record)
    [note] = [note for note in record.notes if "--source" in note]
    apart = float(note.split("up to ")[1].split()[0])
    assert apart * 1e9 == pytest.approx(abs(np.median(NS[:10]) - np.median(NS[10:])), rel=0.005)  # 3 digits


def test_labels_that_only_look_like_series(read):
    check(read(["time,sub,TE (ns)", *(f"{t // 4},{t % 4},{v}" for t, v in ROWS)]), tau0_s=0.25)
    check(read(f"{t} {v}e-9 0x{int(abs(v) * 5):x}" for t, v in ROWS))
    check(read((f"{t} {v}e-9 {'AB'[t % 2]}" for t, v in ROWS), source="all"))


def test_a_column_of_times_alone_holds_time_stamps(read):
    record = read(["time_s", *(f"{1000 + t + round(v) / 10_000:.4f}" for t, v in ROWS)], nominal_hz=1)
    check(record, (round(NS[0]) - np.rint(NS)) * 1e5)


def test_a_parabola_of_phase_is_no_logarithmic_axis(read):
    check(read(["phase,temp", *(f"{t * t}e-9,{v}" for t, v in ROWS)]), np.arange(60) ** 2)


def test_peerstats_has_the_sign_of_loopstats(read):
    line = "{} {}.500 {} 971b {:.12f} {:.12f} 0.000110000 0.000001500"
    moments = [(60_000 + (t + 86_380) // 86_400, (t + 86_380) % 86_400) for t in range(60)]
    lines = [line.format(*at, "127.127.20.0", v * 1e-9, v * 2e-9) for at, v in zip(moments, NS, strict=True)]
    lines[5:5] = [line.format(*moments[4], "192.0.2.1", 5e-4, 0.03)] * 2
    for column in (None, 5, 6):
        with pytest.raises(TimingError, match="--source"):
            read(lines, column=column)
    check(read(lines, column=5, source="127.127"), -NS)
    check(read(lines, column=6, source="127.127"), 2 * NS)


def test_chrony_as_it_starts(read):
    line = "2024-01-01 00:{:02}:{:02} {} {} 10.000 0.010 {:.3e} N 1 5.000e-07"
    start = [line.format(0, 0, "0.0.0.0", 0, 0), line.format(0, 35, "192.0.2.1", 3, -3e-3)]
    lines = start + [line.format(*divmod(83 + 32 * t, 60), "PPS", 1, v * 1e-9) for t, v in ROWS]
    check(read(lines, source="PPS"), tau0_s=32)
    whole = read(lines)
    assert (whole.tau0_s, whole.time_error_s[0]) == (32, -3e-3) and said(whole, "--source")


def test_days_or_seconds_is_said_and_can_be_settled(read):
    daily, bare = (
        ["# UTC(LAB) UTC(GPS)", *(f"{60000 + t}{end} {v}e-9" for t, v in ROWS)] for end in (".50000", "")
    )
    check(read(daily), tau0_s=86400)
    check(read(daily, time_unit="s"))
    assert said(read(bare), "86,400 times too short")
    check(read(bare, time_unit="d"), tau0_s=86400)


def test_the_time_column_can_be_named_or_set_aside(read):
    lines = ["up,x (ns),tick,day,second", *(f"{5 * t},{v},{250 * t},7,{2 * t}" for t, v in ROWS)]
    check(read(lines, column="x"), tau0_s=5)
    check(read(lines, column="x", time_column="tick", time_unit="ms"), tau0_s=0.25)
    check(read(lines, column="x", time_column="4,5"), tau0_s=2)
    check(read(lines[:9] + lines[10:], column="x", time_column="none"), np.delete(NS, 8))


def test_time_stamps_in_ticks(read):
    ticks = np.rint(NS).astype(int)
    lines = (f"{125_000_000 * (1_700_000_000 + t) - int(late)}" for t, late in enumerate(ticks))
    check(read(lines, kind="timestamp", unit="ns", scale=8), 8 * (ticks - ticks[0]))


def test_a_commented_stable32_header(read):
    record = read(["# Type: Freq", "# Tau: 2.500000e+00", "# Header End", *(NS * 1e-9)])
    check(record, 2.5 * np.cumsum([0, *NS]), 2.5)


def test_bursts_go_on_the_grid_that_was_asked_for(read):
    record = read((f"{t // 4 * 10.5 + t % 4 * 1.31:.2f},{v}e-9" for t, v in ROWS), tau0_s=2.5)
    assert record.time_error_s[~np.isnan(record.time_error_s)] * 1e9 == pytest.approx(NS)
    assert record.duration_s == pytest.approx(14 * 10.5 + 3 * 2.5, abs=2.5 / 2)


@pytest.mark.parametrize("phase_follows_times", [True, False])
def test_uneven_times_make_no_noise_of_a_frequency_offset(read, phase_follows_times):
    times = np.arange(60) + np.random.default_rng(0).uniform(-0.15, 0.15, 60)
    phase_ns = 1e4 * (times if phase_follows_times else np.arange(60)) + NS
    record = read(f"{t:.9f} {v:.4f}e-9" for t, v in zip(times, phase_ns, strict=True))
    # The slope is known to about 1 ns a second, and no reading moves by over 0.3 s.
    assert np.diff(record.time_error_s, 2) * 1e9 == pytest.approx(np.diff(NS, 2), abs=4 * 0.15)
    assert trend(record).frequency_offset == pytest.approx(1e-5, rel=1e-4)


@pytest.mark.parametrize(
    "lines",
    [
        [f"{1.08**t:.6f};{v - 80:.3f};" for t, v in ROWS],
        ["x-Unit;Hz;", "y-Unit;dBc/Hz;", *(f"{t};{v - 80:.3f};" for t, v in ROWS)],
        ["Offset (Hz),L (dBc/Hz)", *(f"{10 * t},{v - 80:.3f}" for t, v in ROWS)],
        ["Frequency (Hz),Noise", *(f"{1.2**t:.3f},{v - 80:.3f}" for t, v in ROWS)],
        ["tau,adev", *(f"{2**t},{1e-11 / 2**t}" for t in range(7))],
    ],
)
def test_a_spectrum_or_a_deviation_is_no_capture(read, lines):
    for options in ({}, {"nominal_hz": 1e7}):
        with pytest.raises(TimingError, match=r"not a time series|no unit of time"):
            read(lines, **options)


def test_a_few_readings_over_a_vast_span_are_refused(read):
    lines = [f"{t // 10 * 900_000 + t % 10},{v}e-9" for t, v in enumerate(np.tile(NS, 3))]
    with pytest.raises(TimingError, match="--time-column none"):
        read(lines)
    assert read(lines, time_column="none").samples == 180


@pytest.mark.parametrize(
    ("line", "options", "flag"),
    [
        ("{v}", {"unit": "ns", "nominal_hz": 1e7}, "--nominal"),
        ("{v}", {"unit": "ppb", "wrap_s": 1}, "--wrap"),
        ("{v}", {"time_unit": "ms"}, "--time-unit"),
        ("10:00:{t:02} {v}", {"time_unit": "ms"}, "--time-unit"),
        ("{t}.00000000100 chA", {"scale": 2}, "--scale"),
        ("{t}.00000000100 chA", {"unit": "ns"}, "--unit"),
        ("ptp4l[{t}.125]: master offset {t} s2 freq +2", {"column": 3}, "--column"),
        ("ptp4l[{t}.125]: master offset {t} s2 freq +2", {"time_column": 1}, "--time-column"),
    ],
)
def test_an_option_that_cannot_apply_is_refused(read, line, options, flag):
    with pytest.raises(TimingError, match=f"no use for {flag}"):
        read((line.format(t=t, v=v) for t, v in ROWS), **options)
