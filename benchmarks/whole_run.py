"""A whole default run against Spark MLlib's ALS, each from process start to exit.

The folder holds config.yaml, train.csv.gz and test.csv.gz (user_id, item_id).
"""

import argparse
import sys
from pathlib import Path
from statistics import median

import pandas as pd
from common import command, ndcg_at_10, read_pairs, report, timed_process, timings_of

from intentgc import load_config
from intentgc.runs.mirror import published_files
from intentgc.runs.run_files import RunFiles


def one_pair(folder: Path, output: Path) -> dict:
    config, test = folder / "config.yaml", read_pairs(folder / "test.csv.gz")
    als = [sys.executable, Path(__file__).with_name("als_job.py"), folder / "train.csv.gz", output / "als.parquet"]
    seconds = {"intentgc": timed_process(command("run", config, output / "tables")), "als": timed_process(als)}
    timed_process(
        [*command("export", config, output / "tables"), "recommendations", "--to", output / "intentgc.parquet"]
    )
    files = sum(path.stat().st_size for path in (output / "tables/files").rglob("*") if path.is_file())
    nodes = sum(RunFiles(*published_files(load_config(config, output=str(output / "tables")), None)).sizes.values())
    return {
        "seconds": seconds,
        "ratio": seconds["intentgc"] / seconds["als"],
        "ndcg@10": {name: ndcg_at_10(pd.read_parquet(output / f"{name}.parquet"), test) for name in seconds},
        "stages": timings_of(config, output / "tables"),
        "file_bytes_a_node": files / nodes,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--output", type=Path, required=True, help="a new folder")
    parser.add_argument("--pairs", type=int, default=3)
    arguments = parser.parse_args()
    pairs = [one_pair(arguments.folder, arguments.output.absolute() / str(n)) for n in range(arguments.pairs)]
    report({"pairs": pairs, "median_ratio": median(pair["ratio"] for pair in pairs)})


if __name__ == "__main__":
    main()
