"""Score the model on the validation slice, and calibrate it there."""

import numpy as np
import torch

from intentgc.config import SIDES, Side
from intentgc.dataset.views import VALIDATION
from intentgc.model.convolution import VectorWiseConvolution
from intentgc.model.trend import trend_signals
from intentgc.node_store.reader import ViewReader
from intentgc.training.distributed import DistributedContext
from intentgc.training.examples import ExampleStream
from intentgc.training.held_out import HeldOut
from intentgc.training.objectives import Objective
from intentgc.training.optimizers import adam_step

_FIT_STEPS, _FIT_BATCH, _FIT_RATE, _FIT_BETAS = 80, 512, 0.06, (0.8, 0.99)
_USERS_TO_TRUST = 1000


class Validator:
    """Predicts each user's held-out items from the events before them, as a run predicts tomorrow's.

    The ranks share the work, so all must call each method together.
    """

    def __init__(
        self, objective: Objective, context: DistributedContext, since: float | None = None, by_next: bool = False
    ) -> None:
        """`since` and `by_next` are as for `HeldOut`."""
        self._objective, self._context = objective, context
        self._model, self._store, self._config = objective.model, objective.store, objective.config
        self._held_out = HeldOut(self._store, self._config, since, by_next)
        self.examples, self.users, self._items = self._held_out.examples, self._held_out.users, self._held_out.items

    def scores(self) -> dict[str, float]:
        self._objective.take_snapshot()
        return self._scores({side: self._embed(side) for side in SIDES})

    def relation_importance(self) -> dict[str, float]:
        """The share of NDCG@100 that is lost when a relation is switched off, by `tower/relation`."""
        self._objective.take_snapshot()
        vectors = {side: self._embed(side) for side in SIDES}
        whole = self._scores(vectors)["ndcg@100"]
        towers: dict[Side, list[Side]] = {"user": ["user"], "item": ["item"]}
        if self._model.history_conv:
            towers["item"].append("user")
        return {
            f"{tower}/{name}": 1 - self._scores(vectors | {tower: self._embed(tower, name)})["ndcg@100"] / whole
            for side in SIDES
            if whole > 0 and len(self._model.net(side).layers)
            for name in self._store.neighbors(side, VALIDATION)
            for tower in towers[side]
        }

    def calibrate(self, seed: int) -> None:
        """Fit the calibration parameters on the validation slice.

        Training predicts the next event from a view with half the events. Serving predicts the future from all of them.
        """
        model, trend = self._model, self._model.trend
        assert trend is not None
        reader = ViewReader(self._store, VALIDATION, self._config)
        trend.centre.copy_(trend_signals("item", reader.activity("item")[self._items]).mean(dim=0))
        trained = {name: weight.requires_grad for name, weight in model.named_parameters()}
        fitted = {
            name: w for name, w in model.calibration_parameters().items() if trained[name] or name.startswith("trend.")
        }
        model.requires_grad_(False).eval()
        for weight in fitted.values():
            weight.requires_grad_(True)

        self._objective.take_snapshot()
        # The filters are many and already trained, so a small slice moves them less.
        trust = min(1, len(self.users) / _USERS_TO_TRUST) ** 2
        rates = {name: _FIT_RATE * (1 if name.startswith(("trend.", "history.")) else trust) for name in fitted}
        moments = {name: [torch.zeros_like(weight) for _ in _FIT_BETAS] for name, weight in fitted.items()}
        stream = ExampleStream(self.examples, self._store.sizes["item"], _FIT_BATCH, [seed])
        catalogue = np.setdiff1d(np.arange(self._store.sizes["item"]), self._store.late_items)
        labels_of_user = np.bincount(self.examples.users)
        for step in range(_FIT_STEPS):
            random = np.random.default_rng([seed, step])
            batch, label_shares = stream.draw(step)
            if len(batch) >= self._context.size:
                batch = batch[np.arange(len(batch))[self._context.own(len(batch))]]
            # A user with many held-out labels shares the probability among them.
            floor = self._config.train.trend_floor / labels_of_user[batch.users]
            self._objective.softmax(batch, label_shares, catalogue, random, floor).backward()
            self._context.average_gradients(model)
            for name, weight in fitted.items():
                if weight.grad is not None:
                    rate = rates[name] * min(1, 2 * (1 - step / _FIT_STEPS))
                    adam_step(weight, weight.grad, moments[name], step, rate, _FIT_BETAS)
            model.zero_grad()
        for name, weight in model.named_parameters():
            weight.requires_grad_(trained[name])
        trend.boost.fill_(self._config.model.new_item_boost)
        self._keep_cold_start()

    def _keep_cold_start(self) -> None:
        for side in filter(self._config.fields, SIDES):
            vias = enumerate(self._config.auxiliaries(side))
            relations = [position for position, via in vias if via in self._config.fields(side)]
            for layer in self._model.net(side).layers:
                if isinstance(layer, VectorWiseConvolution):
                    layer.keep_cold_start(relations, has_longer_neighbors=side == "user")  # they have histories

    def _embed(self, side: Side, without: str | None = None) -> np.ndarray:
        reader, objective = ViewReader(self._store, VALIDATION, self._config, without), self._objective
        nodes, model = self.users if side == "user" else self._items, self._model.eval()
        vectors = np.empty((len(nodes), self._config.model.embedding_width), np.float32)
        own, item_events = self._context.own(len(nodes)), objective.item_events
        objective.builder.embed_into(vectors[own], model, reader, side, nodes[own], objective.snapshot, item_events)
        self._context.fill_in(torch.from_numpy(vectors))
        return vectors

    def _scores(self, vectors: dict[Side, np.ndarray]) -> dict[str, float]:
        return self._held_out.scores(vectors["user"], vectors["item"], self._context)
