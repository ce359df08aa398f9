"""Loops that NumPy would need many passes for, compiled by Numba on their first call."""

from collections.abc import Callable
from typing import TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable)


def compiled(function: Function, **options: object) -> Function:
    """The result checks no bounds. Its machine code is kept on disk, where there is a folder to write to."""
    try:
        return cast(Function, numba.njit(function, cache=True, nogil=True, error_model="numpy", **options))
    except RuntimeError:
        return cast(Function, numba.njit(function, nogil=True, error_model="numpy", **options))


def compiled_in_any_order(function: Function) -> Function:
    """For long sums, which can use vector instructions only if their terms may be reordered."""
    return compiled(function, fastmath={"reassoc", "contract"})
