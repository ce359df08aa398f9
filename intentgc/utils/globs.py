"""Escape paths for Spark, which reads every path as a glob pattern."""

import re

GLOB = re.compile(r"[*?\[\]{}\\]")


def unglobbed(path: str) -> str:
    """Return the pattern that matches only `path`."""
    return GLOB.sub(r"\\\g<0>", path)
