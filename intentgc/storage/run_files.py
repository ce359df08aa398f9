"""Where the files of a run's stages are. It needs no Spark."""

import datetime as dt
from dataclasses import dataclass, replace

from intentgc.config import SIDES, Config, Side
from intentgc.inference.passes import Vectors
from intentgc.storage.files import Place
from intentgc.storage.models import ModelFolder
from intentgc.storage.records import Records, StageRecord
from intentgc.training.store import StoreFiles
from intentgc.views import plan_relations


@dataclass(frozen=True)
class RunFiles:
    records: Records
    stages: dict[str, StageRecord]

    @property
    def date(self) -> dt.date:
        date = self.stages["prepare"].run_date
        assert date is not None, "prepare settles the date"
        return date

    @property
    def sizes(self) -> dict[Side, int]:
        return {side: self.stages["prepare"].counts[f"{side}s"] for side in SIDES}

    def of(self, stage: str) -> Place:
        return self.records.files_of(self.stages[stage])

    def model(self) -> ModelFolder:
        """The model that infer applied, or before that the one that train made."""
        applied = self.stages["infer"].model if "infer" in self.stages else None
        return ModelFolder(self.records.place_of(applied) if applied else self.of("train") / "model")

    def vectors(self) -> Vectors:
        return Vectors(self.of("infer") / "vectors", self.model().config(), self.sizes)

    def report(self) -> Place:
        return self.records.folder(self.stages["infer"].run_id) / "report.html"

    def store(self) -> StoreFiles:
        relations = plan_relations(Config.model_validate(self.stages["translate"].config))
        prepared = self.of("prepare")
        return StoreFiles(
            prepared, prepared / "tokens", self.of("translate") / "neighbors", self.sizes, tuple(relations)
        )

    def model_store(self) -> StoreFiles:
        """The store as the model reads it: a model of another run has its own tokens, and maybe fewer relations."""
        store = self.store().with_relations_of(self.model().config())
        return store if "train" in self.stages else replace(store, tokens=self.of("infer") / "tokens")
