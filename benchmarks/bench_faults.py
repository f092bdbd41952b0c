"""Plants small faults in the gateware, one at a time, and counts how many `pllbench verify` catches.

Each fault is a change of text in a temporary copy of `rtl/`. The default run is tried first, and the other
engines only if it passes. Only a mismatch counts: a fault that crashes or does not build is a miss.
The designs are first checked with no fault, which also times the default run of every preset.

    python -m benchmarks.bench_faults [--only WORD ...] [--no-controls] [--engines NAME ...]
"""

import argparse
import multiprocessing
import os
import shutil
import sys
import tempfile
import tomllib
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.common import check, preset
from hil.bench.equivalence import verify
from hil.fixed import preset_names, preset_text

ROOT = Path(__file__).resolve().parent.parent
ENGINES = ("amaranth", "netlist", "cxxrtl", "bitstream")
MOST_CPU_S, LEAST_UPDATES, LEAST_SHARE = 30, 200, 0.9

# Between them, these have what no preset has: two more detectors, a divider, a ratio with a remainder, and a
# sigma-delta DAC.
DESIGNS = {name: preset_text(name) for name in preset_names()} | {
    "sine": """
        clock = {system_hz = 12e6, reference_hz = 64e3, output_hz = "1e5/3"}
        loop = {kind = "lag-lead", detector = "sine", gain_per_s = 200, t1_s = 0.1, t2_s = 0.03}
    """,
    "bang-bang": """
        clock = {system_hz = 12e6, reference_hz = 8000, output_hz = 8000}
        loop = {kind = "type2", detector = "bang-bang", bandwidth_hz = 10, peaking_db = 1}
    """,
    "sigma-delta": """
        clock = {system_hz = 12e6, reference_hz = 8000, output_hz = 500e3}
        loop = {kind = "type2", bandwidth_hz = 1, peaking_db = 1}
        steering = {drive = "sigma-delta", oscillator_hz = 12e6, slope_ppm_per_v = -50, span_v = 3}
    """,
}


class Fault(NamedTuple):
    name: str
    design: str
    right: str
    wrong: str


# fmt: off
FAULTS = {
    "core/reference.py": [
        Fault("a level at reset is an edge", "type2",
              "level, last_level = Signal(init=1), Signal(init=1)\n"
              "        m.submodules.synchroniser = cdc.FFSynchronizer(self.pin, level, init=1,",
              "level, last_level = Signal(), Signal()\n"
              "        m.submodules.synchroniser = cdc.FFSynchronizer(self.pin, level, init=0,"),
        Fault("the window opens a clock late", "type2", "next_is(-early)", "next_is(1 - early)"),
        Fault("the window closes a clock early", "type2", "next_is(late)", "next_is(late - 1)"),
        Fault("one missing edge is a loss", "type2", "lost.eq(missed)", "lost.eq(1)"),
        Fault("the divider counts one short", "sine", "count == divider - 2", "count == divider - 3"),
        Fault("the monitor allows a clock more", "synce", "+ tolerance_cycles - 3", "+ tolerance_cycles - 2"),
        Fault("the monitor ignores glitches", "synce", "passes = ~noisy & (", "passes = ("),
    ],
    "core/nco.py": [
        Fault("a limb loses its carry", "type2", "carry.eq(total[-1])", "carry.eq(total[-1] & (index != 1))"),
        Fault("a jump lands a clock late", "type2",
              "= self._jump_cycles * nco", "= (self._jump_cycles + 1) * nco"),
        Fault("the duty cycle is a quarter", "type2",
              "high = ~self.phase[half_bit]", "high = ~self.phase[half_bit] & ~self.phase[half_bit - 1]"),
        Fault("muting ends in mid-pulse", "synce", "with m.If(~high):", "with m.If(1):"),
        Fault("the divided cycle is not made exact", "sigma-delta",
              "last_step = nco.cycle - (divide - 1) * nco.centre", "last_step = nco.centre"),
    ],
    "core/program.py": [
        Fault("the remainder carries one early", "sine",
              "(denominator - 1, carried)", "(denominator - 2, carried)"),
        Fault("the slip limit is one low", "type2", "(SLIP_LIMIT, raw_error)", "(SLIP_LIMIT - 1, raw_error)"),
        Fault("integrators run on at the low limit", "type2",
              "[~self.flag(name) for name in at_limits]", '[~self.flag("high")]'),
        Fault("the lock threshold is one high", "type2",
              "bound, lock.threshold)", "bound, lock.threshold + 1)"),
        Fault("the release threshold is one low", "type2",
              "bound, lock.release)", "bound, lock.release - 1)"),
        Fault("the penalty before lock is one low", "type2",
              "penalty, LOCK_PENALTY)", "penalty, LOCK_PENALTY - 1)"),
        Fault("the residue is dropped", "type2",
              "self.subtract(residue, residue, tuning)", "self.move(residue, 0)"),
        Fault("freeze is ignored", "type2", 'self.when(~self.flag("freeze"))', "self.when()"),
        Fault("a gear halves the integral gain once", "synce", '("fast_feed", 2)', '("fast_feed", 1)'),
        Fault("the holdover average is wrong at the real window", "synce",
              "power_of_two(-holdover.window_bits)", "power_of_two(-min(holdover.window_bits, 7))"),
        Fault("holdover takes the newest window", "synce",
              'self.move(state, self.word("average"))', 'self.move(state, self.word("newest_average"))'),
        Fault("build-out forgets the smoothed error", "synce",
              "self.subtract(mean, mean, self.error)", "self.subtract(mean, mean, 0)"),
        Fault("the phase slope is one high", "gpsdo",
              "scratch, build_out.slew)", "scratch, build_out.slew + 1)"),
    ],
    "core/detectors/linear.py": [
        Fault("the linear detector loses its lowest bit", "type2",
              "return error",
              'self.program.mask(out := self.program.word("out"), error, -2)\n        return out'),
    ],
    "core/detectors/sine.py": [
        Fault("the sine folds a quarter cycle off", "sine", "-cycle // 2, output)", "-cycle // 4, output)"),
        Fault("a sine coefficient is one high", "sine", "size, SINE_A, SINE_B", "size, SINE_A + 1, SINE_B"),
    ],
    "core/detectors/bang_bang.py": [
        Fault("a bang-bang error of zero is negative", "bang-bang",
              "when_less(error, 0)", "when_less(error, 1)"),
        Fault("the bang-bang detector pulls with no reference", "bang-bang",
              "program.move(output, 0)", "program.move(output, output)"),
    ],
    "sequencer/assembler.py": [
        Fault("the low limit is off by one", "type2",
              "(word, 1 - limit, flags[1])", "(word, -limit, flags[1])"),
        Fault("the high limit is off by one", "type2",
              "self.move(word, limit)", "self.move(word, limit - 1)"),
    ],
    "sequencer/machine.py": [
        Fault("a negative coefficient rounds the wrong way", "type2",
              "multiplier.negative ^ multiplier.round_up", "multiplier.negative | multiplier.round_up"),
        Fault("a comparison overflows", "type2", "return carry ^ ~signs_agree", "return self.result[-1]"),
        Fault("the second condition is ignored", "type2", "enabled = holds.all()", "enabled = holds[0]"),
    ],
    "sequencer/multiplier.py": [
        Fault("the word's sign is not extended", "type2", "fill.eq(self.word[-1])", "fill.eq(0)"),
        Fault("the sign is extended a limb short", "type2", "with m.If(beat[7]):", "with m.If(beat[6]):"),
        Fault("products lose a carry", "type2", "+ held + carry", "+ held"),
        Fault("a shift of whole limbs does not round", "type2", "below.eq(lower[-1])", "below.eq(0)"),
        Fault("the shift has five bits", "type2",
              "shift.eq(self.coefficient)", "shift.eq(self.coefficient[:5])"),
    ],
    "core/dac.py": [
        Fault("the SPI bits are reversed", "gpsdo", "iter(reversed(level))", "iter(level)"),
        Fault("the SPI clock is a clock early", "gpsdo",
              "(count[1] ^ count[2])", "((count + 1)[1] ^ (count + 1)[2])"),
        Fault("the DAC is not inverted", "sigma-delta", "level = ~code if", "level = code if"),
        Fault("the sigma-delta loses its lowest bit", "sigma-delta",
              "(total + level)", "(total + (level | 1))"),
    ],
    "host/uart.py": [
        Fault("the CRC is ignored", "type2", "(m, crc.match_detected,", "(m, crc.match_detected | 1,"),
        Fault("any start byte will do", "type2",
              "(receiver.byte == REQUEST)", "(receiver.byte[1:] == REQUEST >> 1)"),
        Fault("the stop bit is ignored", "type2", "self.valid.eq(level)", "self.valid.eq(1)"),
        Fault("a part frame is never dropped", "type2", "with m.If(receiver.idle):", "with m.If(0):"),
        Fault("a spike starts a byte", "type2",
              "Mux(level, _ReceiverState.IDLE, _ReceiverState.DATA)", "_ReceiverState.DATA"),
        Fault("bits are sampled a quarter of the way in", "type2",
              "_bit_cycles // 2 - 2", "_bit_cycles // 4 - 2"),
        Fault("bits are sent a clock short", "type2",
              "init=self._bit_cycles - 2", "init=self._bit_cycles - 3"),
    ],
    "core/top.py": [
        Fault("the bus does not wait for a starting update", "type2",
              "waiting & ~event & ~seq", "waiting & ~seq"),
        Fault("read-only registers take writes", "type2", ' & registered(m, in_memory, "in_memory")', ""),
        Fault("unbuilt control bits are kept", "type2", " & int(self._config.control_bits)", ""),
        Fault("apply stays set", "type2", "m.d.sync += apply.eq(0)", "m.d.sync += apply.eq(apply)"),
        Fault("a reset keeps the filter's states", "type2", "freerun | ~started", "freerun"),
        Fault("the selector always reverts", "synce", "_bit(control, Control.REVERTIVE) & (", "("),
        Fault("a rejected reference's pull is kept", "synce", "~following | switch & rejected", "~following"),
        Fault("bypass takes the first reference", "synce", "switch.second.eq(second)", "switch.second.eq(0)"),
    ],
    "core/bypass.py": [
        Fault("bypass is inverted", "type2", "(self.references & gates", "(~self.references & gates"),
        Fault("bypass cuts the NCO's pulse short", "type2", "with m.If(~self.nco):", "with m.If(1):"),
    ],
    "platforms/ice40.py": [
        Fault("the DSP block's mantissa is signed", "type2",
              '"A_REG", "B_REG",', '"A_REG", "B_REG", "B_SIGNED",'),
    ],
}
# fmt: on


def planted(file: str, fault: Fault) -> str:
    """The text of a file of `rtl/` with the fault in it."""
    text = (ROOT / "rtl" / file).read_text(encoding="utf-8")
    if (count := text.count(fault.right)) != 1:
        sys.exit(f"rtl/{file} has {count} places for the fault {fault.name!r}, not one. Bring it up to date.")
    return text.replace(fault.right, fault.wrong)


def verify_with(folder: Path, design: str, engine: str) -> dict[str, Any]:
    """Import the project afresh, with any `rtl` in the folder in place of the real one, and verify."""
    for name in [name for name in sys.modules if name.partition(".")[0] in ("hil", "rtl", "instruments")]:
        del sys.modules[name]
    sys.path.insert(0, str(folder))
    try:
        from hil.bench.equivalence import verify
        from hil.fixed import make_design

        result = verify(make_design(tomllib.loads(DESIGNS[design])), engine=engine)
    except Exception as error:
        return {"crash": repr(error)[:100]}
    return asdict(result) | {"summary": result.summary}


def run_verify(folder: Path, design: str, engine: str) -> tuple[dict[str, Any], float]:
    """The result and its CPU seconds. A forked process need not import the libraries again."""
    before_s = sum(os.times()[2:4])
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        result = pool.submit(verify_with, folder, design, engine).result()
    return result, sum(os.times()[2:4]) - before_s


def control(design: str) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        result, cpu_s = run_verify(Path(folder), design, ENGINES[0])
    if result.get("mismatches") != 0:
        sys.exit(f"{design} does not pass with no fault: {result.get('crash') or result['summary']}")
    figure = f"{result['updates']} updates, {result['cycles']:,} clocks, {cpu_s:.1f} s of CPU"
    met = result["updates"] >= LEAST_UPDATES and cpu_s < MOST_CPU_S
    return check(f"no fault: {design}", figure, f"{LEAST_UPDATES} in {MOST_CPU_S} s", met)


def catcher(file: str, fault: Fault, engines: list[str]) -> str | None:
    """The first engine that finds a mismatch."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        shutil.copytree(ROOT / "rtl", folder / "rtl")
        (folder / "rtl" / file).write_text(planted(file, fault), encoding="utf-8")
        for engine in engines:
            result, cpu_s = run_verify(folder, fault.design, engine)
            first = result.get("first_mismatch")
            found = (
                f"{first['word']} in cycle {first['cycle']} of the {first['run']} run" if first else "MISSED"
            )
            print(f"{fault.name:52}{engine:10}{result.get('crash', found):56}{cpu_s:5.1f} s", flush=True)
            if first or "crash" in result:
                return engine if first else None
    return None


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", default=[""], metavar="WORD", help="in a fault's name or file")
    parser.add_argument("--no-controls", action="store_true", help="skip the runs with no fault")
    parser.add_argument("--engines", nargs="+", default=ENGINES, choices=ENGINES, help="to try, in order")
    options = parser.parse_args()
    faults = [(file, fault) for file, group in FAULTS.items() for fault in group]
    faults = [
        (file, fault) for file, fault in faults if any(word in file + fault.name for word in options.only)
    ]
    for file, fault in faults:
        planted(file, fault)
    # The libraries are loaded here, once, by using them.
    verify(preset("first-order"), cycles=0)
    met = [control(design) for design in DESIGNS if not options.no_controls]
    engines = [catcher(file, fault, options.engines) for file, fault in faults]
    default, together, count = engines.count(ENGINES[0]), len(engines) - engines.count(None), len(engines)
    met.append(
        check("caught by the default run", f"{default} of {count}", "90 %", default >= LEAST_SHARE * count)
    )
    met.append(check("caught by some engine", f"{together} of {count}", "all", together == count))
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
