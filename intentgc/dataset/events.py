"""Put events in order, and mark which views hold them."""

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from intentgc.config.settings import Validation
from intentgc.dataset.views import FOLDS, FULL, VALIDATION, VIEWS, left_out

_TICKS = 50_000


def number_events(
    events: DataFrame, users: DataFrame, items: DataFrame, span: tuple[float, float], settings: Validation
) -> DataFrame:
    """Add to each event its user and item from the id maps, its seconds, and

    age       the share of all events that came later, so that time is measured in traffic and not in days
    is_first  whether it is the user's first with this item
    held_out  whether it is in the validation slice, which is always the end of a user's history
    fold      which training view leaves it out
    """
    timed = _with_age(events.withColumn("seconds", seconds_of(F.col("time"))), span)
    numbered = timed.join(items, "item_id", "inner").join(users, "user_id", "inner")
    of_user = Window.partitionBy("user_id")  # as the join leaves them, which saves a shuffle
    of_pair, seconds = Window.partitionBy("user_id", "item").orderBy("seconds", "weight"), F.col("seconds")
    # A user's events at one moment are a basket, which stays whole.
    ends_history = (seconds == F.max(seconds).over(of_user)) & (seconds > F.min(seconds).over(of_user))
    sampled = F.pmod(F.xxhash64("user_id", F.lit("validation")), F.lit(10_000)) < settings.user_share * 10_000
    held_out = (F.col("middle_age") < settings.latest_share) | (ends_history & sampled)
    return numbered.withColumn("held_out", held_out).select(
        *("user_id", "item_id", "time", "weight", "type", "user", "item", "seconds", "age", "held_out"),
        (F.row_number().over(of_pair) == 1).alias("is_first"),
        F.pmod(F.xxhash64("user_id", "item_id"), F.lit(FOLDS)).cast("int").alias("fold"),
    )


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


def in_view(view: Column) -> Column:
    """Whether a row with held_out and fold is in a view."""
    fold = F.lit([left_out(number) for number in VIEWS])[view]
    return ((view > VALIDATION) | ~F.col("held_out")) & (F.col("fold") != fold)


def view_bits() -> Column:
    """A bit mask for a row with held_out and fold, in which bit v is set if view v holds the row."""
    return sum((F.when(in_view(F.lit(view)), 1 << view).otherwise(0) for view in VIEWS), F.lit(0))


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
