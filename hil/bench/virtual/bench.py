"""Starts the emulators that stand in for a bench's instruments, and the simulated board behind them."""

import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Self, TypeVar

import numpy as np

from hil.bench.benchfile import SIMULATED_BOARDS, Bench, make_bench
from hil.bench.dut import dut_on
from hil.bench.errors import BenchError, require_range
from hil.bench.rates import usual_rate
from hil.bench.session import open_session
from hil.bench.startup import start_up
from hil.bench.virtual.wiring import SimulatedCore, Wiring
from hil.common.units import PS_PER_S
from hil.fixed import Design, Model, Source, make_design, preset_text
from instruments import Counter, Generator, emulators
from instruments.emulators import BoardEmulator, Clock, Emulator, Pace, Transport, serve

E = TypeVar("E")

_USUAL_OFFSET_PPM = (2.0, 5.0)
_STAND_IN_SYSTEM_HZ = 1e9  # so that its steps in time are about as small as an analogue PLL's jitter
_EDGES_PER_POLL = 500_000  # the model computes this many reference edges well within a driver's timeout


class VirtualBench:
    """Emulated instruments on loopback, wired to a simulated board. Use it in a `with` block.

    Parameters
    ----------
    design
        What the board runs. Its `[noise]` tables describe the oscillator and the reference.
    bench
        A virtual bench that names the models to emulate; by default, a 53230A and a 33500B.
    seed
        Fixes the noise, the oscillator's offset and the generator's jumps in phase.
    pace
        How the bench's time passes; by default, only as readings are asked for.

    Attributes
    ----------
    bench
        The same bench with the emulators' addresses, to give to `measure` or to your own script.
    counter, generator, board
        The emulators, into which faults can be injected.
    clock
        The time that they share.

    Raises
    ------
    BenchError
        If the bench is real, a model has no emulator, or the gateware is asked to run a steered design.
    DesignError
        If the design cannot be built as a core.
    """

    def __init__(
        self, design: Design, *, bench: Bench | None = None, seed: int = 0, pace: Pace = Pace.ON_DEMAND
    ) -> None:
        bench = bench or make_bench()
        if not (bench.virtual and bench.generator and bench.board):
            raise BenchError(f'{bench.name} has real addresses. To emulate it, write resource = "virtual".')
        require_range("The seed", seed, 0, 1e15)
        seeds = np.random.SeedSequence(seed).generate_state(5).tolist()
        design = _with_clocks(design, bench)
        hardware = design.hardware
        wander = Source.of(design, "reference").wander(tau0_s=float(1 / hardware.reference_hz), seed=seeds[1])
        core = _core(design, _offset_ppm(design, seeds[2]), seeds[3], model=bench.board.model)
        self.clock = Clock(pace)
        self.clock.stride_ps = int(_EDGES_PER_POLL * PS_PER_S / hardware.reference_hz)
        generator = _emulator(emulators.GENERATOR_EMULATORS, bench.generator.model, bench.generator.driver)
        counter = _emulator(emulators.COUNTER_EMULATORS, bench.counter.model, bench.counter_class)
        self.generator = generator(self.clock, seed=seeds[0])
        self._wiring = Wiring(self.clock, self.generator, core, hardware, wander)
        self.counter = counter(self.clock, self._wiring, seed=seeds[4])
        self.board = BoardEmulator(self.clock, self._wiring)
        with ExitStack() as servers:

            def address(emulator: Emulator) -> str:
                return servers.enter_context(serve(emulator, transport=Transport.SOCKET)).resource

            self.bench = bench.at(
                counter=address(self.counter),
                generator=address(self.generator),
                board=None if bench.external else address(self.board),
            )
            self._servers = servers.pop_all()

    @property
    def unplugged(self) -> set[str]:
        """Add "reference", "start" or "stop" to pull that cable, and remove it to plug it in again."""
        return self._wiring.unplugged

    def keep_up(self) -> None:
        """Run the board up to the host's time. Call it often, or the next reply must wait for all of that."""
        with self.clock.lock:
            self.clock.sync()
            self._wiring.catch_up()

    def close(self) -> None:
        """Stop serving. The addresses are dead afterwards."""
        self._servers.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


@contextmanager
def reachable(bench: Bench, device: Design, *, seed: int) -> Iterator[Bench]:
    """The bench with addresses: as it is, or served by emulators whose board runs `device`."""
    if not bench.virtual:
        yield bench
        return
    with VirtualBench(device, bench=bench, seed=seed) as virtual:
        yield replace(virtual.bench, temporary=True)


@contextmanager
def emulate(
    design: Design, *, bench: Bench | None = None, seed: int = 0, real_time: bool = False
) -> Iterator[VirtualBench]:
    """Serve the virtual bench for other programs, with its signals on and its loop locked.

    Parameters
    ----------
    design
        What the board runs.
    bench
        A virtual bench that names the models to emulate; by default, a 53230A and a 33500B.
    seed
        Fixes the noise.
    real_time
        Whether readings wait for the host's clock. Otherwise they come as soon as they are asked for.

    Yields
    ------
    VirtualBench
        The running bench. Its `bench` has the addresses and the start signal's rate.

    Raises
    ------
    BenchError
        If the bench cannot be emulated, its counter cannot follow the design, or the loop does not lock.
    DesignError
        If the design cannot be built as a core.
    """
    with VirtualBench(design, bench=bench, seed=seed) as virtual:
        dut = dut_on(virtual.bench, design)
        with open_session(virtual.bench, dut) as session:
            start_up(session, usual_rate(dut, virtual.bench))
        counter = virtual.bench.counter.model_copy(update={"rate_hz": float(session.timer.rate_hz)})
        virtual.bench = replace(virtual.bench, counter=counter)
        with virtual.clock.lock:
            virtual.clock.sync()
            virtual.clock.pace = Pace.REAL_TIME if real_time else Pace.EAGER
        yield virtual


def stand_in(bench: Bench) -> Design:
    """What a virtual board runs when no design is named: the type2 preset, slowed if the counter needs it."""
    design = make_design(tomllib.loads(preset_text("type2")), name="the type2 preset")
    if bench.counter_class.capabilities.max_stop_hz >= design.hardware.reference_hz:
        return design
    return design.changed(clock={"reference_hz": 10, "output_hz": 10}, loop={"bandwidth_hz": 0.1})


def _with_clocks(design: Design, bench: Bench) -> Design:
    """A design that is only a loop stands in for an external PLL as a core with a very fast system clock."""
    if design.has_hardware or not (bench.external and bench.board and bench.board.reference_hz):
        return design
    clock = {"reference_hz": str(bench.board.reference_hz), "system_hz": _STAND_IN_SYSTEM_HZ}
    return design.changed(clock=clock | {"output_hz": str(bench.board.output_hz or bench.board.reference_hz)})


def _emulator(known: Mapping[str, E], model: str, driver: type[Counter | Generator]) -> E:
    """The emulator of this model, or else the first that a driver of the user's own would accept."""
    if model in known:
        return known[model]
    for key, emulator in known.items():
        names = (key, getattr(emulator, "model", key))
        if any(re.fullmatch(driver.models, name, re.IGNORECASE) for name in names):
            return emulator
    kind = "counter" if issubclass(driver, Counter) else "generator"
    raise BenchError(f"There is no emulator for the {kind} {model}. Give its real address.")


def _offset_ppm(design: Design, seed: int) -> float:
    """The design's own assumption, or else a few ppm: no real oscillator is exactly on frequency."""
    stated = design.settings.noise.oscillator
    if "offset_ppm" in stated.model_fields_set:
        return stated.offset_ppm
    room_ppm = 1e6 * design.hardware.frequency_limit
    if monitor := design.config.inputs.monitor:
        room_ppm = min(room_ppm, 1e6 * monitor.accept_cycles / monitor.gate_cycles)
    random = np.random.default_rng(seed)
    scale = min(1.0, room_ppm / 3 / _USUAL_OFFSET_PPM[1])
    return float(scale * random.uniform(*_USUAL_OFFSET_PPM) * random.choice([-1, 1]))


def _core(design: Design, offset_ppm: float, seed: int, *, model: str) -> SimulatedCore:
    if model not in SIMULATED_BOARDS:
        # Compiling the model takes longer than a driver waits for a reply, so it is done before serving.
        Model(design.hardware).run([], 1).output_edges_ps([0])
        wander = Source.of(design, "oscillator").wander(tau0_s=design.realised.period_s, seed=seed)
        return Model(design.hardware, offset_ppm=offset_ppm, wander=wander)
    if design.config.oscillator.steering:
        raise BenchError(
            f"{design.name} steers its own clock, which a logic simulator cannot follow. "
            'Use [board] model = "pllbench".'
        )
    from hil.bench.equivalence.compiled import BitstreamCore, CompiledCore

    return (BitstreamCore if model == "bitstream" else CompiledCore)(design.hardware, offset_ppm=offset_ppm)
