"""A short repr counts what is long, and shows the rest."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pytest

from hil.common.reprs import short_repr


@dataclass
class Point:
    x: Any


@short_repr
@dataclass(frozen=True)
class Result:
    value: Any
    hidden: int = field(default=0, repr=False)


@pytest.mark.parametrize(
    ("value", "shown"),
    [
        (1 / 3, "0.333333"),
        (np.float64(2e-9), "2e-09"),
        (np.zeros((1000, 2)), "<array of 1000 x 2>"),
        ((Point(1),) * 500, "<500 x Point>"),
        ((), "()"),
        (tuple(range(100)), "(0, 1, 2, ...)"),
        (Point(1), "Point(x=1)"),
        (Point(list(range(100))), "<Point>"),
    ],
)
def test_each_kind_of_field(value, shown):
    assert repr(Result(value)) == f"Result(value={shown})"


def test_long_text_is_cut():
    assert len(repr(Result("x" * 10_000))) < 100
