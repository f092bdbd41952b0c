"""Checking a TOML file's tables against a schema, with one plain line for what is wrong."""

import difflib
import re
from collections.abc import Mapping
from fractions import Fraction
from typing import Annotated, Any, TypeVar, get_args

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, PlainValidator, ValidationError

_DECIMAL = r"\d{1,18}(\.\d{1,18})?([eE][-+]?\d{1,2})?"


def _exact_hz(value: Any) -> Fraction:
    """The frequency as it was written, since a ratio that is out by one rounding would slip."""
    text = str(value).replace(" ", "").replace("_", "")
    if re.fullmatch(f"{_DECIMAL}(/{_DECIMAL})?", text):
        top, bottom, *_ = *map(Fraction, text.split("/")), Fraction(1)
        if bottom and 1e-3 <= top / bottom <= 1e9:
            return top / bottom
    raise ValueError(f'must be from 0.001 to 1e9 Hz, as a number or a ratio like "10e6/3", not {value!r:.40}')


Hertz = Annotated[Fraction, PlainValidator(_exact_hz)]
Positive = Annotated[float, Field(gt=0, le=1e30)]


def known_version(known: int) -> AfterValidator:
    """The check of a file's `format_version`, for a format of which this release reads version `known`."""

    def check(version: int) -> int:
        if version != known:
            raise ValueError(f"is {version}, but this release reads {known}. Upgrade pllbench")
        return version

    return AfterValidator(check)


class Table(BaseModel):
    """A table with no unknown keys, and no text or truth values standing in for numbers."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True)


T = TypeVar("T", bound=Table)


def check_tables(schema: type[T], tables: Mapping[str, Any], *, source: str, error: type[Exception]) -> T:
    """Validate, or raise `error` with the first fault. `source` names the file."""
    try:
        return schema.model_validate(tables)
    except ValidationError as faults:
        # A misspelt key is also a missing one, and the misspelling is the better clue.
        fault = min(faults.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise error(f"{source}: {_explain(schema, fault)}") from None


def _explain(schema: type[Table], fault: Mapping[str, Any]) -> str:
    *path, key = [str(part) for part in fault["loc"] if isinstance(part, str)] or [""]
    place = f"[{'.'.join(path)}] " if path else ""
    value = repr(fault["input"])[:40]
    match fault["type"]:
        case "extra_forbidden":
            known = list(_table_at(schema, path).model_fields)
            close = difflib.get_close_matches(key.lower(), known, n=1)
            remedy = f"Did you mean {close[0]}?" if close else f"Use only {', '.join(known)}."
            return f"{place}{key[:40]!r} is not a known {'key' if path else 'table'}. {remedy}"
        case "missing":
            return f"{place}needs {key}." if path else f"the table [{key}] is missing. Add it."
        case "model_type":
            return f"{key} must be a table. Write [{'.'.join([*path, key])}] on a line of its own."
        case "value_error":
            subject = f"[{'.'.join([*path, key])}]" if isinstance(fault["input"], dict) else f"{place}{key}"
            return f"{subject} {fault['ctx']['error']}." if key else f"{fault['ctx']['error']}."
    rule = (
        fault["msg"]
        .replace("Input should", "must")
        .replace("a valid ", "a ")
        .replace("a integer", "a whole number")
    )
    return f"{place}{key} {rule[:1].lower()}{rule[1:]}, not {value}."


def _table_at(schema: type[Table], path: list[str]) -> type[Table]:
    for name in path:
        kind = schema.model_fields[name].annotation
        schema = next(k for k in (kind, *get_args(kind)) if isinstance(k, type) and issubclass(k, Table))
    return schema
