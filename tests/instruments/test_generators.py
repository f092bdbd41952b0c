"""Generator drivers, judged by the edges that their emulators then make."""

import itertools
import math
import signal
import subprocess
import sys

import numpy as np
import pytest

from instruments import GENERATORS, InstrumentError, NoReferenceError, open_generator
from instruments.emulators import GENERATOR_EMULATORS, Clock, Fault, GeneratorQuirks, Transport, serve
from instruments.generators.base import ModulationKind, Square

PERIOD_PS = 125_000_000
CONTRARY = GeneratorQuirks(
    jump_ui=0.5, positive_phase_is_earlier=False, runt_pulses=True, pm_step_deg=1, modulation_step_hz=1e-3,
    says_keysight=True, enforces_carrier_ratio=True, locking_resets_phase=False,
)  # fmt: skip
both = pytest.mark.parametrize("model", ["33500b", "sdg"])


def coming(emulator, channel, count):
    return emulator.next_edges(channel, emulator.clock.now_ps + 1, count)


def lag_ps(emulator):
    """How far channel 1's edges come after channel 2's."""
    return int(coming(emulator, 1, 3)[-1] - coming(emulator, 2, 1)[0]) % PERIOD_PS


@pytest.mark.parametrize("model", GENERATORS)
@pytest.mark.parametrize("transport", [Transport.SOCKET, Transport.PROLOGIX])
def test_carriers_levels_and_outputs(generator_bench, model, transport):
    generator, emulator = generator_bench(model, transport=transport)
    assert generator.simulated and generator.limits.channels == 2 and lag_ps(emulator) == 0
    assert generator.set_square(2, 100, low_v=-1, high_v=4, load_ohm=50) == Square(100, -1, 4, 50)
    assert generator.set_square(2, 100, low_v=7, high_v=9) == Square(100, 7, 9, math.inf)
    grid = coming(emulator, 2, 5)
    assert np.diff(grid).tolist() == [10**10] * 4
    assert generator.set_frequency(1, 12_345.678901) == 12_345.678901
    assert np.diff(coming(emulator, 1, 5)) == pytest.approx(1e12 / 12_345.678901, abs=1)
    assert generator.set_output(2, False) is False and not len(coming(emulator, 2, 5))
    generator.set_output(2, True)
    assert np.array_equal(coming(emulator, 2, 5), grid)  # neither command has moved the other channel


@both
@pytest.mark.parametrize("quirks", [GeneratorQuirks(), GeneratorQuirks(jump_ui=0), CONTRARY])
@pytest.mark.parametrize(("amplitude_s", "kind"), [(3.21e-6, "PM"), (125e-6, "PM"), (900e-6, "FM")])
def test_the_edges_carry_the_jitter_that_was_returned(generator_bench, model, quirks, amplitude_s, kind):
    generator, emulator = generator_bench(model, quirks=quirks)
    generator.set_fm(1, frequency_hz=3, deviation_hz=1000)
    made = generator.modulate(1, frequency_hz=12.3456, amplitude_s=amplitude_s)
    assert made.kind is ModulationKind(kind)
    assert made.amplitude_s == pytest.approx(
        amplitude_s, abs=quirks.pm_step_deg / 720 / 8000 + 1e-4 * amplitude_s
    )
    edges = coming(emulator, 1, 8000)
    angle = math.tau * made.frequency_hz * edges * 1e-12
    basis = np.column_stack([np.sin(angle), np.cos(angle), np.ones(8000)])
    (sine, cosine, _), squares, *_ = np.linalg.lstsq(basis, edges - PERIOD_PS * np.arange(8000))
    assert math.hypot(sine, cosine) == pytest.approx(made.amplitude_s * 1e12, abs=0.1)
    assert math.sqrt(squares[0] / 8000) < 0.31  # rounding to picoseconds gives 0.29
    generator.modulation_off(1)
    assert set(np.diff(coming(emulator, 1, 100))) == {PERIOD_PS}


def test_siglent_declares_that_its_deviation_may_be_peak_to_peak(generator_bench):
    generator, emulator = generator_bench("sdg", quirks=GeneratorQuirks(pm_is_peak=False))
    made = generator.set_pm(1, frequency_hz=10, deviation_deg=36)
    swing_ps = np.ptp(coming(emulator, 1, 800) - PERIOD_PS * np.arange(800))
    assert swing_ps == pytest.approx(made.amplitude_s * 1e12, rel=1e-4) and not generator.limits.pm_is_peak


@both
@pytest.mark.parametrize("earlier", [True, False])
def test_phase_steps_add_up_past_a_turn(generator_bench, model, earlier):
    generator, emulator = generator_bench(model, quirks=GeneratorQuirks(positive_phase_is_earlier=earlier))
    total_deg = 0
    for step_deg in (-45, 90, 135, 135, 135, -9):
        total_deg += generator.step_phase(1, step_deg)
        assert lag_ps(emulator) == round((-1 if earlier else 1) * total_deg / 360 * PERIOD_PS) % PERIOD_PS
    assert total_deg == 441


@both
@pytest.mark.parametrize(
    ("act", "cause"),
    [
        (lambda g: g.set_frequency(1, 1e9), "its range is 1e-06 to"),
        (lambda g: g.set_frequency(1, math.nan), "its range is"),
        (lambda g: g.set_output(3, True), "no channel 3"),
        (lambda g: g.set_square(1, 1e3, high_v=6, load_ohm=50), "within ±5 V"),
        (lambda g: g.set_pm(1, frequency_hz=401, deviation_deg=1), "to 400"),
        (lambda g: g.set_pm(1, frequency_hz=1, deviation_deg=361), "0.1 to 360"),
        (lambda g: g.modulate(1, frequency_hz=100, amplitude_s=1e-3), "0 to 0.000795775"),
        (lambda g: g.step_phase(1, 200), "-180 to 180"),
    ],
)
def test_what_a_generator_cannot_do_is_refused_unsent(generator_bench, model, act, cause):
    generator, emulator = generator_bench(model)
    before = coming(emulator, 1, 10)
    with pytest.raises(InstrumentError, match=cause):
        act(generator)
    assert np.array_equal(coming(emulator, 1, 10), before)


@both
def test_the_declared_largest_amplitude_can_be_made(generator_bench, model):
    generator, _ = generator_bench(model)
    for frequency_hz in (0.7, 400):
        most_s = generator.limits.max_amplitude_s(8000, frequency_hz)
        assert generator.modulate(
            1, frequency_hz=frequency_hz, amplitude_s=most_s
        ).amplitude_s == pytest.approx(most_s)


def test_a_value_clamped_in_silence_is_caught(generator_bench):
    generator, _ = generator_bench("sdg", quirks=GeneratorQuirks(modulation_step_hz=1))
    with pytest.raises(InstrumentError, match=r"modulating frequency to 1 when asked for 1\.4"):
        generator.set_pm(1, frequency_hz=1.4, deviation_deg=10)


def test_a_missing_reference_is_an_error_where_it_can_be_known(generator_bench):
    generator, emulator = generator_bench("33500b", timeout_s=0.5)
    assert generator.reference_locked() is True
    emulator.reference_present = False
    with pytest.raises(NoReferenceError, match="unlocked"):
        generator.set_output(1, True)
    with pytest.raises(NoReferenceError, match="no external reference"):
        generator.reset()
    generator.reset(external_reference=False)
    assert generator_bench("sdg")[0].reference_locked() is None


@both
@pytest.mark.parametrize("fault", [Fault.DROP, Fault.LATE])
def test_a_setter_survives_one_lost_reply(generator_bench, model, fault):
    generator, emulator = generator_bench(model, timeout_s=0.3)
    emulator.inject(fault, after=2, delay_s=0.5)
    assert generator.set_pm(1, frequency_hz=10, deviation_deg=5).deviation == 5


def test_a_phase_step_is_never_sent_twice(generator_bench):
    generator, emulator = generator_bench("33500b")
    emulator.inject(Fault.DROP, on="PHAS ")
    with pytest.raises(InstrumentError, match="closed the connection"):
        generator.step_phase(1, -90)
    assert lag_ps(emulator) == PERIOD_PS // 4


@both
@pytest.mark.parametrize("way_out", ["return", "exception", "interrupt", "dropped link", "no read-back"])
def test_modulation_is_off_after_every_way_out(generator_bench, model, way_out):
    generator, emulator = generator_bench(model)
    try:
        with generator:
            if way_out == "no read-back":
                emulator.inject(Fault.DROP, on="SYST:ERR?", count=2)
            generator.set_pm(1, frequency_hz=10, deviation_deg=5)
            generator.set_fm(2, frequency_hz=10, deviation_hz=5)
            assert emulator.modulating(1) and emulator.modulating(2)
            if way_out == "dropped link":
                emulator.inject(Fault.DROP)
            if way_out in ("exception", "interrupt"):
                raise ZeroDivisionError if way_out == "exception" else KeyboardInterrupt
    except (ZeroDivisionError, KeyboardInterrupt, InstrumentError):
        assert way_out in ("exception", "interrupt", "no read-back")
    assert not emulator.modulating(1) and not emulator.modulating(2)
    assert len(coming(emulator, 1, 1)) and signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


def test_modulation_that_cannot_be_confirmed_off_is_reported(generator_bench):
    generator, emulator = generator_bench("33500b")
    generator.set_pm(1, frequency_hz=10, deviation_deg=5)
    emulator.inject(Fault.DROP, count=math.inf)
    with pytest.raises(InstrumentError, match=r"the first cause; then .* may still be modulating"), generator:
        raise InstrumentError("the first cause")


@pytest.mark.parametrize("ending", ["pass", "signal.raise_signal(signal.SIGTERM); print('went on')"])
def test_modulation_is_off_when_a_careless_script_ends(ending):
    emulator = GENERATOR_EMULATORS["33500b"](Clock())
    with serve(emulator) as server:
        script = (
            "import signal, instruments\n"  # the script has the real clock, so it must never time out
            f"g = instruments.open_generator('33500b', {server.resource!r}, timeout_s=3600)\n"
            f"print(g.set_pm(1, frequency_hz=10, deviation_deg=5).deviation, flush=True)\n{ending}"
        )
        run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (run.stdout, run.stderr) == ("5.0\n", "") and not emulator.modulating(1)


def test_an_unknown_generator_is_refused():
    with pytest.raises(InstrumentError, match="use 33500b, 33600a, sdg"):
        open_generator("dg1000z", "unused")


def test_a_reference_is_given_time_to_lock(generator_bench, host_clock, monkeypatch):
    generator, emulator = generator_bench("33500b")
    emulator.reference_present = False
    monkeypatch.setattr(host_clock, "sleep", lambda seconds: setattr(emulator, "reference_present", True))
    generator.reset()
    assert generator.reference_locked() and generator.set_output(1, True)


def assert_levels_were_kept(emulator, low_v=0, high_v=3.3, **load):
    for channel in (1, 2):
        assert emulator.extreme_levels_v(channel, **load) == pytest.approx((low_v, high_v), abs=1e-9)


def test_the_emulators_record_what_a_careless_script_does_to_a_live_output(talk):
    send = talk(siglent := GENERATOR_EMULATORS["sdg"](Clock()))
    send("C1:BSWV AMP,9", "C1:BSWV AMP,3.3,OFST,1.65", "C1:OUTP ON", "C1:MDWV STATE,ON", "C1:MDWV PM")
    assert siglent.extreme_levels_v(1) == pytest.approx((-1.65, 4.95))
    assert siglent.extreme_levels_v(2) is None
    talk(keysight := GENERATOR_EMULATORS["33500b"](Clock()))("OUTP ON;:VOLT 3.3;:VOLT:OFFS 1.65")
    assert keysight.extreme_levels_v(1, load_ohm=50) == pytest.approx((-1.65, 3.3))
    assert keysight.extreme_levels_v(1) == pytest.approx((-3.3, 6.6))  # it was told of a 50 ohm load


OPERATIONS = [
    lambda g, n: g.set_pm(n, frequency_hz=10, deviation_deg=5),
    lambda g, n: g.set_fm(n, frequency_hz=10, deviation_hz=5),
    lambda g, n: g.modulation_off(n),
    lambda g, n: g.set_frequency(n, 9000),
    lambda g, n: g.step_phase(n, 90),
    lambda g, n: g.align(),
    lambda g, n: g.set_square(n, 8000),
    lambda g, n: g.set_square(n, 8000, low_v=3, high_v=3.3),
    lambda g, n: g.set_square(n, 8000, high_v=1.65, load_ohm=50),  # 3.3 V into a high impedance
    lambda g, n: (g.set_output(n, False), g.set_output(n, True)),
    lambda g, n: (g.reset(), g.set_square(n, 8000), g.set_output(n, True)),
]


@pytest.mark.parametrize(
    ("model", "quirks"),
    [
        ("33500b", GeneratorQuirks()),
        ("sdg", GeneratorQuirks()),
        ("sdg", GeneratorQuirks(keeps_modulation_kind=False, has_error_queue=False)),
    ],
)
def test_no_operation_after_any_other_takes_a_live_output_beyond_its_levels(generator_bench, model, quirks):
    generator, emulator = generator_bench(model, quirks=quirks)
    for first, second in itertools.product(OPERATIONS, repeat=2):
        first(generator, 1)
        second(generator, 1)
        assert_levels_were_kept(emulator)
        assert len(coming(emulator, 1, 1))


def live_siglent(stack, talk, *more):
    """A driver that finds its outputs on, as another program left them."""
    emulator = GENERATOR_EMULATORS["sdg"](Clock())
    send = talk(emulator)
    for channel in ("C1", "C2"):
        send(f"{channel}:BSWV AMP,3.3,OFST,1.65", f"{channel}:OUTP ON")
    send(*more)
    return stack.enter_context(open_generator("sdg", stack.enter_context(serve(emulator)).resource)), emulator


@pytest.mark.parametrize("after", range(14))
def test_a_siglent_that_was_not_reset_keeps_its_levels_whichever_reply_is_lost(stack, talk, after):
    generator, emulator = live_siglent(stack, talk)
    emulator.inject(Fault.DROP, after=after)
    generator.set_pm(1, frequency_hz=10, deviation_deg=5)
    assert_levels_were_kept(emulator)
    assert emulator.modulating(1) and len(coming(emulator, 1, 1))


def test_a_siglents_carrier_is_back_on_after_a_failure_while_it_was_off(stack, talk):
    generator, emulator = live_siglent(stack, talk)
    emulator.inject(Fault.DROP, on="MDWV?", count=2)
    with pytest.raises(InstrumentError, match="closed the connection"), generator:
        generator.set_pm(1, frequency_hz=10, deviation_deg=5)
    assert_levels_were_kept(emulator)
    assert not emulator.modulating(1) and len(coming(emulator, 1, 1))


def test_am_that_another_program_left_on_does_not_reach_the_square_wave(stack, talk):
    generator, emulator = live_siglent(stack, talk, "C1:OUTP OFF", "C1:MDWV STATE,ON")
    generator.set_square(1, 8000)
    generator.set_output(1, True)
    assert_levels_were_kept(emulator)


def test_after_a_reset_a_siglent_is_modulated_without_a_break_in_its_carrier(generator_bench, monkeypatch):
    generator, emulator = generator_bench("sdg")
    monkeypatch.setattr(emulator, "_output", lambda *arguments: pytest.fail("the output was switched"))
    for operation in OPERATIONS[:3] * 2:
        operation(generator, 1)
