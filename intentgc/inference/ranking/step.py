"""The interface of a re-ranking step."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np

from intentgc.config.settings import Recommend

if TYPE_CHECKING:
    from pyspark.sql import Column, DataFrame


class RankingStep(ABC):
    """Changes the scores of the candidates that FAISS retrieved, by one number that each item has.

    That number is stored with the index, so the daily lists, `intentgc recommend` and `Recommender` apply the step
    alike. Serving has no Spark, so a step imports it only inside the methods that need it.
    """

    column: ClassVar[str]  # the name under which the items' numbers are stored
    missing: ClassVar[float]  # the number of an item that has none

    @classmethod
    @abstractmethod
    def from_settings(cls, settings: Recommend) -> Self | None:
        """Return None if the config does not ask for this step."""

    @abstractmethod
    def item_values(self, attributes: "DataFrame") -> "DataFrame":
        """Return (node, value), from the items' rows of (node, field, position, value, number)."""

    @abstractmethod
    def rerank(self, scores: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return new scores, with -inf to drop a candidate. All three arrays are (queries, candidates), best first."""

    def longest_list(self, values: np.ndarray) -> int:
        """The most items that a list can hold, given every item's value. Search stops going deeper there."""
        return len(values)

    def is_dropped(self, order: "list[Column]") -> "Column | bool":
        """Whether this step would drop an item from a list of all items in that order."""
        return False
