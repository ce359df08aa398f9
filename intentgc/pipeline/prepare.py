"""The prepare stage: read the sources, and write numbered nodes, events and features."""

import logging

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from intentgc.config import SIDES
from intentgc.dataset.attributes import late_items, mark_timed_links, number_attributes, number_carried_attributes
from intentgc.dataset.behaviour import save_behaviour
from intentgc.dataset.encoding import category_rows, rows_before_window, save_tokens
from intentgc.dataset.events import EventFiles, in_full_view, save_events, seconds_of
from intentgc.dataset.ids import id_map, number_nodes
from intentgc.dataset.packing import TokenFiles
from intentgc.dataset.shards import count_shards
from intentgc.dataset.vocabulary_fitting import fit_vocabulary
from intentgc.runs.records import StageRecord
from intentgc.runs.run import Run
from intentgc.sources import Inputs, read_inputs
from intentgc.sources.freshness import as_counts
from intentgc.spark.concurrency import run_concurrently
from intentgc.spark.frames import cached, union_all
from intentgc.storage.schema import INTERACTIONS, REJECTS

log = logging.getLogger(__name__)

_WARNINGS = "warnings.json"


def prepare(run: Run) -> None:
    with run.stage("prepare") as record:
        with run.timed("prepare", "read"):
            inputs = read_inputs(run.spark, run.config, run.requested_date, run.frames)
        try:
            record.run_date, record.counts = inputs.date, inputs.counts | as_counts(inputs.newest)
            digest, span = _summarize(inputs)
            if not run.reuse(record, digest):
                log.info("Numbering users, items and events")
                with run.timed("prepare", "graph"):
                    _save_graph(run, record, inputs, span)
                log.info("Building features")
                with run.timed("prepare", "features"):
                    record.counts |= _save_features(run, inputs)
        finally:
            inputs.release()
        for warning in input_warnings(run):
            log.warning("%s", warning)
        log.info("%s: %s", inputs.date, ", ".join(f"{record.counts[n]:,} {n}" for n in ("events", "users", "items")))
        with run.timed("prepare", "tables"):
            write_tables(run)


def write_tables(run: Run) -> None:
    events = run.load("prepare", "events")
    events = events if run.config.interactions.time else events.withColumn("time", F.lit(None))
    run_concurrently(
        run.spark, lambda: run.write(INTERACTIONS, events), lambda: run.write(REJECTS, run.load("prepare", "rejects"))
    )


def input_warnings(run: Run) -> list[str]:
    file = run.files.of("prepare") / _WARNINGS
    return file.read_json() if file.exists() else []  # earlier releases kept none


def _summarize(inputs: Inputs) -> tuple[list[str], tuple[float, float]]:
    """Return a hash of the input that does not depend on row order, and the first and last event time."""
    frames = {"events": inputs.events, "rejects": inputs.rejects, "earlier": inputs.before_window, **inputs.described}
    hashed = (
        frame.select(
            F.lit(name).alias("frame"),
            # A hash passes over a null, so a value could move to the next column unnoticed.
            F.xxhash64(*frame.columns, *map(F.isnull, frame.columns)).cast("decimal(38,0)").alias("hash"),
            (seconds_of(F.col("time")) if name == "events" else F.lit(None)).alias("seconds"),
        )
        for name, frame in frames.items()
        if frame is not None
    )
    totals = union_all(hashed).groupBy("frame")
    rows = {row[0]: row[1:] for row in totals.agg(F.sum("hash"), F.min("seconds"), F.max("seconds")).collect()}
    return [f"{name} {rows[name][0]}" for name in sorted(rows)], rows["events"][1:]


def _save_graph(run: Run, record: StageRecord, inputs: Inputs, span: tuple[float, float]) -> None:
    nodes, _ = run_concurrently(
        run.spark, lambda: _save_nodes(run, inputs), lambda: run.save("prepare", "rejects", inputs.rejects)
    )
    counts = {f"{row[0]}s": row[1] for row in nodes.groupBy("side").count().collect()}
    record.counts |= counts | {"events": inputs.counts["interactions.accepted"]}
    users, items = id_map(nodes, "user", "user", "user_id"), run.ids("item", "item", "item_id")
    has_times = bool(run.config.interactions.time)
    held_out = save_events(inputs.events, users, items, span, run.config.validation, _event_files(run), has_times)
    events = run.load("prepare", "events")
    run.save("prepare", "attributes", _attributes(run, inputs, events))
    if inputs.vectors is not None:
        numbered = inputs.vectors.join(nodes, ["side", "node_id"], "inner")
        run.save("prepare", "vectors", numbered.select("side", "node", "field", "vector"))
    if inputs.before_window is not None:
        run.save("prepare", "before_window", rows_before_window(inputs.before_window, items))
    total = record.counts["events"]
    record.counts |= {"held_out_events": held_out, "training_events": total - held_out}
    record.counts["shards"] = count_shards(counts["users"], total, run.config.features.shard_users)


def _event_files(run: Run) -> EventFiles:
    return EventFiles(run.files.of("prepare") / "events", run.files.task_ranges("user"))


def _save_nodes(run: Run, inputs: Inputs) -> DataFrame:
    keys = ["side", "node_id"]
    mentioned = [inputs.nodes.select(keys), *(inputs.event_counts[side].select(F.lit(side), "id") for side in SIDES)]
    if run.config.links:
        mentioned.append(inputs.attributes.where(F.col("field").isin(list(run.config.links))).select(keys))
    with cached(union_all(mentioned).distinct()) as nodes:  # numbering reads them twice
        titled = number_nodes(nodes).join(inputs.nodes, keys, "left")
        return run.save("prepare", "nodes", titled.select(*keys, "title", "node"))


def _attributes(run: Run, inputs: Inputs, events: DataFrame) -> DataFrame:
    config, side, field = run.config, F.col("side"), F.col("field")
    users, items = (run.ids(one, "node", "node_id") for one in SIDES)
    # `inputs.attributes` merges the attributes on event rows over all events, but a view may use only its own events.
    varying = [f"{one} {name}" for one in SIDES for name in config.timed_fields(one)]
    parts = [number_attributes(inputs.attributes.where(~F.concat_ws(" ", side, field).isin(varying)), users, items)]
    if timed := [name for name, link in config.links.items() if link.time]:
        links = inputs.attributes.where(field.isin(timed) & F.col("time").isNotNull())
        parts.append(mark_timed_links(number_attributes(links, users, items), events, _event_files(run)))
    if inputs.carried is not None:
        parts.append(number_carried_attributes(inputs.carried, events))
    return union_all(parts)


def _save_features(run: Run, inputs: Inputs) -> dict[str, int]:
    nodes, events, attributes = (run.load("prepare", name) for name in ("nodes", "events", "attributes"))
    config, path = run.config, run.files.of("prepare") / "vocabulary.parquet"
    folder, ranges = run.files.of("prepare"), {side: run.files.task_ranges(side) for side in SIDES}
    vectors = run.load_if_saved("prepare", "vectors")
    vocabulary, *_ = run_concurrently(
        run.spark,
        lambda: fit_vocabulary(in_full_view(attributes), events, config, vectors),
        lambda: save_behaviour(events, _event_files(run), ranges["item"], config, folder),
        lambda: run.save("prepare", "categories", category_rows(in_full_view(attributes), config.category)),
        lambda: run.save("prepare", "late_items", late_items(nodes, events, attributes, inputs.catalogue)),
        lambda: (run.files.of("prepare") / _WARNINGS).write_json(inputs.find_warnings()),
    )
    vocabulary.save(path)
    files = TokenFiles(ranges, folder / "activity", folder / "tokens")
    save_tokens(nodes, attributes, events, vectors, path, config, files)
    return {"tokens": len(vocabulary)}
