"""The CPU seconds of the busiest rank, with one rank and with several, each trained to the end on the generated shop.

The two jobs run side by side, each on one core of its own, so that no rank is slowed more than another.
"""

import argparse
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from common import command, generate, report, timed_process
from watching import watched

import intentgc
from intentgc.runs.records import Records


def train(config: Path, ranks: int, core: int, settings: list[str]) -> dict:
    output = shutil.copytree(config.parent / "output", config.parent / f"output-{ranks}")
    settings = [*settings, f"train.processes={ranks}", "train.threads=1"]
    seconds = watched(["taskset", "--cpu-list", core, *command("train", config, output, settings)])["rank_cpu_seconds"]
    records = Records(intentgc.load_config(config, output=str(output)))
    [record] = (records.read(key) for key in records.listed() if key.stage == "train")
    figures = {name: record.figures[name] for name in ("validation_ndcg@10", "paths/ndcg@10")}
    return {"cpu_seconds": seconds, "steps": record.counts["steps"], **figures}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--output", type=Path, required=True, help="a new folder")
    parser.add_argument("--events", type=int, default=1_000_000)
    parser.add_argument("--ranks", type=int, default=4)
    parser.add_argument("--set", action="append", default=[])
    arguments = parser.parse_args()
    config = generate(arguments.output.absolute(), arguments.events)
    for stage in ("prepare", "translate"):
        timed_process(command(stage, config, config.parent / "output", arguments.set))
    with ThreadPoolExecutor() as pool:
        jobs = zip((1, arguments.ranks), sorted(os.sched_getaffinity(0)), strict=False)
        one, several = pool.map(lambda job: train(config, *job, arguments.set), jobs)
    ratio = max(several["cpu_seconds"].values()) / max(one["cpu_seconds"].values())
    report({"one": one, "several": several, "ratio": ratio})


if __name__ == "__main__":
    main()
