"""The translate stage: find each node's closest neighbours through shared words, brands, shops and events."""

import logging
from collections.abc import Mapping, Sequence

from pyspark.sql import Column
from pyspark.sql import functions as F

from intentgc.dataset.events import in_full_view
from intentgc.dataset.views import EVERY_VIEW, FULL, Relation, plan_relations
from intentgc.graph.edges import relation_edges
from intentgc.graph.tiles import NEIGHBOR_LISTS, Task
from intentgc.graph.translation import auxiliary_degrees, measure, save_closest_neighbors
from intentgc.graph.workload import Workload, plan_tiles, require_affordable
from intentgc.runs.run import Run
from intentgc.spark.compat import cores_of
from intentgc.spark.frames import cached
from intentgc.storage.schema import NEIGHBORS

log = logging.getLogger(__name__)


def translate(run: Run) -> None:
    with run.stage("translate") as record:
        if not run.reuse(record):
            record.counts = _save_neighbors(run, plan_relations(run.config))
        with run.timed("translate", "tables"):
            write_tables(run)


def write_tables(run: Run) -> None:
    """Write the `neighbors` table: the neighbours of the full view, under the user's own ids."""
    relations, nodes = plan_relations(run.config), run.load("prepare", "nodes")
    names = F.lit([relation.name for relation in relations] or [""])[F.col("relation")]
    sides = F.lit([relation.side for relation in relations] or [""])[F.col("relation")]
    # Side and node are joined as one number, because Spark's sort is fast only on the first key column.
    ids = nodes.select(_key(F.col("node")), "node_id")
    pairs = (
        run.load("translate", "neighbors", NEIGHBOR_LISTS)
        .where(F.col("view").isin(FULL, EVERY_VIEW))
        .withColumn("side", sides)
        .select("*", _key(F.col("node")))
        .join(ids, "key", "inner")
        .select("relation", "side", "node_id", F.posexplode(F.arrays_zip("neighbors", "weights")))
        .select("relation", "node_id", "pos", "col.weights", _key(F.col("col.neighbors")))
        .join(ids.withColumnRenamed("node_id", "neighbor_id"), "key", "inner")
    )
    run.write(NEIGHBORS, pairs.withColumns({"relation": names, "rank": F.col("pos") + 1, "weight": F.col("weights")}))


def _key(node: Column) -> Column:
    return F.when(F.col("side") == "user", node).otherwise(-1 - node).alias("key")


def _save_neighbors(run: Run, relations: Sequence[Relation]) -> dict[str, int]:
    if not relations:
        run.save("translate", "neighbors", run.spark.createDataFrame([], NEIGHBOR_LISTS).limit(0), "relation", "view")
        return {}
    settings, sizes = run.config.translate, [run.size(relation.side) for relation in relations]
    events, attributes = run.load("prepare", "events"), run.attributes()
    with (
        relation_edges(events, attributes, relations, run.config) as edges,
        cached(auxiliary_degrees(in_full_view(edges))) as degrees,
    ):
        with run.timed("translate", "degrees"):
            workloads = {relation.number: Workload.empty() for relation in relations}
            workloads |= measure(degrees, settings.max_degree)
        counts = _report_work(relations, workloads)
        require_affordable(list(workloads.values()), settings.max_pairs)
        memory_bytes = settings.block_memory_mb * 2**20
        tilings = plan_tiles(workloads, sizes, settings.neighbors, memory_bytes, cores_of(run.spark))
        tasks = {r.number: Task(sizes[r.number], r.views, tilings[r.number]) for r in relations}
        with run.timed("translate", "neighbors"):
            listed = save_closest_neighbors(edges, degrees, tasks, settings, run.files.of("translate") / "neighbors")
    alone = {r.name: sizes[r.number] - listed[r.number, FULL if r.changes else EVERY_VIEW] for r in relations}
    return counts | {f"{name}/without_neighbors": count for name, count in alone.items()}


def _report_work(relations: Sequence[Relation], workloads: Mapping[int, Workload]) -> dict[str, int]:
    counts: dict[str, int] = {}
    for relation in relations:
        work = workloads[relation.number]
        counts |= {f"{relation.name}/{name}": value for name, value in work.figures().items()}
        removed = f"the cap removed {work.hubs:,} hubs with {work.hub_edges:,} edges" if work.hubs else "no hubs"
        log.info("%s: %s edges, %s pairs to compare; %s", relation.name, f"{work.edges:,}", f"{work.pairs:,}", removed)
    return counts
