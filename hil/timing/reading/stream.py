"""A capture file as a stream of whole lines, whatever its compression, encoding and line ends."""

import bz2
import codecs
import gzip
import io
import itertools
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from hil.common.text import decode, wide_encoding
from hil.timing.reading.bulk import count_lines
from hil.timing.reading.readings import MAX_READINGS, ReadError

MAX_BYTES = 2 << 30

_BLOCK_BYTES = 1 << 18
_MOST_BLANK_BYTES = 64 << 20  # in a row
_ESTIMATE_BYTES = 128 << 20  # enough of a file from which to estimate its whole unpacked size
_BLANKS = b"\0\t\n\r "
_CONTROL_BYTES = bytes([*range(9), *range(14, 26), *range(28, 32)])


class CaptureFile:
    """An open capture, which can be read through once.

    Attributes
    ----------
    head
        The first half megabyte or so, by which a layout is recognised.
    first_lines
        Up to 1,000 lines of `head`, as text without surrounding blanks.
    chunks
        The whole file, `head` included. Text comes in chunks that end with a line feed, except at a cut last
        line and inside a very long list. A binary file comes as it is.
    notes
        What the user should know of the unpacking. It is complete only once `chunks` has been read.
    """

    def __init__(self, path: Path, file: io.BufferedReader) -> None:
        self.path = path
        self.notes: list[str] = []
        self._file = file
        self._size = path.stat().st_size
        self._measured = not file.seekable()
        _check_size(self._size, 0)
        blocks = self._blocks()
        first = next(blocks, b"")
        self._encoding = wide_encoding(first)
        self.is_binary = not self._encoding and _is_binary(first)
        everything = itertools.chain([first], blocks)
        chunks = everything if self.is_binary else self._lines(everything)
        opening = list(itertools.islice(chunks, 2))
        self.head = b"".join(opening)
        self.chunks: Iterator[bytes] = itertools.chain(opening, chunks)
        self.first_lines = [decode(line).strip() for line in self.head.split(b"\n", 1000)[:1000]]

    def _blocks(self) -> Iterator[bytes]:
        for block, size, lines in _counted(self._file, self.notes):
            if not self._measured:
                whole = self._size / max(self._file.tell(), 1)
                if size * whole > MAX_BYTES or lines * whole > MAX_READINGS:
                    self._count_ahead()
            yield block

    def _count_ahead(self) -> None:
        """Measure a file that looks too large before parsing it, since counting is far quicker."""
        self._measured = True
        with self.path.open("rb") as file:
            if file.read(2) == b"\x1f\x8b":  # gzip ends with the unpacked size, modulo 4 GiB
                file.seek(-4, io.SEEK_END)
                _check_size(int.from_bytes(file.read(), "little"), 0)
            file.seek(0)
            for _, size, lines in _counted(file, []):
                if size > _ESTIMATE_BYTES:  # the estimate is rough, so it must pass the limit by half
                    scale = self._size / file.tell() / 1.5
                    _check_size(size * scale, lines * scale)

    def _lines(self, blocks: Iterator[bytes]) -> Iterator[bytes]:
        if self._encoding:
            blocks = (text.encode() for text in codecs.iterdecode(blocks, self._encoding, errors="replace"))
        rest = b""
        for block in blocks:
            text = rest + block
            ready = len(text.rstrip(b"\r")) or len(text)  # the line feed may be in the next block
            text, held = _tidy(text[:ready]), text[ready:]
            end = text.rfind(b"\n") + 1
            if not end and len(text) > _BLOCK_BYTES:
                end = text.rfind(b",") + 1
                if not end:
                    raise ReadError("has a line too long for a capture. Check that it is the right file.")
            rest = text[end:] + held
            if end:
                yield text[:end]
        if rest := _tidy(rest):
            yield rest


def _check_size(size: float, lines: float) -> None:
    if size > MAX_BYTES or lines > MAX_READINGS:
        raise ReadError(
            f"is too large: the limit is {MAX_READINGS:,} lines and {MAX_BYTES >> 30} GiB, "
            "after decompression. Split it, or keep fewer readings."
        )


def _counted(file: io.BufferedReader, notes: list[str]) -> Iterator[tuple[bytes, int, int]]:
    """Each unpacked block, with the bytes and lines so far. A file that passes a limit is refused."""
    size = lines = blank = 0
    for block in _unpacked(file, notes):
        size += len(block)
        lines += count_lines(block)
        _check_size(size, lines)
        is_blank = block[-1] in _BLANKS and not block.translate(None, _BLANKS)
        blank = blank + len(block) if is_blank else 0
        if blank > _MOST_BLANK_BYTES:
            raise ReadError(
                f"is too large for what it holds: the limit is {_MOST_BLANK_BYTES >> 20} MiB of blanks or "
                "zero bytes in a row. Check that it is the right file."
            )
        yield block, size, lines


def _is_binary(start: bytes) -> bool:
    """Whether a file has too many control characters, or bytes that are not UTF-8, to be text."""
    start = start.replace(b"\0", b"")  # a crash or a serial line can leave zeros in a text file

    def count(members: bytes) -> int:
        return len(start) - len(start.translate(None, members))

    many_high_bytes = count(bytes(range(128, 256))) > max(0.2 * len(start), 2 * count(b"0123456789\n"))
    return count(_CONTROL_BYTES) > 0.01 * len(start) + 2 or (
        many_high_bytes and "\ufffd" in start.decode(errors="replace")
    )


def _tidy(text: bytes) -> bytes:
    """Turn every kind of line end into a line feed, and drop byte-order marks, zeros and Ctrl-Z."""
    if b"\r" in text:
        text = text.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if not text.isascii():
        text = text.replace(codecs.BOM_UTF8, b"")  # joined files have byte-order marks inside too
    return text.translate(None, b"\0\x1a") if b"\0" in text or b"\x1a" in text else text


def _unpacked(file: io.BufferedReader, notes: list[str]) -> Iterator[bytes]:
    parts: list[bytes] = []
    size = 0
    try:
        stream = _decompressor(file)
        # The head is short, so that it is quick to search, but the bulk reader does best on long blocks.
        # read() would lose what it held when the data ran out.
        while part := stream.read1(wanted := _BLOCK_BYTES * (1 if size < 2 * _BLOCK_BYTES else 8)):
            parts.append(part)
            if (held := sum(map(len, parts))) >= wanted:
                yield b"".join(parts)
                parts, size = [], size + held
    except EOFError:
        notes.append("The compressed file is cut short; it was read as far as it goes.")
    except (OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError) as error:
        raise ReadError(f"cannot be read: {error}. Copy or unpack it again.") from None
    if parts:
        yield b"".join(parts)


def _decompressor(file: io.BufferedReader) -> Any:
    magic = file.peek(6)
    for start, codec in ((b"\x1f\x8b\x08", gzip), (b"BZh", bz2), (b"\xfd7zXZ", lzma)):
        if magic.startswith(start):
            return codec.open(file)
    return _only_member(file) if magic.startswith(b"PK\x03\x04") else file


def _only_member(file: IO[bytes]) -> IO[bytes]:
    archive = zipfile.ZipFile(file)
    names = [
        name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")
    ]
    if len(names) != 1:
        raise ReadError("is a workbook or an archive of several files. Save the capture alone, as CSV.")
    return archive.open(names[0])
