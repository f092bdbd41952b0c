"""What a design file may say. docs/design-file.md describes each key."""

import inspect
import re
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from hil.common.tables import Hertz, Positive, Table, known_version
from hil.theory import Loop
from rtl.core.config import DetectorKind
from rtl.host.registers import MAX_ORDER
from rtl.words import MANTISSA_BITS

DESIGN_FORMAT_VERSION = 1
MOST_CYCLE_BITS = 32
Seconds = Annotated[float, Field(ge=1e-12, le=1e7)]
Ppm = Annotated[float, Field(ge=1e-6, le=250_000)]


class ClockTable(Table):
    system_hz: Hertz
    reference_hz: Hertz
    output_hz: Hertz | None = None
    divider: Annotated[int, Field(ge=1, le=1 << 30)] | None = None


class LoopTable(Table):
    kind: Literal["type2", "first-order", "lag", "lag-lead", "type2-pole", "type3", "all-pole"]
    bandwidth_hz: Positive | None = None
    peaking_db: float | None = None
    natural_hz: Positive | None = None
    damping: Positive | None = None
    gain_per_s: Positive | None = None
    t1_s: Positive | None = None
    t2_s: float | None = None
    pole_hz: Positive | None = None
    crossover_hz: Positive | None = None
    phase_margin_deg: float | None = None
    family: str | None = None
    order: Annotated[int, Field(ge=1, le=MAX_ORDER)] | None = None
    cutoff_hz: Positive | None = None
    denominator: Annotated[list[float], Field(max_length=MAX_ORDER + 1)] | None = None

    detector: Annotated[DetectorKind, Field(strict=False)] = DetectorKind.LINEAR
    bang_bang_step_s: Seconds | None = None
    frequency_limit_ppm: Ppm | None = None
    compensate: bool = True

    @property
    def shape(self) -> dict[str, Any]:
        """The keys that say what the continuous loop is."""
        return self.model_dump(
            exclude_none=True,
            exclude={"kind", "detector", "bang_bang_step_s", "frequency_limit_ppm", "compensate"},
        )

    def continuous(self) -> Loop:
        return self._constructor(**self.shape)

    @property
    def _constructor(self) -> Any:
        return getattr(Loop, self.kind.replace("-", "_"))

    @model_validator(mode="after")
    def _keys_suit_the_kind(self) -> Self:
        keys = inspect.signature(self._constructor).parameters
        if extra := [key for key in self.shape if key not in keys]:
            usable = ", ".join(key for key in keys if key in type(self).model_fields)
            raise ValueError(f"of kind {self.kind} does not take {extra[0]}. Its keys are {usable}")
        if missing := [key for key, p in keys.items() if p.default is p.empty and key not in self.shape]:
            raise ValueError(f"of kind {self.kind} needs {' and '.join(missing)}")
        if self.bang_bang_step_s and self.detector != DetectorKind.BANG_BANG:
            raise ValueError('takes bang_bang_step_s only with detector = "bang-bang"')
        return self


class WordsTable(Table):
    phase_bits: Annotated[int, Field(ge=12, le=61)] | None = None
    cycle_bits: Annotated[int, Field(ge=3, le=MOST_CYCLE_BITS)] | None = None
    guard_bits: Annotated[int, Field(ge=0, le=60)] | None = None
    mantissa_bits: Annotated[int, Field(ge=2, le=MANTISSA_BITS)] = MANTISSA_BITS


class LockTable(Table):
    threshold_s: Seconds | None = None
    release_s: Seconds | None = None
    dwell_s: Seconds | None = None
    mute: bool = False


class ReferencesTable(Table):
    count: Annotated[int, Field(ge=1, le=2)] = 2
    preferred: Annotated[int, Field(ge=1, le=2)] = 1
    revertive: bool = True
    tolerance_ppm: Ppm | None = None
    validation_s: Seconds | None = None
    window_s: Seconds | None = None

    @model_validator(mode="after")
    def _preferred_exists(self) -> Self:
        if self.preferred > self.count:
            raise ValueError("prefers the second of one reference. Set count = 2 or preferred = 1")
        return self


class HoldoverTable(Table):
    window_s: Seconds | None = None
    recovery: Literal["slew", "build-out"] | None = None
    jump_beyond_s: Seconds | None = None
    phase_slope_limit_ppm: Ppm | None = None


class FastLockTable(Table):
    start_hz: Positive | None = None


class SteeringTable(Table):
    drive: Literal["sigma-delta", "spi"]
    oscillator_hz: Hertz
    slope_ppm_per_v: Annotated[float, Field(ge=-1e4, le=1e4)]
    span_v: Annotated[float, Field(ge=1e-3, le=100)]
    dac_bits: Annotated[int, Field(ge=6, le=24)] = 16
    spi_frame: str | None = None

    @model_validator(mode="after")
    def _can_steer(self) -> Self:
        if abs(self.slope_ppm_per_v) < 1e-6:
            raise ValueError(
                "needs a slope_ppm_per_v of at least 1e-6 either way. See the oscillator's data sheet"
            )
        frame = self.spi_frame
        if frame is not None and self.drive != "spi":
            raise ValueError('takes spi_frame only with drive = "spi"')
        if frame is not None and not (
            re.fullmatch(f"[01]*d{{{self.dac_bits}}}[01]*", frame) and len(frame) <= 32
        ):
            raise ValueError(f"spi_frame must be at most 32 bits: 0s and 1s around {self.dac_bits} letters d")
        return self


class SourceTable(Table):
    """How far a real reference or oscillator is from a perfect one."""

    offset_ppm: Annotated[float, Field(ge=-1e5, le=1e5)] = 0.0
    drift_ppm_per_day: Annotated[float, Field(ge=-1e6, le=1e6)] = 0.0
    jitter_s: Annotated[float, Field(gt=0, le=1)] | None = None
    adev_1s: Annotated[float, Field(gt=0, le=1e-3)] | None = None
    adev_floor: Annotated[float, Field(gt=0, le=1e-3)] | None = None
    adev_walk_1s: Annotated[float, Field(gt=0, le=1e-3)] | None = None
    capture: str | None = None
    capture_tau0_s: Positive | None = None
    capture_unit: str | None = None
    capture_nominal_hz: Positive | None = None


class NoiseTable(Table):
    reference: SourceTable = Field(default_factory=SourceTable)
    oscillator: SourceTable = Field(default_factory=SourceTable)


class Settings(Table):
    """A design file's tables, checked."""

    format_version: Annotated[int, known_version(DESIGN_FORMAT_VERSION)] = DESIGN_FORMAT_VERSION
    clock: ClockTable | None = None
    loop: LoopTable
    words: WordsTable = Field(default_factory=WordsTable)
    lock: LockTable = Field(default_factory=LockTable)
    references: ReferencesTable | None = None
    holdover: HoldoverTable | None = None
    fast_lock: FastLockTable | None = None
    steering: SteeringTable | None = None
    noise: NoiseTable = Field(default_factory=NoiseTable)
