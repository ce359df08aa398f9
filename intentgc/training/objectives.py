"""From a batch of examples to a loss."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from intentgc.config import Config
from intentgc.model.dual import DualIntentNet
from intentgc.model.losses import sampled_softmax_loss, triplet_loss
from intentgc.node_store.reader import ViewReader
from intentgc.node_store.store import NodeStore
from intentgc.training.batches import BatchBuilder
from intentgc.training.examples import Examples
from intentgc.training.negatives import NegativeSampler
from intentgc.training.snapshot import Snapshot
from intentgc.utils.ragged import Ragged

_MOST_MASKED = 512  # of a user's earlier items; a bot's would otherwise dominate the step's time


@dataclass
class Objective:
    """The loss of one phase of training."""

    model: DualIntentNet
    store: NodeStore
    builder: BatchBuilder
    config: Config
    learned: int  # the view that holds all the events that this phase may learn from
    device: torch.device
    snapshot: Snapshot

    def take_snapshot(self) -> None:
        self.snapshot.take(self.store, self.learned)

    def __call__(self, examples: Examples, label_shares: np.ndarray, random: np.random.Generator) -> Tensor:
        if self.config.train.loss == "triplet":
            return self.triplet(examples, random)
        # An item with no events is not a negative, or the model would learn that new items are bad.
        return self.softmax(examples, label_shares, self._known_items, random)

    def softmax(
        self,
        examples: Examples,
        label_shares: np.ndarray,
        catalogue: np.ndarray,
        random: np.random.Generator,
        floor: np.ndarray | None = None,
    ) -> Tensor:
        """Sampled softmax over the batch's labels and uniform draws from `catalogue`. Calibration gives a `floor`."""
        draws = self.config.train.negatives if self.config.train.loss == "softmax" else 1024
        everything = len(catalogue) <= draws
        drawn = catalogue if everything else catalogue[random.integers(len(catalogue), size=draws)]
        candidates = np.union1d(examples.labels, drawn)
        missed = 0.0 if everything else (1 - 1 / len(catalogue)) ** draws
        q = 1 - missed * (1 - label_shares[candidates].astype(np.float64)) ** len(examples)

        queries, rows, hidden = self._queries(examples)
        reader, users, items = self.embed(queries, candidates, random, hidden)
        inverse_temperature: Tensor | float = 1 / self.config.train.temperature
        if floor is not None and self.model.trend is not None:
            inverse_temperature = inverse_temperature * self.model.trend.log_scale.exp()
            users = self.model.with_trend("user", users, reader.activity("user")[queries.users])
            items = self.model.with_trend("item", items, reader.activity("item")[candidates])

        masked = np.empty((2, 0), np.int64)
        if self.config.recommend.exclude_seen:
            ends = queries.ends if hidden is None else reader.ends(queries.users)
            seen = self.store.histories.seen(queries.users, ends, self.config.recommend.seen_seconds, _MOST_MASKED)
            masked = np.stack([seen.row_ids(), self.builder.items.find(seen.values)])
            masked = masked[:, (masked[1] >= 0) & (masked[1] < len(candidates))]
        return sampled_softmax_loss(
            users * inverse_temperature,
            items,
            positives=self._rows(self.builder.items.find(examples.labels)),
            log_q=torch.from_numpy(np.log(q).astype(np.float32)).to(self.device),
            masked=self._rows(masked),
            bfloat16=self.model.low_precision,
            floor=None if floor is None else torch.from_numpy(floor).float().to(self.device),
            rows=self._rows(rows),
            weights=torch.from_numpy(examples.weights).float().to(self.device),
        )

    def _queries(self, examples: Examples) -> tuple[Examples, np.ndarray, Ragged | None]:
        """Return one example for each distinct history, each example's row among those, and the items to hide.

        If histories are sets, a user has one: all their items but the batch's labels.
        """
        moments = (examples.users.astype(np.int64) << 32) + examples.ends
        _, firsts, rows = np.unique(moments, return_index=True, return_inverse=True)
        if not self.config.histories_are_sets:
            return examples[firsts], rows, None
        _, earliest, of_moment = np.unique(examples.users[firsts], return_index=True, return_inverse=True)
        labels = Ragged.from_pairs(of_moment[rows], examples.labels, len(earliest))
        return examples[firsts[earliest]], of_moment[rows], labels

    def triplet(self, examples: Examples, random: np.random.Generator) -> Tensor:
        settings, histories = self.config.train, self.store.histories
        users, owners = np.unique(examples.users, return_inverse=True)
        owned = histories.before(users, ViewReader(self.store, self.learned, self.config).ends(users))
        positives, owners = (np.repeat(column, settings.negatives) for column in (examples.labels, owners))
        negatives = self._sampler.draw(positives, owners, owned, random.integers(2**62, size=len(positives)))

        candidates = np.union1d(examples.labels, negatives[negatives >= 0])
        _, user_vectors, item_vectors = self.embed(examples, candidates, random)
        rows = np.where(negatives >= 0, self.builder.items.find(negatives), -1).reshape(len(examples), -1)
        labels = self._rows(self.builder.items.find(examples.labels))
        # The paper's learning rate goes with a sum over the whole batch, and the ranks average their gradients.
        return triplet_loss(user_vectors, item_vectors, labels, self._rows(rows), settings.margin) * settings.processes

    def embed(
        self, examples: Examples, items: np.ndarray, random: np.random.Generator, hidden: Ragged | None = None
    ) -> tuple[ViewReader, Tensor, Tensor]:
        """The vectors of the examples' users, and of the distinct `items`. `hidden` is as for `ViewReader.history`."""
        reader = ViewReader(self.store, int(examples.views[0]), self.config)
        history = reader.history(examples.users, examples.ends, hidden)
        dropout = random if self.model.training else None
        batch = self.builder.build(reader, examples.users, history, items, self.item_events, dropout, self.snapshot)
        user_vectors, item_vectors = self.model(batch)
        return reader, user_vectors, item_vectors

    def _rows(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array.astype(np.int64)).to(self.device)

    @cached_property
    def item_events(self) -> np.ndarray:
        return self.store.activity("item", self.learned).events

    @cached_property
    def _known_items(self) -> np.ndarray:
        return np.flatnonzero(self.item_events)

    @cached_property
    def _sampler(self) -> NegativeSampler:
        categories = [self.store.categories[level] for level in self.config.train.category_levels]
        return NegativeSampler(len(self.item_events), categories, self.item_events)
