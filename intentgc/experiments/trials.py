"""Runs that keep their files apart from the daily ones, and write no table."""

import datetime as dt
import logging
from functools import cached_property
from importlib.util import find_spec

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from intentgc.config import Config, load_config
from intentgc.config.lists import RECOMMEND
from intentgc.errors import IntentGCError
from intentgc.inference.list_tasks import make_lists
from intentgc.pipeline import infer, list_keys, lists, prepare, train, translate
from intentgc.runs.records import Records
from intentgc.runs.run import Run
from intentgc.sources import Frames
from intentgc.storage.schema import LISTS, Table
from intentgc.training.launch import Ranks

log = logging.getLogger(__name__)

# Overrides for an experiment that scores `recommend` alone, for the same users as methods that have no such key.
RECOMMEND_FOR_ALL = ["lists={}", "recommend.users=null"]


class Trial(Run):
    """A run for an experiment. Like a daily run, it reuses a stage whose code, settings and inputs have not changed."""

    @classmethod
    def prepared(
        cls, spark: SparkSession, config: Config, date: dt.date | None, frames: Frames | None, reuse: bool = True
    ) -> "Trial":
        if config.train.warm_start:
            log.warning("train.warm_start is ignored: an experiment reads no published run, and trains from scratch")
        apart = config.model_copy(update={"files": str(Records(config).experiments())})
        trial = cls(spark, load_config(apart, ["train.warm_start=false"]), date, frames, reuse=reuse)
        trial.records.root.require_writable("files" if config.files else "output")
        prepare.prepare(trial)
        return trial

    def translated(self, *settings: str) -> "Trial":
        trial = self._following("prepare", settings)
        translate.translate(trial)
        return trial

    def trained(self, *settings: str) -> "Trial":
        """Train with these settings, which may use fewer relations than were translated."""
        trial = self._following("translate", settings)
        with Ranks(trial.spark, trial.config.train) as ranks:
            train.train(trial, ranks)
        return trial

    def infer(self, embeds: bool = True) -> None:
        """Do the part of that stage that lists are made from. Lists of the validation view need no embeddings."""
        with self.stage("infer") as record:
            infer.settle_model_and_rules(self, record)
            if embeds:
                infer.save_embeddings(self)

    def recommendations(self, users: DataFrame) -> DataFrame:
        """The (list, user_id, rank, item_id) that a run would publish under `recommend`, for these `user_id`s."""
        files, names = self.files.lists("infer"), [RECOMMEND]
        keys = list_keys.keys_for(self, "infer", files, names)
        list_keys.save_indexes(self, files, keys, names, {RECOMMEND: self.stages["infer"].counts["eligible"]})
        keys = keys.join(users.select(F.col("user_id").alias("key")), "key", "left_semi")
        return _as_entries(make_lists(keys, files, names, self.now))

    def named_lists(self) -> DataFrame:
        """The same columns for the config's named lists, which must all be for users."""
        lists.lists(self)
        return _as_entries(self._unwritten[LISTS.name])

    def remove_lists(self) -> None:
        """No later trial can reuse these files, and they hold a vector for every user."""
        for stage in ("infer", "lists"):
            (self.records.folder(self.id) / stage).remove()

    def write(self, table: Table, frame: DataFrame, replace: bool = False) -> None:
        self._unwritten[table.name] = frame

    @cached_property
    def _unwritten(self) -> dict[str, DataFrame]:
        return {}

    def _following(self, stage: str, settings: tuple[str, ...]) -> "Trial":
        trial = Trial(self.spark, load_config(self.config, settings), self.date, self.frames, reuse=self.may_reuse)
        trial.stages = {name: self.stages[name] for name in ("prepare", stage)}
        return trial


def _as_entries(rows: DataFrame) -> DataFrame:
    return rows.select("list", F.col("key").alias("user_id"), "rank", "item_id")


def require_library(name: str) -> None:
    if find_spec(name) is None:
        raise IntentGCError(f"This needs {name}. Install IntentGC with the extra `experiments`.")
