"""pllbench's own captures and exports, as `hil.timing.writer` writes them."""

import json
import re
from typing import Any

import numpy as np

from hil.common.text import decode
from hil.common.units import counted
from hil.timing.reading import bulk
from hil.timing.reading.ends import cut_end
from hil.timing.reading.fields import Growing, number, numbers
from hil.timing.reading.formats import CaptureFile, Kind, Options, ReadError, Readings
from hil.timing.writer import CAPTURE_FORMAT_VERSION, EXPORTED_ZERO, HEADER_END, SIGNATURE

_ENTRY = re.compile(r'# (setting )?("(?:[^"\\]|\\.)*"|[\w.-]+) = (.*)')
_KINDS = {"time error": Kind.TIME_ERROR, "interval": Kind.INTERVAL}


def recognises(file: CaptureFile) -> bool:
    return file.head.lstrip().startswith(SIGNATURE.encode())


def read(file: CaptureFile, options: Options) -> Readings:
    header: list[str] = []
    parts, marks, notes = Growing(), [], []
    count = 0
    for chunk in file.chunks:
        end = chunk.rfind(b"\n") + 1
        if chunk[end:].strip():
            notes.append(cut_end(chunk[end:]))
        for piece in bulk.parse(chunk[:end], b",", [True]):
            lines = []
            for line in (
                filter(None, map(bytes.strip, piece.split(b"\n"))) if isinstance(piece, bytes) else ()
            ):
                if not line.startswith(b"#"):
                    lines.append(line)
                elif line.startswith(SIGNATURE.encode()) and header:
                    raise ReadError("holds several captures joined together. Analyse each on its own.")
                elif not (count or lines) and HEADER_END not in header[-1:]:
                    header.append(decode(line))
                else:
                    marks.append((count + len(lines), decode(line[1:].removeprefix(b" "))))
            parts.append(part := numbers(lines if isinstance(piece, bytes) else piece[0]))
            count += len(part)
    values = parts.array()
    if damaged := int(np.count_nonzero(np.isinf(values))):
        values[np.isinf(values)] = np.nan
        notes.append(f"Counted as missed: {counted(damaged, 'unreadable line')}.")
    return _described(header, Readings(values=values, marks=tuple(marks), notes=notes, unit="s"))


def _described(header: list[str], readings: Readings) -> Readings:
    """Add what the header says to the readings."""
    version = header[0].removeprefix(SIGNATURE) if header else "1"
    if not (found := number(version.encode())) <= CAPTURE_FORMAT_VERSION:
        remedy = "Upgrade pllbench to read it" if np.isfinite(found) else "That must be a number"
        raise ReadError(f"is in capture format {version.strip()[:20]!r}. {remedy}.")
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
