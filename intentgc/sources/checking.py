"""Read one source: settle how its values are written, count its rows, and stop if they are unusable."""

import logging
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import cast

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from intentgc.config.sources import Sources, TimeFormat
from intentgc.errors import InputError
from intentgc.sources.inputs import Frames
from intentgc.sources.limits import PAST_LIMIT
from intentgc.sources.request import Request
from intentgc.sources.row_validation import ACCEPTED, REJECTED, UNREADABLE_TIME, Conventions, judge
from intentgc.sources.table import Table, blaming, open_table
from intentgc.sources.tally import Tally, take_tally
from intentgc.sources.values.ambiguity import fitting_all
from intentgc.sources.values.ids import without_float_tail
from intentgc.sources.values.lists import composed
from intentgc.sources.where import blaming_conditions

log = logging.getLogger(__name__)

_SHOWN_OF_ROW = 200


@dataclass(frozen=True)
class Finding:
    """Rows that share a problem."""

    what: str
    count: int
    example: str


@dataclass(frozen=True)
class Checked:
    request: Request
    place: str
    judged: DataFrame
    tally: Tally

    def accepted(self) -> DataFrame:
        """Columns: the ids, time, weight, type, and `value<n>` for each field."""
        ids = [
            without_float_tail(F.col(name), F.col("file"), self.tally.id_forms(name)).alias(name)
            for name in self.request.ids
        ]
        values = [
            # Python workers start only for the sources that need them.
            composed(F.col(name)).alias(name) if any(self.tally.of_accepted(f"{name}_decomposed")) else name
            for name in (f"value{n}" for n in range(len(self.request.fields)))
        ]
        return self.judged.where(F.col("outcome") == ACCEPTED).select(*ids, "time", "weight", "type", *values)

    def rejected(self) -> DataFrame:
        # A constant false lets Spark skip the scan.
        is_rejected = (F.col("outcome") == REJECTED) & F.lit(bool(self.tally.reasons))
        source = F.lit(self.request.key).alias("source")
        return self.judged.where(is_rejected).select(source, F.col("record").alias("row"), "reason")

    def rejects_by_reason(self) -> list[Finding]:
        """The commonest reason first."""
        if not self.tally.reasons:
            return []
        first = F.min(F.substring("row", 1, _SHOWN_OF_ROW))
        examples = {row[0]: row[1] for row in self.rejected().groupBy("reason").agg(first).collect()}
        ranked = sorted(self.tally.reasons.items(), key=lambda pair: (-pair[1], pair[0]))
        return [Finding(reason, count, examples[reason]) for reason, count in ranked]

    def unread_numbers(self) -> list[Finding]:
        """Values of number attributes that count as missing because they are no numbers."""
        return [
            Finding(field.key, count, min(self.tally.of_accepted(f"unread{n}_example")))
            for n, field in enumerate(self.request.fields)
            if field.kind.is_numeric and (count := sum(self.tally.of_accepted(f"unread{n}_count")))
        ]

    def summary(self) -> str:
        """The counts, and an example of each kind of reject."""
        examples = [f"  {one.count:,} with {one.what}, such as: {one.example!r}" for one in self.rejects_by_reason()]
        return "\n".join([f"Rows: {self.tally.describe()}.", *examples])

    def require_within_limits(self) -> None:
        if any(reason.startswith(PAST_LIMIT) for reason in self.tally.reasons):
            past = next(found for found in self.rejects_by_reason() if found.what.startswith(PAST_LIMIT))
            raise InputError(f"{self.place} has a row that is {past.what}. It starts: {past.example!r}")

    def require_few_rejects(self, share: float) -> None:
        counts = self.tally.counts
        if counts[REJECTED] > share * counts["read"]:
            raise InputError(
                f"{counts[REJECTED] / counts['read']:.1%} of the rows of {self.place} are rejected, and "
                f"limits.reject_share is {share:g}. Rows that {self.request.key}.where leaves out are not "
                f"rejects.\n{self.summary()}"
            )


def check_source(spark: SparkSession, request: Request, config: Sources, frames: Frames | None, cache: bool) -> Checked:
    """One pass over the rows, and another whenever a pass shows that they follow a rarer convention."""
    source, optional = request.source, request.optional()
    conventions = Conventions(getattr(source, "time_format", None), source.decimal)
    with blaming(source, request.key, config.limits), blaming_conditions(request.conditions()):
        wanted = request.required() | optional
        table = open_table(spark, source, request.key, wanted, config.limits, optional, frames)
        while True:
            with ExitStack() as unless_kept:
                judged = judge(table, request, config, conventions)
                if cache:
                    unless_kept.callback(judged.cache().unpersist)
                checked = Checked(request, table.place, judged, take_tally(judged, request))
                tried, conventions = conventions, _settled(conventions, checked.tally, table, request.key)
                if conventions == tried:
                    checked.require_within_limits()
                    unless_kept.pop_all()
                    break
    for unread in checked.unread_numbers():
        log.warning(
            "%s: values that are not numbers count as missing: %s, such as %r.",
            *(unread.what, f"{unread.count:,}", unread.example),
        )
    return checked


def _settled(conventions: Conventions, tally: Tally, table: Table, key: str) -> Conventions:
    """The conventions, with one more that the values decide."""
    is_untried = not (conventions.is_spelled or conventions.time_format)
    if is_untried and any(reason.startswith(UNREADABLE_TIME) for reason in tally.reasons):
        return replace(conventions, is_spelled=True)
    fits, doubts = tally.evidence("time_format")
    if doubts:
        orders = fitting_all(fits)
        if len(orders) != 1:
            cause = "every date fits more than one order" if orders else "the dates are in different orders"
            raise InputError(
                f'Day and month cannot be told apart in "{doubts[0]}" of {table.place}: {cause}. '
                f"Set {key}.time_format to {' or '.join(orders or ['dmy', 'mdy'])}."
            )
        return replace(conventions, time_format=cast(TimeFormat, orders[0]))
    fits, doubts = tally.evidence("decimal")
    marks = fitting_all(fits)
    # Programs write 1.299 for a little over one; semicolons are the sign of a locale that does not.
    is_usual = len(marks) == 2 and ";" not in table.delimiters and not any("," in doubt for doubt in doubts)
    if not doubts or marks == ["."] or is_usual:
        return conventions
    if marks != [","]:
        raise InputError(
            f'"{doubts[0]}" in {table.place} is a different number with a decimal point and with a decimal '
            f'comma, and the other values do not settle it. Set {key}.decimal to "." or ",".'
        )
    return replace(conventions, decimal=",")
