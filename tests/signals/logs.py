"""Generated event logs, with integer users and items, and the daily job on them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import intentgc
from tests.support import QUICK

SETTINGS = [*QUICK, "train.epochs=4", "train.final_epochs=3", "recommend.k=10", "recommend.similar_items=0"]
START, DAY, SECOND = pd.Timestamp("2025-03-01", tz="UTC"), pd.Timedelta(days=1), pd.Timedelta(seconds=1)
DAYS = 30


def times(random, count, days=DAYS):
    return START + pd.to_timedelta(random.integers(days * 86_400, size=count), "s")


def noise(seed=0, events=16_000, users=2000, items=600):
    random = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "user": random.integers(users, size=events),
            "item": random.integers(items, size=events),
            "time": times(random, events),
        }
    )


def viewed_and_bought(events, is_bought):
    """Every event as a view, and some again as a purchase a minute later."""
    purchases = events[is_bought].assign(type="buy", time=lambda rows: rows.time + 60 * SECOND)
    return pd.concat([events.assign(type="view"), purchases])


class Outcome(NamedTuple):
    config: object
    metrics: dict
    lists: pd.DataFrame


def run_daily(spark, folder, *settings, date=None, model=None, **tables):
    """Each of `tables` is written to a Parquet file of its name. With a `model`, only infer runs."""
    for name, table in tables.items():
        table.to_parquet(folder / f"{name}.parquet", coerce_timestamps="us")
    (folder / "config.yaml").write_text("interactions: {path: events.parquet, user: user, item: item, time: time}")
    config = intentgc.load_config(folder / "config.yaml", [*SETTINGS, *settings], str(folder / "output"))
    result = (intentgc.infer if model else intentgc.run)(config, spark, date, force=True, model=model)
    lists = intentgc.read("recommendations", config, spark).toPandas()
    return Outcome(config, result.metrics, lists.assign(user=lists.user_id.map(int), item=lists.item_id.map(int)))
