"""What the driver tells the ranks. It holds places and settings, never data."""

from dataclasses import dataclass

from intentgc.config import Config
from intentgc.storage.files import Place
from intentgc.training.store import StoreFiles

# Marks the lines of a rank's output that are log records, among torchrun's own.
LOG_PREFIX = "@intentgc "


@dataclass(frozen=True)
class TrainingJob:
    config: Config
    store: StoreFiles
    vocabulary: Place
    folder: Place  # receives the model, and the traceback of any rank that fails
    checkpoint: Place
    warm_start: Place | None = None
    warm_since: float | None = None  # the time up to which that model has learned

    @property
    def model(self) -> Place:
        return self.folder / "model"

    @property
    def failures(self) -> Place:
        return self.folder / "failures"
