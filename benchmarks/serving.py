"""Lists for ad hoc histories of real users: their latency on one thread, and how close they come to the daily lists."""

import argparse
import sys
import tempfile
import time

import faiss
import numpy as np
import torch
from common import report, timed, timed_process

import intentgc
from intentgc.serving.published import PublishedRun


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config")
    parser.add_argument("--output", required=True, help="of a published run")
    parser.add_argument("--users", type=int, default=500)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    faiss.omp_set_num_threads(1)

    config = intentgc.load_config(arguments.config, output=arguments.output)
    with tempfile.TemporaryDirectory() as folder:
        intentgc.Recommender.published(config).save(folder)
        loading, recommender = timed(lambda: intentgc.Recommender.load(folder))
    run, result = PublishedRun(config), {"load_seconds": loading}
    events = run.rows("prepare", "events").to_pandas().query("user < @arguments.users").sort_values("seconds")
    users = events.groupby("user_id")[["item_id", "seconds"]].agg(list)
    daily = {user: [entry.id for entry in run.recommend(user, 10)[0]] for user in users.index}

    for name, has_times in (("ids_alone", False), ("with_times", True)):
        milliseconds, shared = [], []
        for user, history, times in users.itertuples():
            started = time.perf_counter()
            listed = recommender.recommend(history, 10, times=times if has_times else None)
            milliseconds.append(1000 * (time.perf_counter() - started))
            shared.append(len({entry.id for entry in listed} & set(daily[user])))
        median, slow = np.percentile(milliseconds, [50, 99])
        result[name] = {"median_ms": median, "p99_ms": slow, "shared_with_the_daily_top_10": np.mean(shared)}

    command = [sys.executable, "-m", "intentgc", "explain", "--config", arguments.config, "--output", arguments.output]
    seconds = [timed_process([*command, "--user", user, "--item", daily[user][0]]) for user in users.index[:5]]
    report(result | {"explain_seconds": np.median(seconds)})


if __name__ == "__main__":
    main()
