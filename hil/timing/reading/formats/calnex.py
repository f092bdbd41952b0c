"""The files that Calnex's CAT imports: entries such as `PERIOD:;0.5;`, then time error in nanoseconds."""

import re

from hil.timing.reading.formats import CaptureFile, Kind, Metadata, Options, Readings, read_table


def recognises(file: CaptureFile) -> bool:
    return any(re.match(r"DataType:\W*TIEDATA", line, re.I) for line in file.first_lines[:50])


def read(file: CaptureFile, options: Options) -> Readings:
    metadata = Metadata(kind=Kind.TIME_ERROR, unit="ns", wrap_s=0)
    for index, line in enumerate(file.first_lines[:50]):
        if entries := re.findall(r"([A-Za-z]\w*):[;,]([^;]*)", line):
            metadata.settings.update(entries)
            metadata.first_line = index + 1
    metadata.tau0_s = metadata.number("PERIOD")
    return read_table(file, options, metadata)
