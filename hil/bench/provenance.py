"""What a run measured, with which instruments, and when."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from fractions import Fraction
from typing import Any

from hil.common.units import with_unit
from hil.fixed import Design


@dataclass(frozen=True, kw_only=True)
class Provenance:
    """What was measured, with what, and when. It is stored with the run, so `compare` gives the original's.

    A field is None where it does not apply, or where the run was stored without it, as pllbench 0.1.0 did.

    Attributes
    ----------
    reference_hz, output_hz
        The nominal frequencies of the DUT's input and output.
    system_hz, compare_hz
        The system clock and the compare rate of a pllbench core.
    loop
        The loop that the run was planned for, such as "type2, bandwidth 3 Hz, peaking 0.1 dB".
    counter, generator
        Each instrument's reply to `*IDN?`.
    identity
        The bitstream's identity as the board gave it, in eight hexadecimal digits.
    revision
        The gateware's revision as the board gave it.
    date
        When the measurement began, in ISO 8601 and UTC. A resumed run keeps the date of its first part.
    version
        The version of pllbench that made the measurement.
    """

    reference_hz: float | None = None
    output_hz: float | None = None
    system_hz: float | None = None
    compare_hz: float | None = None
    loop: str | None = None
    counter: str | None = None
    generator: str | None = None
    identity: str | None = None
    revision: int | None = None
    date: str | None = None
    version: str | None = None


def loop_text(design: Design) -> str:
    """The kind and figures of the loop that a design asks for."""
    table, figures = design.settings.loop, design.continuous.figures()
    bandwidth = with_unit(figures.bandwidth_hz, "Hz")
    loop = f"{table.kind}, bandwidth {bandwidth}, peaking {figures.peaking_db:.3g} dB"
    return loop if table.detector == "linear" else f"{loop}, {table.detector.value} detector"


def stored_provenance(stored: Mapping[str, Any]) -> Provenance:
    """Read it from run.json, without any keys that a later release has added."""
    values = {field.name: stored.get(field.name) for field in fields(Provenance)}
    if not all(isinstance(values[field.name], field.type) for field in fields(Provenance)):  # type: ignore[arg-type]
        raise TypeError("a field of the provenance has the wrong type")
    return Provenance(**values)


def gathered_provenance(request: Mapping[str, Any], settings: Mapping[str, str]) -> Provenance:
    """What can be told of a run that was stored without one, from its request and a capture's header."""
    return Provenance(
        reference_hz=float(Fraction(request["reference_hz"])),
        output_hz=float(Fraction(request["output_hz"])),
        counter=settings.get("counter"),
        generator=settings.get("generator"),
        identity=settings.get("identity"),
    )
