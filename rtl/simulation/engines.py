"""The simulators. Each takes the changes of a harness's input word and returns those of its output word."""

import ctypes
import hashlib
import os
import subprocess
import tempfile
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from importlib import resources
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import platformdirs
from amaranth.back import rtlil
from amaranth.sim import Simulator

from rtl.core.config import CoreConfig
from rtl.errors import GatewareError
from rtl.platforms.ice40 import Ice40Cells
from rtl.simulation.harness import Harness
from rtl.simulation.recording import Recording
from rtl.simulation.waves import Wave
from rtl.tools import cxxrtl_headers, find_compiler, run_tool

ENGINES = ("amaranth", "cxxrtl", "netlist")
_KEPT_LIBRARIES = 64
_COMPILER_FLAGS = ("-std=c++14", "-DNDEBUG", "-shared", "-fPIC", "-fvisibility=hidden")
_SCRIPTS = {
    "cxxrtl": "proc; flatten; opt -nosdff -nodffe; opt_clean -purge",
    # Yosys's own models of the iCE40 cells take the place of the blanks that synthesis leaves.
    "netlist": "synth_ice40 -top top; delete =A:blackbox =A:whitebox; "
    "read_verilog -defer -DNO_ICE40_DEFAULT_ASSIGNMENTS +/ice40/cells_sim.v; hierarchy -top top; "
    "setattr -mod -unset whitebox =*; proc; flatten; opt_clean -purge; splitnets -driver; "
    "opt -nosdff -nodffe",
}


class Engine(Protocol):
    def run(self, inputs: Wave, until_cycle: int) -> Wave:
        """Simulate on, up to but not including `until_cycle`."""


class AmaranthEngine:
    def __init__(self, config: CoreConfig) -> None:
        harness = Harness(config)
        self._cycle = self._until_cycle = 0
        self._inputs: deque[tuple[int, int]] = deque()
        self._outputs: list[tuple[int, int]] = []

        async def bench(context: Any) -> None:
            last, ticks = 0, aiter(context.tick().sample(harness.o))
            while True:
                while self._inputs and self._inputs[0][0] <= self._cycle:
                    context.set(harness.i, self._inputs.popleft()[1])
                *_, value = await anext(ticks)
                if value != last:
                    self._outputs.append((self._cycle, last := value))
                self._cycle += 1
                if self._cycle == self._until_cycle:
                    await context.delay(1e-15)  # lets `run` return, and queue the next cycle's inputs

        self.simulator = Simulator(harness)
        self.simulator.add_clock(float(1 / config.system_hz))
        self.simulator.add_testbench(bench, background=True)

    def run(self, inputs: Wave, until_cycle: int) -> Wave:
        self._inputs.extend(zip(inputs.cycles.tolist(), inputs.values.tolist(), strict=True))
        self._until_cycle = until_cycle
        while self._cycle < until_cycle:
            self.simulator.advance()
        changes, self._outputs = np.array(self._outputs, dtype=np.int64).reshape(-1, 2), []
        return Wave(changes[:, 0], changes[:, 1])


class CompiledEngine:
    """The design as C++, through Yosys's CXXRTL. Compiled designs are kept in the user's cache folder."""

    def __init__(self, config: CoreConfig, *, engine: str = "cxxrtl") -> None:
        self._library = library = _load(config, engine)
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


def _load(config: CoreConfig, engine: str) -> ctypes.CDLL:
    compiler, headers = find_compiler(), cxxrtl_headers()
    cells = Ice40Cells() if engine == "netlist" else None
    design = rtlil.convert(Harness(config, pins_only=engine == "netlist"), platform=cells, emit_src=False)
    driver = resources.files("rtl.simulation").joinpath("driver.cc").read_text(encoding="utf-8")
    script = f"read_rtlil top.il; {_SCRIPTS[engine]}; write_cxxrtl -g0 top.cc"
    yosys_version = run_tool("yosys", "-V", folder=Path(tempfile.gettempdir())).splitlines()[-1]
    recipe = (design, driver, script, compiler, yosys_version)
    library = _cache_folder() / f"{hashlib.sha256(repr(recipe).encode()).hexdigest()[:32]}.so"
    if not library.exists():
        with tempfile.TemporaryDirectory(dir=library.parent) as name:
            folder = Path(name)
            (folder / "top.il").write_text(design, encoding="utf-8")
            (folder / "driver.cc").write_text(driver, encoding="utf-8")
            run_tool("yosys", "-q", "-p", script, folder=folder)
            speed = "-O1" if engine == "netlist" else "-O2"  # a netlist would take minutes at -O2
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


@contextmanager
def open_engine(name: str, config: CoreConfig, *, vcd: Path | None = None) -> Iterator[Engine]:
    """An engine at power-up. The waveform has every signal with `amaranth`, else the harness's words."""
    if name not in ENGINES:
        raise GatewareError(f"There is no engine {name[:40]!r}. Choose from {', '.join(ENGINES)}.")
    with ExitStack() as stack:
        file = stack.enter_context(vcd.open("w", encoding="utf-8")) if vcd else None
        if name == "amaranth":
            engine = AmaranthEngine(config)
            if file:
                stack.enter_context(engine.simulator.write_vcd(file))
            yield engine
        elif file:
            recording = Recording(CompiledEngine(config, engine=name).run, file, system_hz=config.system_hz)
            yield stack.enter_context(closing(recording))
        else:
            yield CompiledEngine(config, engine=name)
