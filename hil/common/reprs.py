"""Short reprs, so that a result left at the end of a notebook's cell fits on the screen."""

import reprlib
from dataclasses import fields
from typing import Any, TypeVar

T = TypeVar("T", bound=type)


class _Summary(reprlib.Repr):
    def __init__(self) -> None:
        super().__init__()
        self.maxtuple = self.maxlist = self.maxdict = 3
        self.maxstring = self.maxother = 70

    def repr_float(self, value: float, level: int) -> str:
        return f"{value:.6g}"

    repr_float64 = repr_float

    def repr_ndarray(self, value: Any, level: int) -> str:
        return f"<array of {' x '.join(map(str, value.shape))}>"

    def repr_tuple(self, value: tuple, level: int) -> str:
        nested = value and hasattr(value[0], "__dataclass_fields__")
        return f"<{len(value)} x {type(value[0]).__name__}>" if nested else super().repr_tuple(value, level)

    def repr_instance(self, value: Any, level: int) -> str:
        text = str(value) if isinstance(value, str) else repr(value)  # a StrEnum shows as its value
        return text if len(text) <= self.maxother else f"<{type(value).__name__}>"


def short_repr(cls: T) -> T:
    """Give a dataclass a repr that counts its arrays and nested results, and does not list them."""

    def summary(self: Any) -> str:
        shown = (f"{f.name}={_Summary().repr(getattr(self, f.name))}" for f in fields(self) if f.repr)
        return f"{type(self).__name__}({', '.join(shown)})"

    cls.__repr__ = summary  # type: ignore[method-assign, assignment]
    return cls
