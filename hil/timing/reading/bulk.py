"""The clean body of a table, parsed by polars. Whatever polars cannot read is handed back as text."""

import operator
import os
from collections.abc import Iterator, Sequence

import numpy as np

_FEWEST_BYTES = 1 << 15  # our own code reads less than this in a few milliseconds
_USERS: list[int] = []  # the processes that have started polars' threads, in this one's ancestry


def parse(
    text: bytes, separator: bytes | None, numeric: Sequence[bool]
) -> Iterator[list[np.ndarray] | bytes]:
    """Whole lines in pieces, in their order: each is a list of columns, or else text for the caller to read.

    A column holds floats where `numeric` says so, and bytes elsewhere. Text that is not all rows is halved
    until the odd lines lie in short pieces, so a few of them cost little. A separator of None is any blanks.
    """
    middle = text.find(b"\n", len(text) // 2, -1) + 1
    # polars' threads do not survive a fork, and a child that used them would wait for ever.
    if len(text) < _FEWEST_BYTES or not middle or _USERS not in ([], [os.getpid()]):
        yield text
    elif columns := _columns(text, separator, numeric):
        yield columns
    else:
        yield from parse(text[:middle], separator, numeric)
        yield from parse(text[middle:], separator, numeric)


def _columns(text: bytes, separator: bytes | None, numeric: Sequence[bool]) -> list[np.ndarray] | None:
    import polars  # takes a tenth of a second, which short files and `--help` are spared

    _USERS[:] = [os.getpid()]
    if b"#" in text or not text.endswith(b"\n"):
        return None
    mark, first_line = separator or b" ", text[: text.index(b"\n") + 1]
    # polars passes over blanks before a number, but not after one.
    if b" \n" in first_line or b" " + mark in first_line or (not separator and len(numeric) > 1):
        codes = np.frombuffer(text if separator else text.replace(b"\t", b" "), np.uint8)
        text = codes[(codes != ord(" ")) | (np.roll(codes, 1) > ord(" "))].tobytes()  # single blanks remain
        text = text.replace(b" " + mark, mark).replace(b" \n", b"\n")
    if text.endswith(mark + b"\n"):
        text = text.replace(mark + b"\n", b"\n")
    schema = {str(i): polars.Float64 if is_number else polars.String for i, is_number in enumerate(numeric)}
    try:
        frame = polars.read_csv(
            text, has_header=False, separator=mark.decode(), quote_char=None, schema=schema
        )
    except polars.exceptions.PolarsError:
        return None
    # An empty cell may be a damaged line, unless it is in a column of numbers that is empty throughout.
    allowed = [(0, frame.height * (index > 0 and is_number)) for index, is_number in enumerate(numeric)]
    if frame.height != count_lines(text) or not all(
        map(operator.contains, allowed, frame.null_count().row(0))
    ):
        return None
    frame = (
        frame if all(numeric) else frame.with_columns(polars.col(polars.String).str.strip_chars().cast(bytes))
    )
    return [column.to_numpy(writable=True) for column in frame]


def count_lines(text: bytes) -> int:
    """The number of line feeds, which numpy counts in a third of the time that `bytes.count` takes."""
    return int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n")))
