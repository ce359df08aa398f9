"""Start a Spark session with Delta and GraphFrames. A caller's own session is never touched."""

import os
import re
import shutil
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path

from pyspark.sql import SparkSession

from intentgc.errors import IntentGCError
from intentgc.storage.jars import jar_files

DELTA_SETTINGS = {
    "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
    "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
}
_OLDEST_JAVA = 17


def start_session(settings: Mapping[str, object] | None = None) -> SparkSession:
    """A session for this process. Under spark-submit, the command line decides master, memory and jars."""
    given = {
        key if key.startswith("spark.") else f"spark.{key}": str(value).lower() if isinstance(value, bool) else value
        for key, value in (settings or {}).items()
    }
    defaults: dict[str, object] = {"spark.app.name": "IntentGC", **DELTA_SETTINGS}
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
    return SparkSession.builder.config(map={k: str(v) for k, v in (defaults | given).items()}).getOrCreate()


def _local_settings() -> dict[str, object]:
    memory_gb = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 2**30
    return {
        "spark.master": "local[*]",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.memory": f"{max(2, memory_gb // 4)}g",
        "spark.driver.defaultJavaOptions": "-XX:+UseParallelGC",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.log.level": "ERROR",
        "spark.sql.session.timeZone": "UTC",
        "spark.sql.shuffle.partitions": 2 * (os.cpu_count() or 1),
        "spark.databricks.delta.snapshotPartitions": 1,
    }


def cores_of(spark: SparkSession) -> int:
    return spark.sparkContext.defaultParallelism


def require_java() -> None:
    home = os.environ.get("JAVA_HOME")
    java = shutil.which(str(Path(home, "bin", "java")) if home else "java")
    banner = subprocess.run([java, "-version"], capture_output=True, text=True, check=False).stderr if java else ""
    found = re.search(r'version "(\d+)', banner)
    if not found or int(found[1]) < _OLDEST_JAVA:
        where = f"JAVA_HOME ({home})" if home else "the PATH"
        raise IntentGCError(f"Spark needs Java {_OLDEST_JAVA} or later, and there is none on {where}.")
