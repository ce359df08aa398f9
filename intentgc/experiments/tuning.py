"""Search settings on the validation slice, more widely than a daily run can afford to."""

import datetime as dt
import logging
import time
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import pandas as pd
from pyspark.sql import SparkSession

from intentgc.config import Config
from intentgc.config.loading import as_override
from intentgc.dataset.views import plan_paths, plan_relations
from intentgc.errors import InputError, TrainingDiverged
from intentgc.experiments.trials import Trial, require_library
from intentgc.runs.records import flatten
from intentgc.sources import Frames

if TYPE_CHECKING:
    import optuna

log = logging.getLogger(__name__)

_CLEAR_GAIN = 1.02  # luck alone lets the best of many noisy trials beat the first by about this factor
_RANDOM_TRIALS = 5


def tune(
    config: Config,
    spark: SparkSession,
    date: dt.date | None,
    trials: int,
    minutes: float | None = None,
    fixed: Collection[str] = (),
    frames: Frames | None = None,
    reuse: bool = True,
) -> tuple[dict[str, Any], pd.DataFrame]:
    """Return the settings to change, by dotted key, and a table of the trials. The first trial changes nothing."""
    if trials < 2:
        raise InputError("--trials must be at least 2, since the first is the config as it is.")
    require_library("optuna")
    import optuna

    started, prepared = time.monotonic(), Trial.prepared(spark, config, date, frames, reuse)
    relations = dict.fromkeys(relation.name for relation in (*plan_relations(config), *plan_paths(config)))
    given = flatten(config.model_dump(mode="json")) | {"relations": list(relations)}
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    sampler = optuna.samplers.TPESampler(n_startup_trials=_RANDOM_TRIALS, seed=config.seed)
    study, tried = optuna.create_study(direction="maximize", sampler=sampler), list[tuple[dict, dict]]()
    study.enqueue_trial(_starting_point(config, given))
    while len(tried) < trials and not (tried and minutes is not None and time.monotonic() - started > 60 * minutes):
        asked = study.ask()
        changes = {
            key: value
            for key, value in _suggest(asked, config, given).items()
            if value != given[key] and not any(f"{key}.".startswith(f"{one}.") for one in fixed)
        }
        figures = _validate(prepared, changes, may_diverge=bool(tried))
        study.tell(asked, figures["ndcg@100"])
        tried.append((changes, figures))
        log.info("Trial %d of %d: validation NDCG@100 %.4f", len(tried), trials, figures["ndcg@100"])

    best, figures = max(tried, key=lambda one: one[1]["ndcg@100"])
    rows = [{"trial": n, **found, "changes": " ".join(as_overrides(made))} for n, (made, found) in enumerate(tried, 1)]
    return best if figures["ndcg@100"] > _CLEAR_GAIN * tried[0][1]["ndcg@100"] else {}, pd.DataFrame(rows)


def as_overrides(changes: dict[str, Any]) -> list[str]:
    return [as_override(key, value) for key, value in changes.items()]


def _choices(config: Config, given: dict[str, Any]) -> dict[str, list]:
    """Return the values to try for each setting, in order. The config's own value is always among them."""
    rate = config.train.learning_rate
    choices: dict[str, list] = {
        "train.learning_rate": [float(f"{rate * factor:.2g}") for factor in (0.25, 0.5, 2, 4)],
        "train.recency": [0.0, 2.0, 5.0, 15.0],
        "model.history": [8, 24, 64, 200],
        "model.dropout": [0.0, 0.1, 0.2, 0.35, 0.5],
    }
    if config.train.loss == "softmax":
        choices["train.temperature"] = [0.05, 0.07, 0.1, 0.15, 0.2]
    else:
        choices["train.margin"] = [0.1, 0.2, 0.3, 0.5]
    if config.features.max_item_ids:
        choices["model.id_events"] = [2.0, 8.0, 20.0, 60.0]
    if given["relations"]:
        choices["translate.similarity"] = ["count", "cosine"]
    return {key: sorted({*values, given[key]}) for key, values in choices.items()}


def _starting_point(config: Config, given: dict[str, Any]) -> dict[str, int]:
    positions = {key: values.index(given[key]) for key, values in _choices(config, given).items()}
    return positions | dict.fromkeys(optional_relations(config), 1)


def _suggest(trial: "optuna.Trial", config: Config, given: dict[str, Any]) -> dict[str, Any]:
    """Ask Optuna for settings. It picks positions in the sorted choices, so it can tell that close values are alike."""
    choices = _choices(config, given)
    chosen = {key: values[trial.suggest_int(key, 0, len(values) - 1)] for key, values in choices.items()}
    dropped = [name for name in optional_relations(config) if not trial.suggest_int(name, 0, 1)]
    return chosen | {"relations": [name for name in given["relations"] if name not in dropped]}


def optional_relations(config: Config) -> list[str]:
    """Trials score the towers alone, so they cannot judge a relation that also has paths."""
    return [one.name for one in plan_relations(config) if one.side == "user" or not config.paths.enabled]


def _validate(prepared: Trial, changes: dict[str, Any], may_diverge: bool) -> dict[str, float]:
    """Train with the changes and return validation NDCG. The final phase is skipped, since it trains on the slice."""
    graph = prepared.translated(*as_overrides({key: changes[key] for key in changes if key.startswith("translate.")}))
    try:
        trial = graph.trained(*as_overrides(changes), "train.final_epochs=0")
    except TrainingDiverged:
        if not may_diverge:
            raise
        return {"ndcg@10": 0.0, "ndcg@100": 0.0}
    figures = trial.stages["train"].figures
    trial.files.of("train").remove()  # the model is large, and never used
    if "validation_users" not in figures:
        raise InputError("The validation slice holds no user with earlier events, so there is nothing to tune on.")
    return {name: figures[f"validation_{name}"] for name in ("ndcg@10", "ndcg@100")}
