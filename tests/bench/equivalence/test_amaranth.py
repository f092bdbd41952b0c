import math
import random
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from hil.bench.equivalence import CompiledCore, verify
from hil.bench.equivalence.shorten import shorten
from hil.fixed import DesignError, Model, make_design
from hil.fixed.model.kernel import records
from rtl import REGISTERS
from rtl.core.config import REFERENCE_PINS
from rtl.simulation.engines import AmaranthEngine, NativeEngine
from rtl.simulation.host import pulses
from rtl.simulation.waves import Wave


def random_design(seed):
    """The seed picks the kind and the detector in turn, and the rest at random."""
    draw, hz = random.Random(seed), 10 ** random.Random(seed).uniform(-1, 1.8)
    loop = [
        {"kind": "first-order", "gain_per_s": 6 * hz},
        {"kind": "type2", "bandwidth_hz": hz, "peaking_db": 1},
        {"kind": "lag-lead", "gain_per_s": 20 * hz, "t1_s": 1 / hz, "t2_s": 0.3 / hz},
        {"kind": "type3", "crossover_hz": hz, "phase_margin_deg": 60},
        {"kind": "lag", "natural_hz": hz, "damping": 0.6},
        {"kind": "type2-pole", "natural_hz": hz / 3, "damping": 1, "pole_hz": 8 * hz},
        {"kind": "all-pole", "gain_per_s": 2 * hz, "family": "bessel", "order": 7},
    ][seed % 7] | {
        "detector": ["bang-bang", "linear", "sine", "linear", "sine", "linear", "linear"][
            (seed + seed // 7) % 7
        ]
    }
    clock = {"system_hz": draw.choice([12e6, 48e6]), "reference_hz": draw.choice([8000, 64e3, 2.048e6])}
    clock["output_hz"] = draw.choice([8000, "1e5/3", 500e3])
    tables = {"clock": clock, "loop": loop, "lock": {"mute": draw.random() < 0.5}}
    if loop["kind"].startswith("type") and loop["detector"] == "linear":
        features = {
            "holdover": {},
            "fast_lock": {},
            "references": {"count": 2, "preferred": draw.randint(1, 2)},
        }
        tables |= {name: table for name, table in features.items() if draw.random() < 0.6}
    if draw.random() < 0.3:
        tables["words"] = {"phase_bits": 36, "guard_bits": draw.randint(14, 20), "mantissa_bits": 10}
    elif draw.random() < 0.3 and clock["output_hz"] != "1e5/3" and "fast_lock" not in tables:
        tables["steering"] = {
            "drive": "sigma-delta",
            "oscillator_hz": 12e6,
            "slope_ppm_per_v": -50,
            "span_v": 3,
        }
    return make_design(tables)


@pytest.mark.parametrize("seed", range(7))
def test_random_configurations(seed):
    result = verify(random_design(seed), cycles=4000, seed=seed)
    assert (result.mismatches, result.first_mismatch) == (0, None)
    assert {result.compared[name] for name in ("phase_error", "tuning_word", "status")} == {result.updates}
    assert {"unlocked", "no-reference", "locked"} <= set(result.covered)
    assert result.compared["register"] > 20 and result.compared["output_fall"] > 50
    assert {"bypass", "corrupt UART frames", "a reset in mid-run"} <= set(result.directed)
    assert not set(result.directed) & set(result.not_covered)


@pytest.mark.parametrize(("drive", "pin"), [("sigma-delta", "dac_out"), ("spi", "dac_mosi")])
def test_a_dac_of_the_wrong_sense_is_caught(preset, drive, pin):
    steering = {"drive": drive, "dac_bits": 16, "oscillator_hz": 12e6, "slope_ppm_per_v": 50, "span_v": 3}
    design = preset("type2").changed(steering=steering)
    nco = design.config.oscillator
    wrong = replace(design.config, oscillator=replace(nco, steering=replace(nco.steering, inverted=True)))
    assert verify(design, gateware=wrong).first_mismatch.word == pin


def test_a_run_that_stops_early_claims_little(preset):
    design = preset("type2")
    result = verify(design, gateware=with_flipped_bit(design.config))
    assert "bypass" in result.not_covered and "bypass" not in result.directed
    assert any("locked" in words for words in result.not_covered)


def test_the_machine_code_does_what_amaranths_simulator_does(preset):
    """Random inputs reach the bus and the UART, while the longest program runs."""
    design = preset("gpsdo").changed(references={"count": 2})
    config, draw = shorten(design.hardware).config, np.random.default_rng(1)
    for uart, cycles in ((False, 4500), (True, 1000)):
        toggles = [
            pulses(name, np.arange(30, cycles, config.inputs.period_cycles)) for name in REFERENCE_PINS
        ]
        toggles.append((draw.integers(1, cycles, 300), draw.integers(0, 1 << 28, 300) & ~0b1011))
        inputs = Wave.of_toggles(toggles)
        ours, theirs = (
            kind(config, uart=uart).run(inputs, cycles) for kind in (NativeEngine, AmaranthEngine)
        )
        assert len(ours.cycles) > 10
        assert (ours.cycles.tolist(), ours.values.tolist()) == (
            theirs.cycles.tolist(),
            theirs.values.tolist(),
        )


def with_flipped_bit(config):
    (stage,) = config.filter.stages
    feed = replace(stage.feed, mantissa=stage.feed.mantissa ^ 1)
    return replace(config, filter=replace(config.filter, stages=(replace(stage, feed=feed),)))


def test_one_flipped_coefficient_bit_is_caught(preset, tmp_path):
    design, vcd = preset("type2"), tmp_path / "run.vcd"
    result = verify(design, gateware=with_flipped_bit(design.config), vcd=vcd)
    first = result.first_mismatch
    assert result.mismatches and (first.run, first.word) == ("own", "state0")
    assert first.cycle % 6000 < 400 < first.cycle  # an update after the first, whose error is zero
    assert f"state0 in cycle {first.cycle}" in result.summary
    assert "ref_in" in vcd.read_text()


def test_a_latency_one_clock_out_is_caught(preset, preset_file, pllbench, monkeypatch):
    true = records.Datapath.of
    monkeypatch.setattr(
        records,
        "Datapath",
        SimpleNamespace(of=lambda c: replace(true(c), latency_cycles=true(c).latency_cycles + 1)),
    )
    run = pllbench("verify", preset_file("type2"), "--json")
    assert run.status == 1 and run.json["mismatches"] > 0
    assert run.json["first_mismatch"]["cycle"] < 400 and run.json["first_mismatch"]["model"] is None


@pytest.mark.parametrize("cycles", [-1, math.nan, 1e10])
def test_a_senseless_length_is_refused(preset, cycles):
    with pytest.raises(DesignError, match="1,000,000,000"):
        verify(preset("type2"), cycles=cycles)


def test_the_compiled_core_stands_in_for_the_model(preset):
    hardware, period_ps = (
        preset("type2").changed(clock={"reference_hz": 96e3, "output_hz": 96e3}).hardware,
        10**12 / 96e3,
    )
    edges_ps = np.rint(np.arange(1, 2000) * period_ps + 3000 * np.sin(np.arange(1999))).astype(np.int64)
    boards = Model(hardware, offset_ppm=7), CompiledCore(hardware, offset_ppm=7)
    for until_ps in np.linspace(0, edges_ps[-1], 9).astype(np.int64)[1:] + 1234:
        given = edges_ps[(edges_ps >= boards[0].now_ps) & (edges_ps < until_ps)]
        modelled, compiled = (board.run([given], until_ps).output_edges_ps() for board in boards)
        assert compiled[-200:] == pytest.approx(modelled[-200:], abs=1)
    assert len({board.read(REGISTERS["tuning_word"].address + 1) for board in boards}) == 1
