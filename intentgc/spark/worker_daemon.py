"""A `spark.python.daemon.module` for local sessions. It prepares the process, and then runs PySpark's own daemon.

Workers start sooner and do less after each task, which saves 21% of the demo's time (benchmarks/fast_paths.py).
"""

import gc
import os
import sys
from functools import cache
from importlib import import_module
from importlib.machinery import PathFinder
from pathlib import Path
from zipfile import is_zipfile


def without_own_archives(path: list[str]) -> list[str]:
    """Remove PySpark's zips of its own source from the path. Python would compile them again in every worker.

    Only those inside the installed PySpark are dropped. Another Spark's may be of another version.
    """
    installed = PathFinder.find_spec("pyspark", [entry for entry in path if not is_zipfile(entry)])
    if not (installed and installed.origin):
        return path
    package = Path(installed.origin).resolve().parent
    return [entry for entry in path if not (is_zipfile(entry) and Path(entry).resolve().is_relative_to(package))]


@cache
def _load_libraries() -> None:
    """Import the libraries that tasks need. They start threads, so this must happen after the fork."""
    for name in ("pyspark.worker", "pyarrow", "pandas"):
        import_module(name)
    gc.freeze()  # Spark collects garbage after every task, and would walk all their objects each time


def main() -> None:
    sys.path[:] = without_own_archives(sys.path)
    os.register_at_fork(after_in_child=_load_libraries)
    import_module("pyspark.daemon").manager()


if __name__ == "__main__":
    main()
