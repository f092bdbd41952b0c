"""What the heading of one column says: its name, its unit, and whether it holds readings or times."""

import re
from dataclasses import dataclass
from itertools import chain, pairwise

from hil.common.units import seconds_in, unit_named
from hil.timing.reading.readings import Kind

_HEADINGS = (
    (r"(?:time )?interval|ti", Kind.INTERVAL),
    (r"(?:frac\w* )?freq(?:uency)?(?: offset| error)?", Kind.FREQUENCY),
    (r"period", Kind.PERIOD),
    (r"(?:.* )?(?:tie|te|phase|offset|time error|time interval error)(?: .*)?", Kind.TIME_ERROR),
)
_COUNT = re.compile(r"(index|idx|sample|reading|point|n|i|no|nr|row|count)( number| no| #)?")
_TIME = re.compile(r"(\w+ )?(time|t|time ?stamp|mjd|elapsed|epoch|unix|utc)")
_SOURCE = re.compile(r"(ch|chan|channel|source|server|peer|sat|satellite|prn|sensor|port)( \d+| id| name)?")
# Units that no reading of time error or frequency has, or that have a prefix which `unit_named` lacks.
FOREIGN_UNIT = re.compile(r"dB\w*|[mu]?V|[Vv]olts?|°C|mHz|[mun](rad|deg|UI|cyc)|ticks|LSB")
# A heading is split into words at punctuation, and before the unit in a name like offsetNs.
_WORD_BREAK = re.compile(r"[\s_()\[\]/,:.]+|(?<=[a-z]{2})(?=[MUNP]s\b)")


@dataclass(frozen=True)
class Heading:
    """A heading such as "TIE (ns)", whose `name` is then "tie" and whose `symbol` is "ns"."""

    text: str = ""
    name: str = ""
    symbol: str = ""

    @classmethod
    def of(cls, text: str) -> "Heading":
        words = [word for word in _WORD_BREAK.split(text) if word]
        bracketed = re.findall(r"[(\[]\s*([^\s()\[\]]+)\s*[)\]]", text)
        # A unit after a number, as in "10 MHz phase", is not the column's. "min" or "s" counts only if last.
        free = [
            word
            for before, word in pairwise(["", *words])
            if not (before.isdigit() and f"{before} {word}" in text)
        ]
        last = [word for word in free[-1:] if word == words[-1]]
        inner = [word for word in free if unit_named(word) and len(word) > 1]
        # Any short word in brackets is taken for a unit, but not a name such as (GPS), (ch1) or (A-B).
        unknown = [word for word in bracketed if re.fullmatch(r"(?![A-Z]{3})[^\d>-]{1,8}", word)]
        ratios = [m[0] for m in re.finditer(r"([^\W\d]+)\^?2?/(\w+)", text) if all(map(_is_unit, m.groups()))]
        symbol = next(chain(ratios, filter(_is_unit, [*bracketed, *last, *inner]), unknown), "")
        name = " ".join(word for word in words if word != symbol)
        return cls(text, name.lower().removesuffix(" in"), symbol)

    @property
    def unit(self) -> str | None:
        return unit_named(self.symbol)

    @property
    def kind(self) -> Kind | None:
        return next((kind for pattern, kind in _HEADINGS if re.fullmatch(pattern, self.name)), None)

    @property
    def is_count(self) -> bool:
        return bool(_COUNT.fullmatch(self.name))

    @property
    def is_source(self) -> bool:
        return bool(_SOURCE.fullmatch(self.name))

    @property
    def is_time(self) -> bool:
        return bool(_TIME.fullmatch(self.name)) or (not self.name and (seconds_in(self.symbol) or 0) > 1)


def _is_unit(word: str) -> bool:
    return bool(unit_named(word) or seconds_in(word) or FOREIGN_UNIT.fullmatch(word))
