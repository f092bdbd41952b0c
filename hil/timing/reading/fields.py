"""Fields of text as numbers and times. An unreadable field becomes infinity, and a missed reading NaN."""

import math
import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal, InvalidOperation

import numpy as np

from hil.common.arrays import Floats
from hil.common.text import decode

UNREADABLE = math.inf
NO_READING = 9.9e37  # SCPI's codes for "not a number" and for overflow start here

_MISSED = {b"", b"-", b"--", b"---", b"?", b"na", b"n/a", b"#n/a", b"null", b"none", b"missing"}
_LOOK_ALIKES = str.maketrans("−–μ“”", '--u""')


def plain_signs(text: bytes) -> bytes:
    """Replace typographic minus signs, quotes and spaces, full-width digits and mu by plain ASCII."""
    if text.isascii():
        return text
    return unicodedata.normalize("NFKC", decode(text)).translate(_LOOK_ALIKES).encode()


def number(text: bytes) -> float:
    """One field as a float. Fortran's `1.5D-9` and a spreadsheet's `(1.5)` and `1.5-` are understood."""
    try:
        value = float(text)
    except ValueError:
        if text.strip().lower() in _MISSED:
            return math.nan
        if negative := re.fullmatch(rb"\s*(?:\(([\d.]+)\)|([\d.]+)-)\s*", text):  # a spreadsheet's styles
            return number(b"-" + (negative[1] or negative[2]))
        return number(text.lower().replace(b"d", b"e")) if re.search(rb"\d[dD][-+]\d", text) else UNREADABLE
    return value if abs(value) < NO_READING else math.nan


def numbers(texts: Sequence[bytes]) -> Floats:
    try:
        values = np.fromiter(map(float, texts), np.float64, len(texts))
    except ValueError:
        return np.fromiter(map(number, texts), np.float64, len(texts))
    values[np.abs(values) >= NO_READING] = np.nan
    return values


def digits(text: bytes) -> tuple[int, int]:
    """How many decimals, and how many digits of exponent, a number is written with."""
    mantissa, _, exponent = text.strip().lower().partition(b"e")
    return len(mantissa.partition(b".")[2]), len(exponent.lstrip(b"+-"))


def split_numbers(texts: Sequence[bytes], unit_s: float = 1.0) -> tuple[Floats, Floats]:
    """The whole seconds and fractions of time stamps, which one float cannot hold to the picosecond."""
    if unit_s != 1:
        texts = [_shifted(text, round(math.log10(unit_s))) for text in texts]
    line = b" ".join(texts)
    if not line.translate(None, b"0123456789. ") and line.count(b".") == len(texts):
        halves = numbers(line.replace(b".", b" 0.").split())
        if len(halves) == 2 * len(texts) and (halves[1::2] < 1).all() and (halves[::2] % 1 == 0).all():
            return halves[::2].copy(), halves[1::2].copy()
    values = numbers(texts)
    known = np.isfinite(values)
    fractions = np.array([_fraction(text) if ok else 0.0 for text, ok in zip(texts, known, strict=True)])
    return np.rint(values - fractions), np.where(known, fractions, values)


def _shifted(text: bytes, places: int) -> bytes:
    """A number with its decimal point moved, exactly."""
    if not 1e-30 < abs(number(text)) < NO_READING:
        return text
    try:
        return f"{Decimal(text.decode()).scaleb(places):f}".encode()
    except InvalidOperation:
        return b"%r" % (number(text) * 10.0**places)


def _fraction(text: bytes) -> float:
    try:
        value = Decimal(text.decode())
    except InvalidOperation:
        return math.fmod(number(text), 1)
    return float(value - int(value))


def joined(parts: list[Floats]) -> Floats:
    """Concatenate the parts, and empty the list to free their memory."""
    result = np.concatenate(parts) if parts else np.empty(0)
    parts.clear()
    return result
