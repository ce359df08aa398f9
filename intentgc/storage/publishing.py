"""The `runs` table, whose `publish` rows decide which run readers see."""

import datetime as dt
import json
import logging
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from intentgc.config import Config
from intentgc.errors import InputError, IntentGCError
from intentgc.storage.files import Place
from intentgc.storage.models import ModelFolder
from intentgc.storage.records import Records, StageRecord
from intentgc.storage.run import Run
from intentgc.storage.run_files import RunFiles
from intentgc.storage.schema import RESULTS, RUNS, Table
from intentgc.storage.tables import Tables

log = logging.getLogger(__name__)


class Publication(NamedTuple):
    date: dt.date
    run_id: str


def publications(tables: Tables) -> list[Publication]:
    """The published run of each date, latest date first.

    Of the attempts at one date, the one that started last wins, whichever finished last.
    """
    if not tables.exists(RUNS):
        return []
    rows = tables.read(RUNS).where(F.col("stage") == "publish").select("run_date", "run_id", "status").collect()
    ended = {row.run_id for row in rows if row.status != "published"}
    winners = dict(sorted((row.run_date, row.run_id) for row in rows))
    return sorted((Publication(*winner) for winner in winners.items() if winner[1] not in ended), reverse=True)


def published(tables: Tables, date: dt.date | None) -> Publication:
    """The published run of a date, or of the latest date."""
    found = publications(tables)
    for publication in found:
        if date in (None, publication.date):
            return publication
    dates = f" Its latest dates are: {', '.join(str(p.date) for p in found[:5])}." if found else ""
    raise InputError(f"{tables.output} has no published run{f' for {date}' if date else ''}.{dates}")


def open_published(spark: SparkSession, config: Config, date: dt.date | None) -> Run:
    """A published run, with the settings that made it. `config` says only where it is."""
    publication = published(Tables(spark, config.output), date)
    stages = Records(config).stages_of(publication.run_id)
    if "infer" not in stages:
        raise InputError(f"The files of run {publication.run_id} are not in {Records(config).root} (files).")
    stored = Config.model_validate(stages["infer"].config | {"output": config.output, "files": config.files})
    run = Run(spark, stored, publication.date, run_id=publication.run_id)
    run.stages = stages
    return run


def earlier_runs(run: Run, same_date: bool) -> Iterator[dict[str, StageRecord]]:
    """The stage records of the published runs before this one's date, latest first."""
    for publication in publications(run.tables):
        earlier = publication.date < run.date or (same_date and publication.date == run.date)
        if earlier and "infer" in (stages := run.records.stages_of(publication.run_id)):
            yield stages


def model_at(run: Run, wanted: str) -> Place:
    """The model folder named by a path or URI, by a published date, or by "latest"."""
    if wanted == "latest":
        stages = next(earlier_runs(run, same_date=True), None)
        if stages is None:
            raise InputError(f"{run.config.output} has no published run up to {run.date} to take a model from.")
        return RunFiles(run.records, stages).model().place
    try:
        date = dt.date.fromisoformat(wanted)
    except ValueError:
        place = Place.given(wanted)
        ModelFolder(place).description()
        return place
    if date > run.date:
        raise InputError(f"The model of {date} has seen events that a run dated {run.date} must not.")
    return open_published(run.spark, run.config, date).files.model().place


def read_published(spark: SparkSession, config: Config, table: Table, date: dt.date | None) -> DataFrame:
    tables = Tables(spark, config.output)
    if table is RUNS and tables.exists(RUNS):
        return tables.read(RUNS).where(F.col("run_date") == date if date else F.lit(True))
    try:
        publication = published(tables, date)
    except InputError:
        # These tables are whole once their stage is, and people look at them before they train.
        record = next(Records(config).find(table.stage, date), None)
        if table.stage not in ("prepare", "translate") or record is None or record.run_date is None:
            raise
        log.warning("No run is published, so this is %s from the latest %s", table.name, table.stage)
        publication = Publication(record.run_date, record.run_id)
    if table.name.startswith("similar_") and (
        not tables.exists(table) or tables.read_run(table, *publication).isEmpty()
    ):
        raise InputError(
            f"The run of {publication.date} has no {table.name}. Set recommend.{table.name} and run infer."
        )
    return tables.read_run(table, *publication)


def publish(run: Run) -> None:
    """Commit a run whose tables are all written, then remove the rows that it supersedes."""
    for record in run.stages.values():
        run.records.write(record)
    commit = run.new_record("publish", "published")
    commit.finished_at = dt.datetime.now(dt.UTC)
    append_records(run.tables, [*run.stages.values(), commit])
    run.stages["publish"] = commit
    run.records.write(commit)

    keys = run.records.listed()
    attempts = {key.run_id for key in keys if key.date == run.date}
    # An attempt that died in its first stage left a folder, but no record to tell its date.
    attempts |= set(run.records.run_ids()) - {key.run_id for key in keys}
    if attempts == {run.id}:
        return
    winner = next((p.run_id for p in publications(run.tables) if p.date == run.date), run.id)
    for table in RESULTS:
        run.tables.delete(table, (F.col("run_date") == run.date) & (F.col("run_id") < winner))
    if winner != run.id:
        raise IntentGCError(f"Run {winner} started later and is already published for {run.date}, so it stays.")


def record_failure(run: Run, error: Exception, skip: Sequence[str]) -> None:
    """Add a failed run to `runs`. A failure to do so must not hide the first one."""
    records = [record for name, record in run.stages.items() if name not in skip]
    if not records or "publish" in run.stages:
        return
    if records[-1].status != "failed":
        records.append(run.new_record("gate", "failed"))
        records[-1].error, records[-1].finished_at = str(error)[:4000], dt.datetime.now(dt.UTC)
    try:
        append_records(run.tables, records)
    except Exception as second:
        log.warning("The failure could not be added to the runs table: %s", str(second).partition("\n")[0])


def append_records(tables: Tables, records: Sequence[StageRecord]) -> None:
    """Add one run's records in a single commit."""
    rows = [record.model_dump(mode="json") | {"config": json.dumps(record.config)} for record in records]
    schema = ", ".join(f"{name} {kind}" for name, kind in RUNS.columns.items())
    # A literal needs no Python worker.
    frame = tables.spark.range(0, 1, 1, 1).select(
        F.inline(F.from_json(F.lit(json.dumps(rows)), f"array<struct<{schema}>>"))
    )
    tables.write(RUNS, frame, records[-1].run_date, records[-1].run_id)
