"""What each hand-written fast path saves, against the plain library way.

session  whole runs with Java's default options, with the settings for large data, and with PySpark's own worker daemon
steps    training steps, with one fast path at a time replaced by its plain twin; the variants take turns
"""

import argparse
import tempfile
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch
from common import command, report, timed_process, timings_of

import intentgc
from intentgc.config import Config
from intentgc.dataset.views import VALIDATION, without_relations
from intentgc.model.convolution import plain_convolution
from intentgc.model.dual import DualIntentNet
from intentgc.model.fast_convolution import FastConvolution
from intentgc.model.fast_pooling import FastPool
from intentgc.model.pooling import plain_pool
from intentgc.serving.published import PublishedRun
from intentgc.spark.jvm import java_options
from intentgc.spark.local import FOR_SMALL_DATA
from intentgc.training.distributed import DistributedContext
from intentgc.training.loop import Trainer
from intentgc.training.worker import keep_freed_memory

SESSIONS = {
    "product": [],
    "java_defaults": ["spark.driver.defaultJavaOptions=''"],
    "as_for_large_data": [
        f"spark.driver.defaultJavaOptions={java_options()}",
        *(f"{key}=true" for key in FOR_SMALL_DATA),
    ],
    "pyspark_daemon": ["spark.python.daemon.module=pyspark.daemon"],
}
TWINS = {
    "product": partial(patch.dict, {}),
    "plain_convolution": partial(patch.object, FastConvolution, "apply", plain_convolution),
    "plain_pool": partial(patch.object, FastPool, "apply", plain_pool),
}
WARM_UP = 2


def sessions(config: Path, rounds: int) -> dict:
    seconds = {name: [] for name in SESSIONS}
    for _ in range(rounds):
        for name, settings in SESSIONS.items():
            with tempfile.TemporaryDirectory() as output:
                seconds[name].append(timed_process(command("run", config, Path(output), settings)))
    return {"seconds": seconds}


def steps(run: PublishedRun, config: Config, rounds: int) -> dict:
    keep_freed_memory()
    torch.set_flush_denormal(True)
    vocabulary, config = (
        run.files.model().vocabulary(),
        without_relations(config, run.files.stages["translate"].dropped_relations),
    )
    trainer = Trainer(DualIntentNet(config, vocabulary), run.store, vocabulary, config, DistributedContext())
    feed, seconds = trainer.feed(VALIDATION), {name: [] for name in TWINS}
    for _ in range(WARM_UP + rounds):
        for name in np.random.default_rng().permutation(list(TWINS)):
            with TWINS[name]():
                trainer._step(trainer.objective, feed, 1)
            seconds[name].append(trainer._step_seconds[-1])
    milliseconds = {name: 1000 * np.median(times[WARM_UP:]) for name, times in seconds.items()}
    return {"milliseconds": milliseconds, "tokens": len(vocabulary), "steps": run.files.stages["train"].counts["steps"]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=["session", "steps"])
    parser.add_argument("config", type=Path)
    parser.add_argument("--output", type=Path, help="of a published run, for steps")
    parser.add_argument("--rounds", type=int, help="by default 2 runs, or 30 steps")
    parser.add_argument("--set", action="append", default=[], help="for steps, such as recipe=paper")
    arguments = parser.parse_args()
    if arguments.part == "session":
        report(sessions(arguments.config, arguments.rounds or 2))
        return
    config = intentgc.load_config(arguments.config, arguments.set, str(arguments.output))
    run = PublishedRun(config)
    result = steps(run, config, arguments.rounds or 30)
    report(result | {"run_seconds": timings_of(arguments.config, arguments.output)})


if __name__ == "__main__":
    main()
