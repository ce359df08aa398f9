"""Compile loops with Numba, where NumPy would need many passes over the data. Compiled code checks no bounds."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable)

_OPTIONS = {"nogil": True, "error_model": "numpy"}


def compiled(function: Function, **options: object) -> Function:
    """Compile a loop on its first call with each set of types, and cache it on disk where that is possible."""

    @cache
    def compile_for(types: tuple) -> Callable:
        # Numba names its cache files after the function, and then numbers them without a lock. Workers that compile at
        # once, or a full disk, could leave the wrong code under a number. So each source and type gets its own name.
        copy = FunctionType(function.__code__, function.__globals__)
        try:
            source = Path(function.__code__.co_filename).read_bytes()
            copy.__qualname__ = f"{function.__name__}_{hashlib.sha256(source + str(types).encode()).hexdigest()[:16]}"
            loop = numba.njit(copy, cache=True, **_OPTIONS, **options)
        except (OSError, RuntimeError):  # there is no source file, or no folder for the cache
            loop = numba.njit(copy, **_OPTIONS, **options)
        with suppress(OSError):  # the disk is full; the code is compiled before it is saved
            loop.compile(types)
        return loop

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return compile_for(tuple(map(numba.typeof, arguments)))(*arguments)

    return cast(Function, call)


def compiled_in_any_order(function: Function) -> Function:
    """Also allow sums to be reordered, so that long ones can use vector instructions."""
    return compiled(function, fastmath={"reassoc", "contract"})


def compiled_helper(function: Function) -> Function:
    """For a function that only compiled loops call. It is cached as a part of them."""
    return numba.njit(function, **_OPTIONS)
