"""Spark's parent of Python workers, for a local session, with less to do at a worker's start and after each task."""

import gc
import sys
from functools import cache
from importlib import import_module
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any
from zipfile import is_zipfile


def without_own_archives(path: list[str]) -> list[str]:
    """Spark puts zips of its source first, which Python compiles anew in every process.

    Only those inside the installed PySpark are dropped. Another Spark's may be of another version.
    """
    installed = PathFinder.find_spec("pyspark", [entry for entry in path if not is_zipfile(entry)])
    if not (installed and installed.origin):
        return path
    package = Path(installed.origin).resolve().parent
    return [entry for entry in path if not (is_zipfile(entry) and Path(entry).resolve().is_relative_to(package))]


@cache
def _load_libraries() -> None:
    """After the fork, since they start threads."""
    for name in ("pyspark.worker", "pyarrow", "pandas"):
        import_module(name)
    gc.freeze()  # Spark collects garbage after every task, and would walk all their objects each time


def main() -> None:
    sys.path[:] = without_own_archives(sys.path)
    daemon: Any = import_module("pyspark.daemon")
    run_task = daemon.worker

    def worker(*arguments: object) -> int:
        _load_libraries()
        return run_task(*arguments)

    daemon.worker = worker
    daemon.manager()


if __name__ == "__main__":
    main()
