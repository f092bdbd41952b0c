"""The virtual bench: emulated instruments on loopback, with the model or the gateware as the board."""

import re
import tomllib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Self

import numpy as np

from hil.bench.benchfile import Bench, GeneratorTable, make_bench
from hil.bench.errors import BenchError, require_range, trouble_as_error
from hil.bench.rates import usual_rate
from hil.bench.rig import open_rig
from hil.bench.target import Target
from hil.bench.wiring import Core, Wiring
from hil.common.units import PS_PER_S
from hil.fixed import Design, Model, Source, make_design, preset_text
from instruments.emulators import (
    COUNTER_EMULATORS,
    GENERATOR_EMULATORS,
    BoardEmulator,
    Clock,
    Emulator,
    Pace,
    Transport,
    serve,
)

_USUAL_OFFSET_PPM = (2.0, 5.0)
_EDGES_PER_POLL = 500_000  # of the reference: the model takes a small part of a driver's timeout over them


class VirtualBench:
    """Serves the instruments of a virtual `bench`, wired to a board that runs `design`.

    Use it in a `with` block, and reach it through `self.bench`, which has the addresses. The emulators
    `counter`, `generator` and `board` take injected faults, and `unplugged` pulls cables.
    """

    def __init__(
        self, design: Design, *, bench: Bench | None = None, seed: int = 0, pace: Pace = Pace.ON_DEMAND
    ) -> None:
        bench = bench or make_bench()
        if not (bench.virtual and bench.generator and bench.board):
            raise BenchError(f'{bench.name} has real addresses. To emulate it, write resource = "virtual".')
        require_range("The seed", seed, 0, 1e15)
        seeds = np.random.SeedSequence(seed).generate_state(5).tolist()
        hardware = design.hardware
        wander = Source.of(design, "reference").wander(tau0_s=float(1 / hardware.reference_hz), seed=seeds[1])
        core = _core(
            design, _offset_ppm(design, seeds[2]), seeds[3], gateware=bench.board.model == "gateware"
        )
        self.clock = Clock(pace)
        self.clock.stride_ps = int(_EDGES_PER_POLL * PS_PER_S / hardware.reference_hz)
        self.generator = GENERATOR_EMULATORS[_emulated_generator(bench.generator)](self.clock, seed=seeds[0])
        self._wiring = Wiring(self.clock, self.generator, core, hardware, wander)
        self.counter = COUNTER_EMULATORS[_emulated_model(bench)](self.clock, self._wiring, seed=seeds[4])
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
        """Bring the board up to the host's time, so that an idle hour is not all computed for one reply."""
        with self.clock.lock:
            self.clock.sync()
            self._wiring.catch_up()

    def close(self) -> None:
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
        yield virtual.bench


@contextmanager
def emulate(
    design: Design, *, bench: Bench | None = None, seed: int = 0, real_time: bool = False
) -> Iterator[VirtualBench]:
    """Serve the virtual bench for other programs, with its signals on and its loop locked.

    Readings that are asked for come at once, unless `real_time` makes them wait for the host's clock.
    """
    with VirtualBench(design, bench=bench, seed=seed) as virtual:
        target = Target.on(virtual.bench, design)
        with trouble_as_error(), open_rig(virtual.bench, target) as rig:
            rig.begin(usual_rate(target, virtual.bench))
        counter = virtual.bench.counter.model_copy(update={"rate_hz": float(rig.rate_hz)})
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


def _emulated_model(bench: Bench) -> str:
    if bench.counter.model in COUNTER_EMULATORS:
        return bench.counter.model
    for model in COUNTER_EMULATORS:
        spellings = (model, model.replace("cnt", "cnt-"))
        if any(re.fullmatch(bench.counter_class.models, name, re.IGNORECASE) for name in spellings):
            return model
    raise BenchError(f"There is no emulator for the counter {bench.counter.model}. Give its real address.")


def _emulated_generator(table: GeneratorTable) -> str:
    if table.model in GENERATOR_EMULATORS:
        return table.model
    for model, emulator in GENERATOR_EMULATORS.items():
        if re.fullmatch(table.driver.models, emulator.model, re.IGNORECASE):
            return model
    raise BenchError(f"There is no emulator for the generator {table.model}. Give its real address.")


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


def _core(design: Design, offset_ppm: float, seed: int, *, gateware: bool) -> Core:
    if not gateware:
        # Compiling the model takes longer than a driver waits for a reply, so it is done before serving.
        Model(design.hardware).run([], 1).output_edges_ps([0])
        wander = Source.of(design, "oscillator").wander(tau0_s=design.realised.period_s, seed=seed)
        return Model(design.hardware, offset_ppm=offset_ppm, wander=wander)
    if design.config.oscillator.steering:
        raise BenchError(
            f"{design.name} steers its own clock, which a logic simulator cannot follow. "
            'Use [board] model = "pllbench".'
        )
    from hil.bench.equivalence import CompiledCore

    return CompiledCore(design.hardware, offset_ppm=offset_ppm)
