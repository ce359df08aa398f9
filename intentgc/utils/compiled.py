"""Compile loops with Numba, where NumPy would need many passes over the data."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numba

Function = TypeVar("Function", bound=Callable)


def compiled(function: Function, **options: object) -> Function:
    """Compile on the first call, without bounds checks. The machine code is cached on disk where that is writable."""
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        # Numba names its cache files after the function. If a full disk kept it from replacing one after an upgrade,
        # it would later load the old machine code. So the name includes a hash of the source file.
        function.__qualname__ += f"_{zlib.crc32(Path(function.__code__.co_filename).read_bytes()):08x}"
        return numba.njit(function, cache=True, **options)
    except (OSError, RuntimeError):  # there is no source file, or no folder for the cache
        return numba.njit(function, **options)


def compiled_in_any_order(function: Function) -> Function:
    """Also allow sums to be reordered, so that long ones can use vector instructions."""
    return compiled(function, fastmath={"reassoc", "contract"})
