"""The quality gate, and the commit that makes a run visible."""

import logging
from collections.abc import Iterable

from intentgc.errors import InputError, IntentGCError
from intentgc.runs import publishing
from intentgc.runs.records import StageRecord
from intentgc.runs.run import Run
from intentgc.runs.tracking import log_to_mlflow
from intentgc.sources.freshness import due_date, stale_sources

log = logging.getLogger(__name__)

_FEWEST_WARM_USERS = 100  # a warm run is scored on one day, and a quiet one would raise false alarms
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


def check_freshness(run: Run, may_refuse: bool, force: bool) -> None:
    """Links can be rare by nature, so only stale events stop a run."""
    date, limit = due_date(run.requested_date, run.date, run.config), run.config.gate.max_event_age_days
    for source, reason in stale_sources(run.stages["prepare"].counts, date, run.config).items():
        if may_refuse and limit and source == "interactions":
            _refuse(InputError, f"{reason} The limit is {limit:g} days (gate.max_event_age_days).", force)
        else:
            log.warning("%s", reason)


def check_quality(run: Run, earlier: Iterable[dict[str, StageRecord]], force: bool) -> None:
    """`earlier` are the published runs, latest first."""
    if broken := run.stages["infer"].counts["not_finite"]:
        nodes = run.size("user") + run.size("item")
        _refuse(IntentGCError, f"{broken:,} of {nodes:,} embeddings are not finite.", force)
    now, least = _validation_ndcg(run.stages), run.config.gate.min_quality_ratio
    if now is None:
        return
    falls = [(run.stages["train"].figures["final_ndcg@10"], now, "before the last phase of training")]
    for stages in earlier:
        # Warm runs are scored on other events than cold ones, and runs that did not train are not scored.
        if (then := _validation_ndcg(stages)) is not None and _is_warm(stages) == _is_warm(run.stages):
            falls.append((now, then, f"in {_name(stages)}"))
            break
    for after, before, when in falls:
        if after < least * before:
            reason = f"Validation NDCG@10 has fallen to {after:.4f}, from {before:.4f} {when}"
            _refuse(IntentGCError, f"{reason}: below {least:.0%} of it (gate.min_quality_ratio).", force)


def publish(run: Run) -> None:
    latest = publishing.publish(run)[0].date
    log.info("Published run %s for %s in %s", run.id, run.date, run.config.output)
    if latest > run.date:
        log.info("Readers who name no date still get the run of %s", latest)
    if run.config.mlflow:
        try:
            log_to_mlflow(run.files, run.config.mlflow)
        except Exception as error:  # a failure here would have the scheduler redo a run that is whole
            log.warning("The run is published, but MLflow did not take it: %s", error)


def _name(stages: dict[str, StageRecord]) -> str:
    return f"the run of {stages['prepare'].run_date}"


def _validation_ndcg(stages: dict[str, StageRecord]) -> float | None:
    figures = stages["train"].figures if "train" in stages else {}
    if figures and _is_warm(stages) and figures["validation_users"] < _FEWEST_WARM_USERS:
        return None
    return figures.get("validation_ndcg@10")


def _is_warm(stages: dict[str, StageRecord]) -> bool:
    return "warm_since" in stages["train"].counts


def _refuse(kind: type[IntentGCError], reason: str, force: bool) -> None:
    if not force:
        raise kind(f"{reason} {_OVERRIDE}")
    log.warning("%s Going on, because of --force.", reason)
