"""The edges from users and items to the auxiliary nodes of each relation."""

from collections.abc import Sequence
from functools import reduce

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from intentgc.config import SIDES, Config
from intentgc.graph.events import in_view
from intentgc.graph.translation import auxiliary_id
from intentgc.views import Relation, through_items


def relation_edges(
    events: DataFrame, attributes: DataFrame, relations: Sequence[Relation], config: Config
) -> DataFrame:
    """Distinct rows of (relation, src, dst), as `translation` takes them."""
    values = attributes.where(F.col("value").isNotNull())
    pairs = events.where("is_first").select("user", "item", "held_out", "fold")
    item_values = values.where(F.col("side") == "item").select(F.col("node").alias("item"), "field", "value")

    def edges(rows: DataFrame, key: Column, chosen: dict[str, list[Relation]], src: str, value: str) -> DataFrame:
        """Each row's edge in every table of the relation that `key` names, if that table's view holds the row."""
        entries = [
            column
            for name, tables in chosen.items()
            for column in (F.lit(name), F.array(*(_table(relation) for relation in tables)))
        ]
        found = rows.select("*", F.inline(F.try_element_at(F.create_map(*entries), key))).where(in_view(F.col("view")))
        dst = auxiliary_id(F.col("relation"), F.col(value).cast("string"))
        return found.select("relation", F.col(src).alias("src"), dst.alias("dst"))

    parts = []
    own: dict[str, list[Relation]] = {}
    inherited: dict[str, list[Relation]] = {}
    for relation in relations:
        if config.fields(relation.side).get(relation.via, "number") != "number":
            own.setdefault(f"{relation.side} {relation.via}", []).append(relation)
        if through_items(config, relation.side, relation.via):
            inherited.setdefault(relation.via, []).append(relation)
    if own:
        parts.append(edges(values, F.concat_ws(" ", "side", "field"), own, "node", "value"))
    if inherited:
        parts.append(edges(pairs.join(item_values, "item", "inner"), F.col("field"), inherited, "user", "value"))
    for side, other in (SIDES, SIDES[::-1]):
        if tables := [relation for relation in relations if (relation.side, relation.via) == (side, other)]:
            parts.append(edges(pairs, F.lit(other), {other: tables}, side, other))
    return reduce(lambda left, right: left.union(right), parts).distinct()


def _table(relation: Relation) -> Column:
    return F.struct(F.lit(relation.number).alias("relation"), F.lit(relation.views[-1]).alias("view"))
