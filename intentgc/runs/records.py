"""Records of finished stages, which let a later process find their files and reuse them."""

import datetime as dt
import hashlib
import json
import secrets
from collections.abc import Iterator
from typing import Any, NamedTuple

from pydantic import BaseModel

from intentgc.config import Config
from intentgc.config.loading import is_schema, is_uri
from intentgc.config.sources import Sources
from intentgc.errors import InputError
from intentgc.storage.formats import FORMAT_VERSION, require_readable
from intentgc.storage.paths import StoragePath
from intentgc.utils.version import VERSION

STAGES = ("prepare", "translate", "train", "infer", "evaluate")
_ID_TIME = "%Y%m%dT%H%M%S%f"

# The settings that decide a stage's result, beyond those of the stages before it.
_SETTINGS: dict[str, dict[str, Any]] = {
    "prepare": dict.fromkeys([*Sources.model_fields, "features"], True)
    | {"validation": {"latest_share", "user_share"}},
    "translate": {"relations": True, "translate": {"neighbors", "max_degree", "similarity"}},
    "train": dict.fromkeys(["seed", "relations", "validation", "model", "train"], True)
    | {"recommend": {"exclude_seen", "seen_window"}},
    "infer": {"recommend": True},
    "evaluate": {"evaluate": True},
}
_WITHOUT_EFFECT = {"train": {"place", "device", "threads", "checkpoint_seconds"}}


class StageRecord(BaseModel):
    format_version: int = FORMAT_VERSION
    version: str | None = None  # of the code that computed the stage; format 1 did not record it
    stage: str
    status: str = "done"  # done, reused or failed; for the stage "publish": published, superseded, withdrawn or removed
    run_id: str
    run_date: dt.date | None = None
    origin: str  # the run whose folder holds the stage's files
    fingerprint: str = ""  # of the settings and inputs
    upstream: str = ""  # the fingerprint of the stage before
    config: dict[str, Any]
    counts: dict[str, int] = {}
    timings: dict[str, float] = {}
    figures: dict[str, float] = {}
    files: dict[str, int] = {}  # the size of each file that the stage wrote; format 1 did not record them
    model: str | None = None  # the model folder that infer applied
    finished_at: dt.datetime | None = None
    error: str | None = None


class RecordKey(NamedTuple):
    run_id: str
    date: dt.date
    stage: str


class Records:
    """The folder of working files: one folder a run, and a record for each of its finished stages."""

    def __init__(self, config: Config) -> None:
        if config.files is None and is_schema(config.output):
            raise InputError(
                f"The output {config.output} is read as catalog.schema, so `files` must name a folder for models. "
                f"For an output folder of that name, write ./{config.output}."
            )
        self.root = StoragePath(config.files) if config.files else StoragePath(config.output) / "files"
        self._owner = config.output if config.files else None

    def claim(self) -> None:
        """Two outputs that shared a folder of files would read, and clean away, each other's runs."""
        if self._owner is None:
            return
        claim = self.root / "owner.json"
        if not claim.exists():
            claim.write_json({"output": self._owner})
        elif (owner := claim.read_json()["output"]) != self._owner:
            raise InputError(
                f"{self.root} (files) belongs to the output {owner}, and each output needs its own. "
                f"If that output has moved to {self._owner}, delete {claim}."
            )

    def folder(self, run_id: str) -> StoragePath:
        return self.root / run_id

    def files_of(self, record: StageRecord) -> StoragePath:
        return self.folder(record.origin) / record.stage

    def require_files(self, record: StageRecord) -> None:
        advice = f"The {record.stage} stage of run {record.origin} wrote them. Restore them, or run that date again."
        self.files_of(record).require_sizes(record.files, advice)

    def reference_to(self, place: StoragePath) -> str:
        """Relative where possible, so that the output can be moved or copied."""
        return str(place).removeprefix(f"{self.root}/")

    def is_of_a_run(self, place: StoragePath) -> bool:
        """Whether a place lies among the files of one of this output's runs."""
        reference = self.reference_to(place)
        return reference != str(place) and started_at(reference.partition("/")[0]) is not None

    def place_of(self, reference: str) -> StoragePath:
        return StoragePath(reference) if reference.startswith("/") or is_uri(reference) else self.root / reference

    def checkpoint(self, fingerprint: str) -> StoragePath:
        """Shared by every attempt at the same training, since they all pass through the same states."""
        return self.root / "checkpoints" / f"{fingerprint}.safetensors"

    def experiments(self) -> StoragePath:
        """The working files of `compare` and `tune`, which the daily run never reads."""
        return self.root / "experiments"

    def pending(self) -> StoragePath:
        """A folder with a marker for each commit to `runs` whose `publish` rows may not have been copied here yet."""
        return self.root / "pending"

    def checkpoints(self) -> list[StoragePath]:
        return [self.root / "checkpoints" / name for name in (self.root / "checkpoints").names()]

    def stages_of(self, run_id: str) -> dict[str, StageRecord]:
        """In the order of the stages."""
        found = {key.stage: self.read(key) for key in self.listed() if key.run_id == run_id}
        return {stage: found[stage] for stage in STAGES if stage in found}

    def listed(self) -> list[RecordKey]:
        """Newest first."""
        parts = (name.removesuffix(".json").split("_") for name in (self.root / "records").names())
        return sorted((RecordKey(i, dt.date.fromisoformat(d), s) for i, d, s in parts), reverse=True)

    def run_ids(self) -> list[str]:
        """Every run that left files or records, oldest first."""
        folders = {name for name in self.root.names() if started_at(name)}
        return sorted(folders | {key.run_id for key in self.listed()})

    def published(self) -> list[RecordKey]:
        """The copies of the `publish` rows that are in force, latest date first."""
        winners = dict(sorted((key.date, key) for key in self.listed() if key.stage == "publish"))
        return [
            winners[date] for date in sorted(winners, reverse=True) if self.read(winners[date]).status == "published"
        ]

    def date_in_hand(self) -> dt.date | None:
        """The date of a prepare that awaits its other stages, or else the latest published date."""
        keys = self.listed()
        newest = next((key for key in keys if key.stage == "prepare"), None)
        if newest and not any(
            k.stage == "publish" and k.date == newest.date and k.run_id >= newest.run_id for k in keys
        ):
            return newest.date
        return next((key.date for key in self.published()), None)

    def find(self, stage: str, date: dt.date | None) -> Iterator[StageRecord]:
        """Newest first."""
        return (self.read(key) for key in self.listed() if key.stage == stage and date in (None, key.date))

    def read(self, key: RecordKey) -> StageRecord:
        values = self._place(key).read_json()
        require_readable(values["format_version"], f"The record {self._place(key)}")
        return StageRecord.model_validate(values)

    def write(self, record: StageRecord) -> None:
        assert record.run_date is not None
        self._place(RecordKey(record.run_id, record.run_date, record.stage)).write_json(record.model_dump())

    def remove(self, key: RecordKey) -> None:
        self._place(key).remove()

    def new_run_id(self) -> str:
        """An id that sorts after every earlier one, even if this machine's clock is behind."""
        moments = [dt.datetime.now(dt.UTC)]
        moments += [started + dt.timedelta(microseconds=1) for i in self.run_ids()[-1:] if (started := started_at(i))]
        return f"{max(moments).strftime(_ID_TIME)}-{secrets.token_hex(3)}"

    def _place(self, key: RecordKey) -> StoragePath:
        return self.root / "records" / f"{key.run_id}_{key.date.isoformat()}_{key.stage}.json"


def started_at(run_id: str) -> dt.datetime | None:
    try:
        return dt.datetime.strptime(run_id.partition("-")[0], _ID_TIME).replace(tzinfo=dt.UTC)
    except ValueError:
        return None


def settings_of(stage: str, config: Config) -> dict[str, Any]:
    """The settings that decide a stage's result, under dotted keys."""
    return flatten(config.model_dump(mode="json", include=_SETTINGS[stage], exclude=_WITHOUT_EFFECT))


def changed_settings(record: StageRecord, config: Config) -> list[str]:
    """The keys in which a config differs from the one that a stage ran with."""
    then, now = (
        settings_of(record.stage, Config.model_validate(record.config)),
        settings_of(record.stage, config),
    )
    return sorted(key for key in then.keys() | now.keys() if then.get(key) != now.get(key))


def fingerprint(stage: str, config: Config, *inputs: object) -> str:
    described = [VERSION, stage, settings_of(stage, config), *inputs]
    return hashlib.sha256(json.dumps(described, sort_keys=True, default=str).encode()).hexdigest()[:24]


def flatten(values: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in values.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat
