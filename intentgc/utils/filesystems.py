"""Find the Arrow file system of a path or URI, so that Python reaches the files that Spark does."""

import re
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pyarrow import fs

_URI = re.compile(r"[a-zA-Z][a-zA-Z0-9+.-]+:/")


def is_uri(path: str) -> bool:
    return bool(_URI.match(path))


def local_path(location: str) -> Path | None:
    """The path on this machine, for a location that has one. Databricks mounts its volumes and DBFS."""
    if location.startswith("dbfs:/"):
        rest = location.removeprefix("dbfs:")
        return Path(rest if rest.startswith("/Volumes/") else f"/dbfs{rest}")
    if location.startswith("file:"):
        return Path("/", location.removeprefix("file:").lstrip("/"))
    return None if is_uri(location) else Path(location)


def resolve(location: str) -> tuple["fs.FileSystem", str]:
    """Return the file system, and the path within it. Names are taken as they are, and are not URL-decoded."""
    from pyarrow import fs  # slow to import, and a local config needs none

    if path := local_path(location):
        return fs.LocalFileSystem(), str(path)
    scheme, _, rest = re.sub(r"^s3[an]:", "s3:", location).partition("://")
    authority, _, key = rest.partition("/")
    if scheme in ("s3", "gs"):
        return _bucket(f"{scheme}://{authority}"), rest.rstrip("/")
    if scheme in ("hdfs", "webhdfs", "swebhdfs"):
        from intentgc.utils.hdfs import hdfs

        return hdfs(scheme, authority), f"/{key.rstrip('/')}"
    return fs.FileSystem.from_uri(location)


@cache
def _bucket(uri: str) -> "fs.FileSystem":
    from pyarrow import fs

    return fs.FileSystem.from_uri(uri)[0]
