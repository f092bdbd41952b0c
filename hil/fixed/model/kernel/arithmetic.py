"""Exact wide arithmetic for numba, and the decorators that compile the kernel."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

from rtl import words
from rtl.core import config
from rtl.host import registers

# numba checks only a cached function's own file, so the name carries a hash of all that is compiled in.
_SOURCES = [
    *sorted(Path(__file__).parent.rglob("*.py")),
    *(Path(str(module.__file__)) for module in (config, registers, words)),
]
_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:12]
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}  # nothing allocates or counts references

inlined: Callable[[Any], Any] = numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)


def compiled(function: Any) -> Any:
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # no folder for the cache can be written
        return numba.njit(nogil=True, **_OPTIONS)(function)


@intrinsic
def multiply_shift(typing_context: Any, a: Any, b: Any, addend: Any, shift: Any) -> Any:
    """(a * b + addend) >> shift, exact in 128 bits and then wrapped to 64."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b, addend, shift = (builder.sext(value, ir.IntType(128)) for value in arguments)
        total = builder.add(builder.mul(a, b), addend)
        return builder.trunc(builder.ashr(total, builder.and_(shift, ir.IntType(128)(63))), ir.IntType(64))

    return numba.int64(numba.int64, numba.int64, numba.int64, numba.int64), generate


@intrinsic
def add(typing_context: Any, a: Any, b: Any) -> Any:
    """a + b, wrapping. numba's own sum lets the compiler assume that it never does."""
    return numba.int64(numba.int64, numba.int64), lambda context, builder, _, values: builder.add(*values)


@intrinsic
def subtract(typing_context: Any, a: Any, b: Any) -> Any:
    """a - b, wrapping."""
    return numba.int64(numba.int64, numba.int64), lambda context, builder, _, values: builder.sub(*values)


@inlined
def at(array: Any, index: int) -> Any:
    """An element, without numba's test for an index from the end."""
    return array[numba.uint64(index)]


@inlined
def shift_rounded(word: int, mantissa: int, shift: int) -> int:
    """word * mantissa / 2**shift, rounded to nearest with ties up."""
    return multiply_shift(word, mantissa, 1 << (shift - 1) if shift else 0, shift)


@inlined
def multiply_add(base: int, word: int, coefficient: int) -> int:
    """base + word * coefficient, the last laid out as `Coefficient.word`."""
    product = shift_rounded(word, coefficient & 0xFFFF, coefficient >> 16 & 63)
    return subtract(base, product) if coefficient >> 31 & 1 else add(base, product)


@inlined
def saturate(word: int, limit: int) -> int:
    return min(max(word, -limit), limit)
