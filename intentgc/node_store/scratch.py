"""The scratch folder in which a machine keeps unpacked arrays, and its clean-up.

An array can be deleted at any time. A process that has mapped it keeps its data, and the next one unpacks it again.
"""

import hashlib
import logging
import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING
from uuid import uuid4

import pyarrow as pa
from filelock import BaseFileLock, FileLock, Timeout

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

log = logging.getLogger(__name__)

_LONGEST_IDLE = 3600  # seconds; older arrays were left by a run that was killed, or whose clean-up missed this machine


def executor_scratch() -> Path:
    """A folder that an executor's tasks share, and that Spark removes with the executor."""
    folder = os.environ.get("SPARK_LOCAL_DIRS", "").split(",")[0]
    return Path(
        folder if os.access(folder, os.W_OK) else tempfile.gettempdir()
    )  # a sandboxed worker has no such folder


def arrays_folder(scratch: Path) -> Path:
    return scratch / "intentgc" / "arrays"


def lock_of(folder: Path) -> BaseFileLock:
    """Held while a folder of arrays is unpacked, mapped or deleted. Folders share locks, so that those stay few."""
    return FileLock(folder.parents[1] / f"{folder.name[:2]}.lock")


@contextmanager
def shared_folder(scratch: Path, key: str, fill: Callable[[Path], None]) -> Iterator[Path]:
    """Give the folder of a key, which the first process to ask for it fills. Its files must be mapped in the block."""
    folder = arrays_folder(scratch) / hashlib.sha256(key.encode()).hexdigest()[:24]
    folder.parent.mkdir(parents=True, exist_ok=True)
    if not folder.exists():
        delete_arrays(scratch, _LONGEST_IDLE)
    with lock_of(folder):
        if not folder.exists():
            partial = folder.with_suffix(".partial")
            shutil.rmtree(partial, ignore_errors=True)
            partial.mkdir()
            fill(partial)
            partial.rename(folder)
        os.utime(folder)
        yield folder


def delete_arrays(scratch: Path, idle_seconds: float = 0) -> None:
    """Delete the arrays that nobody has opened for that long."""
    for folder in list(arrays_folder(scratch).glob("*")):
        with suppress(Timeout, FileNotFoundError):  # another process is unpacking it, or has just deleted it
            if time.time() - folder.stat().st_mtime >= idle_seconds:
                with lock_of(folder).acquire(timeout=0 if idle_seconds else -1):
                    # Renamed first, so that a kill cannot leave half a folder under the name that readers trust.
                    shutil.rmtree(folder.rename(folder.with_suffix(f".{uuid4().hex}")))


def free_executor_scratch(spark: "SparkSession") -> None:
    """Delete the arrays on every executor that gets a task. The others delete theirs when a later run uses them."""
    from intentgc.spark.compat import cores_of

    def delete(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        delete_arrays(executor_scratch())
        yield from batches

    try:
        tasks = cores_of(spark)
        spark.range(0, tasks, 1, tasks).mapInArrow(delete, "id long").collect()
    except Exception as error:  # the run's own result, or its own error, matters more
        log.warning("Executors could not delete their unpacked arrays: %s", str(error).partition("\n")[0])
