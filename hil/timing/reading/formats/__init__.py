"""The registry of capture layouts.

A layout is a module in this folder, named in `LAYOUTS`, with two functions::

    def recognises(file: CaptureFile) -> bool                  # looks only at the start of the file
    def read(file: CaptureFile, options: Options) -> Readings  # raises ReadError for a fault in the file

It imports those classes from here, with `Kind`, and with `Metadata` and `read_table` if its body is a table.

The first layout that recognises a file reads it, so the stricter tests come first.
A binary layout must come before `keysight_binary`, which takes every file that is not text. A file that no
layout recognises is read as a plain table.
"""

import importlib

from hil.timing.reading.readings import Kind, Options, ReadError, Readings  # noqa: F401
from hil.timing.reading.stream import CaptureFile
from hil.timing.reading.table.reader import Metadata, read_table  # noqa: F401

LAYOUTS = [
    "native",
    "keysight_binary",
    "linuxptp",
    "chrony",
    "ntpd",
    "ticc",
    "scpi_list",
    "timelab",
    "calnex",
    "stable32",
]


def read_layout(file: CaptureFile, options: Options) -> Readings:
    """Read a file in the first layout that recognises it."""
    if not file.head.strip():
        raise ReadError("is empty. Check that the capture ran.")
    layouts = (importlib.import_module(f"{__name__}.{name}") for name in LAYOUTS)
    read = next((layout.read for layout in layouts if layout.recognises(file)), read_table)
    readings = read(file, options)
    readings.notes += file.notes
    if str(options.column) == "1" and readings.times_s is None:  # a list of readings is its own first column
        readings.used.add("column")
    return readings
