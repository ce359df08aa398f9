"""From a model to embeddings, recommendations and similar items."""

import logging
from functools import partial

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from intentgc.config import SIDES, Config, Side
from intentgc.config.lists import RECOMMEND
from intentgc.dataset.encoding import save_tokens
from intentgc.dataset.packing import TokenFiles
from intentgc.dataset.views import FULL, plan_relations
from intentgc.errors import InputError
from intentgc.inference.embedding import Embedder, embed, read_embeddings, remove_item_layers, unit_vectors
from intentgc.inference.list_tasks import make_lists, save_index
from intentgc.model.folder import BEFORE_SLICE, FINAL, ModelFolder
from intentgc.pipeline.list_keys import informed, keys_for
from intentgc.pipeline.list_rules import RULE_FILES, catalogue_warnings, save_rules, shown_items
from intentgc.retrieval.distributed import build_index, find_neighbors
from intentgc.runs.earlier_models import ignored_settings
from intentgc.runs.records import StageRecord
from intentgc.runs.run import Run
from intentgc.runs.stages import INFER
from intentgc.scoring.graph import FACTORS, WALKS
from intentgc.scoring.terms import OWN_ITEMS
from intentgc.spark.compat import cores_of
from intentgc.spark.concurrency import run_concurrently
from intentgc.storage import schema
from intentgc.storage.paths import StoragePath

log = logging.getLogger(__name__)


def infer(run: Run, previous: dict[str, StageRecord] | None = None) -> None:
    """If only `lists` has changed since the `previous` published run, its results are taken over."""
    with run.stage("infer") as record:
        settle_model_and_rules(run, record)
        if previous and _differs_only_in_lists(run, previous):
            _take_over(run, record, previous["infer"])
            return
        with run.timed("infer", "embeddings"):
            save_embeddings(run)
            users, items = (read_embeddings(run.spark, run.files.vectors(), FULL, side) for side in SIDES)
            not_finite = users.union(items).where(~F.col("finite"))
            users = users.join(run.ids("user", "node", "key"), "node", "inner")
            items = items.join(run.ids("item", "node", "key"), "node", "inner")
            record.counts["not_finite"], *_ = run_concurrently(
                run.spark,
                not_finite.count,
                lambda: run.write(schema.USER_EMBEDDINGS, _as_embeddings(users, "user")),
                lambda: run.write(schema.ITEM_EMBEDDINGS, _for_each_variant(run, _as_embeddings(items, "item"))),
            )
        run_concurrently(
            run.spark, lambda: _write_recommendations(run, record), lambda: _write_similar(run, record, users, items)
        )


def settle_model_and_rules(run: Run, record: StageRecord) -> None:
    """Record which model makes the lists, and save what the rules of `recommend` need."""
    record.model = run.records.reference_to(_model_to_apply(run, run.earlier_model))
    record.counts["paths"] = int(_uses_paths(run))
    for warning in catalogue_warnings(run):
        log.warning("%s", warning)
    record.counts["eligible"] = save_rules(run, "infer", run.config.recommend_list())[RECOMMEND]


def save_embeddings(run: Run) -> None:
    embedder = _embedder(run)
    embed(run.spark, embedder, cores_of(run.spark))
    remove_item_layers(embedder)


def _differs_only_in_lists(run: Run, previous: dict[str, StageRecord]) -> bool:
    now, then = run.stages["infer"], previous["infer"]
    changed = {key for key, value in now.config.items() if then.config.get(key) != value} - {"output", "files"}
    if (
        not run.may_reuse
        or changed != {"lists"}
        or then.erased
        or (now.version, now.model) != (then.version, then.model)
    ):
        return False
    earlier = {name: record.origin for name, record in run.stages.items() if name != "infer"}
    if earlier != {stage.name: previous[stage.name].origin for stage in INFER.upstream if stage.name in previous}:
        return False
    for name in RULE_FILES:  # the catalogue's other columns, or a file of ids, may have changed
        ours, theirs = run.load_if_saved("infer", name), run.records.files_of(then) / name
        if ours is not None:
            rows = run.spark.read.parquet(theirs.as_spark_pattern)
            if not ours.exceptAll(rows).union(rows.exceptAll(ours)).isEmpty():
                return False
    return run.has_all_files(then)


def _take_over(run: Run, record: StageRecord, earlier: StageRecord) -> None:
    """The rows are written again, so that all tables of a published run carry one id."""
    run.take_over(record, earlier)
    tables = [table for table in INFER.tables if run.tables.exists(table)]
    copies = (
        partial(run.write, table, run.tables.read_run(table, run.date, earlier.run_id, pinned=True)) for table in tables
    )
    run_concurrently(run.spark, *copies)


def _write_recommendations(run: Run, record: StageRecord) -> None:
    with run.timed("infer", "recommendations"):
        files = run.files.lists("infer")
        users, size = keys_for(run, "infer", files, [RECOMMEND]), record.counts["eligible"]
        # Its index is stored even if it is exact, since an exported model offers it to other programs.
        record.figures["recall"] = save_index(informed(users), files, RECOMMEND, size, run.config.recommend, run.now)
        rows = make_lists(users, files, [RECOMMEND], run.now).withColumnRenamed("key", "user_id")
        source = F.when(F.col("informed"), "model").otherwise("trending")
        rows = rows.withColumns(
            {"source": source, "reason": F.when(F.col("reason_item_id").isNotNull(), F.col("reason"))}
        )
        run.write(schema.RECOMMENDATIONS, _with_reason_types(run, rows))


def _with_reason_types(run: Run, rows: DataFrame) -> DataFrame:
    """Add the type of the user's heaviest event with the reason's item, and of several the latest."""
    events = run.load("prepare", "events")
    if not run.config.interactions.type or "type" not in events.columns:  # format 1 stored none
        return rows.withColumn("reason_type", F.lit(None))
    own_id = F.col("variant_id" if run.has_variants else "item_id").alias("reason_item_id")
    heaviest = F.max(F.struct("weight", "seconds", "type"))["type"].alias("reason_type")
    return rows.join(events.groupBy("user_id", own_id).agg(heaviest), ["user_id", "reason_item_id"], "left")


def _write_similar(run: Run, record: StageRecord, users: DataFrame, items: DataFrame) -> None:
    settings = run.config.recommend
    with run.timed("infer", "similar"):
        if settings.similar_items:
            shown, size = shown_items(run, "found", "similar_item_id"), record.counts["eligible"]
            similar = _similar(run, record, "item", items, shown, size, settings.similar_items)
            run.write(schema.SIMILAR_ITEMS, _for_each_variant(run, similar))
        if settings.similar_users:
            names, size = run.ids("user", "found", "similar_user_id"), run.size("user")
            similar = _similar(run, record, "user", users.where("informed"), names, size, settings.similar_users)
            run.write(schema.SIMILAR_USERS, similar)
    for side in SIDES:  # a single query is answered as fast from the embeddings
        (run.files.of("infer") / f"similar_{side}s").remove()


def _as_embeddings(rows: DataFrame, side: Side) -> DataFrame:
    return rows.withColumnsRenamed({"key": f"{side}_id", "vector": "embedding"})


def _for_each_variant(run: Run, rows: DataFrame) -> DataFrame:
    """Repeat each product's rows under the `item_id` of each of its variants."""
    if not run.has_variants:
        return rows
    products = rows.join(run.ids("item", "product", "item_id"), "item_id", "inner").drop("item_id")
    return products.join(run.item_nodes("product", "item_id"), "product", "inner")


def _model_to_apply(run: Run, earlier: StoragePath | None) -> StoragePath:
    if earlier is None:
        run.files.model().require_readable(FINAL, BEFORE_SLICE)
        return run.files.model().path
    ModelFolder(earlier).require_readable(FINAL)
    _require_same_graph(run.config, ModelFolder(earlier).config(), earlier)
    if ignored := ignored_settings(run.config, ModelFolder(earlier).config()):
        log.warning(
            "The model was trained with other values of %s. Yours have no effect without training.", ", ".join(ignored)
        )
    if run.records.is_of_a_run(earlier):
        return earlier
    # The user's folder may later hold other weights, and this run's vectors would then not fit its model.
    ModelFolder(earlier).copy_to(run.files.of("infer") / "model")
    return run.files.of("infer") / "model"


def _embedder(run: Run) -> Embedder:
    model = run.files.model()
    if "train" not in run.stages:
        # The model knows tokens by its own vocabulary, not by the one fitted today.
        nodes, events = (run.load("prepare", name) for name in ("nodes", "events"))
        ranges, vectors = {side: run.files.task_ranges(side) for side in SIDES}, run.load_if_saved("prepare", "vectors")
        files = TokenFiles(ranges, run.files.of("prepare") / "activity", run.files.of("infer") / "tokens")
        save_tokens(nodes, run.attributes(), events, vectors, model.vocabulary_file, model.config(), files)
    rounds = model.description()["format_version"] > 1  # a model of format 1 gives the embeddings that it always did
    return Embedder(model.path, FINAL, FULL, run.files.model_store(), run.files.vectors(), rounds)


def _require_same_graph(today: Config, trained: Config, folder: StoragePath) -> None:
    def parts(config: Config) -> set[str]:
        fields = {f"{side} {kind} {name}" for side in SIDES for name, kind in config.fields(side).items()}
        return fields | {relation.name for relation in plan_relations(config)}

    if missing := sorted(parts(trained) - parts(today)):
        raise InputError(f"The model {folder} needs what this config does not give: {', '.join(missing)}.")
    if bool(today.items and today.items.parent) != bool(trained.items and trained.items.parent):
        raise InputError(f"The model {folder} was trained with another items.parent, and so knows other items.")
    if any(getattr(today.translate, key) != getattr(trained.translate, key) for key in ("similarity", "neighbors")):
        raise InputError(f"The model {folder} was trained with another translate.similarity or translate.neighbors.")


def _uses_paths(run: Run) -> bool:
    """Say whether lists will use the second stage, and check that the graph has what its weights need."""
    weights = run.files.fitted_paths(run.config)
    if weights is None:
        return False
    log.info("%s", weights.verdict())
    if not weights.is_used:
        return False
    folder, stored = run.files.model(), {relation.name for relation in run.files.paths().relations}
    if missing := sorted(set(weights.relations) - stored):
        raise InputError(
            f"The model {folder.path} scores paths that this run's graph lacks: {', '.join(missing)}. "
            "Add them to `relations` and translate again, or set paths.enabled: false."
        )
    then, files = folder.config().paths, run.files.paths()
    differs = {
        "neighbors": then.neighbors != run.config.paths.neighbors,
        "walks": weights.reads(WALKS) and then.walks != files.walks,
        "rank": weights.reads(FACTORS) and then.rank != files.rank,
    }
    for key in filter(differs.get, differs):
        raise InputError(
            f"The model {folder.path} was trained with another paths.{key}. "
            f"Set that to {getattr(then, key)}, and translate again."
        )
    if run.config.scores_repeats and OWN_ITEMS not in weights.groups:
        log.warning("The model was trained without repeats, so its path scores do not favour a user's own items")
    return True


def _similar(
    run: Run, record: StageRecord, side: Side, embeddings: DataFrame, names: DataFrame, size: int, k: int
) -> DataFrame:
    """`names` maps each node that may be `found` to its id."""
    model, folder = run.files.vectors().config.model, run.files.of("infer") / f"similar_{side}s"
    queries = unit_vectors(embeddings, model.dense[-1], normalised=model.score == "cosine")
    candidates = queries.join(names, F.col("node") == F.col("found"), "left_semi")
    index = build_index(candidates, size, model.dense[-1], queries, k, run.config.recommend, folder)
    record.figures[f"similar_{side}s_recall"] = index.recall
    neighbors = find_neighbors(queries, index, k, fits_a_machine=side == "item")
    return neighbors.join(names, "found", "inner").withColumnRenamed("key", f"{side}_id")
