"""Hash the code, settings and inputs of a stage, to tell whether an earlier attempt computed the same thing."""

import hashlib
import json
from collections.abc import Iterable
from typing import Any

from intentgc.config import Config
from intentgc.config.sources import Sources
from intentgc.runs.records import StageRecord, flatten
from intentgc.runs.stages import SOURCES, STAGES, Stage
from intentgc.utils.version import VERSION


def fingerprint(stage: Stage, config: Config, *inputs: object) -> str:
    described = [VERSION, stage.name, settings_of(stage, config), *inputs]
    return hashlib.sha256(json.dumps(described, sort_keys=True, default=str).encode()).hexdigest()[:24]


def changed_settings(record: StageRecord, config: Config) -> list[str]:
    """List the settings of a recorded stage that have another value in `config`."""
    stage = STAGES[record.stage]
    then, now = settings_of(stage, Config.model_validate(record.config)), settings_of(stage, config)
    changed = sorted(key for key in then.keys() | now.keys() if then.get(key) != now.get(key))
    if "scale_batch" not in record.config["train"]:  # an earlier release, which had no such choice
        changed = [key for key in changed if key != "train.scale_batch"]
    # The second stage can be turned off at any stage, since the towers do not depend on it.
    return [key for key in changed if config.paths.enabled or not _is_within(key, ["paths"])]


def settings_of(stage: Stage, config: Config) -> dict[str, Any]:
    """Return the settings that decide a stage's result, under dotted keys."""
    wanted = [*stage.settings, *(Sources.model_fields if SOURCES in stage.settings else ())]
    return {
        key: value
        for key, value in flatten(config.model_dump(mode="json")).items()
        if _is_within(key, wanted) and not _is_within(key, stage.ignored_settings)
    }


def _is_within(key: str, sections: Iterable[str]) -> bool:
    return any(f"{key}.".startswith(f"{section}.") for section in sections)
