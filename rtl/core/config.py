"""The core's frozen integer configuration: the one source of every width and constant.

The gateware and the model are both built from it. Every word is 64 bits of two's complement.

- A *phase* word counts output cycles, with `Nco.cycle_bits` whole bits, and wraps.
- A *frequency* word counts steps of the tuning word or DAC, with `Filter.guard_bits` fraction bits.

The phase error is the reference's phase minus the NCO's: positive when the reference is early.
"""

import hashlib
import json
from dataclasses import dataclass, fields, is_dataclass
from enum import StrEnum
from fractions import Fraction
from typing import Any

from rtl.errors import GatewareError
from rtl.host.registers import MAP_VERSION, REVISION, Control, Status
from rtl.words import WORD_BITS, Coefficient, wrap

SAMPLE_CYCLES = 8
"""From the clock edge that first sees the reference high to the sampling of the NCO's phase."""
OUTPUT_CYCLES = 4
"""From the wrap of the NCO's phase to the edge on the output pin."""

REFERENCE_PINS = ("ref_in", "ref2_in")

# When the phase error passes the limit, the phase detector gives up a step of whole cycles. Otherwise the
# word would wrap, and the loop would pull the wrong way.
SLIP_LIMIT, SLIP_STEP = 1 << 62, 1 << 61

# sin(x π/2) / (x π/2) = 1 + x² (a + b x²) within 2e-4 on [0, 1], and exact at both ends; scaled by 2**15.
SINE_A, SINE_B, SINE_BITS = -13423, 1516, 15

LOCK_PENALTY = 3
"""What a phase error outside the threshold costs before lock, so that three in four must be inside."""

# The first release hashed these fields even at their defaults. Never add to them: see `CoreConfig.identity`.
_ALWAYS_HASHED = {
    "bang", "count", "fast_lock", "holdover", "inverted", "jump_beyond", "monitor", "mute", "prefer_second",
    "rejoin", "revertive", "slew", "spi_frame", "steering",
}  # fmt: skip


@dataclass(frozen=True)
class Stage:
    """One integrator of the loop filter. In each update::

        state += link * (next state - (first state if leaky else 0)) + feed * detector's output

    Attributes
    ----------
    feed
        The gain from the phase detector, or None if there is no such path.
    link
        The gain from the next stage, or None if there is no such path.
    leaky
        True if the stage makes a pole away from DC, and False if it is a pure integrator.
    """

    feed: Coefficient | None
    link: Coefficient | None
    leaky: bool


@dataclass(frozen=True)
class Filter:
    """The loop filter: a chain of integrators, updated from last to first. Then::

        correction = first state + direct * detector's output

    Attributes
    ----------
    direct
        The proportional gain, or None if there is none.
    stages
        The integrators, with the one that feeds the correction first.
    limit
        The states and the correction saturate at plus and minus this frequency word.
    guard_bits
        The bits of a frequency word below one step of the tuning word or DAC.
    """

    direct: Coefficient | None
    stages: tuple[Stage, ...]
    limit: int
    guard_bits: int

    @property
    def frequency_stages(self) -> int:
        """How many leading states equal the correction at rest. Any others hold its rate of change."""
        return min(sum(stage.leaky for stage in self.stages) + 1, len(self.stages))

    @property
    def coefficients(self) -> dict[str, Coefficient]:
        """The coefficients that are built, by the names of their registers."""
        named = {"direct": self.direct}
        for index, stage in enumerate(self.stages):
            named |= {f"feed{index}": stage.feed, f"link{index}": stage.link}
        return {name: value for name, value in named.items() if value}


@dataclass(frozen=True)
class Monitor:
    """The reference monitor: it counts system clocks over a gate, to tell whether a reference is valid.

    Attributes
    ----------
    gate_periods
        The gate's length in compare periods.
    gate_cycles
        The system clocks in a gate when the reference is on frequency.
    accept_cycles
        An invalid reference becomes valid if the count is within this of `gate_cycles`.
    reject_cycles
        A valid one becomes invalid if the count is further off than this.
    most_strays
        The glitches and missing pulses allowed in one gate. More mean another frequency altogether.
    """

    gate_periods: int
    gate_cycles: int
    accept_cycles: int
    reject_cycles: int
    most_strays: int


@dataclass(frozen=True)
class Inputs:
    """The reference inputs.

    Attributes
    ----------
    period_cycles
        The reference's nominal period, in system clocks.
    early_cycles
        An edge that comes more than this before it is due is a glitch, and is ignored.
    late_cycles
        If no edge has come this long after one was due, the input assumes one, to keep its count.
    divider
        The reference's edges in one update.
    count
        The number of inputs, 1 or 2.
    monitor
        The monitor of each input. Without one, a reference is valid while it has edges.
    prefer_second
        Whether the second input has the higher priority at power-up.
    revertive
        Whether, at power-up, the core returns to the preferred input once that is valid again.
    """

    period_cycles: int
    early_cycles: int
    late_cycles: int
    divider: int
    count: int = 1
    monitor: Monitor | None = None
    prefer_second: bool = False
    revertive: bool = True


class DetectorKind(StrEnum):
    """The phase detectors, by their names in a design file."""

    LINEAR = "linear"
    SINE = "sine"
    BANG_BANG = "bang-bang"


@dataclass(frozen=True)
class PhaseDetector:
    """The phase detector: it subtracts the NCO's phase from the one expected at each compare edge.

    Attributes
    ----------
    kind
        Its characteristic.
    ratio
        The output cycles in one compare period, exactly.
    bang
        The size of a bang-bang detector's output, as a phase word; 0 for the other kinds.
    """

    kind: DetectorKind
    ratio: Fraction
    bang: int = 0

    def __post_init__(self) -> None:
        if self.kind not in list(DetectorKind):
            raise GatewareError(
                f"There is no phase detector {self.kind!r}. Choose from {', '.join(DetectorKind)}."
            )


class Drive(StrEnum):
    """How the code that steers an external oscillator leaves the chip."""

    SIGMA_DELTA = "sigma-delta"
    SPI = "spi"


@dataclass(frozen=True)
class Steering:
    """An external oscillator that makes the system clock, and that the loop steers through a DAC.

    Attributes
    ----------
    oscillator_hz
        Its nominal frequency.
    divide
        The system clocks in one output cycle.
    drive
        The kind of DAC.
    dac_bits
        The width of the DAC's code.
    inverted
        True if the oscillator slows as its control voltage rises.
    spi_frame
        The bits of an SPI frame from first to last: 0, 1, and a run of d for the code.
    """

    oscillator_hz: Fraction
    divide: int
    drive: Drive
    dac_bits: int
    inverted: bool = False
    spi_frame: str = ""


@dataclass(frozen=True)
class Nco:
    """The numerically controlled oscillator: the phase accumulator that makes the output.

    Attributes
    ----------
    cycle_bits
        The accumulator's bits that count whole output cycles.
    phase_bits
        Its bits below one output cycle.
    centre
        The phase word added in each system clock at the nominal frequency.
    steering
        If given, the NCO only divides the system clock, and the loop steers this oscillator instead.
    """

    cycle_bits: int
    phase_bits: int
    centre: int
    steering: Steering | None = None

    @property
    def cycle(self) -> int:
        """The phase word of one output cycle."""
        return 1 << (WORD_BITS - self.cycle_bits)

    @property
    def unused_bits(self) -> int:
        """The low bits of a phase word that the accumulator leaves out."""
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
    """The lock detector: a leaky bucket. Small phase errors fill it, and large ones drain it.

    The loop is locked from when the bucket is full until it is empty.

    Attributes
    ----------
    threshold
        Before lock, an error smaller than this phase word adds one to the bucket.
    release
        The same once locked. It is wider, for hysteresis.
    dwell_updates
        The size of the bucket.
    mute
        Whether the output stays low until the first lock.
    """

    threshold: int
    release: int
    dwell_updates: int
    mute: bool = False

    @property
    def locked_penalty(self) -> int:
        """What an error beyond `release` drains, so that four in a row empty a full bucket."""
        return self.dwell_updates // 4 + 1


@dataclass(frozen=True)
class PhaseBuildOut:
    """Takes up a reference without a hit: its phase offset is measured, and absorbed in the phase detector.

    Attributes
    ----------
    average_bits
        The offset is averaged over 2 to this power updates.
    slew
        After holdover, the absorbed offset is given back by this phase word in each update. 0 keeps it.
    jump_beyond
        An offset larger than this phase word is given back in one jump instead. 0 never jumps.
    """

    average_bits: int
    slew: int = 0
    jump_beyond: int = 0


@dataclass(frozen=True)
class HoldoverAverage:
    """The mean frequency that the core keeps when it has no reference.

    Attributes
    ----------
    window_bits
        The correction is averaged over 2 to this power updates.
    """

    window_bits: int


@dataclass(frozen=True)
class FastLock:
    """A wide proportional-integral loop for pull-in. Each gear is half as wide and lasts twice as long.

    Attributes
    ----------
    direct
        The first gear's proportional gain.
    feed
        The first gear's integral gain.
    dwell_updates
        The updates inside the lock threshold after which the first gear ends.
    gears
        The number of gears before the designed loop takes over.
    """

    direct: Coefficient
    feed: Coefficient
    dwell_updates: int
    gears: int


@dataclass(frozen=True)
class CoreConfig:
    """Everything that the core is built from. `Design.config` gives it. A feature that is None is not built.

    Attributes
    ----------
    system_hz
        The core's clock.
    inputs
        The reference inputs and their monitors.
    detector
        The phase detector.
    filter
        The loop filter.
    oscillator
        The NCO, and any external oscillator that it steers.
    lock
        The lock detector.
    rejoin
        Phase build-out, after a switch of references or after holdover.
    holdover
        The frequency average for holdover.
    fast_lock
        The wide loop for pull-in.
    """

    system_hz: Fraction
    inputs: Inputs
    detector: PhaseDetector
    filter: Filter
    oscillator: Nco
    lock: Lock
    rejoin: PhaseBuildOut | None = None
    holdover: HoldoverAverage | None = None
    fast_lock: FastLock | None = None

    @property
    def identity(self) -> int:
        """A 32-bit hash, by which a host knows which design a board holds.

        A field that a later release adds counts only when it differs from its default, so a board that
        is already loaded keeps matching its design. The `revision` register tells the gateware apart.
        """
        text = json.dumps(_hashed_values(self), default=str, sort_keys=True)
        return int.from_bytes(hashlib.sha256(text.encode()).digest()[:4])

    @property
    def stamp_hz(self) -> Fraction:
        """The rate at which the time stamper (TDC) samples the reference: one over the input resolution."""
        return self.system_hz

    @property
    def edge_hz(self) -> Fraction:
        """The rate of the instants at which the output can change: one over the output resolution."""
        return self.system_hz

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
        """The reference's advance in one update: a phase word, then what is left over as a fraction."""
        step = self.detector.ratio * self.oscillator.cycle
        whole, remainder = divmod(step.numerator, step.denominator)
        return wrap(whole), remainder, step.denominator

    @property
    def aligned_phase(self) -> int:
        """The phase word that is sampled when the output's edge coincides with the reference's."""
        # The reference is seen half a clock late on average, and an NCO's edge leaves half a clock late.
        # A divided clock's edge is not late. Its target then falls between two samples, which avoids a
        # dead zone.
        half_cycles = 2 * (SAMPLE_CYCLES + OUTPUT_CYCLES) + (1 if self.oscillator.steering else 2)
        return wrap(half_cycles * self.oscillator.centre // 2)


def _hashed_values(value: Any) -> Any:
    """A configuration as nested dictionaries, without the fields that the identity leaves out."""
    if not is_dataclass(value):
        return list(map(_hashed_values, value)) if isinstance(value, tuple) else value
    counted = (
        f.name for f in fields(value) if f.name in _ALWAYS_HASHED or getattr(value, f.name) != f.default
    )
    return {name: _hashed_values(getattr(value, name)) for name in counted}
