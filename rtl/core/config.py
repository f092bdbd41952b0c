"""The core's frozen integer configuration: the one source of every width and constant.

The gateware and the model are both built from it. Every word is 64 bits of two's complement.

- A *phase* word counts output cycles, with `Oscillator.cycle_bits` whole bits, and wraps.
- A *frequency* word counts steps of the tuning word or DAC, with `Filter.guard_bits` fraction bits.

The phase error is the reference's phase minus the oscillator's: positive when the reference is early.
"""

import hashlib
import json
from dataclasses import asdict, dataclass
from enum import StrEnum
from fractions import Fraction

from rtl.host.registers import MAP_VERSION, REVISION, Control, Status
from rtl.words import WORD_BITS, Coefficient, wrap

SAMPLE_CYCLES = 8
"""From the clock edge that first sees the reference high to the sampling of the phase."""
OUTPUT_CYCLES = 4
"""From the accumulator's wrap to the edge on the output pin."""

# Past this error the detector lets whole cycles slip, so that the word keeps its sign.
SLIP_LIMIT, SLIP_STEP = 1 << 62, 1 << 61
# sin(x π/2) / (x π/2) = 1 + x² (a + b x²) within 2e-4 on [0, 1], and exact at both ends; scaled by 2**15.
SINE_A, SINE_B, SINE_BITS = -13423, 1516, 15
LOCK_PENALTY = 3
"""What a sample outside the threshold costs before lock, so that three in four must be inside."""


@dataclass(frozen=True)
class Stage:
    """One integrator: `state += link * (next state - first state if leaky) + feed * drive`."""

    feed: Coefficient | None
    link: Coefficient | None
    leaky: bool


@dataclass(frozen=True)
class Filter:
    """A chain of integrators, updated last to first: `correction = first state + direct * drive`."""

    direct: Coefficient | None
    stages: tuple[Stage, ...]
    limit: int
    """States and the correction saturate at plus and minus this frequency word."""
    guard_bits: int

    @property
    def frequency_stages(self) -> int:
        """How many leading states equal the correction at rest. Any others hold its rate of change."""
        return min(sum(stage.leaky for stage in self.stages) + 1, len(self.stages))

    @property
    def coefficients(self) -> dict[str, Coefficient]:
        """Those that are built, by register name."""
        named = {"direct": self.direct}
        for index, stage in enumerate(self.stages):
            named |= {f"feed{index}": stage.feed, f"link{index}": stage.link}
        return {name: value for name, value in named.items() if value}


@dataclass(frozen=True)
class Monitor:
    """Times a gate of compare periods against the system clock, to tell whether a reference is valid."""

    gate_periods: int
    gate_cycles: int
    accept_cycles: int
    reject_cycles: int
    most_strays: int
    """Glitches and missing pulses in one gate beyond this many mean another frequency altogether."""


@dataclass(frozen=True)
class Inputs:
    """An edge counts from `early_cycles` before it is due to `late_cycles` after; then one is assumed."""

    period_cycles: int
    early_cycles: int
    late_cycles: int
    divider: int
    count: int = 1
    monitor: Monitor | None = None
    prefer_second: bool = False
    revertive: bool = True


class DetectorKind(StrEnum):
    LINEAR = "linear"
    SINE = "sine"
    BANG_BANG = "bang-bang"


@dataclass(frozen=True)
class Detector:
    kind: DetectorKind
    ratio: Fraction
    """Output cycles in one compare period."""
    bang: int = 0
    """The phase word that the bang-bang detector gives, with the error's sign."""


class Drive(StrEnum):
    SIGMA_DELTA = "sigma-delta"
    SPI = "spi"


@dataclass(frozen=True)
class Steering:
    """An external oscillator makes the system clock, and the output is that clock over `divide`."""

    oscillator_hz: Fraction
    divide: int
    drive: Drive
    dac_bits: int
    inverted: bool = False
    """The oscillator slows as the voltage rises."""
    spi_frame: str = ""
    """The frame's bits, first to last: 0, 1, and a run of d for the code."""


@dataclass(frozen=True)
class Oscillator:
    cycle_bits: int
    phase_bits: int
    centre: int
    """The phase word added in each system clock at the nominal frequency."""
    steering: Steering | None = None

    @property
    def cycle(self) -> int:
        """The phase word of one output cycle."""
        return 1 << (WORD_BITS - self.cycle_bits)

    @property
    def unused_bits(self) -> int:
        """Low bits of a phase word that the accumulator leaves out."""
        return WORD_BITS - self.cycle_bits - self.phase_bits

    @property
    def tuning_centre(self) -> int:
        """The tuning word, or DAC code, with no correction."""
        return 1 << (self.steering.dac_bits - 1) if self.steering else self.centre

    @property
    def tuning_step_bits(self) -> int:
        """One step of the tuning word, or DAC code, is 2 to this power."""
        return 0 if self.steering else self.unused_bits


@dataclass(frozen=True)
class Lock:
    """A bucket that errors within the threshold fill. Full is lock; empty is loss of lock."""

    threshold: int
    release: int
    """The threshold once locked."""
    dwell_updates: int
    mute: bool = False

    @property
    def locked_penalty(self) -> int:
        """Four errors in a row beyond `release` empty a full bucket."""
        return self.dwell_updates // 4 + 1


@dataclass(frozen=True)
class Rejoin:
    """Takes up a reference without a hit, by averaging its phase over `2**average_bits` edges."""

    average_bits: int
    slew: int = 0
    """Phase given back in each update after holdover; 0 keeps the offset for good."""
    jump_beyond: int = 0
    """More phase than this to give back is jumped instead; 0 for never."""


@dataclass(frozen=True)
class Holdover:
    window_bits: int
    """The frequency is averaged over 2 to this power updates."""


@dataclass(frozen=True)
class FastLock:
    """A proportional-integral loop that halves its bandwidth, and doubles its dwell, in each gear."""

    direct: Coefficient
    feed: Coefficient
    dwell_updates: int
    gears: int


@dataclass(frozen=True)
class CoreConfig:
    """Everything that the core is built from. A feature that is None is not built."""

    system_hz: Fraction
    inputs: Inputs
    detector: Detector
    filter: Filter
    oscillator: Oscillator
    lock: Lock
    rejoin: Rejoin | None = None
    holdover: Holdover | None = None
    fast_lock: FastLock | None = None

    @property
    def identity(self) -> int:
        """A 32-bit hash, by which a host knows which design a board holds."""
        text = json.dumps(asdict(self), default=str, sort_keys=True)
        return int.from_bytes(hashlib.sha256(text.encode()).digest()[:4])

    @property
    def control_bits(self) -> Control:
        """The control bits that this configuration builds. The others read as zero."""
        bits = Control.BYPASS | Control.FREEZE | Control.FORCE_FREERUN
        if self.holdover:
            bits |= Control.FORCE_HOLDOVER
        if self.inputs.count == 2:
            bits |= Control.PREFER_SECOND | Control.REVERTIVE
        return bits

    @property
    def power_up_values(self) -> dict[str, int]:
        """The registers that do not start at zero, by name."""
        inputs = self.inputs
        control = Control.PREFER_SECOND * inputs.prefer_second | Control.REVERTIVE * inputs.revertive
        return {
            "identity": self.identity,
            "map_version": MAP_VERSION,
            "revision": REVISION,
            "control": int(control & self.control_bits),
            "status": int(Status.NO_REFERENCE),
            "tuning_word": self.oscillator.tuning_centre,
        } | {name: coefficient.word for name, coefficient in self.filter.coefficients.items()}

    @property
    def phase_step(self) -> tuple[int, int, int]:
        """The reference's advance in one update: a phase word, and a fraction that it leaves over."""
        step = self.detector.ratio * self.oscillator.cycle
        whole, remainder = divmod(step.numerator, step.denominator)
        return wrap(whole), remainder, step.denominator

    @property
    def aligned_phase(self) -> int:
        """The phase sampled when the output's edge coincides with the reference's."""
        # Each pin's edge is half a clock late on average. A divided clock's is not, and aiming between
        # two of its samples leaves no dead zone.
        half_cycles = 2 * (SAMPLE_CYCLES + OUTPUT_CYCLES) + (1 if self.oscillator.steering else 2)
        return wrap(half_cycles * self.oscillator.centre // 2)
