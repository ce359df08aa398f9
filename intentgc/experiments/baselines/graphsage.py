"""GraphSage from item to item, as PinSage uses it: one tower, trained to bring a user's consecutive items together."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from intentgc.config import load_config
from intentgc.dataset.views import FULL, without_fold
from intentgc.experiments.baselines.selection import Baseline, Embeddings, TrainingData, pool_histories
from intentgc.model.dual import DualIntentNet
from intentgc.node_store.reader import ViewReader
from intentgc.training.batches import BatchBuilder
from intentgc.training.examples import Examples, ExampleStream, examples_of
from intentgc.training.objectives import Objective
from intentgc.training.optimizers import RowOptimizer
from intentgc.training.snapshot import Snapshot
from intentgc.training.worker import uses_bfloat16
from intentgc.utils.ragged import Ragged

_ITEM_TO_ITEM = ["relations=[item-user-item]", "model.convolution=bit", "model.reach=false", "model.trend=false"]
_PASSES, _CHECKPOINTS, _FEWEST_STEPS = 4, 4, 100
_NODES_AT_ONCE = 8192
_CPU = torch.device("cpu")


class _PreviousItemAsUser(Objective):
    def embed(
        self, examples: Examples, items: np.ndarray, random: np.random.Generator, hidden: Ragged | None = None
    ) -> tuple[ViewReader, Tensor, Tensor]:
        reader = ViewReader(self.store, int(examples.views[0]), self.config)
        histories = self.store.histories.items
        previous = histories.values[histories.starts[examples.users] + examples.ends - 1]
        # The loss takes the candidates to be the first rows.
        nodes = np.concatenate([items, np.setdiff1d(previous, items)])
        _, vectors = self.model(self.builder.build(reader, None, None, nodes, self.item_events, random))
        return reader, vectors[self.builder.items.find(previous)], vectors[: len(items)]


def graphsage(data: TrainingData) -> Iterator[Embeddings]:
    """Train GraphSage with the recipe's features, widths, loss and optimiser."""
    config = load_config(data.config, _ITEM_TO_ITEM)
    settings, store = config.train, data.store.with_relations_of(config)
    torch.manual_seed(config.seed)
    model, builder = DualIntentNet(config, data.vocabulary), BatchBuilder(store, config, data.vocabulary)
    model.low_precision = uses_bfloat16(settings, _CPU)
    snapshot = Snapshot(model, store, config, data.vocabulary)
    objective = _PreviousItemAsUser(model, store, builder, config, data.view, _CPU, snapshot)
    optimizer = RowOptimizer(model, settings)

    users = np.arange(store.sizes["user"])
    examples = examples_of(
        store.histories, users, config.recommend.seen_seconds, False, settings.recency, data.view == FULL
    )
    examples = examples[np.flatnonzero((examples.ends > 0) & (~examples.held_out | (data.view == FULL)))]
    examples = replace(examples, views=without_fold(data.view, 0) + examples.views)
    steps = max(_FEWEST_STEPS, _PASSES * len(examples) / settings.batch_size) if len(examples) else 0
    each = math.ceil(min(steps, settings.max_steps or math.inf) / _CHECKPOINTS)
    stream = ExampleStream(examples, store.sizes["item"], settings.batch_size, [config.seed])
    reader, items = ViewReader(store, data.view, config), np.arange(store.sizes["item"])
    for number in range(_CHECKPOINTS):
        model.train()
        for step in range(number * each, (number + 1) * each):
            objective(*stream.draw(step), np.random.default_rng([config.seed, step])).backward()
            optimizer.step(step, settings.learning_rate * min(1, 2 * (1 - step / (_CHECKPOINTS * each))))
        with torch.no_grad():
            parts = np.array_split(items, math.ceil(len(items) / _NODES_AT_ONCE))
            vectors = torch.cat([model.eval()(builder.build(reader, items=part))[1] for part in parts])
        yield from pool_histories(data, vectors.numpy(), f"{number + 1}/{_CHECKPOINTS} of training, ")


GRAPHSAGE = Baseline(graphsage, [{}])
