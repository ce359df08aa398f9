"""IntentGC: a user tower and an item tower, whose embeddings are compared by inner product."""

from dataclasses import replace
from typing import cast

import torch
from torch import Tensor, nn

from intentgc.config import Config, Side
from intentgc.dataset.vocabulary import FIELD, Vocabulary, features_of
from intentgc.model.batch import Batch, UserPlan, UserRows
from intentgc.model.convolution import convolution
from intentgc.model.inputs import HistoryWeights, TokenTable
from intentgc.model.intentnet import IntentNet
from intentgc.model.pooling import Pooling
from intentgc.model.trend import Trend


class DualIntentNet(nn.Module):
    def __init__(self, config: Config, vocabulary: Vocabulary) -> None:
        super().__init__()
        settings = self.settings = config.model
        self.temperature, self.through_users = config.train.temperature, config.train.through_users
        self.low_precision = False  # whether to multiply matrices in bfloat16
        self.tables = nn.ModuleDict(_tables(config, vocabulary))
        self.history = HistoryWeights(settings)
        item_relations = len(config.auxiliaries("item"))
        self.user_net = IntentNet(len(config.auxiliaries("user")), settings)
        self.item_net = IntentNet(item_relations, settings)
        self.reach = convolution(item_relations, settings) if config.has_history_conv else None
        self.trend = Trend() if settings.trend else None

    def net(self, side: Side) -> IntentNet:
        return self.user_net if side == "user" else self.item_net

    def table(self, side: Side) -> TokenTable:
        return cast(TokenTable, self.tables["shared" if "shared" in self.tables else side])

    def forward(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The towers' outputs for the batch's users and items; empty for a side that it lacks."""
        tokens = {name: table(batch.tokens) for name, table in self.tables.items()}
        inputs = {name: batch.item_tokens(vectors) for name, vectors in tokens.items()}
        user_table, item_table = ("shared", "shared") if "shared" in tokens else ("user", "item")
        users = items = inputs[item_table].new_zeros(0, self.settings.dense[-1])
        if batch.users:
            users = self._users(batch.users, tokens[user_table], inputs[user_table])
        if batch.items:
            convolved = self.item_net.convolve(inputs[item_table], batch.items.hops)
            items = self.item_net.head(convolved[: batch.items.count], self.low_precision)
        return users, items

    def user_inputs(self, rows: UserRows, tokens: Tensor, items: Tensor) -> tuple[Tensor, Pooling]:
        """The input vectors, and the weighted history that went into them."""
        history = self.history(rows.history)
        return rows.tokens(tokens) + history(items), history

    def reached(self, own: Tensor, around: Tensor, rarity: Tensor) -> Tensor:
        """What convolution adds to items, as the user tower sees them in a history."""
        assert self.reach is not None
        return self.reach(own, around, rarity) - own

    def with_trend(self, side: Side, vectors: Tensor, signals: Tensor) -> Tensor:
        if self.trend is None:
            return vectors
        if side == "user":
            return self.trend.of_users(vectors, signals, self.temperature)
        return self.trend.of_items(vectors, signals)

    def calibration_parameters(self) -> dict[str, nn.Parameter]:
        """Filters, decay and trend: scalars that every example shares, few enough to fit on validation."""
        return {
            name: weight
            for name, weight in self.named_parameters()
            if name.endswith((".filters", ".merge", ".gate")) or name.startswith(("history.", "trend."))
        }

    def _users(self, plan: UserPlan, tokens: Tensor, items: Tensor) -> Tensor:
        vectors, history = self.user_inputs(plan.own, tokens, items)
        if plan.neighbors:
            with torch.set_grad_enabled(self.through_users and torch.is_grad_enabled()):
                neighbors, _ = self.user_inputs(plan.neighbors, tokens, items)
            vectors = torch.cat([vectors, neighbors])
        vectors = self.user_net.convolve(vectors, plan.hops)
        if plan.reach:
            reached = self.reached(*plan.reach.hop.gather(items))
            vectors = vectors + replace(history, indices=plan.reach.indices)(reached)
        if self.training and self.settings.dropout:
            vectors = vectors * ((torch.rand_like(vectors) >= self.settings.dropout) / (1 - self.settings.dropout))
        return self.user_net.head(vectors, self.low_precision)


def _tables(config: Config, vocabulary: Vocabulary) -> dict[str, TokenTable]:
    feature_of_token = torch.from_numpy(vocabulary.feature_of_token)
    of_items = features_of(config, "item")
    layouts: dict[str, list[str] | None] = {"shared": None}
    if config.model.features == "concat":
        # A user also has the matching side of each item feature: its mean over the history.
        layouts = {"user": sorted({*features_of(config, "user"), *of_items}), "item": of_items}
    tables = {}
    for name, features in layouts.items():
        places = None if features is None else [vocabulary.features.index(feature) for feature in features]
        table = tables[name] = TokenTable(feature_of_token, places, config.model)
        if config.model.start == "identity":
            # Ids and behavioural features start small, so that attributes lead at first.
            learned_late = [n for n, feature in enumerate(vocabulary.features) if not feature.startswith(FIELD)]
            table.embedding.weight.data[torch.isin(feature_of_token, torch.tensor(learned_late))] *= 0.1
    return tables
