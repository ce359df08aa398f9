"""The edges from users and items to the auxiliary nodes of each relation."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from intentgc.config import SIDES, Config
from intentgc.dataset.events import view_bits
from intentgc.dataset.views import Relation, through_items
from intentgc.graph.translation import auxiliary_id
from intentgc.spark.frames import cached, union_all


@contextmanager
def relation_edges(
    events: DataFrame, attributes: DataFrame, relations: Sequence[Relation], config: Config
) -> Iterator[DataFrame]:
    """Yield the distinct (src, dst, views) edges of all relations. The costly ones are cached until the block ends."""
    values = attributes.where(F.col("value").isNotNull())
    pairs = events.where("is_first").select("user", "item", view_bits().alias("views"))

    def link_to_values(rows: DataFrame, key: Column, numbers: dict[str, int]) -> DataFrame:
        table = F.create_map(*(F.lit(part) for entry in numbers.items() for part in entry))
        relation = F.try_element_at(table, key)
        return rows.withColumn("dst", auxiliary_id(relation, F.col("value"))).where(relation.isNotNull())

    repeating, distinct = [], []
    if direct := {f"{r.side} {r.via}": r.number for r in relations if r.via in config.relation_fields(r.side)}:
        edges = link_to_values(values, F.concat_ws(" ", "side", "field"), direct)
        repeating.append(edges.select(F.col("node").alias("src"), "dst", "views"))
    if inherited := {r.via: r.number for r in relations if through_items(config, r.side, r.via)}:
        of_items = link_to_values(values.where(F.col("side") == "item"), F.col("field"), inherited)
        of_items = of_items.select(F.col("node").alias("item"), "dst", F.col("views").alias("value_views"))
        in_both = F.col("views").bitwiseAND(F.col("value_views")).alias("views")
        repeating.append(pairs.join(of_items, "item", "inner").select(F.col("user").alias("src"), "dst", in_both))
    for relation in (relation for relation in relations if relation.via in SIDES):
        dst = auxiliary_id(F.lit(relation.number), F.col(relation.via))
        distinct.append(pairs.select(F.col(relation.side).alias("src"), dst.alias("dst"), "views"))
    with ExitStack() as stack:
        if repeating:
            # Few edges repeat, so merging them before the shuffle would only cost time.
            merged = union_all(repeating).repartition("src").groupBy("src", "dst")
            distinct.append(stack.enter_context(cached(merged.agg(F.bit_or("views").alias("views")))))
        yield union_all(distinct)
