"""Start a Spark session with Delta and GraphFrames. A caller's own session is never touched."""

import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import cache
from pathlib import Path
from typing import Any

from pyspark.sql import SparkSession

from intentgc.errors import IntentGCError
from intentgc.storage.jars import DELTA_SETTINGS, jar_files

_OLDEST_JAVA = 17
# By default, the optimising compiler takes more time than a small run's queries. Keep it for the hottest loops.
_JAVA_OPTIONS = (
    "-XX:+UseParallelGC -XX:Tier4InvocationThreshold=300000 -XX:Tier4MinInvocationThreshold=50000 "
    "-XX:Tier4CompileThreshold=600000 -XX:Tier4BackEdgeThreshold=1500000"
)


@contextmanager
def session_for(
    settings: Mapping[str, object], spark: SparkSession | None, noise: Path | None = None
) -> Iterator[SparkSession]:
    """The caller's session, or an active one, or else a new one, which logs to `noise` and is stopped afterwards."""
    if existing := spark or SparkSession.getActiveSession():
        yield existing
        return
    if "PYSPARK_GATEWAY_PORT" not in os.environ and not {"jars.packages", "spark.jars.packages"} & set(settings):
        require_java()
        jar_files()  # while messages still reach the terminal
    with _stderr_to(noise) if noise else nullcontext():
        started = start_session(settings)
    try:
        yield started
    finally:
        started.stop()


def start_session(settings: Mapping[str, object] | None = None) -> SparkSession:
    """A session for this process. Under spark-submit, the command line decides master, memory and jars."""
    given = {
        key if key.startswith("spark.") else f"spark.{key}": str(value).lower() if isinstance(value, bool) else value
        for key, value in (settings or {}).items()
    }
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


def _sql_settings(spark: SparkSession) -> dict[str, int]:
    # At Spark's 128, every collect_list sorts its input.
    settings = {"spark.sql.objectHashAggregate.sortBased.fallbackThreshold": 200_000}
    if is_local(spark):
        settings |= {
            "spark.sql.shuffle.partitions": 2 * cores_of(spark),
            "spark.sql.sources.parallelPartitionDiscovery.parallelism": cores_of(spark),  # VACUUM starts 10,000 tasks
            "spark.databricks.delta.snapshotPartitions": 1,
        }
    return settings


def _require_jars(spark: SparkSession) -> None:
    """Only spark-submit can have left them out. Databricks has a Delta of its own."""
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
        "spark.driver.defaultJavaOptions": _JAVA_OPTIONS,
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
    """Of this machine."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def _stderr_to(path: Path) -> Iterator[None]:
    """A process started meanwhile keeps the file as its stderr for good."""
    original = os.dup(2)
    with path.open("ab") as file:
        os.dup2(file.fileno(), 2)
    try:
        yield
    finally:
        os.dup2(original, 2)
        os.close(original)


@cache
def require_java() -> None:
    home = os.environ.get("JAVA_HOME")
    java = shutil.which(str(Path(home, "bin", "java")) if home else "java")
    banner = subprocess.run([java, "-version"], capture_output=True, text=True, check=False).stderr if java else ""
    found = re.search(r'version "(\d+)', banner)
    if not found or int(found[1]) < _OLDEST_JAVA:
        where = f"JAVA_HOME ({home})" if home else "the PATH"
        raise IntentGCError(f"Spark needs Java {_OLDEST_JAVA} or later, and there is none on {where}.")
