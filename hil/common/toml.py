"""The one reader of TOML files."""

import contextlib
import re
import tomllib
from pathlib import Path
from typing import Any

from hil.common.text import decode, wide_encoding

MAX_TOML_BYTES = 1 << 20
_TOML_REMEDIES = (
    (r"[“”‘’]", 'use straight quotes (")'),
    (r"=\s*[-+]?\d+,\d", "write numbers with a decimal point and without commas"),
    (r"=\s*[-+]?(\.\d|\d+\.(?!\d))", "put a digit on both sides of the decimal point"),
    (
        r"=\s*[-+]?[\d.]+(?:[eE][-+]?\d+)?\s*(?![eE][-+]?\d)[^\W\d_]",
        "give a bare number; the key names its unit",
    ),
    (r'=\s*"[^"]*\\', "put text that has backslashes in 'single quotes'"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
    (r"=\s*(?!true|false)[^\W\d]", 'put text in "quotes"'),
)


def toml_text(data: bytes) -> tuple[str, str]:
    """A TOML file's text as a parser wants it, however it was saved, and the line end that it had."""
    encoding = wide_encoding(data)
    text = data.decode(encoding, errors="replace") if encoding else decode(data)
    # Pasting from a web page brings no-break spaces, and DOS tools end a file with Ctrl-Z.
    plain = re.sub(r"\r+\n?", "\n", text).replace("\xa0", " ").rstrip("\x1a\n")
    return f"{plain}\n", "\r\n" if "\r\n" in text else "\n"


def read_toml(path: Path, *, what: str, error: type[Exception]) -> dict[str, Any]:
    """Read a TOML file of at most 1 MiB, however it was saved.

    Anything wrong with it raises `error`, whose message calls it `what`, such as "design file".
    """
    try:
        with Path(path).open("rb") as file:
            data = file.read(MAX_TOML_BYTES + 1)
    except OSError as cause:
        raise error(f"Cannot read the {what} {path}: {cause.strerror}. Check the path.") from None
    if len(data) > MAX_TOML_BYTES:
        raise error(f"{path} is over 1 MiB, too large for a {what}. Check that it is the right file.")
    text, _ = toml_text(data)
    if "\0" in text:
        raise error(f"{path} is not text. Save the {what} as plain text in TOML syntax.")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as cause:
        raise error(_toml_message(path, what, text, str(cause))) from None
    except (RecursionError, ValueError):
        raise error(f"{path} nests too deeply or has too long a number for a {what}.") from None


def _repeats_a_key(lines: list[str]) -> bool:
    """Whether the last statement is valid alone, as is all before it, so that the two can only clash."""
    last_key = max((index for index, line in enumerate(lines) if re.match(r"[^=#{]*=", line)), default=0)
    for start in (len(lines) - 1, last_key):  # a value may run over several lines
        with contextlib.suppress(RecursionError, ValueError):
            tomllib.loads("\n".join(lines[:start]))
            return bool(tomllib.loads("\n".join(lines[start:])))
    return False


def _toml_message(path: Path, what: str, text: str, complaint: str) -> str:
    lines = text.rstrip().split("\n")
    place = re.search(r"at line (\d+)", complaint)
    number = min(int(place[1]), len(lines)) if place else len(lines)
    line = lines[number - 1].strip()[:200]
    cause = complaint.rpartition(" (at ")[0][:100]
    if _repeats_a_key(lines[:number]):
        remedy = "give each key and table only once"
    else:
        fitting = (remedy for pattern, remedy in _TOML_REMEDIES if re.search(pattern, line.partition("#")[0]))
        remedy = next(fitting, 'write [table] headings and lines like key = 1.5 or key = "text"')
    return f"Line {number} of the {what} {path} ({line[:60]!r}): {cause[:1].lower()}{cause[1:]}; {remedy}."
