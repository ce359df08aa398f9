"""Start a Spark session with Delta and GraphFrames. A caller's own session is never touched."""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import pyspark
from pyspark.sql import SparkSession

from intentgc.errors import IntentGCError
from intentgc.spark import local
from intentgc.spark.cluster_settings import delta_settings, joined, spark_defaults
from intentgc.spark.compat import has_class, is_local, is_on_class_path, setting, start_java
from intentgc.spark.jars import DELTA_SETTINGS, jar_files
from intentgc.spark.jvm import require_java
from intentgc.spark.versions import installed_home, require_supported


@contextmanager
def session_for(
    settings: Mapping[str, object], spark: SparkSession | None, log_file: Path | None = None, is_small: bool = False
) -> Iterator[SparkSession]:
    """Use the caller's session or an active one. Or start one that logs to `log_file`, and stop it afterwards."""
    if existing := given_session(spark):
        yield existing
        return
    keys = _spark_keys(settings)
    if _starts_java(keys) and "spark.jars.packages" not in keys:
        require_supported(pyspark.__version__)
        require_java()
        jar_files()  # fetched now, while messages still reach the terminal
    with _stderr_to(log_file) if log_file else nullcontext():
        started = start_session(settings, is_small)
    try:
        yield started
    finally:
        started.stop()


def given_session(spark: SparkSession | None) -> SparkSession | None:
    """The caller's session, or else the active one, if there is one and its version is supported."""
    if found := spark or SparkSession.getActiveSession():
        require_supported(found.version)
    return found


def start_session(settings: Mapping[str, object] | None = None, is_small: bool = False) -> SparkSession:
    """A session for this process. Under spark-submit, the command line decides master, memory and jars.

    With `is_small`, a local session is set up to start quickly, at the price of more time for each row.
    """
    given = _spark_keys(settings or {})
    if url := _connect_url(given):
        return _connect(url, given)
    defaults: dict[str, object] = {"spark.app.name": "IntentGC"}
    defaults["spark.python.sql.dataFrameDebugging.enabled"] = "false"  # it walks the stack for every column
    require_supported(pyspark.__version__)
    if _starts_java(given):
        require_java()
        os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
        stays_here = str(given.get("spark.master", "local")).startswith("local")
        if stays_here:
            os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
            defaults |= local.start_settings(is_small)
        if "spark.jars.packages" not in given:
            # One JVM needs only a class path, which saves copying the jars at every start.
            key, separator = ("spark.driver.extraClassPath", os.pathsep) if stays_here else ("spark.jars", ",")
            theirs = given.get(key, spark_defaults(installed_home()).get(key))
            given[key] = joined(*jar_files(), theirs, separator=separator)
    ours = {key: str(value) for key, value in (defaults | given).items() if key not in DELTA_SETTINGS}
    cluster = start_java(ours)
    merged: dict[str, Any] = ours | delta_settings(cluster, given) | _hive_settings(cluster | ours)
    spark = SparkSession.builder.config(map=merged).getOrCreate()
    chosen = spark.sparkContext.getConf()
    for key, value in _sql_settings(spark, is_small).items():
        if not chosen.contains(key):
            spark.conf.set(key, str(value))
    _require_delta(spark)
    return spark


def _hive_settings(present: Mapping[str, str]) -> dict[str, str]:
    """Use the cluster's Hive metastore, if it has one. With none, Spark would make one in the working directory."""
    key = "spark.sql.catalogImplementation"
    is_named = any(".hive.metastore." in name or ".javax.jdo.option." in name for name in present)
    if key in present or not (is_named or is_on_class_path("hive-site.xml")):
        return {}
    return {key: "hive"} if is_on_class_path("org/apache/hadoop/hive/conf/HiveConf.class") else {}


def _connect_url(given: Mapping[str, object]) -> str:
    return str(given.get("spark.remote") or os.environ.get("SPARK_REMOTE") or "")


def _connect(url: str, given: Mapping[str, object]) -> SparkSession:
    """Connect to a server. Its owner has chosen the jars and the resources, so only the user's own settings apply."""
    settings: dict[str, Any] = {key: str(value) for key, value in given.items() if key != "spark.remote"}
    spark = SparkSession.builder.remote(url).config(map=settings).getOrCreate()
    require_supported(spark.version)
    return spark


def _starts_java(given: Mapping[str, object]) -> bool:
    """Whether this process has to start the JVM, and neither spark-submit nor a Connect server has."""
    return "PYSPARK_GATEWAY_PORT" not in os.environ and not _connect_url(given)


def _spark_keys(settings: Mapping[str, object]) -> dict[str, object]:
    return {
        key if key.startswith("spark.") else f"spark.{key}": str(value).lower() if isinstance(value, bool) else value
        for key, value in settings.items()
    }


def _sql_settings(spark: SparkSession, is_small: bool) -> dict[str, object]:
    return (local.query_settings(spark, is_small) if is_local(spark) else {}) | {
        "spark.sql.objectHashAggregate.sortBased.fallbackThreshold": 200_000,  # at 128, every collect_list sorts
        "spark.sql.maxConcurrentOutputFileWriters": 8,  # or rows are sorted by partition, even if there is one
        # A session default, since a Delta that lacks this table property would refuse it as an option.
        "spark.databricks.delta.properties.defaults.writePartitionColumnsToParquet": False,
    }


def _require_delta(spark: SparkSession) -> None:
    """Check that spark-submit was given Delta's jar. Other sessions get it here, and Databricks has its own."""
    if "PYSPARK_GATEWAY_PORT" not in os.environ or "DATABRICKS_RUNTIME_VERSION" in os.environ:
        return
    if not has_class(spark, "io.delta.tables.DeltaTable"):
        raise IntentGCError("Spark cannot find Delta Lake. Give spark-submit the flags of `intentgc submit-args`.")


def has_graphframes(spark: SparkSession) -> bool:
    plugins = setting(spark, "spark.connect.extensions.relation.classes")
    return has_class(spark, "org.graphframes.GraphFrame") or "graphframes" in plugins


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
