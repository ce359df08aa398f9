"""Run stages in order, with the quality gate around them, and publish the result."""

import datetime as dt
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from importlib import import_module

from pyspark.sql import SparkSession

from intentgc.config import Config
from intentgc.errors import InputError
from intentgc.inference.embedding import prepare_workers
from intentgc.node_store.scratch import free_executor_scratch
from intentgc.pipeline import evaluate, infer, lists, prepare, report, train, translate
from intentgc.runs import gate, publishing
from intentgc.runs.earlier_models import applied_model, needed_relations
from intentgc.runs.erasure.erasing import require_no_erased
from intentgc.runs.list_health import measure_lists, measure_named_lists
from intentgc.runs.preflight import require_shared_storage
from intentgc.runs.run import Run
from intentgc.runs.stages import PREPARE, TRAIN, TRANSLATE, Stage
from intentgc.runs.tracking import log_to_mlflow, require_mlflow
from intentgc.sources import Frames
from intentgc.spark.concurrency import in_background, run_concurrently
from intentgc.training.launch import Ranks

log = logging.getLogger(__name__)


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
    stages: Sequence[Stage],
    config: Config,
    spark: SparkSession,
    date: dt.date | None,
    frames: Frames | None = None,
    force: bool = False,
    model: str | None = None,
    reuse: bool = True,
) -> Result:
    """Run consecutive daily stages on top of the finished ones before them. An earlier `model` replaces training."""
    run = Run(spark, config, date, frames, reuse=reuse)
    run.tables.require_writable()
    run.records.claim()
    require_shared_storage(spark, config)
    publishing.repair(run.tables, run.records)
    if config.mlflow:
        require_mlflow()
    for stage in stages[0].upstream:
        if stage is not TRAIN:
            run.adopt(stage.name)
        elif not model:
            model = _adopt_training(run)
    skipped = [TRAIN] if model else []
    adopted = [stage for stage in stages[0].upstream if stage not in skipped]
    try:
        with Ranks(spark, config.train) as ranks:
            _compute(run, [stage for stage in stages if stage not in skipped], adopted, model, force, ranks)
    except Exception as error:
        publishing.record_failure(run, error, skip=[stage.name for stage in adopted])
        raise
    return _result_of(run)


def _adopt_training(run: Run) -> str | None:
    """Adopt the train stage. A day that was made with an earlier model has none, and that model is returned."""
    try:
        run.adopt(TRAIN.name)
    except InputError:
        if (model := applied_model(run)) is None:
            raise
        log.info("This day was made with an earlier model, which is applied again: %s", model)
        return str(model)
    return None


def _compute(
    run: Run, stages: Sequence[Stage], adopted: Sequence[Stage], model: str | None, force: bool, ranks: Ranks
) -> None:
    """Compute the stages. The gate checks the input after prepare, and the model and the lists after infer."""
    publishes = any(stage.publishes for stage in stages)
    if PREPARE in stages:
        prepare.prepare(run, ranks.start if TRAIN in stages else lambda: None)
    else:
        require_no_erased(run)
    previous = next(publishing.earlier_runs(run, same_date=True), None) if publishes else None
    gate.check_input(run, previous, force)
    gate.check_freshness(run, may_refuse=publishes, force=force)
    gate.check_capacity(run, trains=TRAIN in stages, force=force)
    run.earlier_model = publishing.model_at(run, model) if model else None
    is_short = TRANSLATE in adopted and run.stages["translate"].dropped_relations & needed_relations(run)
    if is_short and TRAIN not in adopted:
        log.info("The earlier model needs relations that translate has dropped, so that stage runs again")
        stages, adopted = [TRANSLATE, *stages], [PREPARE]

    if TRANSLATE in stages:
        translate.translate(run)
    # Adopted tables are written again, so that all tables of a published run carry one id.
    written = [stage for stage in (*(adopted if publishes else ()), *stages) if stage.reusable and stage.tables]
    beside = [partial(_write_tables, run, stage) for stage in written]
    if TRAIN in stages:  # which leaves Spark idle
        with in_background(run.spark, *beside, *[partial(prepare_workers, run.spark)] * publishes):
            train.train(run, ranks)
    else:
        run_concurrently(run.spark, *beside)
    if not publishes:
        publishing.append_records(run.tables, [run.stages[stage.name] for stage in stages])
        return

    try:
        infer.infer(run, previous)
        gate.check_quality(run, publishing.earlier_runs(run, same_date=True), force)
        gate.check_input(run, previous, force, stage="infer")
        run.stages["infer"].figures |= measure_lists(run, previous)
        gate.check_lists(run, previous, force)
        if run.config.lists:
            lists.lists(run)
            gate.check_input(run, previous, force, stage="lists")
            run.stages["lists"].figures |= measure_named_lists(run, previous)
            gate.check_named_lists(run, previous, force)
        evaluate.evaluate(run)
    finally:
        free_executor_scratch(run.spark)
    report.write_report(run, previous)
    _publish(run)


def _write_tables(run: Run, stage: Stage) -> None:
    with run.timed(stage.name, "tables"):
        import_module(f"intentgc.pipeline.{stage.name}").write_tables(run)
    run.erasure.require_unchanged()


def _publish(run: Run) -> None:
    latest = publishing.publish(run)[0].date
    log.info("Published run %s for %s in %s", run.id, run.date, run.config.output)
    if latest > run.date:
        log.info("Readers who name no date still get the run of %s", latest)
    if run.config.mlflow:
        try:
            log_to_mlflow(run.files, run.config.mlflow)
        except Exception as error:  # raising would make the scheduler redo a run that is already published
            log.warning("The run is published, but MLflow did not take it: %s", error)


def evaluate_published(
    config: Config, spark: SparkSession, date: dt.date | None, frames: Frames | None = None
) -> Result:
    """Score a published run against the sources as they are now."""
    run = publishing.open_published(spark, config, date)
    run.files.require_whole()
    now = {name: getattr(config, name) for name in ("interactions", "erased", "evaluate")}
    run.config, run.frames = run.config.model_copy(update=now), frames
    try:
        evaluate.evaluate(run)
    finally:
        free_executor_scratch(spark)
    report.write_report(run, next(publishing.earlier_runs(run, same_date=False), None))
    publishing.append_records(run.tables, [run.stages["evaluate"]])
    return _result_of(run)


def _result_of(run: Run) -> Result:
    scored = "evaluate" in run.stages
    return Result(
        run_id=run.id,
        date=run.date,
        counts=run.stages["prepare"].counts,
        seconds={name: record.timings[name] for name, record in run.stages.items() if name in record.timings},
        metrics=evaluate.by_key(run.stages["evaluate"].figures) if scored else {},
        model=str(run.files.model().path) if {"train", "infer"} & run.stages.keys() else None,
        report=str(run.files.report()) if scored else None,
    )
