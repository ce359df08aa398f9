"""The latency of a list for an ad hoc history, on one thread, with real users' histories."""

import argparse
import tempfile
import time

import faiss
import numpy as np
import torch
from common import report

import intentgc
from intentgc.serving.published import PublishedRun


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config")
    parser.add_argument("--output", help="of a published run")
    parser.add_argument("--users", type=int, default=2000)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    faiss.omp_set_num_threads(1)

    config = intentgc.load_config(arguments.config, output=arguments.output)
    with tempfile.TemporaryDirectory() as folder:
        intentgc.Recommender.published(config).save(folder)
        started = time.perf_counter()
        recommender = intentgc.Recommender.load(folder)
        loading = time.perf_counter() - started
    run = PublishedRun(config)
    events = run.rows("prepare", "events").to_pandas().query("user < @arguments.users").sort_values("seconds")

    milliseconds, shared = [], []
    for user, history in events.groupby("user_id").item_id.agg(list).items():
        started = time.perf_counter()
        listed = recommender.recommend(history, 10)
        milliseconds.append(1000 * (time.perf_counter() - started))
        if len(shared) < 100:
            shared.append(len({entry.id for entry in listed} & {entry.id for entry in run.recommend(user, 10)[0]}))
    median, slow = np.percentile(milliseconds, [50, 99])
    report(
        {"median_ms": median, "p99_ms": slow, "load_seconds": loading, "shared_with_the_daily_top_10": np.mean(shared)}
    )


if __name__ == "__main__":
    main()
