"""How long an epoch is, when the first phase of training stops, and how long the last one is."""

import math
from dataclasses import dataclass

from intentgc.config.settings import Train
from intentgc.training.checkpoint import Progress

MIN_GAIN = 1.01
# On sets of items the towers creep up for many epochs, but only towards what the walks already know.
MIN_GAIN_BESIDE_PATHS = 1.05
_MIN_PATIENCE = 100  # steps, unless a pass over all examples takes fewer
_FEWEST_FINAL_EPOCHS, _MOST_FINAL_EPOCHS, _FINAL_STEPS = 3.5, 6, 500  # short epochs need more of them
_LONG_EPOCH, _MOST_CUTS = 2_000_000, 3  # examples; the last phase still outlasts a whole pass


def cut_epoch(settings: Train, examples: int) -> int:
    """The examples of an epoch. A large log needs fewer passes, unless the config says how many the last phase has."""
    if settings.final_epochs is not None:
        return examples
    return max(min(examples, _LONG_EPOCH), math.ceil(examples / _MOST_CUTS))


@dataclass(frozen=True)
class StoppingRules:
    settings: Train
    epoch: int  # in steps
    whole_pass: float  # the steps of one pass over all examples
    paths_lead: bool = False

    def is_clear_gain(self, score: float, progress: Progress) -> bool:
        return score > progress.best_score * (MIN_GAIN_BESIDE_PATHS if self.paths_lead else MIN_GAIN)

    def has_stalled(self, progress: Progress) -> bool:
        """Whether to stop early. The score is noisy, so patience grows with short epochs and with a long rise."""
        wait = max(self.settings.patience * self.epoch, min(self.whole_pass, _MIN_PATIENCE), progress.gained_at / 3)
        return bool(progress.curve) and progress.curve[-1]["step"] - progress.gained_at >= wait

    def final_epochs(self, progress: Progress) -> float:
        if self.settings.final_epochs is not None:
            return self.settings.final_epochs
        best = progress.best_step / self.epoch
        overfits_at_once = best == 1 and len(progress.curve) > 1
        usual = min(max(_FEWEST_FINAL_EPOCHS, _FINAL_STEPS / self.epoch), _MOST_FINAL_EPOCHS)
        return 1 if overfits_at_once else max(usual, best)
