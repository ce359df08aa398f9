"""The translate stage: find each node's closest neighbours through shared words, brands, shops and events."""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import functions as F

from intentgc.config import SIDES, Config
from intentgc.dataset.behaviour import repeat_rows
from intentgc.dataset.events import in_full_view
from intentgc.dataset.vectors import vectors_of
from intentgc.dataset.views import (
    EVERY_VIEW,
    FULL,
    SHARED_USERS,
    VALIDATION,
    Relation,
    factor_rank,
    plan_paths,
    plan_relations,
    walks_kept,
)
from intentgc.dataset.vocabulary import Vocabulary
from intentgc.graph.edges import relation_edges
from intentgc.graph.following import save_directed_neighbors
from intentgc.graph.tiles import NEIGHBOR_LISTS, Destination, Output, Task
from intentgc.graph.translation import auxiliary_degrees, measure, save_closest_neighbors
from intentgc.graph.workload import Tiling, Workload, plan_tiles, require_affordable
from intentgc.node_store.scratch import executor_scratch
from intentgc.node_store.store import SHARD_NEIGHBORS, NodeStore
from intentgc.retrieval.vector_neighbors import save_vector_neighbors
from intentgc.runs.earlier_models import needed_relations
from intentgc.runs.records import DROPPED, GAIN, StageRecord
from intentgc.runs.run import Run
from intentgc.scoring.factors import item_factors
from intentgc.scoring.graph import FACTORS, WALKS
from intentgc.spark.compat import cores_of
from intentgc.spark.concurrency import run_concurrently
from intentgc.spark.frames import cached, union_all
from intentgc.storage.node_files import save_node_rows
from intentgc.storage.schema import NEIGHBORS
from intentgc.training.relation_selection import USERS_TO_JUDGE, relation_gains
from intentgc.utils.ragged import matrix_to_arrow

log = logging.getLogger(__name__)


_LEAST_GAIN = 0.03
_PATH_BITS = 8  # a path's strength need only be known within half a percent


def translate(run: Run) -> None:
    with run.stage("translate") as record:
        needed = needed_relations(run) & {relation.name for relation in _selectable(run.config)}
        repeats = run.config.recommend.seen_seconds if _to_judge(run, needed) else None  # it decides what is a label
        if not run.reuse(record, repeats, *sorted(needed)):
            _save_neighbors(run, record, needed)


def write_tables(run: Run) -> None:
    """Write the `neighbors` table: the neighbours of the full view, under the user's own ids."""
    relations = [*plan_relations(run.config), *(one for one in run.files.paths().relations if one.is_directed)]
    names = F.lit([relation.name for relation in relations] or [""])[F.col("relation")]
    lists = run.load("translate", "neighbors", NEIGHBOR_LISTS).where(F.col("view").isin(FULL, EVERY_VIEW))
    pairs = union_all(
        lists.where(F.col("relation").isin([relation.number for relation in relations if relation.side == side]))
        .join(run.ids(side, "node", "node_id"), "node", "inner")
        .select("relation", "node_id", F.posexplode(F.arrays_zip("neighbors", "weights")))
        .select("relation", "node_id", "pos", "col.weights", "col.neighbors")
        .join(run.ids(side, "neighbors", "neighbor_id"), "neighbors", "inner")
        for side in SIDES
    )
    run.write(NEIGHBORS, pairs.withColumns({"relation": names, "rank": F.col("pos") + 1, "weight": F.col("weights")}))


def _selectable(config: Config) -> list[Relation]:
    """The relations that validation may drop. They are judged beside the paths between items."""
    if config.relations is not None or not (config.translate.select_relations and config.paths.enabled):
        return []
    return [one for one in plan_relations(config) if one.side == "user" and not config.is_by_vector("user", one.via)]


def _to_judge(run: Run, needed: set[str]) -> list[Relation]:
    may_be_judged = run.stages["prepare"].counts["held_out_events"] >= USERS_TO_JUDGE <= run.size("user")
    return [one for one in _selectable(run.config) if may_be_judged and one.name not in needed]


def _save_neighbors(run: Run, record: StageRecord, needed: set[str]) -> None:
    """Write the towers' tables to `neighbors`, and the second stage's longer ones to `paths` and `walks`."""
    config, relations, paths = run.config, plan_relations(run.config), plan_paths(run.config)
    (run.files.of("translate") / "neighbors" / "_folder").write(b"")  # so that there is a folder even with no lists
    by_vector = [relation for relation in relations if config.is_by_vector(relation.side, relation.via)]
    judged = _to_judge(run, needed)
    certain, compared = [one for one in relations if one not in (*by_vector, *judged)], list[Workload]()
    actions = [partial(_save_by_shared_nodes, run, certain, compared)]
    actions += [partial(_save_by_vector, run, relation, relation in paths) for relation in by_vector]
    if directed := [relation for relation in paths if relation.is_directed]:
        actions.append(partial(_save_directed, run, directed))
    if config.paths.enabled and config.interactions.time:
        actions.append(partial(_save_repeats, run))
    if factor_rank(config):
        actions.append(partial(_save_factors, run))
    for counts in run_concurrently(run.spark, *actions):
        record.counts |= counts
    if judged:
        with run.timed("translate", "selection"):
            record.figures = _judge(run, judged)
        kept = [one for one in judged if one.name not in record.dropped_relations]
        record.counts |= _save_by_shared_nodes(run, kept, compared)


def _judge(run: Run, relations: Sequence[Relation]) -> dict[str, float]:
    """Return the stage's figures: each relation's gain, and a mark for each that is dropped."""
    files, config, vocabulary = run.files.paths(), run.config, run.files.of("prepare") / "vocabulary.parquet"

    def judge(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for _ in batches:
            gains = relation_gains(relations, files, Vocabulary.load(vocabulary), config, executor_scratch())
            yield from (pa.RecordBatch.from_pydict({"name": [name], "gain": [gain]}) for name, gain in gains.items())

    figures: dict[str, float] = {}
    for name, gain in run.spark.range(0, 1, 1, 1).mapInArrow(judge, "name string, gain double").collect():
        figures |= {GAIN + name: gain} | ({DROPPED + name: 1.0} if gain < _LEAST_GAIN else {})
        outcome = "dropped" if gain < _LEAST_GAIN else "kept"
        log.info("%s: %s, with a gain of %.1f%% on validation (translate.select_relations)", name, outcome, 100 * gain)
    return figures


def _save_by_shared_nodes(run: Run, relations: Sequence[Relation], compared: list[Workload]) -> dict[str, int]:
    """`compared` is the stage's work so far, which counts towards `translate.max_pairs`. This adds its own."""
    if not relations:
        return {}
    settings, shards = run.config.translate, run.files.shards.count
    events, attributes = run.load("prepare", "events"), run.attributes()
    with (
        relation_edges(events, attributes, relations, run.config) as edges,
        cached(auxiliary_degrees(in_full_view(edges))) as degrees,
    ):
        with run.timed("translate", "degrees"):
            workloads = {relation.number: Workload.empty() for relation in relations}
            workloads |= measure(degrees, settings.max_degree)
        counts = _report_work(relations, workloads)
        compared += workloads.values()
        require_affordable(compared, settings.max_pairs)

        def tasks(views: Mapping[Relation, tuple[int, ...]], keep: int) -> dict[int, Task]:
            sizes, work = {r.number: run.size(r.side) for r in views}, {r.number: workloads[r.number] for r in views}
            tilings = plan_tiles(work, sizes, keep, settings.block_memory_mb * 2**20, cores_of(run.spark))
            return {r.number: Task(sizes[r.number], views[r], tilings[r.number]) for r in views}

        # Users who are split into shards have neighbours among all users only in the full view.
        split = [r for r in relations if r.side == "user" and shards > 1]
        views = {r: r.views[-1:] if r in split else r.views for r in relations}
        path_views = {r: r.path_views for r in relations if r in plan_paths(run.config)}
        by_cosine, by_shard = settings.model_copy(update={"similarity": "cosine"}), Tiling(shards, within_blocks=True)
        of_shards = {r.number: Task(run.size("user"), r.views[:-1] or r.views, by_shard) for r in split}
        by_walk, walks = settings.model_copy(update={"similarity": "walk"}), walks_kept(run.config)
        walk_views = {r: r.path_views for r in path_views if r.name == SHARED_USERS and walks}
        outputs = [
            Output(tasks(views, settings.neighbors), settings, _destination(run, "neighbors")),
            Output(tasks(path_views, run.config.paths.neighbors), by_cosine, _destination(run, "paths")),
            Output(tasks(walk_views, walks), by_walk, _destination(run, WALKS)),
            Output(of_shards, settings, _destination(run, SHARD_NEIGHBORS)),
        ]
        with run.timed("translate", "neighbors"):
            listed, *_ = save_closest_neighbors(edges, degrees, outputs, run.files.of("translate") / "posting_lists")
    for relation in relations:
        counts |= _count_alone(run, relation, listed[relation.number, relation.views[-1]])
    return counts


def _save_by_vector(run: Run, relation: Relation, has_paths: bool) -> dict[str, int]:
    vectors = vectors_of(run.load("prepare", "vectors"), relation.side, relation.via)
    index, shards = run.files.of("translate") / f"index-{relation.number}", run.files.shards
    save = partial(save_vector_neighbors, scratch=index, memory_mb=run.config.translate.block_memory_mb)
    for users in shards if relation.side == "user" and shards.count > 1 else ():
        of_shard = vectors.where(F.col("node").between(users.start, users.stop - 1))
        save(of_shard, relation.number, [_destination(run, SHARD_NEIGHBORS)])
    destinations = [_destination(run, name) for name in ("neighbors", "paths")[: 1 + has_paths]]
    return _count_alone(run, relation, save(vectors, relation.number, destinations))


def _save_directed(run: Run, relations: Sequence[Relation]) -> dict[str, int]:
    files, histories, items = run.files.store(), run.load("prepare", "histories"), run.files.task_ranges("item")

    def users_of_items(view: int) -> np.ndarray:
        return NodeStore(files, executor_scratch()).activity("item", view).events

    destinations = [_destination(run, name) for name in ("neighbors", "paths")]
    listed = save_directed_neighbors(histories, relations, items, users_of_items, destinations)
    return {key: count for one in relations for key, count in _count_alone(run, one, listed[one.number]).items()}


def _save_repeats(run: Run) -> dict[str, int]:
    run.save("translate", "repeats", repeat_rows(run.load("prepare", "histories")), "view")
    return {}


def _save_factors(run: Run) -> dict[str, int]:
    """Each view is one task. It reads the first shard of users, which is a random sample."""
    files, folder, rank = run.files.store(), run.files.of("translate") / FACTORS, factor_rank(run.config)

    def save(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            store = NodeStore(files, executor_scratch()).shard(0)
            histories, users, items = store.histories, np.arange(store.sizes["user"]), store.sizes["item"]
            for view in batch["view"].to_pylist():
                had = histories.before(users, histories.items.lengths if view == FULL else histories.trained)
                vectors = matrix_to_arrow(item_factors(had, items, rank))
                rows = pa.table({"node": np.arange(items, dtype=np.int32), "vector": vectors})
                save_node_rows(rows, folder / f"view={view}")
            yield batch

    with run.timed("translate", FACTORS):
        views = run.spark.range(0, 2, 1, 2).select(F.when(F.col("id") == 0, VALIDATION).otherwise(FULL).alias("view"))
        views.mapInArrow(save, views.schema).collect()
    return {}


def _destination(run: Run, name: str) -> Destination:
    folder = run.files.of("translate") / name
    if name in ("paths", WALKS):
        return Destination(folder, run.config.paths.walks if name == WALKS else run.config.paths.neighbors, _PATH_BITS)
    return Destination(folder, run.config.translate.neighbors)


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
