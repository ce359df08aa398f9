"""The library's functions.

`config` is a YAML file, a dict, or what `load_config` returned. A session that is passed in, or that
is already active, is used as it is: never stopped, never reconfigured. `frames` replaces sources
by DataFrames, under the keys "interactions", "items", "users" and "links.<name>". With `reuse=False`, a stage
is computed again even if an earlier attempt had the same code, settings and input.
"""

import datetime as dt
from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from graphframes import GraphFrame
from pyspark.sql import DataFrame, SparkSession

from intentgc.config import Config, ConfigLike, load_config
from intentgc.dataset.events import in_full_view
from intentgc.errors import InputError, IntentGCError
from intentgc.graph import frames as graphs
from intentgc.pipeline import refresh as refreshing
from intentgc.pipeline import runner
from intentgc.pipeline.refresh import Refresh
from intentgc.pipeline.runner import Result
from intentgc.pipeline.scoring import score_published
from intentgc.runs import maintenance, publishing, reading
from intentgc.runs.erasure import erasing
from intentgc.runs.erasure.erasing import Erasure
from intentgc.runs.maintenance import RunSummary
from intentgc.runs.mirror import published_files
from intentgc.runs.run import Run
from intentgc.runs.run_files import RunFiles
from intentgc.runs.stages import DAILY, INFER, PREPARE, TRAIN, TRANSLATE, Stage
from intentgc.sources import Frames
from intentgc.sources.sizes import has_small_sources
from intentgc.spark.compat import is_connect
from intentgc.spark.session import given_session, has_graphframes, session_for, start_session
from intentgc.storage import schema
from intentgc.storage.paths import StoragePath
from intentgc.utils.dates import DateLike, parse_date

if TYPE_CHECKING:
    import pandas as pd

    from intentgc.experiments.outcomes.measuring import Outcomes


def run(
    config: ConfigLike,
    spark: SparkSession | None = None,
    date: DateLike = None,
    *,
    frames: Frames | None = None,
    force: bool = False,
    model: str | None = None,
    reuse: bool = True,
) -> Result:
    """Prepare, translate, train, infer and publish. `force` and `model` are as for `infer`."""
    return run_in_session(DAILY, config, spark, date, frames=frames, force=force, model=model, reuse=reuse)


def prepare(
    config: ConfigLike,
    spark: SparkSession | None = None,
    date: DateLike = None,
    *,
    frames: Frames | None = None,
    reuse: bool = True,
) -> Result:
    """Read and check the sources, and build ids and features."""
    return run_in_session([PREPARE], config, spark, date, frames=frames, reuse=reuse)


def translate(
    config: ConfigLike, spark: SparkSession | None = None, date: DateLike = None, *, reuse: bool = True
) -> Result:
    """Find each node's closest neighbours under every relation."""
    return run_in_session([TRANSLATE], config, spark, date, reuse=reuse)


def train(
    config: ConfigLike, spark: SparkSession | None = None, date: DateLike = None, *, reuse: bool = True
) -> Result:
    """Train the two towers."""
    return run_in_session([TRAIN], config, spark, date, reuse=reuse)


def infer(
    config: ConfigLike,
    spark: SparkSession | None = None,
    date: DateLike = None,
    *,
    frames: Frames | None = None,
    force: bool = False,
    model: str | None = None,
) -> Result:
    """Compute embeddings, lists and metrics, and publish the run.

    `force` overrides the quality gate. `model` applies an earlier model without training:
    "latest", a published date, or a model folder.
    """
    return run_in_session([INFER], config, spark, date, frames=frames, force=force, model=model)


def evaluate(
    config: ConfigLike, spark: SparkSession | None = None, date: DateLike = None, *, frames: Frames | None = None
) -> Result:
    """Score a published run against the events that have arrived since its date."""
    checked, day = load_config(config), parse_date(date)
    with _session(checked, spark) as session:
        return runner.evaluate_published(checked, session, day, frames)


def refresh(
    config: ConfigLike, spark: SparkSession | None = None, *, frames: Frames | None = None, force: bool = False
) -> Refresh:
    """Bring `current_lists` up to date with the sources, by the published model. `force` overrides the gate."""
    checked = load_config(config)
    with _session(checked, spark) as session:
        return refreshing.refresh(session, checked, frames, force)


def compare(
    config: ConfigLike | Sequence[ConfigLike],
    spark: SparkSession | None = None,
    date: DateLike | Sequence[DateLike] = None,
    *,
    frames: Frames | None = None,
    methods: Sequence[str] | None = None,
    test: str | Path | None = None,
    to: str | Path | None = None,
    reuse: bool = True,
) -> "pd.DataFrame":
    """Score the lists of several configs, on one or more dates, or else `methods` under one config.

    All are scored on the same later events. Returns the table that it writes to `to`.
    """
    from intentgc.experiments import comparison, config_comparison

    sources = config if isinstance(config, Sequence) and not isinstance(config, str) else [config]
    dates = date if isinstance(date, Sequence) and not isinstance(date, str) else [date]
    configs, days = [load_config(one) for one in sources], [day for one in dates if (day := parse_date(one))]
    plan = config_comparison.plan_comparison(sources, configs, days, methods, test)
    folder = StoragePath.given(to) if to else comparison.default_folder(configs[0])
    with session_for(configs[0].spark, spark) as session:
        if plan:
            return config_comparison.compare_configs(plan, session, folder, frames, reuse)
        return comparison.compare(configs[0], session, days[0] if days else None, methods, test, folder, frames, reuse)


def tune(
    config: ConfigLike,
    spark: SparkSession | None = None,
    date: DateLike = None,
    *,
    frames: Frames | None = None,
    trials: int = 20,
    minutes: float | None = None,
    reuse: bool = True,
) -> list[str]:
    """Search for the settings whose lists do best on the validation slice. Returns overrides for `load_config`."""
    from intentgc.experiments import tuning

    checked, day = load_config(config), parse_date(date)
    with _session(checked, spark) as session:
        return tuning.as_overrides(tuning.tune(checked, session, day, trials, minutes, frames=frames, reuse=reuse)[0])


def status(config: ConfigLike, spark: SparkSession | None = None) -> list[RunSummary]:
    """List the runs, newest first, with their states, timings and quality."""
    checked = load_config(config)
    with _session(checked, spark) as session:
        return maintenance.list_runs(session, checked)


def rollback(config: ConfigLike, spark: SparkSession | None = None, date: DateLike = None) -> list[dt.date]:
    """Make the run of `date` the latest, by withdrawing those of later dates. Returns the withdrawn dates."""
    checked, day = load_config(config), parse_date(date)
    if day is None:
        raise InputError("`date` must name the run to go back to.")
    with _session(checked, spark) as session:
        return [publication.date for publication in maintenance.roll_back(session, checked, day)]


def clean(config: ConfigLike, spark: SparkSession | None = None, date: DateLike = None, *, keep: int = 7) -> list[str]:
    """Remove all runs but those of the last `keep` published dates. Returns the removed ids.

    With `date`, that date and any recent backfill stay too.
    """
    checked, day = load_config(config), parse_date(date)
    with _session(checked, spark) as session:
        return maintenance.clean(session, checked, keep, day)


def erase(config: ConfigLike, spark: SparkSession | None = None, *, frames: Frames | None = None) -> Erasure:
    """Remove the users of the config's `erased` from everything that is stored. The result says what is left."""
    checked = load_config(config)
    with _session(checked, spark) as session:
        return erasing.erase(session, checked, frames)


def read(table: str, config: ConfigLike, spark: SparkSession | None = None, date: DateLike = None) -> DataFrame:
    """A table of the published run of a date, by default the latest."""
    checked = load_config(config)
    session = _lasting_session(spark, checked.spark)
    return reading.read_published(session, checked, schema.table_named(table), parse_date(date))


def score_pairs(
    pairs: DataFrame, config: ConfigLike, spark: SparkSession | None = None, date: DateLike = None
) -> DataFrame:
    """Add `score` to a frame with user_id and item_id. It is null where the published run lacks either id."""
    return score_published(pairs, spark or pairs.sparkSession, load_config(config), parse_date(date))


def heterogeneous_graph(config: ConfigLike, spark: SparkSession | None = None, date: DateLike = None) -> GraphFrame:
    """The published run's users, items and auxiliary nodes, before translation."""
    published = _open_published(config, spark, date)
    nodes, events = (published.load("prepare", name) for name in ("nodes", "events"))
    return graphs.heterogeneous_graph(nodes, events, in_full_view(published.attributes()))


def translated_graph(config: ConfigLike, spark: SparkSession | None = None, date: DateLike = None) -> GraphFrame:
    """The published run's users and items, with their events and their neighbours under every relation."""
    published = _open_published(config, spark, date)
    nodes, events = (published.load("prepare", name) for name in ("nodes", "events"))
    neighbors = published.tables.read_run(schema.NEIGHBORS, published.date, published.id, pinned=True)
    return graphs.translated_graph(nodes, events, neighbors)


def report_html(config: ConfigLike, date: DateLike = None) -> str:
    """The published run's report, for `displayHTML`."""
    return RunFiles(*published_files(load_config(config), parse_date(date))).report().read().decode()


def run_in_session(
    stages: Sequence[Stage], config: ConfigLike, spark: SparkSession | None, date: DateLike, **options: Any
) -> Result:
    """Run stages in the caller's session, or in one that lasts for this call. It is not public."""
    checked, day = load_config(config), parse_date(date)
    with _session(checked, spark) as session:
        return runner.run_stages(stages, checked, session, day, **options)


def _open_published(config: ConfigLike, spark: SparkSession | None, date: DateLike) -> Run:
    checked = load_config(config)
    published = publishing.open_published(_lasting_session(spark, checked.spark), checked, parse_date(date))
    published.files.require_whole()
    if not (is_connect(published.spark) or has_graphframes(published.spark)):
        raise IntentGCError("This session has no GraphFrames jar. Give it the jars that `intentgc jars` lists.")
    return published


def _session(config: Config, spark: SparkSession | None) -> AbstractContextManager[SparkSession]:
    return session_for(config.spark, spark, is_small=has_small_sources(config))


def _lasting_session(spark: SparkSession | None, settings: dict[str, Any]) -> SparkSession:
    """Find or start a session that stays up, because the frame that is returned to the caller needs it."""
    return given_session(spark) or start_session(settings)


def outcomes(
    config: ConfigLike,
    spark: SparkSession | None = None,
    first: DateLike = None,
    last: DateLike = None,
    *,
    frames: Frames | None = None,
    list: str | None = None,
) -> "Outcomes":
    """Compare what the users of each list's variants bought from the day `first` to the end of the day `last`.

    It writes the table `outcomes` and a page. `list` names the only list to measure. `frames` also takes "impressions".
    """
    from intentgc.experiments.outcomes import measuring

    checked = load_config(config)
    period = measuring.check_period(checked, parse_date(first), parse_date(last))
    with _session(checked, spark) as session:
        return measuring.measure_outcomes(session, checked, *period, frames, list)
