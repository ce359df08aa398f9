"""Whole runs on a data set, scored on a test file that the product never sees.

The folder holds config.yaml, train.csv.gz and test.csv.gz (user_id, item_id).
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from common import command, ndcg_at_10, read_pairs, report, timed_process, timings_of

RARE_BELOW = 5


def measure(folder: Path, output: Path, seed: int, settings: Sequence[str]) -> dict:
    config, lists = folder / "config.yaml", output / "recommendations.parquet"
    seconds = timed_process(command("run", config, output, [f"seed={seed}", *settings]))
    lists.unlink(missing_ok=True)
    timed_process([*command("export", config, output), "recommendations", "--to", lists])
    found, test = pd.read_parquet(lists), read_pairs(folder / "test.csv.gz")
    events = test.item_id.map(read_pairs(folder / "train.csv.gz").item_id.value_counts()).fillna(0)
    scores = {"ndcg@10": ndcg_at_10(found, test), "rare_ndcg@10": ndcg_at_10(found, test[events < RARE_BELOW])}
    return {"seed": seed, **scores, "seconds": seconds, "stages": timings_of(config, output)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--output", type=Path, required=True, help="a new folder; later seeds reuse its graph")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--set", action="append", default=[])
    arguments = parser.parse_args()

    runs = [measure(arguments.folder, arguments.output, seed, arguments.set) for seed in arguments.seeds]
    means = {name: np.mean([run[name] for run in runs]) for name in ("ndcg@10", "rare_ndcg@10")}
    report({"set": arguments.folder.name, **means, "runs": runs})


if __name__ == "__main__":
    main()
