"""Values that read in several ways, such as 01/02/2024 and 1,299: the other rows decide, or the user."""

from collections.abc import Iterable, Sequence

from pyspark.sql import Column
from pyspark.sql import functions as F

from intentgc.sources.expressions import let


def evidence(text: Column, conventions: Sequence[str], readings: Column) -> Column:
    """A struct: the conventions that `fit` the text, and the text as a `doubt` if they disagree on it.

    `readings` is an array of what each convention makes of the text, null where it makes nothing.
    """

    def weigh(values: Column) -> Column:
        fit = [F.when(values[position].isNotNull(), name) for position, name in enumerate(conventions)]
        differs = F.size(F.array_distinct(F.array_compact(values))) > 1
        return F.struct(F.array_compact(F.array(*fit)).alias("fit"), F.when(differs, text).alias("doubt"))

    return let(readings, weigh)


def fitting_all(fits: Iterable[Sequence[str]]) -> list[str]:
    """The conventions that fit every value which any convention fits."""
    readable = [set(fit) for fit in fits if fit]
    return sorted(set.intersection(*readable)) if readable else []
