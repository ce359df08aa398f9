"""Start from an earlier model, whose vocabulary may differ."""

import logging

import torch

from intentgc.config import SIDES, Config
from intentgc.dataset.vocabulary import Vocabulary
from intentgc.model.dual import DualIntentNet
from intentgc.model.folder import ModelFolder

log = logging.getLogger(__name__)


def warm_start(model: DualIntentNet, config: Config, vocabulary: Vocabulary, earlier: ModelFolder) -> bool:
    """Copy the network, and the embedding of every token that both models have. False if the networks differ."""
    then = earlier.config()
    if then.model != config.model or any(then.auxiliaries(side) != config.auxiliaries(side) for side in SIDES):
        log.warning("Training from scratch: the model or the relations have changed since %s", earlier.path)
        return False
    sources = torch.from_numpy(vocabulary.tokens_in(earlier.vocabulary()).astype("int64"))
    shared = sources >= 0
    weights = model.state_dict()
    for name, old in earlier.weights().items():
        if name.startswith("tables."):
            weights[name][shared] = old[sources[shared]]
        else:
            weights[name].copy_(old)
    log.info("Warm start: %d of %d tokens carried over", shared.sum(), len(shared))
    return True
