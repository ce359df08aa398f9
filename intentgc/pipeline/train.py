"""The train stage: fit the two towers and the second stage on the node store, and write a model folder."""

import logging

from intentgc.config import Config
from intentgc.dataset.views import without_relations
from intentgc.model.folder import FINAL, ModelFolder
from intentgc.runs.earlier_models import relations_of, warm_start_run
from intentgc.runs.migrations import has_paths
from intentgc.runs.run import Run
from intentgc.runs.run_files import RunFiles
from intentgc.scoring.graph import PathFiles
from intentgc.scoring.terms import plan_groups
from intentgc.training.history_shape import describe_encoder
from intentgc.training.job import TrainingJob
from intentgc.training.launch import Ranks
from intentgc.utils.dates import start_of

log = logging.getLogger(__name__)


def train(run: Run, ranks: Ranks) -> None:
    with run.stage("train") as record:
        if earlier := warm_start_run(run):
            earlier.model().require_readable(FINAL)
        elif run.config.train.warm_start:
            log.info("No earlier date is published, so training starts from scratch")
        if run.reuse(record, earlier and earlier.model().path):
            return
        config = _with_kept_relations(run, earlier)
        job = TrainingJob(
            config=config,
            store=run.files.store().with_relations_of(config),
            vocabulary=run.files.of("prepare") / "vocabulary.parquet",
            folder=run.files.of("train"),
            checkpoint=run.records.checkpoint(record.fingerprint),
            warm_start=earlier.model().path if earlier else None,
            warm_since=start_of(earlier.date, run.config.timezone).timestamp() if earlier else None,
            paths=_paths_to_fit(run),
        )
        if not run.may_reuse:
            job.checkpoint.remove()
        ranks.run(job)
        training = ModelFolder(job.model).description()["training"]
        record.counts = {"steps": training["step"], "best_step": training["best_step"]}
        if training["warm"] and job.warm_since is not None:
            record.counts["warm_since"] = int(job.warm_since)
        record.figures = training["figures"]
        log.info("%s", describe_encoder(record.figures, config))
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


def _with_kept_relations(run: Run, earlier: RunFiles | None) -> Config:
    """Leave out the relations that validation dropped. A warm start also keeps to the earlier model's choice."""
    config, dropped = run.config, run.stages["translate"].dropped_relations
    is_selected = config.relations is None and config.translate.select_relations
    if earlier and is_selected and earlier.stages["infer"].config["relations"] is None:
        then = earlier.model().config()
        lacking = relations_of(then.model_copy(update={"relations": None})) - relations_of(then)
        as_then = without_relations(config, dropped | {name for name in lacking if name.startswith("user-")})
        if as_then.has_network_of(then):  # otherwise training starts from scratch
            return as_then
    return without_relations(config, dropped)
