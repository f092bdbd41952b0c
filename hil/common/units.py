"""Reading the names of units, and writing quantities and lists for messages."""

import math
from collections.abc import Iterable

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12, "fs": 1e-15}
HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
FRACTIONS = {"fractional": 1.0, "ppm": 1e-6, "ppb": 1e-9, "ppt": 1e-12}
CYCLES = {"cycles": 1.0, "ui": 1.0, "degrees": 1 / 360, "radians": 1 / math.tau}
SCALES = {**SECONDS, **HERTZ, **FRACTIONS, **CYCLES}
BASE_UNITS = {unit: next(iter(family)) for family in (SECONDS, HERTZ, FRACTIONS, CYCLES) for unit in family}
DAY_S = 86400.0
PS_PER_S = 10**12
PPM = 1e-6

_LONG_TIMES = {
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days", "mjd"), DAY_S),
}
_SPELT_OUT = {"": "s", "milli": "ms", "micro": "us", "nano": "ns", "pico": "ps", "femto": "fs"}
_ALIASES = {
    **{prefix + word: unit for prefix, unit in _SPELT_OUT.items() for word in ("second", "seconds")},
    **{unit + ending: unit for unit in SECONDS for ending in ("ec", "ecs")},
    "hertz": "hz",
    **dict.fromkeys(("cyc", "cycle"), "cycles"),
    **dict.fromkeys(("°", "deg", "degree"), "degrees"),
    **dict.fromkeys(("rad", "radian"), "radians"),
}
_PREFIXES = dict(zip(range(-15, 10, 3), ["f", "p", "n", "µ", "m", "", "k", "M", "G"], strict=True))


def unit_named(text: str) -> str | None:
    """The key in `SCALES` for a unit's name or symbol, if any. mHz has none, lest it be taken for MHz."""
    word = text.strip().replace("µ", "u").replace("μ", "u").lower()
    word = _ALIASES.get(word, word)
    return word if word in SCALES and text.strip() != "mHz" else None


def seconds_in(text: str) -> float | None:
    """The length of a unit in which a logger may count time, from femtoseconds to days."""
    return SECONDS.get(unit_named(text) or "") or _LONG_TIMES.get(text.lower())


def prefixed(magnitude: float, unit: str) -> tuple[float, str]:
    """The size and symbol of the multiple of a unit that suits a magnitude: (1e-9, "ns")."""
    exponent = 3 * math.floor(math.log10(magnitude) / 3 + 1e-9) if 0 < magnitude < math.inf else 0
    exponent = min(max(exponent, -15), 0 if unit == "s" else 9)  # long times stay in seconds, not kiloseconds
    return 10.0**exponent, _PREFIXES[exponent] + unit


def with_unit(value: float, unit: str) -> str:
    """A value for a sentence, such as "19.66 ns". Only seconds and hertz take a prefix."""
    size, symbol = prefixed(abs(value), unit) if unit in ("s", "Hz") else (1.0, unit)
    scaled = value / size
    digits = f"{scaled:.0f}" if 9999 < abs(scaled) < 1e9 else f"{scaled:.4g}"
    return f"{digits} {symbol}".rstrip()


def roughly(value: float, unit: str) -> str:
    """An estimate for a sentence: as `with_unit`, to three digits."""
    return with_unit(float(f"{value:.3g}"), unit)


def rounded_up(value: float) -> float:
    """To two significant digits, for a bound or advice that must never be less than what was found."""
    if not 0 < value < math.inf:
        return value
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.ceil(value / unit - 1e-9) * unit:.2g}")


def counted(count: int, noun: str) -> str:
    """A count with its noun, such as "1 gap" or "1,200 gaps"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(items: Iterable[str], *, most: int = 5) -> str:
    """The first few items for a sentence. It takes no more from `items` than it needs."""
    shown = [item for _, item in zip(range(most + 1), items, strict=False)]
    return ", ".join(shown[:most]) + (" and more" if len(shown) > most else "")
