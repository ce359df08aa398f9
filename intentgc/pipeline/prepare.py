"""The prepare stage: read the sources, and write numbered nodes, events and features."""

import logging
from collections.abc import Callable

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from intentgc.config import SIDES
from intentgc.dataset.ages import measure_ages
from intentgc.dataset.attributes import late_items, mark_timed_links, number_attributes, number_carried_attributes
from intentgc.dataset.behaviour import save_behaviour
from intentgc.dataset.encoding import category_rows, rows_before_window, save_tokens
from intentgc.dataset.events import EventFiles, event_seconds, in_full_view, save_events, seconds_of, with_order_columns
from intentgc.dataset.ids import id_map, number_nodes
from intentgc.dataset.packing import TokenFiles
from intentgc.dataset.shards import count_shards
from intentgc.dataset.vocabulary_fitting import fit_vocabulary
from intentgc.runs.records import StageRecord
from intentgc.runs.run import Run
from intentgc.sources import Inputs, read_inputs
from intentgc.sources.diagnosis import applicable
from intentgc.sources.freshness import as_counts
from intentgc.spark.concurrency import in_background, run_concurrently
from intentgc.spark.frames import cached, union_all
from intentgc.storage.schema import INTERACTIONS, REJECTS

log = logging.getLogger(__name__)

_WARNINGS = "warnings.json"


def prepare(run: Run, on_new_input: Callable[[], object] = lambda: None) -> None:
    """`on_new_input` is called as soon as it is known that no earlier attempt can be reused."""
    with run.stage("prepare") as record:
        with run.timed("prepare", "read"):
            inputs = read_inputs(run.spark, run.config, run.requested_date, run.frames, bool(run.config.lists))
        try:
            record.run_date, record.counts = inputs.date, inputs.counts | as_counts(inputs.newest)
            digest, span = _summarize(inputs)
            if not run.reuse(record, digest):
                on_new_input()
                run_concurrently(
                    run.spark, lambda: _save_store(run, record, inputs, span), lambda: _save_findings(run, inputs)
                )
        finally:
            inputs.release()
        for warning in input_warnings(run):
            log.warning("%s", warning)
        log.info("%s: %s", inputs.date, ", ".join(f"{record.counts[n]:,} {n}" for n in ("events", "users", "items")))


def write_tables(run: Run) -> None:
    events = with_order_columns(run.load("prepare", "events"))
    events = events.withColumn("item_id", F.col("variant_id")) if "variant_id" in events.columns else events
    events = events if run.config.interactions.time else events.withColumn("time", F.lit(None))
    run_concurrently(
        run.spark, lambda: run.write(INTERACTIONS, events), lambda: run.write(REJECTS, run.load("prepare", "rejects"))
    )


def input_warnings(run: Run) -> list[str]:
    file = run.files.of("prepare") / _WARNINGS
    warnings = file.read_json() if file.exists() else []  # earlier releases kept none
    return applicable(warnings, run.config.recommend, run.config.lists.values())


def _summarize(inputs: Inputs) -> tuple[list[str], tuple[float, float]]:
    """Return a hash of the input that does not depend on row order, and the first and last event time."""
    frames = {"events": inputs.events, "rejects": inputs.rejects, "earlier": inputs.before_window, **inputs.described}
    frames |= {"blocked": inputs.blocked, "variants": inputs.variants, "erased": inputs.erased}
    hashed = (
        frame.select(
            F.lit(name).alias("frame"),
            # A hash passes over a null, so a value could move to the next column unnoticed.
            F.xxhash64(*frame.columns, *map(F.isnull, frame.columns)).cast("decimal(38,0)").alias("hash"),
            (event_seconds(frame) if name == "events" else F.lit(None)).alias("seconds"),
        )
        for name, frame in frames.items()
        if frame is not None
    )
    totals = union_all(hashed).groupBy("frame")
    rows = {row[0]: row[1:] for row in totals.agg(F.sum("hash"), F.min("seconds"), F.max("seconds")).collect()}
    digest = [f"{name} {rows[name][0]}" for name in sorted(rows)]
    # Returns that match nothing change no frame, but a stored warning may count them.
    return [*digest, str(inputs.counts.get("interactions.unmatched_returns", 0))], rows["events"][1:]


def _save_findings(run: Run, inputs: Inputs) -> None:
    """Save what reading has found out about the sources. None of it needs the nodes' numbers."""
    run.save("prepare", "rejects", inputs.rejects)
    if inputs.digests is not None:
        run.save("prepare", "digests", inputs.digests)
    (run.files.of("prepare") / _WARNINGS).write_json(inputs.find_warnings())


def _save_store(run: Run, record: StageRecord, inputs: Inputs, span: tuple[float, float]) -> None:
    log.info("Numbering users, items and events")
    with run.timed("prepare", "graph"):
        _save_graph(run, record, inputs, span)
    log.info("Building features")
    with run.timed("prepare", "features"):
        record.counts |= _save_features(run, inputs)


def _save_graph(run: Run, record: StageRecord, inputs: Inputs, span: tuple[float, float]) -> None:
    (nodes, counts), ages = run_concurrently(
        run.spark,
        lambda: _save_nodes(run, inputs),
        lambda: measure_ages(inputs.events.select(event_seconds(inputs.events).alias("seconds")), span),
    )
    record.counts |= counts | {"events": inputs.counts["interactions.accepted"]}
    users, items = id_map(nodes, "user", "user", "user_id"), run.ids("item", "item", "item_id")
    has_times = bool(run.config.interactions.time)
    held_out = save_events(inputs.events, users, items, ages, run.config.validation, _event_files(run), has_times)
    events = run.load("prepare", "events")
    run.save("prepare", "attributes", _attributes(run, inputs, events))
    if inputs.vectors is not None:
        numbered = inputs.vectors.join(nodes, ["side", "node_id"], "inner")
        run.save("prepare", "vectors", numbered.select("side", "node", "field", "vector"))
    total = record.counts["events"]
    record.counts |= {"held_out_events": held_out, "training_events": total - held_out}
    record.counts["shards"] = count_shards(counts["users"], total, run.config.features.shard_users)


def _event_files(run: Run) -> EventFiles:
    return EventFiles(run.files.of("prepare") / "events", run.files.task_ranges("user"))


def _save_nodes(run: Run, inputs: Inputs) -> tuple[DataFrame, dict[str, int]]:
    """Number and save the nodes. Also count them, and how many of them the events and the catalogue have."""
    keys, named = ["side", "node_id"], F.lit("")
    mentioned = [inputs.nodes.select(*keys, named.alias("source"))]
    mentioned += [inputs.event_counts[side].select(F.lit(side), "id", F.lit("events")) for side in SIDES]
    if inputs.catalogue is not None:
        mentioned.append(inputs.catalogue.select(F.lit("item"), "item_id", F.lit("catalogue")))
    if run.config.links:
        mentioned.append(inputs.attributes.where(F.col("field").isin(list(run.config.links))).select(*keys, named))
    marks = [F.max(F.col("source") == name).alias(name) for name in ("events", "catalogue")]
    is_item, has_events = F.col("side") == "item", F.col("events")
    kinds = {
        "users": ~is_item,
        "items": is_item,
        "event_users": ~is_item & has_events,
        "event_items": is_item & has_events,
    }
    if inputs.catalogue is not None:
        kinds |= {"catalogued_items": F.col("catalogue"), "catalogued_event_items": F.col("catalogue") & has_events}
    with cached(union_all(mentioned).groupBy(*keys).agg(*marks)) as nodes:  # numbering reads them twice
        titled = number_nodes(nodes.select(keys)).join(inputs.nodes, keys, "left")
        saved = run.save("prepare", "nodes", titled.select(*keys, "title", "node"))
        return saved, nodes.agg(*(F.count_if(kind).alias(name) for name, kind in kinds.items())).collect()[0].asDict()


def _save_item_rules(run: Run, inputs: Inputs) -> None:
    """Save what later decides which items a list may hold. Its users need not be nodes."""
    items = run.ids("item", "item", "item_id")
    if inputs.before_window is not None:
        run.save("prepare", "before_window", rows_before_window(inputs.before_window, items))
    if inputs.blocked is not None:
        seconds = F.coalesce(seconds_of(F.col("time")), F.lit(0.0)).alias("seconds")  # the log may have no times
        run.save(
            "prepare", "blocked", inputs.blocked.join(items, "item_id", "inner").select("user_id", "item", seconds)
        )
    if inputs.catalogue is not None:
        catalogued = inputs.catalogue.distinct().join(items, "item_id", "inner")
        run.save("prepare", "catalogued", catalogued.select(F.col("item").alias("node")))
    if inputs.variants is not None:
        variants = inputs.variants.join(run.ids("item", "node", "product_id"), "product_id", "inner")
        run.save("prepare", "variants", variants.select("item_id", "node", "title", "events", "is_catalogued"))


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
    with in_background(
        run.spark,
        lambda: run.save("prepare", "categories", category_rows(in_full_view(attributes), config.category)),
        lambda: run.save("prepare", "late_items", late_items(nodes, events, attributes, inputs.catalogue)),
        lambda: _save_item_rules(run, inputs),
    ):
        vocabulary, _ = run_concurrently(
            run.spark,
            lambda: fit_vocabulary(in_full_view(attributes), events, config, vectors),
            lambda: save_behaviour(events, _event_files(run), ranges["item"], config, folder),
        )
        vocabulary.save(path)
        files = TokenFiles(ranges, folder / "activity", folder / "tokens")
        save_tokens(nodes, attributes, events, vectors, path, config, files)
    return {"tokens": len(vocabulary)}
