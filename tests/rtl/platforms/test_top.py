"""What a board adds to the core: the PLLs, the reset, the lock LED and the pins of other chips."""

import re
from fractions import Fraction

import pytest
from amaranth import ClockSignal, Module, ResetSignal, Signal
from amaranth.lib import io, wiring
from amaranth.lib.wiring import Out
from amaranth.sim import Simulator

from rtl.platforms import boards, find_family
from rtl.platforms.boards import Top, find_board
from rtl.platforms.clocking import CRYSTAL_TOLERANCE, STEERED_TOLERANCE, plan_clock
from rtl.platforms.ecp5 import Ecp5
from rtl.platforms.ice40 import Ice40

RESET_CYCLES = 2**12 + 4


def top_of(design, board, **pins):
    platform, pins = find_board(board, pins)
    family = find_family(platform)(platform, design.config.system_hz)
    return Top(design.config, family, pins), family


def sources_of(design, board, **pins):
    top, family = top_of(design, board, **pins)
    return top, family.platform.prepare(top).files


def plan(family, input_mhz, system_mhz, tolerance=CRYSTAL_TOLERANCE):
    input_hz, system_hz = Fraction(input_mhz * 10**6), Fraction(system_mhz * 10**6)
    return plan_clock(family.pll_limits, input_hz=input_hz, system_hz=system_hz, tolerance=tolerance)


@pytest.mark.parametrize(("system_mhz", "count"), [(25, 0), (125, 1), (100, 1), (48, 2)])
def test_the_ulx3ss_plls_stay_inside_the_data_sheet(system_mhz, count):
    result, hz = plan(Ecp5, 25, system_mhz), Fraction(25)
    for pll in result.plls:
        compare = hz / pll.input_divider
        assert 10 < compare < 400 and 400 < compare * pll.multiplier < 800
        hz = compare * pll.multiplier / pll.output_divider
    assert (hz, len(result.plls), result.warnings) == (system_mhz, count, ())


@pytest.mark.parametrize(
    ("family", "input_mhz", "words"),
    [(Ice40, 10, "10 MHz, at the edge"), (Ecp5, 10, "10 MHz, at the edge"), (Ecp5, 8, "8 MHz, outside")],
)
def test_a_pll_at_or_beyond_a_limit_is_warned_of_with_a_clock_that_is_not(family, input_mhz, words):
    (warning,) = plan(family, input_mhz, 50, STEERED_TOLERANCE).warnings
    assert words in warning and f"set system_hz to {input_mhz}000000," in warning
    assert not plan(family, 20, 50, STEERED_TOLERANCE).warnings


def test_48_mhz_on_the_ulx3s_has_two_plls_and_keeps_the_esp32_out(preset):
    top, files = sources_of(preset("type2"), "ulx3s")
    assert files["top.il"].count("cell \\EHXPLLL") == 2 and not top.warnings
    assert re.search(r'wifi_gpio0_0__io" SITE "L2"', files["top.lpf"])
    assert re.search(r'wifi_gpio0_v31_0__io" .*PULLMODE=UP', files["top.lpf"])


@pytest.mark.parametrize("board", ["ulx3s-25f", "ulx3s:ULX3S_45F_Platform"])
@pytest.mark.parametrize(("pin", "warned"), [("gpio_0:12+", True), ("G3", True), ("gpio_0:0-", False)])
def test_a_pin_that_the_esp32_shares_is_warned_of(preset, board, pin, warned):
    others = {"ref_in": "B11", "clock_out": "B9", "dac_cs_n": "A7", "dac_mosi": "C8", "dac_sclk": "L2"}
    top, _ = top_of(preset("gpsdo", clock={"system_hz": 10e6}), board, oscillator_in=pin, **others)
    assert ["ESP32" in warning for warning in top.warnings] == [True] * warned


def test_the_oscillators_pin_has_a_pull(preset):
    _, files = sources_of(preset("gpsdo", clock={"system_hz": 10e6}), "ulx3s")
    assert re.search(r'oscillator_in_0__io" .*PULLMODE=DOWN', files["top.lpf"])


class LockedCore(wiring.Component):
    """It is locked whenever it is out of reset."""

    locked: Out(1)
    in_reset: Out(1)

    def elaborate(self, platform):
        m = Module()
        m.d.sync += self.locked.eq(1)
        m.d.comb += self.in_reset.eq(ResetSignal())
        return m


def simulated(top, monkeypatch):
    """Give the top level simulated pins and a core that needs no reference. Returns LED, clock and reset."""
    core, led = LockedCore(), io.SimulationPort("o", 1)
    monkeypatch.setattr(boards, "CoreWithUart", lambda config: core)
    top._ports, top._clock = {"locked": led}, io.SimulationPort("i", 1)
    return led.o, top._clock.i, core.in_reset


def run_clocks(context, cycles, *pins):
    for level in (1, 0) * cycles:
        for pin in pins:
            context.set(pin, level)


def run(top, bench):
    simulator = Simulator(top)
    simulator.add_testbench(bench)
    simulator.run()


def test_a_drop_of_the_plls_lock_darkens_the_led_and_resets_nothing(preset, monkeypatch):
    top, family = top_of(preset("type2"), "icebreaker")
    (led, clock, in_reset), lock = simulated(top, monkeypatch), Signal()

    def add_plls(m, port, plls):
        m.d.comb += ClockSignal().eq(clock)
        return lock

    async def bench(context):
        for _ in range(2):  # too short, so the wait starts again
            context.set(lock, 1)
            run_clocks(context, RESET_CYCLES - 100, clock)
            context.set(lock, 0)
            run_clocks(context, 3, clock)
            assert context.get(in_reset)
        context.set(lock, 1)
        run_clocks(context, RESET_CYCLES, clock)
        assert context.get(led)
        context.set(lock, 0)
        assert not context.get(led)  # with no clock edge, since the PLL may have stopped
        run_clocks(context, 20, clock)
        assert not context.get(in_reset)
        context.set(lock, 1)
        assert context.get(led)

    family.add_plls = add_plls
    run(top, bench)


def test_the_crystal_darkens_the_led_when_a_steered_oscillator_stops(preset, monkeypatch):
    # At the crystal's own frequency, merely sampling the oscillator would see no change.
    top, family = top_of(
        preset("gpsdo", clock={"system_hz": 12e6}, steering={"oscillator_hz": 12e6}), "icebreaker"
    )
    assert family.clocks_hz == [12e6, 12e6]
    led, oscillator, _ = simulated(top, monkeypatch)
    top._watching_crystal = crystal = io.SimulationPort("i", 1)

    async def bench(context):
        run_clocks(context, RESET_CYCLES + 20, oscillator, crystal.i)
        for _ in range(100):
            run_clocks(context, 1, oscillator, crystal.i)
            assert context.get(led)
        run_clocks(context, 40, crystal.i)
        for _ in range(100):
            run_clocks(context, 1, crystal.i)
            assert not context.get(led)
        run_clocks(context, 10, oscillator, crystal.i)
        assert context.get(led)

    run(top, bench)
