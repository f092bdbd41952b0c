"""What the lines above a table say about it: Stable32, TimeLab and Calnex headers, headings, free text."""

import re
from dataclasses import dataclass, field

from hil.common.text import decode
from hil.common.units import HERTZ, seconds_in, unit_named
from hil.timing.errors import TimingError
from hil.timing.reading.fields import number
from hil.timing.reading.readings import Kind

_NUMBER = r"(\d+(?:[.,]\d+)?(?:e[-+]?\d+)?(?:/\d+)?)"
_AFTER_KEY = r"\b\s*(?:[(\[](\w+)[)\]])?[\s:=,;]*(?:is |of )?" + _NUMBER + r"\s*([^\W\d]*)"
_INTERVAL = re.compile(
    r"\b(?:tau_?0?(?:_s)?|(?:data|sampl\w+|log\w*) (?:interval|period|time)|gate(?: time)?)" + _AFTER_KEY,
    re.I,
)
_GATE = re.compile(r"()\b" + _NUMBER + r"\s*(\w+) gate\b", re.I)
_RATE = re.compile(r"\b(?:sampl\w+[ _](?:rate|frequency))" + _AFTER_KEY, re.I)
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


@dataclass
class Header:
    first_line: int = 0
    """No row lies before this line."""
    kind: Kind | None = None
    unit: str | None = None
    tau0_s: float | None = None
    wrap_s: float | None = None
    scale: float = 1.0
    points: int | None = None
    zero_is_gap: bool = False
    mentions_frequency: bool = False
    settings: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def known_header(head: bytes, file_name: str) -> Header:
    """The header of a Stable32, TimeLab or Calnex file, or an empty one."""
    lines = [decode(line).strip() for line in head.split(b"\n", 1000)[:1000]]
    if any(re.match(r'(?:STR|DBL|S32|U32|S64|BLN) 0x\w+ "', line) for line in lines[:50]):
        return _timelab(lines)
    if any(re.match(r"DataType:\W*TIEDATA", line, re.I) for line in lines[:50]):
        return _calnex(lines)
    end = next((i + 1 for i, line in enumerate(lines[:50]) if re.match(r"#\s*Header End", line, re.I)), 0)
    pairs = (re.fullmatch(r"(\w[\w ]*): *(.*)", line) for line in lines[:end])
    header = Header(first_line=end, settings={pair[1]: pair[2] for pair in pairs if pair})
    kind = header.settings.get("Type", "freq" if ".frd" in file_name.lower() else "").lower()
    if kind.startswith("freq"):
        header.kind, header.zero_is_gap = Kind.FREQUENCY, True
    elif kind.startswith("phase"):
        header.kind, header.unit, header.wrap_s = Kind.TIME_ERROR, "s", 0
    header.tau0_s = _setting(header, "Tau")
    header.points = int(_setting(header, "Points") or 0) or None
    if _setting(header, "Multiplier") not in (None, 1) or _setting(header, "Addend"):
        header.notes.append("Assumed: the values already include the header's Addend and Multiplier.")
    return header


def _setting(header: Header, key: str) -> float | None:
    text = header.settings.get(key, "").strip()
    if not text:
        return None
    if not abs(value := number(text.replace(",", ".").encode())) < 1e30:
        raise TimingError(f"gives {key} as {text[:30]!r} in its header. Make that a number.")
    return value


def _timelab(lines: list[str]) -> Header:
    header = Header(kind=Kind.TIME_ERROR, unit="s", wrap_s=0)
    for index, line in enumerate(lines):
        if entry := re.fullmatch(r'\w{3} 0x\w+ "([^"]*)" *(.*)', line):
            header.settings[entry[1]] = entry[2].strip('"')
        elif block := re.fullmatch(r"([A-Z]\w\w) (\d{1,12})(?: \d+)*", line):
            if block[1] != "TIC":
                break
            header.first_line, header.points = index + 1, int(block[2])
            header.tau0_s = _setting(header, "Sample Interval")
            header.scale = _setting(header, "Scale Factor") or 1.0
            if header.scale != 1:
                header.notes.append(
                    f"Assumed: the header's Scale Factor, {header.scale:g}, is still to be applied."
                )
            return header
    raise TimingError(
        "is a TimeLab file whose data are not a TIC block. Export its phase as ASCII from TimeLab."
    )


def _calnex(lines: list[str]) -> Header:
    header = Header(kind=Kind.TIME_ERROR, unit="ns", wrap_s=0)
    for index, line in enumerate(lines[:50]):
        if entries := re.findall(r"([A-Za-z]\w*):[;,]([^;]*)", line):
            header.settings.update(entries)
            header.first_line = index + 1
    header.tau0_s = _setting(header, "PERIOD")
    return header


def add_free_text(header: Header, preamble: list[bytes]) -> None:
    """Fill in what the header left open from its comments, and say which comment was believed."""
    for line in (decode(line[:300]).strip() for line in preamble[header.first_line :][:200]):
        before = (header.kind, header.unit, header.tau0_s)
        header.mentions_frequency |= "freq" in line.lower()
        for pattern, kind, unit in _PHRASES:
            if header.kind is None and re.search(pattern, line, re.I):
                header.kind, header.unit = kind, header.unit or unit
        if header.unit is None and (found := _UNIT.search(line)):
            header.unit = unit_named(found[1])
        header.tau0_s = header.tau0_s or _interval(line)
        if before[1:] != (header.unit, header.tau0_s) or header.kind not in (before[0], Kind.TIME_ERROR):
            header.notes.append(f"Taken from the file's comment: {line.lstrip('#%; ')[:80]!r}.")


def _interval(line: str) -> float | None:
    """The sample interval, if a comment gives it, a gate time or a sample rate."""
    if "constant" in line.lower():  # a loop's or a filter's tau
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
