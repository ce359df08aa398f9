"""The default recipe against ALS, EASE and item kNN, on public sets with few attributes, from their raw files.

The folder holds movielens/, complete-journey/ and amazon/2018/, as published.
"""

import argparse
import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
from common import report
from peers import PAIR, Split, score_peers, split
from quality import measure

from intentgc.spark.session import start_session


@dataclass(frozen=True)
class DataSet:
    events: pd.DataFrame  # user_id, item_id, timestamp
    is_late: Callable[[pd.DataFrame], pd.Series]
    items: dict | None = None


def last_of_each_user(count: int) -> Callable[[pd.DataFrame], pd.Series]:
    return lambda events: events.groupby("user_id").cumcount(ascending=False) < count


def movielens(raw: Path) -> DataSet:
    events = pd.read_csv(raw / "movielens/ratings.csv").rename(columns={"userId": "user_id", "movieId": "item_id"})
    attributes = {"genres": {"kind": "labels", "separator": "|"}}
    items = {"path": str(raw / "movielens/movies.csv"), "id": "movieId", "attributes": attributes}
    return DataSet(events, last_of_each_user(5), items)


def journey(raw: Path) -> DataSet:
    events = pd.read_csv(raw / "complete-journey/transactions_sample.csv.gz")
    events = events.rename(columns={"household_id": "user_id", "product_id": "item_id"})
    events["timestamp"] = pd.to_datetime(events.transaction_timestamp).astype("int64") // 10**9
    attributes = {"manufacturer_id": "label", "product_type": "label"}
    items = {"path": str(raw / "complete-journey/products.csv.gz"), "id": "product_id", "attributes": attributes}
    return DataSet(events, lambda rows: rows.timestamp > rows.timestamp.max() - 61 * 86_400, items)


def gift_cards(raw: Path) -> DataSet:
    events = pd.read_json(raw / "amazon/2018/Gift_Cards_5.json.gz", lines=True, convert_dates=False)
    names = {"reviewerID": "user_id", "asin": "item_id", "unixReviewTime": "timestamp"}
    return DataSet(events.rename(columns=names), last_of_each_user(1))


def main() -> None:
    sets = {make.__name__: make for make in (movielens, journey, gift_cards)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("raw", type=Path)
    parser.add_argument("--output", type=Path, required=True, help="a new folder")
    parser.add_argument("--sets", nargs="+", choices=sets, default=list(sets))
    parser.add_argument("--set", action="append", default=[])
    arguments = parser.parse_args()

    spark, results = start_session(), {}
    for name in arguments.sets:
        data, folder = sets[name](arguments.raw.absolute()), arguments.output.absolute() / name
        # Shuffled first, since files list the events of one moment by item.
        events = data.events[[*PAIR, "timestamp"]].astype(dict.fromkeys(PAIR, str)).sample(frac=1, random_state=0)
        train, test = split(events.sort_values("timestamp", kind="stable"), data.is_late)
        folder.mkdir(parents=True)
        train.to_csv(folder / "train.csv.gz", index=False)
        test.to_csv(folder / "test.csv.gz", index=False)
        interactions = {"path": "train.csv.gz", "user": "user_id", "item": "item_id", "time": "timestamp"}
        (folder / "config.yaml").write_text(json.dumps({"interactions": interactions, "items": data.items}))
        ours = measure(spark, folder, folder / "output", arguments.set, folder / "lists.parquet")
        peers = score_peers(Split(*split(train, data.is_late)), Split(train, test))
        lead = ours["ndcg@10"] / max(peer["ndcg@10"] for peer in peers.values()) - 1
        sizes = {"events": len(train), "users": train.user_id.nunique(), "items": train.item_id.nunique()}
        results[name] = sizes | {"intentgc": ours, **peers, "lead": lead}
    report(results)


if __name__ == "__main__":
    main()
