"""Independent Spark actions at once, so that no core idles while one of them is planned or reads a single file."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any
from uuid import uuid4

from pyspark import inheritable_thread_target
from pyspark.sql import SparkSession


def together(spark: SparkSession, *actions: Callable[[], Any]) -> list[Any]:
    """The actions' results. The error is that of the first in order that fails; those after it are cancelled."""
    context, tag = spark.sparkContext, f"intentgc-{uuid4().hex}"
    jvm: Any = context._jvm

    def tagged(action: Callable[[], Any]) -> Any:
        jvm.org.apache.spark.sql.SparkSession.setActiveSession(spark._jsparkSession)  # a new thread has none
        context.addJobTag(tag)
        return action()

    inheriting: Any = inheritable_thread_target(spark)  # the caller's job group, by which a notebook cancels
    with ThreadPoolExecutor(len(actions)) as pool:
        futures = [pool.submit(inheriting(tagged), action) for action in actions]
        try:
            return [future.result() for future in futures]
        finally:
            while wait(futures, timeout=0.2).not_done:
                context.cancelJobsWithTag(tag)
