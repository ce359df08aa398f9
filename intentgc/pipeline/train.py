"""The train stage: fit the two towers and the second stage on the node store, and write a model folder."""

import logging

from intentgc.model.folder import FINAL, ModelFolder
from intentgc.paths.graph import PathFiles
from intentgc.paths.terms import plan_groups
from intentgc.runs.migrations import has_paths
from intentgc.runs.publishing import earlier_runs
from intentgc.runs.run import Run
from intentgc.runs.run_files import RunFiles
from intentgc.training.job import TrainingJob
from intentgc.training.launch import launch
from intentgc.utils.dates import start_of

log = logging.getLogger(__name__)


def train(run: Run) -> None:
    with run.stage("train") as record:
        earlier = _earlier_run(run) if run.config.train.warm_start else None
        if earlier:
            earlier.model().require_readable(FINAL)
        if run.reuse(record, earlier and earlier.model().path):
            return
        job = TrainingJob(
            config=run.config,
            store=run.files.store().with_relations_of(run.config),
            vocabulary=run.files.of("prepare") / "vocabulary.parquet",
            folder=run.files.of("train"),
            checkpoint=run.records.checkpoint(record.fingerprint),
            warm_start=earlier.model().path if earlier else None,
            warm_since=start_of(earlier.date, run.config.timezone).timestamp() if earlier else None,
            paths=_paths_to_fit(run),
        )
        if not run.may_reuse:
            job.checkpoint.remove()
        launch(run.spark, job)
        training = ModelFolder(job.model).description()["training"]
        record.counts = {"steps": training["step"], "best_step": training["best_step"]}
        if training["warm"] and job.warm_since is not None:
            record.counts["warm_since"] = int(job.warm_since)
        record.figures = training["figures"]
        if (weights := ModelFolder(job.model).path_weights()) and not weights.is_inherited:
            record.figures |= {f"paths/{name}": value for name, value in weights.figures.items()}
        record.timings["train.steps"] = round(training["seconds"], 2)
        record.timings["train.one_step"] = round(training["step_seconds"], 4)
    job.checkpoint.remove()


def _paths_to_fit(run: Run) -> PathFiles | None:
    if not plan_groups(run.config):
        return None
    if not has_paths(run.stages["translate"]):
        log.warning(
            "This translate stage is from an earlier release, and has no paths. Run `intentgc translate` again."
        )
        return None
    return run.files.paths()


def _earlier_run(run: Run) -> RunFiles | None:
    """Find the run to warm-start from. One of this date or later has seen events that this run must not."""
    for stages in earlier_runs(run, same_date=False):
        return RunFiles(run.records, stages)
    log.info("No earlier date is published, so training starts from scratch")
    return None
