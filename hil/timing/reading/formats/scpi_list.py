"""Readings listed along a line, as a counter gives them over SCPI."""

import re
from collections.abc import Iterable, Iterator

import numpy as np

from hil.timing.reading.fields import numbers
from hil.timing.reading.formats import CaptureFile, Options, Readings, read_table
from hil.timing.reading.table.dialect import COMMENT, GROUPED

_BLOCK_HEADER = re.compile(
    rb"(?m)^#(?:" + b"|".join(rb"%d\d{%d}" % (n, n) for n in range(1, 10)) + rb")(?=[-+]?\d\.\d+[eE]|$)"
)


def recognises(file: CaptureFile) -> bool:
    return _numbers_per_reading(file.head) > 0


def read(file: CaptureFile, options: Options) -> Readings:
    per_reading = _numbers_per_reading(file.head)
    file.head, file.chunks = b"".join(_as_rows([file.head], per_reading)), _as_rows(file.chunks, per_reading)
    return read_table(file, options)


def _numbers_per_reading(head: bytes) -> int:
    """1 for a list of readings, 2 for one of readings and their time stamps, and 0 for anything else.

    Every second number is a time stamp if those numbers rise steadily, and the ones between do not rise with
    them.
    """
    text = _BLOCK_HEADER.sub(b"", head[:50_000])
    lines = [line for line in text.split(b"\n") if line.strip() and not COMMENT.match(line)]
    if not lines or b";" in lines[0] or GROUPED.fullmatch(lines[0]):
        return 0
    values = numbers(lines[0].split(b",")[:200])
    has_header = re.search(rb"(?m)^#[1-9]\d+[-+]?\d\.\d+[eE]", head[:50_000])
    if not has_header and (np.isinf(values[:-1]).any() or len(values) < (3 if len(lines) == 1 else 21)):
        return 0
    values[np.isinf(values)] = np.nan
    readings, stamps = np.diff(values[0:-1:2]), np.diff(values[1:-1:2])
    if len(stamps) < 2 or not (stamps > 0).all() or np.ptp(stamps) > 20 * stamps.min():
        return 1
    one_ramp = np.mean(np.abs(readings[: len(stamps)] / stamps - 1) < 0.5) > 0.5
    return 1 if one_ramp or stamps.min() < 1e-7 else 2


def _as_rows(chunks: Iterable[bytes], per_reading: int) -> Iterator[bytes]:
    """Rewrite lists as a table. A Pendulum counter's pairs of value and time stamp become time and value."""
    carried: list[bytes] = []
    for chunk in chunks:
        text = re.sub(rb"(?m)^#.*", b"", _BLOCK_HEADER.sub(b"", chunk))
        items = carried + text.replace(b",", b" ").split()
        if per_reading == 2:
            carried = [items.pop()] if len(items) % 2 else []
            items = list(map(b";".join, zip(items[1::2], items[::2], strict=True)))
        if chunk.endswith((b"\n", b",")):
            yield b"\n".join([*items, b""])
        else:  # the last item may be cut, which the table's reader checks if it comes alone
            yield from (b"\n".join([*items[:-1], b""]), b"".join(items[-1:]))
