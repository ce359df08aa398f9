"""The quality gate, and the commit that makes a run visible."""

import logging

from intentgc.errors import InputError, IntentGCError
from intentgc.storage import publishing
from intentgc.storage.records import StageRecord
from intentgc.storage.run import Run
from intentgc.storage.tracking import log_to_mlflow

log = logging.getLogger(__name__)

_OVERRIDE = "Nothing was published. If this is expected, run again with --force."


def check_input(run: Run, previous: dict[str, StageRecord] | None, force: bool) -> None:
    if previous is None:
        return
    least = run.config.gate.min_events_ratio
    for name in ("events", "items"):
        now, then = run.stages["prepare"].counts[name], previous["prepare"].counts[name]
        if now < least * then:
            _refuse(
                InputError,
                f"The input has shrunk to {now:,} {name}, from {then:,} in {_name(previous)}: "
                f"below {least:.0%} of it (gate.min_events_ratio).",
                force,
            )


def check_quality(run: Run, previous: dict[str, StageRecord] | None, force: bool) -> None:
    if broken := run.stages["infer"].counts["not_finite"]:
        _refuse(
            IntentGCError,
            f"{broken:,} of {run.size('user') + run.size('item'):,} embeddings are not finite.",
            force,
        )
    now, then = (_validation_ndcg(stages) for stages in (run.stages, previous or {}))
    least = run.config.gate.min_quality_ratio
    if previous and now is not None and then is not None and now < least * then:
        _refuse(
            IntentGCError,
            f"Validation NDCG@10 has fallen to {now:.4f}, from {then:.4f} in {_name(previous)}: "
            f"below {least:.0%} of it (gate.min_quality_ratio).",
            force,
        )


def publish(run: Run) -> None:
    publishing.publish(run)
    log.info("Published run %s for %s in %s", run.id, run.date, run.config.output)
    if run.config.mlflow:
        try:
            log_to_mlflow(run.files, run.config.mlflow)
        except Exception as error:  # a failure here would have the scheduler redo a run that is whole
            log.warning("The run is published, but MLflow did not take it: %s", error)


def _name(stages: dict[str, StageRecord]) -> str:
    return f"the run of {stages['prepare'].run_date}"


def _validation_ndcg(stages: dict[str, StageRecord]) -> float | None:
    return stages["train"].figures.get("validation_ndcg@10") if "train" in stages else None


def _refuse(kind: type[IntentGCError], reason: str, force: bool) -> None:
    if not force:
        raise kind(f"{reason} {_OVERRIDE}")
    log.warning("%s Going on, because of --force.", reason)
