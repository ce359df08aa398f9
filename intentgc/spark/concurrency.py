"""Independent Spark actions at once, so that no core idles while one of them is planned or reads a single file."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any
from uuid import uuid4

from pyspark import inheritable_thread_target
from pyspark.sql import SparkSession


def run_concurrently(spark: SparkSession, *actions: Callable[[], Any]) -> list[Any]:
    """The actions' results. The error is that of the first in order that fails; those after it are cancelled."""
    context, tag = spark.sparkContext, f"intentgc-{uuid4().hex}"
    jvm: Any = context._jvm

    def tagged(action: Callable[[], Any]) -> Any:
        jvm.org.apache.spark.sql.SparkSession.setActiveSession(spark._jsparkSession)  # a new thread has none
        context.addJobTag(tag)
        return action()

    # Each call copies the caller's local properties, such as the job group by which a notebook cancels. Threads that
    # shared one copy would overwrite each other's query ids and tags.
    inheriting: list[Any] = [inheritable_thread_target(spark) for _ in actions]
    with ThreadPoolExecutor(len(actions)) as pool:
        futures = [pool.submit(wrap(tagged), action) for wrap, action in zip(inheriting, actions, strict=True)]
        try:
            return [future.result() for future in futures]
        finally:
            while wait(futures, timeout=0.2).not_done:
                context.cancelJobsWithTag(tag)
