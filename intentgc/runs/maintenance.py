"""Look after an output: list its runs, withdraw some, and remove old ones."""

import datetime as dt
from dataclasses import dataclass

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from intentgc.config import Config
from intentgc.errors import InputError
from intentgc.runs import publishing
from intentgc.runs.publishing import Publication
from intentgc.runs.records import RecordKey, Records, started_at
from intentgc.runs.run import Run
from intentgc.storage.schema import RESULTS, RUNS
from intentgc.storage.tables import Tables

# An unpublished attempt younger than this may still be running, or be about to be resumed.
_STILL_OPEN = dt.timedelta(days=3)


@dataclass
class RunSummary:
    run_id: str
    date: dt.date | None
    state: str  # published, superseded, withdrawn, removed, failed, done (a stage on its own) or unfinished
    seconds: dict[str, float]  # by stage
    counts: dict[str, int]
    figures: dict[str, float]
    error: str | None


def list_runs(spark: SparkSession, config: Config) -> list[RunSummary]:
    """Newest first. A run that was killed, or is still going, is known by its files alone."""
    tables, records = Tables(spark, config.output), Records(config)
    rows = [row.asDict() for row in tables.read(RUNS).orderBy("finished_at").collect()] if tables.exists(RUNS) else []
    known = {row["run_id"] for row in rows}
    rows += [records.read(key).model_dump() for key in reversed(records.listed()) if key.run_id not in known]
    runs = {run_id: RunSummary(run_id, None, "unfinished", {}, {}, {}, None) for run_id in records.run_ids()}
    for row in rows:
        summary = runs.setdefault(row["run_id"], RunSummary(row["run_id"], None, "unfinished", {}, {}, {}, None))
        summary.date = row["run_date"]
        summary.seconds |= {stage: seconds for stage, seconds in row["timings"].items() if "." not in stage}
        summary.counts |= row["counts"]
        summary.figures |= row["figures"]
        if row["stage"] == "publish" or (row["status"] == "failed" and summary.state == "unfinished"):
            summary.state, summary.error = row["status"], row["error"]
    current = {publication.run_id for publication in publishing.update_mirror(tables, records)}
    for summary in runs.values():
        if summary.state == "published" and summary.run_id not in current:
            summary.state = "superseded"
        elif summary.state == "unfinished" and summary.run_id in known:
            summary.state = "done"
    return sorted(runs.values(), key=lambda summary: summary.run_id, reverse=True)


def roll_back(spark: SparkSession, config: Config, date: dt.date) -> list[Publication]:
    """Make the run of `date` the latest, by withdrawing every later one. Their rows stay until `clean`."""
    tables = Tables(spark, config.output)
    publishing.published(tables, date)
    later = [one for one in publishing.update_mirror(tables, Records(config)) if one.date > date]
    _end(spark, config, later, "withdrawn")
    return later


def clean(spark: SparkSession, config: Config, keep: int) -> list[str]:
    """Keep the published runs of the last `keep` dates, and whatever may still be running. Returns what went."""
    if keep < 1:
        raise InputError("--keep must be at least 1, since the published run always stays.")
    tables, records = Tables(spark, config.output), Records(config)
    records.claim()
    _remove_experiments(config)
    # Listed before the publications are, so that a run which starts or publishes meanwhile is left alone.
    run_ids, keys = set(records.run_ids()), records.listed()
    current = publishing.update_mirror(tables, records)
    if not current:
        return []
    gone = run_ids - {publication.run_id for publication in current[:keep]} - _open_attempts(run_ids, keys, current)

    _end(spark, config, current[keep:], "removed")  # first, so that no reader is sent to rows that are going
    for table in RESULTS:
        if gone:
            tables.delete(table, F.col("run_id").isin(sorted(gone)))
        tables.vacuum(table)
    _remove_files(records, set(records.run_ids()) - gone, sorted(gone))
    return sorted(gone)


def _open_attempts(run_ids: set[str], keys: list[RecordKey], current: list[Publication]) -> set[str]:
    """The recent attempts that no published run has superseded."""
    dates, winners = {key.run_id: key.date for key in keys}, dict(current)
    ended = {key.run_id for key in keys if key.stage == "publish"} | set(winners.values())
    since = dt.datetime.now(dt.UTC) - _STILL_OPEN
    return {
        run_id
        for run_id in run_ids - ended
        if (started_at(run_id) or since) > since and run_id > winners.get(dates.get(run_id, dt.date.min), "")
    }


def _remove_files(records: Records, kept: set[str], gone: list[str]) -> None:
    """A kept run may stand on the files of another: a reused stage, or an earlier model."""
    stages = [record for run_id in kept for record in records.stages_of(run_id).values()]
    needed = {str(records.files_of(record)) for record in stages}
    needed |= {str(records.place_of(record.model)) for record in stages if record.model}
    for run_id in gone:
        folder = records.folder(run_id)
        parts = {name: any(f"{place}/".startswith(f"{folder / name}/") for place in needed) for name in folder.names()}
        for unused in [folder / name for name, used in parts.items() if not used] if any(parts.values()) else [folder]:
            unused.remove()
    for key in records.listed():
        if key.run_id in gone:
            records.remove(key)
    for checkpoint in records.checkpoints():
        if checkpoint.modified() < dt.datetime.now(dt.UTC) - _STILL_OPEN:
            checkpoint.remove()


def _remove_experiments(config: Config) -> None:
    """They stand on each other's files, so they go together, once none is recent."""
    records = Records(config.model_copy(update={"files": str(Records(config).experiments())}))
    since = dt.datetime.now(dt.UTC) - _STILL_OPEN
    if all((started_at(run_id) or since) <= since for run_id in records.run_ids()):
        records.root.remove()


def _end(spark: SparkSession, config: Config, publications: list[Publication], status: str) -> None:
    """All in one commit, so that a kill cannot leave a date in between as the latest."""
    rows = [Run(spark, config, date, run_id=run_id).new_record("publish", status) for date, run_id in publications]
    for row in rows:
        row.finished_at = dt.datetime.now(dt.UTC)
    if rows:
        publishing.commit(Tables(spark, config.output), Records(config), rows)
