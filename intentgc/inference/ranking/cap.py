"""`recommend.cap`: a list holds at most so many items of one brand or category."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from intentgc.config.settings import Recommend
from intentgc.inference.ranking.step import RankingStep

if TYPE_CHECKING:
    from pyspark.sql import Column, DataFrame


@dataclass(frozen=True)
class GroupCap(RankingStep):
    attribute: str
    most: int

    column = "groups"
    missing = -1

    @classmethod
    def from_settings(cls, settings: Recommend) -> Self | None:
        return cls(settings.cap.attribute, settings.cap.most) if settings.cap else None

    def item_values(self, attributes: "DataFrame") -> "DataFrame":
        """An item's group is a non-negative hash of its label, or of the leaf of its hierarchy."""
        from pyspark.sql import functions as F

        from intentgc.dataset.attributes import leaf_of

        group = F.shiftrightunsigned(F.xxhash64(leaf_of(F.col("value"))), 1)
        return attributes.where(F.col("field") == self.attribute).groupBy("node").agg(group.alias("value"))

    def rerank(self, scores: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.where((values >= 0) & (_earlier_in_group(values) >= self.most), -np.inf, scores)

    def longest_list(self, values: np.ndarray) -> int:
        sizes = np.unique(values[values >= 0], return_counts=True)[1]
        return int((values < 0).sum() + np.minimum(sizes, self.most).sum())

    def is_dropped(self, order: "list[Column]") -> "Column":
        from pyspark.sql import Window
        from pyspark.sql import functions as F

        rank_in_group = F.row_number().over(Window.partitionBy(self.column).orderBy(*order))
        return (F.col(self.column) >= 0) & (rank_in_group > self.most)


def _earlier_in_group(groups: np.ndarray) -> np.ndarray:
    """For each entry, how many before it in its row have the same group."""
    order = np.argsort(groups, axis=1, kind="stable")
    ordered, positions = np.take_along_axis(groups, order, axis=1), np.arange(groups.shape[1])
    is_first = np.diff(ordered, axis=1, prepend=ordered[:, :1] - 1) != 0
    earlier = np.empty_like(order)
    np.put_along_axis(earlier, order, positions - np.maximum.accumulate(positions * is_first, axis=1), axis=1)
    return earlier
