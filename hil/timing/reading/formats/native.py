"""pllbench's own captures and exports, as `hil.timing.writer` writes them."""

import json
import re
from typing import Any

import numpy as np

from hil.common.text import decode
from hil.common.units import counted
from hil.timing.reading.ends import cut_end
from hil.timing.reading.fields import joined, number, numbers
from hil.timing.reading.formats import CaptureFile, Kind, Options, ReadError, Readings
from hil.timing.writer import CAPTURE_FORMAT_VERSION, EXPORTED_ZERO, HEADER_END, SIGNATURE

_ENTRY = re.compile(r'# (setting )?("(?:[^"\\]|\\.)*"|[\w.-]+) = (.*)')
_KINDS = {"time error": Kind.TIME_ERROR, "interval": Kind.INTERVAL}


def recognises(file: CaptureFile) -> bool:
    return file.head.lstrip().startswith(SIGNATURE.encode())


def read(file: CaptureFile, options: Options) -> Readings:
    header: list[str] = []
    in_header = True
    parts, marks, notes = [], [], []
    count = 0
    for chunk in file.chunks:
        *lines, cut = chunk.split(b"\n")
        if cut.strip():
            notes.append(cut_end(cut))
        if in_header or b"#" in chunk or not all(map(bytes.strip, lines)):
            everything, lines = filter(None, map(bytes.strip, lines)), []
            for line in everything:
                if not line.startswith(b"#"):
                    lines.append(line)
                    in_header = False
                elif line.startswith(SIGNATURE.encode()) and header:
                    raise ReadError("holds several captures joined together. Analyse each on its own.")
                elif in_header:
                    header.append(decode(line))
                    in_header = header[-1] != HEADER_END
                else:
                    marks.append((count + len(lines), decode(line[1:].removeprefix(b" "))))
        parts.append(numbers(lines))
        count += len(lines)
    values = joined(parts)
    if damaged := int(np.count_nonzero(np.isinf(values))):
        values[np.isinf(values)] = np.nan
        notes.append(f"Counted as missed: {counted(damaged, 'unreadable line')}.")
    return _described(header, Readings(values=values, marks=tuple(marks), notes=notes, unit="s"))


def _described(header: list[str], readings: Readings) -> Readings:
    """Add what the header says to the readings."""
    version = header[0].removeprefix(SIGNATURE) if header else "1"
    if not number(version.encode()) <= CAPTURE_FORMAT_VERSION:
        raise ReadError(f"is in capture format {version.strip()[:20]!r}. Upgrade pllbench to read it.")
    entries: dict[str, Any] = {}
    try:
        for entry in filter(None, map(_ENTRY.fullmatch, header)):
            key = json.loads(entry[2]) if entry[2].startswith('"') else entry[2]
            (readings.settings if entry[1] else entries)[key] = json.loads(entry[3])
        readings.kind = _KINDS[entries["values"]]
        readings.tau0_s = float(entries["tau0_s"])
        readings.wrap_s = float(entries.get("wrap_s", 0))
        readings.breaks = tuple(int(i) for i in entries.get("breaks", ()) if i < len(readings.values))
    except (KeyError, TypeError, ValueError, RecursionError):
        raise ReadError(
            "has a damaged header. Repair it, or remove its first line and give --tau0 and --kind."
        ) from None
    readings.simulated = bool(entries.get("simulated"))
    readings.from_frequency = bool(entries.get("from_frequency"))
    readings.is_relative = bool(entries.get("is_relative"))
    if entries.get("zero_is_gap"):
        readings.values[readings.values == 0] = np.nan
        readings.values[readings.values == EXPORTED_ZERO] = 0
    return readings
