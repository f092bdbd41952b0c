"""Mask files. The built-in masks are held in the same form as a user's."""

import difflib
import functools
import math
import re
import tomllib
from collections.abc import Mapping
from importlib import resources
from itertools import pairwise
from pathlib import Path
from typing import Any

from hil.common.toml import read_toml
from hil.common.units import FRACTIONS, HERTZ, SECONDS, unit_named
from hil.timing.errors import TimingError
from hil.timing.masks.limits import Limit, Mask, Piece, Quantity, Sourcing

MASK_FORMAT_VERSION = 1
_MOST_PIECES = 1000
_BUILT_IN_FILES = ("wander.toml", "transients.toml", "transfer.toml")
_CONDITION_KEYS = ("filter_hz", "max_tau0_s")
_MASK_KEYS = ("format_version", "title", *_CONDITION_KEYS, *(quantity.value for quantity in Quantity))
_VALUE_KEYS = ("unit", "value", "sourcing", "source")
_CURVE_KEYS = (*_VALUE_KEYS, "points", "pieces", "from", "above", "to", "corner_hz", "includes_stop")
_UNITS = {"s": SECONDS, "Hz": HERTZ, "": FRACTIONS, "dB": {"db": 1.0, "ratio": 1.0}}
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_TERM = re.compile(rf"\s*({_NUMBER})?\s*(?:\*?\s*(tau|t|f)\s*(?:(?:\^|\*\*)\s*(-?{_NUMBER}))?)?\s*")


@functools.cache
def _built_in() -> dict[str, Mask]:
    folder = resources.files("hil.timing.masks")
    files = (tomllib.loads(folder.joinpath(name).read_text(encoding="utf-8")) for name in _BUILT_IN_FILES)
    return {name: _mask(name, table) for file in files for name, table in file.items()}


def standard_masks() -> tuple[Mask, ...]:
    """List the built-in masks.

    Returns
    -------
    tuple of Mask
        Those for wander, then for transients and holdover, then for jitter transfer.
    """
    return tuple(_built_in().values())


def load_mask(name: str | Path, *, purpose: str | None = None) -> Mask:
    """Get a built-in mask by name, or read a mask file.

    Parameters
    ----------
    name
        A built-in name, in which case and punctuation do not matter, or the path of a TOML file of up to 1
        MiB. A `Path` is always taken as a file.
    purpose
        `transfer`, `tolerance`, `holdover` or `switch`. It picks that part of a clock's standard where there
        is one, so that `g8262-opt1` with `holdover` gives `g8262-opt1-holdover`.

    Returns
    -------
    Mask
        The limits, in SI units.

    Raises
    ------
    TimingError
        If the name is neither built in nor a file, or the file is unreadable or invalid.
    """
    if isinstance(name, str):
        spellings = {_bare(key): mask for key, mask in _built_in().items()}
        for candidate in (f"{name}{purpose or ''}", name):
            if _bare(candidate) in spellings:
                return spellings[_bare(candidate)]
        if not (Path(name).is_file() or name.lower().endswith(".toml")):
            close = difflib.get_close_matches(name.lower(), _built_in(), n=3)
            hint = f"Did you mean {' or '.join(close)}? " if close else ""
            raise TimingError(
                f"{name!r} is neither a built-in mask nor a file. {hint}"
                "`pllbench analyze --list-masks` names them all."
            )
    table = read_toml(Path(name), what="mask file", error=TimingError)
    try:
        return _mask(Path(name).stem, table)
    except TimingError as error:
        raise TimingError(f"In the mask file {name}, {error}") from None


def _bare(name: str) -> str:
    return re.sub(r"[-._ ]", "", name.lower())


def _check_keys(table: Mapping[str, Any], allowed: tuple[str, ...]) -> None:
    for key in table:
        if key not in allowed:
            raise TimingError(f"the key {key!r} is unknown; choose from {', '.join(allowed)}.")


def _number(value: Any, what: str, *, low: float = 0.0, endless: bool = False) -> float:
    fits = isinstance(value, int | float) and not isinstance(value, bool) and low < value
    if not (fits and (value < 1e100 or (endless and value == math.inf))):
        raise TimingError(f"{what} must be a number above {low:g}, not {str(value)[:40]!r}.")
    return float(value)


def _mask(name: str, table: Mapping[str, Any]) -> Mask:
    version = table.get("format_version", MASK_FORMAT_VERSION)
    if _number(version, "format_version") != MASK_FORMAT_VERSION:
        raise TimingError(f"format_version is not {MASK_FORMAT_VERSION}. Upgrade pllbench to read it.")
    _check_keys(table, _MASK_KEYS)
    limits = []
    for quantity in Quantity:
        if quantity.value in table:
            try:
                limits.append(_limit(quantity, table[quantity.value]))
            except TimingError as error:
                raise TimingError(f"under [{quantity.value}], {error}") from None
    if not limits:
        raise TimingError("there is no limit. Add a table such as [mtie] with a unit and points.")
    conditions = {key: _number(table[key], key) for key in _CONDITION_KEYS if key in table}
    return Mask(name=name, title=str(table.get("title", name)), limits=tuple(limits), **conditions)


def _limit(quantity: Quantity, table: Any) -> Limit:
    if not isinstance(table, dict):
        raise TimingError("there must be one table, with a unit and the limit.")
    _check_keys(table, _CURVE_KEYS if quantity.axis_unit else _VALUE_KEYS)
    units = _UNITS[quantity.unit]
    written = str(table.get("unit", ""))
    unit = unit_named(written) or (written.lower() if quantity is Quantity.GAIN else None)
    if unit not in units:
        raise TimingError(f"give the unit, one of {', '.join(units)}.")
    if sum(key in table for key in ("value", "points", "pieces")) != 1:
        raise TimingError(
            "give exactly one of value, points and pieces." if quantity.axis_unit else "give a value."
        )
    if sum(key in table for key in ("from", "above", "points")) > 1:
        raise TimingError("give only one of from, above and points, since each says where the limit starts.")
    if ("to" in table and "value" not in table) or (
        "corner_hz" in table and not ("value" in table and quantity.axis_unit == "Hz")
    ):
        raise TimingError("to goes only with value, and corner_hz only with a value of gain or tolerance.")

    def level(value: Any) -> float:
        if unit == "db":
            return 10 ** (min(_number(value, "a gain", low=-1000), 1000) / 20)
        return _number(value, "a limit") * units[unit]

    start = next((_number(table[key], key) for key in ("from", "above") if table.get(key, 0) != 0), 0.0)
    if "value" in table:
        flat, stop = level(table["value"]), _number(table.get("to", math.inf), "to", endless=True)
        pieces = [Piece(stop, ((flat, 0.0),))]
        if "corner_hz" in table:  # from there it falls by 20 dB a decade
            corner = _number(table["corner_hz"], "corner_hz")
            pieces = [Piece(corner, ((flat, 0.0),)), Piece(stop, ((flat, -1.0),), corner)]
    elif "points" in table:
        points = [(_number(x, "a point's place"), level(y)) for x, y in _pairs(table["points"], "points", 2)]
        start, pieces = points[0][0], _lines(points)
    elif unit == "db":
        raise TimingError('give a gain in dB as points, or as pieces with unit = "ratio".')
    else:
        pieces = [
            Piece(_number(stop, "a piece's end", endless=True), _formula(formula, units[unit]))
            for stop, formula in _pairs(table["pieces"], "pieces", 1)
        ]
    if not pieces or any(a >= b for a, b in pairwise([start, *(piece.stop for piece in pieces)])):
        raise TimingError("the times or frequencies must rise from each to the next.")
    if table.get("sourcing", "user") not in [sourcing.value for sourcing in Sourcing]:
        raise TimingError(f"sourcing must be one of {', '.join(sourcing.value for sourcing in Sourcing)}.")
    if not isinstance(table.get("includes_stop", True), bool):
        raise TimingError("includes_stop must be true or false.")
    return Limit(
        quantity=quantity,
        pieces=tuple(pieces),
        start=start,
        includes_start=start > 0 and "above" not in table,
        includes_stop=table.get("includes_stop", True),
        sourcing=Sourcing(table.get("sourcing", "user")),
        source=str(table.get("source", "")),
    )


def _pairs(rows: Any, key: str, fewest: int) -> list[list[Any]]:
    shaped = isinstance(rows, list) and all(isinstance(row, list) and len(row) == 2 for row in rows)
    if not (shaped and fewest <= len(rows) <= _MOST_PIECES):
        raise TimingError(
            f"{key} must be a list of {fewest} to {_MOST_PIECES} pairs, like [[1, 40], [100, 60]]."
        )
    return rows


def _lines(points: list[tuple[float, float]]) -> list[Piece]:
    """Straight lines on log-log axes. Two points at one place make a step."""
    return [
        Piece(x1, ((y0, math.log(y1 / y0) / math.log(x1 / x0)),), x0)
        for (x0, y0), (x1, y1) in pairwise(points)
        if x1 != x0
    ]


def _formula(formula: Any, scale: float) -> tuple[tuple[float, float], ...]:
    """The terms (coefficient, power) of a number or of a sum like "25 + 0.275 t", in units of `scale`."""
    if not isinstance(formula, str):
        return ((_number(formula, "a limit") * scale, 0.0),)
    terms = []
    for text in re.split(r"(?<![eE])\+", " ".join(formula.split())):
        term = _TERM.fullmatch(text) if len(text) < 100 else None
        if not term or not (term[1] or term[2]) or abs(float(term[3] or 1)) > 10:
            raise TimingError(
                f'{formula[:40]!r} is not a sum of powers such as "25 + 0.275 t" or "40 t^0.1".'
            )
        coefficient = _number(float(term[1] or 1), "a coefficient")
        terms.append((coefficient * scale, float(term[3] or 1) if term[2] else 0.0))
    return tuple(terms)
