"""From the config's sources to the pipeline's inputs."""

import datetime as dt
import logging
from dataclasses import dataclass, replace
from functools import partial
from zoneinfo import ZoneInfo

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from intentgc.config import SIDES
from intentgc.config.sources import Source, Sources
from intentgc.errors import InputError
from intentgc.sources.attributes import event_attribute_entries, explode_attributes, merge_attributes, select_nodes
from intentgc.sources.checking import CheckedSource, check_source
from intentgc.sources.diagnosis import count_ids, find_warnings
from intentgc.sources.inputs import EVENTS, Frames, Inputs
from intentgc.sources.request import NamedColumn, Period, Request, events_request, link_request, nodes_request
from intentgc.sources.vectors import read_vectors
from intentgc.sources.where import Condition
from intentgc.spark.compat import try_cache, uncache
from intentgc.spark.concurrency import run_concurrently
from intentgc.spark.frames import literal_frame, union_all
from intentgc.utils.dates import today

log = logging.getLogger(__name__)

_EVENT_COLUMNS = ("user_id", "item_id", "time", "weight", "type")


@dataclass(frozen=True)
class CheckedSources:
    """All sources of a config, checked and cached. `require_usable` says whether a run may go on with them."""

    date: dt.date | None  # None if none was given and no event is accepted
    sources: dict[str, CheckedSource]

    def release(self) -> None:
        for source in self.sources.values():
            uncache(source.rows)

    def require_usable(self, config: Sources) -> None:
        events = self.sources["interactions"]
        if not events.statistics.counts["accepted"]:
            window = f" in the {config.window} days (window)" if config.window else ""
            period = f"{window} before {self.date}" if self.date and events.request.time else ""
            raise InputError(f"{events.location} has no accepted event{period}. {events.summary()}")
        for source in self.sources.values():
            source.require_few_rejects(config.limits.reject_share)


def read_inputs(spark: SparkSession, config: Sources, date: dt.date | None, frames: Frames | None = None) -> Inputs:
    """Read everything that a run dated `date` may learn from. The date defaults to the day after the last event."""
    checked = read_sources(spark, config, date, frames)
    try:
        checked.require_usable(config)
        for key, source in checked.sources.items():
            log.info("%s: %s", key, source.statistics.describe())
        earlier = _pairs_before_window(spark, checked, config, frames)
    except InputError:
        checked.release()
        raise
    inputs = build_inputs(spark, checked, config)
    if earlier is None:
        return inputs
    return replace(inputs, before_window=earlier, cached=(*inputs.cached, try_cache(earlier)))


def _pairs_before_window(
    spark: SparkSession, checked: CheckedSources, config: Sources, frames: Frames | None
) -> DataFrame | None:
    """Read the user-item pairs from before the window. They are not trained on, but their items count as seen."""
    first = _period(checked.date, config).first
    if first is None or not checked.sources["interactions"].statistics.counts["filtered"]:
        return None
    events = read_events_between(spark, config, None, first, frames)
    return events.groupBy("user_id", "item_id").agg(F.max("time").alias("time"))


def read_sources(
    spark: SparkSession, config: Sources, date: dt.date | None, frames: Frames | None = None
) -> CheckedSources:
    sources: dict[str, CheckedSource] = {}

    def read(request: Request) -> CheckedSource:
        sources[request.key] = check_source(spark, request, config, frames, cache=True)
        return sources[request.key]

    def read_events() -> tuple[dt.date | None, CheckedSource]:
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
        CheckedSources(date, sources).release()
        raise
    return CheckedSources(date, {"interactions": events} | {one.key: sources[one.key] for one in catalogues} | sources)


def build_inputs(spark: SparkSession, checked: CheckedSources, config: Sources) -> Inputs:
    assert checked.date is not None
    sources = checked.sources.values()
    links = [source for source in sources if source.request.needs_value]
    described = [source for source in sources if not source.request.needs_value]
    merged = merge_attributes(spark, described, config)
    events = checked.sources["interactions"].accepted()
    if not config.interactions.time:
        events = events.withColumn("time", _shuffled_time())
    counted = {side: try_cache(count_ids(events.select(f"{side}_id"))) for side in SIDES}
    inputs = Inputs(
        date=checked.date,
        events=events.select(*_EVENT_COLUMNS),
        event_counts=counted,
        nodes=select_nodes(merged, config),
        attributes=explode_attributes(merged, links),
        rejects=union_all([source.rejected() for source in sources]),
        counts={f"{s.request.key}.{name}": n for s in sources for name, n in s.statistics.counts.items()},
        newest={
            s.request.key: s.statistics.times[1] if s.statistics.times else None for s in sources if s.request.time
        },
        catalogue=checked.sources["items"].accepted().select("item_id") if "items" in checked.sources else None,
        carried=event_attribute_entries(events, checked.sources["interactions"].request.fields),
        described={s.request.key: s.accepted() for s in sources if s.request.fields or s.request.key != "interactions"},
        find_warnings=partial(find_warnings, checked.sources, counted),
        cached=(merged, *counted.values(), *[source.rows for source in sources]),
    )
    if (vectors := read_vectors(merged, config)) is None:
        return inputs
    return replace(
        inputs,
        vectors=vectors.rows,
        counts=inputs.counts | vectors.counts,
        find_warnings=lambda: [*inputs.find_warnings(), *vectors.warnings],
        cached=(*inputs.cached, vectors.cached),
    )


def _shuffled_time() -> Column:
    """A stand-in for times, which puts each user's items in an order that is random but always the same."""
    return F.timestamp_micros(F.pmod(F.xxhash64("user_id", "item_id", F.lit("order")), F.lit(10**9)))


def read_events_between(
    spark: SparkSession, config: Sources, first: dt.date | None, end: dt.date | None, frames: Frames | None = None
) -> DataFrame:
    """Read the accepted events from the start of `first` to before `end`, ignoring the config's window."""
    if not config.interactions.time:  # so none is known to lie in the period
        return literal_frame(spark, [], EVENTS)
    request = events_request(config, Period(first, end), with_attributes=False)
    events = check_source(spark, request, config, frames, cache=False)
    # Rows after a run's date must not stop it, so their rejects are only reported.
    log.info("interactions from %s to %s: %s", first or "the start", end or "the end", events.statistics.describe())
    return events.accepted().select(*_EVENT_COLUMNS)


def read_items_where(
    spark: SparkSession, config: Sources, condition: str, key: str, frames: Frames | None = None
) -> DataFrame:
    """Read the ids of the catalogue items that meet the SQL `condition`, which the config gives under `key`."""
    request = nodes_request(config, "item")
    if request is None:
        raise InputError(f"{key} is a condition on the catalogue, so it needs an `items` source.")
    request = replace(request, fields=(), extra_condition=Condition(condition, key))
    return _read_once(spark, request, config, frames).select("item_id").distinct()


def read_ids(spark: SparkSession, config: Sources, source: Source, columns: dict[str, str], key: str) -> DataFrame:
    """Read id columns of any source, keeping repeats. `columns` maps each output name to the source's column."""
    ids = {f"id{n}": NamedColumn(column, key) for n, column in enumerate(columns.values())}
    return _read_once(spark, Request(key, source, ids), config, None).select(*ids).toDF(*columns)


def _read_once(spark: SparkSession, request: Request, config: Sources, frames: Frames | None) -> DataFrame:
    checked = check_source(spark, request, config, frames, cache=False)
    checked.require_few_rejects(config.limits.reject_share)
    return checked.accepted()


def _period(date: dt.date | None, config: Sources) -> Period:
    if date is None or config.window is None or config.window >= date.toordinal() - 1:
        return Period(None, date)
    return Period(date - dt.timedelta(config.window), date)


def _day_after(events: CheckedSource, config: Sources) -> dt.date | None:
    if events.request.time is None:
        return today(config.timezone)
    times = events.statistics.times
    return times[1].astimezone(ZoneInfo(config.timezone)).date() + dt.timedelta(1) if times else None
