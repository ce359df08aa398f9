"""Run stages in order, and keep the record of what happened."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass

from pyspark.sql import SparkSession

from intentgc.config import Config
from intentgc.node_store.scratch import free_executor_scratch
from intentgc.pipeline import evaluate, infer, prepare, report, train, translate
from intentgc.runs import publishing
from intentgc.runs.run import Run
from intentgc.runs.tracking import require_mlflow
from intentgc.sources import Frames
from intentgc.storage.paths import StoragePath

DAILY = ("prepare", "translate", "train", "infer")


@dataclass(frozen=True)
class Result:
    """What a call did."""

    run_id: str
    date: dt.date
    counts: dict[str, int]  # of the input
    seconds: dict[str, float]  # by stage
    metrics: dict[tuple[str, str, str], float]  # by (split, model, metric); empty before infer
    model: str | None  # the model folder
    report: str | None  # the HTML page


def run_stages(
    stages: Sequence[str],
    config: Config,
    spark: SparkSession,
    date: dt.date | None,
    frames: Frames | None = None,
    force: bool = False,
    model: str | None = None,
    reuse: bool = True,
) -> Result:
    """Run consecutive stages of DAILY on top of the finished ones before them. `infer` ends by publishing."""
    run = Run(spark, config, date, frames, reuse=reuse)
    run.tables.require_writable()
    run.records.claim()
    if run.records.pending().names():
        publishing.update_mirror(run.tables, run.records)
    if config.mlflow:
        require_mlflow()
    adopted = [name for name in DAILY[: DAILY.index(stages[0])] if not (model and name == "train")]
    for name in adopted:
        run.adopt(name)
    try:
        if "prepare" in stages:
            prepare.prepare(run)
        previous = next(publishing.earlier_runs(run, same_date=True), None) if "infer" in stages else None
        publish.check_input(run, previous, force)
        publish.check_freshness(run, may_refuse="infer" in stages, force=force)
        earlier_model = publishing.model_at(run, model) if model else None
        if "translate" in stages:
            translate.translate(run)
        if "train" in stages and not model:
            train.train(run)
        if "infer" in stages:
            _infer_and_publish(run, adopted, earlier_model, previous, force)
        else:
            publishing.append_records(run.tables, [run.stages[name] for name in stages])
    except Exception as error:
        publishing.record_failure(run, error, skip=adopted)
        raise
    return result_of(run)


def _infer_and_publish(
    run: Run, adopted: Sequence[str], model: StoragePath | None, previous: dict | None, force: bool
) -> None:
    try:
        infer.infer(run, model)
        publish.check_quality(run, publishing.earlier_runs(run, same_date=True), force)
        evaluate.evaluate(run)
    finally:
        free_executor_scratch(run.spark)
    if adopted:  # so that all tables of a published run carry one id
        prepare.write_tables(run)
        translate.write_tables(run)
    report.write_report(run, previous)
    publish.publish(run)


def evaluate_published(
    config: Config, spark: SparkSession, date: dt.date | None, frames: Frames | None = None
) -> Result:
    """Score a published run against the sources as they are now."""
    run = publishing.open_published(spark, config, date)
    run.files.require_whole()
    now = {name: getattr(config, name) for name in ("interactions", "evaluate")}
    run.config, run.frames = run.config.model_copy(update=now), frames
    try:
        evaluate.evaluate(run)
    finally:
        free_executor_scratch(spark)
    report.write_report(run, next(publishing.earlier_runs(run, same_date=False), None))
    publishing.append_records(run.tables, [run.stages["evaluate"]])
    return result_of(run)


def result_of(run: Run) -> Result:
    scored = "evaluate" in run.stages
    return Result(
        run_id=run.id,
        date=run.date,
        counts=run.stages["prepare"].counts,
        seconds={name: record.timings[name] for name, record in run.stages.items() if name in record.timings},
        metrics=evaluate.by_key(run.stages["evaluate"].figures) if scored else {},
        model=str(run.files.model().place) if {"train", "infer"} & run.stages.keys() else None,
        report=str(run.files.report()) if scored else None,
    )
