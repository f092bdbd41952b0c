"""Recognising a first or last line that was cut when logging started or stopped.

What is left of such a line may still read as a number, so it is compared with its neighbours.
"""

import math
import re

import numpy as np

from hil.common.text import decode
from hil.timing.reading.fields import UNREADABLE, digits, number, numbers

CUT_START = "The first line is the end of a cut line, and is dropped."
_FEWEST_NEIGHBOURS = 3


def cut_end(line: bytes) -> str:
    """The note for a last line that is dropped."""
    return f"The last line ({decode(line[:40])!r}) was cut short, and is dropped."


def _readable(texts: list[bytes]) -> list[bytes]:
    return [text.strip() for text in texts if math.isfinite(number(text))]


def is_unfinished(text: bytes, before: list[bytes]) -> bool:
    """Whether a last number, with no line end after it, has fewer digits than all those before it."""
    if number(text) == UNREADABLE or not text:
        return bool(re.match(rb"[-+.\d]|$", text))
    others = _readable(before)
    if len(others) < _FEWEST_NEIGHBOURS or math.isnan(number(text)):
        return False
    decimals, exponents = zip(*map(digits, others), strict=True)
    if len(set(decimals)) == 1 and len(others) >= 5 and digits(text)[0] < decimals[0]:
        return True
    return digits(text)[1] < min(exponents) and number(text) != 0


def is_fragment(text: bytes, neighbours: list[bytes]) -> bool:
    """Whether a number both lies far from its neighbours, and lacks a part that every one of them has."""
    text, others = text.strip(), _readable(neighbours)
    if len(others) < _FEWEST_NEIGHBOURS or not math.isfinite(number(text)):
        return False
    if re.fullmatch(rb"0(\.0*)?", text):  # many records start from zero
        return False
    values = numbers(others)
    if not abs(number(text) - np.median(values)) > 10 * np.ptp(values):
        return False
    lost_point = not re.search(rb"\d\.", text) and all(b"." in other for other in others)
    fixed = len(set(map(digits, others))) == 1 and digits(others[0])[0] > 0
    padded = bool(re.match(rb"0\d", text)) and not any(re.match(rb"[-+]?0\d", other) for other in others)
    whole_exponent = re.fullmatch(rb"[-+]?\d(\.\d+)?[eE][-+]\d\d+", text)  # as printed by %g
    return (lost_point and not whole_exponent) or padded or (fixed and digits(text) != digits(others[0]))


def is_cut_time(text: bytes, later: list[bytes]) -> bool:
    """Whether the first of some rising times has lost its leading digits."""
    others = _readable(later)
    if len(others) < _FEWEST_NEIGHBOURS:
        return False
    values = numbers(others)
    is_short = len(text.strip()) < len(others[0])
    return is_short and abs(values[0] - number(text)) > 5 * abs(values[2] - values[0]) > 0
