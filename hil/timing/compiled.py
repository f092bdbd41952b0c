"""How this package's inner loops are compiled. Importing it loads numba, so do that where it is used."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(*fast_math_flags: str) -> Callable[[Callable[..., Any]], Any]:
    """Compile a function with numba, and cache it.

    `fast_math_flags` are LLVM's. `reassoc` lets a sum be reordered, and so use SIMD, and `contract` allows
    fused multiply-adds. Plain `fastmath=True` would also assume that there is no NaN, which marks gaps here.
    """

    def compile_(function: Callable[..., Any]) -> Any:
        options = {"fastmath": set(fast_math_flags) or False, "nogil": True, "error_model": "numpy"}
        try:
            return numba.njit(function, cache=True, **options)
        except RuntimeError:  # neither the installation nor the user's cache folder can be written
            return numba.njit(function, **options)

    return compile_
