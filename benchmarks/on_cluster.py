"""Run the daily job on the cluster of scripts/cluster, and watch its memory and local disk."""

import os
import re
import subprocess
import sys
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import psutil
from common import options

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


def generate(folder: Path, events: int, items: int | None = None) -> Path:
    """In another process, so that its memory is given back."""
    code = f"import intentgc, sys; intentgc.generate_shop(sys.argv[1], {events}, extremes=True, items={items})"
    subprocess.run([sys.executable, "-c", code, folder], check=True)
    return folder / "config.yaml"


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
    job, peaks = psutil.Popen(command, stdout=sys.stderr), Counter()
    workers = [psutil.Process(int(pid)) for pid in os.environ["SPARK_WORKER_PIDS"].split()]
    while job.poll() is None:
        with suppress(psutil.Error):
            peaks |= memory_now(job, workers)
            for worker in workers:  # disk is that of the fullest one
                peaks |= disk_now(worker)
        time.sleep(3)
    if job.returncode:
        raise subprocess.CalledProcessError(job.returncode, command)
    return {name: size / 2**20 for name, size in peaks.items()}


def memory_now(job: psutil.Process, workers: list[psutil.Process]) -> Counter:
    """Proportional set sizes, so that shared and memory-mapped pages count once."""
    driver, sizes = {job, *job.children()}, Counter()
    of_executors = {process for worker in workers for process in worker.children(recursive=True)}
    for process in workers[0].parent().children(recursive=True):
        with suppress(psutil.Error, OSError):
            roles = ["whole"] * (process.pid != os.getpid()) + ["driver"] * (process in driver)
            if process in of_executors:
                is_rank = "RANK" in process.environ()
                roles += [
                    "executor",
                    "rank" if is_rank else "executor_java" if process.name() == "java" else "executor_python",
                ]
            rollup = Path(f"/proc/{process.pid}/smaps_rollup").read_text()
            kilobytes = {name: int(size) for name, size in re.findall(r"(\w+): +(\d+) kB", rollup)}
            sizes.update(dict.fromkeys(roles, 1024 * kilobytes.get("Pss", 0)))
            sizes["whole_without_files"] += 1024 * kilobytes.get("Pss_Anon", 0) * ("whole" in roles)
    return sizes


def disk_now(worker: psutil.Process) -> Counter:
    """IntentGC's scratch files, with those that are deleted but still mapped, and Spark's own shuffles and spills."""
    folder = Path(worker.environ()["SPARK_LOCAL_DIRS"])
    scratch, mapped = size_of(folder, within="/intentgc/"), {}
    for process in worker.children(recursive=True):
        with suppress(OSError):
            for line in Path(f"/proc/{process.pid}/maps").read_text().splitlines():
                if line.endswith("(deleted)") and str(folder) in line:
                    start, end = (int(address, 16) for address in line.split()[0].split("-"))
                    mapped[line.split()[4]] = end - start
    return Counter(scratch_disk=scratch + sum(mapped.values()), spark_disk=size_of(folder) - scratch)


def size_of(folder: Path, within: str = "") -> int:
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names if within in parent.removeprefix(str(folder)) else ():
            with suppress(OSError):  # Spark has just deleted it
                total += Path(parent, name).stat().st_size
    return total
