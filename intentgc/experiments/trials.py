"""Runs that keep their files apart from the daily ones, and write no table."""

import datetime as dt
from importlib.util import find_spec

from pyspark.sql import DataFrame, SparkSession

from intentgc.config import Config, load_config
from intentgc.errors import IntentGCError
from intentgc.pipeline import prepare, train, translate
from intentgc.runs.records import Records
from intentgc.runs.run import Run
from intentgc.sources import Frames
from intentgc.storage.schema import Table

_TOWERS_FROM_SCRATCH = ["train.warm_start=false", "paths.enabled=false"]


class Trial(Run):
    """A run for an experiment. Like a daily run, it reuses a stage whose code, settings and inputs have not changed."""

    @classmethod
    def prepared(
        cls, spark: SparkSession, config: Config, date: dt.date | None, frames: Frames | None, reuse: bool = True
    ) -> "Trial":
        apart = config.model_copy(update={"files": str(Records(config).experiments())})
        trial = cls(spark, load_config(apart, _TOWERS_FROM_SCRATCH), date, frames, reuse=reuse)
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
        train.train(trial)
        return trial

    def write(self, table: Table, frame: DataFrame, replace: bool = False) -> None:
        pass

    def _following(self, stage: str, settings: tuple[str, ...]) -> "Trial":
        trial = Trial(self.spark, load_config(self.config, settings), self.date, self.frames, reuse=self.may_reuse)
        trial.stages = {name: self.stages[name] for name in ("prepare", stage)}
        return trial


def require_library(name: str) -> None:
    if find_spec(name) is None:
        raise IntentGCError(f"This needs {name}. Install IntentGC with the extra `experiments`.")
