"""From the checked rows to one row for each word, label, hierarchy level or number."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from intentgc.config import KINDS, SIDES, AttributeKind
from intentgc.config.sources import Side, Sources
from intentgc.sources.checking import Checked
from intentgc.sources.expressions import no_text
from intentgc.sources.values.lists import GAP
from intentgc.sources.values.words import words

_ENTRIES = "side string, node_id string, field string, kind string, packed string"


def merged_attributes(spark: SparkSession, sources: Sequence[Checked], config: Sources) -> DataFrame:
    """One entry for each node and attribute, however many rows describe the node.

    Lists of labels are united. Of any other kind the commonest value is kept, ties going to the first in
    alphabetical order.
    """
    entries = [
        _entries(source, side, config)
        for source in sources
        for side in SIDES
        if list(source.request.ids) == [f"{side}_id"] or any(f.side == side for f in source.request.fields)
    ]
    if not entries:
        return spark.range(0).select(*[no_text().alias(pair.split()[0]) for pair in _ENTRIES.split(",")])
    keys = ["side", "node_id", "field", "kind"]
    counted = reduce(DataFrame.union, entries).groupBy(*keys, "packed").count()
    votes = F.when(F.col("packed").isNotNull(), F.struct(-F.col("count"), "packed"))
    ranked = counted.groupBy(*keys).agg(F.sort_array(F.collect_list(votes))["packed"].alias("ranked"))
    kept = F.when(kind_is(lambda kind: kind.unites_rows), F.array_join("ranked", GAP)).otherwise(F.get("ranked", 0))
    return ranked.select(*keys, F.nullif(kept, F.lit("")).alias("packed"))


def nodes_of(merged: DataFrame, config: Sources) -> DataFrame:
    title_field = F.when(F.col("side") == "user", _title_field(config, "user")).otherwise(_title_field(config, "item"))
    title = F.replace("packed", F.lit(GAP), F.lit(" ")).alias("title")
    return merged.where(F.col("field") == title_field).select("side", "node_id", title)


def long_attributes(merged: DataFrame, links: Sequence[Checked]) -> DataFrame:
    timeless = merged.withColumn("time", F.lit(None).cast("timestamp"))
    return unpacked_values(reduce(DataFrame.union, map(_link_entries, links), timeless), "node_id", "time")


def carried_entries(events: Checked) -> DataFrame | None:
    """(user_id, item_id, time, side, field, kind, packed) for each attribute that an event row has a value of."""
    entries = [
        F.struct(
            F.lit(field.side).alias("side"),
            F.lit(field.name).alias("field"),
            F.lit(field.attribute.kind).alias("kind"),
            F.col(f"value{n}").alias("packed"),
        )
        for n, field in enumerate(events.request.fields)
    ]
    if not entries:
        return None
    return events.accepted().select("user_id", "item_id", "time", F.inline(F.array(*entries))).where("packed != ''")


def unpacked_values(entries: DataFrame, node: str, *kept: str) -> DataFrame:
    """(side, `node`, field, position, value, number, *kept) for each value in rows that have `kind` and `packed`."""
    parsed = _ParsedAttribute(F.col("packed"))
    encoded = F.lit(None)
    for name, kind in KINDS.items():
        encoded = F.when(F.col("kind") == name, kind.encode(parsed)).otherwise(encoded)
    rows = entries.select("*", F.posexplode(encoded).alias("position", "one"))
    is_number = kind_is(lambda kind: kind.is_numeric)
    return rows.select(
        "side",
        node,
        "field",
        "position",
        F.when(~is_number, F.col("one")).alias("value"),
        F.when(is_number, F.col("one").try_cast("double")).alias("number"),
        *kept,
    )


def kind_is(test: Callable[[AttributeKind], bool]) -> Column:
    """Whether the kind that a row names in its column `kind` passes the test."""
    return F.col("kind").isin([name for name, kind in KINDS.items() if test(kind)])


def _title_field(config: Sources, side: Side) -> str:
    return next((name for name, kind in config.attributes(side).items() if KINDS[kind].is_title), "")


def _entries(source: Checked, side: Side, config: Sources) -> DataFrame:
    # Every node gets an entry for its title, empty or not, so that those entries list the nodes.
    title = _title_field(config, side)
    fields = {title: (config.attributes(side).get(title, ""), no_text())}
    for n, field in enumerate(source.request.fields):
        if field.side == side:
            fields[field.name] = (field.attribute.kind, F.col(f"value{n}"))
    entries = [
        F.struct(F.lit(name).alias("field"), F.lit(kind).alias("kind"), value.alias("packed"))
        for name, (kind, value) in fields.items()
    ]
    node = F.col(f"{side}_id").alias("node_id")
    return source.accepted().select(F.lit(side).alias("side"), node, F.inline(F.array(*entries)))


def _link_entries(link: Checked) -> DataFrame:
    [field] = link.request.fields
    named = [F.lit(field.side), F.col(f"{field.side}_id"), F.lit(field.name), F.lit(field.attribute.kind)]
    return link.accepted().select(*named, "value0", "time")


@dataclass(frozen=True)
class _ParsedAttribute:
    """What a kind's `encode` reads from: see `config.kinds.ParsedAttribute`."""

    packed: Column

    def values(self) -> Column:
        return F.split(self.packed, GAP)

    def words(self) -> Column:
        return words(self.packed)
