"""Start a Spark session with Delta and GraphFrames. A caller's own session is never touched."""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

from pyspark.sql import SparkSession

from intentgc.errors import IntentGCError
from intentgc.spark.jars import DELTA_SETTINGS, jar_files
from intentgc.spark.jvm import java_options, require_java


@contextmanager
def session_for(
    settings: Mapping[str, object], spark: SparkSession | None, log_file: Path | None = None
) -> Iterator[SparkSession]:
    """Use the caller's session or an active one. Or start one that logs to `log_file`, and stop it afterwards."""
    if existing := spark or SparkSession.getActiveSession():
        yield existing
        return
    if "PYSPARK_GATEWAY_PORT" not in os.environ and "spark.jars.packages" not in _spark_keys(settings):
        require_java()
        jar_files()  # fetched now, while messages still reach the terminal
    with _stderr_to(log_file) if log_file else nullcontext():
        started = start_session(settings)
    try:
        yield started
    finally:
        started.stop()


def start_session(settings: Mapping[str, object] | None = None) -> SparkSession:
    """A session for this process. Under spark-submit, the command line decides master, memory and jars."""
    given = _spark_keys(settings or {})
    defaults: dict[str, object] = {"spark.app.name": "IntentGC", **DELTA_SETTINGS}
    defaults["spark.python.sql.dataFrameDebugging.enabled"] = "false"  # it walks the stack for every column
    if "PYSPARK_GATEWAY_PORT" not in os.environ:
        require_java()
        os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
        local = str(given.get("spark.master", "local")).startswith("local")
        if local:
            os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
            defaults |= _local_settings()
        if "spark.jars.packages" not in given:
            # One JVM needs only a class path, which saves copying the jars at every start.
            key, separator = ("spark.driver.extraClassPath", os.pathsep) if local else ("spark.jars", ",")
            given[key] = separator.join(map(str, [*jar_files(), *([given[key]] if key in given else [])]))
    spark = SparkSession.builder.config(map={k: str(v) for k, v in (defaults | given).items()}).getOrCreate()
    chosen = spark.sparkContext.getConf()
    for key, value in _sql_settings(spark).items():
        if not chosen.contains(key):
            spark.conf.set(key, value)
    _require_jars(spark)
    return spark


def _spark_keys(settings: Mapping[str, object]) -> dict[str, object]:
    return {
        key if key.startswith("spark.") else f"spark.{key}": str(value).lower() if isinstance(value, bool) else value
        for key, value in settings.items()
    }


def _sql_settings(spark: SparkSession) -> dict[str, int]:
    settings = {
        "spark.sql.objectHashAggregate.sortBased.fallbackThreshold": 200_000,  # at 128, every collect_list sorts
        "spark.sql.maxConcurrentOutputFileWriters": 8,  # or rows are sorted by partition, even if there is one
        # A session default, since a Delta that lacks this table property would refuse it as an option.
        "spark.databricks.delta.properties.defaults.writePartitionColumnsToParquet": False,
    }
    if is_local(spark):
        settings |= {
            "spark.sql.shuffle.partitions": 2 * cores_of(spark),
            "spark.sql.sources.parallelPartitionDiscovery.parallelism": cores_of(spark),  # VACUUM starts 10,000 tasks
            "spark.databricks.delta.snapshotPartitions": 1,
            "spark.sql.files.minPartitionNum": 2 * cores_of(spark),
        }
    return settings


def _require_jars(spark: SparkSession) -> None:
    """Check that spark-submit was given the jars. Other sessions get them here, and Databricks has its own Delta."""
    if "PYSPARK_GATEWAY_PORT" not in os.environ or "DATABRICKS_RUNTIME_VERSION" in os.environ:
        return
    jvm: Any = spark.sparkContext._jvm
    for name in ("io.delta.tables.DeltaTable", "org.graphframes.GraphFrame"):
        if not jvm.org.apache.spark.util.Utils.classIsLoadable(name):
            raise IntentGCError(f"Spark cannot find {name}. Give spark-submit the flags of `intentgc submit-args`.")


def _local_settings() -> dict[str, object]:
    memory_gb = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 2**30
    return {
        "spark.master": "local[*]",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.memory": f"{max(2, memory_gb // 4)}g",
        "spark.driver.defaultJavaOptions": java_options(),
        "spark.python.daemon.module": "intentgc.spark.worker_daemon",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.log.level": "ERROR",
        "spark.sql.session.timeZone": "UTC",
    }


def is_local(spark: SparkSession) -> bool:
    return str(spark.conf.get("spark.master", "")).partition("[")[0] == "local"


def cores_of(spark: SparkSession) -> int:
    return spark.sparkContext.defaultParallelism


def usable_cores() -> int:
    """The cores of this machine that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def _stderr_to(path: Path) -> Iterator[None]:
    """Redirect stderr during the block. A JVM that is started in it keeps writing to the file afterwards."""
    original = os.dup(2)
    with path.open("ab") as file:
        os.dup2(file.fileno(), 2)
    try:
        yield
    finally:
        os.dup2(original, 2)
        os.close(original)
