"""The translate stage: find each node's closest neighbours through shared words, brands, shops and events."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from pyspark.sql import Column
from pyspark.sql import functions as F

from intentgc.config.settings import Translate
from intentgc.dataset.behaviour import repeat_rows
from intentgc.dataset.events import in_full_view
from intentgc.dataset.vectors import vectors_of
from intentgc.dataset.views import EVERY_VIEW, FULL, Relation, plan_paths, plan_relations
from intentgc.graph.edges import relation_edges
from intentgc.graph.following import save_directed_neighbors
from intentgc.graph.tiles import NEIGHBOR_LISTS, Task
from intentgc.graph.translation import auxiliary_degrees, measure, save_closest_neighbors
from intentgc.graph.workload import Workload, plan_tiles, require_affordable
from intentgc.inference.retrieval.vector_neighbors import save_vector_neighbors
from intentgc.node_store.scratch import executor_scratch
from intentgc.node_store.store import NodeStore
from intentgc.runs.run import Run
from intentgc.spark.compat import cores_of
from intentgc.spark.concurrency import run_concurrently
from intentgc.spark.frames import cached
from intentgc.storage.paths import StoragePath
from intentgc.storage.schema import NEIGHBORS

log = logging.getLogger(__name__)


def translate(run: Run) -> None:
    with run.stage("translate") as record:
        if not run.reuse(record):
            record.counts = _save_neighbors(run)
        with run.timed("translate", "tables"):
            write_tables(run)


def write_tables(run: Run) -> None:
    """Write the `neighbors` table: the neighbours of the full view, under the user's own ids."""
    nodes = run.load("prepare", "nodes")
    relations = [*plan_relations(run.config), *(one for one in run.files.paths().relations if one.is_directed)]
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


def _save_neighbors(run: Run) -> dict[str, int]:
    """Write the towers' tables to `neighbors`, and the second stage's longer ones to `paths`."""
    config, relations, paths = run.config, plan_relations(run.config), plan_paths(run.config)
    (run.files.of("translate") / "neighbors" / "_folder").write(b"")  # so that there is a folder even with no lists
    by_vector = [relation for relation in relations if config.is_by_vector(relation.side, relation.via)]
    actions = [partial(_save_by_shared_nodes, run, [one for one in relations if one not in by_vector], paths)]
    actions += [partial(_save_by_vector, run, relation, relation in paths) for relation in by_vector]
    if directed := [relation for relation in paths if relation.is_directed]:
        actions.append(partial(_save_directed, run, directed))
    if config.paths.enabled and config.interactions.time:
        actions.append(partial(_save_repeats, run))
    return {key: count for counts in run_concurrently(run.spark, *actions) for key, count in counts.items()}


def _save_by_shared_nodes(run: Run, relations: Sequence[Relation], paths: Sequence[Relation]) -> dict[str, int]:
    if not relations:
        return {}
    settings, folder = run.config.translate, run.files.of("translate")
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

        def save(name: str, views: Mapping[Relation, tuple[int, ...]], settings: Translate) -> Counter[tuple[int, int]]:
            sizes, work = {r.number: run.size(r.side) for r in views}, {r.number: workloads[r.number] for r in views}
            tilings = plan_tiles(work, sizes, settings.neighbors, settings.block_memory_mb * 2**20, cores_of(run.spark))
            tasks = {r.number: Task(sizes[r.number], views[r], tilings[r.number]) for r in views}
            with run.timed("translate", name):
                return save_closest_neighbors(edges, degrees, tasks, settings, folder / name)

        by_cosine = settings.model_copy(update={"similarity": "cosine", "neighbors": run.config.paths.neighbors})
        listed, _ = run_concurrently(
            run.spark,
            partial(save, "neighbors", {r: r.views for r in relations}, settings),
            partial(save, "paths", {r: r.path_views for r in relations if r in paths}, by_cosine),
        )
    for relation in relations:
        counts |= _count_alone(run, relation, listed[relation.number, FULL if relation.changes else EVERY_VIEW])
    return counts


def _save_by_vector(run: Run, relation: Relation, has_paths: bool) -> dict[str, int]:
    vectors = vectors_of(run.load("prepare", "vectors"), relation.side, relation.via)
    index = run.files.of("translate") / f"index-{relation.number}"
    return _count_alone(run, relation, save_vector_neighbors(vectors, relation.number, _folders(run, has_paths), index))


def _save_directed(run: Run, relations: Sequence[Relation]) -> dict[str, int]:
    files, histories = run.files.store(), run.load("prepare", "histories")

    def users_of_items(view: int) -> np.ndarray:
        return NodeStore(files, executor_scratch()).activity("item", view).events

    listed = save_directed_neighbors(histories, relations, run.size("item"), users_of_items, _folders(run, True))
    return {key: count for one in relations for key, count in _count_alone(run, one, listed[one.number]).items()}


def _save_repeats(run: Run) -> dict[str, int]:
    run.save("translate", "repeats", repeat_rows(run.load("prepare", "events")), "view")
    return {}


def _folders(run: Run, has_paths: bool) -> dict[StoragePath, int]:
    """Where a relation's lists go, and how many neighbours each place keeps. Only one that `has_paths` has two."""
    lengths = {"neighbors": run.config.translate.neighbors} | (
        {"paths": run.config.paths.neighbors} if has_paths else {}
    )
    return {run.files.of("translate") / name: length for name, length in lengths.items()}


def _count_alone(run: Run, relation: Relation, listed: int) -> dict[str, int]:
    return {f"{relation.name}/without_neighbors": run.size(relation.side) - listed}


def _report_work(relations: Sequence[Relation], workloads: Mapping[int, Workload]) -> dict[str, int]:
    counts: dict[str, int] = {}
    for relation in relations:
        work = workloads[relation.number]
        counts |= {f"{relation.name}/{name}": value for name, value in work.figures().items()}
        removed = f"the cap removed {work.hubs:,} hubs with {work.hub_edges:,} edges" if work.hubs else "no hubs"
        log.info("%s: %s edges, %s pairs to compare; %s", relation.name, f"{work.edges:,}", f"{work.pairs:,}", removed)
    return counts
