"""A user's own program: it builds a session its own way, runs the daily job in it, and looks after the output."""

import sys

import pyspark
from pyspark.sql import SparkSession

import intentgc
from intentgc.spark.jars import DELTA_SETTINGS, jar_files

config, date = sys.argv[1:]
settings = DELTA_SETTINGS | {
    "spark.master": "local[2]",
    "spark.driver.host": "127.0.0.1",
    "spark.ui.enabled": "false",
    "spark.jars": ",".join(map(str, jar_files())),
    "spark.sql.shuffle.partitions": "3",
    "spark.databricks.delta.snapshotPartitions": "1",
    # The opposite of this version's default, which the run under spark-submit has.
    "spark.sql.ansi.enabled": str(pyspark.__version__.startswith("3.")),
    "spark.sql.session.timeZone": "Asia/Kolkata",
}
spark = SparkSession.builder.config(map=settings).getOrCreate()

intentgc.run(config, spark, date)

assert intentgc.clean(config, spark, keep=1) == []
assert [run.state for run in intentgc.status(config, spark)] == ["published"]
assert intentgc.translated_graph(config, spark).degrees.count() > 0
print(f"Ran on Spark {spark.version}")
