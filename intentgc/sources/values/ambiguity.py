"""Infer the format of ambiguous values, such as 01/02/2024 and 1,299, from the other rows."""

from collections.abc import Iterable, Sequence

from pyspark.sql import Column
from pyspark.sql import functions as F

from intentgc.sources.expressions import let


def evidence(text: Column, formats: Sequence[str], parsed: Column) -> Column:
    """Build a struct of the formats that `fit` the text, and the text itself as `ambiguous` if they disagree on it.

    `parsed` is an array of the text as parsed in each format, with null where that fails.
    """

    def compare(values: Column) -> Column:
        fit = [F.when(values[position].isNotNull(), name) for position, name in enumerate(formats)]
        differs = F.size(F.array_distinct(F.array_compact(values))) > 1
        return F.struct(F.array_compact(F.array(*fit)).alias("fit"), F.when(differs, text).alias("ambiguous"))

    return let(parsed, compare)


def formats_fitting_all(fits: Iterable[Sequence[str]]) -> list[str]:
    """Return the formats that fit every value, ignoring the values that no format fits."""
    readable = [set(fit) for fit in fits if fit]
    return sorted(set.intersection(*readable)) if readable else []
