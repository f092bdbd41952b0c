"""TimeLab's `.tim` files: typed header entries, then a `TIC` block of phase in seconds."""

import re

from hil.timing.reading.formats import CaptureFile, Kind, Metadata, Options, ReadError, Readings, read_table

_SECOND_BLOCK = "is a TimeLab file with a second block of data. Export one trace as ASCII."


def recognises(file: CaptureFile) -> bool:
    return any(re.match(r'(?:STR|DBL|S32|U32|S64|BLN) 0x\w+ "', line) for line in file.first_lines[:50])


def read(file: CaptureFile, options: Options) -> Readings:
    metadata = Metadata(kind=Kind.TIME_ERROR, unit="s", wrap_s=0)
    metadata.refused_line = (rb"[A-Z]\w\w \d+(?: \d+)*", _SECOND_BLOCK)
    for index, line in enumerate(file.first_lines):
        if entry := re.fullmatch(r'\w{3} 0x\w+ "([^"]*)" *(.*)', line):
            metadata.settings[entry[1]] = entry[2].strip('"')
        elif block := re.fullmatch(r"([A-Z]\w\w) (\d{1,12})(?: \d+)*", line):
            if block[1] != "TIC":
                break
            metadata.first_line, metadata.points = index + 1, int(block[2])
            metadata.tau0_s = metadata.number("Sample Interval")
            metadata.scale = scale = metadata.number("Scale Factor") or 1.0
            if scale != 1:
                metadata.notes = [f"Assumed: the header's Scale Factor, {scale:g}, is still to be applied."]
            return read_table(file, options, metadata)
    raise ReadError(
        "is a TimeLab file whose data are not a TIC block. Export its phase as ASCII from TimeLab."
    )
