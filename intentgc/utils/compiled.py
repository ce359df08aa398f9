"""Loops that NumPy would need many passes for, compiled by Numba on their first call."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar
from uuid import uuid4

import numba
from numba.core.caching import FunctionCache

Function = TypeVar("Function", bound=Callable)


class _DiskCache(FunctionCache):
    """Numba's own fails a call if the disk is full, and may then load the code of an earlier version for good."""

    def __init__(self, function: Callable) -> None:
        super().__init__(function)
        # The index is written before the file that it names, so a name must never be used twice.
        self._cache_file._data_name = lambda _: f"{function.__name__}-{uuid4().hex}.nbc"

    def load_overload(self, *arguments: Any) -> Any:
        with suppress(OSError):
            return super().load_overload(*arguments)
        return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(OSError):
            super().save_overload(*arguments)


def compiled(function: Function, **options: object) -> Function:
    """The result checks no bounds. Its machine code is kept on disk, where there is a folder to write to."""
    loop = numba.njit(function, nogil=True, error_model="numpy", **options)
    with suppress(RuntimeError):  # there is no such folder
        loop._cache = _DiskCache(function)
    return loop


def compiled_in_any_order(function: Function) -> Function:
    """For long sums, which can use vector instructions only if their terms may be reordered."""
    return compiled(function, fastmath={"reassoc", "contract"})
