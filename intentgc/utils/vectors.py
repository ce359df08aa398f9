"""Parse an embedding from text."""

import re

import numpy as np

_UNREADABLE, _NOT_FINITE, _ZERO = "that are not lists of numbers", "with a value that is not finite", "of zeros"
# What JSON, NumPy and torch write around numbers, as in array([0.1], dtype=float32) and [np.float32(0.1)].
_WRAPPING = re.compile(r'(?:array|tensor|np\.float\d+)\(|dtype=[\w.]+|[)"]')
_ENDS = " \t\r\n[]({},"
_NOT_A_NUMBER = re.compile("null|None")


def parse_vector(text: str, separator: str | None = None) -> tuple[np.ndarray, str]:
    """Return the vector at length 1 and "", or an empty one and what is wrong.

    Numbers are between commas, semicolons, bars or spaces. With any separator but the comma, a comma is a decimal mark.
    """
    bare, nothing = _NOT_A_NUMBER.sub("nan", _WRAPPING.sub("", text).strip(_ENDS)), np.empty(0, np.float32)
    separator = separator or next((mark for mark in ";|," if mark in bare), " ")
    if "," not in separator:
        bare = bare.replace(",", ".")
    try:
        numbers = np.array(bare.split(separator.strip() or None), np.float64)
    except ValueError:
        return nothing, _UNREADABLE
    if not np.isfinite(numbers).all():
        return nothing, _NOT_FINITE
    if not numbers.any():
        return nothing, _ZERO
    numbers /= np.abs(numbers).max()  # or the squares could overflow
    return (numbers / np.linalg.norm(numbers)).astype(np.float32), ""
