"""The daily job on the generated shop with its extremes, at two sizes: time by stage, and memory.

It runs on one executor of a cluster, where the driver's memory can be told from the executor's:
    export WORKER_CORES=2 WORKER_MEMORY=4g
    scripts/loopback-only scripts/cluster python benchmarks/growth.py --output runs/growth
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import torch
from common import options, report

import intentgc
from intentgc.model.dual import DualIntentNet
from intentgc.node_store.store import NodeStore
from intentgc.runs.mirror import published_files
from intentgc.runs.run_files import RunFiles
from intentgc.spark.jvm import java_options
from intentgc.spark.submit import submit_flags
from intentgc.training.distributed import DistributedContext
from intentgc.training.loop import Trainer
from intentgc.training.worker import keep_freed_memory, uses_bfloat16

SPARK = {
    "driver.host": "127.0.0.1",
    "driver.memory": "1g",
    "driver.extraJavaOptions": "-XX:+UseSerialGC -XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m",
    "executor.memory": "4g",
    "executor.cores": "2",
    "cores.max": "2",
    "executor.extraJavaOptions": java_options(),
    "ui.enabled": "false",
    "log.level": "ERROR",
    "sql.shuffle.partitions": "16",
    "databricks.delta.snapshotPartitions": "1",
}
# The rank runs on an executor, as it would on a real cluster, and has the machine's cores.
SETTINGS = ["train.max_steps=300", "train.place=executors", f"train.threads={os.cpu_count()}", "recommend.k=10"]
DAILY = Path(__file__).parents[1] / "jobs/daily.py"


def megabytes(processes: list[psutil.Process]) -> float:
    """Proportional set sizes, so that shared and memory-mapped pages count once."""
    total = 0
    for process in processes:
        with suppress(psutil.Error):
            total += process.memory_full_info().pss
    return total / 2**20


def watch(command: list[str]) -> dict[str, float]:
    """Peak memory of the driver, which is spark-submit's JVM and its Python, and of everything on the cluster."""
    job, peaks = psutil.Popen(command, stdout=sys.stderr), {"driver": 0.0, "whole": 0.0}
    cluster = psutil.Process(int(os.environ["SPARK_WORKER_PIDS"].split()[0])).parent()
    while job.poll() is None:
        with suppress(psutil.Error):
            everything = [process for process in cluster.children(recursive=True) if process.pid != os.getpid()]
            now = {"driver": megabytes([job, *job.children()]), "whole": megabytes(everything)}
            peaks = {name: max(peaks[name], now[name]) for name in peaks}
        time.sleep(2)
    if job.returncode:
        raise subprocess.CalledProcessError(job.returncode, command)
    return peaks


def measure(folder: Path, events: int, settings: list[str]) -> dict:
    generate = f"import intentgc, sys; intentgc.generate_shop(sys.argv[1], {events}, extremes=True)"
    subprocess.run([sys.executable, "-c", generate, folder], check=True)  # apart, so that its memory is given back
    config, output = folder / "config.yaml", folder / "output"
    flags = [part for key, value in SPARK.items() for part in ("--conf", f"spark.{key}={value}")]
    submit = ["spark-submit", "--master", os.environ["SPARK_MASTER_URL"], *flags, *submit_flags()]
    peaks = watch([*submit, str(DAILY), *options(config, output, settings)])
    _, stages = published_files(intentgc.load_config(config, output=str(output)), None)
    seconds = {name: value for record in stages.values() for name, value in record.timings.items()}
    translated = stages["translate"].counts
    return {
        "counts": {name: stages["prepare"].counts[name] for name in ("events", "users", "items", "tokens")}
        | {name: sum(n for key, n in translated.items() if key.endswith(f"/{name}")) for name in ("edges", "pairs")},
        "recall": stages["infer"].figures["recall"],
        "validation_ndcg@10": stages["train"].figures["validation_ndcg@10"],
        "files_mb": sum(path.stat().st_size for path in output.rglob("*") if path.is_file()) / 2**20,
        "costs": seconds | {f"{name}_mb": peak for name, peak in peaks.items()},
    }


def step_milliseconds(folders: dict[int, Path], steps: int = 200) -> dict[int, float]:
    """The sizes take turns, since the runs were too far apart to compare on a noisy machine. Snapshots are included."""
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")  # as in a rank
    keep_freed_memory()
    torch.set_flush_denormal(True)
    with tempfile.TemporaryDirectory() as scratch:
        trainers = {events: trainer_of(folder, Path(scratch)) for events, folder in folders.items()}
        streams = {events: trainer._stream(trainer.examples) for events, trainer in trainers.items()}
        for _ in range(steps):
            for events, trainer in trainers.items():
                trainer._step(trainer.objective, streams[events], 1)
    return {
        events: 1000 * (np.median(trainer._step_seconds) + trainer.objective.snapshot.seconds_a_step)
        for events, trainer in trainers.items()
    }


def trainer_of(folder: Path, scratch: Path) -> Trainer:
    config = intentgc.load_config(folder / "config.yaml", output=str(folder / "output"))
    files = RunFiles(*published_files(config, None))
    vocabulary = files.model().vocabulary()
    model = DualIntentNet(config, vocabulary)
    model.low_precision = uses_bfloat16(config.train, torch.device("cpu"))
    return Trainer(model, NodeStore(files.store(), scratch), vocabulary, config, DistributedContext())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--output", type=Path, required=True, help="a new folder")
    parser.add_argument("--events", type=int, nargs="+", default=[1_000_000, 10_000_000])
    parser.add_argument("--set", action="append", default=list(SETTINGS))
    arguments = parser.parse_args()
    if "SPARK_MASTER_URL" not in os.environ:
        parser.error("run this under scripts/cluster")

    folders = {events: arguments.output.absolute() / str(events) for events in arguments.events}
    runs = {events: measure(folder, events, arguments.set) for events, folder in folders.items()}
    for events, milliseconds in step_milliseconds(folders).items():
        runs[events]["costs"]["step_ms"] = milliseconds
    small, large = (runs[pick(runs)]["costs"] for pick in (min, max))
    report({"settings": arguments.set, "runs": runs, "ratios": {n: large[n] / small[n] for n in small if small[n]}})


if __name__ == "__main__":
    main()
