"""A whole default run against Spark MLlib's ALS, each from process start to exit.

The folder holds config.yaml, train.csv.gz and test.csv.gz (user_id, item_id).
"""

import argparse
import sys
from pathlib import Path

import pandas as pd
from common import command, ndcg_at_10, read_pairs, report, timed_process, timings_of

from intentgc import load_config
from intentgc.runs.mirror import published_files
from intentgc.runs.run_files import RunFiles


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--output", type=Path, required=True, help="a new folder")
    arguments = parser.parse_args()
    folder, output = arguments.folder, arguments.output.absolute()
    config, events, test = folder / "config.yaml", output / "events", read_pairs(folder / "test.csv.gz")
    events.mkdir(parents=True)

    logged = ["spark.eventLog.enabled=true", "spark.eventLog.compress=false", f"spark.eventLog.dir={events}"]
    seconds = {
        "intentgc": timed_process(command("run", config, output / "tables", logged)),
        "als": timed_process(
            [sys.executable, Path(__file__).with_name("als_job.py"), folder / "train.csv.gz", output / "als.parquet"]
        ),
    }
    timed_process(
        [*command("export", config, output / "tables"), "recommendations", "--to", output / "intentgc.parquet"]
    )
    log = "".join(path.read_text() for path in events.glob("*/events*"))
    files = sum(path.stat().st_size for path in (output / "tables/files").rglob("*") if path.is_file())
    nodes = sum(RunFiles(*published_files(load_config(config, output=str(output / "tables")), None)).sizes.values())
    report(
        {
            "seconds": seconds,
            "ratio": seconds["intentgc"] / seconds["als"],
            "ndcg@10": {name: ndcg_at_10(pd.read_parquet(output / f"{name}.parquet"), test) for name in seconds},
            "stages": timings_of(config, output / "tables"),
            "spark_jobs": log.count('"SparkListenerJobStart"'),
            "spark_tasks": log.count('"SparkListenerTaskStart"'),
            "file_bytes_a_node": files / nodes,
            "delta_commits": len(list(output.glob("tables/*/_delta_log/*.json"))),
        }
    )


if __name__ == "__main__":
    main()
