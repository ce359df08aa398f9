"""Independent Spark actions at once, so that no core idles while one of them is planned or reads a single file."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any
from uuid import uuid4

from pyspark.sql import SparkSession

from intentgc.spark.compat import cancel_jobs, for_new_thread


@contextmanager
def in_background(spark: SparkSession, *actions: Callable[[], Any]) -> Iterator[list[Future]]:
    """Run the actions beside the block, and wait for them at its end.

    The error is the block's, or else that of the first action in order that fails. The others are then cancelled.
    """
    tag = f"intentgc-{uuid4().hex}"
    with ThreadPoolExecutor(max(1, len(actions))) as pool:
        futures = [pool.submit(for_new_thread(spark, tag, action)) for action in actions]
        try:
            yield futures
            for future in futures:
                future.result()
        finally:
            while wait(futures, timeout=0.2).not_done:
                cancel_jobs(spark, tag)


def run_concurrently(spark: SparkSession, *actions: Callable[[], Any]) -> list[Any]:
    with in_background(spark, *actions) as futures:
        return [future.result() for future in futures]
