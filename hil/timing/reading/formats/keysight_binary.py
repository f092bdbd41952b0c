"""Little-endian 64-bit reals with no header, as a Keysight 53220A or 53230A stores its readings."""

import numpy as np

from hil.common.arrays import Floats
from hil.timing.reading.fields import NO_READING
from hil.timing.reading.formats import CaptureFile, Options, ReadError, Readings


def recognises(file: CaptureFile) -> bool:
    return file.is_binary


def _reals(data: bytes | bytearray) -> Floats:
    """The data as floats. Other binary files give sizes that no counter reads, and are refused."""
    values = np.frombuffer(data, "<f8", len(data) // 8)
    sizes = np.abs(values[values != 0])
    if not len(sizes) or not np.all(np.isnan(sizes) | ((sizes > 1e-30) & (sizes < 1e38))):
        raise ReadError("is neither text nor a counter's binary readings. Save the capture as text or CSV.")
    return values


def read(file: CaptureFile, options: Options) -> Readings:
    _reals(file.head)  # refuse a wrong file before reading all of it
    data = bytearray()
    for chunk in file.chunks:
        data += chunk
    values = _reals(data)
    values[np.abs(values) >= NO_READING] = np.nan
    notes = ["Read as little-endian 64-bit reals."]
    if len(data) % 8:
        notes.append("The last reading was cut short, and is dropped.")
    return Readings(values=values, notes=notes)
