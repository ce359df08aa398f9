"""Run the daily job on the cluster of scripts/cluster, and watch its local disk."""

import os
import subprocess
import sys
import time
from pathlib import Path

import psutil
from common import options
from watching import size_of

import intentgc
from intentgc.runs.mirror import published_files
from intentgc.spark.jvm import java_options
from intentgc.spark.submit import submit_flags

SPARK = {
    "driver.host": "127.0.0.1",
    "driver.memory": "1g",
    "driver.extraJavaOptions": "-XX:+UseSerialGC -XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m",
    "executor.extraJavaOptions": java_options(),
    "ui.enabled": "false",
    "log.level": "ERROR",
    "sql.shuffle.partitions": "16",
    "databricks.delta.snapshotPartitions": "1",
}
DAILY = Path(__file__).parents[1] / "jobs/daily.py"


def run_daily(config: Path, output: Path, settings: list[str], spark: dict[str, object]) -> dict:
    if "SPARK_MASTER_URL" not in os.environ:
        sys.exit("Run this under scripts/cluster.")
    flags = [part for key, value in (SPARK | spark).items() for part in ("--conf", f"spark.{key}={value}")]
    submit = ["spark-submit", "--master", os.environ["SPARK_MASTER_URL"], *flags, *submit_flags()]
    peaks = watch([*submit, str(DAILY), *options(config, output, settings)])
    _, stages = published_files(intentgc.load_config(config, output=str(output)), None)
    return {
        "counts": {name: stages["prepare"].counts[name] for name in ("events", "users", "items", "tokens", "shards")},
        "dropped_relations": sorted(stages["translate"].dropped_relations),
        "recall": stages["infer"].figures["recall"],
        "validation_ndcg@10": stages["train"].figures["validation_ndcg@10"],
        "seconds": {name: value for record in stages.values() for name, value in record.timings.items()},
        "megabytes": peaks | {"output": size_of(output) / 2**20},
    }


def watch(command: list[str]) -> dict[str, float]:
    """Return the most that Spark's shuffles and spills took on any worker."""
    job, peak = subprocess.Popen(command, stdout=sys.stderr), 0
    workers = [psutil.Process(int(pid)) for pid in os.environ["SPARK_WORKER_PIDS"].split()]
    folders = [Path(worker.environ()["SPARK_LOCAL_DIRS"]) for worker in workers]
    while job.poll() is None:
        peak = max(peak, *(sum(map(size_of, folder.glob("*/*/blockmgr-*"))) for folder in folders))
        time.sleep(3)
    if job.returncode:
        raise subprocess.CalledProcessError(job.returncode, command)
    return {"shuffles": peak / 2**20}
