"""The simulators. Each takes the changes of a harness's input word and returns those of its output word."""

import ctypes
import hashlib
import os
import subprocess
import tempfile
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import platformdirs
from amaranth import Module, Signal
from amaranth.back import rtlil
from amaranth.sim import Simulator

from rtl.core.config import CoreConfig
from rtl.errors import GatewareError
from rtl.platforms.ice40 import Ice40Cells
from rtl.simulation.bitstream import IN_RESET, Bitstream
from rtl.simulation.harness import OUTPUTS, Harness
from rtl.simulation.native import NativeHarness
from rtl.simulation.recording import Recording
from rtl.simulation.waves import Wave
from rtl.tools import cxxrtl_headers, find_compiler, run_tool


@dataclass(frozen=True)
class EngineKind:
    probes: bool
    """Whether it shows the inside of the core. Otherwise it has only the pins, with the UART."""
    compiled: bool = True
    """Whether it goes through Yosys and a C++ compiler."""
    on_board: bool = False
    """Whether it runs what a board would, with the board's clock and the reset that follows loading."""


ENGINES = {
    "amaranth": EngineKind(probes=True, compiled=False),
    "cxxrtl": EngineKind(probes=True),
    "netlist": EngineKind(probes=False),
    "bitstream": EngineKind(probes=False, on_board=True),
}
_KEPT_LIBRARIES = 64
_COMPILER_FLAGS = ("-std=c++14", "-DNDEBUG", "-shared", "-fPIC", "-fvisibility=hidden")
# Yosys's own models of the iCE40's cells take the place of the blanks that stand for them.
_WITH_CELL_MODELS = (
    "read_verilog -defer -DNO_ICE40_DEFAULT_ASSIGNMENTS +/ice40/cells_sim.v; hierarchy -top top; "
    "setattr -mod -unset whitebox =*; proc; flatten; opt_clean -purge; splitnets -driver; opt -nosdff -nodffe"
)
_SCRIPTS = {
    "cxxrtl": "read_rtlil top.il; proc; flatten; opt -nosdff -nodffe; opt_clean -purge",
    "netlist": "read_rtlil top.il; synth_ice40 -top top; delete =A:blackbox =A:whitebox; "
    + _WITH_CELL_MODELS,
    "bitstream": f"read_verilog top.v; {_WITH_CELL_MODELS}",
}
_LONGEST_RESET_CYCLES = 1 << 20


class Engine(Protocol):
    replaced: tuple[str, ...]
    """What is not simulated as it would be on the chip, in words."""

    def run(self, inputs: Wave, until_cycle: int) -> Wave:
        """Simulate on, up to but not including `until_cycle`."""


class AmaranthEngine:
    """Amaranth's own simulator, which can write a waveform of every signal."""

    replaced: tuple[str, ...] = ()

    def __init__(self, config: CoreConfig, *, uart: bool = False) -> None:
        top = Module()
        top.submodules.harness = harness = Harness(config, uart=uart)
        cycle = Signal(range(1 << 40))
        top.d.sync += cycle.eq(cycle + 1)
        period_s = 2e-12 * round(10**12 / config.system_hz / 2)  # so that waits and clock edges add up alike
        self._cycle = self._until_cycle = self._last = 0
        self._inputs: deque[tuple[int, int]] = deque()
        self._outputs: dict[int, int] = {}

        async def drive(context: Any) -> None:
            self._outputs[0] = context.get(harness.o)
            while True:
                now = context.get(cycle)
                while self._inputs and self._inputs[0][0] <= now:
                    context.set(harness.i, self._inputs.popleft()[1])
                due = min(self._inputs[0][0], self._until_cycle) if self._inputs else self._until_cycle
                await context.delay(max(due - now - 1, 0) * period_s)
                await context.tick()
                if (reached := context.get(cycle)) == self._until_cycle:
                    self._cycle = reached
                    await context.delay(1e-15)  # lets `run` return, and queue the next cycle's inputs

        async def watch(context: Any) -> None:
            async for value, now in context.changed(harness.o).sample(cycle):
                self._outputs[now] = value  # The last in a cycle is the settled one.

        self.simulator = Simulator(top)
        self.simulator.add_clock(period_s)
        self.simulator.add_testbench(drive, background=True)
        self.simulator.add_process(watch)

    def run(self, inputs: Wave, until_cycle: int) -> Wave:
        self._inputs.extend(zip(inputs.cycles.tolist(), inputs.values.tolist(), strict=True))
        self._until_cycle = until_cycle
        while self._cycle < until_cycle:
            self.simulator.advance()
        changes = []
        for cycle in [cycle for cycle in self._outputs if cycle < until_cycle]:
            if (value := self._outputs.pop(cycle)) != self._last:
                changes.append((cycle, value))
                self._last = value
        return Wave(*np.array(changes, dtype=np.int64).reshape(-1, 2).T)


class NativeEngine:
    """The same design as `AmaranthEngine` runs, as machine code. It is far faster, but writes no waveform."""

    replaced: tuple[str, ...] = ()

    def __init__(self, config: CoreConfig, *, uart: bool = False) -> None:
        self._harness = NativeHarness(Harness(config, uart=uart))
        self._cycle = self._given = self._seen = 0

    def run(self, inputs: Wave, until_cycle: int) -> Wave:
        changes = []
        for due, given in zip(
            [*inputs.cycles.tolist(), until_cycle], [*inputs.values.tolist(), None], strict=True
        ):
            while self._cycle < due:
                cycles, seen = self._harness.advance(self._given, due - self._cycle)
                self._cycle += cycles
                if seen != self._seen:
                    changes.append((self._cycle - 1, seen))
                    self._seen = seen
            self._given = self._given if given is None else given
        return Wave(*np.array(changes, dtype=np.int64).reshape(-1, 2).T)


class CompiledEngine:
    """The design as C++, through Yosys's CXXRTL. Compiled designs are kept in the user's cache folder."""

    replaced: tuple[str, ...] = ()

    def __init__(self, config: CoreConfig, *, engine: str = "cxxrtl", uart: bool = False) -> None:
        probes = ENGINES[engine].probes
        harness = Harness(config, uart=uart or not probes, probes=probes)
        design = rtlil.convert(harness, platform=None if probes else Ice40Cells(), emit_src=False)
        self._open(
            _load(engine, design, lambda folder: (folder / "top.il").write_text(design, encoding="utf-8"))
        )

    def _open(self, library: ctypes.CDLL) -> None:
        self._library = library
        library.run.restype = ctypes.c_int64
        library.run.argtypes = (
            [ctypes.c_void_p] * 3 + [ctypes.c_int64] * 2 + [ctypes.c_void_p, ctypes.c_int64]
        )
        library.create.restype, library.destroy.argtypes = ctypes.c_void_p, [ctypes.c_void_p]
        self._state = library.create()
        self._changes = np.empty((1 << 16, 2), np.int64)

    def __del__(self) -> None:
        if hasattr(self, "_state"):
            self._library.destroy(self._state)

    def run(self, inputs: Wave, until_cycle: int) -> Wave:
        cycles, values = np.ascontiguousarray(inputs.cycles), np.ascontiguousarray(inputs.values)
        parts: list[np.ndarray] = []
        room = len(self._changes)
        while not parts or len(parts[-1]) == room:
            count = self._library.run(
                self._state, cycles.ctypes.data, values.ctypes.data, len(cycles), until_cycle,
                self._changes.ctypes.data, room,
            )  # fmt: skip
            parts.append(self._changes[:count].copy())
        changes = np.concatenate(parts)
        return Wave(changes[:, 0], changes[:, 1])


class BitstreamEngine(CompiledEngine):
    """A packed bitstream, decompiled and then compiled as C++. With no `path`, it is built first.

    Cycle 0 is the first after the board's own reset, through which the inputs are as they are in that cycle.
    """

    def __init__(self, config: CoreConfig, path: Path | None = None) -> None:
        find_compiler()  # A missing one is reported before the build.
        bitstream = Bitstream(config, path)
        self._open(_load("bitstream", bitstream.recipe, bitstream.write_verilog))
        self.replaced = bitstream.replaced
        self._origin: int | None = None

    def run(self, inputs: Wave, until_cycle: int) -> Wave:
        first = self._origin is None
        if self._origin is None:
            self._origin = self._wait_out_reset(inputs.between(0, 1))
        outputs = super().run(Wave(inputs.cycles + self._origin, inputs.values), until_cycle + self._origin)
        cycles, values = outputs.cycles - self._origin, outputs.values
        return (
            Wave(np.append(0, cycles), np.append(self._at_origin, values)) if first else Wave(cycles, values)
        )

    def _wait_out_reset(self, inputs: Wave) -> int:
        for cycle in range(_LONGEST_RESET_CYCLES):
            if len((changes := super().run(inputs, cycle + 1)).cycles):
                self._at_origin = changes.values[0]
                if not changes.field(OUTPUTS, IN_RESET)[0]:
                    return cycle
        raise GatewareError(f"The bitstream is still in reset after {_LONGEST_RESET_CYCLES:,} clocks.")


def _load(engine: str, source: object, write_source: Callable[[Path], object]) -> ctypes.CDLL:
    """The compiled design, from the cache if it holds one of the same `source`."""
    compiler, headers = find_compiler(), cxxrtl_headers()
    driver = resources.files("rtl.simulation").joinpath("driver.cc").read_text(encoding="utf-8")
    script = f"{_SCRIPTS[engine]}; write_cxxrtl -g0 top.cc"
    yosys_version = run_tool("yosys", "-V", folder=Path(tempfile.gettempdir())).splitlines()[-1]
    recipe = (source, driver, script, compiler, yosys_version)
    library = _cache_folder() / f"{hashlib.sha256(repr(recipe).encode()).hexdigest()[:32]}.so"
    if not library.exists():
        with tempfile.TemporaryDirectory(dir=library.parent) as name:
            folder = Path(name)
            write_source(folder)
            (folder / "driver.cc").write_text(driver, encoding="utf-8")
            run_tool("yosys", "-q", "-p", script, folder=folder)
            speed = "-O2" if ENGINES[engine].probes else "-O1"  # a netlist would take minutes at -O2
            command = [compiler, *_COMPILER_FLAGS, speed, f"-I{headers}", "driver.cc", "-o", "top.so"]
            done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
            if done.returncode:
                raise GatewareError(
                    f"{compiler} could not compile the gateware; set CXX to g++ or clang++. "
                    f"It said: {done.stderr[:200]}"
                )
            (folder / "top.so").replace(library)
        oldest_first = sorted(library.parent.glob("*.so"), key=lambda path: path.stat().st_mtime)
        for old in oldest_first[:-_KEPT_LIBRARIES]:
            with suppress(OSError):  # another process may have it open
                old.unlink()
    return ctypes.CDLL(str(library))


def _cache_folder() -> Path:
    with suppress(OSError):
        folder = platformdirs.user_cache_path("pllbench", ensure_exists=True)
        if os.access(folder, os.W_OK):
            return folder
    return Path(tempfile.mkdtemp(prefix="pllbench-"))


def find_engine(name: str) -> EngineKind:
    if name not in ENGINES:
        raise GatewareError(f"There is no engine {name[:40]!r}. Choose from {', '.join(ENGINES)}.")
    return ENGINES[name]


@contextmanager
def open_engine(
    name: str,
    config: CoreConfig,
    *,
    uart: bool = False,
    vcd: Path | None = None,
    bitstream: Path | None = None,
) -> Iterator[Engine]:
    """An engine at power-up. The waveform has every signal with `amaranth`, else the harness's words."""
    kind = find_engine(name)
    if bitstream and not kind.on_board:
        raise GatewareError(f"The {name} engine cannot run a bitstream file. Choose the bitstream engine.")
    with ExitStack() as stack:
        file = stack.enter_context(vcd.open("w", encoding="utf-8")) if vcd else None
        if not kind.compiled and not file:
            yield NativeEngine(config, uart=uart)
            return
        if not kind.compiled:
            simulated = AmaranthEngine(config, uart=uart)
            stack.enter_context(simulated.simulator.write_vcd(file))
            yield simulated
            return
        engine = (
            BitstreamEngine(config, bitstream)
            if kind.on_board
            else CompiledEngine(config, engine=name, uart=uart)
        )
        if file:
            recording = Recording(engine.run, file, system_hz=config.system_hz, replaced=engine.replaced)
            yield stack.enter_context(closing(recording))
        else:
            yield engine
