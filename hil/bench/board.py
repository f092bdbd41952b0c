"""The host's side of the core's registers."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from enum import Enum
from fractions import Fraction
from typing import Self

from hil.bench.errors import BenchError, undoing
from hil.fixed import Design
from instruments import RegisterLink
from rtl.core.config import SLIP_STEP
from rtl.host.registers import MAP_VERSION, REGISTERS, Control, LockState, Status
from rtl.words import LIMB_BITS, LIMBS, MAX_SHIFT, Coefficient, wrap

_LIMB_MASK = (1 << LIMB_BITS) - 1


class Mode(Enum):
    """Whether the loop may follow its references."""

    AUTOMATIC = "automatic"
    FREE_RUN = "free-run"
    HOLDOVER = "holdover"


_FORCING = {
    Mode.AUTOMATIC: Control(0),
    Mode.FREE_RUN: Control.FORCE_FREERUN,
    Mode.HOLDOVER: Control.FORCE_HOLDOVER,
}


class Board:
    """A board that runs `design`, reached at a VISA address. For use in a `with` block.

    The design gives the words their units, so a board that holds another is refused unless
    `check_identity` is false. Opening and closing change no register.
    """

    def __init__(
        self, resource: str, design: Design, *, timeout_s: float = 1.0, check_identity: bool = True
    ) -> None:
        self._design, self._hardware = design, design.hardware
        self._link = RegisterLink(resource, timeout_s=timeout_s)
        try:
            if (version := self._read("map_version")) != MAP_VERSION:
                raise BenchError(
                    f"The board at {resource} has register map {version}, and this release knows "
                    f"{MAP_VERSION}. Build the bitstream again."
                )
            if check_identity and (held := self.identity()) != design.config.identity:
                raise BenchError(
                    f"The board at {resource} holds the design {held:08x}, but {design.name} is "
                    f"{design.config.identity:08x}. Build {design.name} and load its bitstream."
                )
        except BaseException:
            self.close()
            raise

    def identity(self) -> int:
        """The hash of the configuration that the bitstream was built from."""
        return self._read("identity")

    def status(self) -> Status:
        return Status(self._read("status"))

    def state(self) -> LockState:
        return LockState.of(self.status())

    def phase_error_s(self) -> float:
        """At the last update; positive when the reference is early."""
        return self._read_frozen("phase_error") * self._hardware.scales.phase_s

    def tuning_word(self) -> int:
        """The phase word added in each clock, or the DAC code."""
        return self._read_frozen("tuning_word")

    def correction_ppm(self) -> float:
        """The frequency that the tuning word asks for, from nominal."""
        return 1e6 * float(self._hardware.correction(self.tuning_word()))

    def control(self) -> Control:
        return Control(self._read("control"))

    def set_bypass(self, on: bool) -> None:
        """Put the selected reference on the output pin, or the oscillator again. The loop runs on."""
        self._change(Control.BYPASS, Control.BYPASS if on else Control(0))

    def set_mode(self, mode: Mode | str) -> None:
        """Force free-run or holdover, or let the loop follow its references again."""
        if mode not in [*Mode, *(each.value for each in Mode)]:
            raise BenchError(f"The mode must be one of {', '.join(m.value for m in Mode)}, not {mode!r}.")
        self._require(bits := _FORCING[Mode(mode)], "[holdover]")
        self._change(Control.FORCE_FREERUN | Control.FORCE_HOLDOVER, bits)

    def prefer(self, reference: int, *, revertive: bool = True) -> None:
        """Give reference 1 or 2 the higher priority. If `revertive`, it is taken whenever it is valid."""
        self._require(bits := Control.PREFER_SECOND | Control.REVERTIVE, "[references] with count = 2")
        if reference not in (1, 2):
            raise BenchError(f"There are references 1 and 2, and no {reference}.")
        self._change(bits, Control(Control.PREFER_SECOND * (reference == 2) | Control.REVERTIVE * revertive))

    def phase_offset_s(self) -> float:
        return self._read("phase_offset") * self._hardware.scales.phase_s

    def set_phase_offset(self, offset_s: float) -> float:
        """Have the loop move the output earlier by this much. Returns the offset as rounded."""
        step_s = self._hardware.scales.phase_s
        if not abs(offset_s) <= (most_s := SLIP_STEP * step_s):
            raise BenchError(f"The phase offset can be up to {most_s:.4g} s either way, not {offset_s:g}.")
        word = round(Fraction(offset_s) / Fraction(step_s))
        self._write("phase_offset", word)
        self._write("apply", 1)
        return word * step_s

    def coefficients(self) -> dict[str, Coefficient]:
        """The filter's coefficients as last written, by register name."""
        words = {name: self._read(name) for name in self._hardware.config.filter.coefficients}
        return {
            name: Coefficient((word & _LIMB_MASK) * (-1 if word >> 31 else 1), word >> LIMB_BITS & MAX_SHIFT)
            for name, word in words.items()
        }

    def set_coefficients(self, coefficients: Mapping[str, Coefficient]) -> None:
        """Replace some of the filter's coefficients. One update takes them all up together."""
        built = self._hardware.config.filter.coefficients
        if unknown := [name for name in coefficients if name not in built]:
            raise BenchError(
                f"{self._design.name} has no coefficient {unknown[0]!r}. It has {', '.join(built)}."
            )
        for name, coefficient in coefficients.items():
            self._write(name, coefficient.word)
        self._write("apply", 1)

    @contextmanager
    def borrowed(self) -> Iterator[Self]:
        """Put the control bits and the phase offset back as they were, however the block ends."""
        control, offset = self._read("control") & ~int(Control.FREEZE), self._read("phase_offset")

        def restore() -> None:
            self._write("control", control)
            if self._read("phase_offset") != offset:
                self._write("phase_offset", offset)
                self._write("apply", 1)

        with undoing(restore):
            yield self

    def close(self) -> None:
        self._link.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _require(self, bits: Control, table: str) -> None:
        if bits & ~self._hardware.config.control_bits:
            raise BenchError(f"{self._design.name} is built without that. Add {table} to the design.")

    def _change(self, bits: Control, to: Control) -> None:
        self._write("control", self._read("control") & ~int(bits) | to)

    def _read_frozen(self, name: str) -> int:
        """An update between two of a word's four reads would tear it."""
        self._change(Control.FREEZE, Control.FREEZE)
        with undoing(lambda: self._change(Control.FREEZE, Control(0))):
            return self._read(name)

    def _read(self, name: str) -> int:
        register = REGISTERS[name]
        value = sum(self._link.read(at) << LIMB_BITS * limb for limb, at in enumerate(register.addresses))
        return wrap(value) if register.length == LIMBS else value

    def _write(self, name: str, value: int) -> None:
        for limb, address in enumerate(REGISTERS[name].addresses):
            self._link.write(address, int(value) >> LIMB_BITS * limb & _LIMB_MASK)
