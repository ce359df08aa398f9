"""Which items a user counts as already having. Lists and metrics both take it from here."""

import math
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from intentgc.dataset.views import FULL


@dataclass(frozen=True)
class SeenItems:
    histories: DataFrame  # (node, trained, item, seconds)
    before_window: DataFrame | None  # (user_id, item, seconds)
    seen_seconds: float  # how long an event counts
    now: float  # the start of the run date

    def added_to(self, users: DataFrame, key: str, view: int) -> DataFrame:
        """Add `seen`, and `activity` (the distinct items in the view), to rows with node and the user's id as `key`.

        In the validation view, the present is the time of the user's first held-out event.
        """
        nothing, trained = F.lit([]).cast("array<int>"), F.col("trained").cast("int")
        now = F.lit(self.now) if view == FULL else F.get("seconds", trained)

        def recent(items: Column, seconds: str) -> Column:
            if self.seen_seconds < math.inf:
                items = F.filter(items, lambda _, position: F.get(seconds, position) >= now - self.seen_seconds)
            return F.coalesce(items, nothing)

        history = F.col("item") if view == FULL else F.slice("item", 1, trained)
        rows = users.join(self.histories.select("node", "trained", "item", "seconds"), "node", "left")
        seen = recent(history, "seconds")
        if self.before_window is not None:
            rows = rows.join(self.before_window.toDF(key, "earlier_item", "earlier_seconds"), key, "left")
            seen = F.concat(seen, recent(F.col("earlier_item"), "earlier_seconds"))
        activity = F.size(F.array_distinct(F.coalesce(history, nothing)))
        return rows.select(*users.columns, F.array_distinct(seen).alias("seen"), activity.alias("activity"))
