"""Histories, and counts of events. Counts are made for each view, so that no example sees its own label."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from intentgc.config import Config, Side
from intentgc.dataset.events import view_bits
from intentgc.dataset.views import FULL, HALF_LIVES, VALIDATION, VIEWS
from intentgc.spark.frames import apply_in_arrow
from intentgc.storage.node_files import save_node_rows
from intentgc.storage.paths import StoragePath
from intentgc.utils.ragged import Ragged, matrix_to_arrow, positions_in_rows
from intentgc.utils.ranges import Ranges

_UNIT = 2**24  # sums are of whole numbers, because a sum of fractions would depend on the order of the rows
_HISTORY = ("item", "seconds", "weight", "is_first", "fold")
_COUNTED = "item int, views int, is_first boolean, age double, gain double, trained int"


def save_behaviour(events: DataFrame, ranges: dict[Side, Ranges], config: Config, folder: StoragePath) -> None:
    """Write `histories` and `activity`. Events are grouped by ranges of users, and from there by ranges of items."""
    share = config.validation.latest_share

    def of_users(rows: pa.Table) -> pa.Table:
        rows = rows.sort_by([(name, "ascending") for name in ("user", "seconds", "tie", "item", "weight", "is_first")])
        save_node_rows(_histories(rows), folder / "histories")
        owners = np.unique(rows["user"].to_numpy(), return_inverse=True)[1]
        trained = np.bincount(owners, rows["is_first"].to_numpy() & ~rows["held_out"].to_numpy()).astype(np.int32)
        counted = rows.append_column("trained", pa.array(trained[owners])).filter(rows["gain"].to_numpy() > 0)
        _save_activity(counted, "user", share, folder)
        return counted.select(["item", "views", "is_first", "age", "gain", "trained"])

    def of_items(rows: pa.Table) -> pa.Table:
        _save_activity(rows, "item", share, folder)
        return rows.select(["part"])[:1]

    gained = _with_gain(events) if config.interactions.weights else events.withColumn("gain", F.col("is_first"))
    rows = gained.select(
        *("user", *_HISTORY, "held_out", "age"),
        F.col("gain").cast("double"),
        view_bits().alias("views"),
        F.hash("user", "item").alias("tie"),  # the order within a basket, so that no item is always last
        ranges["user"].of(F.col("user")).alias("part"),
    )
    counted = apply_in_arrow(rows, ["part"], of_users, _COUNTED).withColumn("part", ranges["item"].of(F.col("item")))
    apply_in_arrow(counted, ["part"], of_items, "part int").collect()


def _histories(events: pa.Table) -> pa.Table:
    """A row for each user of the sorted events. The first `trained` of a user's events are not held out."""
    users, starts, lengths = np.unique(events["user"].to_numpy(), return_index=True, return_counts=True)
    trained = lengths - np.add.reduceat(events["held_out"].to_numpy(), starts, dtype=np.int64)
    lists = {name: Ragged.from_lengths(lengths, events[name].to_numpy()).to_arrow() for name in _HISTORY}
    return pa.table({"node": users, "trained": trained, **lists})


def _save_activity(rows: pa.Table, side: Side, latest_share: float, folder: StoragePath) -> None:
    """Write each view's (node, events, freshness, visitor_events, recent).

    A user-item pair counts once. `recent` is that count under each half-life of decay. If events have weights, a pair
    adds the weight of its heaviest event to `recent`. `visitor_events` is the mean number of items of an item's users.
    """
    for view in VIEWS:
        held = rows.filter(rows["views"].to_numpy() >> view & 1 == 1)
        nodes, owners = np.unique(held[side].to_numpy(), return_inverse=True)
        if not len(nodes):
            continue
        is_first, age, gain, trained = (held[name].to_numpy() for name in ("is_first", "age", "gain", "trained"))
        if view == VALIDATION:  # its present is where the held-out events start
            age = np.maximum(age - latest_share, 0)
        youngest, events = np.ones(len(nodes)), np.bincount(owners, is_first)
        np.minimum.at(youngest, owners, age)
        decayed = (np.floor(np.exp(age * (math.log(0.5) / life)) * gain * _UNIT) for life in HALF_LIVES)
        recent = np.column_stack([np.bincount(owners, units) for units in decayed]) / _UNIT
        columns = {
            "node": nodes,
            "events": events.astype(np.int32),
            "freshness": (1 - youngest).astype(np.float32),
            "visitor_events": np.bincount(owners, trained * is_first) / np.maximum(events, 1),
            "recent": matrix_to_arrow(recent.astype(np.float32)),
        }
        save_node_rows(pa.table(columns), folder / "activity" / f"side={side}" / f"view={view}")


def _with_gain(events: DataFrame) -> DataFrame:
    """Add `gain`: by how much an event raises its pair's highest weight. A pair's gains add up to 1 on average."""
    of_pair = Window.partitionBy("user", "item").orderBy("seconds", "weight", F.desc("is_first"))
    before = F.max("weight").over(of_pair.rowsBetween(Window.unboundedPreceding, -1))
    rises = events.withColumn("gain", F.greatest(F.col("weight") - F.coalesce(before, F.lit(0.0)), F.lit(0.0)))
    # Summed as decimals, because a sum of floats would depend on the order of the rows.
    total = F.sum(F.col("gain").cast("decimal(38,18)")).cast("double")
    mean = rises.agg((total / F.count_if("is_first")).alias("mean"))
    return rises.crossJoin(F.broadcast(mean)).withColumn("gain", F.col("gain") / F.col("mean"))


def repeat_rows(histories: DataFrame) -> DataFrame:
    """Count how each item's users come back to it, as view, node and `paths.graph.REPEATS`."""

    def count(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            items, seconds = Ragged.from_arrow(batch["item"]), Ragged.from_arrow(batch["seconds"]).values
            is_trained = positions_in_rows(items.lengths) < np.repeat(batch["trained"].to_numpy(), items.lengths)
            pairs = (items.row_ids() << 32) + items.values
            yield _returns(pairs, seconds, FULL)
            yield _returns(pairs[is_trained], seconds[is_trained], VALIDATION)

    pairs = histories.select("item", "seconds", "trained").mapInArrow(count, "view int, node int, gaps long, span long")
    totals = F.count("*").alias("returning"), F.sum("gaps").alias("gaps"), (F.sum("span") / 86_400).alias("days")
    return pairs.groupBy("view", "node").agg(*totals)


def _returns(pairs: np.ndarray, seconds: np.ndarray, view: int) -> pa.RecordBatch:
    """A row for each user-item pair that has more than one time: the gaps between them, and their whole seconds."""
    order = np.argsort(pairs, kind="stable")
    pairs, seconds = pairs[order], seconds[order]
    later = 1 + np.flatnonzero((np.diff(pairs) == 0) & (np.diff(seconds) > 0))
    distinct, firsts, gaps = np.unique(pairs[later], return_index=True, return_counts=True)
    spans = np.ceil(seconds[later[firsts + gaps - 1]] - seconds[later[firsts] - 1]).astype(np.int64)
    keys = {"view": np.full(len(gaps), view, np.int32), "node": (distinct & 0xFFFFFFFF).astype(np.int32)}
    return pa.RecordBatch.from_pydict(keys | {"gaps": gaps, "span": spans})
