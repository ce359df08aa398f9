"""From the user's sources to numbered nodes, events and features."""

import logging
from functools import reduce

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from intentgc.caching import cached
from intentgc.features.behaviour import activity
from intentgc.features.encoding import category_rows, history_rows, token_rows
from intentgc.features.fitting import fit_vocabulary
from intentgc.graph.events import number_attributes, number_events, seconds_of
from intentgc.graph.ids import number_nodes
from intentgc.sources import Inputs, read_inputs
from intentgc.storage.run import Run
from intentgc.storage.schema import INTERACTIONS, REJECTS
from intentgc.together import together

log = logging.getLogger(__name__)


def prepare(run: Run) -> None:
    with run.stage("prepare") as record:
        with run.timed("prepare", "read"):
            inputs = read_inputs(run.spark, run.config, run.requested_date, run.frames)
        try:
            record.run_date, record.counts = inputs.date, dict(inputs.counts)
            digest, span = _summary(inputs)
            if not run.reuse(record, digest):
                log.info("Numbering users, items and events")
                with run.timed("prepare", "graph"):
                    record.counts |= _save_graph(run, inputs, span)
                log.info("Building features")
                with run.timed("prepare", "features"):
                    record.counts |= _save_features(run)
        finally:
            inputs.release()
        log.info(
            "%s: %s",
            inputs.date,
            ", ".join(f"{record.counts[n]:,} {n}" for n in ("events", "users", "items")),
        )
        with run.timed("prepare", "tables"):
            write_tables(run)


def write_tables(run: Run) -> None:
    run.write(INTERACTIONS, run.load("prepare", "events"))
    run.write(REJECTS, run.load("prepare", "rejects"))


def _summary(inputs: Inputs) -> tuple[list[str], tuple[float, float]]:
    """A digest of the rows that is the same in any order, and the first and last event time."""
    frames = {
        "events": inputs.events,
        "nodes": inputs.nodes,
        "attributes": inputs.attributes,
        "rejects": inputs.rejects,
    }
    hashed = (
        frame.select(
            F.lit(name).alias("frame"),
            F.xxhash64(*frame.columns).cast("decimal(38,0)").alias("hash"),
            (seconds_of(F.col("time")) if name == "events" else F.lit(None)).alias("seconds"),
        )
        for name, frame in frames.items()
    )
    totals = reduce(lambda left, right: left.union(right), hashed).groupBy("frame")
    rows = {row[0]: row[1:] for row in totals.agg(F.sum("hash"), F.min("seconds"), F.max("seconds")).collect()}
    return [f"{name} {rows[name][0]}" for name in sorted(rows)], rows["events"][1:]


def _save_graph(run: Run, inputs: Inputs, span: tuple[float, float]) -> dict[str, int]:
    run.save("prepare", "rejects", inputs.rejects)
    nodes = _save_nodes(run, inputs)
    events = run.save("prepare", "events", number_events(inputs.events, nodes, span, run.config.validation))
    timed = any(link.time for link in run.config.links.values())
    run.save("prepare", "attributes", number_attributes(inputs.attributes, nodes, events, timed))
    kinds = nodes.select(F.concat("side", F.lit("s")).alias("kind")).union(
        events.select(F.when(F.col("held_out"), "held_out_events").otherwise("training_events"))
    )
    counts = {"held_out_events": 0, "training_events": 0} | {
        row[0]: row[1] for row in kinds.groupBy("kind").count().collect()
    }
    return counts | {"events": counts["held_out_events"] + counts["training_events"]}


def _save_nodes(run: Run, inputs: Inputs) -> DataFrame:
    ends = F.array(*(F.struct(F.lit(s).alias("side"), F.col(f"{s}_id").alias("node_id")) for s in ("user", "item")))
    keys, linked = ["side", "node_id"], inputs.attributes.where(F.col("field").isin(list(run.config.links)))
    mentioned = [inputs.events.select(F.inline(ends)), linked.select(keys), inputs.nodes.select(keys)]
    with cached(reduce(DataFrame.union, mentioned).distinct()) as nodes:  # numbering reads them twice
        titled = number_nodes(nodes).join(inputs.nodes, keys, "left")
        return run.save("prepare", "nodes", titled.select(*keys, "title", "node"))


def _save_features(run: Run) -> dict[str, int]:
    nodes, events, attributes = (run.load("prepare", name) for name in ("nodes", "events", "attributes"))
    share, place = run.config.validation.latest_share, run.files.of("prepare") / "vocabulary.parquet"
    vocabulary, counts, *_ = together(
        run.spark,
        lambda: fit_vocabulary(attributes, events, run.config),
        lambda: run.save("prepare", "activity", activity(events, share), "side", "view"),
        lambda: run.save("prepare", "histories", history_rows(events)),
        lambda: run.save("prepare", "categories", category_rows(attributes, run.config.category)),
    )
    vocabulary.save(place)
    run.save("prepare", "tokens", token_rows(nodes, attributes, events, counts, place, run.config), "side", "view")
    return {"tokens": len(vocabulary)}
