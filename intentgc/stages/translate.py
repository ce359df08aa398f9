"""From shared words, brands, shops and events to each node's closest neighbours."""

import logging
from collections.abc import Mapping, Sequence

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from intentgc.graph.edges import relation_edges
from intentgc.graph.translation import NEIGHBOR_LISTS, auxiliary_degrees, closest_neighbors, measure
from intentgc.graph.workload import Workload, plan_blocks, require_affordable
from intentgc.storage.run import Run
from intentgc.storage.schema import NEIGHBORS
from intentgc.storage.session import cores_of
from intentgc.views import FULL, Relation, plan_relations

log = logging.getLogger(__name__)


def translate(run: Run) -> None:
    with run.stage("translate") as record:
        if not run.reuse(record):
            record.counts = _save_neighbors(run, plan_relations(run.config))
        with run.timed("translate", "tables"):
            write_tables(run)


def write_tables(run: Run) -> None:
    """Only the tables of the full view are public."""
    public = [relation for relation in plan_relations(run.config) if FULL in relation.views]
    lists = run.load("translate", "neighbors", NEIGHBOR_LISTS).where(F.col("relation").isin([r.number for r in public]))
    names, sides = (
        F.lit([getattr(relation, part) for relation in plan_relations(run.config)] or [""])[F.col("relation")]
        for part in ("name", "side")
    )
    nodes = run.load("prepare", "nodes")
    pairs = (
        lists.withColumn("side", sides)
        .join(nodes.select("side", "node", "node_id"), ["side", "node"], "inner")
        .select(
            names.alias("relation"),
            "side",
            "node_id",
            "weights",
            F.posexplode("neighbors").alias("place", "node"),
        )
        .select(
            "relation",
            "side",
            "node_id",
            "node",
            (F.col("place") + 1).alias("rank"),
            F.get("weights", "place").alias("weight"),
        )
    )
    run.write(
        NEIGHBORS,
        pairs.join(nodes.select("side", "node", F.col("node_id").alias("neighbor_id")), ["side", "node"], "inner"),
    )


def _save_neighbors(run: Run, relations: Sequence[Relation]) -> dict[str, int]:
    if not relations:
        run.save("translate", "neighbors", run.spark.createDataFrame([], NEIGHBOR_LISTS).limit(0), "relation")
        return {}
    settings, sizes = run.config.translate, [run.size(relation.side) for relation in relations]
    edges = relation_edges(
        run.load("prepare", "events"), run.load("prepare", "attributes"), relations, run.config
    ).cache()
    try:
        with run.timed("translate", "degrees"):
            degrees = auxiliary_degrees(edges)
            workloads = measure(degrees, settings.max_degree)
        counts = _report_work(relations, workloads)
        require_affordable(list(workloads.values()), settings.max_pairs)
        blocks = plan_blocks(
            workloads, sizes, settings.neighbors, settings.block_memory_mb * 2**20, cores_of(run.spark)
        )
        with run.timed("translate", "neighbors"):
            lists = run.save(
                "translate",
                "neighbors",
                closest_neighbors(edges, degrees, sizes, blocks, settings),
                "relation",
            )
    finally:
        edges.unpersist()
    return counts | _count_lonely(lists, relations, sizes)


def _report_work(relations: Sequence[Relation], workloads: Mapping[int, Workload]) -> dict[str, int]:
    counts = {"pairs": sum(workload.pairs for workload in workloads.values())}
    for relation in (relation for relation in relations if FULL in relation.views):
        figures = workloads.get(relation.number, Workload.empty()).figures()
        counts |= {f"{relation.name}/{name}": value for name, value in figures.items()}
        log.info(
            "{name}: {edges:,} edges give {pairs:,} pairs; the cap removed {hubs:,} hubs with {hub_edges:,} edges".format(
                name=relation.name, **figures
            )
        )
    log.info("With the views for training, %s pairs in all", f"{counts['pairs']:,}")
    return counts


def _count_lonely(lists: DataFrame, relations: Sequence[Relation], sizes: Sequence[int]) -> dict[str, int]:
    linked = {row[0]: row[1] for row in lists.groupBy("relation").count().collect()}
    return {
        f"{relation.name}/without_neighbors": sizes[relation.number] - linked.get(relation.number, 0)
        for relation in relations
        if FULL in relation.views
    }
