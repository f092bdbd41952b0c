"""Fields of text as numbers and times. An unreadable field becomes infinity, and a missed reading NaN."""

import math
import operator
import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal, InvalidOperation

import numpy as np

from hil.common.arrays import Floats
from hil.common.text import decode

Texts = Sequence[bytes] | np.ndarray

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


def numbers(texts: Texts) -> Floats:
    """Fields as floats. A column that the bulk reader has already parsed is only checked for SCPI's codes."""
    try:
        values = np.asarray(texts if isinstance(texts, np.ndarray) else np.array(texts, object), np.float64)
    except ValueError:
        return np.fromiter(map(number, texts), np.float64, len(texts))
    values[np.abs(values) >= NO_READING] = np.nan
    return values


def exactly(text: bytes) -> Decimal:
    """One field with all its digits. What is not a finite number is as `number` gives it."""
    value = number(text)
    try:
        return Decimal(text.decode() if 1e-30 < abs(value) < math.inf else value)
    except InvalidOperation:
        return Decimal(value)


def numbers_less(texts: Texts, origin: Decimal) -> Floats:
    """Fields as floats, with `origin` subtracted before they are rounded."""
    return np.array([float(exactly(text) - origin) for text in texts])


def digits(text: bytes) -> tuple[int, int]:
    """How many decimals, and how many digits of exponent, a number is written with."""
    mantissa, _, exponent = text.strip().lower().partition(b"e")
    return len(mantissa.partition(b".")[2]), len(exponent.lstrip(b"+-"))


def split_numbers(texts: Texts, unit_s: float = 1.0) -> tuple[Floats, Floats]:
    """The whole seconds and fractions of time stamps, which one float cannot hold to the picosecond."""
    line = b" ".join(texts)
    if unit_s == 1 and not line.translate(None, b"0123456789. ") and line.count(b".") == len(texts):
        halves = numbers(line.replace(b".", b" 0.").split())
        if len(halves) == 2 * len(texts) and (halves[1::2] < 1).all() and (halves[::2] % 1 == 0).all():
            return halves[::2].copy(), halves[1::2].copy()
    unit = Decimal(f"{unit_s:.15g}")
    stamps = [exactly(text) * unit for text in texts]
    wholes = [int(stamp) if stamp.is_finite() else 0 for stamp in stamps]
    return np.array(wholes, dtype=float), np.array(list(map(operator.sub, stamps, wholes)), dtype=float)


class Growing:
    """An array that grows in place, since joining its parts at the end would need twice the memory."""

    def __init__(self, dtype: type = np.float64) -> None:
        self._data, self._dtype = bytearray(), dtype

    def append(self, part: np.ndarray) -> None:
        self._data += np.ascontiguousarray(part, self._dtype).data

    def array(self) -> np.ndarray:
        return np.frombuffer(self._data, self._dtype)
