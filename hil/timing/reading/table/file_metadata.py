"""What a file says about its table as a whole: in a layout's header, in free comments, or by its name."""

import re
from dataclasses import dataclass

from hil.common.text import decode
from hil.common.units import HERTZ, seconds_in, unit_named
from hil.timing.reading.fields import number
from hil.timing.reading.readings import Description, Kind, ReadError
from hil.timing.reading.table.column_headings import FOREIGN_UNIT

_NUMBER = r"(\d+(?:[.,]\d+)?(?:e[-+]?\d+)?(?:/\d+)?)"
_AFTER_KEY = r"\b\s*(?:[(\[](\w+)[)\]])?[\s:=,;]*(?:is |of )?" + _NUMBER + r"\s*([^\W\d]*)"
_INTERVAL = re.compile(
    r"\b(?:tau_?0?(?:_s)?|(?:data|sampl\w+|log\w*) (?:interval|period|time)|gate(?: time)?)" + _AFTER_KEY,
    re.I,
)
_GATE = re.compile(r"()\b" + _NUMBER + r"\s*(\w+) gate\b", re.I)
_RATE = re.compile(r"\b(?:(?:sampl\w+|acquisition)[ _](?:rate|frequency))" + _AFTER_KEY, re.I)
_UNIT = re.compile(
    r"\b(?:units?\b[\s:=,;]*|(?:values|data|phase|error|readings|tie) (?:are |is )?in )(\w+)", re.I
)
_PHRASES = (
    (r"^\W*timestamp \(seconds", Kind.TIMESTAMP, "s"),
    (r"^\W*period \(seconds", Kind.PERIOD, "s"),
    (r"^\W*time interval .*\(seconds", Kind.INTERVAL, "s"),
    (r"\bphase data\b", Kind.TIME_ERROR, None),
    (r"\b(?:fractional|normali[sz]ed) frequenc|\bfrequency data\b", Kind.FREQUENCY, None),
)


@dataclass(kw_only=True)
class Metadata(Description):
    """What is known about a table before its rows are read. A layout fills in what its header gives.

    Attributes
    ----------
    first_line
        The number of lines in the header. No row lies before this line.
    scale
        A factor by which to multiply the values.
    points
        How many readings the header promises.
    zero_is_gap
        Whether a value of exactly zero marks a missed reading.
    zeros_note
        Otherwise, a note to give if there are zeros, with `{}` for their number.
    refused_line
        The pattern of a line that must not come among the rows, and the refusal if it does.
    comments
        The text above the table in lower case, which hints at what unlabelled values and times are.
    foreign_unit
        A unit that a comment gives, and that no reading of time or frequency has.
    """

    first_line: int = 0
    scale: float = 1.0
    points: int | None = None
    zero_is_gap: bool = False
    zeros_note: str = ""
    refused_line: tuple[bytes, str] | None = None
    comments: str = ""
    foreign_unit: str = ""

    @classmethod
    def from_name(cls, file_name: str) -> "Metadata":
        """What the name alone says: by Stable32's custom, any table named `.frd` holds frequencies."""
        return cls(kind=Kind.FREQUENCY, zero_is_gap=True) if ".frd" in file_name.lower() else cls()

    def number(self, key: str) -> float | None:
        """A setting that must be a number, or None if it is absent or empty."""
        if not (text := self.settings.get(key, "").strip()):
            return None
        if not abs(value := number(text.replace(",", ".").encode())) < 1e30:
            raise ReadError(f"gives {key} as {text[:30]!r} in its header. Make that a number.")
        return value


def add_comments(metadata: Metadata, preamble: list[bytes]) -> None:
    """Fill in what is still unknown from the comments above the table, and note which were used."""
    for line in (decode(line[:300]).strip() for line in preamble[metadata.first_line :][:200]):
        before = (metadata.kind, metadata.unit, metadata.tau0_s)
        metadata.comments += f" {line.lower()}"
        for pattern, kind, unit in _PHRASES:
            if metadata.kind is None and re.search(pattern, line, re.I):
                metadata.kind, metadata.unit = kind, metadata.unit or unit
        if metadata.unit is None and (found := _UNIT.search(line)):
            metadata.unit = unit_named(found[1])
        if (found := _UNIT.search(line)) and FOREIGN_UNIT.fullmatch(found[1]):
            metadata.foreign_unit = found[1]
        metadata.tau0_s = metadata.tau0_s or _interval(line)
        if before[1:] != (metadata.unit, metadata.tau0_s) or metadata.kind not in (
            before[0],
            Kind.TIME_ERROR,
        ):
            metadata.notes.append(f"Taken from the file's comment: {line.lstrip('#%; ')[:80]!r}.")


def _interval(line: str) -> float | None:
    """The sample interval, if a comment gives it, a gate time or a sample rate."""
    if "constant" in line.lower():  # the line gives a time constant, which is also called tau
        return None
    for pattern, default in ((_INTERVAL, "s"), (_GATE, ""), (_RATE, "hz")):
        if found := pattern.search(line):
            top, _, bottom = found[2].replace(",", ".").partition("/")
            unit = found[1] or found[3] or default
            scale = HERTZ.get(unit_named(unit) or "") if pattern is _RATE else seconds_in(unit)
            if scale and 1e-30 < float(top) < 1e30 and 0 < float(bottom or 1) < 1e30:
                size = scale * float(top) / float(bottom or 1)
                return 1 / size if pattern is _RATE else size
    return None
