"""Whole runs on a data set, scored on a test file that the product never sees.

The folder holds config.yaml, train.csv.gz and test.csv.gz (user_id, item_id).
"""

import argparse
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import report

import intentgc
from intentgc.storage.mirror import published_files


def ndcg_at_10(lists: pd.DataFrame, test: pd.DataFrame) -> float:
    """Over all test users; one without a list scores nothing."""
    ranks = test.merge(lists[lists["rank"] <= 10], how="left", on=["user_id", "item_id"])
    found = (1 / np.log2(ranks["rank"] + 1)).groupby(ranks.user_id).sum()
    place = ranks.groupby("user_id").cumcount() + 1
    best = (1 / np.log2(place + 1)).where(place <= 10).groupby(ranks.user_id).sum()
    return float((found / best).mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--output", type=Path, required=True, help="a new folder; later seeds reuse its graph")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--set", action="append", default=[])
    arguments = parser.parse_args()

    config, runs = arguments.folder / "config.yaml", []
    test = pd.read_csv(arguments.folder / "test.csv.gz", dtype=str, keep_default_na=False)
    command, places = [sys.executable, "-m", "intentgc"], ["--config", config, "--output", arguments.output.absolute()]
    for seed in arguments.seeds:
        settings = [part for setting in (f"seed={seed}", *arguments.set) for part in ("--set", setting)]
        started, lists = time.monotonic(), arguments.output / f"recommendations-{seed}.parquet"
        subprocess.run([*command, "run", *places, *settings], check=True, stdout=sys.stderr)
        seconds = time.monotonic() - started
        subprocess.run([*command, "export", "recommendations", *places, "--to", lists], check=True, stdout=sys.stderr)
        _, stages = published_files(intentgc.load_config(config, output=str(arguments.output.absolute())), None)
        timings = {name: value for record in stages.values() for name, value in record.timings.items()}
        runs.append({"seed": seed, "ndcg@10": ndcg_at_10(pd.read_parquet(lists), test), "seconds": seconds} | timings)
    report({"set": arguments.folder.name, "ndcg@10": np.mean([run["ndcg@10"] for run in runs]), "runs": runs})


if __name__ == "__main__":
    main()
