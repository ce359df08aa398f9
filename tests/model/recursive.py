"""The model as the paper states it: one node at a time, gathering its neighbours recursively."""

import math
from functools import cache

import numpy as np
import torch
import torch.nn.functional as F

from intentgc.dataset.views import FULL


class Recursive:
    def __init__(self, model, store, config, vocabulary):
        self.is_id = vocabulary.is_id
        self.model, self.store, self.config = model, store, config
        self.layer = cache(self.layer)
        self.tokens = cache(self.tokens)

    @torch.no_grad()
    def embed(self, side, node):
        vector = self.layer(side, node, self.config.layers(side))
        if side == "user" and self.config.has_history_conv:
            for item, weight in self.history(node):
                convolved = self.convolve(
                    self.model.history_conv, "item", item, lambda n: self.tokens("user", "item", n)
                )
                vector = vector + weight * (convolved - self.tokens("user", "item", item))
        output = self.model.net(side).dense(vector) + (vector if self.config.model.start == "identity" else 0)
        return F.normalize(output, dim=0)

    def layer(self, side, node, depth):
        if depth > 0:
            return self.convolve(
                self.model.net(side).layers[depth - 1], side, node, lambda n: self.layer(side, n, depth - 1)
            )
        vector = self.tokens(side, side, node)
        if side == "user":
            vector = vector + sum(weight * self.tokens("user", "item", item) for item, weight in self.history(node))
        return vector

    def convolve(self, layer, side, node, before):
        activate = torch.relu if self.config.model.activation == "relu" else lambda value: value
        inputs = [before(node)] + [
            self.aggregate(table, node, before) for table in self.store.neighbors(side, FULL).values()
        ]
        filters = layer.filters
        if layer.gate is not None:
            filters = filters + layer.gate / math.sqrt(1 + self.store.activity(side, FULL).events[node])
        outputs = [activate(sum(w * vector for w, vector in zip(weights, inputs, strict=True))) for weights in filters]
        return activate(sum(theta * output for theta, output in zip(layer.merge, outputs, strict=True)))

    def aggregate(self, table, node, before):
        neighbors, weights = row(table, node)
        if self.config.model.aggregate == "padded":
            padded = neighbors + (neighbors or [node])[:1] * (self.config.translate.neighbors - len(neighbors))
            return torch.stack([before(neighbor) for neighbor in padded]).mean(dim=0)
        parts = (
            weight**2 / sum(w**2 for w in weights) * before(n) for n, weight in zip(neighbors, weights, strict=True)
        )
        return sum(parts, torch.zeros(self.config.model.width))

    def tokens(self, table, side, node):
        vector = torch.zeros(self.config.model.width)
        for part in self.store.tokens(side, FULL):
            for token, weight in zip(*row(part, node), strict=True):
                if self.is_id[token]:
                    events = self.store.activity("item", FULL).events[node]
                    weight *= events / (events + self.config.model.id_events)
                vector = vector + weight * self.model.table(table)(torch.tensor([token]))[0]
        return vector

    def history(self, user):
        histories, (by_events, by_days) = self.store.histories, self.model.history.decay.tolist()
        items = histories.items[user][-self.config.model.history :].tolist()
        end = histories.items.starts[user] + histories.items.lengths[user]
        times = histories.seconds[end - len(items) : end]
        weights = [
            (1 + np.sum(times > time) + (np.sum(times == time) - 1) / 2) ** -by_events
            * (1 + (times[-1] - time) / 86400) ** -by_days
            for time in times
        ]
        return [(item, float(weight / sum(weights))) for item, weight in zip(items, weights, strict=True)]


def row(table, node):
    return table[node].tolist(), table.take([node]).weights.tolist()
