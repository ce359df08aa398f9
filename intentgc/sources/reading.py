"""From the config's sources to the pipeline's inputs."""

import datetime as dt
import logging
from dataclasses import dataclass, replace
from functools import partial, reduce
from zoneinfo import ZoneInfo

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from intentgc.config import SIDES
from intentgc.config.sources import Source, Sources
from intentgc.errors import InputError
from intentgc.sources.attributes import carried_entries, long_attributes, merged_attributes, nodes_of
from intentgc.sources.checking import Checked, check_source
from intentgc.sources.inputs import Frames, Inputs
from intentgc.sources.request import Named, Period, Request, events_request, link_request, nodes_request
from intentgc.sources.where import Condition
from intentgc.spark.concurrency import run_concurrently

log = logging.getLogger(__name__)

_EVENT_COLUMNS = ("user_id", "item_id", "time", "weight", "type")


@dataclass(frozen=True)
class Reading:
    """Every source, checked and cached, before any verdict on the whole."""

    date: dt.date | None  # None if none was given and no event is accepted
    sources: dict[str, Checked]

    def release(self) -> None:
        for source in self.sources.values():
            source.judged.unpersist()

    def require_usable(self, config: Sources) -> None:
        events = self.sources["interactions"]
        if events.tally.times is None:
            window = f" in the {config.window} days (window)" if config.window else ""
            period = f"{window} before {self.date}" if self.date else ""
            raise InputError(f"{events.place} has no accepted event{period}. {events.summary()}")
        for source in self.sources.values():
            source.require_few_rejects(config.limits.reject_share)


def read_inputs(spark: SparkSession, config: Sources, date: dt.date | None, frames: Frames | None = None) -> Inputs:
    """Everything that a run dated `date` may learn from; by default the day after the last event."""
    reading = read_sources(spark, config, date, frames)
    try:
        reading.require_usable(config)
        for key, source in reading.sources.items():
            log.info("%s: %s", key, source.tally.describe())
        earlier = _pairs_before_window(spark, reading, config, frames)
    except InputError:
        reading.release()
        raise
    inputs = inputs_of(spark, reading, config)
    return (
        inputs if earlier is None else replace(inputs, before_window=earlier, cached=(*inputs.cached, earlier.cache()))
    )


def _pairs_before_window(
    spark: SparkSession, reading: Reading, config: Sources, frames: Frames | None
) -> DataFrame | None:
    """Nothing is learned from these, but their items still count as seen."""
    first = _period(reading.date, config).first
    if first is None or not reading.sources["interactions"].tally.counts["filtered"]:
        return None
    events = read_events_between(spark, config, None, first, frames)
    return events.groupBy("user_id", "item_id").agg(F.max("time").alias("time"))


def read_sources(spark: SparkSession, config: Sources, date: dt.date | None, frames: Frames | None = None) -> Reading:
    sources: dict[str, Checked] = {}

    def read(request: Request) -> Checked:
        sources[request.key] = check_source(spark, request, config, frames, cache=True)
        return sources[request.key]

    def read_events() -> tuple[dt.date | None, Checked]:
        day = date
        if day is None and config.window:
            bare = events_request(config, Period(), with_attributes=False)
            day = _day_after(check_source(spark, bare, config, frames, cache=False), config)
        return day, read(events_request(config, _period(day, config)))

    catalogues = list(filter(None, [nodes_request(config, side) for side in SIDES]))
    try:
        # Catalogues are small and come first, so their mistakes need not wait for the events.
        *_, (date, events) = run_concurrently(spark, *(partial(read, request) for request in catalogues), read_events)
        date = date or _day_after(events, config)
        for name in config.links:
            read(link_request(config, name, _period(date, config)))
    except BaseException:
        Reading(date, sources).release()
        raise
    return Reading(date, {"interactions": events} | {one.key: sources[one.key] for one in catalogues} | sources)


def inputs_of(spark: SparkSession, reading: Reading, config: Sources) -> Inputs:
    assert reading.date is not None
    sources = reading.sources.values()
    links = [source for source in sources if source.request.needs_value]
    described = [source for source in sources if not source.request.needs_value]
    merged = merged_attributes(spark, described, config).cache()
    return Inputs(
        date=reading.date,
        events=reading.sources["interactions"].accepted().select(*_EVENT_COLUMNS),
        nodes=nodes_of(merged, config),
        attributes=long_attributes(merged, links),
        rejects=reduce(DataFrame.union, [source.rejected() for source in sources]),
        counts={f"{s.request.key}.{name}": n for s in sources for name, n in s.tally.counts.items()},
        newest={s.request.key: s.tally.times[1] if s.tally.times else None for s in sources if s.request.time},
        catalogue=reading.sources["items"].accepted().select("item_id") if "items" in reading.sources else None,
        carried=carried_entries(reading.sources["interactions"]),
        cached=(merged, *[source.judged for source in sources]),
    )


def read_events_between(
    spark: SparkSession, config: Sources, first: dt.date | None, end: dt.date | None, frames: Frames | None = None
) -> DataFrame:
    """Accepted events from the start of `first` to before `end`, whatever the window."""
    request = events_request(config, Period(first, end), with_attributes=False)
    events = check_source(spark, request, config, frames, cache=False)
    # Rows after a run's date must not stop it, so their rejects are only reported.
    log.info("interactions from %s to %s: %s", first or "the start", end or "the end", events.tally.describe())
    return events.accepted().select(*_EVENT_COLUMNS)


def read_items_where(
    spark: SparkSession, config: Sources, condition: str, key: str, frames: Frames | None = None
) -> DataFrame:
    """The ids of the catalogue items for which the SQL `condition`, given under `key`, holds."""
    request = nodes_request(config, "item")
    if request is None:
        raise InputError(f"{key} is a condition on the catalogue, so it needs an `items` source.")
    request = replace(request, fields=(), also=Condition(condition, key))
    return _read_once(spark, request, config, frames).select("item_id").distinct()


def read_ids(spark: SparkSession, config: Sources, source: Source, columns: dict[str, str], key: str) -> DataFrame:
    """Id columns of any source, repeats kept; `columns` maps each output name to the source's column."""
    ids = {f"id{n}": Named(column, key) for n, column in enumerate(columns.values())}
    return _read_once(spark, Request(key, source, ids), config, None).select(*ids).toDF(*columns)


def _read_once(spark: SparkSession, request: Request, config: Sources, frames: Frames | None) -> DataFrame:
    checked = check_source(spark, request, config, frames, cache=False)
    checked.require_few_rejects(config.limits.reject_share)
    return checked.accepted()


def _period(date: dt.date | None, config: Sources) -> Period:
    if date is None or config.window is None or config.window >= date.toordinal() - 1:
        return Period(None, date)
    return Period(date - dt.timedelta(config.window), date)


def _day_after(events: Checked, config: Sources) -> dt.date | None:
    times = events.tally.times
    return times[1].astimezone(ZoneInfo(config.timezone)).date() + dt.timedelta(1) if times else None
