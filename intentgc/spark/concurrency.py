"""Independent Spark actions at once, so that no core idles while one of them is planned or reads a single file."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any
from uuid import uuid4

from pyspark.sql import SparkSession

from intentgc.spark.compat import cancel_jobs, for_new_thread


def run_concurrently(spark: SparkSession, *actions: Callable[[], Any]) -> list[Any]:
    """The actions' results. The error is that of the first in order that fails; those after it are cancelled."""
    tag = f"intentgc-{uuid4().hex}"
    with ThreadPoolExecutor(len(actions)) as pool:
        futures = [pool.submit(for_new_thread(spark, tag, action)) for action in actions]
        try:
            return [future.result() for future in futures]
        finally:
            while wait(futures, timeout=0.2).not_done:
                cancel_jobs(spark, tag)
