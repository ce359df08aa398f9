"""The settings of a session that IntentGC starts on one machine. benchmarks/fast_paths.py shows what they save."""

from pyspark.sql import SparkSession

from intentgc.spark.compat import cores_of
from intentgc.spark.jvm import java_options
from intentgc.utils.machine import usable_cores, usable_memory

# On few rows, generating code for whole stages of a query and planning it again between them cost more than they save.
FOR_SMALL_DATA: dict[str, object] = {
    "spark.sql.codegen.wholeStage": "false",
    "spark.sql.adaptive.enabled": "false",
    "spark.sql.constraintPropagation.enabled": "false",
}


def start_settings(is_small: bool) -> dict[str, object]:
    """The settings that Java must have as it starts."""
    # Java gets a quarter of the memory, since Python's workers and the training ranks need the rest.
    heap_mb = max(min(2048, usable_memory() // 3 // 2**20), usable_memory() // 4 // 2**20)
    return {
        "spark.master": f"local[{usable_cores()}]",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.memory": f"{heap_mb}m",
        "spark.driver.defaultJavaOptions": java_options(is_small),
        "spark.python.daemon.module": "intentgc.spark.worker_daemon",
        "spark.buffer.pageSize": "2m",  # by default every sort and join starts by clearing up to 64 MB
        "spark.sql.codegen.cache.maxEntries": 2000,  # a run compiles several times the usual 100 classes
        "spark.sql.artifact.isolation.enabled": "false",  # or tasks look up classes through a loader for each session
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.ui.explainMode": "simple",  # every query's plan is described for the UI, even if that is off
        "spark.log.level": "ERROR",
        "spark.sql.session.timeZone": "UTC",
        # Spark 4 would take seconds to load ICU's tables. Java's own are the ones that Spark 3.5 uses.
        "spark.sql.icu.caseMappings.enabled": "false",
    }


def query_settings(spark: SparkSession, is_small: bool) -> dict[str, object]:
    cores = cores_of(spark)
    partitions = cores if is_small else 2 * cores
    return (FOR_SMALL_DATA if is_small else {}) | {
        "spark.sql.shuffle.partitions": partitions,
        "spark.sql.files.minPartitionNum": partitions,
        "spark.sql.sources.parallelPartitionDiscovery.parallelism": cores,  # VACUUM starts 10,000 tasks
        "spark.databricks.delta.snapshotPartitions": 1,
    }
