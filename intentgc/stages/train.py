"""From the node store to a model folder."""

import logging

from intentgc.storage.files import Place
from intentgc.storage.models import ModelFolder
from intentgc.storage.publishing import earlier_runs
from intentgc.storage.run import Run
from intentgc.storage.run_files import RunFiles
from intentgc.training.job import TrainingJob
from intentgc.training.launch import launch

log = logging.getLogger(__name__)


def train(run: Run) -> None:
    with run.stage("train") as record:
        start = _earlier_model(run) if run.config.train.warm_start else None
        if run.reuse(record, start):
            return
        job = TrainingJob(
            config=run.config,
            store=run.files.store(),
            vocabulary=run.files.of("prepare") / "vocabulary.parquet",
            folder=run.files.of("train"),
            checkpoint=run.records.checkpoint(record.fingerprint),
            warm_start=start,
        )
        launch(run.spark, job)
        training = ModelFolder(job.model).description()["training"]
        record.counts = {
            "steps": training["step"],
            "best_step": training["best_step"],
            "warm": int(training["warm"]),
        }
        record.figures = training["figures"]
        record.timings["train.steps"] = round(training["seconds"], 2)
    job.checkpoint.remove()


def _earlier_model(run: Run) -> Place | None:
    """Never one of this date or later, which has seen events that this run must not."""
    for stages in earlier_runs(run, same_date=False):
        return RunFiles(run.records, stages).model().place
    log.info("No earlier date is published, so training starts from scratch")
    return None
