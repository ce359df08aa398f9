"""Compile loops with Numba, where NumPy would need many passes over the data. Compiled code checks no bounds."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable)

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}


def compiled(function: Function, **options: object) -> Function:
    """Compile a loop on its first call with each set of types, and cache it on disk where that is possible."""
    loops: dict[object, Callable] = {}

    @wraps(function)
    def call(*arguments: Any) -> Any:
        key = _type_key(arguments)
        if key not in loops:
            loops[key] = _compile(function, tuple(map(numba.typeof, arguments)), _OPTIONS | options)
        return loops[key](*arguments)

    return cast(Function, call)


def compiled_in_any_order(function: Function) -> Function:
    """Also allow sums to be reordered, so that long ones can use vector instructions."""
    return compiled(function, fastmath={"reassoc", "contract"})


def compiled_helper(function: Function) -> Function:
    """For a function that only compiled loops call. It is cached as a part of them."""
    return numba.njit(function, **_OPTIONS)


def _type_key(value: object) -> object:
    """Tell types apart as `numba.typeof` does. That is too slow to call on every step."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.c_contiguous, value.flags.writeable
    return tuple(map(_type_key, value)) if isinstance(value, tuple) else type(value)


def _compile(function: Callable, types: tuple, options: dict[str, Any]) -> Callable:
    # Numba names its cache files after the function, and then numbers them without a lock. Workers that compile at
    # once, or a full disk, could leave the wrong code under a number. So each source and signature gets its own name.
    copy = FunctionType(function.__code__, function.__globals__)
    try:
        source = Path(function.__code__.co_filename).read_bytes()
        copy.__qualname__ = f"{function.__name__}_{hashlib.sha256(source + str(types).encode()).hexdigest()[:16]}"
        loop = numba.njit(copy, cache=True, **options)
    except (OSError, RuntimeError):  # there is no source file, or no folder for the cache
        loop = numba.njit(copy, **options)
    with suppress(OSError):  # the disk is full; the code is compiled before it is saved
        loop.compile(types)
    return loop
