"""From the config's sources to the pipeline's inputs."""

import datetime as dt
from functools import reduce
from zoneinfo import ZoneInfo

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from intentgc.config.sources import Kind, Side, Source, Sources
from intentgc.errors import InputError
from intentgc.sources.inputs import ATTRIBUTES, NODES, Frames, Inputs
from intentgc.sources.table import Table, open_table


def read_inputs(spark: SparkSession, config: Sources, date: dt.date | None, frames: Frames | None = None) -> Inputs:
    """Everything that a run dated `date` may learn from; by default the day after the last event."""
    zone = ZoneInfo(config.timezone)
    events = _events(spark, config, frames).cache()
    if date is None:
        last = events.where("reason is null and wanted").agg(F.max(F.unix_seconds("time"))).collect()[0][0]
        date = dt.datetime.fromtimestamp(last or 0, zone).date() + dt.timedelta(1)
    first = date - dt.timedelta(config.window) if config.window else None
    in_period = _between(first, date, zone)
    checked = {"interactions": events.withColumn("wanted", F.col("wanted") & in_period)}
    nodes, attributes = [spark.range(0).select(*_nulls(NODES))], [spark.range(0).select(*_nulls(ATTRIBUTES))]
    sides: list[Side] = ["user", "item"]
    for side, source in zip(sides, (config.users, config.items), strict=True):
        if source is None:
            continue
        key = f"{side}s"
        table = open_table(spark, source, key, frames)
        values = {name: table.column(name, f"{key}.attributes") for name in source.attributes}
        ids = {"node_id": _id(table, source.id, f"{key}.id")}
        checked[key] = _checked(table, source, key, ids, F.struct(*[v.alias(n) for n, v in values.items()]))
        rows = _accepted(checked[key])
        kinds = config.attributes(side)
        title = next((F.col("more")[n] for n, kind in kinds.items() if kind == "text"), F.lit(None))
        titles = rows.groupBy("node_id").agg(F.min(title.cast("string")).alias("title"))
        nodes.append(titles.select(F.lit(side), "node_id", "title"))
        attributes += [_long(rows, side, n, k, F.col("more")[n]).distinct() for n, k in kinds.items()]
    for name, link in config.links.items():
        key = f"links.{name}"
        table = open_table(spark, link, key, frames)
        needed = {"node_id": _id(table, link.user or link.item or "", f"{key}.{link.side}")}
        if link.time:
            needed["time"] = _time(table, link.time, f"{key}.time", config.timezone)
        checked[key] = _checked(table, link, key, needed, table.column(link.value, f"{key}.value"))
        if link.time:
            checked[key] = checked[key].withColumn("wanted", F.col("wanted") & in_period)
        attributes.append(_long(_accepted(checked[key]), link.side, name, link.kind, F.col("more")))
    outcome = F.when(F.col("reason").isNotNull(), "rejected").when(F.col("wanted"), "accepted")
    every = reduce(
        DataFrame.union,
        [
            rows.select(F.lit(key).alias("source"), "row", "reason", outcome.otherwise("filtered").alias("o"))
            for key, rows in checked.items()
        ],
    )
    counts = {f"{key}.{o}": 0 for key in checked for o in ("read", "accepted", "filtered", "rejected")}
    for key, name, count in every.groupBy("source", "o").count().collect():
        counts[f"{key}.{name}"] = count
        counts[f"{key}.read"] += count
    if not counts["interactions.accepted"]:
        raise InputError(f"interactions has no accepted event before {date}: {counts}.")
    return Inputs(
        date=date,
        start_of_date=_start(date, zone),
        events=_accepted(checked["interactions"]).select("user_id", "item_id", "time", _weight()),
        nodes=reduce(DataFrame.union, nodes),
        attributes=reduce(DataFrame.union, attributes),
        rejects=every.where("reason is not null").drop("o"),
        counts=counts,
        cached=(events,),
    )


def read_events_between(
    spark: SparkSession, config: Sources, first: dt.date, end: dt.date | None, frames: Frames | None = None
) -> DataFrame:
    """Accepted events from the start of `first` to before `end`, whatever the window."""
    events = _accepted(_events(spark, config, frames)).where(_between(first, end, ZoneInfo(config.timezone)))
    return events.select("user_id", "item_id", "time", _weight())


def read_items_where(
    spark: SparkSession, config: Sources, condition: str, key: str, frames: Frames | None = None
) -> DataFrame:
    """The ids of the catalogue items for which a SQL condition holds."""
    if config.items is None:
        raise InputError(f"{key} is a condition on the catalogue, so it needs an `items` source.")
    table = open_table(spark, config.items, "items", frames)
    wanted = table.condition(config.items.where, "items.where") & table.condition(condition, key)
    ids = table.rows.where(wanted).select(_id(table, config.items.id, "items.id").alias("item_id"))
    return ids.dropna().distinct()


def read_ids(spark: SparkSession, config: Sources, source: Source, columns: dict[str, str], key: str) -> DataFrame:
    """Id columns of any source; `columns` maps each output name to the source's column."""
    table = open_table(spark, source, key)
    rows = table.rows.where(table.condition(source.where, f"{key}.where"))
    return rows.select(*[_id(table, column, key).alias(name) for name, column in columns.items()]).dropna()


def _events(spark: SparkSession, config: Sources, frames: Frames | None) -> DataFrame:
    source = config.interactions
    table = open_table(spark, source, "interactions", frames)
    needed = {
        "user_id": _id(table, source.user, "interactions.user"),
        "item_id": _id(table, source.item, "interactions.item"),
        "time": _time(table, source.time, "interactions.time", config.timezone),
    }
    return _checked(table, source, "interactions", needed, F.lit(0))


def _checked(table: Table, source: Source, key: str, needed: dict[str, Column], more: Column) -> DataFrame:
    reason = F.coalesce(*[F.when(value.isNull(), f"no {name}") for name, value in needed.items()])
    return table.rows.select(
        *[value.alias(name) for name, value in needed.items()],
        more.alias("more"),
        table.condition(source.where, f"{key}.where").alias("wanted"),
        reason.alias("reason"),
        F.when(reason.isNotNull(), F.to_json(F.struct("*"))).alias("row"),
    )


def _accepted(rows: DataFrame) -> DataFrame:
    return rows.where("reason is null and wanted")


def _weight() -> Column:
    return F.lit(1.0).alias("weight")


def _nulls(schema: str) -> list[Column]:
    return [F.lit(None).cast(kind).alias(name) for name, kind in map(str.split, schema.split(","))]


def _id(table: Table, name: str, key: str) -> Column:
    return F.nullif(F.trim(table.column(name, key).cast("string")), F.lit(""))


def _time(table: Table, name: str, key: str, zone: str) -> Column:
    column = table.column(name, key)
    if table.rows.select(column).dtypes[0][1] == "timestamp":
        return column
    text = column.cast("string")
    return F.coalesce(
        F.timestamp_seconds(text.try_cast("int")),
        F.concat(text, F.lit(f" {zone}")).try_cast("timestamp"),
        F.concat(text, F.lit(f" 00:00:00 {zone}")).try_cast("timestamp"),
        text.try_cast("timestamp"),
    )


def _start(date: dt.date, zone: ZoneInfo) -> dt.datetime:
    return dt.datetime.combine(date, dt.time(), zone).astimezone(dt.UTC)


def _between(first: dt.date | None, end: dt.date | None, zone: ZoneInfo) -> Column:
    after = F.col("time") >= _start(first, zone) if first else F.lit(True)
    return after & (F.col("time") < _start(end, zone)) if end else after


def _long(rows: DataFrame, side: Side, name: str, kind: Kind, value: Column) -> DataFrame:
    listed = rows.select(value).dtypes[0][1].startswith("array")
    parts = F.array_compact(value.cast("array<string>") if listed else F.array(value.cast("string")))
    parts = F.array_remove(parts, "")
    if kind == "text":
        words = F.regexp_extract_all(F.lower(F.array_join(parts, " ")), F.lit(r"[\p{L}\p{N}]+"), 0)
        values = F.array_distinct(words)
    elif kind == "hierarchy":
        values = F.transform(parts, lambda _, level: F.array_join(F.slice(parts, 1, level + 1), " > "))
    else:
        values = F.array_distinct(parts)
    time = F.col("time") if "time" in rows.columns else F.lit(None).cast("timestamp")
    long = rows.select("node_id", time.alias("time"), F.posexplode(values).alias("position", "value"))
    number = F.col("value").try_cast("double")
    if kind == "number":
        long = long.where(F.abs(number) < float("inf"))
    return long.select(
        F.lit(side).alias("side"),
        "node_id",
        F.lit(name).alias("field"),
        "position",
        (F.lit(None) if kind == "number" else F.col("value")).cast("string").alias("value"),
        (number if kind == "number" else F.lit(None)).cast("double").alias("number"),
        "time",
    )
