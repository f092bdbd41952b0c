"""Stable32's data files: lines such as `Tau: 1.0`, up to `# Header End`, and then a table."""

import re

from hil.timing.reading.formats import CaptureFile, Kind, Metadata, Options, Readings, read_table

_ZEROS = "Stable32 takes a phase of exactly 0 for a gap; here it is kept ({} in all)."


def _header_lines(file: CaptureFile) -> int:
    ends = (i + 1 for i, line in enumerate(file.first_lines[:50]) if re.match(r"#\s*Header End", line, re.I))
    return next(ends, 0)


def recognises(file: CaptureFile) -> bool:
    return _header_lines(file) > 0


def read(file: CaptureFile, options: Options) -> Readings:
    end = _header_lines(file)
    pairs = (re.fullmatch(r"[# ]*(\w[\w ]*): *(.*)", line) for line in file.first_lines[:end])
    settings = {pair[1]: pair[2] for pair in pairs if pair}
    metadata = Metadata.from_name(file.path.name)
    if "Type" in settings:
        metadata = Metadata(zeros_note=_ZEROS)
        if settings["Type"].lower().startswith("freq"):
            metadata.kind, metadata.zero_is_gap = Kind.FREQUENCY, True
        elif settings["Type"].lower().startswith("phase"):
            metadata.kind, metadata.unit, metadata.wrap_s = Kind.TIME_ERROR, "s", 0
    metadata.first_line, metadata.settings = end, settings
    metadata.tau0_s = metadata.number("Tau")
    metadata.points = int(metadata.number("Points") or 0) or None
    if metadata.number("Multiplier") not in (None, 1) or metadata.number("Addend"):
        metadata.notes.append("Assumed: the values already include the header's Addend and Multiplier.")
    return read_table(file, options, metadata)
