"""Put events in order, and mark which views hold them."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from intentgc.config.settings import Validation
from intentgc.dataset.ids import BUCKETS, bucket_of
from intentgc.dataset.views import FOLDS, FULL, VIEWS, holds
from intentgc.spark.frames import apply_in_arrow
from intentgc.storage.node_files import read_node_rows, save_node_rows
from intentgc.storage.paths import StoragePath
from intentgc.utils.ranges import Ranges

_TICKS = 50_000


@dataclass(frozen=True)
class EventFiles:
    """The numbered events. A task reads those of a range of users straight from here, with no shuffle."""

    folder: StoragePath
    users: Ranges

    def read(self, part: int, *columns: str) -> pa.Table | None:
        """`user`, the columns, and `views` as in `view_bits`. None if these users have no events."""
        batches = list(read_node_rows(self.folder, [*columns, "held_out", "fold"], self.users[part], "user"))
        if not batches:
            return None
        rows = pa.Table.from_batches(batches).combine_chunks()
        held_out, fold = rows["held_out"].to_numpy(), rows["fold"].to_numpy()
        views = sum(holds(view, held_out, fold) << view for view in VIEWS)
        return rows.append_column("views", pa.array(views, pa.int32()))


def save_events(
    events: DataFrame,
    users: DataFrame,
    items: DataFrame,
    span: tuple[float, float],
    settings: Validation,
    files: EventFiles,
    has_times: bool = True,
) -> int:
    """Write the events by ranges of users. Each gets its user and item from the id maps, its seconds, and

    age       the share of all events that came later, so that time is measured in traffic and not in days
    is_first  whether it is the user's first with this item
    held_out  whether it is in the validation slice, which is always the end of a user's history
    fold      which training view leaves it out

    `span` has the first and the last seconds. Returns how many events are held out.
    """
    timed = _with_age(events.withColumn("seconds", seconds_of(F.col("time"))), span)
    timed = timed if has_times else timed.withColumn("age", F.lit(0.0))
    rows = timed.join(items, "item_id", "inner").select(
        *("user_id", "item_id", "time", "weight", "type", "item", "seconds", "age"),
        F.pmod(F.xxhash64("user_id", "item_id"), F.lit(FOLDS)).cast("int").alias("fold"),
        (F.col("middle_age") < settings.latest_share).alias("is_latest"),
    )
    sampled = F.pmod(F.xxhash64("user_id", F.lit("validation")), F.lit(10_000)) < settings.user_share * 10_000
    # The users' numbers travel with their events, which saves the shuffle of a join.
    rows = rows.unionByName(users.withColumn("is_sampled", sampled), allowMissingColumns=True)
    parts = Ranges(BUCKETS, min(BUCKETS, files.users.count)).of(bucket_of("user_id"))

    def save(group: pa.Table) -> pa.Table:
        is_user = pc.is_valid(group["user"])
        found = _numbered(group.filter(pc.invert(is_user)), group.filter(is_user))
        save_node_rows(found, files.folder, "user")
        return pa.table({"held_out": [pc.sum(found["held_out"], min_count=0).as_py()]})

    saved = apply_in_arrow(rows.withColumn("part", parts), ["part"], save, "held_out long").collect()
    return sum(row.held_out for row in saved)


def _numbered(events: pa.Table, users: pa.Table) -> pa.Table:
    owners = pc.index_in(events["user_id"], users["user_id"].combine_chunks()).to_numpy()
    seconds, first, last = events["seconds"].to_numpy(), np.full(len(users), np.inf), np.full(len(users), -np.inf)
    np.minimum.at(first, owners, seconds)
    np.maximum.at(last, owners, seconds)
    # A user's events at one moment are a basket, which stays whole.
    ends_history = (seconds == last[owners]) & (seconds > first[owners])
    held_out = events["is_latest"].to_numpy() | (ends_history & users["is_sampled"].to_numpy()[owners])
    pairs = (owners.astype(np.int64) << 32) + events["item"].to_numpy()
    order, is_first = np.lexsort((events["weight"].to_numpy(), seconds, pairs)), np.empty(len(pairs), bool)
    is_first[order] = np.diff(pairs[order], prepend=-1) != 0
    kept = {name: events[name] for name in ("user_id", "item_id", "time", "weight", "type", "item", "seconds", "age")}
    marks = {"user": users["user"].take(owners), "held_out": held_out, "is_first": is_first, "fold": events["fold"]}
    return pa.table(kept | marks).take(order)


def seconds_of(time: Column) -> Column:
    return F.unix_micros(time) / 1e6


def _with_age(events: DataFrame, span: tuple[float, float]) -> DataFrame:
    """Add `age` and `middle_age` from an exact histogram of times. Approximate quantiles would vary by partitioning."""
    first, last = span
    ticked = events.withColumn("tick", F.floor((F.col("seconds") - first) / max(last - first, 1e-6) * _TICKS))
    everything = Window.partitionBy("one")  # a bounded number of rows
    later = F.sum("count").over(everything.orderBy(F.desc("tick"))) - F.col("count")
    total = F.sum("count").over(everything)
    ticks = ticked.groupBy("tick").count().withColumn("one", F.col("tick") >= 0)
    # A tick is one bin of the histogram. It is held out by the age of its middle, so that a huge last bin is not.
    middle_age = (later + F.col("count") / 2) / total
    ages = ticks.select("tick", (later / total).alias("age"), middle_age.alias("middle_age"))
    return ticked.join(F.broadcast(ages), "tick", "inner")


def view_bits() -> Column:
    """A bit mask for a row with held_out and fold, in which bit v is set if view v holds the row."""
    held_out, fold = F.col("held_out"), F.col("fold")
    return sum((F.when(holds(view, held_out, fold), 1 << view).otherwise(0) for view in VIEWS), F.lit(0))


def has_view(views: Column, view: Column | int) -> Column:
    """Whether a view's bit is set."""
    return F.getbit(views, F.lit(view)) == 1


def in_full_view(rows: DataFrame) -> DataFrame:
    return rows.where(has_view(F.col("views"), FULL))


def with_views(attributes: DataFrame) -> DataFrame:
    """Give stored attributes their `views` and `since`. Format 1 stored held_out and fold in their place."""
    if "views" in attributes.columns:
        return attributes
    return attributes.withColumns({"since": F.col("seconds"), "views": view_bits()}).drop("held_out", "fold")
