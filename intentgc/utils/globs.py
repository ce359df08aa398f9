"""Spark takes every path that it reads for a pattern."""

import re

GLOB = re.compile(r"[*?\[\]{}\\]")


def unglobbed(path: str) -> str:
    """The pattern that matches only `path`."""
    return GLOB.sub(r"\\\g<0>", path)
