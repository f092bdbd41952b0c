"""The register map, defined once for the gateware, the model, the host and the manual.

There are 128 registers of 16 bits. A wider value spans several, low half first.
"""

from collections.abc import Container
from dataclasses import dataclass
from enum import IntFlag, StrEnum

from rtl.words import LIMBS

ADDRESS_BITS = 7
MAP_VERSION = 1
"""Raised only when a register moves or changes its meaning, which would mislead an older host."""
REVISION = 1
"""Which gateware this is. Raised whenever the logic or the program of an unchanged design changes."""
BAUD = 115_200
MAX_ORDER = 10
"""The most stages of a loop filter that the map has coefficient registers for."""


class Control(IntFlag):
    """The bits of the `control` register. The manual's page on the gateware describes each."""

    BYPASS = 1
    FREEZE = 2
    FORCE_FREERUN = 4
    FORCE_HOLDOVER = 8
    PREFER_SECOND = 16
    REVERTIVE = 32


class Status(IntFlag):
    """The bits of the `status` register. The manual's page on the gateware describes each."""

    LOCKED = 1
    HOLDOVER_ACQUIRED = 2
    NO_REFERENCE = 4
    SATURATED = 8
    FAST_LOCK = 16
    SECOND_SELECTED = 32
    FIRST_VALID = 64
    SECOND_VALID = 128


BIT_MEANINGS = {
    "BYPASS": "Put the selected reference on the output pin, while the loop runs on.",
    "FREEZE": "Hold `phase_error` and `tuning_word` still, to be read whole.",
    "FORCE_FREERUN": "Run at the nominal frequency, and forget the holdover average.",
    "FORCE_HOLDOVER": "Ignore the references. Needs `[holdover]`.",
    "PREFER_SECOND": "Give the second reference the higher priority. Needs two references.",
    "REVERTIVE": "Return to the preferred reference once it is valid. Needs two references.",
    "LOCKED": "The loop is locked.",
    "HOLDOVER_ACQUIRED": "A holdover frequency is ready.",
    "NO_REFERENCE": "No reference is being followed: none is valid, or a mode is forced.",
    "SATURATED": "The tuning word is at a limit.",
    "FAST_LOCK": "Fast lock has not yet handed over to the designed loop.",
    "SECOND_SELECTED": "The second reference is selected.",
    "FIRST_VALID": "The first reference is valid.",
    "SECOND_VALID": "The second reference is valid.",
}


class LockState(StrEnum):
    """The state of the loop, under the names that the Linux DPLL subsystem uses."""

    UNLOCKED = "unlocked"
    LOCKED = "locked"
    LOCKED_HO_ACQ = "locked-ho-acq"
    HOLDOVER = "holdover"

    @classmethod
    def of(cls, status: int) -> "LockState":
        """Decode the status register.

        Parameters
        ----------
        status
            Its value.

        Returns
        -------
        LockState
            The state that it stands for.
        """
        acquired = status & Status.HOLDOVER_ACQUIRED
        if status & Status.LOCKED:
            return cls.LOCKED_HO_ACQ if acquired else cls.LOCKED
        return cls.HOLDOVER if acquired and status & Status.NO_REFERENCE else cls.UNLOCKED


@dataclass(frozen=True)
class Register:
    """One entry of the register map.

    Attributes
    ----------
    address
        Its first address.
    length
        How many 16-bit registers it spans. A value that spans four is signed.
    writable
        Whether the host can change it.
    meaning
        What it holds, for the manual and for the Verilog's header.
    """

    address: int
    length: int
    writable: bool
    meaning: str

    @property
    def addresses(self) -> range:
        """All its addresses, that of the lowest 16 bits first."""
        return range(self.address, self.address + self.length)


COEFFICIENT_NAMES = ("direct", *(f"{role}{index}" for index in range(MAX_ORDER) for role in ("feed", "link")))

REGISTERS: dict[str, Register] = {
    "identity": Register(0, 2, False, "A hash of the configuration."),
    "map_version": Register(2, 1, False, f"The version of this map: {MAP_VERSION}."),
    "revision": Register(3, 1, False, "The gateware's revision. Boards from pllbench 0.1.0 read 0."),
    "control": Register(4, 1, True, "The control bits."),
    "status": Register(5, 1, False, "The status bits, as of the last update."),
    "apply": Register(
        6, 1, True, "Write anything: the next update takes up the offset and all coefficients."
    ),
    "phase_offset": Register(8, 4, True, "A phase word. The loop moves the output earlier by this much."),
    "phase_error": Register(12, 4, False, "A phase word, positive when the reference is early."),
    "tuning_word": Register(16, 4, False, "The phase word added in each clock, or the DAC code."),
} | {
    name: Register(
        32 + LIMBS * index, 2, True, "Mantissa; then the shift in bits 0-5 and the sign in bit 15."
    )
    for index, name in enumerate(COEFFICIENT_NAMES)
}
"""The register map, by name."""


def register_rows(coefficients: Container[str]) -> list[tuple[str, str, str, str]]:
    """The addresses, name, access and meaning of each register of a core that has these coefficients."""
    return [
        (
            f"{register.address}" + (f"-{register.addresses[-1]}" if register.length > 1 else ""),
            name,
            "read, write" if register.writable else "read",
            register.meaning,
        )
        for name, register in REGISTERS.items()
        if name not in COEFFICIENT_NAMES or name in coefficients
    ]
