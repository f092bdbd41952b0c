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

NOT_FOLLOWING = Status.NO_REFERENCE | Status.SECOND_SELECTED
"""Either bit shows that the board is not following the first reference."""
_LIMB_MASK = (1 << LIMB_BITS) - 1


def read_register(link: RegisterLink, name: str) -> int:
    """Join a register's limbs. Only those of a full word's length are signed."""
    register = REGISTERS[name]
    value = sum(link.read(at) << LIMB_BITS * limb for limb, at in enumerate(register.addresses))
    return wrap(value) if register.length == LIMBS else value


class Mode(Enum):
    """Whether the loop follows its references, runs at its nominal frequency, or holds its average one."""

    AUTOMATIC = "automatic"
    FREE_RUN = "free-run"
    HOLDOVER = "holdover"


_FORCING = {
    Mode.AUTOMATIC: Control(0),
    Mode.FREE_RUN: Control.FORCE_FREERUN,
    Mode.HOLDOVER: Control.FORCE_HOLDOVER,
}


class Board:
    """The registers of a board that runs a pllbench core, in engineering units. Use it in a `with` block.

    Opening and closing change no register. Any method raises `InstrumentError` if the board stops answering.

    Parameters
    ----------
    resource
        The VISA address of its serial port, such as `ASRL/dev/ttyUSB1::INSTR`.
    design
        The design that the bitstream was built from. It gives the words their units.
    timeout_s
        How long to wait for each reply.
    check_identity
        Whether to refuse a board that holds another design.

    Raises
    ------
    BenchError
        If the board holds another design, or has a register map that this release does not know.
    InstrumentError
        If the port cannot be opened, or the board does not answer.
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
        """Read which design the board holds.

        Returns
        -------
        int
            The 32-bit hash of the bitstream's configuration, to compare with `design.config.identity`.
        """
        return self._read("identity")

    def revision(self) -> int:
        """Read which version of the gateware the design was built with.

        Returns
        -------
        int
            The revision. It is 0 for a bitstream from pllbench 0.1.0, which had no such register.
        """
        return self._read("revision")

    def status(self) -> Status:
        """Read the status register.

        Returns
        -------
        Status
            The bits as of the last update.
        """
        return Status(self._read("status"))

    def state(self) -> LockState:
        """Read the clock's state.

        Returns
        -------
        LockState
            `unlocked`, `locked`, `locked-ho-acq` (locked, with a holdover frequency ready) or `holdover`.
        """
        return LockState.of(self.status())

    def phase_error_s(self) -> float:
        """Read the phase detector.

        Returns
        -------
        float
            The error at the last update. It is positive when the reference is early.
        """
        return self._read_frozen("phase_error") * self._hardware.scales.phase_s

    def tuning_word(self) -> int:
        """Read what the loop filter last gave the oscillator.

        Returns
        -------
        int
            The phase that the NCO adds in each clock, or the DAC's code in a steered design.
        """
        return self._read_frozen("tuning_word")

    def correction_ppm(self) -> float:
        """Read the tuning word as a frequency.

        Returns
        -------
        float
            How far from nominal it tunes the output. In lock, this cancels the oscillator's own offset.
        """
        return 1e6 * float(self._hardware.correction(self.tuning_word()))

    def control(self) -> Control:
        """Read the control register.

        Returns
        -------
        Control
            The bits as last written.
        """
        return Control(self._read("control"))

    def set_bypass(self, on: bool) -> None:
        """Choose what the output pin carries. The loop runs on either way.

        Parameters
        ----------
        on
            True for the selected reference, and false for the loop's output.
        """
        self._change(Control.BYPASS, Control.BYPASS if on else Control(0))

    def set_mode(self, mode: Mode | str) -> None:
        """Force free-run or holdover, or let the loop follow its references again.

        Parameters
        ----------
        mode
            A `Mode`, or its value: "automatic", "free-run" or "holdover".

        Raises
        ------
        BenchError
            If the mode is unknown, or the design has no `[holdover]` table and the mode needs one.
        """
        if mode not in [*Mode, *(each.value for each in Mode)]:
            raise BenchError(f"The mode must be one of {', '.join(m.value for m in Mode)}, not {mode!r}.")
        self._require(bits := _FORCING[Mode(mode)], "[holdover]")
        self._change(Control.FORCE_FREERUN | Control.FORCE_HOLDOVER, bits)

    def prefer(self, reference: int, *, revertive: bool = True) -> None:
        """Give one of two references the higher priority.

        Parameters
        ----------
        reference
            1 or 2.
        revertive
            Whether to return to it as soon as it is valid. Otherwise the other is kept until that one fails.

        Raises
        ------
        BenchError
            If the design has only one reference, or `reference` is neither 1 nor 2.
        """
        self._require(bits := Control.PREFER_SECOND | Control.REVERTIVE, "[references] with count = 2")
        if reference not in (1, 2):
            raise BenchError(f"There are references 1 and 2, and no {reference}.")
        self._change(bits, Control(Control.PREFER_SECOND * (reference == 2) | Control.REVERTIVE * revertive))

    def phase_offset_s(self) -> float:
        """Read the phase-offset register.

        Returns
        -------
        float
            How much earlier than the reference the loop holds the output.
        """
        return self._read("phase_offset") * self._hardware.scales.phase_s

    def set_phase_offset(self, offset_s: float) -> float:
        """Have the loop hold the output earlier than the reference.

        Parameters
        ----------
        offset_s
            By how much; negative for later. The loop follows a change as it would a step in the reference.

        Returns
        -------
        float
            The offset as rounded to the phase word.

        Raises
        ------
        BenchError
            If the offset is beyond the register's range, which the message gives.
        """
        step_s = self._hardware.scales.phase_s
        if not abs(offset_s) <= (most_s := SLIP_STEP * step_s):
            raise BenchError(f"The phase offset can be up to {most_s:.4g} s either way, not {offset_s:g}.")
        word = round(Fraction(offset_s) / Fraction(step_s))
        self._write("phase_offset", word)
        self._write("apply", 1)
        return word * step_s

    def coefficients(self) -> dict[str, Coefficient]:
        """Read the loop filter's coefficients.

        Returns
        -------
        dict
            Each as last written, by the name of its register.
        """
        words = {name: self._read(name) for name in self._hardware.config.filter.coefficients}
        return {
            name: Coefficient((word & _LIMB_MASK) * (-1 if word >> 31 else 1), word >> LIMB_BITS & MAX_SHIFT)
            for name, word in words.items()
        }

    def set_coefficients(self, coefficients: Mapping[str, Coefficient]) -> None:
        """Replace some of the loop filter's coefficients. They all take effect in the same update.

        Parameters
        ----------
        coefficients
            The new values, by the names that `coefficients` gives.

        Raises
        ------
        BenchError
            If the design has no coefficient of one of these names.
        """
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
        """Put the control bits and the phase offset back as they were, however the `with` block ends.

        Yields
        ------
        Board
            This board.
        """
        control, offset = self._read("control") & ~int(Control.FREEZE), self._read("phase_offset")

        def restore() -> None:
            self._write("control", control)
            if self._read("phase_offset") != offset:
                self._write("phase_offset", offset)
                self._write("apply", 1)

        with undoing(restore):
            yield self

    def close(self) -> None:
        """Release the serial port. The loop runs on."""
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
        """Hold a word still while its four limbs are read, or an update in between would mix two values."""
        self._change(Control.FREEZE, Control.FREEZE)
        with undoing(lambda: self._change(Control.FREEZE, Control(0))):
            return self._read(name)

    def _read(self, name: str) -> int:
        return read_register(self._link, name)

    def _write(self, name: str, value: int) -> None:
        for limb, address in enumerate(REGISTERS[name].addresses):
            self._link.write(address, int(value) >> LIMB_BITS * limb & _LIMB_MASK)
