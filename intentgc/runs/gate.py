"""The quality gate: checks that stop a run from being published, unless it is forced."""

import logging
from collections.abc import Iterable

from intentgc.errors import InputError, IntentGCError
from intentgc.runs.capacity import shortages
from intentgc.runs.memory import Sizes
from intentgc.runs.records import StageRecord
from intentgc.runs.run import Run
from intentgc.sources.freshness import due_date, stale_sources

log = logging.getLogger(__name__)

_FEWEST_WARM_USERS = 100  # a warm start is scored on one day's events; a quiet day would raise false alarms
_OVERRIDE = "Nothing was published. If this is expected, run again with --force."


def check_input(run: Run, previous: dict[str, StageRecord] | None, force: bool) -> None:
    """Refuse an input that is much smaller than that of the previous published run."""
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


def check_capacity(run: Run, trains: bool, force: bool) -> None:
    """Refuse a run that cannot fit in memory or on disk, before its long stages."""
    counts = run.stages["prepare"].counts
    sizes = Sizes(counts["users"], counts["items"], counts["events"])
    for shortage in shortages(run.spark, run.config, sizes, counts["tokens"] if trains else None):
        _refuse(InputError, shortage, force)


def check_freshness(run: Run, may_refuse: bool, force: bool) -> None:
    """Warn of sources that have stopped arriving. Only stale events stop a run, since links can be rare by nature."""
    date, limit = due_date(run.requested_date, run.date, run.config), run.config.gate.max_event_age_days
    for source, reason in stale_sources(run.stages["prepare"].counts, date, run.config).items():
        if may_refuse and limit and source == "interactions":
            _refuse(InputError, f"{reason} The limit is {limit:g} days (gate.max_event_age_days).", force)
        else:
            log.warning("%s", reason)


def check_quality(run: Run, earlier: Iterable[dict[str, StageRecord]], force: bool) -> None:
    """Refuse embeddings that are not finite, and a fall in validation NDCG.

    `earlier` are the stage records of the published runs, latest first.
    """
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


def _name(stages: dict[str, StageRecord]) -> str:
    return f"the run of {stages['prepare'].run_date}"


def _validation_ndcg(stages: dict[str, StageRecord]) -> float | None:
    figures = stages["train"].figures if "train" in stages else {}
    if figures and _is_warm(stages) and figures.get("validation_users", 0) < _FEWEST_WARM_USERS:
        return None
    return figures.get("validation_ndcg@10")


def _is_warm(stages: dict[str, StageRecord]) -> bool:
    return "warm_since" in stages["train"].counts


def _refuse(kind: type[IntentGCError], reason: str, force: bool) -> None:
    if not force:
        raise kind(f"{reason} {_OVERRIDE}")
    log.warning("%s Going on, because of --force.", reason)
