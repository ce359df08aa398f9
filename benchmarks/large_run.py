"""A whole run on a large generated shop, trained to the end, or Spark MLlib's ALS on the same events.

Each side takes over an hour, and so is its own command. Both are scored on a sample of the users of the last three
days, which neither learns from. ALS compares every user with every item, so it makes lists for just that sample, and
the time of its lists is multiplied up to all users.
"""

import argparse
import json
import sys
from pathlib import Path

import pandas as pd
from common import command, generate, ndcg_at_10, report, timed_process, timings_of
from watching import watched

from intentgc.experiments.generated_shop import DAYS

SETTINGS = ["recommend.k=10", "spark.driver.memory=2g"]
SAMPLE, TEST_DAYS = 16_384, 3


def split(folder: Path, events: int) -> None:
    """Write a shop that has so many events before its test days, and take those days out of it."""
    generate(folder, round(events / (1 - TEST_DAYS / DAYS)))
    rows = pd.read_parquet(folder / "events.parquet")
    cut = rows.time.max().ceil("D") - pd.Timedelta(days=TEST_DAYS)
    before, later = rows[rows.time < cut], rows[rows.time >= cut].drop(columns="time").drop_duplicates()
    users = later.user_id[later.user_id.isin(before.user_id)].drop_duplicates().sample(SAMPLE, random_state=0)
    later = later[later.user_id.isin(users)].merge(before[before.user_id.isin(users)], "left")
    before.to_parquet(folder / "events.parquet", index=False, row_group_size=250_000)
    users.to_frame().to_parquet(folder / "sample.parquet", index=False)
    later[later.time.isna()].drop(columns="time").to_parquet(folder / "test.parquet", index=False)


def of_intentgc(folder: Path) -> dict:
    config, output = folder / "config.yaml", folder / "output"
    result = watched(command("run", config, output, SETTINGS))
    timed_process([*command("export", config, output), "recommendations", "--to", folder / "intentgc.parquet"])
    return result | {"stages": timings_of(config, output)}


def of_als(folder: Path) -> dict:
    job = [sys.executable, Path(__file__).with_name("als_job.py"), folder / "events.parquet", folder / "als.parquet"]
    result = watched([*job, "--users", folder / "sample.parquet", "--memory", "7g"])
    lists = json.loads((folder / "als.parquet/_seconds.json").read_text())["lists"]
    users = pd.read_parquet(folder / "events.parquet", columns=["user_id"]).user_id.nunique()
    return result | {"list_seconds": lists, "seconds_for_all": result["seconds"] + lists * (users / SAMPLE - 1)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("side", choices=["intentgc", "als"])
    parser.add_argument("--output", type=Path, required=True, help="one folder for both sides")
    parser.add_argument("--events", type=int, default=10_000_000)
    arguments = parser.parse_args()
    folder = arguments.output.absolute()
    if not (folder / "test.parquet").exists():
        split(folder, arguments.events)
    result = {"intentgc": of_intentgc, "als": of_als}[arguments.side](folder)
    lists = pd.read_parquet(folder / f"{arguments.side}.parquet", columns=["user_id", "item_id", "rank"])
    report(result | {"ndcg@10": ndcg_at_10(lists, pd.read_parquet(folder / "test.parquet"))})


if __name__ == "__main__":
    main()
